"""The warning that a fit has too many terms for its outer quantiles."""

from taubands.errors import Notice
from taubands.report.predict.intervals import widest_level
from taubands.report.writing.text import percent
from taubands.result import ResultDocument

_LEAST_TERMS, _LEAST_LEVEL, _NOTABLE_SHORTFALL = 10, 0.8, 0.03


def too_many_terms(document: ResultDocument) -> list[Notice]:
    """With k terms on n rows, the fit at t has about t - (t - 1/2) k / n of new rows below it."""
    level, terms = widest_level(document.quantiles), len(document.coefficients)
    shortfall = level * terms / document.n_obs
    if terms < _LEAST_TERMS or level < _LEAST_LEVEL or shortfall < _NOTABLE_SHORTFALL:
        return []
    advice = "" if document.spec.validation else "fit with `validation`, and "
    message = (
        f"With {terms:,} terms on {document.n_obs:,} rows, the outer quantiles lie too close together: the "
        f"{percent(level)} range between them may cover only {100 * (level - shortfall):.0f}% of new rows, "
        f"or fewer. For a range that holds, {advice}predict with `interval`."
    )
    return [Notice(code="many_terms", message=message)]
