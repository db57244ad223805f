"""A progress bar on standard error, which leaves no trace when it ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from taubands.report.text import printable

Report = Callable[[str, int, int], None]


@contextmanager
def reporting(progress: bool | Report) -> Iterator[Report]:
    """The caller's own callback; for True a bar, if a terminal is there to show it; for False nothing."""
    console = Console(stderr=True, force_jupyter=False)
    if callable(progress):
        yield progress
    elif progress and console.is_terminal:
        with _bar(console) as report:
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
