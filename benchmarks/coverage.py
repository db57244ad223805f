"""Coverage of uniform bands, and size and power of the five hypotheses: `python -m benchmarks.coverage`."""

from functools import partial

import numpy as np
from scipy.special import ndtri

import taubands
from benchmarks.simulation import average, print_table, simulation_options

GRID = np.arange(10, 91, 2) / 100
SCORES = ndtri(GRID)
DESIGNS = ("iid", "100 clusters", "informative weights")


def draw(design, n, rng):
    """y = 1 + x1 + (1 + x2) u, with u standard normal: X, y, weights and clusters."""
    size = 3 * n if design == "informative weights" else n
    x1, x2, u = rng.normal(size=size), rng.random(size), rng.normal(size=size)
    weights = clusters = None
    if design == "100 clusters":
        clusters = np.arange(n) % 100
        x1 = np.sqrt(0.5) * (x1 + rng.normal(size=100)[clusters])
        u = np.sqrt(0.7) * u + np.sqrt(0.3) * rng.normal(size=100)[clusters]
    X, y = np.column_stack([np.ones(size), x1, x2]), 1 + x1 + (1 + x2) * u
    if design == "informative weights":
        chance = np.where(u + x1 > 0, 1 / 2, 1 / 6)  # depends on the error, so ignoring it would bias the fit
        kept = rng.random(size) < chance
        X, y, weights = X[kept], y[kept], 1 / chance[kept]
    return X, y, weights, clusters


def covers(design, n, options, seed):
    X, y, weights, clusters = draw(design, n, np.random.default_rng(seed))
    bands = taubands.infer(taubands.fit(X, y, GRID, weights=weights), seed=seed, clusters=clusters, **options)
    truth = np.column_stack([1 + SCORES, np.ones_like(SCORES), SCORES])
    inside = (bands.uniform.lower <= truth) & (truth <= bands.uniform.upper)
    return {"covered": inside.all(axis=0)}


# The coefficient of x1 as a function of the normal score u: under the null, at its edge, and against it.
EFFECTS = {
    "no_effect": (lambda u: 0 * u, lambda u: 0.15 + 0 * u),
    "constant_effect": (lambda u: 1 + 0 * u, lambda u: 1 + 0.15 * u),
    "positive_effect": (lambda u: 0 * u, lambda u: -0.15 + 0 * u),
    "negative_effect": (lambda u: 0 * u, lambda u: 0.15 + 0 * u),
    "location_scale": (lambda u: 1 + 0.4 * u, lambda u: 1 + 0.4 * np.abs(u)),
}


def rejects(n, options, seed):
    rng = np.random.default_rng(seed)
    X, u = np.column_stack([np.ones(n), rng.random((n, 2))]), rng.normal(size=n)
    rejected = {}
    for hypothesis, effects in EFFECTS.items():
        for case, effect in zip(("size", "power"), effects, strict=True):
            bands = taubands.infer(taubands.fit(X, u + X[:, 1] * effect(u), GRID), seed=seed, **options)
            verdicts = [
                bands.test(hypothesis, term, statistic) for term in (1, None) for statistic in ("ks", "cvm")
            ]
            rejected[hypothesis, case] = np.array([verdict.p_value <= 0.05 for verdict in verdicts])
    return rejected


def main():
    options = simulation_options(__doc__)
    run = partial(average, samples=options.samples, processes=options.processes)
    rows = []
    for method in ({"method": "score"}, {"method": "bootstrap", "replications": 100}):
        for design in DESIGNS:
            covered = run(partial(covers, design, 5000, method))["covered"]
            rows.append([f"`{method['method']}`", design, *(f"{share:.3f}" for share in covered)])
    print_table(["Method", "Sample", "Intercept", "Constant slope", "Varying slope"], rows)
    rates = run(partial(rejects, 5000, {"replications": 250}))
    rows = [
        [
            f"`{name}`",
            *(f"{a:.3f} / {b:.2f}" for a, b in zip(rates[name, "size"], rates[name, "power"], strict=True)),
        ]
        for name in EFFECTS
    ]
    print_table(["Size / power", "KS", "CvM", "Joint KS", "Joint CvM"], rows)


if __name__ == "__main__":
    main()
