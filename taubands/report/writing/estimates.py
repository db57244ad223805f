"""Curves at a few quantiles, as a table in text."""

from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.text import MISSING, number_format, p_label, percent, printable, quantile_label
from taubands.result import Band, Coefficient, ResultDocument, Values


def curve_table(
    document: ResultDocument, title: str, curves: list[Coefficient], shown: list[int]
) -> list[str]:
    if len(shown) == 1:
        more, rows = _one_quantile(document, curves, shown[0])
    else:
        more, rows = _several_quantiles(document, curves, shown)
    if all(curve.least_squares is None for curve in curves):
        rows = [row[:-1] for row in rows]
    return [*paragraph(printable(title) + more), *table(rows)]


def _margin(band: Band | None, j: int) -> float | None:
    lower, upper = (band.lower[j], band.upper[j]) if band else (None, None)
    return None if lower is None or upper is None else upper / 2 - lower / 2


def _several_quantiles(
    document: ResultDocument, coefficients: list[Coefficient], shown: list[int]
) -> tuple[str, list[list[str]]]:
    rows = [["Quantile", *(quantile_label(document.quantiles[j]) for j in shown), "Least squares"]]
    for coefficient in coefficients:
        values = [coefficient.estimate[j] for j in shown]
        margins = [_margin(coefficient.uniform or coefficient.pointwise, j) for j in shown]
        show = number_format(values, margins)
        mean = _least_squares(coefficient, values, margins)
        rows.append([printable(coefficient.term), *map(show, values), mean])
        if (band := coefficient.uniform or coefficient.pointwise) and any(margins):
            rows += [[f"  {end}", *(show(limits[j]) for j in shown), ""] for end, limits in band]
    title, level = "", percent(document.spec.inference.level)
    if len(rows) > 1 + len(coefficients):
        if any(coefficient.uniform for coefficient in coefficients):
            title = f", with the {level} uniform band, which covers a whole curve at once"
        else:
            title = f", with the {level} pointwise interval, which covers one quantile at a time"
    return title, rows


def _least_squares(coefficient: Coefficient, values: Values, margins: Values) -> str:
    mean = coefficient.least_squares
    if mean is None:
        return MISSING
    if abs(mean) > 1000 * max(map(abs, filter(None, values + margins)), default=0):  # an outlier moves it
        return number_format([mean])(mean)
    return number_format(values, margins)(mean)


def _one_quantile(
    document: ResultDocument, coefficients: list[Coefficient], j: int
) -> tuple[str, list[list[str]]]:
    with_errors = any(coefficient.std_error for coefficient in coefficients)
    interval = f"{percent(document.spec.inference.level)} interval"
    rows = [["Term", "Estimate", *(["Std. error", "p-value", interval] * with_errors), "Least squares"]]
    for coefficient in coefficients:
        value, band = coefficient.estimate[j], coefficient.pointwise
        error = coefficient.std_error[j] if coefficient.std_error else None
        show = number_format([value], [error])
        errors = [
            MISSING if error is None else show(error),
            p_label(coefficient.p_value[j] if coefficient.p_value else None),
            f"{show(band.lower[j])} to {show(band.upper[j])}"
            if band and _margin(band, j) is not None
            else MISSING,
        ]
        mean = _least_squares(coefficient, [value], [error])
        rows.append([printable(coefficient.term), show(value), *(errors * with_errors), mean])
    return f" at the quantile {quantile_label(document.quantiles[j])}", rows
