"""Decisions that need only a job's size: its quantiles, its memory, its shards and its blocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from taubands.errors import InputError, LimitError
from taubands.estimators.job import Kind, Requirements
from taubands.limits import GIB, Limits
from taubands.options.effects import MAX_EFFECTS
from taubands.spec import Spec
from taubands.tables.info import TableInfo

_BASE_MEMORY = 400 * 2**20  # the interpreter, the libraries and the compiled kernels
_DRAW_BYTES = 56  # for each draw, or entry of a covariance matrix, with its working copies
# What a result takes in memory, as objects and as JSON, for one curve at one quantile and in all.
_POINT_BYTES, _CURVE_BYTES = 700, 12_000
_LEAST_SHARD_MEMORY = 64 * 2**20
_MOST_SHARDS = 4096
_BLOCK_SECONDS = 0.4
_MOST_BLOCKS = 512
SHARDED_OPTIONS = (
    "Shards support a plain regression by the methods `exact` and `onestep`, with the inference methods "
    "`kernel`, `none` and `score` (schemes `wild`, `gaussian` and `exponential`), with "
    "weights and one `cluster`, but without `strata`, `time` or `replicate_weights`."
)


@dataclass(frozen=True)
class Size:
    """`effects` counts the curves that the job's `effects` come to."""

    rows: int
    columns: int
    quantiles: int
    effects: int = 0


def count_effects(spec: Spec, levels: Mapping[str, int]) -> int:
    """A factor's effect has a curve for each of its `levels` but one. Those are by column."""
    return min(
        sum(max(levels.get(each.variable or "", 0) - 1, 1) for each in spec.effects or ()), MAX_EFFECTS
    )


def described_levels(spec: Spec, info: TableInfo) -> dict[str, int]:
    """Those of the table's factors, unless a subset may leave fewer."""
    factors = (column for column in info.columns if column.type in ("text", "boolean"))
    return {} if spec.subset else {column.name: column.distinct for column in factors}


def _row_memory(spec: Spec, k: int) -> int:
    """The design, a recoded copy, the screen, and the vectors of length n."""
    holds_all_rows = spec.method in ("simplex", "interior_point") or k > 60
    by_unit = spec.inference.cluster is not None or spec.inference.strata is not None
    return (
        20 * k
        + 130
        + (16 * k + 100) * holds_all_rows
        + 16 * k * by_unit
        + (16 * k + 150) * bool(spec.dependence)
    )


def _dense(requirements: Requirements, size: Size) -> Size:
    return replace(size, columns=max(size.columns - requirements.sparse_columns, 1))


def rows_memory(spec: Spec, requirements: Requirements, size: Size) -> int:
    """What grows with the rows, and so what shards divide."""
    k = _dense(requirements, size).columns
    return size.rows * (_row_memory(spec, k) + requirements.row_bytes + requirements.value_bytes * k)


def result_memory(requirements: Requirements, size: Size) -> int:
    curves = requirements.curves or size.columns + size.effects
    return curves * (_CURVE_BYTES + size.quantiles * _POINT_BYTES)


def fixed_memory(spec: Spec, requirements: Requirements, size: Size) -> int:
    """The draws with the tests' working copies, the covariances of each quantile, and the result."""
    k, inference = _dense(requirements, size).columns, spec.inference
    steps = size.quantiles + (100 if spec.method == "onestep" else 0)
    has_matrices = inference.method not in ("none", "bootstrap")
    matrices = (steps if has_matrices or spec.method == "onestep" else 2) * k**2
    if has_matrices:
        matrices += size.quantiles * size.effects * (k + (0 if inference.replications else size.effects))
    draws = (inference.replications or 0) * size.quantiles * (requirements.curves or k + size.effects)
    return (
        _BASE_MEMORY
        + _DRAW_BYTES * (draws + matrices)
        + requirements.fixed_bytes(k, size.quantiles)
        + result_memory(requirements, _dense(requirements, size))
    )


def spare_memory(spec: Spec, requirements: Requirements, size: Size, limits: Limits) -> float:
    """What an admitted job leaves of the limit."""
    rows = rows_memory(spec, requirements, size) / (spec.shards or 1)
    return limits.max_job_memory_bytes - fixed_memory(spec, requirements, size) - rows


def over_limit(
    subject: str, needed: float, limits: Limits, advice: str, pointer: str | None = None
) -> LimitError:
    return LimitError(
        f"{subject} would need about {needed / GIB:.2f} GiB in one worker, over the limit "
        f"max_job_memory_bytes of {limits.max_job_memory_bytes / GIB:.2f} GiB. {advice}".rstrip(),
        "max_job_memory_bytes",
        pointer,
    )


def smaller_job(spec: Spec, limits: Limits) -> str:
    """What would shrink the memory that does not grow with the rows."""
    if limits.max_job_memory_bytes <= _BASE_MEMORY:
        return "No job fits in so little, so the limit must be raised."
    has = {"groups": spec.by, "replications": spec.inference.replications, "effects": spec.effects}
    grid = ", or for a smaller `grid_size`" if spec.counterfactual else ""
    return (
        f"Ask for fewer {''.join(f'{name}, ' for name, used in has.items() if used)}quantiles or terms{grid}."
    )


def _inference_against_shards(spec: Spec) -> str | None:
    """Points to an option whose sums do not add over shards."""
    if spec.dependence:
        return f"/{next(iter(spec.dependence))}"
    inference = spec.inference
    conflicts = {
        "method": inference.method not in ("kernel", "score", "none"),
        "scheme": inference.scheme == "multinomial",
        "strata": inference.strata is not None,
    }
    return next((f"/inference/{field}" for field, conflict in conflicts.items() if conflict), None)


def count_shards(spec: Spec, requirements: Requirements, size: Size, limits: Limits) -> int | None:
    """The shards to use, or None to fit in one piece. Refuses a job that would not fit a worker."""
    against_shards = requirements.against_shards or _inference_against_shards(spec)
    if spec.shards is not None and against_shards:
        raise InputError(SHARDED_OPTIONS, "unsupported_with_shards", against_shards)
    fixed, rows = fixed_memory(spec, requirements, size), rows_memory(spec, requirements, size)
    room = limits.max_job_memory_bytes - fixed
    if rows / (spec.shards or 1) <= room:
        return spec.shards
    # Only a method or a kind of inference can be changed for one that takes shards.
    can_shard = requirements.estimator is Kind.PLAIN and not (spec.counterfactual or spec.experiment)
    if room <= 0 or (room < _LEAST_SHARD_MEMORY and can_shard):
        advice = smaller_job(spec, limits)
    elif not can_shard or (shards := 4 * math.ceil(rows / room / 4)) > _MOST_SHARDS:
        advice = "Use fewer rows or terms."
    elif spec.shards is not None:
        advice = f"Ask for {math.ceil(rows / room):,} shards or more, or leave `shards` null."
    elif against_shards:
        advice = f"Shards would make it fit. {SHARDED_OPTIONS}"
    else:
        return shards
    needed = fixed + rows / (spec.shards or 1)
    raise over_limit("This job", needed, limits, f"{advice} {requirements.memory_advice}")


def replicate_blocks(values: int, refit_seconds: float, replications: int) -> list[range]:
    """Even blocks of refits, each long enough to be worth loading that many values for."""
    loading = 0.02 + 2e-8 * values
    blocks = replications * refit_seconds / max(_BLOCK_SECONDS, 10 * loading)
    count = 1 if blocks < 1.5 else min(4 * math.ceil(blocks / 4), _MOST_BLOCKS, replications)
    return [range(replications * i // count, replications * (i + 1) // count) for i in range(count)]
