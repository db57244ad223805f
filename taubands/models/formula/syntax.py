"""The syntax tree of a formula, and the one spelling by which each node is known."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from taubands.errors import InputError
from taubands.wording import spell_number

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
BOOLEANS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Names that mean a constant unless the table has such a column.
CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NA": math.nan}
# The call that stands for the codes of a labelled column. It is stored, and never shown.
DECODE = ".codes"
# The same for the numbers in text that has limits among them, such as `<0.5`.
UNMARK = ".unmarked"
HIDDEN = (DECODE, UNMARK)
# The call that holds a lag, lead or difference as an expression of lagged columns, and the name to show.
LAGGED = ".lagged"
_UNSPACED = ("^", "/", ":")


@dataclass(frozen=True)
class Node:
    at: int = field(compare=False)  # The offset in the formula, for messages.


@dataclass(frozen=True)
class Column(Node):
    name: str


@dataclass(frozen=True)
class Dot(Node):
    """All the other columns."""


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class Constant(Node):
    name: str


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Boolean(Node):
    value: bool


@dataclass(frozen=True)
class Group(Node):
    inner: Node


@dataclass(frozen=True)
class Unary(Node):
    operator: str
    operand: Node


@dataclass(frozen=True)
class Chain(Node):
    """Operators of one precedence, applied from the left. Flat, so that a long sum is not a deep tree."""

    first: Node
    rest: tuple[tuple[str, Node], ...]


@dataclass(frozen=True)
class Call(Node):
    function: str
    arguments: tuple[tuple[str | None, Node], ...]  # Each with its keyword, if it has one.


def formula_error(message: str, at: int, code: str = "invalid_formula") -> InputError:
    return InputError(f"At character {at + 1} of the formula: {message}", code, "/formula")


def children(node: Node) -> list[Node]:
    match node:
        case Group(inner=child) | Unary(operand=child):
            return [child]
        case Chain():
            return [node.first, *(operand for _, operand in node.rest)]
        case Call():
            return [value for _, value in node.arguments]
    return []


def walk(node: Node) -> Iterator[Node]:
    """Every node of the tree, children before their parent."""
    for child in children(node):
        yield from walk(child)
    yield node


def columns_in(*nodes: Node) -> list[str]:
    return list(dict.fromkeys(part.name for node in nodes for part in walk(node) if isinstance(part, Column)))


def ungrouped(node: Node) -> Node:
    while isinstance(node, Group):
        node = node.inner
    return node


def unwrapped(node: Node) -> Node:
    """What a lag computes, without its name."""
    while isinstance(node, Call) and node.function == LAGGED:
        node = node.arguments[0][1]
    return node


def membership(node: Node) -> tuple[Node, Node] | None:
    """The two sides of `x %in% c(...)`; None for anything else, such as the nesting of terms."""
    if not isinstance(node, Chain):
        return None
    *before, (sign, values) = node.rest
    is_list = isinstance(values, Call) and values.function in ("c", "seq")
    if sign != "%in%" or not (is_list or not columns_in(values)):
        return None
    return Chain(node.at, node.first, tuple(before)) if before else node.first, values


def _enclose(text: str, quote: str) -> str:
    return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote


def spell(node: Node, shown: bool = False) -> str:
    """Write a node as text that parses back to it; or, if `shown`, as its author wrote it."""
    match node:
        case Column(name=name):
            is_plain = re.fullmatch(NAME, name) and name != "." and name not in BOOLEANS
            return name if is_plain else _enclose(name, "`")
        case Number():
            return spell_number(node.value)
        case Constant():
            return node.name if shown else f"{node.name}()"
        case Text():
            return _enclose(node.value, '"')
        case Boolean():
            return str(node.value).upper()
        case Group():
            return f"({spell(node.inner, shown)})"
        case Unary():
            return node.operator + spell(node.operand, shown)
        case Chain():
            steps = ((sign if sign in _UNSPACED else f" {sign} ") + spell(p, shown) for sign, p in node.rest)
            return spell(node.first, shown) + "".join(steps)
        case Call(arguments=[_, (_, Text(value=name))]) if shown and node.function == LAGGED:
            return name
        case Call() if shown and node.function in HIDDEN:
            return spell(node.arguments[0][1])
        case Call():
            arguments = ((f"{key}=" if key else "") + spell(value, shown) for key, value in node.arguments)
            return f"{node.function}({', '.join(arguments)})"
    return "."


def label(node: Node) -> str:
    """The name that results give a variable: a bare column goes without back quotes."""
    if isinstance(node, Call) and node.function in HIDDEN:
        node = node.arguments[0][1]
    return node.name if isinstance(node, Column) else spell(node, shown=True)
