"""Which of a time's two values a calculation uses: its instant, or what the clock of its zone shows.

A trend, and the time between two events, count instants. Whatever cuts time into days or hours reads the
clock, and so does a comparison with a date or a time that has no zone.
"""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

import polars as pl

from taubands.models.formula import functions, syntax
from taubands.models.formula.syntax import Node
from taubands.tables.zones import in_zone, instants, zone_of

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CYCLIC = ("floor", "ceiling", "trunc", "round", "as.integer", "sin", "cos", "tan")


def days(text: str, zone: str | None = None) -> float:
    """An ISO date or time as days since 1970, to compare with the instants of a column of that zone.

    A column without a zone is taken to be on the clock of the text, whatever its offset.
    """
    moment = datetime.fromisoformat(text)
    if zone is None:
        moment = moment.replace(tzinfo=UTC)
    elif moment.tzinfo is None:
        moment = instants(in_zone(pl.Series([moment]), zone))[0].replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) / 86_400e6


def is_cyclic(node: Node) -> bool:
    """Whether it rounds its argument, or repeats along it."""
    if isinstance(node, syntax.Chain):
        return any(sign in ("%%", "%/%") for sign, _ in node.rest)
    return functions.is_call(node, _CYCLIC)


def zones_read(node: Node, columns: Mapping[str, pl.Series]) -> list[str | None]:
    """The zone of each column of dates or times in a tree."""
    dtypes = (columns[name].dtype for name in functions.names_read(node))
    return [zone_of(dtype) for dtype in dtypes if dtype.is_temporal()]


def reads_clock(node: Node, columns: Mapping[str, pl.Series]) -> bool:
    """Whether the times in this calculation count as their clocks show them."""
    is_arithmetic = isinstance(node, syntax.Chain) and node.rest[0][0] not in ("&", "|")
    if not (is_arithmetic or is_cyclic(node) or functions.is_call(node, functions.EXTREMES)):
        return False
    zones = zones_read(node, columns)
    if len(zones) != 1:
        return None in zones
    return any(is_cyclic(part) and zones_read(part, columns) for part in functions.computed(node))


def quoted_times(node: Node) -> tuple[Node, list[str]] | None:
    """What a comparison or `%in%` sets against values in quotes, and those. None for any other node."""
    if sides := syntax.membership(node):
        values = [value for value in functions.literals(sides[1]) if isinstance(value, str)]
        return (sides[0], values) if values else None
    if isinstance(node, syntax.Chain) and node.rest[0][0] in syntax.COMPARISONS:
        left, right = node.first, node.rest[0][1]
        for subject, other in ((left, right), (right, left)):
            if isinstance(other, syntax.Text):
                return subject, [other.value]
    return None
