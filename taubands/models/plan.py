"""A spec's model, checked against a table's column names and types. No rows are needed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.extras import SUBSET, Extra, check_extra, check_subset
from taubands.models.formula import functions, syntax
from taubands.models.formula.coding import Block, code_terms, design_width
from taubands.models.formula.functions import names_read
from taubands.models.formula.gaps import RequiredValues, required_values
from taubands.models.formula.kinds import Types, blaming, kind_of, require_number, variable_width
from taubands.models.formula.lags import WithLags, lag_parts, lags_among, one_lag_each, with_sources
from taubands.models.formula.parser import parse_formula
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column, Node, formula_error, label
from taubands.models.formula.terms import Expansion, expand_terms, too_wide
from taubands.models.history import refuse_many_lags
from taubands.models.rounding import ROUNDED_TO, obstacle
from taubands.models.time_steps import TIME_COLUMN
from taubands.options.sampling import REPLICATE_COLUMNS
from taubands.options.validation import TRAINING
from taubands.spec import Spec
from taubands.tables.info import ROW_NAMES
from taubands.wording import quoted


@dataclass(frozen=True)
class Plan:
    response: Node
    intercept: bool
    variables: list[Node]
    widths: list[int | None]  # None for a factor.
    blocks: list[Block]
    offsets: list[Node]
    extras: dict[str, tuple[Extra, Node]]  # By role.
    subset: Node | None
    needs: RequiredValues
    columns: dict[str, str]  # Every column used, with a pointer to the field that names it.
    pointer: str  # The field that holds the terms.

    @property
    def nodes(self) -> list[Node]:
        """All that is computed for the rows in use."""
        return [self.response, *self.variables, *self.offsets, *(node for _, node in self.extras.values())]

    @property
    def limit_role(self) -> str | None:
        """The extra at which the response is censored."""
        return next((role for role, (extra, _) in self.extras.items() if extra.is_limit), None)

    def checked_width(self, widths: list[int], limits: Limits) -> int:
        """The design's width when its variables have `widths`, if the limit allows it."""
        width = design_width(self.intercept, self.blocks, widths)
        if width > limits.max_design_columns:
            cause = f"The design would have at least {min(width, 10**15):,} columns"
            widest = widths.index(max(widths))
            if self.widths[widest] is None:
                cause += f", as {quoted(label(self.variables[widest]))} has {widths[widest]:,} levels or more"
            raise too_wide(cause, limits, self.pointer, by_factor=self.widths[widest] is None)
        return width


def _design_columns(spec: Spec, names: Iterable[str]) -> dict[str, str]:
    inference, time = spec.inference, spec.time
    named = [
        (inference.strata, "/inference/strata"),
        *((name, "/inference/cluster") for name in inference.clusters),
        (spec.weights.column if spec.weights else None, "/weights/column"),
        (time.column if time else None, TIME_COLUMN),
        (time.unit if time else None, "/time/unit"),
        *((name, REPLICATE_COLUMNS) for name in replicate_columns(spec, names)),
    ]
    return {name: pointer for name, pointer in named if name is not None}


def replicate_columns(spec: Spec, names: Iterable[str]) -> list[str]:
    replicates = spec.inference.replicate_weights
    return replicates.among(names, spec.weights.column) if replicates and spec.weights else []


def _from_formula(
    formula: str, schema: Schema, limits: Limits, other_roles: Iterable[str]
) -> tuple[Node, Expansion, dict[str, str]]:
    response, right = parse_formula(formula, limits)
    response, right = schema.named(syntax.ungrouped(response)), schema.named(one_lag_each(right))
    taken = {ROW_NAMES, TRAINING, *names_read(response), *other_roles}
    if schema.is_timed:
        taken.update(with_sources(names_read(response)), lags_among(schema.types))
    expansion = expand_terms(right, [name for name in schema.types if name not in taken], limits)
    for term in expansion.terms:
        if len(term) == 1 and (variable := expansion.variables[term[0]]) == response:
            raise formula_error(f"the response {quoted(label(response))} is also a term.", variable.at)
    if not expansion.terms and not expansion.intercept:
        raise formula_error("the model has no terms.", right.at)
    names = names_read(response, *expansion.variables, *expansion.offsets)
    return response, expansion, dict.fromkeys(names, "/formula")


