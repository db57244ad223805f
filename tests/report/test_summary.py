import re

import polars as pl
import pytest

from taubands import InputError
from taubands.report.writing.text import number_format


def prose(result):
    return " ".join(result.summary().split())


def numbers(line):
    return [float(word.replace(",", "")) for word in line.split() if re.match(r"[-\d]", word)]


def lines_of(text, term):
    lines = text.splitlines()
    start = next(i for i, line in enumerate(lines) if line.startswith(f"{term} "))
    return lines[start : start + 3]


@pytest.mark.parametrize("scale", [1, 1e-9, 1e5, 1e13])
def test_printed_numbers_are_the_results_at_any_scale(fit, sample, scale):
    result = fit(table=sample.with_columns(pl.col("y") * scale))
    x, shown = result.coefficient("x"), [result.quantiles.index(t) for t in (0.1, 0.25, 0.5, 0.75, 0.9)]
    estimates, lower, upper = map(numbers, lines_of(result.summary(), "x"))
    assert estimates == pytest.approx([*(x.estimate[j] for j in shown), x.least_squares], rel=0.01, abs=0)
    for printed, limits in ((lower, x.uniform.lower), (upper, x.uniform.upper)):
        assert printed == pytest.approx([limits[j] for j in shown], abs=0.01 * scale)
    assert max(map(len, result.summary().splitlines())) <= 100


def test_an_estimate_that_is_zero_but_for_rounding_prints_as_zero():
    show = number_format([3e-17, -1e-17], [0.25, None])
    assert [show(-1e-17), show(0.25)] == ["0.000", "0.250"]


def test_the_words_say_what_the_data_were_made_to_show(fit):
    text = prose(fit("y ~ x + z + noise - 1 + C(group)"))
    assert re.search(r"changes with the quantile for x\b", text)
    assert re.search(r"is negative at some quantile for z\b", text)
    positive = re.search(r"is positive at some quantile for (.*?)\. ", text)[1]
    assert "x" in positive
    assert not {"z", "noise"} & set(re.findall(r"\w+", positive))
    assert "not thereby shown to hold" in text


def test_added_tests_get_a_sentence_each(fit):
    tests = [
        {"hypothesis": "equal_quantiles", "term": "x", "quantiles": [0.1, 0.9]},
        {"hypothesis": "no_effect", "term": "z", "value": -1},
    ]
    text = prose(fit(tests=tests))
    assert "The coefficient of x differs between the quantiles 0.10 and 0.90" in text
    assert "no evidence that the coefficient of z differs from -1" in text


@pytest.mark.parametrize(
    ("inference", "present", "absent"),
    [("none", "no standard errors", "  lower"), ("kernel", "95% pointwise interval", "Kolmogorov")],
)
def test_a_method_shows_only_what_it_gives(fit, inference, present, absent):
    text = prose(fit(inference=inference))
    assert present in text
    assert absent not in text


def test_one_quantile_is_a_regression_table(fit):
    result = fit(inference="kernel", quantiles=[0.5])
    x = result.coefficient("x")
    expected = [*x.estimate, *x.std_error, *x.pointwise.lower, *x.pointwise.upper, x.least_squares]
    assert numbers(lines_of(result.summary(), "x")[0]) == pytest.approx(expected, abs=0.006)


def test_gaps_and_warnings_are_shown(with_gaps):
    assert lines_of(with_gaps.summary(), "x")[1].split()[:2] == ["lower", "n/a"]
    assert "[mass_point]" in prose(with_gaps)
    assert not re.search(r"\b(nan|None)\b", prose(with_gaps))


def test_names_are_whole_and_cannot_steer_a_terminal(with_names):
    long = "a_rather_long_name_" * 4
    text = with_names([long, "\x1b[2Jclear", "two\nlines", "\u202eflip"]).summary()
    assert {long} <= set(text.splitlines())
    assert all(line.isprintable() for line in text.splitlines())
    assert all(shown in text for shown in (r"\x1b[2Jclear", r"two\nlines", r"\u202eflip"))


def test_terms_and_quantiles_can_be_chosen(result):
    text = result.summary(quantiles=[0.15, 0.85], terms="z")
    assert numbers(lines_of(text, "Quantile")[0]) == [0.15, 0.85]
    assert "Intercept" not in text
    assert "jointly" not in text
    assert "no evidence that the coefficient of z is positive" in text
    assert repr(text) == text
    with pytest.raises(InputError, match=r"nearest is 0\.5"):
        result.summary(quantiles=[0.51])
    with pytest.raises(InputError, match="Did you mean `Intercept`"):
        result.summary(terms=["intercept"])


def test_many_flat_optima_are_a_warning_and_a_few_a_remark(fit):
    table = pl.DataFrame({"y": range(100)})
    many, few = (fit("y ~ 1", "none", table, quantiles=[0.5, *others]) for others in ([], [0.255, 0.755]))
    assert ([notice.code for notice in many.warnings], few.warnings) == (["multiple_optima"], [])
    assert prose(many).count("unique") == 1
    assert "At 1 of 3 quantiles the optimum may not be unique" in prose(few)
