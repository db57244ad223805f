"""The passes over a table that check its rows, and learn levels, knots and means."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice
from taubands.limits import Limits
from taubands.models.extras import SUBSET, pointing_to
from taubands.models.formula import factors, functions, transforms
from taubands.models.formula.coding import Variable, with_reference
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.functions import names_read
from taubands.models.formula.quantiles import Batch
from taubands.models.formula.syntax import Call, Column, Node, label, spell
from taubands.models.formula.terms import too_wide
from taubands.models.missing_codes import MissingCodes
from taubands.models.plan import Plan
from taubands.models.rows import RowFilter, gaps
from taubands.spec import Weights
from taubands.tables.columns import level_name, level_names, read_batches
from taubands.wording import counted, quoted, quoted_list

_MOST_CACHED_VALUES = 2**22


class Passes:
    """Repeated passes over the rows in use. Only the first reads every column."""

    def __init__(self, frame: pl.LazyFrame, plan: Plan, weights: Weights | None) -> None:
        self.learnt: dict[str, list[float]] = {}
        self.filter = RowFilter(list(plan.columns), plan.needs, plan.subset, weights, self.learnt)
        self._frame = frame
        self._frequency = [weights.column] if weights and weights.kind == "frequency" else []
        self._only_batch: Rows | None = None
        self._kept: list[np.ndarray] = []  # One bit for each row of the table.

    def first(self) -> Iterator[Rows]:
        for rows in self.filter.read(self._frame):
            self._only_batch = None if rows.offset else rows
            self._kept.append(np.packbits(np.ones(len(rows), bool) if rows.kept is None else rows.kept))
            yield rows

    def again(self, *nodes: Node) -> Iterator[Rows]:
        if self._only_batch is not None:
            yield self._only_batch
            return
        names, offset = list(dict.fromkeys(names_read(*nodes) + self._frequency)), 0
        bits = np.concatenate(self._kept)
        for batch in read_batches(self._frame, names):
            mask = np.unpackbits(bits[offset // 8 :], count=len(batch[0])).view(bool)
            yield Rows(dict(zip(names, batch, strict=True)), self.learnt, offset).where(mask)
            offset += len(mask)

    def counts(self, rows: Rows) -> np.ndarray | None:
        """Frequency weights make a transform learn what it would from the repeated rows."""
        return as_floats(rows.columns[self._frequency[0]]) if self._frequency else None

    def learn(self, call: Call) -> None:
        argument = functions.bind(call)["x"]

        def batches() -> Iterator[Batch]:
            for rows in self.again(argument):
                # Inside `ifelse(is.na(x), ...)`, a transform meets rows that it has no value for.
                has_gaps = any(gaps(rows.columns[name]) is not None for name in names_read(argument))
                present = rows.where(~rows.lacks(argument)) if has_gaps else rows
                yield present.numbers(argument), self.counts(present)

        cache = list(batches()) if self.filter.n_rows <= _MOST_CACHED_VALUES else None
        self.learnt[spell(call)] = transforms.learn(call, lambda: cache or batches())


class _Levels:
    """The levels of one factor, and the rows that each has."""

    def __init__(self, node: Node, plan: Plan, limits: Limits) -> None:
        self._node, self._pointer, self._limits = node, plan.pointer, limits
        self._sizes: Counter[object] = Counter()
        self._dtype: pl.DataType = pl.String()

    def add(self, rows: Rows, counts: np.ndarray | None) -> None:
        values = rows.categories(self._node)
        self._dtype = values.dtype
        distinct, sizes = values.value_counts().get_columns()
        if len(distinct) <= self._limits.max_design_columns:
            self._sizes.update(dict(zip(distinct, sizes, strict=True)))
        if (size := max(len(distinct), len(self._sizes))) > self._limits.max_design_columns:
            cause = f"{quoted(label(self._node))} has {size:,} levels or more"
            raise too_wide(cause, self._limits, self._pointer, by_factor=True)
        if counts is not None:
            self._sizes.update(values.filter(pl.Series(counts > 1)).unique())

    def variable(self) -> Variable:
        source, reference = factors.factor_parts(self._node)
        levels = with_reference(self._in_order(), reference, label(source))
        return Variable(expression=spell(self._node), width=len(levels), levels=levels)

    def _in_order(self) -> list[str]:
        return level_names(set(self._sizes), self._dtype)

    def warnings(self) -> Iterator[Notice]:
        name = quoted(label(self._node))
        if (place := factors.position_in_r(self._node)) is not None:
            level, levels = level_name(place), self._in_order()
            if place.is_integer() and 1 <= place <= len(levels) and levels[int(place) - 1] != level:
                yield Notice(
                    code="reference_by_value",
                    message=f"The reference of {name} is the level {quoted(level)}. R would count to that "
                    f"place, and take the level {quoted(levels[int(place) - 1])}. In quotes, a level means "
                    "the same in both.",
                )
        if len(self._sizes) == 1:
            only = quoted(level_name(next(iter(self._sizes))))
            message = f"{name} is {only} in every row used, so it has no effect to estimate."
            yield Notice(code="single_level", message=message)
        elif lone := sorted(level_name(level) for level, size in self._sizes.items() if size == 1):
            yield Notice(
                code="singleton_level",
                message=f"{name} has only one row at {quoted_list(lone)}. Such a row is fitted exactly, "
                "and the standard error of its level means little. Consider merging rare levels.",
            )


class _Survey:
    """Counts the factors' levels, and refuses values that are not finite."""

    def __init__(self, plan: Plan, passes: Passes, limits: Limits) -> None:
        self.levels = {
            node: _Levels(node, plan, limits)
            for node, width in zip(plan.variables, plan.widths, strict=True)
            if width is None
        }
        own = {plan.response, *plan.variables}
        self.pointers = {node: extra.pointer for extra, node in plan.extras.values() if node not in own}
        self._labels = {node for extra, node in plan.extras.values() if extra.kind == "label"} - own
        self._passes = passes
        # These are checked when the design is built, in the rows that have them.
        self._optional = {node for extra, node in plan.extras.values() if extra.optional} - own

    def add(self, rows: Rows, nodes: list[Node]) -> None:
        for node in (node for node in nodes if node not in self._optional):
            with pointing_to(self.pointers.get(node)):
                if node in self.levels:
                    self.levels[node].add(rows, self._passes.counts(rows))
                elif node in self._labels:
                    rows.categories(node)
                elif not isinstance(node, Column) or rows.columns[node.name].dtype.is_float():
                    rows.numbers(node)


