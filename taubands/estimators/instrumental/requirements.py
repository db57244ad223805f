"""What an instrumented model requires of a table."""

from taubands.errors import InputError
from taubands.estimators.inputs import named_variables, resolve_quantiles
from taubands.estimators.instrumental.roles import joined_formula, plan_roles
from taubands.estimators.job import Kind, Requirements
from taubands.limits import Limits
from taubands.models.formula.functions import names_read
from taubands.models.formula.resolve import Schema
from taubands.models.formula.sections import split_sections
from taubands.models.outline import Outline
from taubands.spec import Spec, place_of
from taubands.tables.info import TableInfo
from taubands.wording import quoted

EFFECT = "endogeneity"
ROBUST_QUANTILES = "/instruments/robust_quantiles"
_ANY_LENGTH = Limits(max_formula_length=2**31)  # the job's own limits were held to when it was routed


def requirements(spec: Spec) -> Requirements:
    sections = split_sections(spec.formula or "y ~ 1", _ANY_LENGTH)
    if spec.formula is None or sections.endogenous is None:
        message = "`instruments` holds options for a `formula` with instruments, as in `y ~ x | d ~ z`."
        raise InputError(message, "conflicting_options", "/instruments")
    asked = spec.instruments
    if asked and (asked.robust_quantiles or asked.scan) and spec.inference.method == "none":
        message = (
            "`robust_quantiles` and `scan` ask for confidence sets, which the inference method `none` skips."
        )
        raise InputError(message, "conflicting_options", "/instruments")

    def check(outline: Outline, info: TableInfo, limits: Limits) -> None:
        schema = Schema({column.name: column.type for column in info.columns}, info.value_codes)
        structure = plan_roles(spec, schema, limits).structure
        instruments = set(outline.predictors) - set(names_read(*structure.variables, *structure.offsets))
        for pointer, column in named_variables(spec).items():
            if column in instruments:
                message = f"{quoted(column)} is an instrument, so it has no coefficient and no effect."
                raise InputError(message, "unused_column", pointer)
        for tau in (asked and spec.quantiles and asked.robust_quantiles) or ():
            place_of(tau, resolve_quantiles(spec, outline.rows, outline.width), ROBUST_QUANTILES)

    return Requirements(
        spec.model_copy(update={"formula": joined_formula(sections)}),
        Kind.INSTRUMENTAL,
        checks=(check,),
        row_bytes=200,
        value_bytes=12,
    )
