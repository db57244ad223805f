"""`taubands evaluate`: how well a saved fit, or one on a service, predicts the rows of a file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from taubands.cli import reading
from taubands.cli.flags import FLAG, Paths, Text, Texts, option
from taubands.cli.running import as_file, check_service_flags, interruptible
from taubands.cli.values import given

ASKING, OUTPUT, RUNNING = "What to score", "Output", "Running"


def evaluate(
    result: Annotated[
        str, typer.Argument(metavar="RESULT", help="A saved .zip or .json; with --url, the id of a job.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Rows with their responses.")],
    by: Annotated[Texts, option(ASKING, "COLUMN", "Break the report down by it. Repeatable.")] = None,
    against: Annotated[Texts, option(ASKING, "RESULT", "Another fit to compare with. Repeatable.")] = None,
    plot: Annotated[Paths, option(OUTPUT, "FILE", "The calibration figure: .png, .svg or .pdf.")] = None,
    centiles: Annotated[Path | None, option(OUTPUT, "FILE", "Each row's centile: .csv or .parquet.")] = None,
    as_json: Annotated[bool, option(OUTPUT, FLAG, "Print JSON in place of the table.", "--json")] = False,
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
) -> None:
    """Score a fit's predictions on the rows of a file: loss, calibration and coverage."""
    import taubands
    from taubands.cli.outputs import Outputs
    from taubands.report.archive import via_parquet

    options: dict[str, Any] = given(by=by, centiles=bool(centiles), read=reading.read_options(locals()))
    check_service_flags(url, api_key)
    Outputs([], plot or [], [], [], {}, {}, centiles=[centiles] if centiles else []).check(file)
    with as_file(file) as source, interruptible():
        if url is None:
            fit, *others = map(taubands.Result.load, [result, *(against or ())])
            found = fit.evaluate(source, against=others, progress=True, **options)
        else:
            with taubands.Client(url, api_key=api_key) as client:
                found = client.evaluate(result, source, against=against or (), **options)
    typer.echo(found.model_dump_json() if as_json else found.summary())
    for path in plot or ():
        found.plot(path)
    if centiles:
        with via_parquet(centiles) as written:
            found.centiles.write_parquet(written)
