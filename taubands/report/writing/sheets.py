"""A result's single numbers and added tables, as text."""

from pydantic import JsonValue

from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.text import MISSING, number_format, p_label, percent, printable
from taubands.result import ResultDocument, Scalar, Table
from taubands.wording import counted

_SHOWN_ROWS = 20


def statistic_name(scalar: Scalar) -> str:
    return printable(scalar.name.replace("_", " ") + (f" of {scalar.scale}" if scalar.scale else ""))


def statistics_table(document: ResultDocument, terms: list[str] | None) -> list[str]:
    """Grouped by what they measure."""
    by_name: dict[str, list[Scalar]] = {}
    for scalar in document.statistics:
        if terms is None or scalar.term in terms:
            by_name.setdefault(statistic_name(scalar), []).append(scalar)
    interval = f"{percent(document.spec.inference.level)} interval"
    rows = [["Statistic", "Estimate", "Std. error", "p-value", interval]]
    for name, scalars in by_name.items():
        rows += [[name, *[""] * 4]] * (scalars[0].term is not None)
        rows += [[name if s.term is None else f"  {printable(s.term)}", *_numbers(s)] for s in scalars]
    filled = [place for place in range(5) if any(row[place] for row in rows[1:])]
    return table([[row[place] for place in filled] for row in rows]) if by_name else []


def _numbers(scalar: Scalar) -> list[str]:
    show = number_format([scalar.estimate], [scalar.std_error])
    return [
        show(scalar.estimate),
        "" if scalar.std_error is None else show(scalar.std_error),
        "" if scalar.p_value is None else p_label(scalar.p_value),
        "" if scalar.lower is scalar.upper is None else f"{show(scalar.lower)} to {show(scalar.upper)}",
    ]


def added_tables(document: ResultDocument) -> list[list[str]]:
    return [_added_table(added) for added in document.tables if added.shown]


def _added_table(added: Table) -> list[str]:
    title, where = printable(added.title), f"the table `{printable(added.name)}`"
    if not added.columns or not 0 < added.n_rows <= _SHOWN_ROWS:
        return paragraph(f"{title}: {counted(added.n_rows, 'row')}, in {where}")
    columns = [[printable(name), *map(_cell, values)] for name, values in added.columns.items()]
    return [*paragraph(f"{title} ({where})"), *table(list(zip(*columns, strict=True)))]


def _cell(value: JsonValue) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:z,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:z.4g}"
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    return MISSING if value is None else printable(str(value))
