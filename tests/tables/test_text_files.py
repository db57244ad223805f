"""Text files as people save them give the clean file's coefficients, or a message."""

import bz2
import gzip
import lzma
import re

import pytest

from taubands.tables.readers.containers import zstd
from tests.tables.support import CLEAN, assert_fits_as_clean, clean_table, codes, refusal, zipped

CSV = CLEAN.write_csv()
HEADER, *LINES = CSV.splitlines()


def lines(rows):
    return "".join(row + "\n" for row in rows)


def rewritten(wage, separator=","):
    rows = (separator.join([wage(w), str(a), c, str(u)]) for w, a, c, u in CLEAN.rows())
    return lines([HEADER.replace(",", separator), *rows])


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "plain": CSV,
    "gzip": gzip.compress(CSV.encode()),
    "zstd": zstd.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip from a Mac": zipped(**{"a/wages.csv": CSV, "__MACOSX/a/._wages.csv": "x", "a/.DS_Store": "x"}),
    **{
        name: CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "semicolons": CSV.replace(",", ";"),
    "single spaces": CSV.replace(",", " "),
    "aligned spaces": lines("".join(f"{cell:>10}" for cell in row.split(",")) for row in [HEADER, *LINES]),
    "NumPy's header": "# " + CSV.replace(",", " "),
    "decimal commas": rewritten(lambda w: str(w).replace(".", ","), ";"),
    "quoted decimal commas": rewritten(lambda w: f'"{w}"'.replace(".", ",")),
    "decimal commas between spaces": rewritten(lambda w: str(w).replace(".", ","), " "),
    "thousands by comma": rewritten(lambda w: f'"{w:,.2f}"'),
    "thousands by point": rewritten(european, ";"),
    "thousands by space": rewritten(lambda w: european(w).replace(".", "\u202f"), "\t"),
    "thousands by apostrophe": rewritten(lambda w: f"{w:,.2f}".replace(",", "'")),
    "dollars": rewritten(lambda w: f'"${w:,.2f}"'),
    "euros": rewritten(lambda w: european(w) + " €", ";"),
    "exponents": rewritten(lambda w: f"{w:+.6E}"),
    "sep line": "sep=:\n" + CSV.replace(",", ":"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last newline": CSV.rstrip(),
    "DOS end mark": CSV + "\x1a",
    "titles": "Wages, by city\nSpring survey\n\n" + CSV,
    "padded titles": "Wages,,,\nYear,2020,,\n,,,\n" + CSV,
    "titles with commas over semicolons": "Wages, 1988\n"
    + rewritten(lambda w: f"{w}".replace(".", ","), ";"),
    "comments": "# wages, ages, cities, unions\n# made by a script\n" + CSV,
    "notes": CSV + "\nSource: survey, 1988\n(41 rows)\n",
    "padded notes": CSV + ",,,\nSource: survey,,,\n" + ",,,\n" * 100,
    "blank rows": "\n\n" + CSV.replace("\n", "\n\n", 9).replace("true\n", "true\n,,,\n  \n"),
    "empty trailing columns": CSV.replace("\n", ",,\n"),
    "trailing separators on data only": lines([HEADER, *(row + "," for row in LINES)]),
    "trailing separators on the header only": lines([HEADER + ",,", *LINES]),
    "a rule under the header": lines([HEADER, "---+---+---+---", *LINES, "(41 rows)"]).replace(",", " | "),
    "padded cells": CSV.replace(",", " ,  ").replace("\n", "\u00a0\n"),
    "all quoted": CLEAN.write_csv(quote_style="always"),
    "padded quotes": CLEAN.write_csv(quote_style="always").replace(",", " , "),
    "booleans in any case": CSV.replace("true", "TRUE", 5).replace("false", "False", 5),
    "missing markers": CSV
    + lines(f"{m},30,Bern,true" for m in ["NA", "N/A", "NULL", ".", "#N/A", "", "NaN"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_coefficients(read, form):
    frame, info = read(FORMS[form])
    assert frame.drop_nulls().equals(CLEAN)
    assert not any(column.problem for column in info.columns)
    assert_fits_as_clean(frame)


@pytest.mark.parametrize("header", ['"",' + HEADER, HEADER], ids=["write.csv", "write.table"])
def test_r_row_names_stay_out_of_the_dot(read, header):
    frame, _ = read(lines([header, *(f'"{i + 1}",{row}' for i, row in enumerate(LINES))]))
    assert frame.columns[0] == "_row"
    assert_fits_as_clean(frame, "wage ~ .")


def test_the_reply_says_how_the_file_was_read(read):
    text = "Löhne\n\n" + rewritten(european, ";") + "Quelle: Umfrage\n"
    _, info = read(gzip.compress(text.encode("cp1252")))
    assert info.read_as.model_dump(exclude_none=True) == {
        "format": "csv",
        "compression": "gzip",
        "encoding": "cp1252",
        "separator": ";",
        "decimal": ",",
        "header_row": 3,
        "footer_rows": 1,
    }
    assert codes(info.warnings) == ["guessed_encoding", "title_rows", "footer_rows"]
    assert [column.type for column in info.columns] == ["number", "integer", "text", "boolean"]
    assert info.columns[2].levels == ["Bern", "Genève", "Zürich"]


def test_a_clean_file_has_no_warnings(read):
    assert read(CSV)[1].warnings == []


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CSV.encode("cp850"), {"encoding": "cp850"}),
        (CSV.replace(",", "~"), {"separator": "~"}),
        ("a,b,c,d\n1,2,3,4\n5,6,7,8\n" + CSV, {"header_row": 4}),
        (lines(LINES), {"header_row": 0, "names": CLEAN.columns}),
        (CSV.replace("age,city", "x,x"), {"names": CLEAN.columns}),
        (CSV + "Total,1,,\n", {"footer_rows": 1}),
        (CSV + "-99.0,30,Bern,true\n1.5,refused,Bern,true\n", {"missing": ["-99", "refused"]}),
        (CSV.replace("true", "Y").replace("false", "n"), {"types": {"union": "boolean"}}),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_options_override_each_guess(read, content, options):
    assert read(content, **options)[0].drop_nulls().equals(CLEAN)


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        ("", "empty_file", "empty"),
        ("\n \n", "empty_file", "no rows"),
        (HEADER, "empty_file", "no rows"),
        (lines(LINES), "missing_header", "`header_row`"),
        ("Wages\n" + lines(LINES), "missing_header", "Line 2"),
        (CSV.replace("age,city", "x,x"), "duplicate_columns", "`x`"),
        (lines([HEADER, *LINES[:5], "1.5,2", *LINES[5:]]), "ragged_row", "Line 7 has 2 cells"),
        (lines([HEADER, LINES[0] + ",9", *LINES]), "ragged_row", "Line 2 has 5 cells"),
        (CSV + "1.5,2", "ragged_row", "Line 43"),
        ("id,pay\n1,1,200\n2,1,350\n3,2,100\n", "ragged_row", "Line 2 has 3 cells"),
        ("x,y\n1,5,2\n2,5,3\n7,1,3\n", "ragged_row", "Line 2 has 3 cells"),
        ("a,b,c\n1,2\n3,4\n5,6\n", "ragged_row", "Line 2"),
        (lines([HEADER, *LINES[:3], '1.5,2,"Bern,true', *LINES]), "unbalanced_quote", "line 5"),
        (CSV + "Total,1,,\n", "ambiguous_footer", "`footer_rows` to 1"),
        (CSV.encode() + "1.5,2,Zürich,true\n".encode("cp1252"), "invalid_encoding", "Line 43"),
        (gzip.compress(CSV.encode())[:-20], "unreadable_file", "cut short"),
        (zstd.compress(CSV.encode())[:-20], "unreadable_file", "cut short"),
        (zipped(a=CSV, b=CSV), "unsupported_format", "`a` and `b`"),
        (b"%PDF-1.7\n1,2\n", "unsupported_format", "PDF"),
        ("<!DOCTYPE html>\n<p>a,b\n<p>1,2\n", "unsupported_format", "HTML"),
        (bytes(range(256)), "unsupported_format", "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and re.fullmatch("[a-z_]+", value) else "",
)
def test_a_faulty_file_is_refused_with_its_cause(read, content, code, words):
    error = refusal(read, content)
    assert error.code == code
    assert words in error.message


def test_names_settle_a_header_that_is_too_short(read):
    assert read("x,y\n1,5,2\n7,1,3\n", names=["id", "x", "y"])[0].rows() == [(1, 5, 2), (7, 1, 3)]


def test_an_option_for_another_format_is_refused(read):
    assert refusal(read, CSV, sheet="a").pointer == "/sheet"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Москва Санкт-Петербург Новосибирск", "cp1251"), ("東京都 大阪府 ほっかいどう", "cp932")],
)
def test_other_scripts_are_recognised(read, text, encoding):
    frame, _ = read(lines(["x,city", *(f"1,{city}" for city in text.split() * 5)]).encode(encoding))
    assert frame["city"].to_list() == text.split() * 5


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("x\n1,5\n2,25\n3\n", {"x": [1.5, 2.25, 3.0]}),
        ("net pay\n1.5\n2\n", {"net pay": [1.5, 2.0]}),
        ("x,y\n1,5\n2,25\n", {"x": [1, 2], "y": [5, 25]}),
        ("x,y\n1,a;b\n2,c;d\n", {"x": [1, 2], "y": ["a;b", "c;d"]}),
        ("x;a, b\n1;c, d\n2;e, f\n", {"x": [1, 2], "a, b": ["c, d", "e, f"]}),
        (
            "x   city\n1   New York\n2   Bern\n3   Los Angeles\n",
            {"x": [1, 2, 3], "city": ["New York", "Bern", "Los Angeles"]},
        ),
        ("name,2019,2020\na,1,2\nb,3,4\n", {"name": ["a", "b"], "2019": [1, 3], "2020": [2, 4]}),
        ("x,,z\n1,2,3\n", {"x": [1], "column_2": [2], "z": [3]}),
        ("x,g\n\nNA,a\n1,b\n2,c\n", {"x": [None, 1, 2], "g": ["a", "b", "c"]}),
        ("x;y\n1;1;200\n2;1;350\n", {"_row": [1, 2], "x": [1, 1], "y": [200, 350]}),
        ("#,x\n1,2\n", {"#": [1], "x": [2]}),
        ("*,^a$,a\n1,2,3\n", {"*": [1], "^a$": [2], "a": [3]}),
        ("name,x\nNew York,1\nLos Angeles,\n", {"name": ["New York", "Los Angeles"], "x": [1, None]}),
    ],
)
def test_small_layouts(read, content, columns):
    assert read(content)[0].to_dict(as_series=False) == columns


