"""What users of statsmodels, Stata and fixest type. A synonym is translated; the rest gets a hint.

A hint must lead to the model that was meant, so a function is never suggested for its similar name.
"""

import re
from collections import Counter
from collections.abc import Collection

from taubands.models.formula import syntax
from taubands.models.formula.syntax import Call, Node, spell
from taubands.wording import quoted, quoted_list, suggestion

_PACKAGE = re.compile(r"(?:np|numpy|math)\.|\w+::")
_NUMPY_NAMES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    "ceil": "ceiling",
    "around": "round",
    "where": "ifelse",
    "minimum": "pmin",
    "maximum": "pmax",
    "isnan": "is.na",
}
_LAGS = (
    "For lags, leads and differences, write `lag(x, 1)`, `lead(x, 1)` and `diff(x)`, and give the job `time`."
)
_SUMMARY = "`center(x)` subtracts the mean, and `scale(x)` also divides by the standard deviation."
_FUNCTION_HINTS = {
    name: hint
    for names, hint in {
        "shift l f d l. f. d. l1 l2 dplyr.lag": _LAGS,
        "wday dow dayofweek weekdays": "Write `weekday(t)`, which counts from Monday as 1.",
        "ln": "The natural logarithm is `log`.",
        "logit qlogis": "Write `log(p / (1 - p))`.",
        "power pow square": "Write a power as `I(x^2)`.",
        "min max": "To compare values row by row, write `pmin(x, 10)` or `pmax(x, 0)`.",
        "clip": "Write `pmin(pmax(x, low), high)`.",
        "mean sd std standardize": _SUMMARY,
        "median quantile": "Write the number itself. Only `cut` takes `quantile(x, ...)`, as its breaks.",
        "cond if_else fifelse": "Write `ifelse(test, yes, no)`.",
        "missing mi isna isnull is.null": "Write `is.na(x)`.",
        "inlist isin": "Write `I(x %in% c(1, 2))`.",
        "inrange between": "Write `I(x >= low & x <= high)`.",
        "mod": "Write `I(x %% 12)`.",
        "ceil": "Write `ceiling`.",
        "int": "Write `trunc`.",
        "c seq": "It lists values after `%in%` or for a setting such as `breaks`. A factor is `C(x)`.",
        "c.": "Numbers need no prefix: write `a + b`.",
        "i.": "Write each factor as `C(a) + C(b)`.",
        "interaction": "Write `C(a):C(b)`.",
        "ordered as.ordered": "For a factor whose levels have your order, write `factor(x, levels=c(...))`.",
        "as.character": "A factor is `C(x)`, and `as.numeric(x)` reads the numbers that text spells.",
        "s te cr cc rcs qss pspline": "The splines are `ns(x, df=4)` and `bs(x, df=5)`, without a penalty.",
        "q": 'It takes one name in quotes, as in `Q("net pay")`.',
        "as.date": "It takes one date in quotes. To read a column as dates, set its type in `types`.",
    }.items()
    for name in names.split()
}
_STATA_FACTOR = re.compile(r"(?:i|ibn|i?b(?P<base>[0-9]+)|i(?P<only>[0-9]+))\.(?P<name>.+)")
_STATA_LAG = re.compile(r"(?i)(?:[lfds][0-9]*)+\.(.+)")
_STATA_TERM = re.compile(r"[\w.]+(?:\s*##?\s*[\w.]+)+")


def has_package(name: str) -> bool:
    return bool(_PACKAGE.match(name))


def constant_name(name: str) -> str:
    """The constant that a name may stand for; empty if none."""
    if package := _PACKAGE.match(name):
        name = name[package.end() :]
        name = {"inf": "Inf", "nan": "NA"}.get(name, name)
    return name if name in syntax.CONSTANTS else ""


def translated(call: Call) -> Node:
    """A call under the name that R's base package would give it."""
    name = call.function
    if package := _PACKAGE.match(name):
        name = _NUMPY_NAMES.get(name[package.end() :], name[package.end() :])
    match name, call.arguments:
        case "Q", [(None, syntax.Text(value=column))]:
            return syntax.Column(call.at, column)
        case "as.Date", [(None, syntax.Text() as day)]:
            return day
        case _, [] if name in syntax.CONSTANTS:
            return syntax.Constant(call.at, name)
    return Call(call.at, name, call.arguments)


def function_hint(call: Call, known: Collection[str]) -> str:
    name = call.function.lower()
    if call.function == "i" and call.arguments:
        return _fixest_hint(call)
    if hint := _FUNCTION_HINTS.get(name):
        return hint
    if _STATA_LAG.fullmatch(name) or name.endswith((".shift", ".diff")):
        return _LAGS
    # Only another case, or letters out of order, is surely a slip.
    if slips := [other for other in known if sorted(other.lower()) == sorted(name)]:
        return f"Did you mean {quoted(slips[0])}?"
    return f"The choices are {quoted_list(sorted(known, key=str.lower), len(known))}."


