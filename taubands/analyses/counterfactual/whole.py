"""The shares and moments of a whole distribution, with the tails that a grid of quantiles cuts off.

What a model's mixture misses of its own rows is their responses less their predictions. That remainder is
reweighted to the population and added to its mixture. The weight r(x) is linear in x, and gives the model's
rows the population's mean x. So a group's own statistics are those of its sample, and any mean is that of
least squares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taubands.analyses.counterfactual.mixture import Mixture
from taubands.analyses.counterfactual.population import Population
from taubands.analyses.counterfactual.predictions import Block, Predictions, Tally
from taubands.compute.kernels import Floats
from taubands.inference.functionals import RowValues
from taubands.solvers.fitted import Fitted


class Gini(NamedTuple):
    """The coefficient. An income Y has the influence `slope` Y + `level`, both taken at its bin."""

    value: float
    slope: Floats
    level: Floats

    @classmethod
    def of(cls, sums: Tally) -> "Gini":
        """Each bin counts as its mean income, at its middle rank. NaN if an income is negative."""
        mean = sums.incomes.sum()
        if sums.negatives or not 0 < mean < np.inf:
            return cls(np.nan, np.zeros(len(sums.masses)), np.zeros(len(sums.masses)))
        parts = sums.incomes / mean
        ranks = np.cumsum(sums.masses) - sums.masses / 2
        lorenz = np.cumsum(parts) - parts / 2
        value = float(parts @ (2 * ranks - 1))
        return cls(value, (2 * ranks - 1 - value) / mean, 1 - 2 * lorenz - value)


class _Balance:
    """Least squares on the cells of a model's `own` population, and their `ratios` r(x) to an `other`."""

    def __init__(self, own: Population, other: Population, fitted: Fitted) -> None:
        self._working = fitted.coding.design
        self._X = X = self._working(own.X)
        whitener = fitted.sample.whitening.whitener
        gram = whitener.T @ (X.T * own.shares) @ X @ whitener
        self._inverse = whitener @ np.linalg.pinv(gram, hermitian=True) @ whitener.T
        start, end = (self._working((each.shares @ each.X)[None])[0] for each in (own, other))
        self.ratios = 1 + X @ (self._inverse @ (end - start))

    def fit(self, totals: Floats) -> Floats:
        """The coefficients (k, S) of values whose weighted sums within the cells are `totals` (cells, S)."""
        return np.asarray(self._inverse @ (self._X.T @ totals))

    def predict(self, X: Floats, coefficients: Floats) -> Floats:
        return self._working(X) @ coefficients


