"""R's term algebra: from the right side of a formula to an ordered list of terms.

A term is a set of variables, held as a bit mask. The work is counted, so no formula takes long to refuse.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from taubands.errors import LimitError
from taubands.limits import Limits
from taubands.models.formula import syntax
from taubands.models.formula.functions import is_call
from taubands.models.formula.syntax import Node, formula_error, spell
from taubands.wording import quoted

_Terms = dict[int, None]  # An ordered set.
_STEPS_PER_COLUMN = 100


@dataclass(frozen=True)
class Expansion:
    intercept: bool
    variables: list[Node]  # In order of first mention.
    terms: list[tuple[int, ...]]  # Indices of variables; main effects first, then pairs, and so on.
    offsets: tuple[Node, ...] = ()


class TooWideError(LimitError):
    """A design of too many columns. `cause` opens the message, and `by_factor` blames a factor's levels."""

    cause = ""
    by_factor = False


def too_wide(cause: str, limits: Limits, pointer: str = "/formula", by_factor: bool = False) -> TooWideError:
    message = f"{cause}; `max_design_columns` is {limits.max_design_columns:,}."
    error = TooWideError(message, "design_too_wide", pointer)
    error.cause = cause
    error.by_factor = by_factor
    return error


def _members(term: int) -> list[int]:
    members = []
    while term:
        members.append((term & -term).bit_length() - 1)
        term &= term - 1
    return members


class _Algebra:
    def __init__(self, others: Sequence[str], limits: Limits) -> None:
        self.intercept = True
        self.variables: dict[Node, int] = {}
        self._others, self._limits = others, limits
        self._steps_left = _STEPS_PER_COLUMN * max(limits.max_design_columns, 1000)

    def _collect(self, terms: Iterable[int], count: int) -> _Terms:
        self._steps_left -= count
        if self._steps_left < 0:
            raise too_wide("The formula expands to too many terms", self._limits)
        return dict.fromkeys(terms)

    def _variable(self, node: Node) -> int:
        return 1 << self.variables.setdefault(node, len(self.variables))

    def expand(self, node: Node, adding: bool = True) -> _Terms:
        match node:
            case syntax.Number(value=0 | 1):
                self.intercept = adding == bool(node.value)
                return {}
            case syntax.Dot():
                columns = (self._variable(syntax.Column(node.at, name)) for name in self._others)
                return self._collect(columns, len(self._others))
            case syntax.Call(function="offset") if not adding:
                raise formula_error(
                    "an offset cannot be removed. To subtract one, write `offset(-x)`.", node.at
                )
            case syntax.Column() | syntax.Call():
                return {self._variable(node): None}
            case syntax.Group(inner=inner) | syntax.Unary(operator="+", operand=inner):
                return self.expand(inner, adding)
            case syntax.Unary(operator="-") if isinstance(node.operand, syntax.Number):
                return self.expand(node.operand, not adding)
            case syntax.Chain(rest=[("^", exponent)]):
                return self._power(node, self.expand(node.first, adding), exponent)
            case syntax.Chain(rest=[("+" | "-", _), *_]):
                return self._sum(node, adding)
            case syntax.Chain(rest=[("*" | "/" | ":" | "%in%", _), *_]):
                return self._product(node, adding)
        raise _not_a_term(node)

    def _sum(self, node: syntax.Chain, adding: bool) -> _Terms:
        terms = self.expand(node.first, adding)
        for sign, operand in node.rest:
            if sign == "+":
                terms |= self.expand(operand, adding)
            else:
                for term in self.expand(operand, not adding):
                    terms.pop(term, None)
        return terms

    def _product(self, node: syntax.Chain, adding: bool) -> _Terms:
        has_number = any(isinstance(syntax.ungrouped(part), syntax.Number) for part in syntax.children(node))
        if has_number or syntax.membership(node) or any(sign in ("%%", "%/%") for sign, _ in node.rest):
            raise _not_a_term(node)
        left = self.expand(node.first, adding)
        for sign, operand in node.rest:
            right = self.expand(operand, adding)
            if sign == ":":
                left = self._interact(left, right)
            elif sign == "*":
                left = left | right | self._interact(left, right)
            elif sign == "/":
                left = left | self._interact({reduce(or_, self._collect(left, len(left)), 0): None}, right)
            else:
                left = self._interact(left, {reduce(or_, right, 0): None})
        return left

    def _interact(self, left: _Terms, right: _Terms) -> _Terms:
        return self._collect((a | b for a in left for b in right), max(len(left), 1) * max(len(right), 1))

    def _power(self, node: Node, base: _Terms, exponent: Node) -> _Terms:
        # R reads a lone `x^2` as `x`, which is never what was meant.
        if len(base) < 2:
            raise _not_a_term(node)
        if not (isinstance(exponent, syntax.Number) and exponent.value.is_integer() and exponent.value >= 1):
            raise formula_error("the order of interactions must be a whole number from 1.", exponent.at)
        terms = base
        for _ in range(min(int(exponent.value), len(base)) - 1):
            terms = self._interact(base, terms)
        return terms


def _not_a_term(node: Node) -> Exception:
    text = spell(node, shown=True)
    if isinstance(node, syntax.Text):
        hint = "A column name goes in back quotes, not in quotation marks."
    elif isinstance(node, syntax.Chain) and node.rest[0][0] == "|":
        hint = "For fixed effects, add the group as a factor: `+ C(group)`."
    elif syntax.columns_in(node):
        hint = f"To compute it, write {quoted(f'I({text})')}."
    else:
        hint = "The only numbers among terms are 1 and 0, for the intercept."
    return formula_error(f"{quoted(text)} is not a term. {hint}", node.at)


def expand_terms(node: Node, others: Sequence[str], limits: Limits) -> Expansion:
    """Expand the right side of a formula, in which `.` stands for the columns `others`."""
    algebra = _Algebra(others, limits)
    masks = sorted(filter(None, algebra.expand(node)), key=int.bit_count)
    mentioned = list(algebra.variables)
    offsets = {1 << j: part for j, part in enumerate(mentioned) if is_call(part, ("offset",))}
    for bit, offset in offsets.items():
        if any(mask & bit and mask != bit for mask in masks):
            raise formula_error("an offset has no coefficient, so it cannot interact.", offset.at)
    masks = [mask for mask in masks if mask not in offsets]
    if len(masks) > limits.max_design_columns:
        raise too_wide(f"The formula expands to {len(masks):,} terms", limits)
    if sum(map(int.bit_count, masks)) > _STEPS_PER_COLUMN * limits.max_design_columns:
        raise too_wide("The formula's interactions are too long", limits)
    kept = {old: new for new, old in enumerate(_members(reduce(or_, masks, 0)))}
    terms = [tuple(kept[index] for index in _members(mask)) for mask in masks]
    return Expansion(algebra.intercept, [mentioned[index] for index in kept], terms, tuple(offsets.values()))
