"""Predicting on a fit's own file gives its fitted values, whatever the format and the options of reading."""

import gzip
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import taubands

N = 36
LEVELS = [("Gdańsk", "Łódź", "Poznań"), ("1.1", "1.10", "2"), ("NA", "DE", "FR"), ("007", "07", "7")]
GRADES = {1: "plain", 2: "good", 3: "fine"}
GAP = 5  # The row whose area is missing.


@dataclass(frozen=True)
class Style:
    seed: int
    levels: tuple[str, ...]
    code: str  # Of the missing area.
    decimal: str
    separator: str
    date_order: str
    encoding: str
    labels: str
    has_title: bool
    has_total_first: bool
    has_total_last: bool
    is_renamed: bool
    is_packed: bool


STYLES = st.builds(
    Style,
    seed=st.integers(0, 2**16),
    levels=st.sampled_from(LEVELS),
    code=st.sampled_from(["-99", "99999", "refused"]),
    decimal=st.sampled_from(".,"),
    separator=st.sampled_from(";\t|"),
    date_order=st.sampled_from(["dmy", "mdy"]),
    encoding=st.sampled_from(["utf-8", "cp1250", "iso8859-2", "utf-16"]),
    labels=st.sampled_from(["sorted", "by_code", "codes"]),
)


def true_rows(style):
    """Areas of thousands and days up to the twelfth can each be read in two ways."""
    rng = np.random.default_rng(style.seed)
    rows = pd.DataFrame(
        {
            "area": rng.integers(1001, 9999, N),
            "day": [date(2024, *rng.integers(1, 13, 2).tolist()) for _ in range(N)],
            "town": np.resize(style.levels, N),
            "grade": np.repeat([1, 2, 3], N // 3),
        }
    )
    return rows.assign(rent=(rows["area"] / 10 + 50 * rows["grade"] + rng.normal(0, 30, N)).round())


def write_file(path, kind, rows, style):
    """Returns the options that read it."""
    is_statistical = kind in ("dta", "sav", "xport")
    code = "-99" if is_statistical and style.code == "refused" else style.code
    cells = rows.astype({"area": object})
    read = {"missing": [code], "types": {"town": "text"}, "date_order": style.date_order}
    form = "%d/%m/%Y" if style.date_order == "dmy" else "%m/%d/%Y"
    cells["day"] = [day.strftime(form) for day in rows["day"]]
    cells["rent"] = rows["rent"].astype(int)
    if is_statistical:
        cells["area"] = rows["area"].where(rows.index != GAP, int(code))
    else:
        cells["area"] = [
            f"{area:,}".replace(",", "." if style.decimal == "," else ",") for area in rows["area"]
        ]
        cells.loc[GAP, "area"] = code
        read |= {"decimal": style.decimal, "types": {"town": "text", "area": "number"}}
    if style.has_total_first:
        cells = pd.concat([cells.tail(1), cells])
        read["skip_rows"] = 1
    if style.has_total_last:
        cells = pd.concat([cells, cells.tail(2)])
        read["footer_rows"] = 2
    if style.is_renamed:
        read["names"] = list(cells)
        cells.columns = ["rent", "b", "c", "grade", "area"]
    grid = [["Flats", "2024", "a", "b", "c"]] * style.has_title + [list(cells), *cells.to_numpy().tolist()]
    frame = pl.DataFrame({name: cells[name].tolist() for name in cells})
    if kind == "csv":
        path.write_text("".join(style.separator.join(map(str, row)) + "\n" for row in grid), style.encoding)
        read |= {"encoding": style.encoding, "separator": style.separator, "header_row": 1 + style.has_title}
    elif kind == "xlsx":
        with xlsxwriter.Workbook(path) as book:
            for name, lines in {"old": grid[:9], "new": grid}.items():
                sheet = book.add_worksheet(name)
                for place, row in enumerate(lines):
                    sheet.write_row(place, 0, row)
        read |= {"sheet": 2, "header_row": 1 + style.has_title}
    elif kind == "xport":
        pyreadstat.write_xport(cells, path)
    elif is_statistical:
        getattr(pyreadstat, f"write_{kind}")(cells, path, variable_value_labels={"grade": GRADES})
        read["value_labels"] = style.labels
    else:
        getattr(frame, f"write_{kind}")(path)
    if style.is_packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    return read


def fitted_values(result, rows):
    """X b from the numbers that went into the file, by way of no reader and no encoder."""
    columns = {"Intercept": 1, "area": rows["area"], "grade": rows["grade"]}
    columns["day"] = np.array([(day - date(1970, 1, 1)) / timedelta(1) for day in rows["day"]])
    columns |= {f"town[T.{town}]": rows["town"] == town for town in set(rows["town"])}
    columns |= {f"grade[T.{label}]": rows["grade"] == code for code, label in GRADES.items()}
    values = sum(b * columns[term] for term, b in zip(result.terms, result.estimates[0], strict=True))
    return np.where(np.arange(N) == GAP, np.nan, values)


def check_own_file(kind, style):
    rows = true_rows(style)
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        read = write_file(path, kind, rows, style)
        options = {"quantiles": 0.5, "inference": {"method": "none"}, "read": read}
        taubands.run(path, "rent ~ area + day + town + grade", **options).save(Path(folder, "fit.json"))
        result = taubands.Result.load(Path(folder, "fit.json"))
        predicted = result.predict(path, on_missing="null").predictions[:, 0]
    np.testing.assert_allclose(predicted, fitted_values(result, rows), rtol=1e-9)
    assert np.nansum(np.abs(rows["rent"] - predicted)) / 2 == pytest.approx(result.diagnostics.objective[0])


@settings(max_examples=15, deadline=None)
@given(style=STYLES)
def test_a_text_file_gives_its_fitted_values(style):
    check_own_file("csv", style)


# Each of these is read in a process of its own, so they get few examples a run.
@settings(max_examples=4, deadline=None)
@given(
    kind=st.sampled_from(["xlsx", "dta", "sav", "xport", "parquet", "ipc", "json", "ndjson"]), style=STYLES
)
def test_a_file_of_any_other_format_gives_its_fitted_values(kind, style):
    check_own_file(kind, style)
