"""The allow-list: every function that a formula may call, and what its arguments mean."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from taubands.models.formula import dialects, syntax
from taubands.models.formula.syntax import Call, Node, formula_error
from taubands.wording import quoted, quoted_list

Scalar = float | str | bool

_NUMPY = (
    *(np.log, np.log2, np.log10, np.log1p, np.exp, np.expm1, np.sqrt, np.sign, np.floor, np.trunc),
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan),
    *(np.sinh, np.cosh, np.tanh, np.arcsinh, np.arccosh, np.arctanh),
)
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{function.__name__.replace("arc", "a"): function for function in _NUMPY},
    "abs": np.abs,
    "ceiling": np.ceil,
}
FACTORS = ("C", "factor", "as.factor", "relevel")
BASES = ("poly", "bs", "ns", "fourier")
LAGS = ("lag", "lead", "diff")
CALENDAR = ("hour", "weekday", "month")
EXTREMES = ("pmin", "pmax")
CONVERSIONS = ("as.numeric", "as.integer", syntax.UNMARK)
_LEARNT = ("center", "scale", "poly", "bs", "ns")
_MOST_LISTED = 10_000

_PARAMETERS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys([*ELEMENTWISE, *CONVERSIONS, "I", "center", "is.na", "offset"], ("x",)),
    **dict.fromkeys(FACTORS, ("x", "ref")),
    **dict.fromkeys(EXTREMES, ("na.rm",)),
    **dict.fromkeys(CALENDAR, ("x",)),
    **dict.fromkeys(LAGS, ("x", "k")),
    "fourier": ("x", "period", "k"),
    syntax.LAGGED: ("x", "name"),
    "C": ("x", "ref", "levels"),
    "factor": ("x", "ref", "levels", "labels"),
    "log": ("x", "base"),
    "round": ("x", "digits"),
    "atan2": ("y", "x"),
    "ifelse": ("test", "yes", "no"),
    "cut": ("x", "breaks", "labels", "include.lowest", "right", "dig.lab"),
    "scale": ("x", "center", "scale"),
    "poly": ("x", "degree", "raw"),
    "bs": ("x", "df", "knots", "degree", "intercept", "Boundary.knots"),
    "ns": ("x", "df", "knots", "intercept", "Boundary.knots"),
    syntax.DECODE: ("x", "levels", "codes"),
    syntax.UNMARK: ("x", "decimal"),
}
# The parameters that take a value for each row. The others are settings.
_DATA = ("x", "y", "test", "yes", "no")
_SYNONYMS = {"reference": "ref", "include_intercept": "intercept", "decimals": "digits", "K": "k"}


def is_function(name: str) -> bool:
    return name in _PARAMETERS or dialects.has_package(name)


def bind(call: Call) -> dict[str, Node]:
    """Match a call's arguments to its parameters: keywords first, then the rest in order, as R does."""
    if call.function not in _PARAMETERS:
        hint = dialects.function_hint(call, [name for name in _PARAMETERS if not name.startswith(".")])
        message = f"{quoted(call.function)} is not a function that formulas allow. {hint}"
        raise formula_error(message, call.at, "unknown_function")
    if call.function in EXTREMES:
        if len(data_arguments(call)) < 2:
            raise formula_error(f"`{call.function}` needs two or more values to compare.", call.at)
        return match_arguments(call, _PARAMETERS[call.function], [a for a in call.arguments if a[0]])
    parameters = _PARAMETERS[call.function]
    if call.function == "factor" and any(not key and is_list(value) for key, value in call.arguments[1:2]):
        parameters = ("x", "levels", "labels", "ref")
    bound = match_arguments(call, parameters, call.arguments)
    if lacking := [name for name in parameters if name in (*_DATA, "breaks") and name not in bound]:
        needed = "a column to work on" if lacking[0] == "x" else quoted_list(lacking)
        raise formula_error(f"`{call.function}` needs {needed}.", call.at)
    return bound


def match_arguments(
    call: Call, parameters: tuple[str, ...], arguments: Iterable[tuple[str | None, Node]]
) -> dict[str, Node]:
    bound: dict[str, Node] = {}
    for keyword, value in sorted(arguments, key=lambda argument: argument[0] is None):
        free = [name for name in parameters if name not in bound]
        name = _SYNONYMS.get(keyword, keyword) if keyword else next(iter(free), "")
        if name not in free:
            message = f"`{call.function}` takes only {quoted_list(parameters, 6)}, once each."
            raise formula_error(message, value.at)
        bound[name] = value
    return bound


def data_arguments(call: Call) -> list[Node]:
    """The arguments that have a value for each row, in the order of the parameters."""
    if call.function in EXTREMES:
        return [value for keyword, value in call.arguments if not keyword]
    bound = bind(call)
    return [bound[name] for name in _PARAMETERS[call.function] if name in _DATA]


def operands(node: Node) -> list[Node]:
    """The children that are computed from the rows. Settings, such as `raw=T`, are not."""
    if isinstance(node, Call):
        return data_arguments(node)
    sides = syntax.membership(node)
    return [sides[0]] if sides else syntax.children(node)


