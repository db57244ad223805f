"""Tie the names in a tree to a table: its columns, the constants, and the codes behind value labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubands.errors import InputError
from taubands.models.formula import dialects, functions, lags, syntax
from taubands.models.formula.kinds import Types, kind_of
from taubands.models.formula.syntax import Call, Chain, Column, Node, formula_error
from taubands.wording import quoted

_TAKE_TEXT = (*functions.FACTORS, "is.na", syntax.DECODE)


@dataclass(frozen=True)
class Schema:
    types: Types
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # Of each labelled column.
    non_detects: Mapping[str, str] = field(default_factory=dict)  # The decimal mark of each such column.
    is_timed: bool = False  # Whether lags may be taken.

    def timed(self) -> "Schema":
        """For a job with `time`, in which every column has lags."""
        return Schema(
            lags.WithLags(self.types), lags.WithLags(self.codes), lags.WithLags(self.non_detects), True
        )

    def unknown(self, name: str) -> str:
        return f"the table has no column {quoted(name)}. {dialects.column_hint(name, self.types)}"

    def require(self, pointers: Mapping[str, str]) -> None:
        """Refuse a name, at its pointer, that is no column or an unusable one."""
        for name, pointer in pointers.items():
            if name not in self.types:
                raise InputError("T" + self.unknown(name)[1:], "unknown_column", pointer)
            if self.types[name] == "other":
                message = f"{quoted(name)} holds lists, records or bytes, which a model cannot use."
                raise InputError(message, "unusable_column", pointer)

    def named(self, node: Node) -> Node:
        """Refuse unknown names and functions. A column takes precedence over a constant."""
        if not isinstance(node, Column):
            node = functions.with_operands(node, [self.named(part) for part in functions.operands(node)])
            return self._lagged(node) if isinstance(node, Call) and node.function in functions.LAGS else node
        if node.name in self.types:
            return node
        if constant := dialects.constant_name(node.name):
            return syntax.Constant(node.at, constant)
        raise formula_error(self.unknown(node.name), node.at, "unknown_column")

    def _lagged(self, call: Call) -> Node:
        if not self.is_timed:
            message = (
                f"`{call.function}` can stand only in the formula or the subset of a job with `time`, which "
                "names the column that orders the rows."
            )
            raise formula_error(message, call.at, "time_required")
        return lags.resolved(call)

    def decoded(self, node: Node, as_number: bool = False) -> Node:
        """A labelled column is a factor, but gives its codes wherever only a number will do."""
        if not self.codes:
            return node
        if not isinstance(node, Column):
            wanted = zip(functions.operands(node), self._need_numbers(node, as_number), strict=False)
            return functions.with_operands(node, [self.decoded(*pair) for pair in wanted])
        if not (as_number and (codes := self.codes.get(node.name))):
            return node
        labels = Call(node.at, "c", tuple((None, syntax.Text(node.at, text)) for text in codes))
        values = Call(node.at, "c", tuple((None, _number(code, node.at)) for code in codes.values()))
        return Call(node.at, syntax.DECODE, ((None, node), (None, labels), (None, values)))

    def unmarked(self, node: Node) -> Node:
        """For a censored response, a cell such as `<0.5` is the number 0.5."""
        if isinstance(node, Column) and (mark := self.non_detects.get(node.name)):
            return Call(node.at, syntax.UNMARK, ((None, node), (None, syntax.Text(node.at, mark))))
        if isinstance(node, Chain) and any(isinstance(part, syntax.Text) for part in syntax.children(node)):
            return node
        if syntax.membership(node):
            return node
        return functions.with_operands(node, [self.unmarked(part) for part in functions.operands(node)])

    def _need_numbers(self, node: Node, inherited: bool) -> list[bool]:
        parts = functions.operands(node)
        if sides := syntax.membership(node):
            return [not any(isinstance(value, str) for value in functions.literals(sides[1]))]
        if isinstance(node, syntax.Group) or functions.is_call(node, ("I", syntax.LAGGED)):
            return [inherited]
        if functions.is_call(node, ("ifelse",)):
            return [True, *[inherited or not all(map(self._may_be_text, parts[1:]))] * 2]
        if isinstance(node, Chain) and node.rest[0][0] in ("==", "!="):
            return [not all(map(self._may_be_text, parts))] * len(parts)
        if isinstance(node, Call) and node.function in _TAKE_TEXT:
            levels = functions.bind(node).get("levels")
            return [levels is not None and not any(isinstance(v, str) for v in functions.literals(levels))]
        return [True] * len(parts)

    def _may_be_text(self, node: Node) -> bool:
        try:
            return kind_of(node, self.types) in ("text", "missing")
        except InputError:  # It calculates with a labelled column.
            return False


def _number(value: float, at: int) -> Node:
    return syntax.Unary(at, "-", syntax.Number(at, -value)) if value < 0 else syntax.Number(at, float(value))
