"""The groups of a result that was fitted `by` a column."""

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice
from taubands.result import FailedGroup, ResultDocument
from taubands.tables.columns import level_name
from taubands.wording import quoted, suggestion


def fitted_groups(document: ResultDocument) -> dict[int, ResultDocument]:
    """By their places among all groups."""
    return {place: group for place, group in enumerate(document.groups) if isinstance(group, ResultDocument)}


def group_place(document: ResultDocument, level: object, pointer: str = "/group") -> int:
    """The place of a group that has a fit."""
    if not document.groups:
        raise InputError("This result has no groups: its job has no `by`.", "unknown_group", pointer)
    name, levels = level_name(level), [str(group.level) for group in document.groups]
    if name not in levels:
        message = f"{quoted(document.spec.by)} has no group {quoted(name)}. {suggestion(name, levels)}"
        raise InputError(message, "unknown_group", pointer)
    if isinstance(group := document.groups[levels.index(name)], FailedGroup):
        message = f"The group {quoted(name)} could not be fitted. {group.error.message}"
        raise InputError(message, "failed_group", pointer)
    return levels.index(name)


def all_warnings(document: ResultDocument) -> list[Notice]:
    """The result's own, then one for each kind that its groups have."""
    kinds: dict[str, dict[str, Notice]] = {}
    for group in fitted_groups(document).values():
        for notice in group.warnings:
            kinds.setdefault(notice.code, {}).setdefault(str(group.level), notice)
    merged = []
    for code, found in kinds.items():
        level, first = next(iter(found.items()))
        where = quoted(level) if len(found) == 1 else f"{len(found):,} groups, such as {quoted(level)}"
        merged.append(Notice(code=code, message=f"In {where}: {first.message}"))
    return [*document.warnings, *merged]


def rows_by_level(values: pl.Series) -> dict[str | None, np.ndarray]:
    """The positions of each level's rows, in order. None stands for a missing value."""
    values = values.alias("level")
    frame = (values.fill_nan(None) if values.dtype.is_float() else values).to_frame().with_row_index()
    levels, members = frame.group_by("level", maintain_order=True).agg("index").get_columns()
    ends = np.cumsum(members.list.len().to_numpy())
    pieces = np.split(members.explode(empty_as_null=False).to_numpy(), ends)
    return {
        None if level is None else level_name(level): own for level, own in zip(levels, pieces, strict=False)
    }


def recounted(error: InputError, how: str) -> InputError:
    """For a message that numbers rows within a part of the table."""
    return error.reworded(f"{error.message} Rows are counted {how}.") if error.numbers_rows else error
