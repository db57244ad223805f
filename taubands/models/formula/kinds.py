"""Type checks: what each expression yields, known from the columns' types alone."""

from collections.abc import Mapping
from datetime import datetime
from typing import Literal

from taubands.errors import InputError
from taubands.models.formula import factors, functions, syntax
from taubands.models.formula.bases import basis_settings
from taubands.models.formula.calendar import fourier_settings
from taubands.models.formula.syntax import Call, Chain, Node, formula_error, label
from taubands.tables.info import ColumnType
from taubands.wording import quoted

Kind = Literal["number", "boolean", "date", "text", "missing"]
Types = Mapping[str, ColumnType]

_KINDS: dict[str, Kind] = {"boolean": "boolean", "text": "text", "date": "date", "datetime": "date"}


def blaming(error: InputError, *columns: str) -> InputError:
    """For an error about text that stands where a number or a date is needed."""
    error.text_columns = columns
    return error


def _compares_text(node: Node) -> InputError:
    error = formula_error(f"{quoted(label(node))} compares text with a number.", node.at)
    return blaming(error, *functions.names_read(node))


def kind_of(node: Node, types: Types) -> Kind:
    """Raises InputError for anything that could not be computed."""
    match node:
        case syntax.Column():
            return _KINDS.get(types[node.name], "number")
        case syntax.Number():
            return "number"
        case syntax.Constant():
            return "missing" if node.name == "NA" else "number"
        case syntax.Text():
            return "text"
        case syntax.Boolean():
            return "boolean"
        case syntax.Group():
            return kind_of(node.inner, types)
        case syntax.Unary():
            require_number(node.operand, types)
            return "boolean" if node.operator == "!" else "number"
        case Chain():
            return _chain_kind(node, types)
        case Call():
            return _call_kind(node, types)
    raise formula_error("`.` can stand only among the terms.", node.at)


def require_number(node: Node, types: Types) -> Kind:
    if (kind := kind_of(node, types)) == "text":
        error = formula_error(
            f"{quoted(label(node))} is text, where a number is needed.", node.at, "not_numeric"
        )
        raise blaming(error, *functions.names_read(node))
    return kind


def _chain_kind(node: Chain, types: Types) -> Kind:
    sign = node.rest[0][0]
    if sides := syntax.membership(node):
        _check_membership(node, *sides, types)
        return "boolean"
    if sign == ":":
        raise formula_error("`:` joins terms, and cannot be part of a calculation.", node.at)
    if any(sign == "%in%" for sign, _ in node.rest):
        raise formula_error("in a calculation, `%in%` ends with a list, as in `x %in% c(1, 2)`.", node.at)
    if sign in syntax.COMPARISONS:
        _check_comparison(node, types)
        return "boolean"
    for operand in syntax.children(node):
        require_number(operand, types)
    return "boolean" if sign in ("&", "|") else "number"


def _check_date(text: str, at: int) -> None:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        raise formula_error('write a date as "2024-01-31", or a time as "2024-01-31 14:30".', at) from None


def _check_membership(node: Node, subject: Node, listed: Node, types: Types) -> None:
    kind = kind_of(subject, types)
    for value in functions.literals(listed):
        if kind == "date" and isinstance(value, str):
            _check_date(value, listed.at)
        elif value == value and (kind == "text") != isinstance(value, str):
            raise _compares_text(node)


def _check_comparison(node: Chain, types: Types) -> None:
    if len(node.rest) > 1:
        raise formula_error("compare two things at a time, as in `a < x & x < b`.", node.at)
    sides = {kind_of(side, types): side for side in syntax.children(node)}
    if "missing" in sides:
        raise formula_error("a comparison with `NA` is never true. Write `is.na(x)`.", node.at)
    if "text" not in sides:
        return
    if "date" in sides and isinstance(date := sides["text"], syntax.Text):
        _check_date(date.value, date.at)
    elif len(sides) > 1:
        raise _compares_text(node)
    elif node.rest[0][0] not in ("==", "!="):
        raise formula_error("text can be compared only with `==` and `!=`.", node.at)


