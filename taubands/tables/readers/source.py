"""What every reader returns, and the refusals that they share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import mkdtemp

import polars as pl

from taubands.errors import InputError, LimitError, Notice
from taubands.limits import Limits
from taubands.tables.columns import unnamed
from taubands.tables.info import ReadAs, ReadOptions
from taubands.wording import quoted, quoted_list

Batch = list[pl.Series]

_LONGEST_NAME = 1000


@dataclass
class Source:
    """A table that can be read through more than once."""

    names: list[str]  # Empty for a column without a name.
    batches: Callable[[], Iterator[Batch]]
    read_as: ReadAs
    typed: bool  # False where every cell is text whose type is still to be told.
    warnings: list[Notice] = field(default_factory=list)
    known_decimals: set[int] = field(default_factory=set)  # Columns whose numbers the reader spelt itself.
    column_warnings: dict[int, Notice] = field(default_factory=dict)
    codes: dict[int, dict[str, float]] = field(default_factory=dict)  # Of the labels of a column.
    untyped: set[int] = field(default_factory=set)  # Columns of a typed table that only notes had made text.


class Spool:
    """Batches kept on disk, for a file that is too slow to parse twice."""

    def __init__(self, scratch: Path) -> None:
        self._folder, self._count = Path(mkdtemp(dir=scratch)), 0

    def append(self, batch: Batch) -> None:
        numbered(batch).write_ipc(self._folder / str(self._count), compression="lz4")
        self._count += 1

    def __iter__(self) -> Iterator[Batch]:
        for index in range(self._count):
            yield unnamed(pl.read_ipc((self._folder / str(index)).read_bytes()))


def numbered(batch: Batch) -> pl.DataFrame:
    return pl.DataFrame([series.alias(str(position)) for position, series in enumerate(batch)])


def unreadable(kind: str, cause: object) -> InputError:
    detail = quoted(str(cause).strip().partition("\n")[0] or type(cause).__name__)
    return InputError(
        f"The file starts like {kind}, but is damaged or cut short: {detail}.", "unreadable_file"
    )


def no_rows() -> InputError:
    return InputError("The table is empty: it has no rows of data.", "empty_file")


def check_width(count: int, limits: Limits) -> None:
    if count > limits.max_columns:
        message = f"The table has {count:,} columns or more; `max_columns` is {limits.max_columns:,}."
        raise LimitError(message, "too_many_columns")


def checked_names(names: Sequence[str], options: ReadOptions, limits: Limits) -> list[str]:
    """The file's column names, or those that the options put in their place."""
    check_width(len(names), limits)
    if options.names is not None:
        if any(names[len(options.names) :]) or len(options.names) > len(names):
            message = f"`names` has {len(options.names):,} entries, but the table has {len(names):,} columns."
            raise InputError(message, "invalid_field", "/names")
        names = [*options.names, *names[len(options.names) :]]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(
            f"More than one column is named {quoted_list(repeated)}. Rename them, or give all the "
            "columns' names in the option `names`.",
            "duplicate_columns",
        )
    if len(longest := max(names, key=len, default="")) > _LONGEST_NAME:
        message = f"The column name {quoted(longest)} has more than {_LONGEST_NAME:,} characters."
        raise InputError(message, "unreadable_file")
    return list(names)
