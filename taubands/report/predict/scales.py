"""Between the scale of a formula's left side and that of the column inside it, if they rise together."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from taubands.errors import InputError
from taubands.models.formula import functions, syntax
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Call, Chain, Column, Node
from taubands.models.model import Model
from taubands.report.tidy import Floats
from taubands.wording import quoted

Scale = Literal["formula", "response"]
Map = Callable[[Floats], Floats]
Step = tuple[Map, Map]  # A rising function and its inverse.


def _power(exponent: float) -> Step:
    """A root is never negative, so a prediction below zero stands for zero."""
    return lambda v: np.where(v < 0, np.nan, v) ** exponent, lambda v: np.maximum(v, 0) ** (1 / exponent)


def _linear(factor: float, shift: float = 0.0) -> Step:
    return lambda v: v * factor + shift, lambda v: (v - shift) / factor


def _logarithm(base: float) -> Step:
    return lambda v: np.log(v) / math.log(base), lambda v: base**v


_FUNCTIONS: dict[str, Step] = {
    "log": (np.log, np.exp),
    "log2": (np.log2, np.exp2),
    "log10": (np.log10, lambda v: 10.0**v),
    "log1p": (np.log1p, np.expm1),
    "sqrt": _power(0.5),
    "asinh": (np.arcsinh, np.sinh),
    "I": _linear(1.0),
}


@dataclass(frozen=True)
class ResponseScale:
    """`steps` lead from the column `name` to the left side."""

    name: str
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, model: Model, scale: Scale) -> "ResponseScale":
        if scale == "formula":
            return cls(model.response)
        node, steps = parse_stored(model.response_expression), list[Step]()
        while not isinstance(node := syntax.ungrouped(node), Column) and not functions.is_call(
            node, syntax.HIDDEN
        ):
            if (outer := _outermost(node)) is None:
                raise InputError(
                    f"`scale: response` cannot undo {quoted(model.response)}. It takes one column inside "
                    "logs, roots, `asinh`, and rising arithmetic with constants.",
                    "not_invertible",
                    "/scale",
                )
            node = outer[0]
            steps.insert(0, outer[1])
        return cls(syntax.label(node), tuple(steps))

    def to_formula(self, values: Floats) -> Floats:
        """A value under all that the response can be, as -1 is for a log, becomes minus infinity."""
        with np.errstate(all="ignore"):
            for forward, _ in self.steps:
                values = forward(values)
        return np.where(np.isnan(values), -np.inf, values)

    def from_formula(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            for _, inverse in reversed(self.steps):
                values = inverse(values)
        return values


def _constant(node: Node) -> float | None:
    return None if functions.names_read(node) else float(Rows({}).numbers(node))


def _outermost(node: Node) -> tuple[Node, Step] | None:
    """The operand that holds the column, and the step from it to `node`; None unless that step rises."""
    if isinstance(node, Call) and node.function in _FUNCTIONS:
        arguments = functions.bind(node)
        if "base" not in arguments:
            return arguments["x"], _FUNCTIONS[node.function]
        base = _constant(arguments["base"])
        return (arguments["x"], _logarithm(base)) if base and base > 1 else None
    if not isinstance(node, Chain):
        return None
    *before, (sign, right) = node.rest
    left = Chain(node.at, node.first, tuple(before)) if before else node.first
    if sign in ("+", "*") and _constant(right) is None:
        left, right = right, left
    if (value := _constant(right)) is None:
        return None
    if sign in ("+", "-"):
        return left, _linear(1.0, value if sign == "+" else -value)
    if sign in ("*", "/") and value > 0:
        return left, _linear(value if sign == "*" else 1 / value)
    # A whole power takes negative values too, on which it need not rise.
    return (left, _power(value)) if sign == "^" and value > 0 and not value.is_integer() else None