@pytest.mark.usefixtures("small_blocks")
class TestAcrossBlocks:
    TABLE = clean_table(400)
    ROWS = TABLE.write_csv().splitlines()

    @pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
    @pytest.mark.parametrize("ending", ["\n", "\r\n", "\n\n"])
    def test_characters_and_endings_may_straddle_blocks(self, read, encoding, ending):
        assert read(ending.join(self.ROWS).encode(encoding))[0].equals(self.TABLE)

    def test_quoted_cells_keep_their_newlines_and_separators(self, read):
        table = self.TABLE.with_columns(city=self.TABLE["city"] + ',\n"old"\ntown')
        assert read(table.write_csv())[0].equals(table)

    @pytest.mark.parametrize("cell", ["{}", "{:>9}", "{:<9}", '"{}"', "{}\t "])
    def test_spaces_separate_cells(self, read, cell):
        text = lines(" ".join(map(cell.format, row.split(","))) for row in self.ROWS)
        assert read(text)[0].equals(self.TABLE)

    def test_inch_marks_do_not_join_rows(self, read):
        frame, _ = read(lines(self.ROWS).replace("Bern", '12" pipe'))
        assert frame["city"].equals(self.TABLE["city"].replace("Bern", '12" pipe'))

    @pytest.mark.parametrize("row", ["1.5,2,Bern", "1.5,2,Bern,true,7", '1.5,2,"a,b"'])
    def test_a_ragged_row_is_named(self, read, row):
        assert refusal(read, lines([*self.ROWS[:250], row, *self.ROWS[250:]])).message.startswith("Line 251 ")

    def test_notes_are_found_before_any_number_of_blank_rows(self, read):
        assert read(lines([*self.ROWS, "Source: survey,,,", *[",,,"] * 900]))[0].equals(self.TABLE)
