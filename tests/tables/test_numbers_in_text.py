"""Numbers and dates in any form are read, or named in a warning: they never become dummies in silence."""

import io
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import taubands
from taubands.limits import Limits
from taubands.models.design import build_design
from taubands.tables import columns
from taubands.tables.info import ReadOptions, TableInfo
from taubands.tables.ingest import as_stored, describe, load_table
from tests.tables.support import build_rows, codes, encode, refusal

FEB, MAR = date(2022, 2, 1), date(2022, 3, 1)


@pytest.fixture(params=["file", "frame"])
def table(request, tmp_path):
    def table(cells):
        frame = pl.DataFrame({"y": np.cos(range(2 * len(cells))), "x": cells * 2})
        if request.param == "frame":
            return frame
        frame.write_csv(tmp_path / "table.csv")
        return tmp_path / "table.csv"

    return table


def loaded(table, **options):
    with load_table(table, ReadOptions(**options)) as (frame, info):
        return frame.collect(), info


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        (["2022-02-01", "2022-03-01", "NA"], [FEB, MAR, None], None),
        (["2022-02-01 10:30:00", "2022-03-01"], [datetime(2022, 2, 1, 10, 30), datetime(2022, 3, 1)], None),
        (["01FEB2022:10:30:00.5"], [datetime(2022, 2, 1, 10, 30, 0, 500_000)], None),
        (["Tuesday, February 1, 2022", "March 1st, 2022"], [FEB, MAR], None),
        (["Tuesday, 1 February 2022", "1st March 2022"], [FEB, MAR], None),
        (["Tue, 01 Feb 2022 10:30:00 GMT"], [datetime(2022, 2, 1, 10, 30, tzinfo=UTC)], None),
        (["2022年2月1日", "2022年03月01日"], [FEB, MAR], None),
        (["12.1 p", "7 be", "3.5", ":", ": c"], [12.1, 7, 3.5, None, None], "status_flags"),
        (["12.1 p", "7.0 p"], [12.1, 7], "status_flags"),
        (["12.1*", "7 [e]", "2"], [12.1, 7, 2], "status_flags"),
        (["1:30:00", "36:00:00", "-0:00:43.2"], [0.0625, 1.5, -0.0005], "durations"),
        (["2 days 06:00:00", "-1 days +18:00:00", "1 day, 0:00:00"], [2.25, -0.25, 1], "durations"),
    ],
)
def test_what_is_unambiguous_is_read(table, cells, values, warning):
    frame, info = loaded(table(cells))
    assert frame["x"].to_list() == values * 2
    assert codes(info.warnings) == [warning] * bool(warning)
    assert loaded(table(cells), types={"x": "text"})[0]["x"].to_list() == cells * 2


@pytest.mark.parametrize("form", ["₹{}", "R$ {}", "CHF {}", "{} kr", "{} zł", "{}円", "Rs. {}", "-US${}"])
def test_amounts_in_any_currency_are_read_from_a_file(read, form):
    frame, info = read("y\tx\n" + "".join(f"1\t{form.format(amount)}\n" for amount in ("1,250.50", "3")))
    assert (frame["x"].abs().to_list(), codes(info.warnings)) == ([1250.5, 3], ["currency"])


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["20 mg", "5 mg", "2.5mg", "0"], "number", [20, 5, 2.5, 0]),
        (["80 m2", "120 m2"], "number", [80, 120]),
        (["12 km/h", "-3 km/h"], "number", [12, -3]),
        (["5 b", "6 c", "7 b", "5 c"], "number", [5, 6, 7, 5]),
        (["1:30", "12:00"], "number", [0.0625, 0.5]),
        *(
            ([february, march], "date", [FEB, MAR])
            for february, march in [
                ("Feb-22", "Mar-22"),
                ("February 2022", "March 2022"),
                ("2022-02", "2022-03"),
                ("2022M02", "2022m3"),
                ("02/2022", "3/2022"),
                ("2022 FEB", "2022 MAR"),
            ]
        ),
        (["2004Q1", "2004-Q4", "2005 q2"], "date", [date(2004, 1, 1), date(2004, 10, 1), date(2005, 4, 1)]),
        (["Q1 2004", "Q3 2004"], "date", [date(2004, 1, 1), date(2004, 7, 1)]),
    ],
)
def test_what_may_be_a_factor_gets_a_warning_with_the_option_that_reads_it(table, cells, kind, values):
    model, _ = encode(table(cells), "y ~ x")
    (notice,) = model.warnings
    assert len(model.terms) == len(cells)
    assert f"set its type to `{kind}`" in notice.message
    assert "`C(x)`" in notice.message
    assert f"set its type to `{kind}`" in refusal(encode, table(cells), "y ~ log(x)").message
    assert f"set its type to `{kind}`" in refusal(encode, table(cells), "x ~ y").message
    assert not encode(table(cells), "y ~ C(x)")[0].warnings
    assert not encode(table(cells), "y ~ x", read={"types": {"x": "text"}})[0].warnings
    assert not encode(table(cells), "y ~ 1")[0].warnings
    assert loaded(table(cells), types={"x": kind})[0]["x"].to_list() == values * 2


