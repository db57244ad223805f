"""What to tell of the factors: singletons, nesting, absorbed terms, tied effects and small groups."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from taubands.compute.kernels import Floats
from taubands.errors import Notice
from taubands.estimators.absorbed.factors import Factor
from taubands.estimators.common import redundant_terms
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.warnings import name_quantiles
from taubands.wording import counted, quoted, quoted_list


def singletons(live: NDArray[np.bool_]) -> list[Notice]:
    if live.all():
        return []
    count = int((~live).sum())
    message = (
        f"{counted(count, 'row')} of {len(live):,} {'is' if count == 1 else 'are'} alone at some level. The "
        "effect of that level fits such a row exactly, so it has no bearing on the slopes or their errors."
    )
    return [Notice(code="singleton_groups", message=message)]


def _is_nested(inner: Factor, outer: Factor) -> bool:
    owners = np.empty(len(inner.levels), outer.codes.dtype)
    owners[inner.codes] = outer.codes
    return bool((owners[inner.codes] == outer.codes).all())


def redundant_effects(panel: Panel, factors: list[Factor]) -> list[Notice]:
    """Beyond the one level that each further factor gives up to the largest."""
    spare = [max(len(levels) - 1, 0) for levels in panel.redundant_levels]
    if not any(spare):
        return []
    warnings = []
    by_size = sorted(range(len(factors)), key=lambda f: -len(factors[f].levels))
    for inner, outer in combinations(by_size, 2):
        if any(spare) and (spare[outer] or spare[inner]) and _is_nested(factors[inner], factors[outer]):
            small, large = quoted(factors[inner].name), quoted(factors[outer].name)
            message = (
                f"Each level of {small} lies within one of {large}, so the effects of {large} add nothing. "
                f"The fit is the same without {large}."
            )
            warnings.append(Notice(code="nested_effects", message=message))
            explained = len(factors[outer].levels) - 1
            for f in (outer, inner):
                taken = min(spare[f], explained)
                spare[f], explained = spare[f] - taken, explained - taken
    if any(spare):
        names = quoted_list(factor.name for factor, count in zip(factors, spare, strict=True) if count)
        message = (
            f"The factors are not fully linked by shared rows, so {counted(sum(spare), 'more effect')} of "
            f"{names} had to be set to zero. The slopes and the fit are not affected, but effects compare "
            "only within a linked set of levels."
        )
        warnings.append(Notice(code="disconnected_effects", message=message))
    return warnings


def dropped_terms(panel: Panel, terms: list[str], factors: list[Factor]) -> list[Notice]:
    warnings, names = [], quoted_list(factor.name for factor in factors)
    if absorbed := [terms[c] for c in panel.absorbed]:
        message = (
            f"Dropped, since the effects of {names} leave no variation to estimate a slope from: "
            f"{quoted_list(absorbed, 50)}. That happens to a term that is constant within groups."
        )
        warnings.append(Notice(code="absorbed_terms", message=message))
    rest = np.setdiff1d(np.arange(len(terms)), np.r_[panel.kept, panel.absorbed])
    return warnings + redundant_terms([terms[c] for c in rest], "the effects and earlier terms")


def tied_effects(fit: AbsorbedFit) -> list[Notice]:
    if not fit.multiple_optima.any():
        return []
    slopes = (
        f"The slopes may not be unique either at {name_quantiles(fit.taus[fit.flat_slopes])}."
        if fit.flat_slopes.any()
        else "The slopes are unique."
    )
    message = (
        f"At {name_quantiles(fit.taus[fit.multiple_optima])}, some effects are not unique, as the median of "
        "an even number of rows is not. Each is given at the end of its range that is nearer the median. "
        f"{slopes}"
    )
    return [Notice(code="tied_effects", message=message)]


def may_be_biased(taus: Floats, rows: float, effects: int, jackknife: bool) -> NDArray[np.bool_]:
    """Where the bias may pass half a standard error, which takes a 95% interval down to 92%.

    The bias is of the order effects / rows, and the error 1 / sqrt(rows). The constants are from simulations
    in which a regressor triples the spread. The jackknife needs a row in the tail of each half.
    """
    ratios = (0.08 + 0.25 * np.abs(ndtri(taus))) * effects / np.sqrt(rows)
    helped = jackknife & (np.minimum(taus, 1 - taus) * rows >= 1.99 * effects)
    return np.asarray(ratios * np.where(helped, 0.25, 1.0) > 0.5)


def small_groups(taus: Floats, rows: float, effects: int, jackknife: bool) -> list[Notice]:
    """`rows` and `effects` leave out singletons."""
    if not (biased := may_be_biased(taus, rows, effects, jackknife)).any():
        return []
    helps = not jackknife and (biased > may_be_biased(taus, rows, effects, True)).any()
    message = (
        f"With {rows / effects:,.1f} rows for each of {effects:,} effects, slopes may be biased by half a "
        "standard error or far more at "
        f"{name_quantiles(taus[biased])}{', even after the jackknife' * jackknife}. Intervals and tests then "
        "miss their level, and more groups make that worse. It concerns terms that change the spread of the "
        "response, whose curves come out too flat. Use more central "
        f"quantiles{', or the option `jackknife` of `fixed_effects`' if helps else ' or larger groups'}."
    )
    return [Notice(code="small_groups", message=message)]
