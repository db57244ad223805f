"""Coverage, false findings, the gain from covariates, and the speed of an experiment's readout.

python -m benchmarks.experiments coverage|nulls|covariates|speed [samples or events]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

import taubands

TAUS = np.array([0.1, 0.5, 0.9, 0.95, 0.99])
LIFT = 0.1  # in the logarithm


def events(rng: np.random.Generator, users: int, arms: int) -> tuple[pl.DataFrame, Callable[[], np.ndarray]]:
    """Users of very unequal activity, and a maker of normal values that correlate by 0.3 in a user."""
    user = np.repeat(np.arange(users), np.ceil(rng.lognormal(1, 1.2, users)).astype(int))
    level = rng.normal(size=users)
    frame = pl.DataFrame({"user": user, "arm": rng.integers(arms, size=users)[user], "before": level[user]})
    return frame, lambda: 0.3**0.5 * level[user] + 0.7**0.5 * rng.normal(size=len(user))


def readout(frame: pl.DataFrame, metrics: list[str], adjust_for: Any = (), **fields: Any) -> taubands.Result:
    experiment = {"arm": "arm", "control": 0, "metrics": metrics, "adjust_for": adjust_for}
    fields.setdefault("inference", {"cluster": "user"})
    return taubands.run(frame, experiment=experiment, threads=1, **fields)


def _latency(z: np.ndarray, lift: Any) -> np.ndarray:
    return np.exp(3 + lift + 0.6 * z)


def _revenue(z: np.ndarray, lift: Any) -> np.ndarray:
    return _latency(ndtri(np.clip(10 * ndtr(z) - 9, 0, 1 - 1e-16)), lift)


def _spread(z: np.ndarray, lift: float) -> np.ndarray:
    """The quantiles of whole milliseconds, with each pile spread over its step."""
    edges = np.arange(0.5, 400)
    return np.interp(ndtr(z), ndtr((np.log(edges) - 3 - lift) / 0.6), edges)


def coverage(samples: int = 400) -> None:
    shapes = {"latency": _latency, "whole": lambda z, lift: _latency(z, lift).round(), "revenue": _revenue}
    jobs: dict[str, dict[str, Any]] = {
        "plain": {"metrics": [*shapes]},
        "adjusted": {"metrics": ["latency"], "adjust_for": ["exp(before / 2)"]},
        "rounded_to": {"metrics": ["whole"], "rounded_to": 1},
    }
    hits: dict[str, list[np.ndarray]] = {}
    for seed in range(samples):
        frame, normal = events(np.random.default_rng([5, seed]), 4000, 2)
        z, lifts = normal(), LIFT * frame["arm"].to_numpy()
        frame = frame.with_columns(**{name: shape(z, lifts) for name, shape in shapes.items()})
        for job, fields in jobs.items():
            for curve in readout(frame, quantiles=TAUS, **fields).effects:
                shape = _spread if job == "rounded_to" else shapes[str(curve.metric)]
                control, treated = shape(ndtri(TAUS) - 1e-12, 0.0), shape(ndtri(TAUS) - 1e-12, LIFT)
                if curve.scale == "relative" and curve.metric == "revenue":
                    continue
                truth = (treated - control) / (control if curve.scale == "relative" else 1)
                point, band = (
                    ~((np.array(b.lower, float) > truth + 1e-9) | (np.array(b.upper, float) < truth - 1e-9))
                    for b in (curve.pointwise, curve.uniform)
                )
                hits.setdefault(f"{job}, {curve.metric}, {curve.scale}", []).append(np.r_[point, band.all()])
    print(f"{samples} samples. Percent covered at {TAUS.tolist()}, and by the band")
    for name, found in hits.items():
        print(f"{name:34}", np.round(100 * np.mean(found, axis=0), 1))


def nulls(samples: int = 300) -> None:
    """Five metrics and four arms with no effect."""
    found = []
    for seed in range(samples):
        frame, normal = events(np.random.default_rng([2, seed]), 4000, 4)
        metrics = {"a": _latency(normal(), 0), "b": _latency(normal(), 0), "c": normal()}
        metrics |= {"d": _latency(normal(), 0).round(), "e": _revenue(normal(), 0)}
        result = readout(frame.with_columns(**metrics), [*metrics], quantiles=TAUS)
        card, effects = result.to_polars("scorecard"), result.to_polars()
        shown = card.filter(pl.col("adjusted_p_value") <= 0.05)["statistic"]
        outside = ((effects["joint_lower"] > 0) | (effects["joint_upper"] < 0)).any()
        shifts = [t.p_value <= 0.05 for t in result.tests if t.hypothesis == "constant_effect" and t.p_value]
        found.append(
            [*(name in shown for name in ("any quantile", "p50", "p99", "mean")), outside, np.mean(shifts)]
        )
    names = ("the verdicts", "p50", "p99", "the means", "the joint band", "a test of a constant shift")
    for name, share in zip(names, np.mean(found, axis=0), strict=True):
        print(f"{share:.1%} of {samples} show an effect by {name}")


def covariates(samples: int = 100) -> None:
    widths = []
    for seed in range(samples):
        rng = np.random.default_rng([3, seed])
        before, useless, noise = rng.normal(size=(3, 4000))
        columns = {"before": before, "useless": useless, "y": 0.8 * before + 0.6 * noise}
        frame = pl.DataFrame(columns | {"arm": rng.integers(2, size=4000)})
        results = (
            readout(frame, ["y"], x, quantiles=0.5, inference={}) for x in ([], ["before"], ["useless"])
        )
        widths.append([result.to_polars()["std_error"][0] for result in results])
    plain, useful, useless = np.mean(widths, axis=0)
    print(
        f"The median's width: {useful / plain - 1:+.1%} at correlation 0.8, {useless / plain - 1:+.1%} at 0"
    )


def speed(largest: int = 10_000_000) -> None:
    """Processor seconds on one thread, with ten events to a user in random order."""
    for n in (10_000, largest // 10, largest):
        rng = np.random.default_rng(4)
        user = rng.integers(n // 10, size=n)
        metrics = {f"m{number}": rng.lognormal(size=n) for number in range(5)}
        frame = pl.DataFrame({"user": user, "arm": rng.integers(3, size=n // 10)[user], **metrics})
        started = time.process_time()
        for values in metrics.values():
            np.sort(values)
        sorting = time.process_time() - started
        readout(frame, [*metrics], quantiles={"start": 0.01, "stop": 0.99})
        seconds = time.process_time() - started - sorting
        print(
            f"{n:,} events: {seconds:.2f} s, against {sorting:.2f} s to sort: {seconds / sorting:.1f} times"
        )


if __name__ == "__main__":
    studies: dict[str, Callable[..., None]] = {
        each.__name__: each for each in (coverage, nulls, covariates, speed)
    }
    studies[sys.argv[1]](*map(int, sys.argv[2:]))