@pytest.mark.parametrize(
    "cells",
    [
        ["approx. 12", "approx. 15", "approx. 40"],
        ["~12", "~15", "~40"],
        ["5 mg", "1 g", "20 mg", "2 g"],
        ["5'11\"", "6'1\"", "5'4\""],
        ["1h 23m", "2h 5m", "0h 45m"],
        ["1 year", "2 years", "10 years"],
        ["1/2", "3/4", "1/8"],
        ["12k", "1.5M", "300k", "2M"],
        ["pH 6.5", "pH 7.2", "pH 8.0"],
        ["Week 1", "Week 2", "Week 12"],
        ["FY2019", "FY2020", "FY2021"],
        ["2019/20", "2020/21", "2021/22"],
        ["2020-W05", "2020-W06", "2020-W07"],
        ["1. März 2022", "3. Mai 2022", "9. Juni 2022"],
        ["3-Jan", "4-Feb", "9-Mar"],
        ["PT1H5M", "PT2H15M", "PT3H40M"],
        ["12.5 (0.3)", "11.0 (0.2)", "9.1 (1.1)"],
        ["١٢", "١٥", "٤٧"],  # noqa: RUF001
    ],
    ids=lambda cells: cells[0],
)
def test_forms_that_are_not_read_never_become_a_factor_unremarked(table, cells):
    (notice,) = encode(table(cells), "y ~ x")[0].warnings
    assert notice.code in ("numbers_in_text", "dates_in_text")


@pytest.mark.parametrize(
    "cells",
    [
        ["18-24", "25-44", "45-64", "65+"],
        ["(0, 10]", "(10, 20]", "(20, 30]"],
        ["Under $10,000", "$10,000 to $49,999", "$50,000 or more"],
        ["1st", "2nd", "3rd", "4th"],
        ["1 Agree", "2 Neutral", "3 Disagree"],
        ["Plant 1", "Plant 2", "Plant 12"],
        ["S0", "S1", "S12"],
        ["R_2019", "R_2020", "R_2021"],
        ["DE11", "FR10", "ITC4"],
        ["Jan", "Feb", "Mar"],
        ["Q1", "Q2", "Q3"],
    ],
    ids=lambda cells: cells[0],
)
def test_names_bands_and_ranks_are_factors_without_remark(table, cells):
    assert not encode(table(cells), "y ~ x")[0].warnings


def test_a_frame_of_numerals():
    def frame(cells):
        return pd.DataFrame({"y": np.cos(range(2 * len(cells))), "x": cells * 2})

    model, _ = encode(frame(["8", "12", "16"]), "y ~ x")
    assert (model.terms[1:], codes(model.warnings)) == (["x[T.16]", "x[T.8]"], ["numbers_in_text"])
    assert not encode(frame(["8", "12", "16"]).astype({"x": "category"}), "y ~ x")[0].warnings
    assert "beside `.`" in refusal(encode, frame(["8", "12", "."]), "y ~ x").message
    assert encode(frame(["8", "12", "."]), "y ~ as.numeric(x)")[1].X[:, 1].tolist() == [8, 12] * 2
    assert "set its type to `number`" in refusal(encode, frame(["$8", "$12"]), "y ~ x").message
    assert "set its type to `date`" in refusal(encode, frame(["1/13/2020", "2/1/2020"]), "y ~ x").message


