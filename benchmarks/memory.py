"""The peak memory of the largest admitted job of each kind: `python -m benchmarks.memory [KIND...]`.

Each kind grows in one direction until it would be refused or cut into shards. That job then runs in a fresh
process, whose peak counts the interpreter and the libraries too. It needs Linux.
"""

import argparse
import bisect
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

import taubands
from benchmarks.simulation import print_table
from taubands.limits import Limits
from taubands.pipeline.checks import check_job
from taubands.pipeline.grouping import check_size
from taubands.spec import Spec, parse
from taubands.tables.ingest import load_table

MIB = 2**20
FEW, MANY = "x1 + x2", " + ".join(f"x{c}" for c in range(1, 21))
QUARTILES = [0.25, 0.5, 0.75]
PERCENTILES = {"start": 0.05, "stop": 0.95, "step": 0.01}
KERNEL, CLUSTERED = {"method": "kernel"}, {"cluster": "firm", "replications": 200}
REFITS = {"method": "bootstrap", "replications": 4}
COMBINATIONS = [{"terms": {"x1": 1, "x2": weight}} for weight in range(1, 201)]
LEVELS = [{"variable": "town"}]
DECOMPOSITION = {"kind": "decomposition", "group": "arm"}
TREATMENT = {"kind": "treatment", "group": "arm"}
POLICY = {"kind": "policy", "set": {"x1": "x1 / 2"}}
THRESHOLDS = {"thresholds": np.linspace(-2, 2, 20).tolist(), "logged": True}
CENSORED = {"censoring": {"side": "left", "limit": -1}}
CHILD = "import sys; from benchmarks.memory import measure; measure(*sys.argv[1:])"


