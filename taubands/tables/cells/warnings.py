"""The last guard: text that holds numbers or dates in a form that was not read, and would make a factor."""

import re

import polars as pl

from taubands.errors import Notice
from taubands.tables.cells import dates, zone_labels
from taubands.tables.cells.evidence import Evidence
from taubands.tables.cells.readings import Reading
from taubands.tables.info import DeclaredType, ReadOptions
from taubands.wording import quoted

_LONGEST = 80
_NUMBER = re.compile(r"[-+\u2212]?\d+(?:[.,'\u00a0\u202f ]\d+)*")
_YEAR = r"(?<![\d_#])(?:1[89]|20)\d\d(?!\d)"
_MONTH = f"(?<![a-z])(?:{'|'.join(dates.MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
_DATE = re.compile(
    rf"(?i){_YEAR}|{_MONTH}\W*\d|\d\W*{_MONTH}|\d+[-/.]\d+[-/.]\d|\d:\d\d|^(?:fy|[qh][1-4]\W)\W?\d\d$|^\dq\d\d$|\d[年月]"
)
# A number leads, or has a fraction, or follows a word of measure. `Plant 7` and `S12` are names.
_QUANTITY = re.compile(
    r"^[^\w#]*\d|\d[.,]\d|^PT?\d+[DHMS]|^(?:[A-Z]{3} |R ?|[A-Za-z]{1,3}(?:\. ?|[$/]\.? ?))\d\d"
    r"|^(?i:about|approx\w*|around|ca|circa|est|age|day|week|wk|month|year|hour)\W*\d"
)
# Bands and ranks are factors by their nature.
_BAND = re.compile(
    r"(?i)^[(\[][^,]+,[^,]+[)\]]$|\d(?:st|nd|rd|th)\b|\d\s*\+|\b(?:under|over|than|more|less|above|below)\b"
    r"|^\D*\d[\d.,]*[^\d\s]{0,2}\s*(?:-|\u2013|to|bis|and)\s*[^\d\s]{0,2}\s?\d[\d.,]*\D*$"
)
_SPAN = re.compile(r"(?:1[89]|20)\d\d[-/](?:\d\d?|W\d\d)")


def _declared_reading(values: list[str], kind: DeclaredType, options: ReadOptions) -> Reading | None:
    evidence = Evidence(options, kind)
    evidence.add(pl.Series(values, dtype=pl.String))
    return evidence.best[0] if len(evidence.best) == 1 else None


def remedy_for(values: list[str]) -> str | None:
    """The options under which these cells would be read, if there are any."""
    kinds: tuple[DeclaredType, ...] = ("number", "date", "datetime")
    for kind in kinds:
        if reading := _declared_reading(values, kind, ReadOptions()):
            how = ", each as its first day" if reading in dates.PERIODS else ""
            how = ", each as its start" if reading.form == dates.INTERVAL else how
            how = " of days, from hours and minutes" if reading is dates.CLOCK else how
            return f"To read them as {kind}s{how}, set its type to `{kind}` in the option `types`."
    for options in (ReadOptions(date_order="dmy"), ReadOptions(date_order="mdy")):
        if _declared_reading(values, "datetime", options):
            return "To read them as dates, set the option `date_order` to `dmy` or `mdy`."
    labels = zone_labels.labels_of(pl.Series(values, dtype=pl.String)).drop_nulls()
    if unknown := [label for label in labels if not zone_labels.is_known(label)]:
        return f"The zone {quoted(unknown[0])} is not known. Write it as an offset, such as `+01:00`."
    return None


def caution_for(name: str, distinct: list[str], is_categorical: bool) -> Notice | None:
    """`distinct` is a sample of the column's different values."""
    found = [value for value in distinct if len(value) <= _LONGEST and _NUMBER.search(value)]
    if len(found) < 2 or 2 * len(found) <= len(distinct) or set(found) == {"0", "1"}:
        return None
    if all(_NUMBER.fullmatch(value) for value in found):
        if is_categorical:  # Someone made these numbers a factor.
            return None
        return _caution(name, "numbers", found, distinct)
    found = [value for value in found if _SPAN.fullmatch(value) or not _is_band(value)]
    days = [value for value in found if _DATE.search(value)]
    if 2 * len(days) > len(distinct):
        return _caution(name, "dates", days, distinct)
    amounts = [value for value in found if _QUANTITY.search(value)]
    # In `1 Agree` and `2 Disagree` the words differ too.
    if 2 * len(amounts) > len(distinct) and 2 * len(set(map(_shape, amounts))) <= len(amounts) + (
        len(amounts) > 2
    ):
        return _caution(name, "numbers", amounts, distinct)
    return None


def _is_band(value: str) -> bool:
    return bool(_BAND.search(value)) and not re.search(_MONTH, value.lower())


def _shape(value: str) -> str:
    return _NUMBER.sub("#", value).replace(" ", "").lower().removesuffix("s")


def _caution(name: str, kind: str, found: list[str], distinct: list[str]) -> Notice:
    remedy = remedy_for(distinct)
    if remedy:
        kind = "dates" if "as date" in remedy else "numbers"
    else:
        remedy = "To use their values, write them in the table as plain numbers, or as dates like 2024-01-31."
    message = f"{quoted(name)} is text that holds {kind}, such as {quoted(found[0])}. {remedy}"
    return Notice(code=f"{kind}_in_text", message=message)
