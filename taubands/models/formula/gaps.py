"""Which missing values take a row out of a model.

Most variables are missing wherever one of their columns is. Those with `is.na`, `ifelse`, `%in%` and the
like may have a value there, and those with `cut` or `levels` may have none in a complete row.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from taubands.models.formula import factors, functions, syntax
from taubands.models.formula.syntax import Call, Node

_OWN_RULES = ("is.na", "ifelse", "cut", *functions.EXTREMES, *functions.CONVERSIONS)


@dataclass(frozen=True)
class RequiredValues:
    columns: list[str]  # Each of these must have a value,
    variables: list[Node]  # and so must each of these, whatever their columns hold.


def _has_own_rule(node: Node) -> bool:
    is_call = functions.is_call(node, _OWN_RULES) or factors.lists_levels(node)
    return is_call or syntax.membership(node) is not None


def _turns_on_learning(node: Node) -> bool:
    """Whether it takes a learnt value to tell where this is missing, although rows are chosen first."""
    if functions.is_call(node, ("cut",)):
        return bool(functions.learnt_calls(node))
    if isinstance(node, Call) and (node.function == "ifelse" or factors.lists_levels(node)):
        return bool(functions.learnt_calls(functions.data_arguments(node)[0]))
    is_logic = isinstance(node, syntax.Chain) and node.rest[0][0] in ("&", "|")
    return is_logic and bool(functions.learnt_calls(node))


def required_values(
    nodes: Iterable[Node], columns: Iterable[str] = (), is_learnt: bool = False
) -> RequiredValues:
    """`is_learnt` is for new rows, which come when all is known."""
    plain: list[Node] = []
    special: list[Node] = []
    for node in nodes:
        parts = list(functions.computed(node))
        is_special = any(map(_has_own_rule, parts)) and (is_learnt or not any(map(_turns_on_learning, parts)))
        (special if is_special else plain).append(node)
    return RequiredValues(list(dict.fromkeys([*functions.names_read(*plain), *columns])), special)
