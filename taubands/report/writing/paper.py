"""A table fit for a paper, as Markdown, HTML or LaTeX: terms down the side, and quantiles across."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from taubands.report.groups import all_warnings, fitted_groups
from taubands.report.selection import Terms, check_terms, curve_names, select
from taubands.report.writing.sheets import statistic_name
from taubands.report.writing.summary import inference_label, model_label, positions_of
from taubands.report.writing.text import number_format, printable, quantile_label
from taubands.result import Coefficient, ResultDocument
from taubands.wording import counted

PaperFormat = Literal["markdown", "html", "latex"]
PAPER_SUFFIXES: dict[str, PaperFormat] = {".md": "markdown", ".html": "html", ".tex": "latex"}
_STARS = (0.1, 0.05, 0.01)
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line's end, LaTeX would take these for options of the line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "{-}",
}


@dataclass(frozen=True)
class Line:
    """Only `label` is a caller's text. A line without `cells` heads those below it."""

    label: str
    cells: Sequence[str] = ()
    stars: Sequence[int] = ()


@dataclass(frozen=True)
class Layout:
    title: str
    headings: list[str]
    sections: list[list[Line]]
    notes: list[str]


def paper_table(
    document: ResultDocument,
    format: PaperFormat,
    quantiles: Sequence[float] | None = None,
    terms: Terms = None,
    stars: bool = True,
    most: int | None = None,
) -> str:
    """`most` cuts a long table short, after about that many lines."""
    shown = [document.quantiles[j] for j in positions_of(document, quantiles)]
    wanted, sections, left_out = check_terms(terms, curve_names(document)), list[list[Line]](), 0
    fits = list(fitted_groups(document).values()) or [document]
    for fit in fits:
        own = None if wanted is None else [name for name in wanted if name in curve_names(fit)]
        if most is not None and sum(map(len, sections)) >= most:
            left_out += 1
        elif own != []:
            sections += _sections(fit, own, shown, stars, most)
    notes = [f"Inference: {inference_label(fits[0], brief=True)}."]
    if any(any(line.stars) for section in sections for line in section):
        notes.append("Stars: p < 0.1, 0.05 and 0.01, at each quantile on its own.")
    if document.spec.inference.method != "none":
        notes.insert(0, "Standard errors in parentheses.")
    notes += [f"{counted(left_out, 'more group')} not shown."] * bool(left_out)
    title = model_label(document) + (f", where {document.spec.subset}" if document.spec.subset else "")
    layout = Layout(title, [quantile_label(tau) for tau in shown], sections, notes)
    return {"markdown": _markdown, "html": _html, "latex": _latex}[format](layout)


