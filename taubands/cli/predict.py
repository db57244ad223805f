"""`taubands predict`: a saved fit, or one on a service, applied to a table of any size."""

from pathlib import Path
from typing import Annotated, Any

import typer

from taubands.cli import reading
from taubands.cli.flags import FLAG, Text, Texts, option
from taubands.cli.running import as_file, check_service_flags, interruptible, printed_warnings
from taubands.cli.values import given, parse_numbers
from taubands.errors import InputError

ASKING, RUNNING = "What to predict", "Running"


def predict(
    result: Annotated[
        str, typer.Argument(metavar="RESULT", help="A saved .zip or .json; with --url, the id of a job.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The rows, in any supported format.")],
    out: Annotated[Path, option(ASKING, "FILE", "Where to write: .parquet or .csv.", "--out", "-o")],
    quantiles: Annotated[
        Text, option(ASKING, "LIST", "Any inside the fitted grid.", "--quantiles", "-q")
    ] = None,
    thresholds: Annotated[
        Text, option(ASKING, "LIST", "Values v, for P(y <= v | x) in place of quantiles.")
    ] = None,
    interval: Annotated[float | None, option(ASKING, "P", "The level of a range for a new row.")] = None,
    within: Annotated[Text, option(ASKING, "COLUMN", "Calibrate that range within its levels.")] = None,
    scale: Annotated[Text, option(ASKING, "NAME", "formula, or response to undo a log or a root.")] = None,
    band: Annotated[Texts, option(ASKING, "NAME", "pointwise or uniform. Repeatable.")] = None,
    keep: Annotated[Texts, option(ASKING, "COLUMN", "Copy it to the output. Repeatable.")] = None,
    no_sort: Annotated[bool, option(ASKING, FLAG, "Let quantiles cross.", "--no-sort")] = False,
    on_missing: Annotated[Text, option(ASKING, "HOW", "For a row with a gap: refuse or null.")] = None,
    on_unseen: Annotated[Text, option(ASKING, "HOW", "For a row with a new level: refuse or null.")] = None,
    flag_extrapolation: Annotated[
        bool, option(ASKING, FLAG, "Mark rows far outside the fitted data.", "--flag-extrapolation")
    ] = False,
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
    url: Annotated[Text, option(RUNNING, "URL", "Run on this service.", "--url")] = None,
    api_key: Annotated[Text, option(RUNNING, "KEY", "Or set TAUBANDS_API_KEY.")] = None,
    quiet: Annotated[bool, option(RUNNING, FLAG, "Show no progress.", "--quiet")] = False,
) -> None:
    """Predict quantiles or probabilities for the rows of a file, in bounded memory.

    The file is read as the fit's was, unless a flag says otherwise.
    """
    import taubands

    options: dict[str, Any] = given(
        quantiles=parse_numbers(quantiles, "--quantiles"),
        thresholds=parse_numbers(thresholds, "--thresholds"),
        interval=interval,
        within=within,
        scale=scale,
        bands=band,
        keep=keep,
        sort=False if no_sort else None,
        on_missing=on_missing,
        on_unseen=on_unseen,
        flag_extrapolation=flag_extrapolation or None,
        read=reading.read_options(locals()),
    )
    check_service_flags(url, api_key)
    if out.resolve() in (file.resolve(), Path(result).resolve()):
        raise InputError(f"--out {out}: this would overwrite an input.", "unwritable_file")
    with as_file(file) as source, interruptible(), printed_warnings():
        if url is None:
            taubands.Result.load(result).predict_to(out, source, progress=not quiet, **options)
        else:
            with taubands.Client(url, api_key=api_key) as client:
                client.predict_to(out, result, source, progress=not quiet, **options)
