"""The effects as tables: one that predictions read, and one for people."""

import numpy as np
import polars as pl

from taubands.compute.kernels import Floats
from taubands.estimators.absorbed.factors import Factor
from taubands.estimators.protocol import Sheet
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.panel import Panel


def _checks(panel: Panel) -> tuple[dict[str, Floats], Floats]:
    """Two random changes of all coefficients that change no fit: one of the effects, one with dropped slopes.

    The data determine a new row's prediction if these leave it alone, and almost surely only then.
    """
    stream, nulls = np.random.default_rng(0), panel.slope_nulls()
    redundant = sum(map(len, panel.redundant_levels))
    of_levels = panel.level_nulls(stream.uniform(1, 2, (1, redundant))).levels
    mixture = stream.uniform(1, 2, len(nulls.slopes))
    checks = {"linked": np.hstack(of_levels)[0], "dropped": mixture @ np.hstack(nulls.levels)}
    return checks, mixture @ nulls.slopes


def effect_sheets(
    fit: AbsorbedFit, factors: list[Factor], terms: list[str], effects: Floats, shown: bool
) -> list[Sheet]:
    """`effects` (J, levels) are those of all factors in turn."""
    owners = np.repeat(np.arange(len(factors)), [len(factor.levels) for factor in factors])
    checks, of_slopes = _checks(fit.panel)
    columns = {"factor": owners, "level": pl.concat([factor.levels for factor in factors]), **checks}
    stored = pl.DataFrame(columns | {str(j): values for j, values in enumerate(effects)})
    dropped = pl.DataFrame({"term": terms, "factor": of_slopes}, {"term": pl.String, "factor": pl.Float64})
    sheets = [
        Sheet("absorbed_levels", "The effect of each level at each quantile", stored, shown=False),
        Sheet("absorbed_terms", "How the dropped terms follow from the rest", dropped, shown=False),
    ]
    if shown:
        sheets.append(Sheet("fixed_effects", "Fixed effects", _long_table(fit, factors, owners, effects)))
    return sheets


def _long_table(fit: AbsorbedFit, factors: list[Factor], owners: np.ndarray, effects: Floats) -> pl.DataFrame:
    J, codes = len(fit.taus), [factor.codes[fit.panel.order] for factor in factors]
    loose = np.array([np.concatenate(fit.loose_levels(j, codes)) for j in range(J)])
    each = np.repeat(np.arange(len(owners)), J)
    return pl.DataFrame(
        {
            "factor": pl.Series([factor.name for factor in factors]).gather(owners[each]),
            "level": pl.concat([factor.shown() for factor in factors]).gather(each),
            "rows": np.concatenate(fit.panel.sizes)[each],
            "quantile": np.tile(fit.taus, len(owners)),
            "estimate": effects.T.ravel(),
            "tied": loose.T.ravel(),
        }
    )
