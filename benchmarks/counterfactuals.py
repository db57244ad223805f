"""Coverage, speed and memory of counterfactuals: `python -m benchmarks.counterfactuals [SECTION...]`.

Coverage is of the true population values, so the bias of the grid of conditional quantiles counts against it.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import ndtr, ndtri

import taubands
from benchmarks.peers import ONE_THREAD, losses
from benchmarks.simulation import average, print_table
from benchmarks.workloads import as_table, births, cps
from taubands.examples import CPS_1988

GRID = np.arange(10, 91, 5) / 100
CPS_MODEL = "log(wage) ~ education + experience + I(experience^2) + smsa + region + parttime"
PFNB = """suppressMessages(library(quantreg)); given <- commandArgs(TRUE)
rows <- matrix(readBin(given[1], "double", 1e7), as.integer(given[2]), byrow = TRUE)
X <- rows[, -1]; y <- rows[, 1]; set.seed(1)
spent <- system.time(fit <- suppressWarnings(rq.fit.pfnb(X, y, 1:99 / 100)))
cat(sum(spent[1:2]), format(fit$coefficients, digits = 17))"""
# The skewed law is a gamma's of shape 4, and both have unit variance.
ERRORS = {"normal": stats.norm(), "skewed": stats.gamma(4, -2, 0.5), "t5": stats.t(5, 0, 0.6**0.5)}
WINDFALL_CHANCE, WINDFALL = 0.004, 2500


@dataclass(frozen=True)
class Design:
    """log wage = location + scale e, both linear in schooling, tenure and union, and different by group.

    The `errors` "lognormal" put the wage in levels. So does "windfall", with an exponential e and a fortune
    for a few of group 1, or of group 0 for a policy. Tenure makes the fortune likelier.
    """

    rows: int
    errors: str = "normal"
    clusters: int | None = None
    weighted: bool = False
    kind: str = "decomposition"
    method: str = "score"

    @property
    def in_levels(self):
        return self.errors not in ERRORS

    @property
    def threshold(self):
        """In levels, it lies in the part of the tail that the grid cuts."""
        return {"lognormal": 25, "windfall": 1000}.get(self.errors, 1.5)

    def __str__(self):
        parts = [f"{self.rows:,} a group", self.clusters and f"{self.clusters} clusters each"]
        parts += [
            self.errors != "normal" and f"{self.errors} errors",
            self.weighted and "informative weights",
        ]
        parts += [self.kind != "decomposition" and self.kind, self.method == "bootstrap" and "100 refits"]
        return ", ".join(filter(None, parts))


def covariates(group, scores):
    """From standard normal `scores` (3, n)."""
    return scores[0] + 0.4 * group, ndtr(scores[1] - 0.3 * group), 1.0 * (scores[2] < -0.5 + 0.4 * group)


def location_and_scale(group, schooling, tenure, union):
    location = 1.6 + 0.15 * group + (0.25 + 0.05 * group) * schooling + 0.4 * tenure + 0.2 * union
    return location, 0.3 + 0.05 * group + 0.25 * tenure - 0.1 * union


def outcome(design, group, x, scores, luck):
    """The formula's left side, from normal `scores` and uniform `luck`."""
    location, scale = location_and_scale(group, *x)
    if design.errors == "lognormal":
        return 2 + location + 3 * scale * np.exp(scores)
    if design.errors == "windfall":
        wins = (luck < WINDFALL_CHANCE * (0.5 + x[1])) & (group == (design.kind != "policy"))
        return 2 + location - 20 * scale * np.log(ndtr(-scores)) + WINDFALL * wins
    nodes = np.linspace(-6, 6, 2001)
    return location + scale * np.interp(scores, nodes, ERRORS[design.errors].ppf(ndtr(nodes)))


