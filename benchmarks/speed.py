"""The solver beside R's quantreg and other peers: `python -m benchmarks.speed [SECTION...]`.

Taubands is timed whole, with its checks and proofs, as the median of several runs on one thread.
"""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import taubands
from benchmarks.peers import PYTHON_PEERS, losses, python_peer, quantreg
from benchmarks.simulation import print_table
from benchmarks.workloads import as_table, births, census, cps, many_dummies, wages
from taubands.examples import ENGEL

PERCENTILES, MEDIAN = np.arange(1, 100) / 100, np.array([0.5])
# The sample for a seed, its quantiles, R's fastest exact routine for it, and how often Taubands is run.
WORKLOADS = {
    "A": (partial(wages, 50_000, 20), PERCENTILES, "pfnb", 15),
    "B": (cps, PERCENTILES, "pfnb", 15),
    "C": (partial(births, 2_194_021), PERCENTILES[4:95], "pfnb", 3),
    "D": (partial(wages, 500_000, 8), MEDIAN, "pfn", 15),
    "E": (partial(wages, 500_000, 76), MEDIAN, "pfn", 3),
    "G": (census, PERCENTILES, "pfnb", 15),
}
ENGEL_IN_R = """suppressMessages(library(quantreg)); engel <- read.csv(commandArgs(TRUE))
print(suppressWarnings(summary(rq(foodexp ~ income, 13:87 / 100, engel))))"""


def seconds_for(work, repeats):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), result


def time_fit(X, y, taus, repeats, **options):
    return seconds_for(partial(taubands.fit, X, y, taus, **{"threads": 1} | options), repeats)


def beside_r(work, repeats, routine, X, y, taus):
    """The two take turns, since the machine's speed drifts. Both median times, and both last results."""
    turns = [
        (*seconds_for(work, repeats), quantreg(routine, X, y, taus)) for _ in range(5 if X.size < 5e6 else 2)
    ]
    ours, results, outcomes = zip(*turns, strict=True)
    theirs = statistics.median(outcome.seconds for outcome in outcomes)
    return statistics.median(ours), theirs, results[-1], outcomes[-1].coefficients


def excess_loss(X, y, taus, theirs, ours):
    """The least and the greatest relative excess of their loss over ours."""
    if not len(theirs):
        return ""
    excess = losses(X, y, taus, theirs) / losses(X, y, taus, ours[: len(theirs)]) - 1
    return f"{excess.min():.0e} to {excess.max():.0e}"


def ratios(options):
    rows = []
    for name in options.workloads.replace("F", ""):
        make, taus, routine, repeats = WORKLOADS[name]
        for seed in options.seeds:
            X, y = make(seed)
            fit = partial(taubands.fit, X, y, taus, threads=1)
            ours, theirs, process, their_planes = beside_r(fit, repeats, routine, X, y, taus)
            floor = seconds_for(lambda X=X, planes=process.coefficients: [(X @ b)[0] for b in planes], 3)[0]
            excess = excess_loss(X, y, taus, their_planes, process.coefficients)
            rows.append([name, seed, theirs, ours, floor, excess])
    for seed in options.seeds if "F" in options.workloads else ():
        X, y = wages(100_000, 20, seed)
        refit = partial(taubands.infer, taubands.fit(X, y, MEDIAN), "bootstrap", replications=50, threads=1)
        ours, theirs, _, _ = beside_r(refit, 5, "refits", X, y, MEDIAN)
        rows.append(["F", seed, theirs, ours, np.nan, ""])
    print_table(
        ["Workload", "Seed", "R, s", "Taubands, s", "Ratio", "X b, s", "R's excess loss"],
        [
            [*row[:2], f"{row[2]:.2f}", f"{row[3]:.3f}", f"{row[2] / row[3]:.0f}", f"{row[4]:.3f}", row[5]]
            for row in rows
        ],
    )
    if options.chart:
        draw_chart(rows, options.chart)


