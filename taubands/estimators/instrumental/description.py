"""The tables, statistics, notes and warnings of an instrumented fit."""

from typing import NamedTuple

import numpy as np
import polars as pl

from taubands.compute.kernels import Floats
from taubands.errors import Notice
from taubands.estimators.instrumental.requirements import EFFECT
from taubands.estimators.instrumental.scan import Scanned
from taubands.estimators.protocol import Sheet
from taubands.result import Scalar, with_nulls
from taubands.solvers.warnings import name_quantiles
from taubands.wording import quoted, quoted_list

WEAK_F = 10.0
_MUCH_WIDER = 2.0


class Intervals(NamedTuple):
    """The `estimates` (J,) of d at `taus`, and the `widths` (J,) of their usual intervals at that `level`."""

    taus: Floats
    estimates: Floats
    widths: Floats
    level: float


def notes(d: str, instruments: list[str]) -> list[str]:
    return [
        f"{quoted(d)} is instrumented by {quoted_list(instruments, 10)}. Its coefficient is the effect on "
        "that quantile of the response, if ranks are alike whatever its value. The least-squares values "
        "are two-stage.",
        f"The effect {quoted(EFFECT)} is that coefficient less the one of a plain quantile regression. Its "
        f"test of no effect is the test that {quoted(d)} is exogenous.",
    ]


def strength(d: str, strengths: tuple[float, float]) -> tuple[list[Scalar], list[Notice]]:
    values = zip(("first_stage_F", "effective_F"), with_nulls(np.array(strengths)), strict=True)
    statistics = [Scalar(name=name, term=d, estimate=value) for name, value in values]
    if min(strengths) >= WEAK_F:
        return statistics, []
    message = (
        f"The instruments say little about {quoted(d)}: the first-stage F is {strengths[0]:.1f}, and the "
        f"effective F {strengths[1]:.1f}. Under {WEAK_F:g}, estimates, bands and tests may mislead. Read the "
        "robust sets in their place."
    )
    return statistics, [Notice(code="weak_instruments", message=message)]


def missing_roots(d: str, taus: Floats) -> list[Notice]:
    if not len(taus):
        return []
    message = (
        f"At {name_quantiles(taus)}, no coefficient of {quoted(d)} was found that satisfies the instruments, "
        "so the estimates are null and stay out of bands and tests. The instruments hardly move it in that "
        "part of the distribution. A robust set still holds there: see the table `robust_sets`, or ask for "
        "one with `instruments.robust_quantiles`."
    )
    return [Notice(code="no_root", message=message)]


def _hulls(pieces: pl.DataFrame, usual: Intervals) -> pl.DataFrame:
    estimates = pl.DataFrame({"quantile": usual.taus, "estimate": usual.estimates})
    hulls = pieces.group_by("quantile", maintain_order=True).agg(
        pl.col("lower").min(),
        pl.col("upper").max(),
        pl.col("open_below", "open_above").any(),
        intervals=pl.col("lower").count().cast(pl.Int64),
    )
    return estimates.fill_nan(None).join(hulls, "quantile").sort("quantile")


def _doubts(d: str, hulls: pl.DataFrame, usual: Intervals) -> list[Notice]:
    taus = hulls["quantile"].to_numpy()
    widths = usual.widths[np.searchsorted(usual.taus, taus)]
    is_open = (hulls["open_below"] | hulls["open_above"]).to_numpy()
    findings = {
        "reaches an end of the scan, and may have no bound": is_open,
        f"is over {_MUCH_WIDER:g} times as wide as the interval": ~is_open
        & ((hulls["upper"] - hulls["lower"]).to_numpy() > _MUCH_WIDER * widths),
        "holds none of the values scanned": (hulls["intervals"] == 0).to_numpy(),
    }
    sentences = [
        f"At {name_quantiles(taus[where])}, the robust set for {quoted(d)} {finding}."
        for finding, where in findings.items()
        if where.any()
    ]
    advice = "Where they differ, trust the robust set over the interval."
    return [Notice(code="robust_set", message=" ".join([*sentences, advice]))] if sentences else []


def robust_sets(d: str, scanned: Scanned, unit: float, usual: Intervals) -> tuple[list[Sheet], list[Notice]]:
    """`unit` takes a working coefficient of d to the caller's."""
    taus, lower, upper, below, above = scanned.intervals.T
    columns = {"lower": lower * unit, "upper": upper * unit, "open_below": below > 0, "open_above": above > 0}
    pieces = pl.DataFrame({"quantile": taus, **columns}).fill_nan(None)
    hulls = _hulls(pieces, usual)
    level = f"{100 * usual.level:g}%"
    sheets = [
        Sheet("robust_sets", f"Hulls of the {level} sets for {d} that survive weak instruments", hulls),
        Sheet("robust_intervals", "The intervals that make up those sets", pieces.drop_nulls()),
    ]
    warnings = _doubts(d, hulls, usual)
    taus, values, falls, chosen = scanned.roots.T
    if len(doubtful := np.unique(taus[chosen == 0])):
        roots = {"quantile": taus, "root": values * unit, "downward": falls > 0, "is_estimate": chosen > 0}
        sheets.append(
            Sheet("roots", f"Coefficients of {d} that satisfy the instruments", pl.DataFrame(roots))
        )
        message = (
            f"At {name_quantiles(doubtful)}, the scan found other roots for {quoted(d)}, which the table "
            "`roots` lists. The estimate is the downward root nearest the start of its search."
        )
        warnings.append(Notice(code="several_roots", message=message))
    return sheets, warnings
