"""Coverage of 95% intervals for a response in whole milliseconds, as recorded and with `rounded_to`.

Two arms are lognormal, and the second is 5% slower. The target is the quantile of the recorded value plus a
centred uniform, whose distribution function joins the true one's values at the half milliseconds.

    python -m benchmarks.rounding --samples 400
"""

import argparse

import numpy as np
import polars as pl
from scipy.special import ndtr

import taubands

SIZES = [(20, 4000), (20, 40_000), (4, 2000)]  # The median, and the rows.
QUANTILES = [0.1, 0.5, 0.9]
SIGMA = 0.5
SLOWER = 1.05


def spread_quantiles(median: float) -> np.ndarray:
    edges = np.arange(0.5, 20 * median)
    return np.interp(QUANTILES, ndtr(np.log(edges / median) / SIGMA), edges)


def coverage(median: float, n: int, samples: int, seed: int, step: float | None) -> np.ndarray:
    """(2, quantiles): the share of intervals that cover the first arm's quantile, and the difference."""
    first = spread_quantiles(median)
    truth = {"Intercept": first, "arm": spread_quantiles(SLOWER * median) - first}
    arm = np.arange(n) % 2
    hits = np.zeros((2, len(QUANTILES)))
    for sample in range(samples):
        rng = np.random.default_rng([seed, n, sample])
        ms = np.rint(median * SLOWER**arm * rng.lognormal(0, SIGMA, n))
        table = pl.DataFrame({"ms": ms, "arm": arm})
        inference = {"seed": sample, "replications": 200}
        result = taubands.run(table, "ms ~ arm", quantiles=QUANTILES, rounded_to=step, inference=inference)
        for place, (term, target) in enumerate(truth.items()):
            rows = result.to_polars().filter(pl.col("term") == term)
            lower, upper = rows.select("pointwise_lower", "pointwise_upper").to_numpy().T
            hits[place] += (lower <= target) & (target <= upper)
    return hits / samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--seed", type=int, default=7141)
    parser.add_argument("--as-recorded", action="store_true", help="Fit without `rounded_to`.")
    options = parser.parse_args()
    print("| Median, rows | First arm, t = .1, .5, .9 | Difference |\n|---|---|---|")
    for median, n in SIZES:
        shares = coverage(median, n, options.samples, options.seed, None if options.as_recorded else 1)
        cells = (", ".join(f"{100 * share:.1f}" for share in row) for row in shares)
        print(f"| {median} ms, {n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
