"""Settling a job's quantiles, and checking the terms and columns that its options name."""

import math
from collections.abc import Collection

from taubands.errors import InputError
from taubands.spec import Grid, Spec
from taubands.wording import quoted, suggestion


def resolve_quantiles(spec: Spec, count: float, k: int, default: list[float] | None = None) -> list[float]:
    """Sorted and distinct. The default grid leaves 15 rows per coefficient in each tail, within reason."""
    chosen = spec.quantiles or default
    if chosen is None:
        edge = min(max(math.ceil(1500 * k / max(count, 1) - 1e-9), 5), 30)
        return [step / 100 for step in range(edge, 101 - edge)]
    return sorted(set(chosen.points() if isinstance(chosen, Grid) else chosen))


def require_term(term: str, terms: list[str], pointer: str) -> None:
    if term not in terms:
        message = f"The model has no term {quoted(term)}. {suggestion(term, terms)}"
        raise InputError(message.strip(), "unknown_term", pointer)


def require_predictor(column: str, predictors: Collection[str], pointer: str) -> None:
    if column not in predictors:
        advice = suggestion(column, predictors) if predictors else ""
        raise InputError(
            f"No term of the model uses a column {quoted(column)}. {advice}".strip(), "unused_column", pointer
        )


def named_variables(spec: Spec) -> dict[str, str]:
    """The columns that the job's marginal effects and joint tests are about, by their pointers."""
    effects = {f"/effects/{number}/variable": each.variable for number, each in enumerate(spec.effects or ())}
    tests = {
        f"/joint_tests/{number}/variable": each.variable for number, each in enumerate(spec.joint_tests or ())
    }
    return {pointer: column for pointer, column in (effects | tests).items() if column is not None}
