"""An experiment's scorecard as tables in text, one for each metric."""

from collections.abc import Iterator
from typing import Any

from taubands.report.groups import fitted_groups
from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.sheets import added_tables
from taubands.report.writing.text import MISSING, number_format, p_label, percent, printable
from taubands.result import ResultDocument

_MOST_SEGMENTS = 12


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


def _tables(document: ResultDocument) -> Iterator[list[str]]:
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


def scorecard_sections(document: ResultDocument) -> list[list[str]]:
    """The verdicts, scorecard and checks of an experiment or of its segments. Empty if there are none."""
    if not document.spec.experiment:
        return []
    readouts = list(fitted_groups(document).values()) or [document]
    shown = readouts[:_MOST_SEGMENTS]
    if not all(map(scorecard_rows, shown)):
        return []
    sections = []
    for each in shown:
        segment = [f"Segment {document.spec.by} = {each.level}, of {each.n_obs:,} rows"] * bool(
            document.groups
        )
        prose = [line for note in segment + each.notes for line in paragraph(printable(note), hanging="")]
        sections += [prose, *_tables(each), *added_tables(each)[1:]]
    if len(shown) < len(readouts):
        sections.append([f"These are the first {len(shown)} of {len(readouts):,} segments."])
    return sections
