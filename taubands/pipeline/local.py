"""Running a whole job in the caller's process."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Never

from taubands.compute.machine import usable_memory
from taubands.compute.threads import serial_blas
from taubands.limits import Limits
from taubands.options.censoring import Censoring
from taubands.options.counterfactual import Counterfactual
from taubands.options.effects import Effect
from taubands.options.experiment import Experiment
from taubands.options.fixed_effects import FixedEffects
from taubands.options.instruments import Instruments
from taubands.options.sampling import Time
from taubands.options.tests import JointTest
from taubands.options.validation import Validation
from taubands.pipeline.checks import check_job
from taubands.pipeline.steps import run_part
from taubands.pipeline.workspace import InProcess, PartRunner, PhaseReport
from taubands.report.interface import Result
from taubands.spec import (
    Fields,
    Inference,
    Method,
    QuantilesLike,
    TestRequest,
    Weights,
    parse,
    spec_from,
)
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import load_table


@dataclass
class LocalWorkspace(InProcess):
    run_part: PartRunner = field(default=run_part, kw_only=True)


def _machine_limits() -> Limits:
    """A caller's own process may use the machine's memory, and read any file that it has."""
    memory = usable_memory() or Limits().max_job_memory_bytes
    return Limits(max_job_memory_bytes=memory, max_upload_bytes=2**50, max_decompressed_bytes=2**50)


def run(
    table: Any,
    formula: str | None = None,
    *,
    response: str | None = None,
    covariates: Sequence[str] | None = None,
    subset: str | None = None,
    by: str | None = None,
    time: Time | Fields | str | None = None,
    quantiles: QuantilesLike | None = None,
    method: Method | None = None,
    weights: Weights | Fields | None = None,
    inference: Inference | Fields | None = None,
    tests: Sequence[TestRequest | Fields] | None = None,
    joint_tests: Sequence[JointTest | Fields | str] | None = None,
    effects: Sequence[Effect | Fields | str] | None = None,
    trimmed_means: Sequence[Sequence[float]] | None = None,
    rounded_to: float | None = None,
    fixed_effects: FixedEffects | Fields | None = None,
    instruments: Instruments | Fields | None = None,
    censoring: Censoring | Fields | None = None,
    counterfactual: Counterfactual | Fields | None = None,
    validation: Validation | Fields | None = None,
    experiment: Experiment | Fields | None = None,
    shards: int | None = None,
    metadata: Fields | None = None,
    read: ReadOptions | Fields | None = None,
    progress: PhaseReport | None = None,
    threads: int | None = None,
    limits: Limits | None = None,
    **unknown: Never,
) -> Result:
    """Run a job on a file, or a pandas or Polars frame, and return what a worker would store.

    The keywords up to `metadata` are the fields of a job; None takes the default. `read` overrides how a file
    is read. `progress(phase, completed, total)` may raise to stop.
    """
    spec, limits = spec_from(locals()), limits or _machine_limits()
    reading = parse(ReadOptions, read) if isinstance(read, Mapping) else read
    with (
        serial_blas(threads) as allowed,
        load_table(table, reading, limits) as (frame, info),
        tempfile.TemporaryDirectory(prefix="taubands-", ignore_cleanup_errors=True) as folder,
    ):
        check_job(spec, info, limits)
        finished = LocalWorkspace(frame, info, limits, allowed, Path(folder), progress).run(spec)
    return Result.join(finished.result, finished.attached)
