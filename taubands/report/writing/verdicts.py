"""The tests of a result as a table of p-values, and in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass

from taubands.report.selection import Selection
from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.text import p_label, percent, printable, quantile_label
from taubands.result import ResultDocument, TestResult
from taubands.wording import listed


@dataclass(frozen=True)
class Wording:
    """How a null hypothesis is headed, and what its rejection says of a term and of the slopes."""

    heading: tuple[str, str]
    of_term: str
    of_slopes: str


WORDINGS = {
    "no_effect": Wording(
        ("Always", "zero"), "differs from zero at some quantile", "some slope differs from zero"
    ),
    "constant_effect": Wording(
        ("Constant", "effect"), "changes with the quantile", "some slope changes with the quantile"
    ),
    "positive_effect": Wording(
        ("Never", "negative"), "is negative at some quantile", "some slope is negative at some quantile"
    ),
    "negative_effect": Wording(
        ("Never", "positive"), "is positive at some quantile", "some slope is positive at some quantile"
    ),
    "location_scale": Wording(
        ("Location", "and scale"),
        "changes in a way that a location-scale model cannot explain",
        "a location-scale model does not fit",
    ),
}
_NAMED_TERMS = 12
_JOINT = "All slopes jointly"
_CAUTION = (
    "A hypothesis that is not rejected is not thereby shown to hold: the data may be too few to tell. "
    "The p-values are not adjusted for the number of tests."
)

_NO_INTERCEPT = (
    "The formula has no intercept, so the joint tests cover every term. For a factor's levels they test the "
    "groups' own quantiles, not the differences between groups."
)

PValues = dict[tuple[str, str | None], float]


def caution(document: ResultDocument, chosen: Selection) -> list[str]:
    names = {curve.term for curve in (*chosen.coefficients, *chosen.effects)}
    tested = any(test.p_value is not None and test.term in names for test in document.tests)
    return paragraph(_CAUTION, hanging="") if tested else []


def describe_tests(document: ResultDocument, terms: list[str], of: str | None = None) -> list[str]:
    """Lines on the Kolmogorov-Smirnov tests of `terms`. Joint tests come only with all of the terms."""
    noun, every = ("effect", document.effects) if of else ("coefficient", document.coefficients)
    subjects = {*terms, None} if len(terms) == len(every) else set(terms)
    tests = [t for t in document.tests if t.statistic == "ks" and t.of == of]
    tests = [t for t in tests if (t.term in subjects if t.terms is None else subjects & {*t.terms, None})]
    size = round(1 - document.spec.inference.level, 12)
    p_values: PValues = {
        (test.hypothesis, test.term): test.p_value
        for test in tests
        if test.p_value is not None and not _is_added(test)
    }
    sentences = [*_standard_findings(p_values, terms, size, noun)]
    sentences += [_added_finding(test, size) for test in tests if _is_added(test)]
    if not document.encoding.get("intercept", True) and any(term is None for _, term in p_values):
        sentences.append(_NO_INTERCEPT)
    if not sentences:
        return ["No test could be computed."] if tests else []
    return [
        *_p_value_table(p_values, terms, size, "effects" if of else "curves"),
        f"In words, at the {percent(size)} level",
        *(line for sentence in sentences for line in paragraph(f"- {sentence}")),
    ]


def _is_added(test: TestResult) -> bool:
    return test.quantiles is not None or test.null_value != 0 or test.terms is not None


def _p_value_table(p_values: PValues, terms: list[str], size: float, tested: str) -> list[str]:
    hypotheses = [name for name in WORDINGS if any(name == found for found, _ in p_values)]
    if not hypotheses:
        return []
    rows = [
        [label, *(WORDINGS[name].heading[line] + " " for name in hypotheses)]
        for line, label in enumerate(["", "Null hypothesis"])
    ]
    for term in (*terms, None):
        found = [p_values.get((name, term)) for name in hypotheses]
        if any(p is not None for p in found):
            cells = [p_label(p) + ("*" if p is not None and p <= size else " ") for p in found]
            rows.append([_JOINT if term is None else printable(term), *cells])
    title = f"Tests of whole {tested}: Kolmogorov-Smirnov p-values, * where rejected at {percent(size)}"
    return [title, *table(rows), ""]


def _standard_findings(p_values: PValues, terms: list[str], size: float, noun: str) -> Iterator[str]:
    for name, wording in WORDINGS.items():
        tested = {printable(term): p_values[name, term] for term in terms if (name, term) in p_values}
        rejected = [term for term, p in tested.items() if p <= size]
        if len(tested) == 1:
            yield _verdict(f"{_subject(noun, listed([*tested]))} {wording.of_term}", bool(rejected)) + "."
        elif len(rejected) == len(terms) > 2:
            yield f"Every {noun} above {wording.of_term}."
        elif rejected:
            yield f"The {noun} {wording.of_term} for {listed(rejected, _NAMED_TERMS)}."
        elif tested:
            yield f"There is no evidence that any {noun} above {wording.of_term}."
    joint = {wording.of_slopes: p_values.get((name, None)) for name, wording in WORDINGS.items()}
    if found := [f"that {claim}" for claim, p in joint.items() if p is not None and p <= size]:
        yield f"Testing the slopes jointly gives evidence {listed(found)}."
    if lacking := [claim for claim, p in joint.items() if p is not None and p > size]:
        yield f"Testing the slopes jointly gives no evidence that {', or that '.join(lacking)}."


def _added_finding(test: TestResult, size: float) -> str:
    if test.hypothesis == "constant_effect":
        claim = "changes with the quantile"
    elif test.quantiles is None:
        claim = f"differs from {test.null_value:.12g} at some quantile"
    else:
        first, second = map(quantile_label, test.quantiles)
        claim = f"differs between the quantiles {first} and {second}"
        if test.null_value:
            claim = f"at the quantile {second}, less that at {first}, differs from {test.null_value:.12g}"
    if test.terms is not None:
        return _joint_finding(test, claim, size)
    claim = f"{_subject('effect' if test.of else 'coefficient', printable(test.term or ''))} {claim}"
    if test.p_value is None:
        return f"It could not be tested whether the {claim}."
    return f"{_verdict(claim, test.p_value <= size)} (p-value {p_label(test.p_value)})."


def _joint_finding(test: TestResult, claim: str, size: float) -> str:
    terms = printable(listed(test.terms or [str(test.term)], _NAMED_TERMS))
    if test.p_value is None:
        return f"It could not be tested whether one of {terms} {claim}."
    evidence = "evidence that one" if test.p_value <= size else "no evidence that any"
    return f"Testing {terms} jointly gives {evidence} of them {claim} (p-value {p_label(test.p_value)})."


def _subject(noun: str, name: str) -> str:
    return f"effect `{name}`" if noun == "effect" else f"{noun} of {name}"


def _verdict(claim: str, shown: bool) -> str:
    return f"The {claim}" if shown else f"There is no evidence that the {claim}"
