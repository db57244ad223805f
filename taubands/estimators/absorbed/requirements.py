"""What absorbed effects require of a table, and the options that they cannot honour."""

from dataclasses import replace
from functools import partial

from taubands.errors import InputError, Notice
from taubands.estimators.absorbed.factors import absorbed_extras, roles_by_factor, too_many_levels
from taubands.estimators.job import Kind, Requirements
from taubands.limits import Limits
from taubands.models.extras import Extra, quote_column
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_expression
from taubands.models.formula.sections import split_sections
from taubands.models.formula.spellings import from_ivreg
from taubands.models.outline import Outline
from taubands.options.base import conflict
from taubands.spec import Spec
from taubands.tables.info import TableInfo
from taubands.tables.tally import MOST_TRACKED
from taubands.wording import quoted

TIME = "time"
# The formula was held to the service's own limits when its analysis was chosen.
_ANY_LENGTH = Limits(max_formula_length=2**31, max_formula_depth=100)


def requirements(spec: Spec) -> Requirements:
    sections = None if spec.formula is None else split_sections(spec.formula, _ANY_LENGTH)
    if sections is None or sections.absorbed is None:
        raise conflict(
            "`fixed_effects` needs a `formula` with factors after a bar, as in `y ~ x | firm`.",
            "fixed_effects",
        )
    _refuse_options(spec)
    extras = absorbed_extras(sections.absorbed)
    checks = [partial(_check, spec, extras)]
    if not spec.fixed_effects and (meant := from_ivreg(sections.response, sections.terms, sections.absorbed)):
        advice = f"To R's ivreg, this formula lists instruments. For that model, write `{meant}`."
        message = f"The columns after the bar were absorbed as fixed effects. {advice}"
        first = next(iter(extras))
        extras[first] = replace(extras[first], warning=Notice(code="ivreg_spelling", message=message))
        checks.insert(0, partial(_refuse_measurements, extras, advice))
    if spec.fixed_effects and spec.fixed_effects.time is not None:
        extras[TIME] = Extra(quote_column(spec.fixed_effects.time), "/fixed_effects/time", "label")
    return Requirements(
        spec.model_copy(update={"formula": sections.formula}),
        Kind.ABSORBED,
        extras=extras,
        row_bytes=120 + 40 * len(extras),
        checks=tuple(checks),
    )


def _refuse_options(spec: Spec) -> None:
    if spec.fixed_effects and spec.fixed_effects.jackknife:
        if spec.weights and spec.weights.kind == "frequency":
            message = "`jackknife` splits rows, so it cannot go with frequency `weights`. Repeat the rows."
            raise conflict(message, "fixed_effects/jackknife")
        if spec.inference.method in ("score", "kernel") and not spec.inference.corrected:
            other = "correction: none" if spec.inference.robust else "robust: false"
            raise conflict(f"`jackknife` cannot go with `{other}`.", "fixed_effects/jackknife")


def _refuse_measurements(
    extras: dict[str, Extra], advice: str, outline: Outline, info: TableInfo, limits: Limits
) -> None:
    """A column in which nearly every row has a value of its own is no factor, and would absorb everything."""
    absorbed = names_read(*(parse_expression(extra.expression, limits) for extra in extras.values()))
    for column in info.columns:
        # Only the leading rows were counted, in which a panel's ids may all differ too. Those are no terms.
        counted = min(info.n_rows, MOST_TRACKED) if column.name in outline.predictors else info.n_rows
        if column.name in absorbed and column.type == "number" and column.distinct > 0.9 * counted:
            message = f"Columns after the bar are fixed effects, but {quoted(column.name)} is no factor."
            raise InputError(f"{message} {advice}", "invalid_formula", "/formula")


def _check(spec: Spec, extras: dict[str, Extra], outline: Outline, info: TableInfo, limits: Limits) -> None:
    columns = {quote_column(column.name): column for column in info.columns}
    if TIME in extras and columns[extras[TIME].expression].type == "text":
        message = "`time` must be a column of numbers or dates, since text has no sure order."
        raise InputError(message, "not_numeric", "/fixed_effects/time")
    factors = [
        parse_expression(extras[role].expression, limits)
        for roles in roles_by_factor(extras)
        for role in roles
    ]
    for number, effect in enumerate(spec.effects or ()):
        if effect.variable in names_read(*factors):
            message = (
                f"The effects of {quoted(effect.variable)} are absorbed, so its marginal effect has no "
                "errors. Write it as a term before the bar."
            )
            raise InputError(message, "not_estimable", f"/effects/{number}/variable")
    if spec.subset or spec.by or spec.weights or outline.missing:
        return  # Rows that are left out may take levels with them.
    named = ([extras[role].expression for role in roles] for roles in roles_by_factor(extras))
    levels = {
        "^".join(parts): max(columns[p].distinct if p in columns else 1 for p in parts) for parts in named
    }
    if error := too_many_levels(levels, outline.width - 1, limits):
        raise error
