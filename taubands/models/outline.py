"""All that can be said of a model when a job is submitted, without reading a row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.extras import Extra, pointing_to
from taubands.models.formula import factors, functions
from taubands.models.formula.coding import Variable, term_names, with_reference
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.kinds import Types
from taubands.models.formula.lags import WithLags, with_sources
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column, Node, label, spell
from taubands.models.plan import Plan, plan_model, require_numeric_roles
from taubands.spec import Spec
from taubands.tables.info import ColumnInfo, TableInfo
from taubands.wording import quoted

_Columns = Mapping[str, ColumnInfo]
# Columns with these problems hold what they seem to, so they can be matched as text or converted.
_PLAIN_TEXT = ("stray_text", "numbers_as_text")


@dataclass(frozen=True)
class Outline:
    columns: list[str]  # Every column that the job reads.
    width: int  # Columns of the design: exact where `terms` is known, and otherwise the likely least.
    terms: list[str] | None  # None where only the rows can tell a factor's levels.
    rows: int  # The most that can be used.
    missing: dict[str, int]  # The rows that each column's missing values take from the whole table.
    predictors: list[str]  # The columns that the terms and offsets read. A lag counts as one.
    lags: list[str] = field(default_factory=list)  # The lagged columns that the job adds to the table.


def outline_model(
    spec: Spec,
    info: TableInfo,
    limits: Limits,
    *,
    extras: Mapping[str, Extra] | None = None,
    subset: str | None = None,
) -> Outline:
    """Raises InputError or LimitError, with a pointer, for a model that this table cannot serve."""
    own = {column.name: column for column in info.columns}
    columns = WithLags(own)

    def planned(types: Types) -> Plan:
        return plan_model(
            spec, Schema(types, info.value_codes, info.non_detects), limits, extras or {}, subset
        )

    plan = _checked_plan(planned, spec, columns)
    for node in (plan.response, *plan.variables, *plan.offsets):
        Rows({}).check_constants(node)
    for extra, node in plan.extras.values():
        with pointing_to(extra.pointer):
            Rows({}).check_constants(node)
    missing = {name: columns[name].missing for name in plan.needs.columns if columns[name].missing}
    for name, count in missing.items():
        if count == info.n_rows:
            raise InputError(f"{quoted(name)} has no values.", "no_rows", plan.columns[name])
    # Without the rows, nothing bounds what a subset or `cut` leaves out.
    lost = info.n_rows if plan.subset or plan.needs.variables else sum(missing.values())
    lags = [name for name in plan.columns if name not in own]
    lost = info.n_rows if lags else lost
    variables = [_variable(*pair, columns, lost) for pair in zip(plan.variables, plan.widths, strict=True)]
    if plan.limit_role:  # A blank limit need not cost its row.
        read = functions.names_read(plan.response, *plan.variables, *plan.offsets)
        spared = set(functions.names_read(plan.extras[plan.limit_role][1])) - set(read)
        missing = {name: count for name, count in missing.items() if name not in spared}
    width = plan.checked_width([variable.width for variable in variables], limits)
    found = [variable for variable, known in zip(variables, plan.widths, strict=True) if known is None]
    is_open = found and (lost or spec.weights or any(factor.levels is None for factor in found))
    return Outline(
        columns=[name for name in plan.columns if name in own],
        width=width,
        terms=None if is_open else term_names(plan.intercept, plan.blocks, variables),
        rows=info.n_rows - max(missing.values(), default=0),
        missing=missing,
        predictors=functions.names_read(*plan.variables, *plan.offsets),
        lags=lags,
    )


def _checked_plan(planned: Callable[[Types], Plan], spec: Spec, columns: _Columns) -> Plan:
    """Plan the model, refusing a column with a problem unless it serves as a label."""
    types: Types = {name: column.type for name, column in columns.items()}
    try:
        plan = planned(types)
        _refuse_problems(plan, spec, columns)
        require_numeric_roles(plan, spec, types)
    except InputError as error:
        if error.code in (
            "not_numeric",
            "text_response",
            "invalid_formula",
            "invalid_weights",
            "unordered_time",
        ):
            _explain_text(error, planned, spec, columns)
        raise
    return plan


def _explain_text(error: InputError, planned: Callable[[Types], Plan], spec: Spec, columns: _Columns) -> None:
    """A column that was meant to be numeric is better refused for what kept it from being so."""
    doubts = {name: doubt for name, c in columns.items() if (doubt := c.problem or c.caution) and not c.codes}
    meant: Types = {
        name: column.type if name not in doubts else "date" if "date" in doubts[name].code else "number"
        for name, column in columns.items()
    }
    try:
        plan = planned(meant)
    except InputError:
        plan = None
    if plan:
        _refuse_problems(plan, spec, columns, as_text=())
    for name, doubt in doubts.items():
        if name in with_sources(list(error.text_columns)):
            code = doubt.code if columns[name].problem else error.code
            raise InputError(f"{error.message} {doubt.message}", code, error.pointer) from None


def _refuse_problems(
    plan: Plan, spec: Spec, columns: _Columns, as_text: tuple[str, ...] = _PLAIN_TEXT
) -> None:
    labels = [node for extra, node in plan.extras.values() if extra.kind == "label"]
    numbers = [node for extra, node in plan.extras.values() if extra.kind == "number"]
    nodes = [plan.response, *plan.variables, *plan.offsets, *numbers]
    nodes += [node for node in labels if not isinstance(node, Column)]
    nodes += [Column(0, spec.weights.column)] if spec.weights else []
    uses = [use for node in nodes for use in _uses(node, ())]
    for name, harmless in [*uses, *(_uses(plan.subset, as_text) if plan.subset else ())]:
        if (problem := columns[name].problem) and problem.code not in harmless:
            raise InputError(problem.message, problem.code, plan.columns[name])


def _uses(node: Node, harmless: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The columns whose values count, each with the problems that do no harm there."""
    if isinstance(node, Column):
        yield node.name, harmless
    for operand in functions.operands(node):
        if not (isinstance(operand, Column) and functions.is_call(node, (*functions.FACTORS, "is.na"))):
            yield from _uses(
                operand, _PLAIN_TEXT if functions.is_call(node, functions.CONVERSIONS) else harmless
            )


def _variable(node: Node, width: int | None, columns: _Columns, lost: int) -> Variable:
    if width is not None:
        return Variable(expression=spell(node), width=width)
    source, reference = factors.factor_parts(node)
    if not isinstance(source, Column):
        return Variable(expression=spell(node), width=2)
    column = columns[source.name]
    levels = column.levels and with_reference(column.levels, reference, label(source))
    # Each row that is lost for another reason than this column's gaps may take a level with it.
    least = max(column.distinct - (lost - column.missing), min(column.distinct, 2))
    return Variable(expression=spell(node), width=least, levels=levels)
