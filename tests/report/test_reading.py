"""New rows are read as the fit's table was, unless they plainly show otherwise or `read` says so."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from dateutil import tz

import taubands
from taubands.report.predict.new_rows import table_to_frame
from taubands.tables.ingest import load_table
from tests.tables.support import refusal

N = 60
AREA = np.random.default_rng(0).integers(1001, 9999, N)
RENT = AREA / 8 + np.random.default_rng(1).normal(0, 20, N).round(1)


def fitted(table, formula="rent ~ area", **options):
    return taubands.run(table, formula, quantiles=0.5, inference={"method": "none"}, **options)


def written(path, *lines, encoding="utf-8"):
    path.write_text("".join(f"{line}\n" for line in lines), encoding)
    return path


def areas(result, rows, **options):
    """The values that the rows were taken to hold."""
    intercept, slope = result.estimates[0]
    found = (result.predict(rows, on_missing="null", **options).predictions[:, 0] - intercept) / slope
    return [None if np.isnan(value) else round(value, 4) for value in found]


def as_uploaded(path, result):
    """The rows as the service gives them to a fit, after an upload without options."""
    with load_table(path) as (table, info):
        return table_to_frame(table, info, result)


@pytest.fixture(scope="module")
def german(tmp_path_factory):
    """The decimal comma is detected, and the missing codes are given."""
    lines = [
        f"{rent:.2f};{area:_}".replace(".", ",").replace("_", ".")
        for rent, area in zip(RENT, AREA, strict=True)
    ]
    path = written(tmp_path_factory.mktemp("german") / "fit.csv", "rent;area", *lines)
    return fitted(path, read={"missing": ["-99", "k.A."]})


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["id;area", "1;2.500", "2;-99", "3;k.A."], [2500, None, None]),
        (["id\tarea", "1\t2.500"], [2500]),
        (["area", "2.500", "7.250"], [2500, 7250]),
        (["id;area", "1;2,500"], [2.5]),
        (["id;area", "1;2.500", "2;2.25"], [2.5, 2.25]),
        (["depth\tarea", "0.5\t2.500"], [2.5]),
        (["id,area", "1,2.500"], [2.5]),
    ],
)
def test_the_fit_settles_only_what_a_file_leaves_open(german, tmp_path, lines, expected):
    assert areas(german, written(tmp_path / "new.csv", *lines)) == expected


def test_read_goes_before_the_fits_reading(german, tmp_path):
    path = written(tmp_path / "new.csv", "id;area", "1;2.500", "2;-99")
    for rows in (path, {"area": ["2.500", -99]}):
        assert areas(german, rows) == [2500, None]
        assert areas(german, rows, read={"decimal": ".", "missing": []}) == [2.5, -99]
        assert (
            refusal(lambda rows=rows: german.predict(rows, read={"sheet": 1})).code == "conflicting_options"
        )


def test_missing_codes_hold_in_every_form_of_rows(german, tmp_path):
    columns = {"area": [-99.0, 2000.0]}
    for rows in (columns, pl.DataFrame(columns), pd.DataFrame(columns), pl.DataFrame(columns).to_dicts()):
        assert areas(german, rows) == [None, 2000]
    german.predict_to(tmp_path / "out.parquet", pl.DataFrame(columns), on_missing="null")
    assert pl.read_parquet(tmp_path / "out.parquet")["prediction"].is_null().to_list() == [True, False]
    assert areas(german, {"area": [2.125, "3,5", "k.A."]}) == [2.125, 3.5, None]
    assert "`tall` in row 2" in refusal(german.predict, {"area": ["3,5", "tall"]}).message


def test_a_result_without_a_reading_reads_rows_by_themselves(german):
    earlier = german.model_copy(deep=True)
    del earlier.encoding["reading"], earlier.encoding["ranges"]
    assert areas(earlier, {"area": ["2.500", "-99"]}) == [2.5, -99]
    assert not earlier.predict({"area": 1e9}).warnings
    assert refusal(lambda: earlier.predict({"area": 1}, flag_extrapolation=True)).code == "ranges_unavailable"


def test_an_uploaded_table_is_read_as_the_fits_was_or_refused(german, tmp_path):
    path = written(tmp_path / "new.csv", "id;area", "1;2.500", "2;-99", "3;k.A.")
    assert as_uploaded(path, german)["area"].to_list() == [2500, None, None]
    guessed = written(tmp_path / "new.tsv", "id\tarea", "1\t2.500")
    assert refusal(as_uploaded, guessed, german).code == "ambiguous_number"


def test_the_fits_layout_is_used_only_where_it_is_needed(tmp_path):
    lines = [f"{rent},{area}" for rent, area in zip(RENT, AREA, strict=True)]
    read = {"header_row": 0, "names": ["rent", "area"], "footer_rows": 1}
    result = fitted(written(tmp_path / "fit.csv", *lines), read=read)
    assert areas(result, written(tmp_path / "alike.csv", "1,20", "1,30", "2,50")) == [20, 30]
    assert areas(result, written(tmp_path / "plain.csv", "rent,area", "1,20", "1,30", "2,50")) == [20, 30, 50]


def test_a_file_that_is_not_unicode_gets_the_fits_character_set(tmp_path):
    towns = np.resize(["Łódź", "Gdańsk"], N)
    lines = [f"{rent},{town}" for rent, town in zip(RENT, towns, strict=True)]
    path = written(tmp_path / "fit.csv", "rent,town", *lines, encoding="iso8859-2")
    result = fitted(path, "rent ~ town", read={"encoding": "iso8859-2"})
    for encoding in ("iso8859-2", "utf-8"):
        new = written(tmp_path / "new.csv", "id,town", "1,Łódź", encoding=encoding)
        assert result.predict(new) == result.predict({"town": "Łódź"})


def test_a_marker_in_text_stays_missing(tmp_path):
    towns = np.resize(["north", "south", "NA"], N)
    path = written(tmp_path / "fit.csv", "rent,town", *map("{},{}".format, RENT, towns))
    for result in (fitted(path, "rent ~ town"), fitted(path, "rent ~ 1", by="town")):
        predicted = result.predict(path, on_missing="null").predictions[:, 0]
        assert np.isnan(predicted).tolist() == (towns == "NA").tolist()


def test_a_detected_order_of_dates_settles_unclear_ones(tmp_path):
    days = [f"{date(2024, 1, 1) + timedelta(3 * i):%d/%m/%Y}" for i in range(N)]
    result = fitted(written(tmp_path / "fit.csv", "rent,day", *map("{},{}".format, RENT, days)), "rent ~ day")
    february = result.predict({"day": date(2024, 2, 1)})
    unclear = written(tmp_path / "new.csv", "id,day", "1,01/02/2024")
    for rows in (
        unclear,
        as_uploaded(unclear, result),
        {"day": "01/02/2024"},
        pl.DataFrame({"day": ["01/02/2024"]}),
    ):
        assert result.predict(rows) == february
    american = written(tmp_path / "us.csv", "id,day", "1,02/01/2024", "2,02/20/2024")
    assert result.predict(american).predictions[0] == february.predictions[0]


def test_labels_and_codes_stand_for_each_other(tmp_path):
    rows = pd.DataFrame({"rent": RENT, "grade": np.resize([1, 2, 3, 9], N)})
    path = tmp_path / "flats.dta"
    pyreadstat.write_dta(rows, path, variable_value_labels={"grade": {1: "c", 2: "b", 3: "a", 9: "refused"}})
    by_code = fitted(path, "rent ~ grade", read={"value_labels": "codes", "missing": ["9"]})
    assert as_uploaded(path, by_code)["grade"].head(4).to_list() == [1, 2, 3, None]
    low, high = by_code.plot_fan("grade", path).axes[0].get_xlim()
    assert 0.5 < low < high < 3.5
    by_label = fitted(path, "rent ~ grade", read={"missing": ["9"]})
    assert as_uploaded(path, by_label)["grade"].head(4).to_list() == ["c", "b", "a", None]
    assert by_label.predict({"grade": [1, 3]}) == by_label.predict({"grade": ["c", "a"]})


def test_an_upload_of_another_sheet_is_refused(tmp_path):
    path = tmp_path / "flats.xlsx"
    with xlsxwriter.Workbook(path) as book:
        for name in ("old", "new"):
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["rent", *RENT])
            sheet.write_column(0, 1, ["area", *AREA])
    assert refusal(as_uploaded, path, fitted(path, read={"sheet": "new"})).code == "unknown_sheet"


def test_numbers_of_any_kind_are_numbers(german):
    values = [
        Decimal(1) / 4,
        Decimal("123456.5"),
        60,
        Decimal(np.float64(42.3)),
        Decimal("NaN"),
        pd.NA,
        np.float32(2),
    ]
    assert areas(german, [{"area": value} for value in values]) == [0.25, 123456.5, 60, 42.3, None, None, 2]
    assert areas(german, {"area": np.ma.array([1, 2], mask=[True, False])}) == [None, 2]


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Tokyo"])
def test_times_of_any_kind_are_the_same_instants(zone):
    stamps = pd.date_range("2024-03-01", periods=N, freq="h", tz=zone)
    rows = pd.DataFrame({"rent": RENT, "stamp": stamps, "wave": np.resize(stamps[:2], N)})
    instants = [stamp.to_pydatetime().replace(tzinfo=stamp.tzinfo or UTC) for stamp in stamps[:2]]
    forms = [
        stamps[:2],
        [instant.astimezone(tz.gettz("America/New_York")) for instant in instants],
        [
            instants[0].astimezone(UTC).isoformat(),
            instants[1].astimezone(tz.tzoffset(None, 3600)).isoformat(),
        ],
        [instants[0].astimezone(tz.tzoffset(None, 19_800)), instants[1].isoformat()],
    ]
    if zone is None:
        forms += [stamps[:2].to_numpy("datetime64[ns]"), [date(2024, 3, 1), datetime(2024, 3, 1, 1)]]
    for result in (fitted(rows, "rent ~ stamp"), fitted(rows, "rent ~ stamp", by="wave")):
        for times in forms:
            assert result.predict({"stamp": times, "wave": times}) == result.predict(rows.head(2))


def test_a_number_beside_text_finds_its_level():
    result = fitted(
        pl.DataFrame({"rent": RENT, "floor": np.resize(["1", "2.5", "top"], N)}), "rent ~ C(floor)"
    )
    assert result.predict({"floor": [1.0, Decimal("2.5"), "top"]}) == result.predict(
        {"floor": ["1", "2.5", "top"]}
    )
