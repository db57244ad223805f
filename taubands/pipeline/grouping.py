"""Finding the groups of a table and dealing its rows to them: two passes, however many groups there are."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.analyses.counterfactual.requirements import SET
from taubands.analyses.planning import outline_job
from taubands.errors import InputError, LimitError
from taubands.estimators.inputs import resolve_quantiles
from taubands.estimators.job import Workspace
from taubands.limits import Limits
from taubands.models.changes import check_changes
from taubands.models.extras import SUBSET, check_subset
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import RequiredValues
from taubands.models.formula.resolve import Schema
from taubands.models.history import learn_history, with_lags
from taubands.models.outline import Outline
from taubands.models.rows import RowFilter
from taubands.pipeline.sizing import (
    Size,
    count_effects,
    described_levels,
    fixed_memory,
    over_limit,
    result_memory,
    rows_memory,
    smaller_job,
)
from taubands.report.groups import rows_by_level
from taubands.result import Record
from taubands.spec import Spec
from taubands.tables.columns import column_type, level_name, level_names
from taubands.tables.info import ColumnType, TableInfo
from taubands.tables.zones import instants
from taubands.wording import counted, quoted, suggestion

MAX_GROUPS = 10_000
_HELD_BYTES = 32 * 2**20  # of rows that wait to be stored
_VALUE_BYTES = 32  # for each value of a block's rows: as stored, as read, and in order of group
_MOST_KEPT_BYTES = 256 * 2**20  # of the draws or covariances of all groups
_KEPT_COPIES = 3


@dataclass(frozen=True)
class Budget:
    """A job's `quantiles`, its design's `columns`, and the `rows` that one block of groups may have.

    Without `keeps_arrays`, the groups' draws and covariances would not fit, and are dropped.
    """

    quantiles: int
    columns: int
    rows: int
    keeps_arrays: bool


class Census(Record):
    levels: list[str]
    sizes: list[int]
    n_missing: int
    type: ColumnType


def check_by(spec: Spec, info: TableInfo, limits: Limits) -> None:
    """What the table's description shows. A subset may leave fewer groups."""
    columns = {column.name: column for column in info.columns}
    if (column := columns.get(str(spec.by))) is None:
        message = f"The table has no column {quoted(spec.by)}. {suggestion(str(spec.by), columns)}"
        raise InputError(message, "unknown_column", "/by")
    if column.type == "other" or column.missing == info.n_rows:
        raise InputError(f"{quoted(spec.by)} has no values that could name groups.", "invalid_field", "/by")
    if spec.subset is not None:
        check_size(spec, [1], info, limits)
        return
    _refuse_many(spec, column.distinct)
    # Even groups need the least memory. Unless all levels are listed, there may be more and smaller ones.
    count = max(column.distinct, 1)
    check_size(spec, [(info.n_rows - column.missing) // count if column.levels else 1] * count, info, limits)


def _refuse_many(spec: Spec, count: int) -> None:
    if count > MAX_GROUPS:
        raise LimitError(
            f"{quoted(spec.by)} has {count:,} values or more, and a job may have {MAX_GROUPS:,} groups. "
            "Use a coarser column, or take some of them with `subset`.",
            "too_many_groups",
            "/by",
        )


def check_size(spec: Spec, sizes: list[int], info: TableInfo, limits: Limits) -> Budget:
    """Refuse groups of these `sizes` if one worker could not hold the largest's fit, or all results."""
    requirements, outline = outline_job(spec, info, limits)
    J = len(resolve_quantiles(spec, max(sizes), outline.width, requirements.quantiles))
    size = Size(max(sizes), outline.width, J, count_effects(spec, described_levels(spec, info)))
    limit = limits.max_job_memory_bytes
    results = len(sizes) * result_memory(requirements, size)
    fitting = fixed_memory(spec, requirements, size)
    if fitting + results > limit:
        subject = f"The result of {counted(len(sizes), 'group')}"
        raise over_limit(subject, fitting + results, limits, smaller_job(spec, limits), "/by")
    fitting += rows_memory(spec, requirements, size)
    row_bytes = _VALUE_BYTES * len(columns_needed(spec, outline, info, limits))
    if (needed := fitting + results + size.rows * row_bytes) > limit:
        advice = "Use fewer terms or smaller groups, or take that group with `subset` in place of `by`."
        raise over_limit(f"A group of {counted(size.rows, 'row')}", needed, limits, advice, "/by")
    depth = 0 if spec.inference.method == "none" else spec.inference.replications or outline.width
    arrays = 8 * len(sizes) * depth * J * (requirements.curves or outline.width)
    keeps_arrays = arrays <= min(_MOST_KEPT_BYTES, (limit - needed) / _KEPT_COPIES)
    spare = limit - needed - _KEPT_COPIES * arrays * keeps_arrays
    return Budget(J, outline.width, size.rows + spare // row_bytes, keeps_arrays)


def columns_needed(spec: Spec, outline: Outline, info: TableInfo, limits: Limits) -> set[str]:
    """Those that the groups' jobs read: the model's, `by`, and any that a policy's expressions use."""
    changes = spec.counterfactual and spec.counterfactual.set
    planned = check_changes(changes, info, outline.predictors, limits, SET) if changes else []
    validated = spec.validation.columns if spec.validation else ()
    return {
        *outline.columns,
        *outline.lags,
        str(spec.by),
        *validated,
        *names_read(*(change.node for change in planned)),
    }


class Dealer:
    """Reads the subset's rows, with the `columns` that the job needs."""

    def __init__(self, spec: Spec, workspace: Workspace, columns: set[str]) -> None:
        self.spec, self.by, self._workspace, table = spec, str(spec.by), workspace, workspace.scan()
        # Lags are formed from the whole table, before the subset or the groups part its rows.
        self.history, self.warnings = learn_history(table, spec.time, sorted(columns), self.by)
        self._table = with_lags(table, self.history, sorted(columns))
        self.schema = self._table.collect_schema()
        known = Schema(
            {name: column_type(dtype) for name, dtype in self.schema.items()}, workspace.info.value_codes
        )
        known = known.timed() if spec.time else known
        self._subset = None if spec.subset is None else check_subset(spec.subset, known, workspace.limits)
        self._columns = [name for name in self.schema if name in columns]

    def batches(self, names: list[str]) -> Iterator[pl.DataFrame]:
        read = list(dict.fromkeys([*names, *(names_read(self._subset) if self._subset else ())]))
        for rows in RowFilter(read, RequiredValues([], []), self._subset, None, {}).read(self._table):
            self._workspace.report("design", 0, 1)
            yield pl.DataFrame({name: rows.columns[name] for name in names})

    def deal(self, levels: list[str], ends: list[int]) -> Iterator[tuple[int, pl.DataFrame]]:
        """Pieces of each block's rows, in the table's order."""
        blocks = np.searchsorted(ends, np.arange(len(levels)), side="right") - 1
        block_of, size = dict(zip(levels, blocks.tolist(), strict=True)), 0
        held: dict[int, list[pl.DataFrame]] = {}
        for rows in self.batches(self._columns):
            members: dict[int, list[np.ndarray]] = {}
            for level, own in rows_by_level(rows.get_column(self.by)).items():
                if level is not None:
                    members.setdefault(block_of[level], []).append(own)
            for block, positions in members.items():
                held.setdefault(block, []).append(rows[np.concatenate(positions)])
            if (size := size + int(rows.estimated_size())) > _HELD_BYTES:
                yield from ((block, pl.concat(pieces)) for block, pieces in held.items())
                held, size = {}, 0
        yield from ((block, pl.concat(pieces)) for block, pieces in held.items())


def take_census(dealer: Dealer) -> Census:
    sizes: Counter[object] = Counter()
    for rows in dealer.batches([dealer.by]):
        values = instants(rows.to_series().alias(""))
        distinct, counts = (values.fill_nan(None) if values.dtype.is_float() else values).value_counts()
        sizes.update(dict(zip(distinct, counts, strict=True)))
        _refuse_many(dealer.spec, len(sizes) - (None in sizes))
    missing, dtype = sizes.pop(None, 0), dealer.schema[dealer.by]
    if not sizes:
        raise InputError(f"The subset holds for no row that has a {quoted(dealer.by)}.", "no_rows", SUBSET)
    levels, named = level_names(set(sizes), dtype), {level_name(value): size for value, size in sizes.items()}
    return Census(
        levels=levels, sizes=[named[level] for level in levels], n_missing=missing, type=column_type(dtype)
    )