def _call_kind(call: Call, types: Types) -> Kind:
    arguments, parts, name = functions.bind(call), functions.data_arguments(call), call.function
    if name in (*functions.FACTORS, *functions.BASES):
        message = f"`{name}` makes several columns, so it can stand only as a term of its own."
        raise formula_error(message, call.at)
    if name == "offset":
        raise formula_error("`offset` can stand only as a term of its own.", call.at)
    if name == "ifelse":
        return _choice_kind(call, types)
    if name == syntax.LAGGED:
        return kind_of(parts[0], types)
    if name in functions.CALENDAR:
        _require_date(call, f"`{name}`", types)
        return "number"
    if name in ("I", "is.na", *functions.CONVERSIONS, syntax.DECODE):
        return _conversion_kind(call, kind_of(parts[0], types))
    kinds = {require_number(part, types) for part in parts}
    if (name == "cut" or functions.is_learnt(call)) and not functions.data_columns(call):
        raise formula_error(f"`{name}` needs a column to work on.", call.at)
    if name == "cut":
        return "number" if factors.cut_settings(call).is_numbered else "text"
    if "base" in arguments and ((base := functions.number(arguments["base"])) <= 0 or base == 1):
        raise formula_error("the base of a logarithm must be positive, and not 1.", arguments["base"].at)
    if "digits" in arguments:
        functions.whole(arguments["digits"], "digits", -15, 15)
    for setting in ("center", "scale", "na.rm"):
        functions.flag(arguments, setting, True)
    return "date" if name in functions.EXTREMES and kinds == {"date"} else "number"


def _require_date(call: Call, subject: str, types: Types) -> None:
    stamp = functions.bind(call)["x"]
    if kind_of(stamp, types) != "date":
        message = f"{subject} needs dates or times, which {quoted(label(stamp))} does not hold."
        raise blaming(formula_error(message, stamp.at), *functions.names_read(stamp))


def _fourier_width(call: Call, types: Types) -> int:
    settings, stamp = fourier_settings(call), functions.bind(call)["x"]
    has_times = any(types[name] == "datetime" for name in functions.names_read(stamp))
    if settings.has_unit:
        _require_date(call, "a period in quotes", types)
    elif has_times and kind_of(stamp, types) == "date":
        raise formula_error('give the period of a time with its unit, as in "24 hours" or "week".', call.at)
    return 2 * settings.pairs


def _conversion_kind(call: Call, given: Kind) -> Kind:
    if call.function == syntax.DECODE:
        functions.value_codes(call)
    is_cut = given == "text" and any(functions.is_call(part, ("cut",)) for part in functions.computed(call))
    if is_cut and call.function in functions.CONVERSIONS:
        raise formula_error("for the numbers of intervals, give `cut` the setting `labels=FALSE`.", call.at)
    return given if call.function == "I" else "boolean" if call.function == "is.na" else "number"


def _choice_kind(call: Call, types: Types) -> Kind:
    test, *branches = functions.data_arguments(call)
    require_number(test, types)
    if not functions.data_columns(test):
        raise formula_error("the test of `ifelse` uses no column.", test.at)
    kinds = {kind_of(branch, types) for branch in branches} - {"missing"}
    if "text" in kinds and len(kinds) > 1:
        raise formula_error("`ifelse` must choose between two numbers or two texts.", call.at, "not_numeric")
    return kinds.pop() if len(kinds) == 1 else "number"


def variable_width(node: Node, types: Types) -> int | None:
    """Check a whole variable, and count its columns. None for a factor, whose levels decide that."""
    if not functions.data_columns(node):
        raise formula_error(f"{quoted(label(node))} uses no column.", node.at)
    if isinstance(node, Call) and node.function in functions.BASES:
        require_number(functions.bind(node)["x"], types)
        return _fourier_width(node, types) if node.function == "fourier" else basis_settings(node).width
    return None if is_factor(node, types) else 1


def is_factor(node: Node, types: Types) -> bool:
    source, _ = factors.factor_parts(node)
    if isinstance(source, Call) and factors.lists_levels(source):
        factors.listed_levels(source)
        is_factor(functions.bind(source)["x"], types)
        return True
    is_calendar = functions.is_call(syntax.unwrapped(source), functions.CALENDAR)
    return kind_of(source, types) in ("text", "boolean") or source is not node or is_calendar
