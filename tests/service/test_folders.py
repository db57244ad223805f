"""Which files of a folder make a dataset, on a disk and on S3."""

import datetime as dt
import errno
import json
import os
import sys

import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from polars.testing import assert_frame_equal

from taubands.errors import InputError
from taubands.service.store.records import DatasetRecord, new_id
from taubands.tables.ingest import as_stored
from tests.service.support import register_in

ROWS = pl.DataFrame({"x": range(10)})
# A Roaring bitmap that holds row 3, in Z85, as the Delta protocol has it.
VECTOR = "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg0@@r3"


class Lake:
    def __init__(self, folder, store, s3):
        self.folder, self.store, self.s3 = folder, store, s3

    def write(self, *paths, table=ROWS):
        for path in (self.folder / path for path in paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            table.write_parquet(path)

    def register(self, *paths, **options):
        """The warnings by code, and the rows as a worker scans them."""
        root = f"s3://bucket/{self.folder.parent.name}" if self.s3 else self.folder
        if self.s3:
            self.s3.put_folder(self.folder, self.folder.parent.name)
        registrar, info = register_in(self.store, *(f"{root}/{path}" for path in paths or [""]), **options)
        fields = {"info": info, "sources": registrar.sources, "layout": registrar.layout}
        record = self.store.datasets.add(DatasetRecord(id=new_id("ds"), owner="ann", **fields))
        self.store.datasets.check(record)
        rows = self.store.datasets.scan(record)
        assert_frame_equal(rows.slice(3, 9).collect(), rows.collect().slice(3, 9))
        assert info.n_rows == rows.collect().height
        return {notice.code: notice.message for notice in info.warnings}, rows.collect()

    def refusal(self, *paths, **options):
        with pytest.raises(InputError) as raised:
            self.register(*paths, **options)
        return raised.value

    def holds(self, expected, *paths, **options):
        rows = self.register(*paths, **options)[1]
        stored = as_stored(expected.lazy(), self.store.settings.limits).collect()
        assert_frame_equal(rows, stored, check_row_order=False)


@pytest.fixture(params=["disk", "s3"])
def lake(request, s3_bench, s3, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake") / "_root"
    s3_bench.store.settings.register_prefixes.append(("ann", str(folder)))
    return Lake(folder, s3_bench.store, s3 if request.param == "s3" else None)


def test_what_spark_and_arrow_skip_is_skipped_and_the_rest_is_reported(lake):
    lake.write("part-0.parquet", "more/part-1.parquet", "_SUCCESS", ".part-0.parquet.crc", "_metadata")
    lake.write("_temporary/0/part-0.parquet", ".spark-staging-1/a=1/p.parquet", "more/_copy.parquet")
    lake.write("part-2.parquet._COPYING_")
    warnings, rows = lake.register()
    assert (warnings, rows.height) == ({}, 20)

    lake.write("000000_0", "more/part-3.parq", "_committed_42")
    (lake.folder / "empty.parquet").touch()
    warnings, rows = lake.register()
    assert (list(warnings), rows.height) == (["files_passed_over", "commit_markers_not_read"], 20)
    assert all(name in warnings["files_passed_over"] for name in ("000000_0", "part-3.parq", "empty.parquet"))


@pytest.mark.parametrize("lake", ["disk"], indirect=True)
def test_a_folder_that_cannot_be_listed_is_not_left_out(lake, monkeypatch):
    lake.write("a.parquet", "closed/b.parquet")
    scandir = os.scandir

    def denying(path):  # Root, who runs CI, can read any folder.
        if str(path).endswith("closed"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", denying)
    with pytest.raises(PermissionError):
        lake.register()


def test_partition_folders_become_typed_columns_on_request(lake):
    parts = {
        "year=2023/day=2023-01-31/city=New%20York/code=7": (2023, dt.date(2023, 1, 31), "New York", "7"),
        "year=2024/day=2024-02-01/city=a%2Fb é/code=007": (2024, dt.date(2024, 2, 1), "a/b é", "007"),
        "year=2024/day=2024-02-02/city=__HIVE_DEFAULT_PARTITION__/code=7": (
            2024,
            dt.date(2024, 2, 2),
            None,
            "7",
        ),
    }
    lake.write(*(f"{folder}/part.parquet" for folder in parts))
    values = pl.DataFrame(list(parts.values()), ["year", "day", "city", "code"], orient="row")
    warnings, rows = lake.register()
    assert (rows.columns, "hive_partitioning" in warnings["partitions_not_read"]) == (["x"], True)
    lake.holds(ROWS.join(values, how="cross"), hive_partitioning=True)
    lake.holds(ROWS.join(values, how="cross"), "year=2024", "year=2023", hive_partitioning=True)

    lake.write("loose.parquet")
    assert "loose.parquet" in lake.refusal(hive_partitioning=True).message
    assert lake.refusal("loose.parquet", hive_partitioning=True).pointer == "/hive_partitioning"


@pytest.mark.parametrize("lake", ["disk"], indirect=True)
@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["02134", "10001"], ["02134", "10001"]),
        (["007.5", "1.5"], ["007.5", "1.5"]),
        (["01", "12"], [1, 12]),
        (["1e-7", "2.5E3", "3"], [1e-7, 2500.0, 3.0]),
        (["0.001", ".5"], [0.001, 0.5]),
        (["1e999", "1"], ["1e999", "1"]),
    ],
)
def test_a_partition_value_keeps_its_meaning(lake, texts, values):
    lake.write(*(f"k={text}/part.parquet" for text in texts))
    assert set(lake.register(hive_partitioning=True)[1]["k"]) == set(values)


