"""A stored result, of which a request reads only the groups that it uses.

The result is one JSON document. One with groups has an index beside it, which says where each group lies.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

from pydantic import BaseModel

from taubands.errors import Notice
from taubands.report.attached import Attached
from taubands.report.groups import fitted_groups, group_place
from taubands.result import FailedGroup, ResultDocument
from taubands.service.store.blobs import BlobRanges, array_readers, encode_arrays
from taubands.service.store.files import Chunk
from taubands.service.store.jobs import RESULT, RESULT_ARRAYS, RESULT_INDEX, Jobs


class _Entry(BaseModel):
    """A fitted group's bytes in the document, and what a list of all groups shows of it."""

    span: tuple[int, int]
    level: str | None
    n_obs: int
    warnings: list[Notice]


class _Index(BaseModel):
    """`head_bytes` of the document precede its groups, and `layout_bytes` of the arrays their values."""

    head_bytes: int
    layout_bytes: int
    groups: list[_Entry | FailedGroup]


def encode_result(document: ResultDocument, attached: Attached) -> dict[str, list[Chunk]]:
    """The blobs of a result, by name."""
    arrays = encode_arrays(attached.to_arrays())
    if not document.groups:
        return {RESULT_ARRAYS: arrays, RESULT: [document.model_dump_json().encode()]}
    head = document.model_dump_json(exclude={"groups"}).encode().removesuffix(b"}")
    index = _Index(head_bytes=len(head), layout_bytes=len(arrays[0]), groups=[])
    chunks: list[Chunk] = [head]
    end = len(head)
    for place, group in enumerate(document.groups):
        separator = b"," if place else b',"groups":['
        text = group.model_dump_json().encode()
        chunks += [separator, text]
        end += len(separator) + len(text)
        index.groups.append(
            group
            if isinstance(group, FailedGroup)
            else _Entry(
                span=(end - len(text), end), level=group.level, n_obs=group.n_obs, warnings=group.warnings
            )
        )
    return {RESULT_ARRAYS: arrays, RESULT: [*chunks, b"]}"], RESULT_INDEX: [index.model_dump_json().encode()]}


class _UnreadGroup(ResultDocument):
    """Holds the fields of its entry, and parses the rest when one is first used. It cannot be dumped."""

    _read: Callable[[], bytes]

    @classmethod
    def of(cls, entry: _Entry, read: Callable[[], bytes]) -> "_UnreadGroup":
        """Made as pickle would: `model_construct` is slow, and its defaults would hide stored values."""
        group = cls.__new__(cls)
        known = {"level": entry.level, "n_obs": entry.n_obs, "warnings": entry.warnings}
        group.__setstate__(
            {"__dict__": known, "__pydantic_private__": {"_read": read}, "__pydantic_fields_set__": set()}
        )
        return group

    def __getattr__(self, name: str) -> Any:
        if name not in ResultDocument.model_fields:
            return super().__getattr__(name)  # type: ignore[misc]
        vars(self).update(vars(ResultDocument.model_validate_json(self._read())) | vars(self))
        return vars(self)[name]


class _UnreadArrays(Mapping[int, Attached]):
    """What is attached to each group, read when it is asked for."""

    def __init__(self, blob: BlobRanges, layout_bytes: int) -> None:
        self._readers: dict[int, dict[str, Callable[[], Any]]] = {}
        for name, read in array_readers(blob, layout_bytes).items():
            _, place, inner = name.split(":", 2)  # As `Attached.to_arrays` names them.
            self._readers.setdefault(int(place), {})[inner] = read

    def __getitem__(self, place: int) -> Attached:
        return Attached.from_arrays({name: read() for name, read in self._readers[place].items()})

    def __iter__(self) -> Iterator[int]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


class StoredResult:
    """Serves one request. A result of an earlier release has no index, and is parsed whole."""

    def __init__(self, jobs: Jobs, job_id: str) -> None:
        self._jobs = jobs
        self._job_id = job_id

    @cached_property
    def _index(self) -> _Index | None:
        text = self._jobs.result_index(self._job_id)
        return None if text is None else _Index.model_validate_json(text)

    @cached_property
    def _text(self) -> BlobRanges:
        return self._jobs.ranges(self._job_id, RESULT)

    @cached_property
    def parsed(self) -> ResultDocument:
        """For what needs every group."""
        return ResultDocument.model_validate_json(self._jobs.result_json(self._job_id))

    @cached_property
    def document(self) -> ResultDocument:
        """The result, whose groups are each parsed on first use."""
        if self._index is None:
            return self.parsed
        document = ResultDocument.model_validate_json(self._text.read(0, self._index.head_bytes) + b"}")
        document.groups = [
            _UnreadGroup.of(entry, partial(self._text.read, *entry.span))
            if isinstance(entry, _Entry)
            else entry
            for entry in self._index.groups
        ]
        return document

    def group(self, level: str) -> ResultDocument:
        place = group_place(self.document, level)
        entry = self._index.groups[place] if self._index else None
        if isinstance(entry, _Entry):
            return ResultDocument.model_validate_json(self._text.read(*entry.span))
        return fitted_groups(self.document)[place]

    def attached(self) -> Attached:
        if self._index is None:
            return Attached.from_arrays(self._jobs.result_arrays(self._job_id))
        blob = self._jobs.ranges(self._job_id, RESULT_ARRAYS)
        return Attached(groups=_UnreadArrays(blob, self._index.layout_bytes))
