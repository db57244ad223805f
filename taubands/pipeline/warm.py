"""Compiling every kernel, or loading it from the cache, before the first job needs it."""

import hashlib
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from taubands.compute.numba_internals import cache_folder, compiler_and_processor
from taubands.limits import Limits
from taubands.pipeline.local import LocalWorkspace
from taubands.solvers.warm import warm_rare_paths
from taubands.spec import Spec
from taubands.tables.ingest import load_table

_ROWS = 1500  # enough to take the paths of a large sample
_JOBS: list[dict[str, Any]] = [
    {"inference": {"replications": 8}},
    {"subset": "group < 2", "inference": {"replications": 8}},
    {"inference": {"replications": 8, "cluster": "group"}},
    {"method": "onestep", "inference": {"method": "bootstrap", "replications": 2}},
    {"method": "interior_point", "inference": {"method": "kernel", "cluster": "group"}},
]
_ANALYSES: list[dict[str, Any]] = [
    {"formula": "y ~ x | group + half"},
    {"formula": "y ~ x | firm + year", "inference": {"method": "none"}},
    {"formula": "y ~ 1 | x ~ half"},
    {"formula": "pmax(y, -1) ~ x", "censoring": {"side": "left", "limit": -1}},
    {"formula": "y ~ group", "counterfactual": {"kind": "decomposition", "group": "half"}},
    {"formula": None, "experiment": {"arm": "half", "control": "a", "metrics": ["y"]}},
]


def warm_up(every_analysis: bool = False) -> None:
    """The kernels of a plain regression. Another analysis otherwise compiles its own in its first job."""
    x, y = np.random.default_rng(0).normal(size=(2, _ROWS))
    frame = pl.DataFrame({"x": x, "y": y, "group": np.arange(_ROWS) % 30, "half": np.where(x > 0, "a", "b")})
    frame = frame.with_columns(firm=np.arange(_ROWS) // 8, year=np.arange(_ROWS) % 157)
    with tempfile.TemporaryDirectory(prefix="taubands-") as folder, load_table(frame) as (table, info):
        for options in _JOBS + _ANALYSES * every_analysis:
            spec = Spec(**{"formula": "y ~ x + half", "quantiles": [0.49, 0.5, 0.51]} | options)
            LocalWorkspace(table, info, Limits(), 1, Path(folder)).run(spec)
    warm_rare_paths(np.column_stack([np.ones(_ROWS), x]), y)


@cache
def _receipt() -> Path | None:
    """The file that says that every analysis is compiled, from these sources and for this machine."""
    digest = hashlib.sha256(compiler_and_processor().encode())
    for package in ("compute", "solvers", "inference", "analyses"):
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    folder = cache_folder(warm_up)
    return Path(folder, f"warm-{digest.hexdigest()[:16]}.nbc") if folder else None


def has_more_to_compile() -> bool:
    """False too where no cache can be written, since compiling ahead would then serve nobody."""
    receipt = _receipt()
    return receipt is not None and not receipt.exists()


def _compile_every_analysis() -> None:
    warm_up(every_analysis=True)
    if receipt := _receipt():
        with suppress(OSError):
            receipt.touch()


if __name__ == "__main__":
    warm_up() if "--plain" in sys.argv else _compile_every_analysis()