def draw(design, rng):
    """Within a cluster, the scores of the covariates and of the error have a correlation of 0.3."""
    frames = []
    for group in (0, 1):
        n = design.rows * (3 if design.weighted else 1)
        scores, cluster = rng.normal(size=(4, n)), np.arange(n) % (design.clusters or 1)
        if design.clusters:
            scores = 0.7**0.5 * scores + 0.3**0.5 * rng.normal(size=(4, design.clusters))[:, cluster]
        x = covariates(group, scores)
        y = outcome(design, group, x, scores[3], rng.random(n) if design.errors == "windfall" else None)
        chance = np.where(scores[0] + scores[3] > 0, 1 / 2, 1 / 6) if design.weighted else np.ones(n)
        columns = dict(zip(("schooling", "tenure", "union"), x, strict=True))
        columns |= {"wage": y if design.in_levels else np.exp(y)}
        columns |= {"group": group, "cluster": cluster + group * n, "weight": 1 / chance}
        frames.append(pl.DataFrame(columns).filter(rng.random(n) < chance))
    return pl.concat(frames)


@cache
def true_values(design, model, population, is_changed=False):
    """The quantiles and the statistics of a distribution, from 2^21 Sobol points. Two groups pool evenly."""
    points = stats.qmc.Sobol(6, seed=0).random_base2(21).T.clip(1e-9, 1 - 1e-9)
    schooling, tenure, union = covariates(
        points[4] < 0.5 if population == "all" else population, ndtri(points[:3])
    )
    if is_changed:
        schooling, tenure = np.maximum(schooling, -0.5), np.maximum(tenure, 0.5 * design.in_levels)
    y = np.sort(outcome(design, model, (schooling, tenure, union), ndtri(points[3]), points[5]))
    incomes = y if design.in_levels else np.exp(y)
    gini = incomes @ np.linspace(-1, 1, len(y)) / incomes.sum()
    quantiles = np.quantile(y, GRID)
    share = (y <= design.threshold).mean()
    return np.r_[quantiles, y.mean(), y.var(), gini, quantiles[-1] - quantiles[0], share]


def true_effects(design):
    value = partial(true_values, design)
    if design.kind == "policy":
        return {"change": value(0, 0, is_changed=True) - value(0, 0)}
    if design.kind == "treatment":
        return {"treatment": value(1, "all") - value(0, "all")}
    first, between, last = value(0, 0), value(0, 1), value(1, 1)
    return {"total": last - first, "composition": between - first, "structure": last - between}


def covers(design, first_seed, correction, seed):
    table = draw(design, np.random.default_rng([first_seed + seed, design.rows]))
    question = {"kind": design.kind, "group": "group", "thresholds": [design.threshold]}
    if design.kind == "policy":
        table = table.filter(group=0)
        question |= {"group": None, "set": {"schooling": "pmax(schooling, -0.5)"}}
        question["set"] |= {"tenure": "pmax(tenure, 0.5)"} if design.in_levels else {}
    inference = {"method": design.method, "seed": seed, "correction": correction}
    inference |= {
        "cluster": design.clusters and "cluster",
        "replications": 100 if design.method == "bootstrap" else 1000,
    }
    result = taubands.run(
        table,
        f"{'wage' if design.in_levels else 'log(wage)'} ~ schooling + tenure + union",
        quantiles=GRID,
        weights={"column": "weight"} if design.weighted else None,
        inference=inference,
        counterfactual=question,
        threads=1,
    )
    return coverage_of(result, true_effects(design))


def coverage_of(result, truths):
    """For each effect: whether the band holds the whole curve, and each interval its statistic."""
    covered = {}
    for name, truth in truths.items():
        band, numbers = result.effect(name).uniform, [s for s in result.statistics if s.term == name]
        lower = np.array(band.lower + [number.lower for number in numbers], float)
        upper = np.array(band.upper + [number.upper for number in numbers], float)
        inside = (lower <= truth) & (truth <= upper)
        covered[name] = np.r_[inside[: len(GRID)].all(), inside[len(GRID) :]]
    return covered


def decompose_cps(table, **fields):
    question = {"kind": "decomposition", "group": "ethnicity", "reference": "cauc"} | fields.pop(
        "question", {}
    )
    return taubands.run(table, CPS_MODEL, counterfactual=question, threads=1, **fields)


@cache
def cps_population():
    table, fields = pl.read_csv(CPS_1988), {"quantiles": GRID, "question": {"thresholds": ["log(250)"]}}
    whole = decompose_cps(table, **fields)
    truths = {
        effect.term: np.r_[effect.estimate, [s.estimate for s in whole.statistics if s.term == effect.term]]
        for effect in whole.effects
    }
    return table.partition_by("ethnicity"), fields, truths


