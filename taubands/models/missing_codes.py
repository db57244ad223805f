"""Numbers such as 9999999 or -99, by which surveys mark a missing answer, among the rows of a fit."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from taubands.errors import Notice
from taubands.models.formula import functions, syntax
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.syntax import Column, Node
from taubands.models.plan import Plan
from taubands.wording import counted, quoted, quoted_list, spell_number

_NINES = [10.0**digits - last for digits in range(2, 13) for last in (1, 2, 3, 4)]
_REPEATED = [float(digit * count) for digit in "678" for count in range(2, 10)]
_FRACTIONS = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 9) for part in (1, 2, 3)]
_LARGE = [*_NINES, *_REPEATED, *_FRACTIONS]
_CODES = frozenset([*_LARGE, *(-code for code in _LARGE), -7.0, -8.0, -9.0])
_LEAST_OTHERS = 20
_NOT_BY_SIZE = (*functions.FACTORS, *functions.EXTREMES, "is.na", "ifelse", "cut", "sign")


def quantities(*nodes: Node) -> list[str]:
    """The columns whose size counts: not those that are only compared, capped, split up or made factors."""
    names = []
    for node in nodes:
        signs = {sign for sign, _ in node.rest} if isinstance(node, syntax.Chain) else set()
        if isinstance(node, Column):
            names.append(node.name)
        elif signs <= {"+", "-", "*", "/", "^"} and not functions.is_call(node, _NOT_BY_SIZE):
            names += quantities(*functions.operands(node))
    return list(dict.fromkeys(names))


class _Range:
    """The values of a column that could be codes, and the range of the others."""

    def __init__(self) -> None:
        self.low = math.inf
        self.high = -math.inf
        self._n_others = 0
        self.counts: Counter[float] = Counter()

    def add(self, values: np.ndarray) -> None:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low in _CODES or high in _CODES:
            is_code = np.isin(values, list(_CODES))
            codes, counts = np.unique(values[is_code], return_counts=True)
            self.counts.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
            values = values[~is_code]
            low, high = np.fmin.reduce(values, initial=math.inf), np.fmax.reduce(values, initial=-math.inf)
        self.low = float(np.fmin(self.low, low))
        self.high = float(np.fmax(self.high, high))
        self._n_others += len(values)

    def suspects(self) -> list[float]:
        """Codes that lie further from the other values than those spread, or alone below zero."""
        if self._n_others < _LEAST_OTHERS or self.low >= self.high:
            return []
        reach = max(self.high - self.low, self.high, -self.low)
        return [
            code
            for code, count in sorted(self.counts.items())
            if code > self.high + reach
            or code < self.low - reach
            or (code < 0 <= self.low and (count > 1 or code < -9))
        ]


class MissingCodes:
    def __init__(self, plan: Plan) -> None:
        # A censored response is meant to have a top code.
        response = [] if plan.limit_role else [plan.response]
        self._ranges = {name: _Range() for name in quantities(*response, *plan.variables, *plan.offsets)}

    def add(self, rows: Rows) -> None:
        for name, found in self._ranges.items():
            if len(rows) and rows.columns[name].dtype.is_numeric():
                found.add(as_floats(rows.columns[name]))

    def warnings(self) -> Iterator[Notice]:
        for name, found in self._ranges.items():
            if codes := found.suspects():
                yield Notice(
                    code="missing_codes",
                    message=f"{quoted(name)} is {quoted_list(map(spell_number, codes))} in "
                    f"{counted(sum(found.counts[code] for code in codes), 'row')}, far from its other "
                    f"values, which run from {found.low:.8g} to {found.high:.8g}. Such a number often "
                    "stands for a missing answer. If so, list it in the option `missing`, or leave its rows "
                    "out by `subset`.",
                )