def _from_lists(response: str, covariates: list[str]) -> tuple[Node, Expansion, dict[str, str]]:
    pointers = {response: "/response"}
    for position, name in enumerate(covariates):
        if name == response:
            message = f"The response {quoted(name)} is also a covariate."
            raise InputError(message, "invalid_formula", f"/covariates/{position}")
        pointers.setdefault(name, f"/covariates/{position}")
    variables: list[Node] = [Column(0, name) for name in pointers if name != response]
    return Column(0, response), Expansion(True, variables, [(j,) for j in range(len(variables))]), pointers


def _checked_offset(offset: Node, types: Types) -> Node:
    require_number(functions.operands(offset)[0], types)
    if not names_read(offset):
        raise formula_error(f"{quoted(label(offset))} uses no column.", offset.at)
    return offset


def _require_ordered(name: str, types: Types) -> None:
    if types[name] in ("text", "boolean"):
        message = (
            f"{quoted(name)} is {'text' if types[name] == 'text' else 'true or false'}, which has no order. "
            '`time` needs numbers, or dates or times such as "2024-01-31 14:30".'
        )
        raise blaming(InputError(message, "unordered_time", TIME_COLUMN), name)


def plan_model(
    spec: Spec, schema: Schema, limits: Limits, extras: Mapping[str, Extra], subset: str | None
) -> Plan:
    schema = schema.timed() if spec.time else schema
    beside = {role: (extra, check_extra(extra, schema, limits)) for role, extra in extras.items()}
    condition = None if subset is None else check_subset(subset, schema, limits)
    sampling = _design_columns(spec, schema.types)
    if spec.response is None:
        taken = names_read(
            *(node for extra, node in beside.values() if extra.kind == "label" or extra.is_limit)
        )
        response, expansion, columns = _from_formula(spec.formula or "", schema, limits, [*sampling, *taken])
    else:
        response, expansion, columns = _from_lists(spec.response, spec.covariates or [])
    others = [(name, extra.pointer) for extra, node in beside.values() for name in names_read(node)]
    others += [(name, SUBSET) for name in names_read(condition)] if condition else []
    for name, pointer in [*sampling.items(), *others]:
        columns.setdefault(name, pointer)
    schema.require(columns)
    if spec.time:
        _require_ordered(spec.time.column, schema.types)
        refuse_many_lags(columns)
        for name in lags_among(columns):
            if (source := lag_parts(name)[0]) in schema.types:
                columns.setdefault(source, columns[name])
    response = schema.decoded(response, as_number=True)
    if any(extra.is_limit for extra in extras.values()):
        response = schema.unmarked(response)
    variables = [schema.decoded(variable) for variable in expansion.variables]
    offsets = [_checked_offset(schema.decoded(offset), schema.types) for offset in expansion.offsets]
    widths = [variable_width(variable, schema.types) for variable in variables]
    return Plan(
        response=response,
        intercept=expansion.intercept,
        variables=variables,
        widths=widths,
        blocks=code_terms(expansion, [width is None for width in widths]),
        offsets=offsets,
        extras=beside,
        subset=condition,
        needs=required_values(
            [
                response,
                *variables,
                *offsets,
                *(node for extra, node in beside.values() if not extra.optional),
            ],
            sampling,
        ),
        columns=columns,
        pointer="/formula" if spec.response is None else "/covariates",
    )


def require_numeric_roles(plan: Plan, spec: Spec, types: Types) -> None:
    """The response and the weights must be numbers, and the response one that `rounded_to` can spread."""
    types = WithLags(types)
    if not names_read(plan.response):
        raise formula_error("the response uses no column.", plan.response.at)
    if kind_of(plan.response, types) == "text":
        error = InputError(
            f"The response {quoted(label(plan.response))} is text; quantile regression needs a number.",
            "text_response",
            "/formula" if spec.response is None else "/response",
        )
        raise blaming(error, *names_read(plan.response))
    if spec.weights and types[spec.weights.column] not in ("integer", "number", "boolean"):
        message = f"The weights in {quoted(spec.weights.column)} are not numbers."
        raise blaming(InputError(message, "invalid_weights", "/weights/column"), spec.weights.column)
    if spec.rounded_to is not None and (reason := obstacle(spec, plan.response, types)):
        raise InputError(reason, "conflicting_options", ROUNDED_TO)
