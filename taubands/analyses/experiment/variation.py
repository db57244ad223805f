"""How each arm's averages vary: their errors, their correlations with the control's, and their joint draws.

An arm has p averages: for each metric, its indicators and then its mean. Their influence values are summed
within units, a block at a time, and the sampling design turns those sums into a covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from taubands.analyses.experiment.covariates import Covariates
from taubands.analyses.experiment.distribution import Distribution, Indicators
from taubands.analyses.experiment.trial import Trial
from taubands.compute.kernels import Floats, Integers, Mask, kernel
from taubands.inference.influence import banded_gram
from taubands.inference.multipliers import gaussian_draws, independent_multipliers
from taubands.inference.sampling.units import UnitScores, add_by_unit, gram
from taubands.inference.sandwich.common import Setting

_BLOCK_VALUES = 2**18
_POOLS = 8192  # Past twice as many units in an arm, the draws' correlations come from this many random sums.


@dataclass(frozen=True)
class Variation:
    """Arrays (arms, p), and `draws` (arms, p, B). The `plain` ones are those without the adjustment."""

    errors: Floats
    plain_errors: Floats
    correlations: Floats
    plain_correlations: Floats
    df: Floats
    draws: Floats

    def take(self, columns: Integers) -> "Variation":
        return Variation(*(values[:, columns] for values in vars(self).values()))


@kernel
def _sum_influence(
    y: Floats,
    factors: Floats,
    starts: Integers,
    cuts: Floats,
    places: Integers,
    terms: Floats,
    mean: Floats,
    out: Floats,
    first: int,
) -> None:
    """Each unit's sums of the centred indicators and then of the centred y, in `out` from column `first`.

    `cuts` are sorted, and padded with infinity to a power of two. `places` (2, m) say which of them bound
    each indicator, and `terms` (3, m) multiply the sums up to those two and the unit's weight. `mean` has the
    centre of y and its multiplier.
    """
    used, m = places.max() + 1, places.shape[1]
    sums = np.zeros(used + 1)
    for unit in range(len(starts) - 1):
        sums[:] = 0.0
        total = 0.0
        for row in range(starts[unit], starts[unit + 1]):
            value = y[row]
            if value == value:
                place, half = 0, len(cuts) >> 1
                while half:
                    place += half * (cuts[np.uint64(place + half - 1)] < value)
                    half >>= 1
                sums[place] += factors[row]
                total += factors[row] * (value - mean[0])
        weight = 0.0
        for place in range(used + 1):
            weight += sums[place]
            sums[place] = weight
        target = out[unit, first : first + m + 1]
        for j in range(m):
            lower, upper = sums[np.uint64(places[0, j])], sums[np.uint64(places[1, j])]
            target[j] = terms[0, j] * lower + terms[1, j] * upper - terms[2, j] * weight
        target[m] = total * mean[1]


@kernel
def _add_powers(scores: Floats, counts: Floats, powers: Floats) -> None:
    """Add the sums of the powers 2, 3 and 4 (3, m), for units that each stand for `counts` of them."""
    second, third, fourth = powers[0], powers[1], powers[2]
    for unit in range(len(scores)):
        row, share = scores[unit], 1 / counts[unit]
        root = np.sqrt(share)
        for j in range(len(row)):
            square = row[j] * row[j]
            second[j] += square
            third[j] += square * row[j] * root
            fourth[j] += square * square * share


class _Cell:
    """One metric in one arm, as the kernel takes it. Its sums times `scales` are the influence values."""

    def __init__(self, distribution: Distribution, indicators: Indicators) -> None:
        cuts, places = np.unique(np.r_[indicators.below, indicators.above], return_inverse=True)
        self.cuts = np.r_[cuts, np.full(2 ** len(cuts).bit_length() - len(cuts), np.inf)]
        self.places = places.reshape(2, -1)
        self.terms = (
            np.array([1 - indicators.parts, indicators.parts, indicators.centres]) / distribution.total
        )
        span = distribution.values[-1] - distribution.values[0]
        self.mean = np.array([distribution.own_mean, 1 / (span or 1.0) / distribution.total])
        varies = (indicators.centres > 1e-12) & (indicators.centres < 1 - 1e-12)
        self.scales = np.r_[indicators.stretch * varies, span]


class _Sums:
    """Passes over the units. An arm's scores are its p influence values, and then its k covariates."""

    def __init__(
        self, trial: Trial, cells: list[list[_Cell]], covariates: Covariates, setting: Setting
    ) -> None:
        self._trial = trial
        self._cells = cells
        self._covariates = covariates
        self._setting = setting
        sampling = trial.sampling
        self._factors = trial.weights if sampling.clustered else sampling.row_factors[trial.order]
        self.p = sum(len(cell.scales) for cell in cells[0])
        self.width = self.p + len(covariates.names)
        self.powers = np.zeros((len(cells), 3, self.width))
        self.moments = np.zeros((len(cells), len(covariates.names), self.p))  # of the regressions

    def blocks(self, arm: int) -> Iterator[UnitScores]:
        trial, covariates, own = self._trial, self._covariates, self._trial.units_of(arm)
        size = max(_BLOCK_VALUES // self.width, 256)
        for start in range(own.start, own.stop, size):
            self._setting.progress.pause()
            some = slice(start, min(start + size, own.stop))
            starts = trial.starts[some.start : some.stop + 1]
            scores, first = np.empty((len(starts) - 1, self.width)), 0
            for y, cell in zip(trial.values, self._cells[arm], strict=True):
                _sum_influence(
                    y, self._factors, starts, cell.cuts, cell.places, cell.terms, cell.mean, scores, first
                )
                first += len(cell.scales)
            counts = trial.sampling.counts[trial.units[some]]
            if covariates.names:
                roots = np.sqrt(counts)[:, None]
                scores[:, self.p :] = covariates.X[some] * covariates.weights[some, None] / roots
                self.moments[arm] += ((covariates.X[some] - covariates.means[arm]) * roots).T @ scores[
                    :, : self.p
                ]
            _add_powers(scores, counts, self.powers[arm])
            yield trial.units[some], scores

    def of_one_arm(self, arm: int) -> tuple[Floats, Floats]:
        """The covariance for the draws, and the exact rows (k, width) of the covariates."""
        sampling, own = self._trial.sampling, self._trial.units_of(arm)
        if own.stop - own.start <= 2 * _POOLS:
            covariance = sampling.covariance_in_blocks(self.blocks(arm), gram)
            return covariance, covariance[self.p :]
        pools, exact = np.zeros((_POOLS, self.width)), np.zeros((self.width - self.p, self.width))
        for units, scores in self.blocks(arm):
            exact += scores[:, self.p :].T @ scores
            scores *= np.sign(
                independent_multipliers("gaussian", self._setting.options.seed, units, range(1))
            )
            add_by_unit(pools, units % _POOLS, scores)
        return gram(pools), exact

    def of_all_arms(self) -> Floats:
        """The covariance of every arm's scores together, for a design that ties the arms to each other."""

        def blocks() -> Iterator[UnitScores]:
            for arm in range(len(self._cells)):
                for units, scores in self.blocks(arm):
                    after = (len(self._cells) - 1 - arm) * self.width
                    yield units, np.pad(scores, ((0, 0), (arm * self.width, after)))

        return self._trial.sampling.covariance_in_blocks(blocks(), banded_gram)


def _moments(sums: _Sums, arms: int, setting: Setting) -> tuple[Floats, Floats, Floats]:
    """The covariances of the scores, and their draws (arms, width, B).

    The first (arms, arms, p) pair each average with the same one in any arm. The second (arms k, arms, width)
    pair each arm's covariates with all scores.
    """
    p, width, seed, count = sums.p, sums.width, setting.options.seed, setting.options.replications or 0
    if not setting.sampling.has_independent_units:
        whole = sums.of_all_arms()
        draws = gaussian_draws(whole, seed, count).reshape(arms, width, count)
        whole = whole.reshape(arms, width, arms, width)
        return (
            np.einsum("ajbj->abj", whole)[..., :p],
            whole[:, p:].reshape(arms * (width - p), arms, width),
            draws,
        )
    paired, crossed = np.zeros((arms, arms, p)), np.zeros((arms, width - p, arms, width))
    draws = np.empty((arms, width, count))
    for arm in range(arms):
        covariance, crossed[arm, :, arm] = sums.of_one_arm(arm)
        paired[arm, arm] = sums.powers[arm, 0, :p]
        draws[arm] = gaussian_draws(covariance, (seed + arm) % 2**63, count)
    return paired, crossed.reshape(arms * (width - p), arms, width), draws


def _standardised(paired: Floats) -> tuple[Floats, Floats]:
    """The errors, and the correlations with the control."""
    errors = np.sqrt(np.maximum(np.einsum("aaj->aj", paired), 0))
    products = errors * errors[0]
    return errors, np.clip(paired[0] / np.where(products > 0, products, np.inf), -1, 1)


def _degrees(powers: Floats, counts: Floats, is_quantile: Mask) -> Floats:
    """Satterthwaite's count for each sum of squares: few, if a handful of units carry the variance.

    At a quantile the share below is fixed, so the noise that goes with the sum itself does not count.
    """
    second, third, fourth = powers.transpose(1, 0, 2)
    second = np.where(second > 0, second, np.inf)
    noise = fourth / second**2 - is_quantile * third**2 / second**3 - 1 / counts
    return np.asarray(2 / np.maximum(noise, 1e-12))


def measure(
    trial: Trial,
    distributions: list[list[Distribution]],
    indicators: list[list[Indicators]],
    n_quantiles: int,
    covariates: Covariates,
    setting: Setting,
) -> Variation:
    """The lists are by arm and then by metric."""
    cells = [[*map(_Cell, *pair)] for pair in zip(distributions, indicators, strict=True)]
    sums, arms, k = _Sums(trial, cells, covariates, setting), len(cells), len(covariates.names)
    paired, crossed, draws = _moments(sums, arms, setting)
    p = sums.p
    plain_errors, plain_correlations = _standardised(paired)
    if k:
        # An arm's estimate loses its slopes times its own covariates, and gains them times its share of all.
        totals = np.add.reduceat(covariates.weights, trial.arm_starts[:-1])
        mixing = (totals / totals.sum())[:, None] - np.eye(arms)
        loads = np.einsum("ab,akj->ajbk", mixing, covariates.inverses @ sums.moments).reshape(arms, p, -1)
        between = np.einsum("ajc,cbj->abj", loads, crossed[..., :p])
        own = np.einsum("ajc,bjc->abj", loads @ crossed[..., p:].reshape(arms * k, -1), loads)
        paired = paired + between + between.transpose(1, 0, 2) + own
        draws = draws[:, :p] + loads @ draws[:, p:].reshape(arms * k, -1)
    errors, correlations = _standardised(paired)
    counts = trial.unit_counts[:, None]
    scales = np.array([np.concatenate([cell.scales for cell in own]) for own in cells])
    plain_errors *= scales
    if setting.options.corrected:
        plain_errors *= np.sqrt(counts / (counts - 1))
        scales = scales * np.sqrt(counts / (counts - 1 - k))
    is_quantile = np.concatenate([np.arange(len(cell.scales)) < n_quantiles for cell in cells[0]])
    df = np.minimum(_degrees(sums.powers[..., :p], counts, is_quantile), counts - 1 - k)
    return Variation(
        errors * scales, plain_errors, correlations, plain_correlations, df, draws * scales[..., None]
    )
