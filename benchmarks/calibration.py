"""Does 95% mean 95%? `python -m benchmarks.calibration [SECTION...]`.

No constant was chosen on these seeds. A cell is one of a design's first three terms at one of five quantiles,
or its band over 0.10, 0.15, ..., 0.90.
"""

import subprocess
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from scipy.special import ndtri

import taubands
from benchmarks.designs import BATTERY, HEAPED, HELD_OUT, SAMPLING, THIN
from benchmarks.simulation import outcomes, print_table, simulation_options
from benchmarks.workloads import hagemann
from taubands.inference.bands import Bands

GRID, SHOWN = np.arange(10, 91, 5) / 100, [0, 3, 8, 13, 16]
DESIGNS = BATTERY | HELD_OUT | HEAPED | THIN | SAMPLING
DRAWS = 299
ROUTINE = {"onestep_solved_exactly", "few_replications"}
HEADER = ["Intervals in 93-97%", "Worst", "Bands in 93-97%", "Worst"]


@cache
def truth_of(name):
    return DESIGNS[name].truth(GRID)


def draw(name, n, seed):
    return DESIGNS[name].draw(np.random.default_rng([2027, n, seed, *name.encode()]), n)


def cells(designs):
    return [(name, n) for name in designs for n in DESIGNS[name].sizes]


def infer(name, n, seed, estimator="exact", **options):
    data = draw(name, n, seed)
    process = taubands.fit(data.X, data.y, GRID, estimator, data.weights, weight_kind=data.weight_kind)
    return partial(taubands.infer, process, seed=seed, clusters=data.clusters, strata=data.strata, **options)


def covering(bands, truth):
    """An interval that is null counts as a miss. A band skips such points."""
    lower, upper = (limits[SHOWN, :3] for limits in (bands.pointwise.lower, bands.pointwise.upper))
    found = {"intervals": (lower <= truth[SHOWN, :3]) & (truth[SHOWN, :3] <= upper), "length": upper - lower}
    found["misses"] = [truth[SHOWN, :3] < lower, truth[SHOWN, :3] > upper]
    if bands.uniform:
        found["bands"] = ~((truth < bands.uniform.lower) | (truth > bands.uniform.upper)).any(axis=0)[:3]
    return found | {"warned": bool({notice.code for notice in bands.warnings} - ROUTINE)}


def rejecting(bands, truth, is_location_scale):
    """With the true curves taken off, every hypothesis holds, the one-sided ones at their edge."""
    null = Bands(replace(bands._curves, estimates=bands.coefficients - truth), 0.95)
    tests = {name: partial(null.test, name) for name in ("no_effect", "constant_effect", "positive_effect")}
    tests["equal_quantiles"] = partial(null.test, "equal_quantiles", quantiles=[0.1, 0.9])
    tests |= {"location_scale": partial(bands.test, "location_scale")} if is_location_scale else {}
    return {
        name: [
            test(term, statistic).p_value <= 0.05
            for term in (truth[0, :3].size - 1, None)
            for statistic in ("ks", "cvm")
        ]
        for name, test in tests.items()
    }


def battery_trial(name, n, seed):
    inferred, truth = infer(name, n, seed, replications=DRAWS), truth_of(name)
    ours = inferred()
    found = {"default": covering(ours, truth), "none": covering(inferred(correction="none"), truth)}
    if seed < 400:
        found |= {level: covering(Bands(ours._curves, level), truth) for level in (0.9, 0.99)}
        found["tests"] = rejecting(ours, truth, name not in ("misspecified", "fanning"))
    return {(kind, key): value for kind, values in found.items() for key, value in values.items()}


def pooled(results, kind, key, average=np.mean):
    return np.concatenate([np.ravel(average(result[kind, key], axis=0)) for result in results.values()])


def shares(*coverages):
    return [
        text for c in coverages for text in (f"{np.mean(np.abs(c - 0.95) < 0.0201):.0%}", f"{c.min():.3f}")
    ]


def spread(rates):
    return f"{np.mean(rates):.3f} ({np.min(rates):.3f}-{np.max(rates):.3f})"


