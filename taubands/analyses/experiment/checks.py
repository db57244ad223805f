"""Checks that the assignment went as planned: the arms' shares, and the balance of the covariates."""

import numpy as np
import polars as pl
from scipy.special import chdtrc, ndtr

from taubands.analyses.experiment.covariates import Covariates
from taubands.analyses.experiment.trial import Trial
from taubands.errors import Notice
from taubands.estimators.protocol import Sheet
from taubands.inference.hypotheses import holm
from taubands.options.experiment import Experiment
from taubands.result import Scalar
from taubands.wording import listed, quoted, quoted_list

_ALARM = 0.001  # These checks run on every experiment, so they must seldom cry wolf.


def check_shares(trial: Trial, options: Experiment) -> tuple[Sheet, Scalar, list[Notice]]:
    """Pearson's test of the units in each arm. An arm that was planned and has no unit counts too."""
    plan = options.shares or dict.fromkeys(trial.arms, 1.0)
    arms = list(dict.fromkeys([*trial.arms, *plan]))
    counts = np.pad(trial.unit_counts, (0, len(arms) - len(trial.arms)))
    planned = np.array([plan[arm] for arm in arms]) / sum(plan.values())
    shares = counts / counts.sum()
    statistic = float(counts.sum() * ((shares - planned) ** 2 / planned).sum())
    p_value = float(chdtrc(len(arms) - 1, statistic))
    frame = pl.DataFrame(
        {"arm": arms, "units": counts.round().astype(int), "share": shares, "planned": planned}
    )
    warnings = []
    if p_value < _ALARM:
        found = [
            f"{quoted(a)} has {s:.1%} for {p:.1%}" for a, s, p in zip(arms, shares, planned, strict=True)
        ]
        advice = "" if options.shares else " If unequal shares were planned, give them in `shares`."
        message = (
            f"The arms' shares of the units are not the planned ones (p < {_ALARM}): {listed(found)}. Units "
            f"may have been lost or misassigned, which would bias every effect.{advice}"
        )
        warnings.append(Notice(code="sample_ratio_mismatch", message=message))
    test = Scalar(name="sample_ratio_chi_squared", term=None, estimate=min(statistic, 1e300), p_value=p_value)
    return Sheet("arms", "Units in each arm", frame), test, warnings


def check_balance(trial: Trial, covariates: Covariates) -> tuple[list[Sheet], list[Notice]]:
    """Each arm's mean covariates less the control's, in standard deviations of all units."""
    if not covariates.names:
        return [], []
    variances, counts = [], trial.sampling.counts[trial.units]
    for arm, mean in enumerate(covariates.means):
        units = trial.units_of(arm)
        shares = covariates.weights[units] / covariates.weights[units].sum()
        variances.append(shares**2 / counts[units] @ (covariates.X[units] - mean) ** 2)
    gaps = (covariates.means[1:] - covariates.means[0]).ravel()
    errors = np.sqrt(np.array(variances[1:]) + variances[0]).ravel()
    p_values = 2 * ndtr(-np.abs(gaps) / np.maximum(errors, 1e-9))
    frame = pl.DataFrame(
        {
            "covariate": covariates.names * (len(trial.arms) - 1),
            "arm": [arm for arm in trial.arms[1:] for _ in covariates.names],
            "standardised_difference": gaps,
            "p_value": p_values,
            "adjusted_p_value": holm(p_values),
        }
    )
    warnings = []
    if uneven := frame.filter(pl.col("adjusted_p_value") < _ALARM)["covariate"].to_list():
        message = (
            f"The arms differ in {quoted_list(dict.fromkeys(uneven))} by more than chance allows (p < "
            f"{_ALARM}). "
            "Either the assignment was not random, or the treatment changed what should precede it."
        )
        warnings.append(Notice(code="covariate_imbalance", message=message))
    return [Sheet("balance", "Balance of the covariates", frame)], warnings
