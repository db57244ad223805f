"""A validation's report as tidy tables."""

import polars as pl

from taubands.errors import InputError
from taubands.result import ResultDocument
from taubands.validation import IntervalScore, Scores, ValidationReport

VALIDATION_TABLES = ("validation", "validation_intervals")
_CURVES = ("loss", "loss_std_error", "baseline_loss", "below", "below_std_error")
_KEYS = {"fold": pl.Int64, "column": pl.String, "value": pl.String, "n_obs": pl.Int64}


def report_of(document: ResultDocument) -> ValidationReport:
    if document.validation is not None:
        return document.validation
    if document.groups and document.spec.validation:
        raise InputError("Each group has its own validation. Choose a `group`.", "group_required", "/group")
    raise InputError("The result has no validation. Fit it with `validation`.", "no_validation")


def validation_table(report: ValidationReport, name: str) -> pl.DataFrame:
    """The lines of all rows, in which `fold` and `column` are null, then those of each fold and level."""
    parts: list[tuple[tuple[object, ...], Scores]] = [((None, None, None), report)]
    parts += [((fold.fold, None, None), fold) for fold in report.folds]
    parts += [((None, level.column, level.level), level) for level in report.by]
    lines = []
    for keys, scores in parts:
        if name == "validation":
            numbers = list(zip(report.quantiles, *(getattr(scores, curve) for curve in _CURVES), strict=True))
        else:
            numbers = [tuple(dict(interval).values()) for interval in scores.intervals]
        lines += [(*keys, scores.n_obs, *line) for line in numbers]
    columns = ("quantile", *_CURVES) if name == "validation" else IntervalScore.model_fields
    return pl.DataFrame(lines, _KEYS | dict.fromkeys(columns, pl.Float64), orient="row")
