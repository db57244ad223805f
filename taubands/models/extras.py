"""Expressions that stand beside the formula: a subset, a censoring limit, a group, a changed column."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from typing import Literal

from pydantic import BaseModel, Field

from taubands.errors import InputError, Notice
from taubands.limits import Limits
from taubands.models.formula import functions, syntax
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.kinds import is_factor, kind_of, require_number
from taubands.models.formula.parser import parse_expression
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Node, formula_error, label, spell
from taubands.tables.info import ColumnType
from taubands.wording import quoted

ExtraKind = Literal["number", "label"]
SUBSET = "/subset"


@dataclass(frozen=True)
class Extra:
    """A value for each row, in the formula language. Its errors point to `pointer`."""

    expression: str
    pointer: str
    kind: ExtraKind
    is_limit: bool = False  # Whether the response is censored at it.
    warning: Notice | None = None  # For the result, on how it was understood.
    optional: bool = False  # Whether a row that lacks it is kept, with NaN or null there.


class StoredExtra(BaseModel):
    expression: str
    label: str
    pointer: str
    kind: ExtraKind
    columns: dict[str, ColumnType]  # Those that it reads.
    optional: bool = Field(False, exclude_if=lambda optional: not optional)


def quote_column(name: str) -> str:
    """The expression for a column, whatever its name."""
    return spell(syntax.Column(0, name))


def quote_value(value: str | float | bool | date) -> str:
    """The expression for a constant, such as one level of a factor."""
    if isinstance(value, bool):
        return spell(syntax.Boolean(0, value))
    if isinstance(value, str | date):
        return spell(syntax.Text(0, str(value)))
    return repr(float(value))


@contextmanager
def pointing_to(pointer: str | None) -> Iterator[None]:
    """Lay the errors of an expression at the field that holds it."""
    try:
        yield
    except InputError as error:
        if pointer is None:
            raise
        message = error.message
        if pointer != "/formula":
            for start in (
                " of the formula: ",
                "The formula has ",
                " the formula ends ",
                " the formula nests ",
            ):
                message = message.replace(start, start.replace("formula", "expression"), 1)
        raise error.reworded(message, pointer) from None


def read_expression(text: str, schema: Schema, limits: Limits, as_number: bool) -> Node:
    """Parse an expression, and check its names. Its types are still to be checked."""
    node = schema.named(syntax.ungrouped(parse_expression(text, limits)))
    schema.require(dict.fromkeys(functions.names_read(node), "/formula"))
    return schema.decoded(node, as_number)


def refuse_learning(node: Node, reason: str) -> None:
    if calls := functions.learnt_calls(node):
        raise formula_error(f"{quoted(label(calls[0]))} learns from the rows, {reason}.", calls[0].at)


def check_extra(extra: Extra, schema: Schema, limits: Limits) -> Node:
    with pointing_to(extra.pointer):
        node = read_expression(extra.expression, schema, limits, extra.kind == "number")
        if extra.kind == "number":
            require_number(node, schema.types)
        else:
            is_factor(node, schema.types)
        if not functions.data_columns(node):
            (Rows({}).numbers if extra.kind == "number" else Rows({}).check_constants)(node)
        return node


def check_subset(subset: str, schema: Schema, limits: Limits) -> Node:
    with pointing_to(SUBSET):
        node = read_expression(subset, schema, limits, as_number=False)
        if kind_of(node, schema.types) != "boolean":
            example = quoted(f"{spell(node, shown=True)} == ...")
            raise formula_error(f"a subset is a condition that is true or false, such as {example}.", node.at)
        if not functions.data_columns(node):
            raise formula_error("the subset uses no column.", node.at)
        refuse_learning(node, "but the subset is taken before anything is learnt")
        return node