def from_r(name, n, samples):
    """The coverage (method, quantile, term) of R's rank and `nid` intervals; one that fails is a miss."""
    data, truth = [draw(name, n, seed) for seed in range(samples)], truth_of(name)[SHOWN]
    with tempfile.TemporaryDirectory() as folder:
        source, target, k = Path(folder, "data"), Path(folder, "out"), truth.shape[1]
        np.array([[one.y, *one.X.T] for one in data]).tofile(source)
        arguments = map(str, (source, target, n, k, samples, *GRID[SHOWN]))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *arguments], check=True)
        limits = np.fromfile(target).reshape(samples, 2, len(SHOWN), 2, k)
    return ((limits[:, :, :, 0] <= truth) & (truth <= limits[:, :, :, 1])).mean(axis=0)[..., :3]


def battery(run, samples):
    rows, columns = [], {}
    for label, designs in (("Battery", BATTERY), ("Held out", HELD_OUT)):
        results = {cell: run(partial(battery_trial, *cell)) for cell in cells(designs)}
        lengths = {kind: pooled(results, kind, "length", np.nanmedian) for kind in ("default", "none")}
        for kind, length in lengths.items():
            ratio = np.exp(np.mean(np.log(length / lengths["none"])))
            covered = pooled(results, kind, "intervals"), pooled(results, kind, "bands")
            worst_side, warned = pooled(results, kind, "misses").max(), pooled(results, kind, "warned").mean()
            rows.append(
                [label, kind, *shares(*covered), f"{ratio:.2f}", f"{worst_side:.3f}", f"{warned:.0%}"]
            )
            columns[label, kind] = covered
        details(results)
    plain = [
        cell for cell in cells(BATTERY) if cell[1] <= 300 and not cell[0].startswith(("clusters", "weighted"))
    ]
    theirs = np.concatenate([from_r(*cell, samples).reshape(2, -1) for cell in plain], axis=1)
    for method, covered in zip(("rank", "nid"), theirs, strict=True):
        rows.append([f"{len(covered)} plain cells", f"R {method}", *shares(covered), *[""] * 5])
    print_table(["Designs", "Method", *HEADER, "Length", "Worst side", "Warned"], rows)
    strips = {"Default": columns["Battery", "default"][0], "Paper's method": columns["Battery", "none"][0]}
    strips |= {"R, rank inversion": theirs[0], "R, nid": theirs[1]}
    strips |= {
        "Default, bands": columns["Battery", "default"][1],
        "Paper's, bands": columns["Battery", "none"][1],
    }
    draw_strips(strips)


def details(results):
    rows = [
        [name, n, *(spread(np.mean(result["default", key], axis=0)) for key in ("intervals", "bands"))]
        for (name, n), result in results.items()
    ]
    print_table(["Design", "n", "Intervals", "Bands"], rows)
    rows = [
        [level, *(spread(pooled(results, level, key)) for key in ("intervals", "bands"))]
        for level in (0.9, 0.99)
    ]
    print_table(["Level", "Intervals", "Bands"], rows)
    rates = defaultdict(list)
    for result in results.values():
        for (kind, name), rejected in result.items():
            rates[name] += [np.mean(rejected, axis=0)] if kind == "tests" else []
    rows = [[f"`{name}`", *map(spread, np.transpose(found))] for name, found in rates.items() if found]
    print_table(["Size", "KS", "CvM", "Joint KS", "Joint CvM"], rows)


