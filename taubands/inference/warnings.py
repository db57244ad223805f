"""Warnings about when errors, bands and tests should not be taken at their word, for any estimate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from taubands.compute.kernels import Floats, Mask
from taubands.errors import Notice
from taubands.inference.small_sample import EffectiveSize
from taubands.solvers.warnings import name_quantiles
from taubands.spec import InferenceOptions
from taubands.wording import counted

Namer = Callable[[list[int]], str]  # Words for some estimates, given their places.


@dataclass(frozen=True)
class Thresholds:
    """The least information with which a method held its level in simulations.

    A *tail* is a count times the lesser of t and 1 - t. The fields that begin with `term` are effective sizes
    behind one estimate, and the others are those of the sample.
    """

    tail_rows_per_term: float
    tail_rows: float
    term_tail_rows: float
    term_rows: float
    term_clusters: float
    clusters: int
    rows: int


_UNCORRECTED = Thresholds(15, 0, 10, 0, 10, 20, 500)
_SANDWICH = Thresholds(0.5, 4, 0.3, 5, 2, 6, 0)
_CORRECTED = {
    "score": _SANDWICH,
    "kernel": _SANDWICH,
    "bootstrap": Thresholds(2, 10, 3, 0, 2, 6, 0),
    "nid": Thresholds(2, 10, 3, 0, 2, 6, 500),
}
FUNCTIONALS = Thresholds(15, 0, 0, 30, 10, 20, 0)  # They rest on conditional quantiles far in the tails.
_TAIL_DRAWS = 10  # beyond the critical value, for it to be steady


@dataclass(frozen=True)
class SampleSize:
    """One model's `count` observations, parameters and clusters. A `name` tells it from other samples."""

    count: float
    rank: int
    clusters: int | None
    name: str | None = None


def thresholds_for(options: InferenceOptions) -> Thresholds:
    return _CORRECTED[options.method] if options.corrected else _UNCORRECTED


def inference_warnings(
    options: InferenceOptions,
    taus: Floats,
    samples: list[SampleSize],
    size: EffectiveSize | None,
    name: Namer,
    undefined: Mask,
    redrawn: int,
    least: Thresholds | None = None,
) -> list[Notice]:
    """`size` is that of the estimates, if they have errors. `undefined` (J,) marks null errors."""
    least = least or thresholds_for(options)
    found = [warning for sample in samples for warning in _too_few_rows(sample)]
    if not found:
        tails = np.minimum(taus, 1 - taus)
        extreme = [tails < _tail_rows(sample, least) / sample.count - 1e-9 for sample in samples]
        for sample, marks in zip(samples, extreme, strict=True):
            found += _small_sample(sample, taus[marks], options, least)
        if size:
            found += _thin_terms(taus[~np.any(extreme, axis=0)], size, name, least)
        found += _undefined_errors(taus[undefined])
    clusters = min(sample.clusters or math.inf for sample in samples)
    return [
        *found,
        *_few_clusters(clusters, size, name, least),
        *_resampling(options, redrawn),
        *unused_options(options),
    ]


def _tail_rows(sample: SampleSize, least: Thresholds) -> float:
    return max(least.tail_rows_per_term * sample.rank, least.tail_rows)


def _within(sample: SampleSize) -> str:
    return f" of {sample.name}" if sample.name else ""


def _too_few_rows(sample: SampleSize) -> Iterator[Notice]:
    if sample.count <= sample.rank + 1:
        yield Notice(
            code="too_few_rows",
            message=f"{sample.count:,.0f} rows{_within(sample)} leave {counted(sample.rank, 'coefficient')} "
            "no scatter to estimate errors from, so errors, bands and tests are null. Use fewer terms or "
            "more rows.",
        )


def _small_sample(
    sample: SampleSize, extreme: Floats, options: InferenceOptions, least: Thresholds
) -> Iterator[Notice]:
    if len(extreme):
        yield Notice(
            code="extreme_quantile",
            message=f"At {name_quantiles(extreme)}, fewer than {_tail_rows(sample, least):,.0f} rows"
            f"{_within(sample)} lie in the tail, too few for {counted(sample.rank, 'coefficient')}, so "
            "intervals and tests may miss their level there. Use more central quantiles, fewer terms or more "
            "rows.",
        )
    if sample.count < least.rows and options.method != "bootstrap":
        yield Notice(
            code="small_sample",
            message=f"With {sample.count:,.0f} rows, these options tend to give intervals that are too "
            "narrow. The default, `score` with the correction `small_sample`, holds its level better.",
        )


