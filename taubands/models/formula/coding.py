"""How terms become named columns, by the rules of R's `model.matrix` with treatment contrasts."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import and_

from pydantic import BaseModel

from taubands.errors import InputError
from taubands.models.formula import functions
from taubands.models.formula.calendar import fourier_settings
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import Call, label, spell
from taubands.models.formula.terms import Expansion
from taubands.wording import quoted, suggestion

INTERCEPT = "Intercept"

# Each variable of a term by its index, with the number of leading columns left out: 1 for a contrast, or 0.
Block = list[tuple[int, int]]


class Variable(BaseModel):
    """A number, a basis of several columns, or a factor with one column per level."""

    expression: str
    width: int
    levels: list[str] | None = None  # The reference level comes first.


def code_terms(expansion: Expansion, is_factor: Sequence[bool]) -> list[Block]:
    """A factor loses its reference level where an earlier term spans the rest of its own term."""
    blocks: list[Block] = []
    holders = [0] * len(is_factor)  # For each variable, a bit for every earlier term that holds it.
    needs_constant = not expansion.intercept
    for position, term in enumerate(expansion.terms):
        block = []
        for index in term:
            contrast = is_factor[index] and _is_spanned(term, index, holders)
            if is_factor[index] and needs_constant:
                contrast = needs_constant = False
            block.append((index, int(contrast)))
        blocks.append(block)
        for index in term:
            holders[index] |= 1 << position
    return blocks


def _is_spanned(term: tuple[int, ...], without: int, holders: list[int]) -> bool:
    return bool(reduce(and_, (holders[index] for index in term if index != without), -1))


def design_width(intercept: bool, blocks: list[Block], widths: Sequence[int]) -> int:
    return intercept + sum(math.prod(widths[index] - skip for index, skip in block) for block in blocks)


def with_reference(levels: list[str], reference: str | None, name: str) -> list[str]:
    if reference is None:
        return levels
    if reference not in levels:
        raise InputError(
            f"No row in use has the level {quoted(reference)} of {quoted(name)}. "
            + suggestion(reference, levels),
            "unknown_level",
            "/formula",
        )
    return [reference, *(level for level in levels if level != reference)]


def _column_names(variable: Variable, skip: int, back_quotes: bool) -> list[str]:
    node = parse_stored(variable.expression)
    name = spell(node, shown=True) if back_quotes else label(node)
    if variable.levels is not None:
        return [f"{name}[{'T.' * skip}{level}]" for level in variable.levels[skip:]]
    if isinstance(node, Call) and node.function == "fourier":
        return [f"{name}[{wave}]" for wave in fourier_settings(node).names]
    if functions.is_call(node, functions.BASES):
        return [f"{name}[{j + 1}]" for j in range(variable.width)]
    return [f"`{name}`" if name == INTERCEPT else name]


def term_names(intercept: bool, blocks: list[Block], variables: Sequence[Variable]) -> list[str]:
    """Name the columns. In an interaction the first variable varies fastest."""
    # Back quotes return only where a column such as `a:b` would share its name with another term.
    for back_quotes in (False, True):
        names = [INTERCEPT] * intercept
        for block in blocks:
            parts = [_column_names(variables[index], skip, back_quotes) for index, skip in reversed(block)]
            names += [":".join(reversed(combination)) for combination in product(*parts)]
        if len(set(names)) == len(names):
            return names
    repeated = Counter(names).most_common(1)[0][0]
    raise InputError(f"Two terms would be named {quoted(repeated)}.", "invalid_formula", "/formula")
