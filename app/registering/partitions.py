"""Folders such as `year=2024`, read as columns."""

import re
from collections.abc import Mapping
from itertools import takewhile
from urllib.parse import unquote

import polars as pl

from taubands.errors import InputError
from taubands.service.store.records import Source
from taubands.service.store.sources import typed
from taubands.wording import quoted_list

_MISSING = ("__HIVE_DEFAULT_PARTITION__", "")
_KINDS: dict[str, pl.DataType] = {
    r"-?\d+": pl.Int64(),
    r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?": pl.Float64(),
    r"\d{4}-\d\d-\d\d": pl.Date(),
    r"true|false": pl.Boolean(),
}
# Zeros in front mark a code, such as 02134. Two digits, as in `month=01`, are a padded number.
_CODE = re.compile(r"-?0\d\d+(?![-\d])")


def _is_partition(step: str) -> bool:
    return step.find("=") > 0


def partition_of(folder: str, relative_path: str) -> dict[str, str | None]:
    """From the folders below the registered one, and those of this form in which its own path ends."""
    ending = [*takewhile(_is_partition, reversed(folder.split("/")))][::-1]
    pairs = (step.split("=", 1) for step in ending + relative_path.split("/")[:-1] if _is_partition(step))
    return {unquote(name): None if value in _MISSING else unquote(value) for name, value in pairs}


def partition_types(sources: list[Source], in_files: Mapping[str, object]) -> dict[str, pl.DataType]:
    """The columns that the folders add. Where the files hold a column too, theirs is kept."""
    if not any(source.partition for source in sources):
        raise _conflict("No file lies in a folder such as `year=2024`.")
    names = [[name for name in source.partition if name not in in_files] for source in sources]
    for source, own in zip(sources, names, strict=True):
        if set(own) != set(names[0]):
            lists = [quoted_list(some) or "no column" for some in (names[0], own)]
            raise _conflict(
                f"The folders of {sources[0].url} name {lists[0]}, but those of {source.url} {lists[1]}."
            )
    return {name: _type_of([source.partition[name] for source in sources]) for name in names[0]}


def _type_of(texts: list[str | None]) -> pl.DataType:
    """The first type that takes every value and keeps them apart, as `7` and `007` must stay."""
    distinct = set(texts)
    if any(text and _CODE.match(text) for text in distinct):
        return pl.String()
    for pattern, kind in _KINDS.items():
        if all(text is None or re.fullmatch(pattern, text, re.ASCII) for text in distinct):
            try:
                values = typed(list(distinct), kind)
                overflows = kind.is_float() and values.is_infinite().any()
                if values.n_unique() == len(distinct) and not overflows:
                    return kind
            except pl.exceptions.PolarsError:
                pass
            break
    return pl.String()


def _conflict(reason: str) -> InputError:
    return InputError(
        f"`hive_partitioning` does not fit these paths. {reason}", "invalid_field", "/hive_partitioning"
    )
