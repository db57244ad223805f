"""Coverage with `time` and crossed clusters: `python -m benchmarks.dependence [SECTION...]`.

In each design the median of y is 1 + x, and its other quantiles are known.
"""

import time
from functools import partial

import numpy as np
import polars as pl
from scipy import stats
from scipy.signal import lfilter

import taubands
from benchmarks.simulation import average, print_table, simulation_options

TAUS = np.arange(1, 10) / 10
FIRST_SEED = 52_000
SERIES, PANEL = {"time": "t"}, {"time": {"column": "t", "unit": "firm"}}
CROSSED = {"inference": {"cluster": ["firm", "t"]}}


def persistent(rng, shape, rho):
    """Standard normal, and autoregressive along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def series(rng, n, rho):
    x, u = persistent(rng, (2, n), rho)
    return {"y": 1 + x + u, "x": x, "t": np.arange(n)}


def steps_ahead(rng):
    totals = np.cumsum(rng.normal(size=612))
    x = persistent(rng, 600, 0.9)
    return {"y": 1 + x + (totals[12:] - totals[:-12]) / np.sqrt(12), "x": x, "t": np.arange(600)}


def crossed(rng, firms, years, share, rho=0.0):
    """`share` of the variance is the firm's, and as much the year's, whose shocks last with `rho`."""
    x, u = (
        np.sqrt(share) * (rng.normal(size=(2, firms, 1)) + persistent(rng, (2, 1, years), rho))
        + np.sqrt(1 - 2 * share) * persistent(rng, (2, firms, years), rho)
    ).reshape(2, -1)
    firm, t = np.indices((firms, years)).reshape(2, -1)
    return {"y": 1 + x + u, "x": x, "firm": firm, "t": t}


def sales(rng):
    """Days with gaps and one to four rows each, a skewed regressor, and errors with heavy tails."""
    days = np.sort(rng.choice(900, 700, replace=False)).repeat(rng.integers(1, 5, 700))
    x, u = 0.8 * persistent(rng, (2, 900), 0.6)[:, days] + 0.6 * rng.normal(size=(2, len(days)))
    x = np.exp(x / 2)
    return {"y": 1 + x + stats.t(3).ppf(stats.norm.cdf(u)), "x": x, "t": days}


def volatile(rng):
    """Errors that are uncorrelated, but whose scale lasts: Laplace's law, as a mixture of normals."""
    variances = (persistent(rng, (2, 1500), 0.95) ** 2).sum(axis=0)
    x = persistent(rng, 1500, 0.5)
    return {"y": 1 + x + np.sqrt(variances) * rng.normal(size=1500), "x": x, "t": np.arange(1500)}


def ragged_panel(rng):
    rows = crossed(rng, 50, 80, 0.15, 0.5)
    kept = (rows["t"] >= rng.integers(-20, 50, 50)[rows["firm"]]) & (rng.random(4000) < 0.8)
    return {name: values[kept] for name, values in rows.items()}


# The rows, the job's fields, and the law of the errors.
DESIGNS = {
    "Independent, 200 rows": (partial(series, n=200, rho=0.0), SERIES, stats.norm),
    "AR .5, 200": (partial(series, n=200, rho=0.5), SERIES, stats.norm),
    "AR .7, 500": (partial(series, n=500, rho=0.7), SERIES, stats.norm),
    "AR .9, 500": (partial(series, n=500, rho=0.9), SERIES, stats.norm),
    "AR .9, 3,000": (partial(series, n=3000, rho=0.9), SERIES, stats.norm),
    "12 steps ahead, 600": (steps_ahead, SERIES, stats.norm),
    "40 firms x 25 years, independent": (
        partial(crossed, firms=40, years=25, share=0.0),
        CROSSED,
        stats.norm,
    ),
    "40 x 25": (partial(crossed, firms=40, years=25, share=0.25), CROSSED, stats.norm),
    "100 x 12": (partial(crossed, firms=100, years=12, share=0.2), CROSSED, stats.norm),
    "Days with gaps and repeats": (sales, SERIES, stats.t(3)),
    "Lasting volatility, 1,500": (volatile, SERIES, stats.laplace),
    "A ragged panel, 50 x 80": (ragged_panel, PANEL, stats.norm),
}