def _sections(
    fit: ResultDocument, terms: Terms, shown: list[float], stars: bool, most: int | None
) -> list[list[Line]]:
    chosen, places = (
        select(fit, terms),
        [fit.quantiles.index(tau) if tau in fit.quantiles else None for tau in shown],
    )
    heading = [] if fit.level is None else [Line(f"{fit.spec.by} = {fit.level}")]

    def lines(curves: list[Coefficient]) -> list[Line]:
        kept = curves[: most and most // 2]
        rest = [Line(f"{counted(len(curves) - len(kept), 'more term')} not shown")] * (
            len(kept) < len(curves)
        )
        return [line for curve in kept for line in _curve_lines(curve, places, stars)] + rest

    effects = [Line("Effects")] * bool(chosen.effects and chosen.coefficients) + lines(chosen.effects)
    statistics = []
    for scalar in fit.statistics[:most]:
        if chosen.names is None or scalar.term in chosen.names:
            show = number_format([scalar.estimate], [scalar.std_error])
            value = show(scalar.estimate) + (
                "" if scalar.std_error is None else f" ({show(scalar.std_error)})"
            )
            statistics.append(
                Line(statistic_name(scalar) + (f": {scalar.term}" if scalar.term else ""), [value])
            )
    foot = [Line("Observations", ["" if j is None else f"{fit.n_obs:,}" for j in places])]
    if any(value is not None for value in fit.diagnostics.pseudo_r2):
        values = _at(fit.diagnostics.pseudo_r2, places)
        foot.append(Line("Pseudo R²", ["" if value is None else f"{value:z.3f}" for value in values]))
    sections = [section for section in (lines(chosen.coefficients), effects, statistics, foot) if section]
    return [heading + sections[0], *sections[1:]]


def _at(values: Sequence[float | None] | None, places: list[int | None]) -> list[float | None]:
    return [None if values is None or j is None else values[j] for j in places]


def _curve_lines(curve: Coefficient, places: list[int | None], stars: bool) -> list[Line]:
    values, errors = _at(curve.estimate, places), _at(curve.std_error, places)
    show = number_format(values, errors)
    marks = [sum(stars and p is not None and p < size for size in _STARS) for p in _at(curve.p_value, places)]
    below = Line("", ["" if error is None else f"({show(error)})" for error in errors])
    return [Line(curve.term, [*map(show, values)], marks), *[below] * any(below.cells)]


def _cells(line: Line, mark: Callable[[int], str], number: Callable[[str], str] = str) -> list[str]:
    counts = line.stars or [0] * len(line.cells)
    return [
        number(cell) + (mark(count) if count else "") for cell, count in zip(line.cells, counts, strict=True)
    ]


def _markdown_text(text: str) -> str:
    """No mark of Markdown, HTML or a bare link survives."""
    entities = html.escape(printable(text), quote=False).replace("$", "&#36;")
    return re.sub(r"[\\`*_\[\]|~^!@]|(?<=www)\.|:(?=//)", r"\\\g<0>", entities)


def _markdown(layout: Layout) -> str:
    def row(label: str, cells: Sequence[str]) -> str:
        return f"| {' | '.join([label, *cells, *[''] * (len(layout.headings) - len(cells))])} |"

    rows = [row("Quantile", layout.headings), row(":--", ["--:"] * len(layout.headings))]
    for line in (line for section in layout.sections for line in section):
        label = _markdown_text(line.label)
        rows.append(
            row(label if line.cells else f"**{label.strip()}**", _cells(line, lambda count: "\\*" * count))
        )
    notes = _markdown_text(" ".join(layout.notes))
    return "\n".join([f"**{_markdown_text(layout.title).strip()}**", "", *rows, "", notes]) + "\n"


def _html_text(text: str) -> str:
    # In a notebook, MathJax would read a pair of dollars as a formula, though not across elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(printable(text)))


def _html(layout: Layout) -> str:
    width, pad = len(layout.headings), "padding:1px 10px"

    def row(line: Line) -> str:
        label = _html_text(line.label)
        if not line.cells:
            return f'<tr><th colspan="{width + 1}" style="{pad};text-align:left">{label}</th></tr>'
        cells = _cells(
            line, lambda count: f"<sup>{'*' * count}</sup>", lambda cell: re.sub("(?<!e)-", "&minus;", cell)
        )
        span = f' colspan="{width}"' * (len(cells) < width)
        data = "".join(
            f'<td{span} style="{pad};text-align:center;white-space:nowrap">{cell}</td>' for cell in cells
        )
        return f'<tr><th scope="row" style="{pad};text-align:left;font-weight:normal">{label}</th>{data}</tr>'

    headings = "".join(
        f'<th scope="col" style="{pad};text-align:center">{text}</th>' for text in layout.headings
    )
    bodies = (
        "\n".join(['<tbody style="border-top:1px solid">', *map(row, lines), "</tbody>"])
        for lines in layout.sections
    )
    parts = [
        '<table style="border-collapse:collapse;border-top:2px solid">',
        f'<caption style="text-align:left;caption-side:top">{_html_text(layout.title)}</caption>',
        f'<thead><tr><th style="{pad};text-align:left">Quantile</th>{headings}</tr></thead>',
        *bodies,
        f'<tfoot style="border-top:2px solid"><tr><td colspan="{width + 1}" style="{pad};text-align:left;'
        f'font-size:smaller;max-width:40em">{_html_text(" ".join(layout.notes))}</td></tr></tfoot>',
        "</table>\n",
    ]
    return "\n".join(parts).encode("ascii", "xmlcharrefreplace").decode()


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in printable(text)).replace("²", r"\textsuperscript{2}")


def _latex(layout: Layout) -> str:
    width = len(layout.headings)

    def row(line: Line) -> str:
        label = _latex_text(line.label)
        if not line.cells:
            return rf"\multicolumn{{{width + 1}}}{{l}}{{\textit{{{label}}}}} \\"
        cells = _cells(
            line, lambda count: rf"\rlap{{$^{{{'*' * count}}}$}}", lambda cell: cell.replace("-", "$-$")
        )
        cells = cells if len(cells) == width else [rf"\multicolumn{{{width}}}{{c}}{{{cells[0]}}}"]
        return " & ".join([label, *cells]) + r" \\"

    parts = [
        r"% Requirements \usepackage{booktabs}.",
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_latex_text(layout.title)}}}",
        rf"\begin{{tabular}}{{l*{{{width}}}{{c@{{\hspace{{1.8em}}}}}}}}",
        r"\toprule",
        row(Line("Quantile", layout.headings)),
        *(text for lines in layout.sections for text in (r"\midrule", *map(row, lines))),
        r"\bottomrule",
        r"\end{tabular}",
        rf"\par\smallskip{{\footnotesize {_latex_text(' '.join(layout.notes))}\par}}",
        "\\end{table}\n",
    ]
    return "\n".join(parts)


def notebook_view(document: ResultDocument) -> str:
    """The table, with what must not be overlooked below it."""
    notes = [*document.notes, *(f"Warning: {notice.message}" for notice in all_warnings(document))]
    paragraphs = (f'<p style="max-width:60em;font-size:smaller">{_html_text(text)}</p>' for text in notes)
    table = paper_table(document, "html", most=60)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{table}{"".join(paragraphs)}</div>'
