"""Workbooks, statistical packages' files, JSON, Parquet, Arrow and data frames."""

import gzip
import json
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from taubands.limits import Limits
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import describe, load_table
from tests.tables.support import (
    CLEAN,
    PANDAS,
    assert_fits_as_clean,
    codes,
    encode,
    refusal,
    workbook,
    written,
)

RECORDS = CLEAN.to_dicts()


def loaded(table, **options):
    with load_table(table, ReadOptions(**options)) as (frame, info):
        return frame.collect(), info


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("parquet", written(CLEAN.write_parquet)),
        ("arrow", written(CLEAN.write_ipc)),
        ("arrow", written(CLEAN.write_ipc_stream)),
        (
            "excel",
            workbook(empty=[], data=[[], ["Wages"], [], CLEAN.columns, *CLEAN.rows(), ["Source: survey"]]),
        ),
        ("json", json.dumps(RECORDS, indent=1).encode("utf-16")),
        ("json", json.dumps({"count": 41, "data": RECORDS})),
        ("json", PANDAS.to_json()),
        ("jsonl", gzip.compress(CLEAN.write_ndjson().encode())),
    ],
    ids=["parquet", "arrow", "arrow stream", "excel", "records", "wrapped", "by column", "lines"],
)
def test_a_format_gives_the_clean_coefficients(read, kind, content):
    frame, info = read(content)
    assert info.read_as.format == kind
    assert frame.equals(CLEAN)
    assert_fits_as_clean(frame)


@pytest.mark.parametrize(("kind", "write"), [("stata", pyreadstat.write_dta), ("spss", pyreadstat.write_sav)])
def test_value_labels_become_categories(read, tmp_path, kind, write):
    cities = {1: "Zürich", 2: "Bern", 7: "Genève", 9: "unused"}
    coded = PANDAS.assign(city=PANDAS.city.map({v: k for k, v in cities.items()}), union=PANDAS.union * 1)
    labels = {"city": cities, "union": {0: "False", 1: "True"}, "age": {int(PANDAS.age[0]): "special"}}
    write(coded, tmp_path / "file", variable_value_labels=labels)
    frame, info = read((tmp_path / "file").read_bytes())
    assert (info.read_as.format, codes(info.warnings)) == (kind, ["partly_labelled"])
    assert_fits_as_clean(frame)


def test_sas_transport_files(read, tmp_path):
    table = PANDAS.assign(union=PANDAS.union.astype(str))
    pyreadstat.write_xport(table, tmp_path / "file")
    assert_fits_as_clean(read((tmp_path / "file").read_bytes())[0])


def test_sas_data_sets(read):
    frame, info = read((Path(__file__).parent / "data" / "clean.sas7bdat.gz").read_bytes())
    assert info.read_as.format == "sas"
    assert_fits_as_clean(frame)


def test_a_sheet_is_chosen_and_its_cells_keep_every_digit(read):
    rows = [["x", "day", "id", "mixed"], [1 / 3, date(2024, 2, 1), "007", 1.234], [1e-20, None, "8", "2.5"]]
    content = workbook(first=[["a"], [1]], second=rows)
    frame, info = read(content, sheet="second")
    assert frame.rows() == [(1 / 3, date(2024, 2, 1), "007", 1.234), (1e-20, None, "8", 2.5)]
    assert info.read_as.sheets == ["first", "second"]
    assert "`first` and `second`" in refusal(read, content, sheet=3).message


def test_numbers_typed_as_text_follow_their_own_convention(read):
    rows = [["rate", "pay"], ["0,5", "1.234"], ["1,5", "850"]]
    assert read(workbook(cover=[["Wages"], ["1988"]], data=rows))[0].rows() == [(0.5, 1234), (1.5, 850)]
    frame, info = read(workbook(data=[["rate", "pay", "true"], ["0,5", "1.234", 1.234]]))
    assert (frame["true"][0], codes(info.warnings)) == (1.234, ["ambiguous_number"])