def test_two_digit_years_are_read_once_the_order_is_given(table):
    cells = ["01/02/68", "3/4/69"]
    assert "`date_order`" in refusal(encode, table(cells), "y ~ x").message
    assert "`date_order`" in refusal(loaded, table(cells), types={"x": "date"}).message
    frame, info = loaded(table(cells), date_order="dmy")
    assert frame["x"].to_list()[:2] == [date(2068, 2, 1), date(1969, 4, 3)]
    assert codes(info.warnings) == ["two_digit_years"]
    assert loaded(table(["01-Feb-22"]), types={"x": "date"})[0]["x"][0] == FEB


@pytest.mark.usefixtures("small_blocks")
def test_a_late_flag_is_read_but_a_late_unit_is_not(read):
    def last(cell, **options):
        frame, _ = read("y,x\n" + "".join(f"1,{j}\n" for j in range(900)) + f"1,{cell}\n", **options)
        return frame["x"][5], frame["x"][-1]

    assert last("7 p") == (5, 7)
    assert refusal(last, "7 million", types={"x": "number"}).code == "type_mismatch"
    assert last("7 kg") == ("5", "7 kg")


@pytest.mark.parametrize("options", [{}, {"missing": ["-9"]}])
@pytest.mark.parametrize(("late", "kind"), [("2022-02-01 10:00", "datetime"), ("soon", "text")])
def test_a_late_cell_decides_how_a_frame_is_read(monkeypatch, options, late, kind):
    monkeypatch.setattr(columns, "_MOST_BATCH_ROWS", 256)
    frame, info = loaded(pl.DataFrame({"x": ["2022-02-01", "2022-03-01"] * 600 + [late]}), **options)
    assert (info.columns[0].type, columns.column_type(frame["x"].dtype)) == (kind, kind)


def test_a_table_that_stays_in_place_is_read_as_it_was_described():
    raw = pl.LazyFrame({"y": [1.0, 2, 3], "*": ["2022-02-01", None, "2022-03-01"]})
    info = TableInfo.model_validate_json(describe(raw, Limits())[1].model_dump_json())
    model, design = encode(raw, "y ~ `*`")
    assert build_design(as_stored(raw, Limits(), info).slice(2), model, 2).X.tolist() == design.X[1:].tolist()


def test_new_rows_may_come_in_the_forms_that_were_fitted():
    days = [f"2022-02-{j:02} 10:00:00" for j in (1, 2, 3)] * 3
    frame = pl.DataFrame({"y": np.cos(range(9)), "day": days, "stay": [timedelta(j) for j in range(9)]})
    model, _ = encode(frame, "y ~ day + stay")
    for day, stay in [("Feb-22", "36:00:00"), ("01FEB2022:00:00:00", timedelta(1.5))]:
        assert build_rows(pl.DataFrame({"day": [day], "stay": [stay]}), model).tolist() == [[1, 19024, 1.5]]
    options = {"read": {"types": {"day": "text"}}, "quantiles": 0.5, "inference": {"method": "none"}}
    assert taubands.run(frame, "y ~ day", **options).predict(frame).predictions.shape == (9, 1)


def test_durations_count_days_in_every_typed_source(read):
    spans = [timedelta(hours=36), timedelta(hours=6), None]
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["y", 1, 2, 3])
        sheet.write_column(0, 1, ["x", 1.5, 0.25], book.add_format({"num_format": "[h]:mm:ss"}))
    frames = [pl.DataFrame({"x": spans}, {"x": pl.Duration(unit)}) for unit in ("ms", "ns")]
    frames += [pd.DataFrame({"x": spans}), pd.DataFrame({"x": spans}, dtype=object)]
    for frame in [*(loaded(frame)[0] for frame in frames), read(buffer.getvalue())[0]]:
        assert frame["x"].to_list() == [1.5, 0.25, None]
    assert loaded(pl.DataFrame({"x": [time(6)]}))[0]["x"].to_list() == [0.25]


