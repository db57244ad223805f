"""The scorecard: a row for each metric, arm and headline statistic, and what it shows in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from taubands.compute.kernels import Floats
from taubands.estimators.protocol import Sheet
from taubands.inference.bands import Interval
from taubands.solvers.warnings import name_quantiles
from taubands.spec import Spec
from taubands.wording import counted, listed, quoted, quoted_list

WHOLE_CURVE = "any quantile"
_HEADLINES, _MOST_HEADLINES = (0.5, 0.9, 0.95, 0.99, 0.999), 6
_LABELS = ("metric", "arm", "statistic")
_NUMBERS = (
    *("control_value", "arm_value", "difference", "lower", "upper"),
    *("relative", "relative_lower", "relative_upper", "p_value", "adjusted_p_value", "detectable"),
)
_CAUTION = (
    "The p-values hold for one look at the data. They do not allow for repeated looks, so stopping an "
    "experiment when they turn small finds effects that are not there."
)


@dataclass(frozen=True)
class Finding:
    """The adjusted test of one metric and arm, with the uniform `band` (J,) of its difference."""

    metric: str
    arm: str
    adjusted_p_value: float
    band: Interval


def headline_places(taus: Floats) -> list[int]:
    """The quantiles that get a row: all of a few, or else the usual ones and the highest."""
    if len(taus) <= _MOST_HEADLINES:
        return list(range(len(taus)))
    usual = np.flatnonzero(np.isclose(taus[:, None], _HEADLINES, rtol=0, atol=1e-9).any(axis=1)).tolist()
    return sorted({*(usual or [len(taus) // 2]), len(taus) - 1})


def scorecard_sheet(rows: list[dict[str, Any]], is_adjusted: bool) -> Sheet:
    numbers = [*_NUMBERS, *["narrowed_by"] * is_adjusted]
    columns = [pl.Series(name, [row[name] for row in rows], pl.String) for name in _LABELS]
    for name in numbers:
        values = np.array([row.get(name) for row in rows], np.float64)
        columns.append(pl.Series(name, np.where(np.isfinite(values), values, np.nan), nan_to_null=True))
    return Sheet("scorecard", "Scorecard", pl.DataFrame(columns))


def _where(band: Interval, taus: Floats) -> str:
    moves = {"higher": band.lower > 0, "lower": band.upper < 0}
    return ", and ".join(f"{way} at {name_quantiles(taus[at])}" for way, at in moves.items() if at.any())


def _single_rows(rows: list[dict[str, Any]], shown: list[Finding], size: float) -> Iterator[str]:
    """The starred rows of comparisons whose whole curve shows nothing."""
    known = {(each.metric, each.arm) for each in shown}
    found = [
        f"the {row['statistic']} of {quoted(row['metric'])} in {quoted(row['arm'])}"
        for row in rows
        if (row["metric"], row["arm"]) not in known
        and row["adjusted_p_value"] is not None
        and row["adjusted_p_value"] <= size
    ]
    if found:
        yield (
            f"Narrower tests find a difference in {listed(found)}. Rely on such a test only if you chose its "
            "statistic beforehand."
        )


def write_notes(
    spec: Spec,
    control: str,
    findings: list[Finding],
    rows: list[dict[str, Any]],
    taus: Floats,
    narrowing: Floats,
) -> Iterator[str]:
    """`narrowing` has the share by which the adjustment cut each effect's error."""
    assert spec.experiment is not None
    size = 1 - spec.inference.level
    shown = [each for each in findings if each.adjusted_p_value <= size + 1e-12]
    for each in shown:
        where = _where(each.band, taus) or "different at some quantile"
        yield (
            f"In the arm {quoted(each.arm)}, {quoted(each.metric)} is {where}, against {quoted(control)} "
            f"(adjusted p-value {each.adjusted_p_value:.2g})."
        )
    if not shown:
        yield f"There is no evidence that an arm differs from {quoted(control)} at any quantile of a metric."
    elif rest := len(findings) - len(shown):
        yield f"In {counted(rest, 'other comparison')}, there is no evidence of a difference at any quantile."
    if len(findings) > 1:
        yield (
            f"These verdicts allow for all {len(findings)} comparisons of a metric and an arm, by Holm's "
            f"method, at the {100 * size:.6g}% level."
            + " They do not allow for the number of segments."
            * bool(spec.by)
        )
    yield from _single_rows(rows, shown, size)
    if spec.experiment.adjust_for and np.isfinite(narrowing).any():
        typical = float(np.nanmedian(narrowing))
        yield (
            f"Adjusting for {quoted_list(spec.experiment.adjust_for)} made the typical interval "
            f"{abs(typical):.1%} {'narrower' if typical >= 0 else 'wider'}."
        )
    yield _CAUTION