class Whole:
    """A `mixture`, completed by the `responses` of the rows that its model was `fitted` on.

    `own` is the population of those rows, or None if that is the mixture's. The two then cancel, and the
    responses are all that is left.
    """

    def __init__(
        self, mixture: Mixture, responses: Population, own: Population | None, fitted: Fitted
    ) -> None:
        self.mixture = mixture
        self._measures = measures = mixture.measures
        self._own = own
        self._row_shares = responses.shares
        bins, progress = mixture.bins, mixture.progress
        if own is not None:
            self._balance = _Balance(own, mixture.population, fitted)
            ratios = self._balance.ratios
            responses = replace(responses, shares=responses.shares * ratios[own.cells])
            taken_out = replace(own, shares=-own.shares * ratios)
            self._taken_out = Predictions(taken_out, mixture.planes, mixture.plane_mass, bins, progress)
        self._responses = Predictions(responses, np.ones((1, 1)), 1.0, bins, progress)
        sums = self._responses.tally(measures)
        if own is not None:
            # In this order, a population that equals the model's own cancels to the last digit.
            sums = mixture.sums.plus(self._taken_out.tally(measures)._replace(negatives=0)).plus(sums)
        self._shares_below = sums.below
        self._mean = bins.centre + sums.moments[0]
        self.variance = float(sums.moments[1] - sums.moments[0] ** 2)
        self._gini = Gini.of(sums)

    @property
    def statistics(self) -> Floats:
        """(S,): the shares and moments. Negative weights r(x) could take them out of their ranges."""
        moments = [self._mean, np.maximum(self.variance, 0), np.clip(self._gini.value, 0, 1)]
        return np.concatenate([np.clip(self._shares_below, 0, 1), [] if self._measures.tail else moments])

    def values(self) -> Floats:
        """(M,): the mixture's quantiles, then the statistics."""
        return np.concatenate([self.mixture.quantiles(self._measures.levels), self.statistics])

    def _incomes(self, block: Block) -> Floats:
        return self.mixture.bins.incomes(block.values, self._measures.rate)

    def _cell_means(self, predictions: Predictions) -> Floats:
        """(cells, S): the mean over j of each statistic's influence function, up to a constant."""
        measures, gini = self._measures, self._gini
        means = np.zeros((len(predictions.population.X), measures.n_statistics))
        for block in predictions.blocks():
            found = means[block.cells]
            for place, limit in enumerate(measures.thresholds + predictions.bins.rounding):
                found[:, place] = np.count_nonzero(block.values <= limit, axis=1)
            if measures.tail:
                continue
            centred = block.values - self._mean
            found[:, -3] = centred.sum(axis=1)
            found[:, -2] = np.einsum("ij,ij->i", centred, centred)
            if np.isfinite(gini.value):
                found[:, -1] = np.einsum("ij,ij->i", gini.slope.take(block.bins), self._incomes(block))
                found[:, -1] += gini.level.take(block.bins).sum(axis=1)
        means *= predictions.plane_mass
        return means

    def row_values(self) -> RowValues:
        """How each row moves the statistics while the model's coefficients stand still."""
        own, population = self._own, self.mixture.population
        responses = self._cell_means(self._responses)
        members = None
        if own is not None:
            responses -= self._cell_means(self._taken_out)[own.cells]
            totals = np.empty((len(own.X), responses.shape[1]))
            for place, column in enumerate(responses.T):
                totals[:, place] = np.bincount(own.cells, self._row_shares * column, len(own.X))
            coefficients = self._balance.fit(totals)
            del totals
            responses -= self._balance.predict(own.X, coefficients)[own.cells]
            responses *= self._balance.ratios[own.cells, None]
            members = self._cell_means(self.mixture)
            members += self._balance.predict(population.X, coefficients)
            members -= population.shares @ members
        responses -= self._row_shares @ responses
        return RowValues(responses, members, population.cells)

    def slopes(self, lower: Floats, upper: Floats, densities: Floats) -> Floats:
        """(J, k, S): the derivatives by each b(u_j), which the remainder cancels in part.

        A share moves by minus its density times the mean move of the predictions from `lower` to `upper`.
        """
        mixture, rate, count = self.mixture, self._measures.rate, len(densities)
        slopes = np.zeros((*mixture.planes.shape, self._measures.n_statistics))
        if self._own is None:
            return slopes
        masses = np.zeros(count)
        for part in (mixture, self._taken_out):
            for block in part.blocks():
                shares = part.population.shares[block.cells] * part.plane_mass
                weighted = part.population.X[block.cells] * shares[:, None]
                for place in np.flatnonzero(densities):
                    near = ((lower[place] < block.values) & (block.values <= upper[place])).astype(float)
                    slopes[:, :, place] += near.T @ weighted
                    masses[place] += (shares @ near).sum() if part is mixture else 0.0
                if self._measures.tail:
                    continue
                # The mean has none, since both parts have the same mean x.
                slopes[:, :, -2] += 2 * ((block.values - self._mean).T @ weighted)
                if np.isfinite(self._gini.value):
                    growth = rate * self._incomes(block) if rate else 1.0
                    slopes[:, :, -1] += (self._gini.slope.take(block.bins) * growth).T @ weighted
        slopes[:, :, :count] *= -densities / np.where(masses > 0, masses, 1.0)
        return slopes
