"""From an analysis's findings to the result that a job stores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from taubands.analyses.protocol import Findings, Named
from taubands.analyses.tests import added_tests
from taubands.compute.kernels import Floats
from taubands.errors import InputError
from taubands.estimators.protocol import Sheet
from taubands.inference.bands import Interval, Tester
from taubands.inference.hypotheses import Verdict
from taubands.models.formula.functions import names_read
from taubands.models.formula.lags import with_sources
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.tests import JointTest
from taubands.report.means import trimmed_means
from taubands.result import (
    Coefficient,
    Comparison,
    ResultDocument,
    Table,
    TestResult,
    Values,
    with_nulls,
)
from taubands.spec import Spec, TestRequest, place_of
from taubands.version import VERSION

_UNDEFINED = Verdict(np.nan, np.nan)
_MOST_INLINE_CELLS = 5000


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _curves(named: Named | None) -> list[Coefficient]:
    if named is None:
        return []
    bands, count = named.bands, len(named.names)

    def lists(values: Floats | None) -> Sequence[Values | None]:
        if values is None:
            return [None] * count
        return values.T.tolist() if np.isfinite(values).all() else [with_nulls(column) for column in values.T]

    def limits(band: Interval | None) -> Sequence[dict[str, Values | None] | None]:
        if band is None:
            return [None] * count
        return [
            {"lower": lower, "upper": upper}
            for lower, upper in zip(lists(band.lower), lists(band.upper), strict=True)
        ]

    fields: dict[str, Sequence[Any]] = {
        "term": named.names,
        "estimate": lists(bands.coefficients),
        "std_error": lists(bands.std_errors),
        "p_value": lists(bands.p_values),
        "pointwise": limits(bands.pointwise),
        "uniform": limits(bands.uniform),
        "least_squares": [None] * count if named.least_squares is None else with_nulls(named.least_squares),
        **named.fields,
    }
    return [Coefficient(**{name: values[place] for name, values in fields.items()}) for place in range(count)]


def _test_results(verdicts: dict[str, list[Verdict]] | None, place: int, **fields: Any) -> list[TestResult]:
    results = []
    for statistic in ("ks", "cvm"):
        verdict = _UNDEFINED if verdicts is None else verdicts[statistic][place]
        numbers = {"value": _number(verdict.value), "p_value": _number(verdict.p_value)}
        results.append(TestResult(statistic=statistic, **numbers, **fields))
    return results


def _standard_tests(named: Named, of: str | None) -> list[TestResult]:
    tester, results = Tester(named.bands), []
    for hypothesis in tester.hypotheses:
        deviation = tester.deviation(hypothesis, range(len(named.names)))
        verdicts = deviation.verdicts() if deviation else None
        for place, term in enumerate(named.names):
            results += _test_results(verdicts, place, hypothesis=hypothesis, term=term, of=of)
        if len(tester.slopes):
            joint = deviation.joint_verdicts(tester.slopes) if deviation else None
            results += _test_results(joint, 0, hypothesis=hypothesis, term=None, of=of)
    return results


def _added_test(
    test: TestRequest | JointTest, drawn: list[tuple[Named, str | None]], model: Model, pointer: str
) -> list[TestResult]:
    """Coefficients go before effects of the same names. A redundant term has no curve, and is passed over."""
    if isinstance(test, TestRequest):
        asked, value = [test.term], test.value
    else:
        asked, value = test.terms or terms_using(model, str(test.variable)), 0.0
    kinds = [(named, of) for named, of in drawn if test.of is None or of == test.of]
    pools = [{*named.names, *(() if of else model.terms)} for named, of in kinds]
    fitting = [kind for kind, pool in zip(kinds, pools, strict=True) if pool.issuperset(asked)]
    if not fitting:
        message = (
            "A test takes this job's coefficients or its effects, not some of each. `of: effects`, and a job "
            "without coefficients, take only effects."
        )
        raise InputError(message, "unknown_term", pointer)
    named, of = fitting[0]
    pair = [place_of(tau, named.bands.quantiles.tolist(), pointer) for tau in test.quantiles or ()]
    terms = [term for term in dict.fromkeys(asked) if term in named.names]
    trial = Tester(named.bands).deviation(test.hypothesis, [*map(named.names.index, terms)], value, pair)
    fields = {"hypothesis": test.hypothesis, "quantiles": test.quantiles, "null_value": value, "of": of}
    if isinstance(test, TestRequest):
        return _test_results(trial.verdicts() if trial else None, 0, term=test.term, **fields)
    joint = trial.joint_verdicts(np.arange(len(terms))) if trial else None
    return _test_results(joint, 0, term=test.variable or ", ".join(asked), terms=terms, **fields)


def terms_using(model: Model, column: str) -> list[str]:
    """The columns of the design that a column of the table enters, through interactions too."""
    reads = [column in with_sources(names_read(parse_stored(each.expression))) for each in model.variables]
    found, start = [], int(model.intercept)
    for block in model.blocks:
        width = math.prod(model.variables[index].width - skip for index, skip in block)
        found += model.terms[start : start + width] if any(reads[index] for index, _ in block) else []
        start += width
    return found


def _tests(spec: Spec, findings: Findings) -> list[TestResult]:
    kinds = ((findings.coefficients, None), (findings.effects, "effects"))
    drawn = [(named, of) for named, of in kinds if named and named.bands.uniform is not None]
    results = [result for named, of in drawn for result in _standard_tests(named, of)]
    for pointer, test in added_tests(spec).items():
        results += _added_test(test, drawn, findings.model, pointer)
    return results


def _cells(column: pl.Series) -> list[Any]:
    if column.dtype.is_float():
        return with_nulls(column.to_numpy())
    return (column.cast(pl.String) if column.dtype.is_temporal() else column).to_list()


def _table(sheet: Sheet) -> Table:
    frame = sheet.frame
    inline = sheet.shown and frame.height * frame.width <= _MOST_INLINE_CELLS
    columns = {column.name: _cells(column) for column in frame} if inline else None
    return Table(name=sheet.name, title=sheet.title, n_rows=frame.height, columns=columns, shown=sheet.shown)


def write_document(spec: Spec, findings: Findings) -> ResultDocument:
    """`spec` has its quantiles and shards filled in. The timings are left to the caller."""
    model = findings.model
    with np.errstate(over="ignore", invalid="ignore"):
        return ResultDocument(
            spec=spec,
            n_obs=model.n_obs,
            n_dropped=model.n_dropped,
            quantiles=spec.quantiles,
            coefficients=_curves(findings.coefficients),
            effects=_curves(findings.effects),
            comparisons=[
                Comparison(panel=panel, **dict(curve))
                for panel, named in findings.comparisons.items()
                for curve in _curves(named)
            ],
            statistics=findings.statistics + trimmed_means(findings, spec.trimmed_means or []),
            tables=[_table(sheet) for sheet in findings.sheets],
            notes=findings.notes,
            tests=_tests(spec, findings),
            diagnostics=findings.diagnostics,
            warnings=model.warnings + findings.warnings,
            encoding=model.model_dump(mode="json")
            | (findings.prediction_law.for_storage() if findings.prediction_law else {}),
            timings={},
            version=VERSION,
        )
