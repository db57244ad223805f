"""Finding the groups of a table and dealing its rows to them: two passes, however many groups there are."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import InputError, LimitError
from taubands.estimators.inputs import resolve_quantiles
from taubands.estimators.job import Workspace
from taubands.limits import GIB, Limits
from taubands.models.extras import SUBSET, check_subset, quote_column
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import RequiredValues
from taubands.models.formula.resolve import Schema
from taubands.models.rows import RowFilter
from taubands.report.groups import rows_by_level
from taubands.result import Record
from taubands.spec import Options, Spec
from taubands.tables.columns import column_type, level_name, level_names
from taubands.tables.info import ColumnType, TableInfo
from taubands.wording import quoted, suggestion

MAX_GROUPS = 10_000
_HELD_BYTES = 128 * 2**20  # of rows that wait to be stored
# What the joined result takes in memory, as objects and as JSON, for one term at one quantile and in all.
_POINT_BYTES, _TERM_BYTES = 700, 12_000


class Census(Record):
    levels: list[str]
    sizes: list[int]
    n_missing: int
    type: ColumnType


def check_by(spec: Spec, info: TableInfo) -> None:
    """What the table's description shows. A subset may leave fewer groups."""
    columns = {column.name: column for column in info.columns}
    if (column := columns.get(str(spec.by))) is None:
        message = f"The table has no column {quoted(spec.by)}. {suggestion(str(spec.by), columns)}"
        raise InputError(message, "unknown_column", "/by")
    if column.type == "other" or column.missing == info.n_rows:
        raise InputError(f"{quoted(spec.by)} has no values that could name groups.", "invalid_field", "/by")
    if spec.subset is None:
        _refuse_many(spec, column.distinct)


def _refuse_many(spec: Spec, count: int) -> None:
    if count > MAX_GROUPS:
        raise LimitError(
            f"{quoted(spec.by)} has {count:,} values or more, and a job may have {MAX_GROUPS:,} groups. "
            "Use a coarser column, or take some of them with `subset`.",
            "too_many_groups",
            "/by",
        )


def check_size(spec: Spec, sizes: list[int], k: int, limits: Limits) -> tuple[int, int]:
    """Refuse a result that one worker could not hold. Returns its quantiles, and the bytes of its arrays."""
    J, curves = len(resolve_quantiles(spec, max(sizes), k)), k + len(spec.effects or ())
    needed = len(sizes) * curves * (_TERM_BYTES + J * _POINT_BYTES)
    if needed > limits.max_job_memory_bytes:
        raise LimitError(
            f"The result of {len(sizes):,} groups would need about {needed / GIB:.2f} GiB, over the limit "
            f"max_job_memory_bytes of {limits.max_job_memory_bytes / GIB:.2f} GiB. Ask for fewer quantiles, "
            "terms or groups.",
            "max_job_memory_bytes",
            "/by",
        )
    depth = 0 if spec.inference.method == "none" else spec.inference.replications or k
    return J, 8 * len(sizes) * depth * J * k


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)


class Dealer:
    """Reads the subset's rows, with the columns of the `model` and any that another option names."""

    def __init__(self, spec: Spec, workspace: Workspace, model: list[str]) -> None:
        self.spec, self.by, self._workspace, self._table = spec, str(spec.by), workspace, workspace.scan()
        self.schema = self._table.collect_schema()
        known = Schema(
            {name: column_type(dtype) for name, dtype in self.schema.items()}, workspace.info.value_codes
        )
        self._subset = None if spec.subset is None else check_subset(spec.subset, known, workspace.limits)
        options = [part for _, part in spec if isinstance(part, Options)]
        said, used = "\n".join(_texts([part.model_dump() for part in options])), {*model, self.by}
        self._columns = [
            name for name in self.schema if name in used or name in said or quote_column(name) in said
        ]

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
        values = rows.to_series().alias("")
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
