"""Fixed effects beside R's sparse solver, and as they grow: python -m benchmarks.fixed_effects [PART...]

Times are CPU seconds. Ours is the best of several whole jobs, from a Polars frame to the result. R's is that
of its solver alone, once.
"""

import argparse
import os
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl

import taubands
from benchmarks.peers import ONE_THREAD
from benchmarks.simulation import print_table
from benchmarks.workloads import many_dummies

FIVE, NINE, FINE = [0.1, 0.25, 0.5, 0.75, 0.9], np.arange(1, 10) / 10, np.arange(5, 96) / 100


def panel(n, groups, seed=0, years=12):
    """X, y, and the firm and year of each row. The firms differ in size, and X is tied to their effects."""
    rng = np.random.default_rng(seed)
    shares = rng.gamma(4, size=groups)
    firm, year = rng.choice(groups, n, p=shares / shares.sum()), rng.integers(0, years, n)
    effect = rng.normal(size=groups)[firm]
    X = rng.normal(size=(n, 8)) + effect[:, None] / 2
    noise = rng.standard_t(5, n) * (1 + 0.2 * np.abs(X[:, 0]))
    return X, 0.3 * X.sum(axis=1) + effect + 0.05 * year + noise, firm, year


def movers(n, firms, seed=0):
    """X, y, and the worker and firm of each row. A worker has about six rows, 4% of them at another firm."""
    rng = np.random.default_rng(seed)
    X, y, worker, _ = panel(n, n // 6, seed)
    shares = rng.pareto(1.2, firms) + 0.3
    home, away = rng.choice(firms, (2, n), p=shares / shares.sum())
    firm = np.where(rng.random(n) < 0.04, away, home[worker])
    return X, y + rng.normal(size=firms)[firm], worker, firm


def job(X, y, *factors, dummies=False):
    """A function of the quantiles that runs the whole job."""
    slopes, levels = (
        {f"x{c}": x.copy() for c, x in enumerate(X.T)},
        {f"f{f}": v for f, v in enumerate(factors)},
    )
    frame, effects = pl.DataFrame({"y": y, **slopes, **levels}), " + ".join(f"C({name})" for name in levels)
    formula = f"y ~ {' + '.join(slopes)} {'+' if dummies else '|'} {effects}"
    return lambda taus, **inference: taubands.run(
        frame, formula, quantiles=taus, inference=inference or {"method": "none"}, threads=1
    )


def best_seconds(call, *arguments, runs=3, **options):
    times = []
    for _ in range(runs):
        started, result = time.process_time(), call(*arguments, **options)
        times.append(time.process_time() - started)
    return min(times), result


def sparse_r(taus, X, y, *factors):
    """Its seconds, and its loss at each quantile."""
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([y, *factors, X]).T.tofile(data := Path(folder, "data"))
        command = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            data,
            *map(str, (len(y), len(factors), *taus)),
        ]
        printed = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, check=True).stdout
    seconds, *losses = map(float, printed.split())
    return seconds, np.array(losses)


def beside_r():
    rows = []

    def add(name, ours, losses, theirs, their_losses):
        excess = (np.asarray(losses) / their_losses - 1).max()
        rows.append([name, f"{theirs:.1f}", f"{ours:.2f}", f"{theirs / ours:.1f}", f"{excess:.0e}"])

    run, (theirs, losses) = job(*(data := panel(200_000, 5000))), sparse_r(FIVE, *data)
    seconds, result = best_seconds(run, FIVE)
    add("Panel, 5 quantiles", seconds, result.diagnostics.objective, theirs, losses)
    # R starts afresh at each quantile, so its five stand for all.
    seconds, result = best_seconds(run, FINE, runs=2)
    shared = np.array(result.diagnostics.objective)[np.isin(FINE, FIVE)]
    add("Panel, 91 quantiles; R's time scaled from 5", seconds, shared, theirs * len(FINE) / 5, losses)
    X, y = many_dummies(100_000, 500)
    data = X[:, 1:8], y, (X[:, 8:] @ np.arange(1, 493)).astype(int)
    theirs, losses = sparse_r(NINE, *data)
    seconds, result = best_seconds(job(*data, dummies=True), NINE)
    add("100,000 x 500 as `+ C(f)`", seconds, result.diagnostics.objective, theirs, losses)
    seconds, process = best_seconds(taubands.fit, X, y, NINE, threads=1)
    add("100,000 x 500 as dense arrays", seconds, process.objective, theirs, losses)
    print_table(["Workload", "R, s", "Taubands, s", "Ratio", "Our largest excess loss"], rows)


def peak_megabytes(call, *arguments):
    """Of what NumPy and the kernels allocate."""
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def growth(years=12, taus=FIVE):
    runs = {n: job(*panel(n, n // 40, years=years)) for n in (200_000, 2_000_000)}
    small, large = np.min(
        [[best_seconds(run, taus, runs=1)[0] for run in runs.values()] for _ in range(3)], axis=0
    )
    peaks = [peak_megabytes(run, taus) for run in runs.values()]
    rows = [["Seconds", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]]
    rows.append(["Peak MB", *(f"{peak:.0f}" for peak in peaks), f"{peaks[1] / peaks[0]:.1f}"])
    print_table(["", "200,000 rows", "2,000,000 rows", "Ratio"], rows)


def extremes():
    X, y, firm, year = panel(200_000, 5000)
    cases = {
        "The panel with errors, bands and tests": lambda: job(X, y, firm, year)(FIVE, method="score"),
        "The same, clustered by firm": lambda: job(X, y, firm, year)(FIVE, cluster="f0"),
        "The panel with y rounded to whole numbers": lambda: job(X, np.round(y), firm, year)(FIVE),
        "4,000,000 rows in a million groups, the median": lambda: job(*panel(4_000_000, 1_070_000))(0.5),
    }
    print_table(
        ["Job", "Seconds"], ([name, f"{best_seconds(call, runs=1)[0]:.1f}"] for name, call in cases.items())
    )


def wide():
    """The median, where the second factor has many levels."""
    X, y, firm, year = panel(200_000, 5000, years=1990)
    cases = {
        "The panel with 300 years": job(*panel(200_000, 5000, years=300)),
        "The panel with 1,990 years": job(X, y, firm, year),
        "The same, with X and y rounded to a few values": job(np.round(X / 2), np.round(y / 2), firm, year),
        "200,000 rows of workers who seldom move among 1,990 firms": job(*movers(200_000, 1990)),
    }
    job(*panel(8000, 400, years=200))(0.5)  # loads the interior point's kernels
    print_table(
        ["Job", "Seconds"],
        ([name, f"{best_seconds(run, 0.5, runs=2)[0]:.1f}"] for name, run in cases.items()),
    )


def wide_growth():
    growth(years=1990, taus=0.5)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (beside_r, growth, extremes, wide, wide_growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    job(*panel(3000, 100))(FIVE, method="score")  # loads the kernels
    for name in parser.parse_args().parts or parts:
        parts[name]()
