"""Coverage of a slope's intervals and band with few rows a group: python -m benchmarks.fixed_effects_coverage

The model is y = effect + x + (1 + spread x) u, with x tied to the effects. Without `spread` the slope is one
at every quantile; with it, the slope's curve is that of u.
"""

from functools import partial

import numpy as np
import polars as pl
from scipy import stats

import taubands
from benchmarks.simulation import average, print_table, simulation_options
from taubands.estimators.absorbed.warnings import may_be_biased

TAUS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SIZES = [(rows, groups) for rows in (5, 20, 100) for groups in (30, 300)]
CASES = {
    "Shift": {"spread": 0.0},
    "Shift and spread": {"spread": 1.0},
    "Shift and spread, jackknife": {"spread": 1.0, "jackknife": True},
    "Shift and spread, skewed errors": {"spread": 1.0, "law": stats.chi2(3, -3 / 6**0.5, 1 / 6**0.5)},
    "Shift, rows that persist, clustered": {"spread": 0.0, "persistence": 0.6},
}


def persistent(rng, shape, persistence):
    """Standard normal values that follow an AR(1) along each row."""
    values = rng.normal(size=shape)
    for t in range(1, shape[1] if persistence else 0):
        values[:, t] = persistence * values[:, t - 1] + np.sqrt(1 - persistence**2) * values[:, t]
    return values.ravel()


def experiment(seed, rows, groups, spread, law=stats.norm, persistence=0.0, jackknife=False, stream=1):
    rng, group = np.random.default_rng([stream, rows, groups, seed]), np.arange(rows * groups) // rows
    effect = rng.random(groups)[group]
    x = effect / 2 + 1.5 * stats.norm.cdf(persistent(rng, (groups, rows), persistence))
    u = persistent(rng, (groups, rows), persistence) if law is stats.norm else law.rvs(len(x), rng)
    result = taubands.run(
        pl.DataFrame({"y": 3 * effect + x + (1 + spread * x) * u, "x": x, "group": group}),
        "y ~ x | group",
        quantiles=TAUS,
        inference={"replications": 200, "seed": seed, "cluster": "group" if persistence else None},
        fixed_effects={"jackknife": jackknife},
        threads=1,
    )
    slope, truth = result.coefficients[0], 1 + spread * law.ppf(TAUS)
    inside = [
        (np.array(band.lower, float) <= truth) & (truth <= np.array(band.upper, float))
        for band in (slope.pointwise, slope.uniform)
    ]
    error = np.array(slope.estimate) - truth
    return {
        "interval": inside[0],
        "band": inside[1].all(),
        "bias": error,
        "square": error**2,
        "error": np.array(slope.std_error, float),
    }


def main():
    options = simulation_options(__doc__, samples=200)
    for name, case in CASES.items():
        table = []
        for rows, groups in SIZES:
            cell = partial(experiment, rows=rows, groups=groups, **case)
            found = average(cell, options.samples, options.processes)
            warned = may_be_biased(TAUS, rows * groups, groups, case.get("jackknife", False))
            shares = zip([*found["interval"], found["band"]], [*warned, warned.any()], strict=True)
            ratios = found["error"] / np.sqrt(found["square"] - found["bias"] ** 2)
            covered = [f"{100 * share:.0f}{'†' if flagged else ''}" for share, flagged in shares]
            table.append([rows, groups, *covered, f"{found['bias'][-1]:+.2f}", f"{ratios.mean():.2f}"])
        print(f"{name}; † marks the warning `small_groups`")
        print_table(["Rows a group", "Groups", *TAUS, "Band", "Bias at 0.9", "Error / spread"], table)


if __name__ == "__main__":
    main()
