"""A validation as text: its scores at a few quantiles, and whether the model is calibrated."""

from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.text import MISSING, number_format, percent, printable, quantile_label
from taubands.validation import LossDifference, Scores, ValidationReport
from taubands.wording import counted, listed, quoted

_SHOWN = 5
_HEADINGS = {
    "folds": "Validation by {folds}, on {rows} held out in turn",
    "holdout": "Validation on {rows} held out",
    "rolling": "Validation by a rolling origin with {folds}, on {rows} after their fits",
    "evaluation": "Evaluation on {rows}",
}


def heading(report: ValidationReport) -> str:
    rows = counted(report.n_obs, "row")
    return _HEADINGS[report.kind].format(folds=counted(len(report.folds), "fold"), rows=rows)


def _share(value: float | None) -> str:
    return MISSING if value is None else f"{100 * value:.1f}%"


def validation_section(report: ValidationReport | None, shown: list[int] | None = None) -> list[str]:
    """`shown` has the places of the quantiles to print. By default they are spread over the grid."""
    if report is None:
        return []
    last = len(report.quantiles) - 1
    shown = shown or sorted({round(step * last / (_SHOWN - 1)) for step in range(_SHOWN)})
    show = number_format([*report.loss, *report.baseline_loss], report.loss_std_error)
    lines = [
        ["Quantile", *(quantile_label(report.quantiles[j]) for j in shown)],
        ["Check loss", *(show(report.loss[j]) for j in shown)],
        ["  of an intercept alone", *(show(report.baseline_loss[j]) for j in shown)],
        ["Rows at or below", *(_share(report.below[j]) for j in shown)],
    ]
    width = number_format(interval.width for interval in report.intervals)
    ranges = [
        ["Central range", *(percent(interval.level) for interval in report.intervals)],
        ["Rows inside", *(_share(interval.coverage) for interval in report.intervals)],
        ["Mean width", *(width(interval.width) for interval in report.intervals)],
    ]
    sentences = [verdict(report)]
    if report.crps is not None:
        crps = f"{show(report.crps)}, against {show(report.baseline_crps)} for an intercept alone"
        sentences.append(f"The CRPS over the fitted quantiles is {crps}.")
    if report.n_skipped:
        sentences.append(f"{counted(report.n_skipped, 'row')} could not be scored.")
    sentences += map(_difference, report.differences or ())
    return [
        heading(report),
        *table(lines),
        *(["", *table(ranges)] if report.intervals else []),
        "",
        *paragraph(printable(" ".join(sentences)), hanging=""),
    ]


def _worst(scores: Scores, quantiles: list[float]) -> str:
    shares = {tau: below or 0.0 for tau, below in zip(quantiles, scores.below, strict=True)}
    tau = max(scores.miscalibrated, key=lambda tau: abs(shares[tau] - tau) / (tau * (1 - tau)) ** 0.5)
    return f"{_share(shares[tau])} of rows lie at or below the {quantile_label(tau)} quantile"


def _runs(chosen: list[float], quantiles: list[float]) -> str:
    runs: list[list[float]] = []
    for previous, tau in zip([None, *quantiles], quantiles, strict=False):
        if tau in chosen and runs and runs[-1][-1] == previous:
            runs[-1].append(tau)
        elif tau in chosen:
            runs.append([tau])
    return listed([" to ".join(map(quantile_label, sorted({run[0], run[-1]}))) for run in runs])


def verdict(report: ValidationReport) -> str:
    """Whether the model is calibrated, and where it is not."""
    errors = [error for error in report.below_std_error if error is not None]
    if report.miscalibrated:
        where = _runs(report.miscalibrated, report.quantiles)
        overall = f"The model is not calibrated at {where}: {_worst(report, report.quantiles)}."
    elif not errors:
        overall = "Too few rows or clusters were scored to tell whether the model is calibrated."
    else:
        overall = (
            "The model is calibrated overall, as far as these rows can tell: no share below is clearly off "
            f"its quantile (standard errors up to {100 * max(errors):.1f} points)."
        )
    if not (faulty := [level for level in report.by if level.miscalibrated]):
        return overall
    names = [f"{quoted(level.column)} is {quoted(level.level or 'missing')}" for level in faulty]
    example = f"{'in the first, ' * (len(faulty) > 1)}{_worst(faulty[0], report.quantiles)}"
    return f"{overall} It is not calibrated where {listed(names)}: {example}."


def _difference(found: LossDifference) -> str:
    show = number_format([found.estimate], [found.std_error])
    if found.lower is None or found.upper is None or found.lower <= 0 <= found.upper:
        outcome = "neither clearly predicts better"
    else:
        outcome = f"this model predicts {'better' if found.upper < 0 else 'worse'}"
    numbers = f"{show(found.estimate)} ({show(found.lower)} to {show(found.upper)})"
    return f"Its mean loss less that of {quoted(found.model)} is {numbers}, so {outcome}."
