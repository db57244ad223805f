"""What a table's description shows of the levels in a job's rows, before any row is read."""

from functools import cached_property

from taubands.errors import InputError
from taubands.limits import Limits
from taubands.models.formula.factors import factor_parts
from taubands.models.formula.resolve import Schema
from taubands.models.formula.syntax import Column
from taubands.models.outline import Outline
from taubands.models.plan import Plan, plan_model
from taubands.spec import Spec
from taubands.tables.info import TableInfo


def one_cluster(rows: str) -> InputError:
    """`rows` names those that were to be fitted."""
    return InputError(
        f"All rows of {rows} lie in one cluster, so its variance cannot be estimated. Cluster at a "
        "finer level.",
        "one_cluster",
        "/inference/cluster",
    )


class Described:
    """`spec` has the plain formula that the `outline` was made from."""

    def __init__(self, spec: Spec, outline: Outline, info: TableInfo, limits: Limits) -> None:
        self._spec = spec
        self._outline = outline
        self._info = info
        self._limits = limits
        self.columns = {column.name: column for column in info.columns}

    @cached_property
    def _plan(self) -> Plan:
        schema = Schema({name: column.type for name, column in self.columns.items()}, self._info.value_codes)
        # `.` may then take in a column that has another role, which nothing here asks about.
        any_width = self._limits.model_copy(update={"max_design_columns": 2**31})
        return plan_model(self._spec, schema, any_width, {}, None)

    @cached_property
    def factors(self) -> set[str]:
        """The columns that enter the model as factors of their own values."""
        pairs = zip(self._plan.variables, self._plan.widths, strict=True)
        sources = (factor_parts(node)[0] for node, width in pairs if width is None)
        return {source.name for source in sources if isinstance(source, Column)}

    def least_levels(self, name: str) -> int:
        """Those of a column in the rows of one fit. Each row that is left out may take a level with it."""
        spec, missing = self._spec, self._outline.missing
        if spec.subset or spec.by or spec.weights or self._plan.needs.variables:
            return 0
        return max(self.columns[name].distinct - sum(missing.values()) + missing.get(name, 0), 0)

    def has_one_level(self, name: str) -> bool:
        """Whether it is sure that a column has one value at most in the rows of each fit."""
        levels = self.columns[name].levels
        return name == self._spec.by or (levels is not None and len(levels) < 2)