def draw_strips(strips):
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, rng = figure.subplots(), np.random.default_rng(0)
    axes.axvspan(93, 97, color="#d3e1f1", linewidth=0)
    for place, (label, covered) in enumerate(strips.items()):
        colour = "#0b2c54" if label.startswith("Default") else "#b4451f"
        heights = place + rng.uniform(-0.3, 0.3, len(covered))
        axes.scatter(np.maximum(100 * covered, 60), heights, s=7, color=colour, alpha=0.55, linewidths=0)
    axes.set_yticks(range(len(strips)), strips)
    axes.set_xticks([60, 70, 80, 90, 95, 100], ["60 or less", "70", "80", "90", "95", "100"])
    axes.set(
        xlabel="Coverage of 95% intervals and bands, %; one point for each cell",
        ylim=(len(strips) - 0.5, -0.5),
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs/images/coverage.png", dpi=160)


def paper_trial(n, seed):
    """The coefficient of x^2: whether its true value is rejected, and one that is 0.5 lower."""
    taus, found = np.array([0.5, 0.85]), {}
    process, truth = taubands.fit(*hagemann(n, 10**6 + seed), taus), ndtri(taus) / np.sqrt(3)
    for correction in ("small_sample", "none"):
        limits = taubands.infer(process, replications=DRAWS, seed=seed, correction=correction).pointwise
        found[correction] = [
            (v < limits.lower[:, 2]) | (v > limits.upper[:, 2]) for v in (truth, truth - 0.5)
        ]
    return found


def paper(run, samples):
    rows = [
        [n, name, *(f"{size:.3f} / {power:.2f}" for size, power in np.mean(rejected, axis=0).T)]
        for n in (100, 500)
        for name, rejected in run(partial(paper_trial, n)).items()
    ]
    print_table(["n", "Correction", "Size / power, t = 0.5", "t = 0.85"], rows)


def variant_trial(name, n, options, seed):
    inferred = infer(name, n, seed, **options)
    kinds = {"default": inferred(), "none": inferred(correction="none")}
    return {
        (kind, key): v for kind, bands in kinds.items() for key, v in covering(bands, truth_of(name)).items()
    }


def variants(chosen, run):
    rows = []
    for label, options, (name, n) in chosen:
        result = run(partial(variant_trial, name, n, options))
        found = [
            spread(np.mean(result[kind, key], axis=0)) if (kind, key) in result else ""
            for key in ("intervals", "bands")
            for kind in ("default", "none")
        ]
        rows.append([label, name, n, *found, f"{np.mean(result['default', 'warned']):.0%}"])
    print_table(["Method", "Design", "n", "Intervals", "With `none`", "Bands", "With `none`", "Warned"], rows)


def hard(run, samples):
    variants([("score", {"replications": 199}, cell) for cell in cells(SAMPLING | HEAPED | THIN)], run)


def methods(run, samples):
    few = [("clusters12", 240), ("schools", 400), ("paper", 100)]
    chosen = [("nid", {"method": "nid"}, cell) for cell in few]
    chosen += [("onestep", {"estimator": "onestep", "replications": 199}, ("fanning", 1000))]
    variants(chosen + [("bootstrap", {"method": "bootstrap", "replications": 59}, cell) for cell in few], run)


def prediction_trial(name, n, seed):
    """For the first row, and for the one farthest from the mean."""
    data, truth = draw(name, n, seed), truth_of(name)
    X = data.X[:, 1:]
    frame, chosen = (
        pl.DataFrame(X),
        [0, int((((X - X.mean(axis=0)) / X.std(axis=0)) ** 2).sum(axis=1).argmax())],
    )
    inference = {"replications": DRAWS, "seed": seed, "cluster": None if data.clusters is None else "g"}
    table = frame.with_columns(y=data.y, g=0 if data.clusters is None else data.clusters)
    result = taubands.run(table, response="y", covariates=frame.columns, quantiles=GRID, inference=inference)
    found, true = (
        result.predict(frame[chosen], sort=False, bands=["pointwise", "uniform"]),
        data.X[chosen] @ truth.T,
    )
    inside = [(band.lower <= true) & (true <= band.upper) for band in (found.pointwise, found.uniform)]
    return {"Intervals": inside[0][:, SHOWN], "Bands": inside[1].all(axis=1)}


def predictions(run, samples):
    chosen = [("paper", 100), ("dummy15", 300), ("clusters30", 300), ("earnings", 250), ("dose", 150)]
    rows = [
        [*cell, *(spread(np.mean(v, axis=0)) for v in run(partial(prediction_trial, *cell)).values())]
        for cell in chosen
    ]
    print_table(["Design", "n", "Intervals", "Bands"], rows)


def default_trial(name, n, seed):
    found = covering(infer(name, n, seed, replications=DRAWS)(), truth_of(name))
    return {("default", key): value for key, value in found.items()}


def print_default(run, chosen):
    results = {cell: run(partial(default_trial, *cell)) for cell in chosen}
    intervals, bands = (pooled(results, "default", key) for key in ("intervals", "bands"))
    print_table(
        [*HEADER, "Intervals", "Bands"], [[*shares(intervals, bands), spread(intervals), spread(bands)]]
    )


def quick(run, samples):
    """The battery for the default alone."""
    print_default(run, cells(BATTERY))


def large(run, samples):
    """Beyond 10,000 effective rows, the density and the draws take shortcuts."""
    print_default(run, [(name, 25_000) for name in ("paper", "lognormal", "weighted")])


if __name__ == "__main__":
    parts = battery, paper, hard, methods, predictions, large, quick
    sections = {section.__name__: section for section in parts}
    options = simulation_options(__doc__, sections=sections)
    for section in options.sections or list(sections)[:-1]:
        sections[section](
            partial(outcomes, samples=options.samples, processes=options.processes), options.samples
        )