def covers(name, inference, seed):
    draw, fields, law = DESIGNS[name]
    rows = pl.DataFrame(draw(np.random.default_rng(FIRST_SEED + seed)))
    options = fields.get("inference", {}) | inference | {"seed": seed}
    result = taubands.run(rows, "y ~ x", quantiles=TAUS, **fields | {"inference": options})
    truth = np.array([1 + law.ppf(TAUS), np.ones(len(TAUS))])
    pointwise, uniform = (
        np.array([[band.lower, band.upper] for band in bands], float).swapaxes(0, 1)
        for bands in zip(*((curve.pointwise, curve.uniform) for curve in result.coefficients), strict=True)
    )
    found = {
        "pointwise": ((pointwise[0] <= truth) & (truth <= pointwise[1]))[:, ::4],
        "uniform": ((uniform[0] <= truth) & (truth <= uniform[1])).all(axis=1),
        "pieces": result.diagnostics.independent_pieces,
    }
    if "ndependent" in name:
        plain = taubands.run(rows, "y ~ x", quantiles=TAUS, inference={"method": "kernel"})
        widths = [np.subtract(curve.pointwise.upper, curve.pointwise.lower) for curve in plain.coefficients]
        found["length"] = ((pointwise[1] - pointwise[0]) / widths).mean()
    return found


def coverage(options, names=DESIGNS, **inference):
    def span(shares):
        return f"{100 * shares.min():.1f}-{100 * shares.max():.1f}"

    def rows():
        for name in names:
            found = average(partial(covers, name, inference), options.samples, options.processes)
            cells.extend(found["pointwise"].flat)
            length = f"{found['length']:.2f}" if "length" in found else ""
            yield name, span(found["pointwise"]), span(found["uniform"]), f"{found['pieces']:.0f}", length

    cells = []
    print_table(["Design", "Intervals, %", "Bands, %", "Pieces", "Length over plain"], rows())
    print(
        f"{sum(0.93 <= round(cell, 6) <= 0.97 for cell in cells)} of {len(cells)} intervals cover 93-97%.\n"
    )


def refits(options):
    coverage(options, ["AR .7, 500", "AR .9, 500", "40 x 25"], method="bootstrap", replications=200)


def warns(rho, seed):
    rows = pl.DataFrame(series(np.random.default_rng(FIRST_SEED + seed), 500, rho))
    dated = rows.with_columns(pl.col("t").cast(pl.Date)).sort("y")
    result = taubands.run(dated, "y ~ x", quantiles=TAUS, inference={"method": "kernel"})
    return {"warns": any(warning.code == "serial_correlation" for warning in result.warnings)}


def warning(options):
    shares = (average(partial(warns, rho), options.samples, options.processes)["warns"] for rho in (0, 0.7))
    print_table(["Warns with independent rows", "With AR .7"], [[f"{share:.1%}" for share in shares]])


def cost(options):
    X = np.random.default_rng(0).normal(size=(50_000, 20))
    rows = pl.DataFrame(X).rename({"column_0": "y"}).with_row_index("t")
    seconds = np.empty((7, 2))
    for turn, place in np.ndindex(seconds.shape):
        started = time.process_time()
        taubands.run(rows, "y ~ . - t", quantiles=np.arange(1, 100) / 100, threads=1, **[{}, SERIES][place])
        seconds[turn, place] = time.process_time() - started
    plain, timed = np.median(seconds, axis=0)
    print(
        f"50,000 x 20 at 99 quantiles: {plain:.3f} s, and with `time` {timed:.3f} s ({timed / plain:.2f}x).\n"
    )


if __name__ == "__main__":
    sections = {"coverage": coverage, "refits": refits, "warning": warning, "cost": cost}
    given = simulation_options(__doc__, 400, sections)
    for section in given.sections or sections:
        sections[section](given)
