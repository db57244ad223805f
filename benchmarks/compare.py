"""Is the working tree slower than a commit? `python -m benchmarks.compare COMMIT [CASE...]`.

Each side is a warm process with one thread. They take turns, and the table gives the median processor time of
each. The commit's source and kernels are kept in the temporary folder, so only its first run compiles.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PERCENTILES = np.arange(1, 100) / 100
QUICK = ["job", "job-cps", "fit", "fit-cps", "onestep", "refits", "small-fits", "small-job"]


def cases():
    """By name, a function that prepares the work. They use only what every release has."""
    import taubands
    from benchmarks.workloads import as_table, births, cps, endogenous, wages

    def job(make, formula="y ~ .", **fields):
        return partial(taubands.run, as_table(*make()), formula, **{"quantiles": PERCENTILES} | fields)

    def fit(make, taus=PERCENTILES, method="exact"):
        return partial(taubands.fit, *make(), taus, method)

    def small_fits():
        samples = [wages(100, 5, seed) for seed in range(1000)]
        return lambda: [taubands.fit(X, y, 0.5) for X, y in samples]

    def of_endogenous(formula, **fields):
        return partial(taubands.run, endogenous(100_000), formula, **fields)

    a = partial(wages, 50_000, 20)
    controls = "x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8"
    return {
        "job": lambda: job(a),
        "job-cps": lambda: job(cps),
        "job-wide": lambda: job(partial(wages, 50_000, 76)),
        "job-births": lambda: job(births, quantiles=PERCENTILES[4:95], inference={"replications": 100}),
        "fit": lambda: fit(a),
        "fit-cps": lambda: fit(cps),
        "fit-births": lambda: fit(births, PERCENTILES[4:95]),
        "onestep": lambda: fit(a, method="onestep"),
        "refits": lambda: partial(
            taubands.infer, fit(partial(wages, 100_000, 20), 0.5)(), "bootstrap", replications=50
        ),
        "small-fits": small_fits,
        "small-job": lambda: job(partial(wages, 200, 3), quantiles=None),
        "plain": lambda: of_endogenous(f"y ~ {controls} + d"),
        "instrumented": lambda: of_endogenous(f"y ~ {controls} | d ~ z"),
        "censored": lambda: of_endogenous(
            f"pmax(y, 0) ~ {controls} + d", censoring={"side": "left", "limit": 0}
        ),
    }


def serve():
    """Run each case that is named on a line of the input, and print its seconds."""
    warnings.simplefilter("ignore")

    @cache
    def warm(name):
        work = cases()[name]()
        work()
        return work

    for name in sys.stdin:
        work = warm(name.strip())
        started = time.process_time()
        work()
        print(time.process_time() - started, flush=True)


def source_of(commit):
    """A folder with that commit's package."""
    git = partial(subprocess.run, cwd=ROOT, check=True, capture_output=True)
    folder = Path(
        tempfile.gettempdir(), f"taubands-{git(['git', 'rev-parse', commit], text=True).stdout[:12]}"
    )
    if not folder.exists():
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(
                ["tar", "xC", scratch], input=git(["git", "archive", commit, "taubands"]).stdout, check=True
            )
            folder.mkdir()
            Path(scratch, "taubands").rename(folder / "taubands")
    return folder


def side(package):
    settings = {"PYTHONPATH": os.pathsep.join(map(str, [package, ROOT])), "OPENBLAS_NUM_THREADS": "1"}
    settings |= {"OMP_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
    command = [sys.executable, "-P", "-c", "from benchmarks.compare import serve; serve()"]
    return subprocess.Popen(command, env=os.environ | settings, stdin=-1, stdout=-1, text=True, bufsize=1)


def seconds(process, name):
    print(name, file=process.stdin)
    return float(process.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", default=QUICK, help=", ".join(cases()))
    parser.add_argument("--turns", type=int, default=9)
    options = parser.parse_args()
    print(f"| Case | {options.commit}, s | Working tree, s | Ratio |\n|---|---|---|---|")
    with side(source_of(options.commit)) as then, side(ROOT) as now:
        for name in options.cases:
            turns = [(seconds(then, name), seconds(now, name)) for _ in range(options.turns)]
            before, after = map(statistics.median, zip(*turns, strict=True))
            print(f"| {name} | {before:.3f} | {after:.3f} | {after / before:.2f} |", flush=True)


if __name__ == "__main__":
    main()
