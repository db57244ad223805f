"""A censored response as laboratories report it: as `<0.5`, or with a limit only beside the censored rows."""

from dataclasses import replace

import numpy as np
import polars as pl

from taubands.errors import InputError, Notice, row_error
from taubands.models.extras import pointing_to, quote_value
from taubands.models.formula import functions, syntax
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import required_values
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Node, label, spell
from taubands.models.plan import Plan
from taubands.models.rows import RowFilter
from taubands.tables.cells.non_detects import is_marked
from taubands.wording import counted, quoted, spell_number

_SAME = 1e-7  # Enough for a value that was stored in single precision.


def complete_limits(frame: pl.LazyFrame, plan: Plan) -> tuple[Plan, list[Notice]]:
    """Check that marked rows lie at their limits, and give the measured rows a limit if they all lack one.

    The estimator needs the limit that each row would have had. To give the measured rows none would bias it.
    """
    if plan.limit_role is None:
        return plan, []
    extra, limit = plan.extras[plan.limit_role]
    parts = functions.computed(plan.response)
    marked = names_read(*(part for part in parts if functions.is_call(part, (syntax.UNMARK,))))
    if not (marked or names_read(limit)) or any(map(functions.learnt_calls, (plan.response, limit))):
        return plan, []
    survey = _Survey(plan.response, limit, marked, extra.pointer)
    others = [plan.response, *plan.variables, *plan.offsets]
    for rows in RowFilter(list(plan.columns), required_values(others), plan.subset, None, {}).read(frame):
        survey.add(rows)
    warnings = survey.warnings()
    if (shared := survey.shared_limit()) is None:
        return plan, warnings
    filled = parse_stored(f"ifelse(is.na({spell(limit)}), {quote_value(shared)}, {spell(limit)})")
    blank = set(names_read(limit)) - set(names_read(*others))
    needs = replace(plan.needs, columns=[name for name in plan.needs.columns if name not in blank])
    needs = replace(needs, variables=[node for node in needs.variables if node != limit])
    message = (
        f"The limit {quoted(label(limit))} is given only for the censored rows, and is "
        f"{spell_number(shared)} in them all. That was taken for the limit of the other "
        f"{counted(survey.n_blank, 'row')} too."
    )
    completed = replace(plan, extras=plan.extras | {plan.limit_role: (extra, filled)}, needs=needs)
    return completed, [*warnings, Notice(code="limit_filled_in", message=message)]


class _Survey:
    def __init__(self, response: Node, limit: Node, marked: list[str], pointer: str) -> None:
        self._response = response
        self._limit = limit
        self._marked = marked
        self._pointer = pointer
        self.n_blank = 0  # Rows without a limit.
        self._n_measured = 0  # Rows with a limit, that do not lie at it.
        self._n_marked = 0
        self._example = ""
        self._low = np.inf
        self._high = -np.inf

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        y = rows.numbers(self._response)
        limits = np.full(len(rows), np.nan)
        with pointing_to(self._pointer):
            is_given = ~rows.lacks(self._limit)
            limits[is_given] = rows.where(is_given).numbers(self._limit)
        is_at_limit = np.isclose(y, limits, rtol=_SAME, atol=0)
        self.n_blank += int((~is_given).sum())
        self._n_measured += int((is_given & ~is_at_limit).sum())
        self._low = np.fmin.reduce(limits, initial=self._low)
        self._high = np.fmax.reduce(limits, initial=self._high)
        for name in self._marked:
            marks = is_marked(rows.columns[name]).to_numpy()
            if (astray := marks & ~is_at_limit).any():
                raise self._astray(rows, name, astray)
            if marks.any():
                self._n_marked += int(marks.sum())
                self._example = self._example or rows.columns[name][int(marks.argmax())]

    def _astray(self, rows: Rows, name: str, astray: np.ndarray) -> InputError:
        return row_error(
            f"{quoted(name)} marks a limit, such as {quoted(rows.columns[name][int(astray.argmax())])}, "
            f"that is not the limit {quoted(label(self._limit))} in {rows.name_rows(astray)}. Give `limit` "
            "on the scale of the formula's left side. Where limits differ, name a column that has one for "
            "every row, or censor all rows at the strictest, with `pmax` or `pmin` around the response.",
            "limit_mismatch",
            self._pointer,
        )

    def warnings(self) -> list[Notice]:
        message = (
            f"{quoted(label(self._response))} has a limit such as {quoted(self._example)} in place of a "
            f"value in {counted(self._n_marked, 'row')}. Such rows were taken to be censored there."
        )
        return [Notice(code="non_detects", message=message)] if self._n_marked else []

    def shared_limit(self) -> float | None:
        """The one limit of the censored rows, if no other row has one."""
        if self._n_measured or not self.n_blank or self._low > self._high:
            return None
        if self._low == self._high:
            return float(self._low)
        limit = spell(self._limit, shown=True)
        example = f"ifelse(is.na({limit}), {spell_number(float(self._low))}, {limit})"
        raise InputError(
            f"The limit {quoted(label(self._limit))} is given only for the censored rows, and differs among "
            f"them. It is missing in {counted(self.n_blank, 'row')}, and the fit needs the limit that each "
            f"of those would have had. Fill it in, or give one for them all, as in {quoted(example)}.",
            "all_censored",
            self._pointer,
        )
