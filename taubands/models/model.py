"""What a model learns from the whole table before any design is built: levels, knots and means."""

from collections.abc import Mapping
from typing import Literal

import polars as pl
from pydantic import BaseModel, Field

from taubands.errors import InputError, Notice
from taubands.limits import Limits
from taubands.models.detection import complete_limits
from taubands.models.extras import Extra, StoredExtra
from taubands.models.formula.coding import Block, Variable, term_names
from taubands.models.formula.functions import names_read
from taubands.models.formula.lags import WithLags
from taubands.models.formula.relations import Relation
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Node, label, spell
from taubands.models.history import History, learn_history, with_lags
from taubands.models.learning import Passes, learn_variables
from taubands.models.plan import plan_model, replicate_columns, require_numeric_roles
from taubands.models.rounding import Rounding, check_rounding
from taubands.models.warnings import offset_warnings, reading_warnings
from taubands.options.sampling import ReplicateWeights, Time
from taubands.spec import Spec, Weights
from taubands.tables.columns import column_type
from taubands.tables.info import ColumnType, TableInfo
from taubands.tables.zones import zone_of


class Model(BaseModel):
    """Everything needed to encode any rows the same way. Results store it as JSON."""

    format: Literal[1, 2] = 1  # 2 has offsets, which a reader of 1 would leave out of its predictions.
    terms: list[str]
    response: str  # Its label.
    n_rows: int  # Of the table: those used, those dropped and those outside the subset.
    n_obs: int
    n_dropped: int
    n_outside: int = 0
    missing: dict[str, int] = {}  # The rows that each column's missing values took.
    warnings: list[Notice]
    columns: list[str]  # Every column that is read.
    predictors: dict[str, ColumnType]  # Those that a prediction needs.
    weights: Weights | None
    cluster: str | None
    strata: str | None
    crossed_cluster: str | None = Field(None, exclude_if=lambda name: name is None)  # The second of two.
    time: Time | None = Field(None, exclude_if=lambda time: time is None)
    # With the names of their columns in place of a pattern.
    replicate_weights: ReplicateWeights | None = Field(None, exclude_if=lambda weights: weights is None)
    history: History | None = Field(None, exclude_if=lambda history: history is None)  # With lags.
    rounding: Rounding | None = Field(None, exclude_if=lambda rounding: rounding is None)
    response_expression: str
    intercept: bool
    variables: list[Variable]
    blocks: list[Block]
    learnt: dict[str, list[float]]
    offsets: list[str] = []
    subset: str | None = None
    extras: dict[str, StoredExtra] = {}  # By role.
    codes: dict[str, dict[str, float]] = {}  # Of the labelled columns among `columns`.
    # Of the times among `columns` that have a zone. New rows are put in it, or else in UTC.
    zones: dict[str, str] = Field({}, exclude_if=lambda zones: not zones)
    relations: list[Relation] = []  # Known only after the fit.

    @property
    def predictor_columns(self) -> list[str]:
        return list(self.predictors)

    @property
    def sampling_columns(self) -> list[str]:
        """Those that say how the rows were sampled, apart from their weights."""
        named = [self.strata, self.cluster, self.crossed_cluster]
        named += [self.time.column, self.time.unit] if self.time else []
        named += self.replicate_weights.columns if self.replicate_weights else []
        return [name for name in dict.fromkeys(named) if name is not None]

    @property
    def counts_rows(self) -> bool:
        """Whether the weights are frequencies."""
        return self.weights is not None and self.weights.kind == "frequency"


def learn_model(
    frame: pl.LazyFrame,
    spec: Spec,
    limits: Limits,
    *,
    info: TableInfo | None = None,
    extras: Mapping[str, Extra] | None = None,
    subset: str | None = None,
) -> Model:
    """Check every row that the model uses, and learn its encoding. Only lags take memory that grows with it.

    The table's `info` gives the codes of labelled columns, and the warnings on how its columns were read.
    """
    dtypes = frame.collect_schema()
    types: Mapping[str, ColumnType] = {name: column_type(dtype) for name, dtype in dtypes.items()}
    zones: Mapping[str, str] = {name: zone for name, dtype in dtypes.items() if (zone := zone_of(dtype))}
    codes: Mapping[str, dict[str, float]] = info.value_codes if info else {}
    schema = Schema(types, codes, info.non_detects if info else {})
    plan = plan_model(spec, schema, limits, extras or {}, subset)
    require_numeric_roles(plan, spec, types)
    plan.checked_width([width or 1 for width in plan.widths], limits)
    history, on_steps = learn_history(frame, spec.time, plan.columns)
    frame = with_lags(frame, history, plan.columns)
    if spec.time:
        types, zones, codes = WithLags(types), WithLags(zones), WithLags(codes)
    plan, on_limits = complete_limits(frame, plan)
    passes = Passes(frame, plan, spec.weights)
    variables, warnings = learn_variables(plan, passes, limits)
    warnings += on_steps + on_limits + offset_warnings(plan, types, zones)
    rounding = Rounding(step=spec.rounded_to, seed=spec.inference.seed) if spec.rounded_to else None
    if rounding:
        warnings += check_rounding(passes.again(plan.response), plan.response, rounding.step)
    warnings += [extra.warning for extra, _ in plan.extras.values() if extra.warning]
    if not plan.checked_width([variable.width for variable in variables], limits):
        raise InputError("The model has no terms that vary.", "invalid_formula", plan.pointer)

    def typed(*nodes: Node) -> dict[str, ColumnType]:
        return {name: types[name] for name in names_read(*nodes)}

    clusters, replicates = spec.inference.clusters, spec.inference.replicate_weights
    return Model(
        format=2 if plan.offsets else 1,
        terms=term_names(plan.intercept, plan.blocks, variables),
        response=label(plan.response),
        n_rows=passes.filter.n_rows,
        n_obs=passes.filter.n_kept,
        n_dropped=passes.filter.n_dropped,
        n_outside=passes.filter.n_outside,
        missing=dict(passes.filter.missing + passes.filter.valueless),
        warnings=(reading_warnings(info, plan, variables) if info else []) + warnings,
        columns=list(plan.columns),
        predictors=typed(*plan.variables, *plan.offsets),
        weights=spec.weights,
        cluster=clusters[0] if clusters else None,
        crossed_cluster=clusters[1] if len(clusters) > 1 else None,
        time=spec.time,
        history=history,
        rounding=rounding,
        replicate_weights=replicates
        and replicates.model_copy(update={"columns": replicate_columns(spec, types)}),
        strata=spec.inference.strata,
        response_expression=spell(plan.response),
        intercept=plan.intercept,
        variables=variables,
        blocks=plan.blocks,
        learnt=passes.learnt,
        offsets=[spell(offset) for offset in plan.offsets],
        subset=plan.subset and spell(plan.subset),
        codes={name: codes[name] for name in plan.columns if name in codes},
        zones={name: zones[name] for name in plan.columns if name in zones},
        extras={
            role: StoredExtra(
                expression=spell(node),
                label=label(node),
                pointer=extra.pointer,
                kind=extra.kind,
                optional=extra.optional,
                columns=typed(node),
            )
            for role, (extra, node) in plan.extras.items()
        },
    )
