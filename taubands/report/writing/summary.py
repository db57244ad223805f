"""A result as a page of text: the model, estimates at a few quantiles, tests and warnings."""

from collections.abc import Sequence
from dataclasses import replace

from taubands.report.groups import all_warnings, fitted_groups
from taubands.report.selection import Selection, Terms, by_panel, group_panels, select
from taubands.report.writing.estimates import curve_table
from taubands.report.writing.layout import paragraph, table
from taubands.report.writing.scorecard import scorecard_sections
from taubands.report.writing.sheets import added_tables, statistics_table
from taubands.report.writing.text import (
    printable,
    quantile_label,
)
from taubands.report.writing.validation import validation_section
from taubands.report.writing.verdicts import caution, describe_tests
from taubands.result import Coefficient, ResultDocument
from taubands.spec import place_of
from taubands.wording import counted

_USUAL_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_TERMS, _MOST_GROUPS = 200, 12


def summarise(document: ResultDocument, quantiles: Sequence[float] | None = None, terms: Terms = None) -> str:
    shown = positions_of(document, quantiles)
    body = (
        _group_sections(document, terms, shown) if document.groups else _fit_sections(document, terms, shown)
    )
    if quantiles is None and not terms:
        body = scorecard_sections(document) or body
    validation = validation_section(document.validation, None if quantiles is None else shown)
    sections = [_heading(document), *body, validation, _warnings(document)]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _prose(sentences: list[str]) -> list[str]:
    return [line for sentence in sentences for line in paragraph(printable(sentence), hanging="")]


def _fit_sections(document: ResultDocument, terms: Terms, shown: list[int]) -> list[list[str]]:
    chosen, remarks = select(document, terms), []
    if (count := len(chosen.coefficients)) > _MOST_TERMS and chosen.names is None:
        compared = {curve.panel for curve in chosen.comparisons}
        kept = [c for place, c in enumerate(chosen.coefficients) if place < _MOST_TERMS or c.term in compared]
        chosen = replace(chosen, coefficients=kept)
        remarks.append(f"These are {len(kept)} of {count:,} terms. Name others, or export the table.")
    flat = sum(map(bool, document.diagnostics.multiple_optima))
    if flat and all(notice.code != "multiple_optima" for notice in document.warnings):
        remarks.append(
            f"At {flat} of {counted(len(document.quantiles), 'quantile')} the optimum may not be unique: "
            "other coefficients can fit as well, so other programs may print other numbers."
        )
    return [
        _prose(document.notes),
        *(curve_table(document, title, curves, shown) for title, curves in _titled(chosen) if curves),
        _prose(remarks),
        statistics_table(document, chosen.names),
        *(added_tables(document) if chosen.names is None else []),
        describe_tests(document, [curve.term for curve in chosen.coefficients]),
        describe_tests(document, [curve.term for curve in chosen.effects], "effects"),
        caution(document, chosen),
    ]


def _group_sections(document: ResultDocument, terms: Terms, shown: list[int]) -> list[list[str]]:
    """The groups side by side, term by term."""
    listed = document.groups[:_MOST_GROUPS]
    fits = [group for group in listed if isinstance(group, ResultDocument)]
    sizes = table(
        [
            ["Group", "Rows"],
            *(
                [printable(str(g.level)), f"{g.n_obs:,}" if isinstance(g, ResultDocument) else "failed"]
                for g in listed
            ),
        ]
    )
    panels = group_panels(document, terms, fits)[:_MOST_TERMS]
    named = [
        (p.title, [c.model_copy(update={"term": level}) for level, c in p.others.items()]) for p in panels
    ]
    some = f"These are the first {len(listed)} of {len(document.groups):,} groups. " * (
        len(listed) < len(document.groups)
    )
    return [
        sizes,
        _prose(fits[0].notes if fits and all(fit.notes == fits[0].notes for fit in fits) else []),
        *(curve_table(document, title, curves, shown) for title, curves in named),
        _prose([f"{some}Choose one group for its tests and all else that its fit gives."]),
    ]


def _titled(chosen: Selection) -> list[tuple[str, list[Coefficient]]]:
    terms = {curve.term for curve in (*chosen.coefficients, *chosen.effects)}
    panels, compared = by_panel(chosen.comparisons), []
    labels = {label for panel, curves in panels.items() if panel in terms for label in curves}
    if len(labels) == 1 and len(panels.keys() & terms) > 1:  # One rival to each term makes one table.
        (label,) = labels
        rows = [
            panels.pop(name)[label].model_copy(update={"term": name}) for name in [*panels] if name in terms
        ]
        compared.append((f"To compare: {label}", rows))
    compared += [
        (f"To compare with {panel}" if panel in terms else panel[:1].upper() + panel[1:], [*curves.values()])
        for panel, curves in panels.items()
    ]
    return [("Estimates", chosen.coefficients), ("Effects", chosen.effects), *compared]


