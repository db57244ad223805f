"""The `taubands` command. Commands import what is heavy when they run, so `--help` is quick."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from taubands.cli.evaluate import evaluate
from taubands.cli.fit import fit
from taubands.cli.predict import predict
from taubands.cli.serve import api, serve, worker
from taubands.errors import InputError, TaubandsError
from taubands.report.writing.text import printable
from taubands.version import VERSION

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (fit, predict, evaluate, serve, api, worker):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"taubands {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The quantile regression process, with uniform confidence bands and tests."""


def main() -> None:
    # Imports make many objects that never die. Searching them for garbage, as they are made and again at the
    # exit, would be much of a small fit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="taubands")
    except TaubandsError as error:
        lines = [f"Error: {error.message}", *getattr(error, "__notes__", [])]
        typer.echo("\n".join(map(printable, lines)), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
