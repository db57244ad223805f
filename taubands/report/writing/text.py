"""Numbers and callers' names as they are shown to people."""

import math
import unicodedata
from collections.abc import Callable, Iterable

MISSING = "n/a"

# Controls, surrogates, unassigned code points and line breaks: these steer a terminal or break XML.
_UNSAFE_CATEGORIES = {"Cc", "Cs", "Cn", "Zl", "Zp"}
_DIRECTION_CONTROLS = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_MAX_DIGITS = 12


def printable(text: str) -> str:
    """Write out as escapes the characters that would act in place of showing."""
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in _UNSAFE_CATEGORIES or character in _DIRECTION_CONTROLS
        else character
        for character in text
    )


def display_width(text: str) -> int:
    """The terminal cells that `text` takes."""
    return sum(
        0 if unicodedata.combining(character) else 1 + (unicodedata.east_asian_width(character) in "WF")
        for character in text
    )


def number_format(
    values: Iterable[float | None], margins: Iterable[float | None] = ()
) -> Callable[[float | None], str]:
    """One format for numbers read together: three digits of the largest value, two of the least margin."""
    least_margin = min(filter(None, margins), default=0.0)
    top = _exponent(max([least_margin, *map(abs, filter(None, values))]) or 1.0)
    last = min(top - 2, _exponent(least_margin) - 1) if least_margin else top - 2
    last = max(last, top + 1 - _MAX_DIGITS)

    def show(value: float | None) -> str:
        if value is None:
            return MISSING
        if -4 <= top < 8:
            return f"{value:z,.{max(0, -last)}f}"
        return f"{value:z.{min(_MAX_DIGITS, max(1, _exponent(value) - last))}e}" if value else "0"

    return show


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def quantile_label(quantile: float) -> str:
    return f"{quantile:.2f}" if round(quantile, 2) == quantile else f"{quantile:.10g}"


def p_label(p_value: float | None) -> str:
    if p_value is None:
        return MISSING
    return "<0.001" if p_value < 0.0005 else f"{p_value:.3f}"


def percent(share: float) -> str:
    return f"{100 * share:.8g}%"