def jobs(options):
    """The default job, from a frame to its result with 1,000 draws, beside R's estimates alone."""
    samples = {name: WORKLOADS[name][0] for name in "ABG"} | {"A with 76 columns": partial(wages, 50_000, 76)}
    rows = []
    for name, make in samples.items():
        for seed in options.seeds if len(name) == 1 else options.seeds[:1]:
            X, y = make(seed)
            job = partial(taubands.run, as_table(X, y), "y ~ .", quantiles=PERCENTILES, threads=1)
            ours, theirs, result, their_planes = beside_r(job, 5, "pfnb", X, y, PERCENTILES)
            excess = excess_loss(X, y, PERCENTILES, their_planes, result.estimates)
            rows.append([name, seed, f"{theirs:.2f}", f"{ours:.3f}", f"{theirs / ours:.1f}", excess])
    print_table(["Workload", "Seed", "R, s", "Whole job, s", "Ratio", "R's excess loss"], rows)


def start(options):
    """Whole commands on the Engel data: after `pip install`, with no compiled kernel, and later."""
    ours = [sys.executable, "-m", "taubands", "fit", ENGEL, "foodexp ~ income"]
    with tempfile.TemporaryDirectory() as folder:
        run = partial(
            subprocess.run, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": folder}
        )
        cold = seconds_for(partial(run, ours), 1)[0]
        later, theirs = in_turn(
            (partial(run, ours), 1), (partial(run, ["Rscript", "-e", ENGEL_IN_R, ENGEL]), 1), 11
        )
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source"), Path(folder, "installed")
        run = partial(subprocess.run, check=True, capture_output=True)
        run(["git", "clone", Path(__file__).parents[1], source])
        install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source]
        build = seconds_for(partial(run, install), 1)[0]
        first = seconds_for(partial(run, ours, cwd=target), 1)[0]
    print(f"pip install: {build:.0f} s without the dependencies, and the first `taubands fit` {first:.1f} s.")
    print(f"With no compiled kernel: {cold:.1f} s. Later: {later:.2f} s. R's script: {theirs:.2f} s.\n")


def draw_chart(rows, path):
    from matplotlib.figure import Figure

    labels = {
        "A": "A: 50,000 x 20, 99 quantiles",
        "B": "B: CPS 1988, 99 quantiles",
        "C": "C: 2.19 million x 14, 91 quantiles",
        "D": "D: 500,000 x 8, median",
        "E": "E: 500,000 x 76, median",
        "F": "F: 100,000 x 20, 50 refits",
        "G": "G: census 2000, 99 quantiles",
    }
    names = sorted({row[0] for row in rows})
    theirs, ours = np.array(
        [np.median([row[2:4] for row in rows if row[0] == name], axis=0) for name in names]
    ).T
    figure = Figure((7.5, 3.2), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(names))
    axes.hlines(places, ours, theirs, color="0.8", linewidth=2, zorder=1)
    axes.scatter(ours, places, 60, "#1f5fa8", label="Taubands")
    axes.scatter(theirs, places, 60, "0.45", label="R quantreg")
    for place, fast, slow in zip(places, ours, theirs, strict=True):
        axes.annotate(f"{slow / fast:.0f}x", (np.sqrt(fast * slow), place - 0.12), ha="center")
    axes.set(xscale="log", xlabel="Seconds on one thread (median over seeds)", ylim=(len(names) - 0.5, -0.7))
    axes.set_yticks(places, [labels[name] for name in names])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=150)


def peers(options):
    X, y = WORKLOADS["A"][0](0)
    best, rows = taubands.fit(X, y, PERCENTILES).coefficients, []
    for method in ("exact", "onestep", "portnoy_koenker", "simplex", "interior_point"):
        seconds, process = time_fit(
            X, y, PERCENTILES, 5 if method in ("exact", "onestep") else 1, method=method
        )
        excess = excess_loss(X, y, PERCENTILES, process.coefficients, best)
        rows.append([f"Taubands `{method}`", f"{seconds:.3f}", 99, excess, ""])
    outcomes = {"R quantreg `pfnb`": quantreg("pfnb", X, y, PERCENTILES)}
    outcomes |= {name: python_peer(name, X, y, PERCENTILES, options.limit) for name in PYTHON_PEERS}
    for name, outcome in outcomes.items():
        excess, done = excess_loss(X, y, PERCENTILES, outcome.coefficients, best), len(outcome.coefficients)
        rows.append([name, f"{outcome.seconds:.1f}" if done else "", done, excess, outcome.problem or ""])
    print_table(["Solver", "Seconds", "Quantiles done", "Excess loss", "Note"], rows)


