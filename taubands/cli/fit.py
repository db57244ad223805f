"""`taubands fit`: one job from a file to a table, here or on a service."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from taubands.cli import reading
from taubands.cli.flags import FLAG, Paths, Text, Texts, Whole, choice, option
from taubands.cli.running import as_file, interruptible
from taubands.cli.values import (
    given,
    parse_grid,
    parse_numbers,
    parse_pairs,
    parse_quantiles,
    parse_test,
)
from taubands.errors import InputError
from taubands.options.sampling import ReplicateKind
from taubands.options.validation import ValidationKind
from taubands.report.writing.text import printable
from taubands.spec import SCHEMES, Bandwidth, Correction, InferenceMethod, Method, Scheme, WeightKind

if TYPE_CHECKING:
    from taubands.report.interface import Result

VALIDATION = "Validation"
MODEL, INFERENCE, OUTPUT, RUNNING = "Model", "Inference", "Output", "Running"
EXPERIMENT = "Experiments"
QUESTIONS, COMPARING, MODELS = "Further questions", "Counterfactuals", "Fixed effects, instruments, censoring"


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table in any supported format.")],
    formula: Annotated[Text, typer.Argument(metavar="FORMULA", help="Such as 'log(y) ~ x + group'.")] = None,
    response: Annotated[Text, option(MODEL, "COLUMN", "With --covariate, in place of a formula.")] = None,
    covariate: Annotated[Texts, option(MODEL, "COLUMN", "Taken literally. Repeatable.")] = None,
    subset: Annotated[Text, option(MODEL, "CONDITION", "Only these rows, as in 'age >= 25'.")] = None,
    by: Annotated[Text, option(MODEL, "COLUMN", "One fit for each of its values.")] = None,
    time: Annotated[
        Text, option(MODEL, "COLUMN", "Orders the rows: for lags and errors, or --jackknife.")
    ] = None,
    unit: Annotated[Text, option(MODEL, "COLUMN", "With --time: the units of a panel.")] = None,
    quantiles: Annotated[
        Text, option(MODEL, "LIST", "0.1,0.5,0.9, or a grid, 0.1:0.9:0.01.", "--quantiles", "-q")
    ] = None,
    method: Annotated[Method | None, choice(MODEL, Method)] = None,
    weights: Annotated[Text, option(MODEL, "COLUMN", "Row weights.")] = None,
    rounded_to: Annotated[
        float | None, option(MODEL, "STEP", "The response is recorded in such steps.")
    ] = None,
    weight_kind: Annotated[WeightKind | None, choice(MODEL, WeightKind)] = None,
    inference: Annotated[InferenceMethod | None, choice(INFERENCE, InferenceMethod)] = None,
    scheme: Annotated[Scheme | None, choice(INFERENCE, Scheme, "How to resample: ")] = None,
    replications: Annotated[Whole, option(INFERENCE, "N", "Bootstrap draws; 1,000 by default.")] = None,
    level: Annotated[float | None, option(INFERENCE, "P", "Of bands; 0.95 by default.")] = None,
    seed: Annotated[Whole, option(INFERENCE, "N", "The same seed gives the same digits.")] = None,
    cluster: Annotated[
        Texts, option(INFERENCE, "COLUMN", "Marks dependent rows. Give two that cross.")
    ] = None,
    strata: Annotated[Text, option(INFERENCE, "COLUMN", "Sampling strata.")] = None,
    replicate_weights: Annotated[
        Texts, option(INFERENCE, "COLUMN", "A survey's. One pattern such as 'repwt*', or repeated.")
    ] = None,
    replicate_kind: Annotated[ReplicateKind | None, option(INFERENCE, "KIND", "How it made them.")] = None,
    rho: Annotated[float | None, option(INFERENCE, "P", "Fay's coefficient.")] = None,
    replicate_scale: Annotated[
        float | None, option(INFERENCE, "C", "In place of the kind's multiplier.")
    ] = None,
    no_robust: Annotated[
        bool, option(INFERENCE, FLAG, "Assume that the model is right, as R does.", "--no-robust")
    ] = False,
    bandwidth: Annotated[Bandwidth | None, choice(INFERENCE, Bandwidth)] = None,
    correction: Annotated[Correction | None, choice(INFERENCE, Correction, "Of errors and bands: ")] = None,
    subsample_size: Annotated[Whole, option(INFERENCE, "N", "For the subsample scheme.")] = None,
    test: Annotated[Texts, option(INFERENCE, "TEST", "TERM=VALUE or TERM@Q1,Q2. Repeatable.")] = None,
    joint_test: Annotated[Texts, option(INFERENCE, "TERMS", "A column, or 'a + b'. Repeatable.")] = None,
    effect: Annotated[
        Texts, option(QUESTIONS, "EFFECT", "'age', 'age by 10 at sex=f' or 'gap = a - b'. Repeatable.")
    ] = None,
    trimmed_mean: Annotated[Texts, option(QUESTIONS, "Q1,Q2", "Each curve's mean there. Repeatable.")] = None,
    counterfactual: Annotated[Text, option(COMPARING, "KIND", "decomposition, treatment or policy.")] = None,
    compare: Annotated[Text, option(COMPARING, "COLUMN", "Its two values are the groups.")] = None,
    reference: Annotated[Text, option(COMPARING, "LEVEL", "The value that is group 0.")] = None,
    population: Annotated[Text, option(COMPARING, "NAME", "Of a treatment: all or treated.")] = None,
    changes: Annotated[
        Texts, option(COMPARING, "COLUMN=VALUE", "A policy's change. Repeatable.", "--set")
    ] = None,
    threshold: Annotated[Texts, option(COMPARING, "VALUE", "For the share at or below. Repeatable.")] = None,
    grid_size: Annotated[Whole, option(COMPARING, "N", "Quantiles that are mixed; 100 by default.")] = None,
    trim: Annotated[float | None, option(COMPARING, "P", "Of those, the share cut from each tail.")] = None,
    logged: Annotated[bool, option(COMPARING, FLAG, "The response holds logs.", "--logged")] = False,
    arm: Annotated[Text, option(EXPERIMENT, "COLUMN", "Holds the arms. In place of a formula.")] = None,
    control: Annotated[Text, option(EXPERIMENT, "LEVEL", "The arm to compare the others with.")] = None,
    metric: Annotated[Texts, option(EXPERIMENT, "METRIC", "A column or an expression. Repeatable.")] = None,
    adjust_for: Annotated[Texts, option(EXPERIMENT, "COLUMN", "Known beforehand. Repeatable.")] = None,
    above: Annotated[Texts, option(EXPERIMENT, "METRIC=V1,V2", "For the shares above. Repeatable.")] = None,
    share: Annotated[Texts, option(EXPERIMENT, "ARM=SHARE", "As planned. Repeatable.")] = None,
    fixed_effects: Annotated[
        bool, option(MODELS, FLAG, "Keep them, as the table fixed_effects.", "--fixed-effects")
    ] = False,
    jackknife: Annotated[bool, option(MODELS, FLAG, "Correct their bias by halves.", "--jackknife")] = False,
    robust_quantiles: Annotated[
        Text, option(MODELS, "LIST", "For sets that survive weak instruments; or none.")
    ] = None,
    scan: Annotated[Text, option(MODELS, "FROM:TO:STEP", "The coefficients that those sets try.")] = None,
    censoring: Annotated[Text, option(MODELS, "SIDE", "left for a floor, right for a top code.")] = None,
    limit: Annotated[Text, option(MODELS, "VALUE", "That limit: a number or an expression.")] = None,
    validation: Annotated[ValidationKind | None, choice(VALIDATION, ValidationKind)] = None,
    folds: Annotated[Whole, option(VALIDATION, "N", "5 by default.")] = None,
    holdout_share: Annotated[float | None, option(VALIDATION, "P", "0.2 by default.")] = None,
    gap: Annotated[Whole, option(VALIDATION, "N", "Times between a rolling fit and its rows.")] = None,
    window: Annotated[Whole, option(VALIDATION, "N", "Times that a rolling fit sees.")] = None,
    fold_cluster: Annotated[Text, option(VALIDATION, "COLUMN", "Its equal values share a fold.")] = None,
    validate_by: Annotated[Texts, option(VALIDATION, "COLUMN", "Report by it. Repeatable.")] = None,
    calibration_plot: Annotated[Paths, option(VALIDATION, "FILE", "The figure: .png, .svg or .pdf.")] = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    decimal: reading.Decimal = None,
    header_row: reading.HeaderRow = None,
    footer_rows: reading.FooterRows = None,
    name: reading.Name = None,
    missing: reading.Missing = None,
    types: reading.Types = None,
    date_order: reading.DateOrder = None,
    skip_rows: reading.SkipRows = None,
    value_labels: reading.ValueLabels = None,
    sheet: reading.Sheet = None,
    out: Annotated[
        Paths,
        option(
            OUTPUT,
            "FILE",
            ".csv, .parquet, .json, .zip, .txt, .md, .html or .tex. Repeatable.",
            "--out",
            "-o",
        ),
    ] = None,
    plot: Annotated[Paths, option(OUTPUT, "FILE", "The figure: .png, .svg or .pdf. Repeatable.")] = None,
    fan: Annotated[
        Texts, option(OUTPUT, "COLUMN=FILE", "Predicted quantiles against it. Repeatable.")
    ] = None,
    at: Annotated[
        Texts, option(OUTPUT, "COLUMN=VALUE", "Where a fan holds another column. Repeatable.")
    ] = None,
    fan_scale: Annotated[Text, option(OUTPUT, "NAME", "response draws fans in the units of y.")] = None,
    tests_out: Annotated[Paths, option(OUTPUT, "FILE", "The tests: .csv or .parquet.")] = None,
    table_out: Annotated[
        Texts, option(OUTPUT, "NAME=FILE", "A table, such as effects=e.csv or statistics=s.csv. Repeatable.")
    ] = None,
    draws_out: Annotated[Paths, option(OUTPUT, "FILE", "The bootstrap draws: .parquet.")] = None,
    term: Annotated[Texts, option(OUTPUT, "TERM", "Print and plot only these. Repeatable.")] = None,
    group: Annotated[Texts, option(OUTPUT, "LEVEL", "One group to show in full, or some to overlay.")] = None,
    as_json: Annotated[bool, option(OUTPUT, FLAG, "Print JSON in place of the table.", "--json")] = False,
    quiet: Annotated[bool, option(OUTPUT, FLAG, "Print only warnings and errors.", "--quiet")] = False,
    url: Annotated[Text, option(RUNNING, "URL", "Run on this service.", "--url")] = None,
    api_key: Annotated[Text, option(RUNNING, "KEY", "Or set TAUBANDS_API_KEY.")] = None,
    threads: Annotated[Whole, option(RUNNING, "N", "For a local run.", min=1)] = None,
    shards: Annotated[Whole, option(RUNNING, "N", "Row ranges to fit by.")] = None,
    metadata: Annotated[Texts, option(RUNNING, "KEY=VALUE", "A note kept with the job. Repeatable.")] = None,
    time_limit: Annotated[float | None, option(RUNNING, "SECONDS", "For a job on a service.")] = None,
    webhook: Annotated[Text, option(RUNNING, "URL", "Where the service announces the end.")] = None,
    webhook_secret: Annotated[
        Text, option(RUNNING, "SECRET", "Signs that notice.", envvar="TAUBANDS_WEBHOOK_SECRET")
    ] = None,
) -> None:
    """Fit a model to a file, here or on a service, and print estimates, bands and tests."""
    from taubands.cli.outputs import Outputs
    from taubands.report.selection import check_terms, curve_names

    fields = given(
        formula=formula,
        response=response,
        covariates=covariate,
        subset=subset,
        by=by,
        # With --jackknife and no --unit, --time only splits the groups.
        time=None if jackknife and unit is None else given(column=time, unit=unit),
        quantiles=parse_quantiles(quantiles),
        method=method,
        rounded_to=rounded_to,
        weights=given(column=weights, kind=weight_kind),
        inference=given(
            method=inference,
            scheme=scheme,
            replications=replications,
            level=level,
            seed=seed,
            cluster=cluster,
            strata=strata,
            replicate_weights=given(
                columns=replicate_weights[0]
                if replicate_weights and len(replicate_weights) == 1
                else replicate_weights,
                kind=replicate_kind,
                rho=rho,
                scale=replicate_scale,
            ),
            robust=False if no_robust else None,
            bandwidth=bandwidth,
            correction=correction,
            subsample_size=subsample_size,
        ),
        tests=[parse_test(text) for text in test or []],
        joint_tests=joint_test,
        effects=effect,
        trimmed_means=[parse_numbers(text, "--trimmed-mean") for text in trimmed_mean or []],
        counterfactual=given(
            kind=counterfactual,
            group=compare,
            reference=reference,
            population=population,
            set=parse_pairs(changes, "--set"),
            thresholds=threshold,
            grid_size=grid_size,
            trim=trim,
            logged=logged or None,
        ),
        experiment=given(
            arm=arm,
            control=control,
            metrics=metric,
            adjust_for=adjust_for,
            thresholds={
                name: parse_numbers(text, "--above")
                for name, text in parse_pairs(above, "--above", last=True).items()
            },
            shares=parse_pairs(share, "--share", last=True),
        ),
        fixed_effects=given(
            table=fixed_effects or None, jackknife=jackknife or None, time=time if jackknife else None
        ),
        instruments=given(scan=parse_grid(scan, "--scan"))
        | (
            {"robust_quantiles": []}
            if robust_quantiles == "none"
            else given(robust_quantiles=parse_numbers(robust_quantiles, "--robust-quantiles"))
        ),
        censoring=given(side=censoring, limit=limit),
        validation=given(
            kind=validation,
            folds=folds,
            share=holdout_share,
            gap=gap,
            window=window,
            cluster=fold_cluster,
            by=validate_by,
        ),
        shards=shards,
        metadata=parse_pairs(metadata, "--metadata"),
        read=reading.read_options(locals()),
    )
    remote = given(
        time_limit_seconds=time_limit, webhook=webhook and given(url=webhook, secret=webhook_secret)
    )
    if url is None and (remote or api_key):
        raise InputError("--api-key, --time-limit and --webhook need --url.", "conflicting_options")
    if url is not None and threads:
        raise InputError("--threads applies to a local run, not with --url.", "conflicting_options")
    if (draws_out or tests_out) and (inference or "score") not in SCHEMES:
        raise InputError(
            "--draws-out and --tests-out need a bootstrap as --inference.", "conflicting_options"
        )
    tables = {name: Path(path) for name, path in parse_pairs(table_out, "--table-out").items()}
    fans = {column: Path(path) for column, path in parse_pairs(fan, "--fan").items()}
    if ((at or fan_scale) and not fan) or (group and by is None):
        raise InputError("--at and --fan-scale need --fan, and --group needs --by.", "conflicting_options")
    if by is not None and (fans or draws_out) and len(group or []) != 1:
        raise InputError("With --by, --fan and --draws-out need one --group.", "conflicting_options")
    if calibration_plot and ("validation" not in fields or (by is not None and len(group or []) != 1)):
        raise InputError(
            "--calibration-plot needs --validation, and with --by one --group.", "conflicting_options"
        )
    held = parse_pairs(at, "--at")
    outputs = Outputs(
        out or [], plot or [], tests_out or [], draws_out or [], tables, fans, calibration_plot or []
    )
    outputs.check(file)
    options = given(threads=threads) if url is None else remote | {"arrays": outputs.need_arrays}
    with as_file(file) as source:
        result = _run(source, url, api_key, not quiet, fields | options)
        # Neither a misspelt name nor a failed write may cost the result.
        known = [name for name in term or [] if name in curve_names(result)]
        fitted = {own.level for own in result.groups if own.error is None}
        levels = [level for level in group or [] if level in fitted]
        shown = result.group(levels[0]) if len(levels) == 1 else result
        known = [name for name in known if name in curve_names(shown)]
        try:
            outputs.write(result, shown, known, levels)
            for column, path in outputs.fans.items():
                shown.plot_fan(
                    column, source, path, at=held, **given(scale=fan_scale), read=fields.get("read")
                )
        finally:
            _print(shown, known, as_json, quiet)
    for wanted in group or []:
        result.group(wanted)
    check_terms(term, curve_names(shown))


def _run(
    file: Path, url: str | None, api_key: str | None, progress: bool, fields: dict[str, Any]
) -> "Result":
    import taubands
    from taubands.report.writing.progress_bar import reporting

    with interruptible(), reporting(progress) as report:
        if url is None:
            return taubands.run(file, progress=report, **fields)
        if not url:
            raise InputError("--url is empty.", "invalid_url")
        with taubands.Client(url, api_key=api_key) as client:
            return client.run(file, progress=report, **fields)


def _print(result: "Result", terms: list[str], as_json: bool, quiet: bool) -> None:
    from taubands.report.groups import all_warnings

    if as_json:
        typer.echo(result.model_dump_json().encode())
    elif quiet:
        for notice in all_warnings(result):
            typer.echo(f"Warning: {printable(notice.message)}", err=True)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        typer.echo(result.summary(terms=terms).encode(encoding, "backslashreplace").decode(encoding))