def test_a_delta_folders_name_may_look_like_an_escape(lake):
    write_deltalake(str(lake.folder / "a b"), ROWS[:1])
    write_deltalake(plain := str(lake.folder / "plain"), ROWS[:4])
    write_deltalake(plain, ROWS[4:7], mode="append")
    DeltaTable(plain).create_checkpoint()
    write_deltalake(plain, ROWS[7:], mode="append")
    (lake.folder / "plain").rename(lake.folder / "a%20b")
    lake.holds(ROWS, "a%20b")


def test_a_partition_column_that_the_files_hold_too_is_read_once(lake):
    table = ROWS.with_columns(group=pl.col("x") % 2)
    table.write_parquet(lake.folder, partition_by="group")
    lake.holds(table, hive_partitioning=True)
    assert lake.register()[0] == {}


def test_a_delta_table_gives_its_current_rows(lake):
    table = ROWS.with_columns(
        city=pl.Series(["New York", "a%b/c", None, "é", "x=1"] * 2),
        day=dt.date(2024, 2, 1),
        at=dt.datetime(2024, 2, 1, 12, 30, tzinfo=dt.UTC),
        flag=pl.col("x") < 5,
    )
    folder, partitions = str(lake.folder), ["city", "day", "at", "flag"]
    write_deltalake(folder, table.with_columns(x=-pl.col("x")), partition_by=partitions)
    write_deltalake(folder, table, partition_by=partitions, mode="overwrite")
    DeltaTable(folder).delete("x = 3")
    DeltaTable(folder).create_checkpoint()
    later = table[:2].with_columns(added=1.5)
    write_deltalake(folder, later, mode="append", schema_mode="merge")
    lake.holds(pl.concat([table.filter(pl.col("x") != 3), later], how="diagonal"))
    assert "Delta Lake" in lake.refusal("city=__HIVE_DEFAULT_PARTITION__").message


def commit(folder, *actions):
    log = folder / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def with_feature(name):
    features = {"readerFeatures": [name], "writerFeatures": [name]}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


@pytest.mark.parametrize("lake", ["disk"], indirect=True)
def test_delta_features_that_change_the_rows_are_refused_by_name(lake, monkeypatch):
    write_deltalake(str(lake.folder / "mapped"), ROWS, configuration={"delta.columnMapping.mode": "name"})
    assert "columnMapping" in lake.refusal("mapped").message
    write_deltalake(str(lake.folder / "future"), ROWS)
    commit(lake.folder / "future", with_feature("timeWarp"))
    assert "timeWarp" in lake.refusal("future").message

    write_deltalake(str(folder := lake.folder / "vectors"), pl.DataFrame({"x": range(40)}))
    actions = map(json.loads, (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    (added,) = [action["add"] for action in actions if "add" in action]
    commit(folder, with_feature("deletionVectors"))
    assert lake.register("vectors")[1].height == 40
    vector = {"storageType": "i", "pathOrInlineDv": VECTOR, "sizeInBytes": 34, "cardinality": 1}
    removed = {"path": added["path"], "dataChange": True}
    commit(folder, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    assert "uses deletionVectors" in lake.refusal("vectors").message

    assert "Delta Lake" in lake.refusal().message
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "`delta` extra" in lake.refusal("vectors").message


@pytest.mark.parametrize("lake", ["disk"], indirect=True)
def test_a_delta_log_cannot_name_a_file_outside_the_prefix(lake):
    write_deltalake(str(lake.folder), ROWS)
    ROWS.write_parquet(outside := lake.folder.parent / "outside.parquet")
    added = {"partitionValues": {}, "size": outside.stat().st_size, "modificationTime": 0, "dataChange": True}
    commit(lake.folder, {"add": added | {"path": "../outside.parquet"}})
    assert lake.refusal().code == "path_not_allowed"


def test_other_table_formats_are_refused_by_name(lake):
    signs = {
        "Iceberg": "metadata/00001-a.metadata.json",
        "Hudi": ".hoodie/hoodie.properties",
        "Paimon": "snapshot/snapshot-1",
        "Streaming": "_spark_metadata/0",
    }
    for number, (name, sign) in enumerate(signs.items()):
        lake.write(f"{number}/table/data/a.parquet", f"{number}/table/{sign}")
        for path in ("", "/table", "/table/data"):
            error = lake.refusal(f"{number}{path}")
            assert (error.code, error.pointer, name in error.message) == (
                "unsupported_table",
                "/paths/0",
                True,
            )
