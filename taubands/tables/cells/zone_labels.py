"""What follows a time to give its zone: an offset, an abbreviation such as `CET`, or `Europe/Berlin`."""

import re

import polars as pl

from taubands.tables import zones

_HOURS_EAST = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "EDT AST",
    -3.5: "NST",
    -3: "ADT BRT ART",
    -2.5: "NDT",
    0: "Z UTC GMT WET",
    1: "CET MEZ BST WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    5: "PKT",
    5.5: "IST",
    7: "WIB ICT",
    8: "HKT SGT AWST PHT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_MINUTES_EAST = {name: int(60 * hours) for hours, names in _HOURS_EAST.items() for name in names.split()}
# These also stand for zones elsewhere.
AMBIGUOUS = {"CST": "North America's Central time", "AST": "Atlantic time", "IST": "India's time"}

_OFFSET = "(?:UTC|GMT)?[-+][0-9]{2}:?(?:[0-9]{2})?|(?:UTC|GMT)[-+][0-9](?::[0-9]{2})?"
_PLACE = "[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}"
_NAME = f"Z|[A-Z]{{3,4}}|{_PLACE}"
# A name after an offset adds nothing to the instant.
LABEL = rf"(?:(?:{_OFFSET}|Z)(?: ?[(\[]?(?:{_NAME})[)\]]?)?|[(\[]?(?:{_NAME})[)\]]?)"
_AT_END = rf"[0-9](?::[0-9]{{2}}|T[0-9]{{4}}(?:[0-9]{{2}})?)(?:\.[0-9]+)? ?(?:[AaPp][Mm])? ?({LABEL})$"


def labels_of(cells: pl.Series) -> pl.Series:
    """The label at the end of each time; null where there is none."""
    # Extracting is slow, so the usual cases are only tested for.
    if not cells.str.contains(_AT_END).any():
        return cells.clear(len(cells))
    if cells.str.contains(":[0-9.]+[-+][0-9]{2}:[0-9]{2}$").all():
        return cells.str.tail(6)
    return cells.str.extract(_AT_END)


def _fixed_minutes(label: str) -> int | None:
    if found := re.match("(?:UTC|GMT)?([-+])([0-9]{1,2}):?([0-9]{2})?", label):
        return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
    return 0 if label.startswith("Z") else _MINUTES_EAST.get(label.strip("()[]"))


def place_in(label: str) -> str | None:
    found = re.search(_PLACE, label)
    return found[0] if found and zones.is_zone(found[0]) else None


def is_known(label: str) -> bool:
    return _fixed_minutes(label) is not None or place_in(label) is not None


def minutes_east(labels: pl.Series, times: pl.Series, are_utc: bool) -> pl.Series:
    """The offset that each label stands for at its time. Null without a label, or for an unknown one."""
    fixed = {label: _fixed_minutes(label) for label in labels.drop_nulls().unique()}
    if not fixed:
        return pl.Series(dtype=pl.Int64).clear(len(labels))
    minutes = labels.replace_strict(fixed, default=None, return_dtype=pl.Int64)
    for label in fixed:
        if fixed[label] is None and (zone := place_in(label)):
            rows = (labels == label).arg_true()
            own = times.gather(rows)
            utc = own if are_utc else zones.instants(zones.in_zone(own, zone))
            minutes = minutes.scatter(rows, zones.minutes_east(utc, zone))
    return minutes


def to_utc(clock: pl.Series, labels: pl.Series) -> pl.Series:
    """A time without a label stays as it is, and one with an unknown label becomes null."""
    if labels.null_count() == len(labels):
        return clock
    minutes = minutes_east(labels, clock, are_utc=False).set(labels.is_null(), 0)
    return clock - (minutes * 60_000_000).cast(pl.Duration("us"))
