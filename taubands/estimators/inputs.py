"""Settling a job's quantiles, and checking the terms and columns that its options name."""

import math
from collections.abc import Collection

from taubands.errors import InputError
from taubands.spec import Grid, Spec
from taubands.wording import quoted, suggestion

_TAIL_ROWS = 15  # for each coefficient
_WIDEST, _NARROWEST = 5, 30  # the default grid's first quantile, in percent


def resolve_quantiles(spec: Spec, count: float, k: int, default: list[float] | None = None) -> list[float]:
    """Sorted and distinct. The default grid leaves 15 rows per coefficient in each tail, within reason."""
    chosen = spec.quantiles or default
    if chosen is None:
        edge = min(max(math.ceil(100 * _TAIL_ROWS * k / max(count, 1) - 1e-9), _WIDEST), _NARROWEST)
        return [step / 100 for step in range(edge, 101 - edge)]
    return sorted(set(chosen.points() if isinstance(chosen, Grid) else chosen))


def grid_notes(spec: Spec, quantiles: list[float]) -> list[str]:
    """Why the default grid is narrower than usual, if it is."""
    if spec.quantiles or quantiles[0] <= _WIDEST / 100:
        return []
    return [
        f"The default grid runs only from {quantiles[0]:.2f} to {quantiles[-1]:.2f}, because a tail further "
        f"out has fewer than {_TAIL_ROWS} rows for each coefficient. Set `quantiles` for a wider grid, but "
        "expect less reliable bands at its ends."
    ]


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
