"""A column's type comes from all its cells, and an unclear column is never used on a guess."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from taubands.limits import Limits
from taubands.models.outline import outline_model
from taubands.spec import Spec
from tests.tables.support import codes, refusal

EAST_2 = ZoneInfo("Etc/GMT-2")


def table(cells, separator="\t", other="7"):
    return f"y{separator}x\n" + "".join(f'{other}{separator}"{cell}"\n' for cell in cells)


def outline(info, formula, **fields):
    return outline_model(Spec(formula=formula, **fields), info, Limits())


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "-2", "+3", "0", " 4 "], [1, -2, 3, 0, 4]),
        (["1", "2.5", ".5", "1e3", "\u22122", "Inf"], [1.0, 2.5, 0.5, 1000.0, -2.0, float("inf")]),
        (["1,234", "1,234,567"], [1234.0, 1234567.0]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "12,5"], [1234.0, 12.5]),
        (["1,23,456.5"], [123456.5]),
        (["$.50", "-$2", "$-3"], [0.5, -2.0, -3.0]),
        (["12%", "-0.5 %"], [12.0, -0.5]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["007", "7", "NA"], ["007", "7", None]),
        (["01.5", "02"], [1.5, 2.0]),
        (["US", "NA", "DE", ""], ["US", "NA", "DE", None]),
        (["EMEA", "NA", "APAC"], ["EMEA", "NA", "APAC"]),
        (["north", "NA", "None"], ["north", None, "None"]),
        (["YES", "NA", "NO"], ["YES", None, "NO"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["2024-01-31", "2024/2/1", "NA"], [date(2024, 1, 31), date(2024, 2, 1), None]),
        (["01/02/2024", "13/02/2024"], [date(2024, 2, 1), date(2024, 2, 13)]),
        (["01/02/2024", "1/13/2024"], [date(2024, 1, 2), date(2024, 1, 13)]),
        (["01.02.2024"], [date(2024, 2, 1)]),
        (["01feb2024", "2 March 2024", "3-Apr-2024"], [date(2024, 2, 1), date(2024, 3, 2), date(2024, 4, 3)]),
        (["Feb 1, 2024"], [date(2024, 2, 1)]),
        (
            ["2024-01-31", "2024-01-31T12:00:30.5+02:00"],
            [datetime(2024, 1, 31, tzinfo=EAST_2), datetime(2024, 1, 31, 12, 0, 30, 500_000, tzinfo=EAST_2)],
        ),
        (
            ["1/13/2024 12:05 AM", "1/13/2024 1:05 PM"],
            [datetime(2024, 1, 13, 0, 5), datetime(2024, 1, 13, 13, 5)],
        ),
    ],
)
def test_cells_are_read_by_their_whole_column(read, cells, values):
    frame, info = read(table(cells))
    assert list(map(repr, frame["x"])) == list(map(repr, values))
    assert info.columns[1].problem is None


@pytest.mark.parametrize(
    ("content", "code", "words", "options", "values"),
    [
        (table(["1,234", "5"], ","), "ambiguous_number", "`1,234`", {"decimal": "."}, [1234, 5]),
        (table(["1,234", "5"], ";"), "ambiguous_number", "`decimal`", {"decimal": ","}, [1.234, 5]),
        (table(["5", "1.234"], ";"), "ambiguous_number", "`1.234`", {"decimal": ","}, [5, 1234]),
        (table(["01/02/2024"]), "ambiguous_date", "`date_order`", {"date_order": "mdy"}, [date(2024, 1, 2)]),
        (table(["1", "2", "n.d."]), "stray_text", "row 3 has `n.d.`", {"missing": ["n.d."]}, [1, 2, None]),
        (table(["1", "2", "3+"]), "stray_text", "`C()`", {"types": {"x": "text"}}, ["1", "2", "3+"]),
        (
            table(["1" * 25, "2"]),
            "long_integers",
            "`types`",
            {"types": {"x": "number"}},
            [float("1" * 25), 2],
        ),
        (table(["1.5", "2,5"]), "irregular_numbers", "row 2 has `2,5`", {"missing": ["2,5"]}, [1.5, None]),
        (table(["$1", "€2"]), "irregular_numbers", "`$1`", {"missing": ["€2"]}, [1, None]),
        (
            table(["2024-02-30", "2024-02-01"]),
            "irregular_dates",
            "`2024-02-30`",
            {"missing": ["2024-02-30"]},
            [None, date(2024, 2, 1)],
        ),
    ],
)
def test_an_unclear_column_is_refused_until_an_option_settles_it(read, content, code, words, options, values):
    _, info = read(content)
    assert code in codes(info.warnings)
    for formula in ("y ~ x", "y ~ log(x)", "x ~ y", "y ~ ."):
        error = refusal(outline, info, formula)
        assert (error.code, error.pointer) == (code, "/formula")
        assert words in error.message
    assert outline(info, "y ~ 1", inference={"cluster": "x"}).columns == ["y", "x"]
    assert outline(info, "y ~ C(x)").columns == ["y", "x"]
    frame, info = read(content, **options)
    assert frame["x"].to_list() == values
    assert outline(info, "y ~ x").columns == ["y", "x"]


@pytest.mark.parametrize(
    ("other", "cell", "value"),
    [
        ("0,5", "1.234", 1234),
        ("0,5", "1,234", 1.234),
        ("0.5", "1,234", 1234),
        ("0.5", "1.234", 1.234),
        ("13/01/2024", "01/02/2024", date(2024, 2, 1)),
    ],
)
def test_a_clear_column_settles_an_unclear_one(read, other, cell, value):
    assert read(table([cell], ";", other))[0]["x"].to_list() == [value]


def test_a_declared_type_is_enforced(read):
    error = refusal(read, table(["1", "2.5"]), types={"x": "integer"})
    assert (error.code, error.pointer) == ("type_mismatch", "/types/x")
    assert "row 2 has `2.5`" in error.message
    assert "row 3 has `?`" in refusal(read, table(["1,5", "2,5", "?"]), types={"x": "number"}).message
    assert "Did you mean `x`?" in refusal(read, table(["1"]), types={"X": "text"}).message


def test_text_that_may_not_be_meant_as_a_level_is_pointed_out(read):
    assert codes(read(table(["US", "NA"]))[1].warnings) == ["marker_as_level"]
    assert codes(read(table(["north", "NA"]))[1].warnings) == ["markers_in_text"]
    assert codes(read(table(["north", "North"]))[1].warnings) == ["similar_levels"]
    assert codes(read(table(["01", "10"]))[1].warnings) == ["leading_zeros"]
    assert codes(read(table(["850", "1.234"]))[1].warnings) == ["guessed_decimal"]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("early", "late", "first", "last"),
    [
        ("5", "2.5", 5.0, 2.5),
        ("5", "007", "5", "007"),
        ("", "word", None, "word"),
        ("", "3", None, 3),
        ("1,234", "0,5", 1.234, 0.5),
        ("1,234", "1,234.5", 1234.0, 1234.5),
        ("1.234", "0,5", 1234.0, 0.5),
        ("007", "2.5", 7.0, 2.5),
        ("01/02/2024", "13/02/2024", date(2024, 2, 1), date(2024, 2, 13)),
        ("01/01/2024", "01/13/2024", date(2024, 1, 1), date(2024, 1, 13)),
        ("NA", "US", "NA", "US"),
        ("2024-01-31", "24-01-31", "2024-01-31", "24-01-31"),
        ("true", "tRuE", True, True),
        ("true", "maybe", "true", "maybe"),
    ],
)
def test_one_late_cell_decides_the_type(read, early, late, first, last):
    values = read(table([early] * 900 + [late] + [early] * 200))[0]["x"]
    assert (repr(values[0]), repr(values[900])) == (repr(first), repr(last))


def test_a_stray_word_in_row_900_000_is_reported(read):
    rows = [f"{i % 7},{i}.5\n" for i in range(1_000_000)]
    rows[899_999] = "1,oops\n"
    error = refusal(outline, read("y,x\n" + "".join(rows))[1], "y ~ x")
    assert "row 900,000 has `oops`" in error.message
