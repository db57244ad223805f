"""Whether a plain regression can do without its dummies, and what to say where it cannot."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from taubands.errors import InputError, LimitError
from taubands.estimators.job import Kind, Requirements
from taubands.limits import Limits
from taubands.models.formula.coding import Block
from taubands.models.formula.factors import factor_parts
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column
from taubands.models.formula.terms import TooWideError, too_wide
from taubands.models.model import Model
from taubands.models.plan import plan_model
from taubands.tables.info import ColumnInfo, TableInfo
from taubands.wording import quoted

MANY_LEVELS = 100  # from which the sparse solver is the faster
_TERMS_PER_COLUMN = 10  # A result may list this many times `max_design_columns` dummies.
_ROW_BYTES, _BASE_MEMORY = 160, 2**29


def factor_blocks(model: Model) -> list[Block]:
    """The terms that are one factor alone."""
    return [block for block in model.blocks if len(block) == 1 and model.variables[block[0][0]].levels]


class Route:
    """For a job with these `requirements`, on a table whose description is `info`."""

    def __init__(self, requirements: Requirements, info: TableInfo | None, limits: Limits) -> None:
        self._requirements = requirements
        self._info = info
        self._limits = limits
        spec = requirements.spec
        self._inferring = spec.inference.method != "none"
        # Errors, effects and the other methods all need a column for each dummy.
        dense = self._inferring or spec.effects or spec.shards or spec.method != "exact"
        self._open = not dense and self._largest is not None

    @cached_property
    def _largest(self) -> ColumnInfo | None:
        """Of the columns that are a factor alone and may have many levels, that with the most seen."""
        is_plain = self._requirements.estimator is Kind.PLAIN and not self._requirements.spec.counterfactual
        if self._info is None or not is_plain:
            return None
        columns = {column.name: column for column in self._info.columns}
        try:
            schema = Schema({name: column.type for name, column in columns.items()}, self._info.value_codes)
            plan = plan_model(self._requirements.spec, schema, self._limits, {}, None)
        except InputError:  # The outline will say it better.
            return None
        alone = [block[0][0] for block in plan.blocks if len(block) == 1]
        sources = [factor_parts(plan.variables[index])[0] for index in alone if plan.widths[index] is None]
        found = (columns[source.name] for source in sources if isinstance(source, Column))
        # Only the levels of text are all counted in advance.
        large = [column for column in found if column.levels is None or column.distinct >= MANY_LEVELS]
        return max(large, key=lambda column: column.distinct, default=None)

    def _advice(self) -> str:
        if self._largest is None:
            return ""
        example = quoted(f"y ~ x | {self._largest.name}")
        listing = " With the inference method `none`, its dummies can be fitted and listed." * self._inferring
        return f"To estimate the other terms, absorb the factor, as in {example}.{listing}"

    @contextmanager
    def limits(self) -> Iterator[Limits]:
        """Those to outline or learn the model under."""
        most = self._limits.max_design_columns * (1 + _TERMS_PER_COLUMN * self._open)
        try:
            yield self._limits.model_copy(update={"max_design_columns": most})
        except TooWideError as error:
            raise self._too_wide(error.cause, error.pointer, self._advice() * error.by_factor) from None

    def _too_wide(self, cause: str, pointer: str | None, advice: str = "") -> LimitError:
        error = too_wide(cause, self._limits)
        more = f" One factor may add {_TERMS_PER_COLUMN} times as many dummies." * self._open
        return LimitError(f"{error.message}{more} {advice}".strip(), error.code, pointer)

    def _check_rest(self, rest: int) -> None:
        if rest > self._limits.max_design_columns:
            cause = f"Beside the dummies of its largest factor, the design would have {rest:,} columns"
            raise self._too_wide(cause, "/formula" if self._requirements.spec.formula else "/covariates")

    def outlined(self, width: int) -> Requirements:
        """The description gives only a least number of levels, so the rows have the last word."""
        if self._open and self._largest:
            self._check_rest(width - self._largest.distinct)
            return replace(self._requirements, sparse_columns=width - 1)
        return self._advised(width)

    def _advised(self, width: int) -> Requirements:
        advice = self._advice() if width >= MANY_LEVELS else ""
        return replace(self._requirements, memory_advice=advice) if advice else self._requirements

    def learnt(self, model: Model) -> Requirements:
        width = len(model.terms)
        if not self._open:
            return self._advised(width)
        sizes = [model.variables[index].width - skip for ((index, skip),) in factor_blocks(model)]
        self._check_rest(width - max(sizes))
        # Only the dense design can be cut into shards.
        memory = _BASE_MEMORY + model.n_obs * (36 * (width - sum(sizes)) + 230 + _ROW_BYTES)
        dense = max(sizes) + 1 < MANY_LEVELS or memory > self._limits.max_job_memory_bytes
        if dense and width <= self._limits.max_design_columns:
            return self._advised(width)
        return replace(
            self._requirements,
            estimator=Kind.DUMMIES,
            sparse_columns=sum(sizes),
            against_shards="/formula",
            row_bytes=_ROW_BYTES,
        )
