"""Tables as particular programs lay them out."""

import json

import pandas as pd
import pytest

from taubands.limits import Limits
from taubands.tables.info import ReadOptions
from taubands.tables.readers.charsets import open_text
from taubands.tables.readers.records import is_json, read_records
from tests.tables.support import codes, refusal

NAMES = ["rent", "floor", "area"]
ROWS = [(500.5 + 7 * i, i % 4 + 1, 40.5 + i * i % 11) for i in range(12)]
BODY = "".join(f"{rent},{floor},{area}\n" for rent, floor, area in ROWS)


@pytest.fixture
def read_json(tmp_path):
    """The names and rows of some JSON, without the child process that an upload takes."""

    def read(text, **options):
        path = tmp_path / "rows"
        path.write_text(text)
        opened = open_text(path, None)
        assert is_json(opened)
        source = read_records(opened, tmp_path, ReadOptions(**options), Limits())
        (batch,) = source.batches()
        return source.names, list(zip(*(cells.cast(float) for cells in batch), strict=True))

    return read


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([NAMES, *ROWS], indent=1),
        "\n".join(map(json.dumps, [NAMES, *ROWS])),
        pd.DataFrame(ROWS, columns=NAMES).to_json(orient="split"),
    ],
    ids=["list", "lines", "split"],
)
def test_json_rows_under_a_row_of_names(read_json, text):
    assert read_json(text) == (NAMES, ROWS)


def test_json_rows_that_lack_names_or_values(read_json):
    text = "\n".join(map(json.dumps, ROWS))
    assert refusal(read_json, text).code == "missing_header"
    assert read_json(text, names=NAMES) == (NAMES, ROWS)
    assert "Row 13 " in refusal(read_json, json.dumps([NAMES, *ROWS, [1, 2]])).message


@pytest.mark.parametrize("blank", [0, 1, 2])
@pytest.mark.parametrize("side", "<>")
@pytest.mark.parametrize("kept", [(0, 1, 2), (1,)], ids=["some", "most"])
def test_fixed_widths_with_blank_cells(read, blank, side, kept):
    rows = [
        tuple(None if j == blank and i % 4 not in kept else value for j, value in enumerate(row))
        for i, row in enumerate(ROWS)
    ]
    text = "".join("".join(f"{value or '':{side}9}" for value in row) + "\n" for row in [NAMES, *rows])
    frame, _ = read(text)
    assert (frame.columns, frame.rows()) == (NAMES, rows)


def test_a_short_row_between_single_spaces_is_not_guessed_at(read):
    assert refusal(read, "a b c\n1 2 3\n4 6\n7 8 9\n1 2 3\n").code == "ragged_row"


def test_a_spare_name_is_pointed_out_and_can_be_replaced(read):
    text = f"Rents\nrent,floor,area,remark\n{BODY}"
    assert "ends before `remark`" in refusal(read, text).message
    assert read(text, names=NAMES)[0].rows() == ROWS


def test_a_row_of_field_formats(read):
    frame, info = read(f"rent,floor,area\n14n,2n,14n\n{BODY}".replace(",", "\t"))
    assert (frame.rows(), codes(info.warnings)) == (ROWS, ["label_rows"])
    assert read("a,b\n5s,10s\n6s,12s\n7s,14s\n")[0].height == 3


def test_the_name_of_a_pandas_index_under_several_levels(read):
    columns = pd.MultiIndex.from_product([NAMES, ["Bern"]], names=["Field", "Place"])
    table = pd.DataFrame(ROWS, pd.date_range("2024-01-01", periods=12, name="Date"), columns)
    frame, _ = read(table.to_csv())
    assert (frame.columns, frame.drop("Date").rows()) == (["Date", *NAMES], ROWS)
