"""What a validation requires of a job and of a table. It reads no row."""

from taubands.errors import InputError, LimitError
from taubands.models.formula.functions import learnt_calls
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.base import conflict
from taubands.options.validation import MAX_LEVELS, TRAINING
from taubands.spec import Spec
from taubands.tables.info import TableInfo
from taubands.wording import quoted, suggestion


def cluster_of(spec: Spec) -> str | None:
    """The column whose equal values stay in one fold."""
    options = spec.validation
    if options and options.kind == "rolling":
        return None
    if options and options.cluster is not None:
        return options.cluster
    return next(iter(spec.inference.clusters), None)


def check_validation(spec: Spec, info: TableInfo) -> None:
    if (options := spec.validation) is None:
        return
    if spec.counterfactual:
        message = "One job cannot have both `validation` and `counterfactual`, which makes no predictions."
        raise conflict(message, "validation")
    if options.kind == "rolling" and spec.time is None:
        raise conflict("A `rolling` validation needs `time`, the column that orders the rows.", "validation")
    if options.kind != "rolling" and options.cluster is None and len(spec.inference.clusters) > 1:
        message = "Folds cannot keep two crossed clusters whole. Name one of them in `validation.cluster`."
        raise conflict(message, "validation/cluster")
    if options.seed is not None and spec.time is not None and cluster_of(spec) is None:
        raise conflict("`seed` cannot go with `time`: the folds are runs of times.", "validation/seed")
    if any(column.name == TRAINING for column in info.columns):
        message = f"A validation needs the name {quoted(TRAINING)} for itself. Rename that column."
        raise InputError(message, "invalid_field", "/validation")
    require_columns(options.columns, info)
    for column in info.columns:
        if (
            column.name in (options.by or ())
            and column.distinct > MAX_LEVELS
            and not (spec.subset or spec.by)
        ):
            raise too_many_levels(column.name, options.columns[column.name])


def require_columns(pointers: dict[str, str], info: TableInfo) -> None:
    known = [column.name for column in info.columns]
    for name, pointer in pointers.items():
        if name not in known:
            message = f"The table has no column {quoted(name)}. {suggestion(name, known)}"
            raise InputError(message, "unknown_column", pointer)


def too_many_levels(column: str, pointer: str | None = None) -> LimitError:
    message = f"A report is broken down by {MAX_LEVELS} levels at most, and {quoted(column)} has more."
    return LimitError(message, "too_many_levels", pointer)


def require_fixed_response(model: Model) -> None:
    if learnt_calls(parse_stored(model.response_expression)):
        raise conflict(
            f"The response {quoted(model.response)} learns from the rows, so each fit would have another "
            "scale. Write its centre and scale as numbers.",
            "formula",
        )