def with_operands(node: Node, parts: list[Node]) -> Node:
    match node:
        case syntax.Group():
            return replace(node, inner=parts[0])
        case syntax.Unary():
            return replace(node, operand=parts[0])
        case syntax.Chain() if syntax.membership(node):
            subject = parts[0]
            if len(node.rest) > 1 and isinstance(subject, syntax.Chain):
                return replace(subject, rest=(*subject.rest, node.rest[-1]))
            return replace(node, first=subject)
        case syntax.Chain():
            return syntax.Chain(
                node.at, parts[0], tuple(zip((sign for sign, _ in node.rest), parts[1:], strict=True))
            )
        case Call():
            new = dict(zip(map(id, operands(node)), parts, strict=True))
            return replace(node, arguments=tuple((key, new.get(id(old), old)) for key, old in node.arguments))
    return node


def computed(node: Node) -> Iterator[Node]:
    """Every node that is computed from the rows, children before their parent."""
    for operand in operands(node):
        yield from computed(operand)
    yield node


def data_columns(node: Node) -> list[syntax.Column]:
    return [part for part in computed(node) if isinstance(part, syntax.Column)]


def names_read(*nodes: Node) -> list[str]:
    return list(dict.fromkeys(column.name for node in nodes for column in data_columns(node)))


def is_learnt(node: Node) -> bool:
    if isinstance(node, Call) and node.function == "cut":
        return not is_list(bind(node)["breaks"])
    return is_call(node, _LEARNT)


def learnt_calls(node: Node) -> list[Call]:
    """The transforms that learn from the data, inner ones first."""
    return [part for part in computed(node) if isinstance(part, Call) and is_learnt(part)]


def is_call(node: Node, functions: tuple[str, ...]) -> bool:
    return isinstance(node, Call) and node.function in functions


def is_list(node: Node) -> bool:
    node = syntax.ungrouped(node)
    return is_call(node, ("c", "seq")) or (isinstance(node, syntax.Chain) and node.rest[0][0] == ":")


def number(node: Node) -> float:
    match node:
        case syntax.Number():
            return node.value
        case syntax.Unary(operator="-"):
            return -number(node.operand)
    raise formula_error("a plain number is needed here.", node.at)


def _sequence(start: float, stop: float, step: float, at: int) -> list[Scalar]:
    steps = (stop - start) / step if step else -1
    if not 0 <= steps < _MOST_LISTED:
        raise formula_error(f"a sequence must reach its end in fewer than {_MOST_LISTED:,} steps.", at)
    values = start + step * np.arange(int(steps + 1e-10) + 1)
    return list((np.minimum if step > 0 else np.maximum)(values, stop).tolist())


def literals(node: Node) -> list[Scalar]:
    """The values of `c(...)`, `seq(from, to, by)`, `1:5` or a single value. `NA` is NaN."""
    match node := syntax.ungrouped(node):
        case Call(function="c"):
            values: list[Scalar] = []
            for part in syntax.children(node):
                values += literals(part)
                if len(values) > _MOST_LISTED:
                    raise formula_error(f"a list may have {_MOST_LISTED:,} values.", node.at)
            return values
        case Call(function="seq"):
            given = match_arguments(node, ("from", "to", "by"), node.arguments)
            if not {"from", "to"} <= given.keys():
                raise formula_error("`seq` needs `from` and `to`.", node.at)
            start, stop = number(given["from"]), number(given["to"])
            step = number(given["by"]) if "by" in given else math.copysign(1, stop - start)
            return _sequence(start, stop, step, node.at)
        case syntax.Chain(rest=[(":", last)]):
            start, stop = number(node.first), number(last)
            return _sequence(start, stop, math.copysign(1, stop - start), node.at)
        case syntax.Text() | syntax.Boolean() | syntax.Number():
            return [node.value]
        case syntax.Column(name=name) if dialects.constant_name(name):
            return [syntax.CONSTANTS[dialects.constant_name(name)]]
        case syntax.Unary(operator="-") if not is_list(node.operand):
            return [-value for value in numbers(node.operand, finite=False)]
    raise formula_error('only plain values can be listed here, as in `c(1, 2)` or `c("a", "b")`.', node.at)


def numbers(node: Node, finite: bool = True) -> list[float]:
    given = literals(node)
    values = [value for value in given if isinstance(value, float)]
    if len(values) < len(given) or any(v != v or (finite and math.isinf(v)) for v in values):
        raise formula_error("plain numbers are needed here.", node.at)
    return values


def value_codes(call: Call) -> dict[str, float]:
    """From each label of a labelled column to its code."""
    arguments = bind(call)
    labels, codes = literals(arguments.get("levels", call)), numbers(arguments.get("codes", call))
    return dict(zip(map(str, labels), codes, strict=False))


def whole(node: Node, name: str, lowest: int, highest: int) -> int:
    value = number(node)
    if not (value.is_integer() and lowest <= value <= highest):
        raise formula_error(f"`{name}` must be a whole number from {lowest} to {highest:,}.", node.at)
    return int(value)


def flag(arguments: dict[str, Node], name: str, default: bool) -> bool:
    match arguments.get(name):
        case None:
            return default
        case syntax.Boolean(value=value):
            return value
        case syntax.Column(name="T" | "F" as letter):
            return letter == "T"
    raise formula_error(f"`{name}` must be TRUE or FALSE.", arguments[name].at)