def _thin_terms(taus: Floats, size: EffectiveSize, name: Namer, least: Thresholds) -> Iterator[Notice]:
    """Estimates that rest on few rows, at quantiles where the sample as a whole has enough."""
    thin = (np.outer(np.minimum(taus, 1 - taus), size.rows) < least.term_tail_rows) | (
        size.rows < least.term_rows
    )
    if columns := np.flatnonzero(thin.any(axis=0)).tolist():
        yield Notice(
            code="thin_term",
            message=f"As few as {size.rows[columns].min():,.0f} rows in effect determine {name(columns)}, as "
            "happens with a rare level, a skewed regressor or very unequal weights. At "
            f"{name_quantiles(taus[thin.any(axis=1)])}, intervals and tests, joint ones too, may miss their "
            "level. Merge rare levels, transform the regressor or use more central quantiles.",
        )


def _few_clusters(
    clusters: float, size: EffectiveSize | None, name: Namer, least: Thresholds
) -> Iterator[Notice]:
    if clusters < least.clusters:
        yield Notice(
            code="few_clusters",
            message=f"With only {clusters} clusters, errors are noisy and tend to be too small. Cluster at a "
            "finer level if rows are independent there, or read the bands as too narrow.",
        )
    elif (
        size
        and clusters < math.inf
        and (columns := np.flatnonzero(size.clusters < least.term_clusters).tolist())
    ):
        yield Notice(
            code="few_clusters",
            message=f"As few as {size.clusters[columns].min():.0f} of the {clusters:,} clusters in effect "
            f"determine {name(columns)}, as happens when few are treated or some are very large. Intervals "
            "may miss their level there. Cluster at a finer level if rows are independent there.",
        )


def _resampling(options: InferenceOptions, redrawn: int) -> Iterator[Notice]:
    needed = math.ceil(_TAIL_DRAWS / (1 - options.level) - 1e-6)
    if options.replications and options.replications < needed:
        yield Notice(
            code="few_replications",
            message=f"{options.replications} replications make the bands at level {options.level:g} depend "
            f"on the seed. Use at least {needed:,}.",
        )
    if redrawn:
        yield Notice(
            code="redrawn_replicates",
            message=f"{redrawn:,} resamples left out every row that identifies some term and were drawn "
            "again, which understates that term's error. The `exponential` scheme keeps every row.",
        )


def _undefined_errors(taus: Floats) -> Iterator[Notice]:
    if len(taus):
        yield Notice(
            code="undefined_errors",
            message=f"At {name_quantiles(taus)}, some standard errors are zero or undefined, and are given "
            "as null. This happens where the fit sits on a mass point of the response, or a term rests on "
            "very few rows.",
        )


def unused_options(options: InferenceOptions) -> list[Notice]:
    """Released callers may send these, so they are named and not refused."""
    if options.bandwidth == "hall_sheather" or options.method not in ("bootstrap", "none"):
        return []
    message = (
        f"`bandwidth` changes nothing, since the inference method `{options.method}` estimates no density."
    )
    return [Notice(code="unused_option", message=message)]


def cut_densities(shares: Floats | None) -> Iterator[Notice]:
    if shares is not None and shares.max() > 0.01:
        yield Notice(
            code="density_cut",
            message=f"For up to {shares.max():.0%} of rows the fitted quantiles do not rise, so their "
            "density was cut at zero. `kernel`, `score` and `bootstrap` do not rely on that.",
        )


def failed_replicates(taus: Floats, shares: Floats, level: float, failure: str | None) -> Iterator[Notice]:
    """`shares` (J,) of the resamples have no estimate, for the reason that `failure` gives."""
    hopeless = shares > 1 - level
    sentences = []
    if (few := (shares > 0) & ~hopeless).any():
        sentences.append(
            f"At {name_quantiles(taus[few])}, up to {shares[few].max():.1%} of the resamples {failure}, so "
            "their score draws stand in for them."
        )
    if hopeless.any():
        sentences.append(
            f"At {name_quantiles(taus[hopeless])}, up to {shares.max():.0%} of the resamples {failure}. "
            "That is too many for an interval, so errors are null there."
        )
    if sentences:
        yield Notice(code="failed_replicates", message=" ".join(sentences))
