"""All that a counterfactual reports, as curves and single numbers with their bands."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taubands.analyses.counterfactual.layout import Layout
from taubands.analyses.counterfactual.references import OBSERVED
from taubands.analyses.counterfactual.study import Study
from taubands.analyses.protocol import Named, scalars
from taubands.compute.kernels import Floats
from taubands.inference.bands import Bands
from taubands.inference.curves import Curves, standard_deviation
from taubands.inference.functionals import Tails
from taubands.inference.small_sample import StudentLaw
from taubands.result import Scalar
from taubands.spec import InferenceOptions

_CANCELLED = 1e-6  # of its two sides' errors, under which an effect's is rounding
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reported:
    """Arrays are (curves, taus + statistics): the distributions, then the effects.

    `observed` is by group, and `deviations` has a last axis of draws. `df` are the degrees of freedom.
    `tails` are those of the statistics alone.
    """

    study: Study
    layout: Layout
    options: InferenceOptions
    estimates: Floats
    observed: Floats
    deviations: Floats | None
    exact_errors: Floats | None
    df: Floats | None
    tails: Tails | None

    @cached_property
    def errors(self) -> Floats | None:
        """NaN where they are zero but for rounding, or undefined."""
        errors, count = self.exact_errors, len(self.study.distributions)
        if errors is None and self.deviations is not None:
            errors = standard_deviation(self.deviations)
        if errors is None:
            return None if self.options.method == "none" else np.full(self.estimates.shape, np.nan)
        floors = _ROUNDING * np.abs(self.estimates)
        for curve, (plus, minus) in enumerate(self.study.effects.values(), count):
            floors[curve] = floors[plus] + floors[minus] + _CANCELLED * (errors[plus] + errors[minus])
        return np.where(errors > floors, errors, np.nan)

    def _curves(self, curves: slice, observed: bool = False) -> Curves:
        """At the quantiles. The observed ones follow, without errors."""
        T, extra = len(self.layout.taus), self.observed[: len(self.observed) * observed]

        def arranged(values: Floats, filler: float) -> Floats:
            chosen = values[curves, :T].swapaxes(0, 1)
            padded = np.full((T, chosen.shape[1] + len(extra), *chosen.shape[2:]), filler)
            padded[:, : chosen.shape[1]] = chosen
            return padded

        found = Curves(self.layout.taus, np.vstack([self.estimates[curves], extra])[:, :T].T)
        if self.errors is None:
            return found
        errors, deviations = arranged(self.errors, np.nan), None
        if self.options.replications:
            drawn = np.zeros((*self.errors.shape, 2)) if self.deviations is None else self.deviations
            drawn = arranged(drawn, 0.0)
            drawn[np.isnan(errors)] = 0.0
            deviations = drawn.transpose(2, 0, 1)
        law = None if self.df is None else StudentLaw.symmetric(arranged(self.df, 1.0))
        return replace(found, deviations=deviations, errors=errors, law=law)

    def effects(self) -> Named:
        curves = self._curves(slice(len(self.study.distributions), None))
        return Named(list(self.study.effects), Bands(curves, self.options.level))

    @property
    def _names(self) -> tuple[list[str], list[str]]:
        study = self.study
        return [each.name for each in study.distributions], [group.label(OBSERVED) for group in study.groups]

    def distributions(self) -> Named:
        modelled, observed = self._names
        curves = self._curves(slice(len(modelled)), observed=True)
        return Named(modelled + observed, Bands(curves, self.options.level))

    def statistics(self) -> list[Scalar]:
        """Statistic by statistic: the effects, the distributions, and the observed values."""
        (modelled, observed), effects, found = self._names, list(self.study.effects), []
        order = np.roll(np.arange(len(self.estimates)), len(effects))
        for place, statistic in enumerate(self.layout.statistics, len(self.layout.taus)):
            estimates, errors, df = (
                None if values is None else values[None, order, place]
                for values in (self.estimates, self.errors, self.df)
            )
            assert estimates is not None
            law = None
            if df is not None and self.tails is not None:
                law = self.tails.take(order, place - len(self.layout.taus)).law(df)
            bands = Bands(Curves(np.full(1, 0.5), estimates, errors=errors, law=law), self.options.level)
            numbers = scalars(bands, [(statistic.name, term, statistic.scale) for term in effects + modelled])
            for number in numbers[len(effects) :]:
                number.p_value = None  # nobody asks whether a variance is zero
                if statistic.is_share and number.lower is not None and number.upper is not None:
                    number.lower, number.upper = max(number.lower, 0.0), min(number.upper, 1.0)
            bands = Bands(Curves(np.full(1, 0.5), self.observed[None, :, place]), self.options.level)
            found += numbers + scalars(bands, [(statistic.name, term, statistic.scale) for term in observed])
        return found
