"""Decisions that need only a job's size: its quantiles, its memory, its shards and its blocks."""

import math
from dataclasses import dataclass, replace

from taubands.errors import InputError, LimitError
from taubands.estimators.job import Requirements
from taubands.limits import GIB, Limits
from taubands.spec import Inference, Spec

_BASE_MEMORY = 400 * 2**20  # the interpreter, the libraries and the compiled kernels
_LEAST_SHARD_MEMORY = 64 * 2**20
_MOST_SHARDS = 4096
_BLOCK_SECONDS = 0.4
_MOST_BLOCKS = 512
SHARDED_OPTIONS = (
    "Shards support a plain regression by the methods `exact` and `onestep`, with the inference methods "
    "`kernel`, `none` and `score` (schemes `wild`, `gaussian` and `exponential`), with "
    "weights and clusters but without strata."
)


@dataclass(frozen=True)
class Size:
    rows: int
    columns: int
    quantiles: int


def _row_memory(spec: Spec, k: int) -> int:
    """The design, a recoded copy, the screen, and the vectors of length n."""
    holds_all_rows = spec.method in ("simplex", "interior_point") or k > 60
    by_unit = spec.inference.cluster is not None or spec.inference.strata is not None
    return 20 * k + 130 + (16 * k + 100) * holds_all_rows + 16 * k * by_unit


def _fixed_memory(spec: Spec, size: Size) -> int:
    """The draws with the tests' working copies, and the k x k matrices of each quantile."""
    steps = size.quantiles + (100 if spec.method == "onestep" else 0)
    matrices = steps if spec.inference.method not in ("none", "bootstrap") or spec.method == "onestep" else 2
    return _BASE_MEMORY + 56 * (size.columns + len(spec.effects or ())) * (
        (spec.inference.replications or 0) * size.quantiles + matrices * size.columns
    )


def _inference_against_shards(inference: Inference) -> str | None:
    """Points to an option whose sums do not add over shards."""
    conflicts = {
        "method": inference.method not in ("kernel", "score", "none"),
        "scheme": inference.scheme == "multinomial",
        "strata": inference.strata is not None,
    }
    return next((f"/inference/{field}" for field, conflict in conflicts.items() if conflict), None)


def count_shards(spec: Spec, requirements: Requirements, size: Size, limits: Limits) -> int | None:
    """The shards to use, or None to fit in one piece. Refuses a job that would not fit a worker."""
    against_shards = requirements.against_shards or _inference_against_shards(spec.inference)
    if spec.shards is not None and against_shards:
        raise InputError(SHARDED_OPTIONS, "unsupported_with_shards", against_shards)
    size = replace(size, columns=max(size.columns - requirements.sparse_columns, 1))
    fixed, rows = (
        _fixed_memory(spec, size),
        size.rows
        * (
            _row_memory(spec, size.columns) + requirements.row_bytes + requirements.value_bytes * size.columns
        ),
    )
    room = limits.max_job_memory_bytes - fixed
    if rows / (spec.shards or 1) <= room:
        return spec.shards
    if room < _LEAST_SHARD_MEMORY:
        advice = "Ask for fewer replications, quantiles or terms."
    elif spec.shards is not None:
        advice = f"Ask for {math.ceil(rows / room):,} shards or more, or leave `shards` null."
    elif against_shards == "/formula":
        advice = "Use fewer rows or terms."
    elif against_shards:
        advice = f"Shards would make it fit. {SHARDED_OPTIONS}"
    elif (shards := 4 * math.ceil(rows / room / 4)) <= _MOST_SHARDS:
        return shards
    else:
        advice = "Use fewer rows or terms."
    raise LimitError(
        f"This job would need about {(fixed + rows / (spec.shards or 1)) / GIB:.2f} GiB in one worker, over "
        f"the limit max_job_memory_bytes of {limits.max_job_memory_bytes / GIB:.2f} GiB. {advice} "
        f"{requirements.memory_advice}".rstrip(),
        "max_job_memory_bytes",
    )


def replicate_blocks(values: int, refit_seconds: float, replications: int) -> list[range]:
    """Even blocks of refits, each long enough to be worth loading that many values for."""
    loading = 0.02 + 2e-8 * values
    blocks = replications * refit_seconds / max(_BLOCK_SECONDS, 10 * loading)
    count = 1 if blocks < 1.5 else min(4 * math.ceil(blocks / 4), _MOST_BLOCKS, replications)
    return [range(replications * i // count, replications * (i + 1) // count) for i in range(count)]