def _refuse_no_rows(plan: Plan, used: RowFilter) -> None:
    if plan.subset is not None and used.n_outside == used.n_rows:
        message = (
            f"The subset {quoted(label(plan.subset))} holds for none of the {counted(used.n_rows, 'row')}."
        )
        raise InputError(message, "no_rows", SUBSET)
    if not used.n_kept:
        where = " of the subset" if used.n_outside else ""
        causes = (notice.message for notice in used.warnings())
        raise InputError(" ".join([f"No row{where} is left to fit.", *causes]), "no_rows")


def learn_variables(plan: Plan, passes: Passes, limits: Limits) -> tuple[list[Variable], list[Notice]]:
    survey = _Survey(plan, passes, limits)
    calls = {node: functions.learnt_calls(node) for node in plan.nodes}
    codes = MissingCodes(plan)
    for rows in passes.first():
        codes.add(rows)
        survey.add(rows, [node for node in calls if not calls[node]])
    _refuse_no_rows(plan, passes.filter)
    for node, found in calls.items():
        with pointing_to(survey.pointers.get(node)):
            for call in found:
                if spell(call) not in passes.learnt:
                    passes.learn(call)
    # A transform of finite values is finite, but what is computed from it may not be.
    if late := [n for n in calls if calls[n] and (calls[n][-1] is not n or n in survey.levels)]:
        for rows in passes.again(*late):
            survey.add(rows, late)
    variables = [
        survey.levels[node].variable() if width is None else Variable(expression=spell(node), width=width)
        for node, width in zip(plan.variables, plan.widths, strict=True)
    ]
    warnings = [notice for factor in survey.levels.values() for notice in factor.warnings()]
    return variables, [*passes.filter.warnings(), *warnings, *codes.warnings()]
