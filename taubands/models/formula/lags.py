"""`lag`, `lead` and `diff` in a syntax tree.

Every function works row by row, so the lag of an expression is that expression of lagged columns. Each of
those is a column of its own, named as in `lag(y, 2)`, which `models/history.py` adds to the table.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from taubands.models.formula import functions, syntax
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Call, Chain, Column, Node, formula_error, label, spell
from taubands.wording import quoted

Value = TypeVar("Value")

MAX_STEPS = 1_000_000
_MOST_PARTS = 1000  # of one expression. Each `diff` of a `diff` doubles them.
_NAME = re.compile(rf"(lag|lead)\(({syntax.NAME}|`(?:[^`\\]|\\.)*`), ([1-9][0-9]{{0,8}})\)", re.DOTALL)


def lag_name(column: str, steps: int) -> str:
    if not steps:
        return column
    return f"{'lag' if steps > 0 else 'lead'}({spell(Column(0, column))}, {abs(steps)})"


def lag_parts(name: str) -> tuple[str, int]:
    """The column behind a name, and how many steps back it is taken: 0 for any name but a lag's."""
    if (found := _NAME.fullmatch(name)) and isinstance(source := parse_stored(found[2]), Column):
        return source.name, int(found[3]) * (1 if found[1] == "lag" else -1)
    return name, 0


def lags_among(names: Iterable[str]) -> list[str]:
    return [name for name in names if lag_parts(name)[1]]


def with_sources(names: list[str]) -> list[str]:
    """The names, and the columns behind the lags among them."""
    return list(dict.fromkeys([*names, *(lag_parts(name)[0] for name in names)]))


class WithLags(Mapping[str, Value]):
    """Facts by column, such as types, in which a lag has those of its column. Lags are not listed."""

    def __init__(self, known: Mapping[str, Value]) -> None:
        self._known = known

    def __getitem__(self, name: str) -> Value:
        return self._known[name if name in self._known else lag_parts(name)[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)


def _steps(call: Call) -> list[int]:
    given = functions.bind(call).get("k")
    steps = [1.0] if given is None else functions.numbers(given)
    least = 1 if call.function == "diff" else -MAX_STEPS
    if not steps or not all(k.is_integer() and least <= k <= MAX_STEPS for k in steps):
        message = f"`{call.function}` counts whole steps, from {least:,} to {MAX_STEPS:,}."
        raise formula_error(message, call.at)
    return [int(k) for k in steps]


def _call(call: Call, argument: Node, k: int) -> Call:
    count = syntax.Number(call.at, float(abs(k)))
    steps = count if k >= 0 else syntax.Unary(call.at, "-", count)
    return Call(call.at, call.function, ((None, argument), (None, steps)))


def one_lag_each(terms: Node) -> Node:
    """The right side of a formula, with `lag(y, 1:2)` written out as `(lag(y, 1) + lag(y, 2))`."""
    if not isinstance(terms, Call):
        return functions.with_operands(terms, [one_lag_each(part) for part in functions.operands(terms)])
    if terms.function not in functions.LAGS or len(steps := _steps(terms)) == 1:
        return terms
    first, *others = (_call(terms, functions.bind(terms)["x"], k) for k in steps)
    return syntax.Group(terms.at, Chain(terms.at, first, tuple(("+", other) for other in others)))


def resolved(call: Call) -> Node:
    """A call of `lag`, `lead` or `diff` as an expression of lagged columns. Inner calls are resolved."""
    argument, (k, *others) = functions.bind(call)["x"], _steps(call)
    if others:
        message = "several lags make several terms, so they stand outermost, as in `lag(log(y), 1:7)`."
        raise formula_error(message, call.at)
    if not functions.data_columns(argument):
        raise formula_error(f"`{call.function}` needs a column to work on.", call.at)
    for part in functions.computed(argument):
        if functions.is_learnt(part) or functions.is_call(part, (*functions.FACTORS, *functions.BASES)):
            assert isinstance(part, Call)
            message = f"put `{call.function}` inside `{part.function}`, and not around {quoted(label(part))}."
            raise formula_error(message, call.at)
    if not k:
        return argument
    shown = _call(call, argument, k)
    value = _shifted(argument, -k if call.function == "lead" else k)
    if call.function == "diff":
        sides = syntax.Group(call.at, _shifted(argument, 0)), syntax.Group(call.at, value)
        value = Chain(call.at, sides[0], (("-", sides[1]),))
        shown = replace(shown, arguments=shown.arguments[: 1 if k == 1 else 2])
    if sum(1 for _ in functions.computed(value)) > _MOST_PARTS:
        raise formula_error(f"written out, this has more than {_MOST_PARTS:,} parts.", call.at)
    return Call(call.at, syntax.LAGGED, ((None, value), (None, syntax.Text(call.at, label(shown)))))


def _shifted(node: Node, steps: int) -> Node:
    if isinstance(node, Column):
        source, earlier = lag_parts(node.name)
        return Column(node.at, lag_name(source, earlier + steps))
    return functions.with_operands(node, [_shifted(part, steps) for part in functions.operands(node)])