def covers_cps(first_seed, correction, seed):
    """The CPS is the population, with its heaps and a model that is not right. Its own estimates are true."""
    (groups, fields, truths), rng = cps_population(), np.random.default_rng(first_seed + seed)
    table = pl.concat(group[rng.integers(0, len(group), 1000)] for group in groups)
    return coverage_of(
        decompose_cps(table, inference={"seed": seed, "correction": correction}, **fields), truths
    )


DESIGNS = [
    Design(500),
    Design(2500),
    Design(2500, clusters=50),
    Design(500, "skewed"),
    Design(500, weighted=True),
    Design(500, clusters=15),
    Design(150),
    Design(500, kind="treatment"),
    Design(500, kind="policy"),
    "1,000 a group, drawn from the CPS",
    Design(500, method="bootstrap"),
    Design(300, clusters=10, method="bootstrap"),
    *(
        Design(rows, errors, kind=kind)
        for rows, errors in ((5000, "windfall"), (1000, "lognormal"), (1000, "t5"))
        for kind in ("decomposition", "treatment", "policy")
    ),
]


def coverage(options):
    def rows():
        for design in [DESIGNS[place] for place in options.designs]:
            check = partial(covers, design) if isinstance(design, Design) else covers_cps
            experiment = partial(check, options.first_seed, options.correction)
            for name, shares in average(experiment, options.samples, options.processes).items():
                yield [design, name, *(f"{share:.3f}" for share in shares)]

    print_table(["Sample", "Effect", "Band", "Mean", "Variance", "Gini", "90-10", "Share"], list(rows()))


def cpu_seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def pfnb(X, y):
    """R's processor seconds for the 99 percentiles, and its coefficients."""
    with tempfile.NamedTemporaryFile() as data:
        np.column_stack([y, X]).tofile(data.name)
        command = ["Rscript", "-e", PFNB, data.name, str(len(y))]
        seconds, *coefficients = map(
            float, subprocess.check_output(command, env=os.environ | ONE_THREAD).split()
        )
    return seconds, np.reshape(coefficients, (99, -1))


def speed(options):
    """From the frame to the result, beside R's fit of the coefficients alone. The two take turns."""
    table, (X, y), taus = pl.read_csv(CPS_1988), cps(), np.arange(1, 100) / 100
    decompose = partial(decompose_cps, table)
    decompose()
    peers, ours = zip(*[(pfnb(X, y), cpu_seconds(decompose)) for _ in range(5)], strict=True)
    theirs, ours = min(seconds for seconds, _ in peers), min(ours)
    least = losses(X, y, taus, taubands.fit(X, y, taus).coefficients)
    excess = (losses(X, y, taus, peers[0][1]) / least - 1).max()
    refit = cpu_seconds(partial(decompose, inference={"method": "bootstrap", "replications": 50})) / 50
    print_table(
        ["R's pfnb, s", "Decomposition, s", "Share of R's time", "R's excess loss", "One refit, s"],
        [[f"{theirs:.2f}", f"{ours:.3f}", f"{ours / theirs:.2f}", f"{excess:.0e}", f"{refit:.3f}"]],
    )


def decompose_births(n):
    """Print the seconds, and the peak memory of the whole process, with its table."""
    question = {"kind": "decomposition", "group": "x2"}
    decompose = partial(taubands.run, formula="y ~ .", counterfactual=question, threads=1)
    decompose(as_table(*births(20_000)))
    work = partial(decompose, as_table(*births(n)))
    seconds = min(cpu_seconds(work) for _ in range(2))
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def scale(options):
    rows = []
    for n in (219_402, 2_194_021):
        code = f"from benchmarks.counterfactuals import decompose_births; decompose_births({n})"
        printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | ONE_THREAD)
        rows.append([f"{n:,}", *(f"{float(number):.2f}" for number in printed.split())])
    print_table(["Births", "Seconds", "Peak memory, GB"], rows)


def main():
    sections = {"speed": speed, "scale": scale, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument(
        "--designs", type=int, nargs="+", default=range(len(DESIGNS)), help="by place, from 0"
    )
    parser.add_argument("--samples", type=int, default=1000, help="samples per design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--correction", choices=["small_sample", "none"])
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    for name in options.sections:
        sections[name](options)


if __name__ == "__main__":
    main()
