"""An experiment's scorecard as tables in text, one for each metric."""

from collections.abc import Iterator
from typing import Any

from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.text import MISSING, number_format, p_label, percent, printable
from taubands.result import ResultDocument


def scorecard_rows(document: ResultDocument) -> dict[str, dict[str, list[dict[str, Any]]]]:
    """By metric and then by arm. Empty if there is no scorecard, or it is too large to be inline."""
    columns = next((each.columns for each in document.tables if each.name == "scorecard"), None) or {}
    found: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for values in zip(*columns.values(), strict=True):
        row: dict[str, Any] = dict(zip(columns, values, strict=True))
        found.setdefault(row["metric"], {}).setdefault(row["arm"], []).append(row)
    return found


def _cells(row: dict[str, Any], size: float) -> list[str]:
    adjusted = row["adjusted_p_value"]
    tests = [
        p_label(row["p_value"]),
        p_label(adjusted) + ("*" if adjusted is not None and adjusted <= size else " "),
    ]
    if row["difference"] is None:
        return [*[""] * 5, *tests]
    ends = [row["lower"], row["upper"]]
    values = [row["control_value"], row["arm_value"], row["difference"]]
    show = number_format(values, [None if None in ends else (ends[1] - ends[0]) / 2])
    relative = MISSING if row["relative"] is None else f"{row['relative']:+z.1%}"
    return [*map(show, values), " to ".join(map(show, ends)), relative, *tests]


def scorecard_tables(document: ResultDocument) -> Iterator[list[str]]:
    level = document.spec.inference.level
    size = round(1 - level, 12)
    headings = ["Control", "Arm", "Difference", f"{percent(level)} interval", "Relative", "p-value", "Holm "]
    for metric, arms in scorecard_rows(document).items():
        rows = [["", *headings]]
        for arm, own in arms.items():
            rows.append([printable(arm), *[""] * len(headings)])
            rows += [[f"  {row['statistic']}", *_cells(row, size)] for row in own]
        title = f"Scorecard of {printable(metric)}, * where the adjusted test rejects at {percent(size)}"
        yield [*paragraph(title), *table(rows)]
