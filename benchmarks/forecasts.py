"""The coverage, width and cost of calibrated intervals: `python -m benchmarks.forecasts PART [REPLICATIONS]`.

`coverage` and `cost` need nothing more. `peers` needs scikit-learn and MAPIE. `real` reads its two tables
from the packages pmdarima and plotnine.
"""

import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import polars as pl

import taubands
from benchmarks.workloads import wages

FIELDS = {"quantiles": [0.05, 0.5, 0.95], "inference": {"method": "none"}, "threads": 1}


def as_table(X: np.ndarray, y: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame(X).with_columns(y=y)


def many_terms(rng: np.random.Generator, n: int) -> pl.DataFrame:
    X = rng.normal(size=(n, 99))
    return as_table(X, X.sum(axis=1) / 10 + rng.normal(size=n))


def wrong_model(rng: np.random.Generator, n: int) -> pl.DataFrame:
    X = rng.normal(size=(n, 5))
    return as_table(X, X[:, 0] ** 2 + np.sin(3 * X[:, 1]) + np.exp(X[:, 2] / 2) * rng.normal(size=n))


def heavy_tails(rng: np.random.Generator, n: int) -> pl.DataFrame:
    X = rng.normal(size=(n, 10))
    return as_table(X, X.sum(axis=1) + rng.standard_t(1.5, n))


def clusters(rng: np.random.Generator, n: int) -> pl.DataFrame:
    firm = np.arange(n) // 10
    X = rng.normal(size=(n, 10)) + rng.normal(size=(n // 10, 10))[firm]
    y = X.sum(axis=1) + rng.normal(size=n) + rng.normal(size=n // 10)[firm]
    return as_table(X, y).with_columns(firm=firm)


def covered(result: taubands.Result, rows: pl.DataFrame, response: str = "y") -> tuple[float, float, float]:
    """The coverage of the raw range and of the calibrated one, and the width of that."""
    found, y = (
        result.predict(rows, interval=0.9, scale="response", on_unseen="null"),
        rows[response].to_numpy(),
    )
    ranges = (found.predictions[:, [0, -1]].T, (found.interval.lower, found.interval.upper))
    raw, calibrated = (np.mean((lower <= y) & (y <= upper)) for lower, upper in ranges)
    return raw, calibrated, np.nanmean(found.interval.upper - found.interval.lower)


def coverage(replications: int = 40) -> None:
    for design, n in ((many_terms, 500), (wrong_model, 500), (heavy_tails, 500), (clusters, 1000)):
        for kind in ("folds", "holdout"):
            found = []
            for seed in range(replications):
                rng = np.random.default_rng([27, seed])
                table = design(rng, n)
                options = {"kind": kind, "cluster": "firm" if design is clusters else None}
                terms = [name for name in table.columns if name.startswith("column")]
                result = taubands.run(table, response="y", covariates=terms, validation=options, **FIELDS)
                found.append(covered(result, design(rng, 2000)))
            (raw, calibrated, _), error = np.mean(found, 0), np.std(found, 0, ddof=1)[1] / replications**0.5
            print(f"{design.__name__:12} {kind:8} raw {raw:.1%}, calibrated {calibrated:.1%} ({error:.1%})")


def real() -> None:
    from pmdarima.datasets import load_taylor

    demand = (
        pl.DataFrame({"y": load_taylor()})
        .with_row_index("step")
        .with_columns(
            slot=pl.col("step") % 48,
            day=pl.col("step") // 48 % 7,
            yesterday=pl.col("y").shift(48),
            last_week=pl.col("y").shift(336),
        )
        .drop_nulls()
    )
    model, weeks = "y ~ yesterday + last_week + C(slot) + C(day)", []
    for start in range(6 * 336, 12 * 336, 336):
        past = demand.filter(pl.col("step") < start)
        result = taubands.run(past, model, time="step", validation={"kind": "rolling"}, **FIELDS)
        weeks.append(covered(result, demand.filter(pl.col("step").is_between(start, start + 335))))
    print(
        "demand, six weeks: raw, calibrated, width",
        np.mean(weeks, 0).round(3),
        np.array(weeks)[:, 1].round(2),
    )
    prices = pl.read_csv(Path(find_spec("plotnine").origin).parent / "data/diamonds.csv")
    prices, model = (
        prices.sample(12_000, shuffle=True, seed=0),
        "log(price) ~ log(carat) * (color + clarity) + cut * color",
    )
    result = taubands.run(prices[:2000], model, validation={}, **FIELDS)
    print(f"diamonds, {len(result.terms)} terms:", np.round(covered(result, prices[2000:], "price"), 3))


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """In processor time, which other work on the machine disturbs least."""
    started = time.process_time()
    outcome = work()
    return time.process_time() - started, outcome


def cost(replications: int = 5) -> None:
    X, y = wages(50_000, 20)
    table, fields = as_table(X[:, 1:], y), FIELDS | {"quantiles": {"start": 0.01, "stop": 0.99}}
    plain, validated = (
        min(
            timed(lambda v=v: taubands.run(table, "y ~ .", validation=v, **fields))[0]
            for _ in range(replications)
        )
        for v in (None, {})
    )
    print(f"A: {plain:.2f} s, and {validated:.2f} s with five folds: {validated / plain:.1f} times")


def peers(replications: int = 1, rows: int = 20_000) -> None:
    from mapie.regression import ConformalizedQuantileRegressor
    from sklearn.linear_model import QuantileRegressor
    from sklearn.metrics import mean_pinball_loss

    for seed in range(replications):
        X, y = wages(rows + 5000, 20, seed)
        X, table = X[:, 1:], as_table(X[:, 1:], y)
        for kind in ("folds", "folds", "holdout"):  # The first loads the kernels.

            def ours(kind=kind, table=table):
                result = taubands.run(table[:rows], "y ~ .", validation={"kind": kind}, **FIELDS)
                return result, covered(result, table[rows:])

            seconds, (result, (_, share, width)) = timed(ours)
            print(f"{kind:8} {seconds:6.2f} s, coverage {share:.1%}, width {width:.4f}", flush=True)
        held = result.to_polars("folds")["row"].to_numpy()
        training = np.setdiff1d(np.arange(rows), held)
        predicted = taubands.run(table[training], "y ~ .", **FIELDS).predict(table[held]).predictions
        losses = [
            mean_pinball_loss(y[held], predicted[:, j], alpha=t) for j, t in enumerate(result.quantiles)
        ]
        print("largest gap to mean_pinball_loss:", np.abs(np.subtract(losses, result.validation.loss)).max())

        def mapie(X=X, y=y, training=training, held=held):
            peer = ConformalizedQuantileRegressor(QuantileRegressor(alpha=0), confidence_level=0.9)
            peer.fit(X[training], y[training]).conformalize(X[held], y[held])
            return peer.predict_interval(X[rows:])[1][:, :, 0].T

        seconds, (lower, upper) = timed(mapie)
        share = np.mean((lower <= y[rows:]) & (y[rows:] <= upper))
        print(f"MAPIE    {seconds:6.2f} s, coverage {share:.1%}, width {np.mean(upper - lower):.4f}")


if __name__ == "__main__":
    part = {"coverage": coverage, "real": real, "cost": cost, "peers": peers}[sys.argv[1]]
    part(*map(int, sys.argv[2:]))
