"""What a result says of how its table was read: only what bears on the columns that its model uses."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime

from taubands.errors import Notice
from taubands.models.formula import factors, functions, syntax, times
from taubands.models.formula.coding import Variable
from taubands.models.formula.kinds import Types, kind_of
from taubands.models.formula.lags import WithLags
from taubands.models.formula.syntax import Column, Node, spell
from taubands.models.missing_codes import quantities
from taubands.models.plan import Plan
from taubands.tables.columns import level_name
from taubands.tables.info import ColumnInfo, TableInfo
from taubands.wording import counted, listed, quoted, suggestion

# Older datasets do not list warnings by column. These codes name theirs in the message.
_OF_COLUMNS = {
    *("stray_text", "ambiguous_number", "ambiguous_date", "irregular_numbers", "irregular_dates"),
    *("long_integers", "numbers_as_text", "guessed_decimal", "leading_zeros", "percentages"),
    *("markers_in_text", "marker_as_level", "similar_levels", "partly_labelled"),
}


def reading_warnings(info: TableInfo, plan: Plan, variables: list[Variable]) -> list[Notice]:
    columns = WithLags({column.name: column for column in info.columns})
    owned = {notice for column in info.columns for notice in column.warnings}

    def is_relevant(notice: Notice) -> bool:
        return notice.code not in _OF_COLUMNS or any(quoted(name) in notice.message for name in plan.columns)

    warnings = [notice for notice in info.warnings if notice not in owned and is_relevant(notice)]
    warnings += [notice for name in plan.columns for notice in columns[name].warnings]
    for part in functions.computed(plan.response):
        if functions.is_call(part, (syntax.UNMARK,)):
            solved = columns[functions.names_read(part)[0]].problem
            warnings = [notice for notice in warnings if notice != solved]
    for name in quantities(plan.response, *plan.variables):
        if columns[name].type != "text" and (caution := columns[name].caution):
            warnings.append(caution)
    for node, variable in zip(plan.variables, variables, strict=True):
        source, reference = factors.factor_parts(node)
        if variable.levels and isinstance(source, Column):
            if source is node:
                warnings += _as_factor(columns[source.name], variable.levels)
            if columns[source.name].time_zone not in (None, "UTC"):
                message = f"The levels of {quoted(source.name)} are instants, and are named in UTC."
                warnings.append(Notice(code="levels_in_utc", message=message))
            if reference is None:
                warnings += _reference(columns[source.name], variable.levels)
    for node in [*plan.nodes, *([plan.subset] if plan.subset else [])]:
        for part in functions.computed(node):
            warnings += _absent_levels(part, columns)
    if functions.is_call(plan.response, (syntax.DECODE,)):
        warnings += _as_codes(columns[functions.names_read(plan.response)[0]])
    return list(dict.fromkeys(warnings))


def offset_warnings(plan: Plan, types: Types, zoned: Collection[str]) -> list[Notice]:
    """A time in quotes that has an offset, beside a column that has no zone to apply it to."""
    warnings = []
    for node in [*plan.nodes, *([plan.subset] if plan.subset else [])]:
        for subject, values in filter(None, map(times.quoted_times, functions.computed(node))):
            names = functions.names_read(subject)
            if kind_of(subject, types) != "date" or any(name in zoned for name in names):
                continue
            for value in [value for value in values if datetime.fromisoformat(value).utcoffset()][:1]:
                message = (
                    f"{quoted(names[0])} has no zone, so the offset of {quoted(value)} was ignored. Write "
                    "that time as the column's own clock would show it, without an offset."
                )
                warnings.append(Notice(code="offset_ignored", message=message))
    return list(dict.fromkeys(warnings))


def _as_factor(column: ColumnInfo, levels: list[str]) -> Iterator[Notice]:
    name = spell(Column(0, column.name))
    fitted = f"It was fitted as a factor of {counted(len(levels), 'level')}"
    if_meant = f"If that is meant, write {quoted(f'C({name})')}."
    if column.codes and not set(column.codes.values()) <= {0, 1}:
        yield Notice(
            code="labels_as_factor",
            message=f"{quoted(column.name)} has value labels. {fitted}, where Stata would use its codes as "
            f"numbers. {if_meant} For the codes, write {quoted(f'as.numeric({name})')}, or set the option "
            "`value_labels` to `codes`.",
        )
    elif column.caution and not column.codes:
        yield Notice(code=column.caution.code, message=f"{column.caution.message} {fitted}. {if_meant}")


def _reference(column: ColumnInfo, levels: list[str]) -> Iterator[Notice]:
    if column.codes and (lowest := min(levels, key=column.codes.__getitem__)) != levels[0]:
        yield Notice(
            code="reference_by_label",
            message=f"The reference level of {quoted(column.name)} is {quoted(levels[0])}, the first label "
            f"in sorted order. Stata takes the lowest code, which is {quoted(lowest)}. For that, set the "
            "option `value_labels` to `by_code` when reading the file, or give `ref` in `C()`.",
        )


def _as_codes(column: ColumnInfo) -> Iterator[Notice]:
    pairs = sorted((code, text) for text, code in (column.codes or {}).items())
    ends = [quoted(f"{level_name(code)} = {text}") for code, text in dict.fromkeys([pairs[0], pairs[-1]])]
    yield Notice(
        code="labels_as_codes",
        message=f"The response {quoted(column.name)} has value labels, and was fitted by its codes, whose "
        f"ends are {listed(ends)}. List codes that mean no answer in the option `missing`.",
    )


def _absent_levels(node: Node, columns: Mapping[str, ColumnInfo]) -> Iterator[Notice]:
    """A misspelt level matches no row, which would leave a group out in silence."""
    if sides := syntax.membership(node):
        subject, values = sides[0], functions.literals(sides[1])
    elif isinstance(node, syntax.Chain) and isinstance(other := node.rest[0][1], syntax.Text):
        subject, values = node.first, [other.value]
    else:
        return
    if isinstance(subject, Column) and (levels := columns[subject.name].levels):
        for value in [value for value in values if isinstance(value, str) and value not in levels][:5]:
            message = f"{quoted(subject.name)} is never {quoted(value)}. {suggestion(value, levels)}"
            yield Notice(code="absent_level", message=message)
