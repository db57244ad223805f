"""A progress bar that leaves no trace when it ends."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from taubands.report.writing.text import printable

Report = Callable[[str, int, int], None]


@contextmanager
def reporting(progress: bool | Report) -> Iterator[Report]:
    """The caller's own callback; for True a bar, in a terminal or a notebook; for False nothing."""
    console = Console(stderr=True, force_jupyter=False)
    if callable(progress):
        yield progress
    elif progress and console.is_terminal:
        with _bar(console) as report:
            yield report
    elif progress and "ipykernel" in sys.modules:
        with _notebook_line() as report:
            yield report
    else:
        yield lambda phase, completed, total: None


@contextmanager
def _bar(console: Console) -> Iterator[Report]:
    label = TextColumn("{task.description:<10}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)

        def report(phase: str, completed: int, total: int) -> None:
            shown = bar.tasks[0]
            shown.total = total or None  # `update` cannot go back to an unknown total
            bar.update(task, description=printable(phase), completed=completed)
            shown.finished_time = None  # the clock runs on into the next phase

        yield report


@contextmanager
def _notebook_line() -> Iterator[Report]:
    """A line that overwrites itself, since Rich's bar would need widgets in a notebook."""

    def show(text: str) -> None:
        print(f"\r{text:<60}\r", end="", flush=True)

    def report(phase: str, completed: int, total: int) -> None:
        filled = 30 * completed // max(total, 1)
        show(f"{printable(phase):<10} {'#' * filled:.<30} {completed / max(total, 1):.0%}")

    try:
        yield report
    finally:
        show("")