def table(rows, groups=2, terms=20):
    rng, row = np.random.default_rng(0), np.arange(rows)
    columns = {f"x{c}": rng.normal(size=rows) for c in range(1, terms + 1)}
    offer, noise = rng.normal(size=(2, rows))
    dose = offer + noise / 2 + rng.normal(size=rows)
    columns |= {"y": columns["x1"] + dose / 2 + noise, "dose": dose, "offer": offer}
    columns |= {"firm": row // 10, "year": row % 10, "arm": rng.integers(0, 2, rows), "part": row % groups}
    return pl.DataFrame(columns).with_columns(town=pl.format("t{}", pl.col("firm") % 60))


@dataclass(frozen=True)
class Kind:
    """`job` gives the rows, the groups and the fields for a size, which counts `unit` up to `most`."""

    unit: str
    most: int
    job: Callable[[int], tuple[int, int, dict]]


def by_rows(formula, **fields):
    return Kind("rows", 10**8, lambda n: (n, 2, {"formula": formula, "quantiles": QUARTILES} | fields))


def by_draws(formula, **fields):
    fields = {"formula": formula, "quantiles": PERCENTILES} | fields
    return Kind("draws", 10**5, lambda count: (3000, 2, fields | {"inference": {"replications": count}}))


def by_quantiles(formula, **fields):
    def job(count):
        return 3000, 2, {"formula": formula, "quantiles": np.linspace(0.2, 0.8, count).tolist()} | fields

    return Kind("quantiles", 1000, job)


def by_groups(formula, **fields):
    fields = {"formula": formula, "by": "part", "quantiles": PERCENTILES} | fields
    return Kind("groups", 10_000, lambda count: (200 * count, count, fields))


KINDS = {
    "plain": by_rows(f"y ~ {FEW}"),
    "plain-wide-clustered": by_rows(f"y ~ {MANY}", inference=CLUSTERED),
    "plain-refits": by_rows(f"y ~ {FEW}", inference=REFITS),
    "plain-panel": by_rows(
        f"y ~ {FEW}", time={"column": "year", "unit": "firm"}, inference={"replications": 20}
    ),
    "effects-draws": by_draws(f"y ~ {FEW}", effects=COMBINATIONS),
    "effects-kernel": by_quantiles(f"y ~ {FEW}", effects=COMBINATIONS, inference=KERNEL),
    "effects-levels": by_draws(f"y ~ {FEW} + town", effects=LEVELS),
    "absorbed": by_rows(f"y ~ {FEW} | firm + year", inference=CLUSTERED),
    "absorbed-wide": by_rows(f"y ~ {MANY} | firm", inference=CLUSTERED),
    "absorbed-quantiles": by_rows(f"y ~ {FEW} | firm", inference=KERNEL, quantiles=PERCENTILES),
    "absorbed-effects": by_draws(f"y ~ {FEW} | firm", effects=COMBINATIONS),
    "instruments": by_rows(f"y ~ {FEW} | dose ~ offer"),
    "instruments-wide": by_rows(f"y ~ {MANY} | dose ~ offer", inference=CLUSTERED),
    "instruments-draws": by_draws(f"y ~ {FEW} | dose ~ offer"),
    "instruments-effects": by_draws(f"y ~ {FEW} | dose ~ offer", effects=COMBINATIONS),
    "censored": by_rows(f"pmax(y, -1) ~ {FEW}", **CENSORED),
    "censored-wide": by_rows(f"pmax(y, -1) ~ {MANY}", inference=CLUSTERED, **CENSORED),
    "censored-effects": by_draws(f"pmax(y, -1) ~ {FEW}", effects=COMBINATIONS, **CENSORED),
    "decomposition": by_rows(f"y ~ {FEW}", counterfactual=DECOMPOSITION, quantiles=PERCENTILES),
    "treatment-wide": by_rows(f"y ~ {MANY}", counterfactual=TREATMENT, inference=CLUSTERED),
    "treatment-refits": by_rows(f"y ~ {FEW}", counterfactual=TREATMENT, inference=REFITS),
    "policy-thresholds": by_rows(f"y ~ {FEW}", counterfactual=POLICY | THRESHOLDS),
    "decomposition-draws": by_draws(f"y ~ {FEW}", counterfactual=DECOMPOSITION),
    "treatment-quantiles": by_quantiles(f"y ~ {FEW}", counterfactual=TREATMENT),
    "treatment-grid": by_quantiles(f"y ~ {MANY}", counterfactual=TREATMENT | {"grid_size": 1000}),
    "by-rows": by_rows(f"y ~ {MANY}", by="part"),
    "by-groups": by_groups(f"y ~ {MANY}", inference=KERNEL),
    "by-draws": by_groups(f"y ~ {FEW}"),
    "by-counterfactual": by_groups(f"y ~ {FEW}", counterfactual=DECOMPOSITION, inference=KERNEL),
}


def largest(kind, limits):
    """The greatest size that is admitted in one piece, or 0."""
    with load_table(table(3000), None, limits) as (_, described):

        def is_refused(size):
            rows, groups, fields = kind.job(size)
            spec, info = parse(Spec, fields), described.model_copy(update={"n_rows": max(rows, 3000)})
            try:
                if spec.by is not None:
                    check_size(spec, [math.ceil(rows / groups)] * groups, info, limits)
                    return False
                return check_job(spec, info, limits) is not None
            except taubands.LimitError:
                return True

        sizes = range(2, kind.most + 1)
        admitted = bisect.bisect_left(sizes, True, key=is_refused)
    return sizes[admitted - 1] if admitted else 0


def measure(path, fields, limit):
    """Run a job, write its result as a worker does, and print this process's peak in MiB."""
    limits = Limits(max_job_memory_bytes=int(limit))
    try:
        result = taubands.run(path, **json.loads(fields), limits=limits, threads=1)
    except taubands.LimitError:  # Only the rows could tell.
        return
    assert not any(group.error for group in result.groups), result.warnings
    result.model_dump_json()
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    print(int(peak.split()[1]) // 1024)


def peak_of(kind, size, limits):
    rows, groups, fields = kind.job(size)
    terms = 20 if MANY in fields["formula"] else 2
    # A small job first, so that no kernel is compiled while the peak is measured.
    taubands.run(table(3000, terms=terms), **kind.job(2)[2] | {"by": None}, threads=1)
    with tempfile.TemporaryDirectory() as folder:
        table(rows, groups, terms).write_parquet(path := f"{folder}/rows.parquet")
        command = [sys.executable, "-c", CHILD, path, json.dumps(fields), str(limits.max_job_memory_bytes)]
        return int(subprocess.check_output(command) or 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--limit", type=int, default=700, help="in MiB")
    options = parser.parse_args()
    limits, peaks = Limits(max_job_memory_bytes=options.limit * MIB), []

    def rows():
        for name in options.kinds:
            size = largest(KINDS[name], limits)
            while size and not (peak := peak_of(KINDS[name], size, limits)):
                size = size * 9 // 10
            peaks.append(peak if size else 0)
            print(name, size, peaks[-1], file=sys.stderr)
            yield [name, f"{size:,} {KINDS[name].unit}", peaks[-1] or "refused"]

    print_table(["Job", "Largest admitted", "Peak, MiB"], rows())
    sys.exit(max(peaks) > options.limit)


if __name__ == "__main__":
    main()