@pytest.mark.parametrize(
    ("write", "formats", "origin", "ticks"),
    [
        (pyreadstat.write_sav, ["DATE11", "DATETIME20", "DTIME11"], date(1582, 10, 14), [86_400] * 3),
        (pyreadstat.write_dta, ["%td", "%tc", "%9.0g"], date(1960, 1, 1), [1, 86_400_000, 1]),
        (pyreadstat.write_xport, ["DATE9", "DATETIME20", "TIME8"], date(1960, 1, 1), [1, 86_400, 86_400]),
    ],
    ids=["spss", "stata", "sas"],
)
def test_an_impossible_date_costs_only_its_cell(tmp_path, write, formats, origin, ticks):
    days, names = (FEB - origin).days, ["day", "moment", "stay"]
    values = np.array([[days, days + 0.5, 1.5], [1e8, days, np.nan]]) * ticks
    write(
        pd.DataFrame(values, columns=names),
        tmp_path / "file",
        variable_format=dict(zip(names, formats, strict=True)),
    )
    frame, info = loaded(tmp_path / "file")
    assert frame.rows() == [(FEB, datetime(2022, 2, 1, 12), 1.5), (None, datetime(2022, 2, 1), None)]
    assert [codes(column.warnings) for column in info.columns] == [["impossible_dates"], [], []]


class TestValueLabels:
    CODES = np.array([-1, 2, 5] * 4)

    @pytest.fixture(scope="class")
    @classmethod
    def path(cls, tmp_path_factory):
        path = tmp_path_factory.mktemp("labels") / "survey.sav"
        labels = {"mood": {-1: "Sad", 2: "Fair", 5: 'So "good"'}, "treated": {0: "No", 1: "Yes"}}
        table = pd.DataFrame({"y": np.cos(range(12)), "mood": cls.CODES, "treated": [0, 1] * 6})
        pyreadstat.write_sav(table, path, variable_value_labels=labels)
        return path

    def test_labels_make_a_factor_and_codes_a_number(self, path):
        with load_table(path) as table:
            model, _ = encode(table, "y ~ mood + treated")
            assert model.terms[1:] == ["mood[T.Sad]", 'mood[T.So "good"]', "treated[T.Yes]"]
            assert codes(model.warnings) == ["labels_as_factor", "reference_by_label"]
            assert not encode(table, 'y ~ C(mood, ref="Sad")')[0].warnings
            model, design = encode(table, "mood ~ y")
            assert (model.response, design.y.tolist()) == ("mood", self.CODES.tolist())
            terms = [
                "as.numeric(mood)",
                "I(mood^2)",
                'ifelse(mood == "Sad", 0, mood)',
                "I(1 * (mood %in% 2:5))",
            ]
            model, design = encode(table, "y ~ " + " + ".join(terms), subset="mood < 5")
            assert model.terms[1:] == terms
            assert design.X[:2, 1:].tolist() == [[-1, 1, 0, 0], [2, 4, 2, 1]]
            for given in ("Fair", 2):
                assert (build_rows(pl.DataFrame({"mood": [given]}), model) == design.X[1]).all()
            moved = build_design(table[0], model, changes={"mood": "mood + 3"})
            assert moved.X[:2, 1].tolist() == [2, 5]

    def test_the_option_gives_the_order_or_the_codes_of_stata(self, path):
        model, _ = encode(path, "y ~ C(mood)", read={"value_labels": "by_code"})
        assert (model.terms[1], model.warnings) == ("C(mood)[T.Fair]", [])
        assert encode(path, "y ~ mood", read={"value_labels": "codes"})[0].terms == ["Intercept", "mood"]


def test_a_result_carries_the_warnings_of_the_file_and_of_its_own_columns(read):
    frame, info = read(
        "Survey\ny,rate,zip,odd\n" + "".join(f"{j},{j * j}%,0{j},{j}\n" for j in range(9)) + "1,2%,03,?\n"
    )
    older = TableInfo.model_validate(info.model_dump(exclude={"columns": {"__all__": {"warnings"}}}))
    for described in (info, older):
        assert codes(encode((frame.lazy(), described), "y ~ rate")[0].warnings) == [
            "title_rows",
            "percentages",
        ]
