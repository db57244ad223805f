"""How the one-step estimator compares with the exact one: `python -m benchmarks.onestep`."""

from functools import partial

import numpy as np
from scipy.stats import t as student

import taubands
from benchmarks.simulation import average, print_table, simulation_options
from benchmarks.workloads import wages, wages_truth

GRID = np.arange(1, 100) / 100


def errors(n, seed):
    X, y = wages(n, 20, seed)
    location, scale = wages_truth(n, 20, seed)
    truth = location + student.ppf(GRID, 7)[:, None] * scale
    exact, stepped = (taubands.fit(X, y, GRID, method, threads=1) for method in ("exact", "onestep"))
    return {
        "finite": np.isfinite(stepped.coefficients).all(),
        "solved exactly": stepped.solved_exactly.mean(),
        "excess loss": np.max(stepped.objective / exact.objective - 1),
        "exact": (exact.coefficients - truth) ** 2,
        "onestep": (stepped.coefficients - truth) ** 2,
    }


def main():
    options, rows = simulation_options(__doc__), []
    for n, samples in ((500, options.samples), (5000, options.samples // 2), (50_000, options.samples // 5)):
        found = average(partial(errors, n), samples, options.processes)
        mean_ratio = (found["onestep"] / found["exact"]).mean()
        pooled = found["onestep"].sum() / found["exact"].sum()
        shares = (f"{found[name]:.1%}" for name in ("finite", "solved exactly"))
        rows.append(
            [
                f"{n:,}",
                f"{samples:,}",
                *shares,
                f"{mean_ratio:.3f}",
                f"{pooled:.3f}",
                f"{found['excess loss']:.2%}",
            ]
        )
    header = [
        "n",
        "Samples",
        "Finite",
        "Solved exactly",
        "Mean MSE ratio",
        "Pooled MSE ratio",
        "Worst excess loss",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