def test_records_may_differ_in_their_keys(read):
    late = {"b": {"c": "NA"}, "d": 2.5}
    frame, _ = read(json.dumps([{"a": 1, "b": {"c": 2}}] * 9000 + [late]))
    assert frame.columns == ["a", "b.c", "d"]
    assert (frame.row(0), frame.row(-1)) == ((1, 2, None), (None, None, 2.5))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('[{"a": 1},\n{"a": }]', "line 2"),
        ('[{"a": 1}, {"a": 2}', "end of the list"),
        ('{"a": 1, "a": 2}', "`a`"),
        ("[[1, 2], [3, 4]]", "records"),
        ('// note\n{"a": 1, "b": 2}\n', "line 1"),
    ],
)
def test_faulty_json_is_refused(read, content, words):
    assert words in refusal(read, content).message


def test_typed_columns_are_brought_to_the_stored_types():
    table = pl.DataFrame(
        {
            "*": [1.5, float("nan")],
            "^a$": [" a ", ""],
            "price": [Decimal("1.25"), None],
            "when": pl.Series([datetime(2024, 1, 1, 12), None]).dt.replace_time_zone("Europe/Zurich"),
            "list": [[1], [2]],
        }
    )
    frame, info = describe(table.lazy(), Limits())
    assert frame.collect().rows() == [
        (1.5, "a", 1.25, datetime(2024, 1, 1, 11, tzinfo=UTC), None),
        (None,) * 5,
    ]
    assert [column.missing for column in info.columns] == [1, 1, 1, 1, 0]
    assert refusal(encode, table, "price ~ list").code == "unusable_column"
    assert encode(table, "`*` ~ . - list - `^a$`")[0].terms == ["Intercept", "price", "when"]


def test_options_apply_to_typed_columns():
    table = pl.DataFrame({"code": [1.0, 2.0], "x": ["1.5", "NA"], "age": [30, -99]})
    frame, _ = loaded(table, types={"code": "text", "x": "number"}, missing=["-99"])
    assert frame.rows() == [("1", 1.5, 30), ("2", None, None)]


def test_every_kind_of_table_fits_alike(tmp_path):
    CLEAN.write_parquet(tmp_path / "[a].parquet")
    CLEAN.write_csv(tmp_path / "a.csv")
    for table in (PANDAS, PANDAS.astype(object), PANDAS.convert_dtypes(), CLEAN.lazy(), *tmp_path.iterdir()):
        assert_fits_as_clean(table)
    assert refusal(loaded, tmp_path / "absent.csv").code == "file_not_found"
    assert refusal(loaded, np.ones((2, 2))).code == "unsupported_format"


def test_pandas_types():
    table = pd.DataFrame(
        {
            "size": pd.Categorical(["small", None, "large"], ["small", "medium", "large"]),
            "count": pd.array([2**60 + 1, None, 3], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "day": pd.to_datetime(["2024-01-01", None, "2024-01-03"], utc=True),
            "object": np.array([1, None, Decimal("2.5")], object),
            7: ["a", None, "b"],
        },
        index=pd.Index([5, 6, 7], name="firm"),
    )
    frame, info = loaded(table)
    assert frame.row(0) == ("small", 2**60 + 1, True, datetime(2024, 1, 1, tzinfo=UTC), 1.0, "a", 5)
    assert frame.row(1) == (*[None] * 6, 6)
    assert frame.columns[-2:] == ["7", "firm"]
    assert info.columns[0].levels == ["small", "large"]
    assert refusal(loaded, pd.DataFrame([[1, 2]], columns=["a", "a"])).code == "duplicate_columns"


@pytest.mark.parametrize(
    ("values", "code"),
    [([*range(29), "?"], "stray_text"), ([f"{i}.5" for i in range(30)], "numbers_as_text")],
)
def test_numbers_in_a_column_of_text_do_not_become_a_factor(values, code):
    assert refusal(encode, pd.DataFrame({"y": range(30), "x": values}), "y ~ x").code == code