def model_label(document: ResultDocument) -> str:
    spec = document.spec
    if spec.experiment:
        return printable(f"experiment on {', '.join(spec.experiment.metrics)}, by {spec.experiment.arm}")
    formula = spec.formula or f"{spec.response} ~ {' + '.join(spec.covariates or ['1'])}"
    return printable(" ".join(formula.split()))


def _usual_positions(grid: list[float]) -> list[int]:
    count = len(_USUAL_QUANTILES)
    if len(grid) <= count + 1:
        return list(range(len(grid)))
    nearest = {min(range(len(grid)), key=lambda j: abs(grid[j] - wanted)) for wanted in _USUAL_QUANTILES}
    if len(nearest) == count:
        return sorted(nearest)
    return [round(i * (len(grid) - 1) / (count - 1)) for i in range(count)]


def positions_of(document: ResultDocument, quantiles: Sequence[float] | None) -> list[int]:
    grid = document.quantiles
    return [
        place_of(wanted, grid, "/quantiles") for wanted in (() if quantiles is None else quantiles)
    ] or _usual_positions(grid)


def _heading(document: ResultDocument) -> list[str]:
    spec, grid = document.spec, document.quantiles
    rows = f"{document.n_obs:,}" + (f" ({document.n_dropped:,} left out)" if document.n_dropped else "")
    if spec.weights:
        rows += f", {spec.weights.kind} weights from {spec.weights.column}"
    span = quantile_label(grid[0])
    if len(grid) > 1:
        span = f"{len(grid):,} from {span} to {quantile_label(grid[-1])}"
    facts = {
        "Model": model_label(document),
        "Subset": spec.subset and " ".join(spec.subset.split()),
        "Groups": document.groups and f"{len(document.groups):,}, by {spec.by}",
        "Group": document.level is not None and f"{spec.by} = {document.level}",
        "Rows": rows,
        "Quantiles": span if spec.experiment else f"{span}, by the {spec.method} method",
        "Inference": inference_label(
            next(iter(fitted_groups(document).values()), document), bool(document.groups)
        ),
    }
    return [
        line
        for name, fact in facts.items()
        if fact
        for line in paragraph(f"{name:11}{printable(str(fact))}", "", " " * 11)
    ]


def inference_label(document: ResultDocument, brief: bool = False) -> str:
    """A `brief` one holds for every group of a job."""
    options = document.spec.inference
    if options.method == "none":
        return "none, so there are no standard errors, bands or tests"
    if options.replications is None:
        robust = "" if options.method == "iid" else "robust " if options.robust else "non-robust "
        parts = [f"{robust}{options.method} standard errors"]
    else:
        kind = "score bootstrap" if options.method == "score" else "refitting bootstrap"
        parts = [
            f"{options.scheme} {kind}",
            counted(options.replications, "replication"),
            f"seed {options.seed}",
        ]
    if time := document.spec.time:
        parts.append(
            f"a panel of {time.unit} over {time.column}" if time.unit else f"a series in {time.column}"
        )
    if replicates := options.replicate_weights:
        parts.append(f"{replicates.kind} replicate weights")
    if options.cluster is not None:
        count = None if brief and document.level is not None else document.diagnostics.n_clusters
        parts.append(
            f"{counted(count, 'cluster') if count else 'clusters'} of {' and '.join(options.clusters)}"
        )
    if (pieces := document.diagnostics.independent_pieces) and not (brief and document.level is not None):
        parts.append(f"worth {counted(pieces, 'independent piece')}")
    if options.strata is not None:
        parts.append(f"strata of {options.strata}")
    if document.diagnostics.correction is not None:
        corrected = document.diagnostics.correction == "small_sample"
        parts.append("with the small-sample correction" if corrected else "no small-sample correction")
    return ", ".join(parts) + " (uniform bands and tests need a bootstrap)" * (
        not brief and not options.replications
    )


def _warnings(document: ResultDocument) -> list[str]:
    notes = [f"- {notice.message} [{notice.code}]" for notice in all_warnings(document)]
    return ["Warnings", *(line for note in notes for line in paragraph(printable(note)))] if notes else []