def _fixest_hint(call: Call) -> str:
    first, *others = [value for key, value in call.arguments if key in (None, "var")] or [
        call.arguments[0][1]
    ]
    if not isinstance(first, syntax.Column | Call):
        return "A calculation goes in `I()`, with a capital."
    settings = {key: value for key, value in call.arguments if key and key != "var"}
    if others and not syntax.columns_in(others[-1]):
        settings["ref"] = others.pop()
    if settings.keys() - {"ref"}:
        return "A factor is `C(x)`. Merge or choose its levels with `ifelse`, `cut` or `%in%`."
    reference = f", ref={spell(settings['ref'])}" if "ref" in settings else ""
    factor = f"C({spell(first)}{reference})"
    if not others:
        return f"For fixest's factor, write {quoted(factor)}."
    other = re.sub(r"^i\.(.+)", r"C(\1)", spell(others[0]))
    if not reference:
        return f"For fixest's interaction, write {quoted(f'{factor}:{other}')}."
    return (
        f"For fixest's interaction, write {quoted(f'{other} + {factor}:{other}')}: the reference level is "
        f"left out only beside {quoted(other)} itself."
    )


def _stata_factor(name: str) -> str | None:
    if not (found := _STATA_FACTOR.fullmatch(name)):
        return None
    if found["only"]:
        return f"I({found['name']} == {found['only']})"
    return f"C({found['name']}, ref={found['base']})" if found["base"] else f"C({found['name']})"


def column_hint(name: str, known: Collection[str]) -> str:
    """For a name that is no column. One that is made from a column must not be mistaken for that column."""
    prefix, _, rest = name.partition(".")
    if factor := _stata_factor(name):
        return f"For Stata's factor, write {quoted(factor)}."
    if prefix == "c" and rest in known:
        return f"A number needs no prefix: write {quoted(rest)}."
    lagged = re.fullmatch(r"(?:lag|lead|diff|l|d)[0-9]*_(.+)|(.+?)[_.]?(?:lag|lead|_l|_)[0-9]*", name)
    if (_STATA_LAG.fullmatch(name) and rest in known) or (lagged and (lagged[1] or lagged[2]) in known):
        return _LAGS
    for start in ("log_", "log.", "log", "ln_", "ln", "l"):
        if name.startswith(start) and (base := name[len(start) :]) in known:
            return f"For the logarithm of {quoted(base)}, write {quoted(f'log({base})')}."
    squared = re.fullmatch(r"(.+?)[_.]?(?:2|sq|sqr|squared)", name)
    if squared and squared[1] in known and f"{name[:-1]}1" not in known:
        return f"For the square of {quoted(squared[1])}, write {quoted(f'I({squared[1]}^2)')}."
    return suggestion(name, known)


def sign_hint(formula: str, at: int) -> str | None:
    """For a character that formulas do not use."""
    if formula[at] == "%":
        return "The remainder is `%%`, and a test of membership is `%in%`."
    if formula[at] != "#":
        return None
    start = max(at - 200, 0)
    term = next((m for m in _STATA_TERM.finditer(formula, start, at + 200) if m.start() < at < m.end()), None)
    if term is None or ("##" in term[0] and "#" in term[0].replace("##", "")):
        return "Stata's `#` is `:`, its `##` is `*`, its `i.x` is `C(x)` and its `c.x#c.x` is `I(x^2)`."
    names = re.findall(r"[\w.]+", term[0])
    if any(_STATA_LAG.fullmatch(name.removeprefix("c.").removeprefix("c")) for name in names):
        return _LAGS
    return f"For Stata's {quoted(term[0])}, write `{_interaction(names, is_full='##' in term[0])}`."


def _interaction(names: list[str], is_full: bool) -> str:
    # In Stata's interactions, a name without a prefix is a factor. In R's, `x:x` is only `x`.
    parts = Counter(name[2:] if name[:2] == "c." else _stata_factor(name) or f"C({name})" for name in names)
    spelt = []
    for part, count in parts.items():
        powers = [part, *(f"I({part}^{power})" for power in range(2, count + 1) if "(" not in part)]
        if not is_full or len(powers) == 1:
            spelt.append(powers[-1])
        else:
            spelt.append(" + ".join(powers) if len(parts) == 1 else f"({' + '.join(powers)})")
    return (" * " if is_full else ":").join(spelt)