def in_turn(first, second, rounds):
    """The median times of two jobs, each with its repeats, in turn so that both meet the same noise."""
    times = [[seconds_for(*job)[0] for job in (first, second)] for _ in range(rounds)]
    return np.median(times, axis=0)


def scaling(options):
    make, taus, _, _ = WORKLOADS["C"]
    fit = partial(taubands.fit, *make(0), taus)
    one, two = in_turn((partial(fit, threads=1), 1), (partial(fit, threads=2), 1), 7)
    same = np.array_equal(fit(threads=1).coefficients, fit(threads=2).coefficients)
    print(f"C on two threads: {one:.2f} s to {two:.2f} s, {one / two:.2f}x; same digits: {same}")
    fit, tenfold = (partial(taubands.fit, *wages(n, 20), PERCENTILES, threads=1) for n in (50_000, 500_000))
    small, large = in_turn((fit, 5), (tenfold, 1), 15)
    print(f"A with ten times the rows: {small:.3f} s to {large:.3f} s, {large / small:.1f}x")
    refit = partial(taubands.infer, fit(), "bootstrap", replications=100, threads=1)
    point, refits = in_turn((fit, 9), (refit, 1), 7)
    print(f"100 refits of A: {refits:.2f} s, {refits / point:.0f} times its point fit", flush=True)
    subprocess.run([sys.executable, "-m", "benchmarks.speed", "memory"], check=True)


def memory(options):
    """Needs Linux, and a process of its own."""
    make, taus, _, _ = WORKLOADS["C"]
    X, y = make(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = psutil.Process().memory_info().rss
    taubands.fit(X, y, taus, threads=2)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    print(
        f"Peak extra memory on C: {(int(peak.split()[1]) * 1024 - before) / X.nbytes:.2f} times the size of "
        "X\n"
    )


def shapes(options):
    X, y = many_dummies(100_000, 500)
    taus = np.arange(1, 10) / 10
    seconds, process = time_fit(X, y, taus, 1)
    rows = [["k = 500", "Taubands", f"{seconds:.1f}", ""]]
    for routine in ("pfnb", "fnb", "sfn"):
        theirs = quantreg(routine, X, y, taus, 2 * options.limit)
        excess = excess_loss(X, y, taus, theirs.coefficients, process.coefficients)
        rows.append(["k = 500", f"R `{routine}`", theirs.problem or f"{theirs.seconds:.1f}", excess])
    X, y = wages(500_000, 5)
    samples = list(zip(np.split(X, 5000), np.split(y, 5000), strict=True))
    seconds, fits = seconds_for(lambda: [taubands.fit(*sample, 0.5) for sample in samples], 3)
    rows.append(["n = 100", "Taubands", f"{seconds:.2f}", ""])
    for routine in ("br", "fnb"):
        theirs = quantreg(f"small_{routine}", X, y, MEDIAN)
        pairs = zip(samples, theirs.coefficients, fits, strict=True)
        excess = [losses(*sample, MEDIAN, [plane])[0] / fit.objective[0] - 1 for sample, plane, fit in pairs]
        rows.append(
            ["n = 100", f"R `{routine}`", f"{theirs.seconds:.2f}", f"{min(excess):.0e} to {max(excess):.0e}"]
        )
    print_table(["Shape", "Solver", "Seconds", "Excess loss"], rows)


def describe_machine():
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    print(f"{processor}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n", flush=True)


def main():
    sections = {
        section.__name__: section for section in (jobs, start, ratios, peers, scaling, shapes, memory)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections)[:-1], help=", ".join(sections))
    parser.add_argument("--workloads", default="ABCDEFG")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--limit", type=int, default=45, help="seconds for a slow peer")
    parser.add_argument("--chart", type=Path, help="where to draw the ratios")
    options = parser.parse_args()
    warnings.simplefilter("ignore", taubands.TaubandsWarning)
    describe_machine()
    for method in ("exact", "onestep", "interior_point"):  # loads the kernels
        taubands.infer(taubands.fit(*wages(5000, 4), PERCENTILES[45:55], method), "bootstrap", replications=2)
    with threadpool_limits(1):
        for name in options.sections:
            sections[name](options)


if __name__ == "__main__":
    main()
