"""From the paths of a request to a dataset's files, its layout and its description."""

import errno
from dataclasses import dataclass, field

import polars as pl

from app.registering.delta import read_snapshot
from app.registering.formats import refuse_enclosing_table, refuse_tables
from app.registering.partitions import partition_of, partition_types
from app.registering.places import Places
from app.schemas import Registration
from taubands.errors import InputError, LimitError, Notice
from taubands.limits import Limits
from taubands.service.store.files import ABSENT, file_info, is_remote, is_storage_fault
from taubands.service.store.listing import DELTA_LOG, children, holds_rows, is_hidden, walk
from taubands.service.store.records import Layout, Origin, Source
from taubands.service.store.sources import layout_of, scan_files, scan_sources, stamps
from taubands.tables.info import ReadAs, TableInfo
from taubands.tables.ingest import describe
from taubands.wording import quoted_list

_MAX_FILES = 10_000
Partitions = dict[str, dict[str, str | None]]


@dataclass
class Registrar:
    """Serves one request. After `describe`, `sources` and `layout` are what a job needs to scan the table."""

    places: Places
    limits: Limits
    sources: list[Source] = field(default_factory=list)
    layout: Layout | None = None
    origin: Origin = field(default_factory=Origin)
    _passed_over: list[str] = field(default_factory=list)
    _commit_markers: bool = False
    _checked: set[str] = field(default_factory=set)

    def describe(self, request: Registration) -> TableInfo:
        self.origin = Origin(paths=request.paths, hive_partitioning=request.hive_partitioning)
        self._find(request.paths)
        try:
            warnings = self._lay_out(request.hive_partitioning) + self._warnings()
            info = describe(scan_sources(self.sources, self.layout), self.limits)[1]
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            if is_storage_fault(error):
                raise
            reason = str(error).partition("\n")[0]
            message = f"The files must be Parquet, all with the same columns and types: {reason}"
            raise InputError(message, "unreadable_file", "/paths") from None
        return info.model_copy(
            update={"read_as": ReadAs(format="parquet"), "warnings": warnings + info.warnings}
        )

    def _find(self, paths: list[str]) -> None:
        found: dict[str, Source] = {}
        for index, path in enumerate(paths):
            try:
                found |= {source.url: source for source in self._sources_at(path)}
            except InputError as error:
                error.pointer = error.pointer or f"/paths/{index}"
                raise
            _check_count(len(found))
            if self.layout and len(paths) > 1:
                raise InputError("A Delta table must be the only path.", "invalid_field", f"/paths/{index}")
        if len({is_remote(url) for url in found}) > 1:
            raise InputError("The files must be all local or all on S3.", "invalid_field", "/paths")
        self.sources = list(found.values())

    def _sources_at(self, path: str) -> list[Source]:
        try:
            listed = self._list(self.places.admit(path))
        except OSError as error:
            if not isinstance(error, ABSENT) and error.errno not in (errno.ENAMETOOLONG, errno.ELOOP):
                raise
            listed = {}
        _check_count(len(listed))
        urls = [self.places.admit(url) for url in listed]
        found = stamps(urls)
        if not found or None in found:
            others = (
                f" It holds only {quoted_list(self._passed_over)}." if self._passed_over and not found else ""
            )
            where = f"{urls[found.index(None)]}." if found else "this path."
            raise InputError(f"No Parquet file is at {where}{others}", "file_not_found")
        return [
            Source(url=url, stamp=str(stamp), partition=partition)
            for url, stamp, partition in zip(urls, found, listed.values(), strict=True)
        ]

    def _list(self, url: str) -> Partitions:
        if file_info(url):
            folder, _, name = url.rpartition("/")
            return {url: partition_of(folder, name)}
        self.origin.folders.append(url)
        if DELTA_LOG in children(url):
            log = self.places.admit(f"{url}/{DELTA_LOG}")
            for name in () if is_remote(log) else children(log):  # Any of them may be a link.
                self.places.admit(f"{log}/{name}")
            snapshot = read_snapshot(url)
            self.layout = snapshot.layout
            self.origin.delta_version = snapshot.version
            return snapshot.partitions
        return self._list_folder(url)

    def _list_folder(self, url: str) -> Partitions:
        sizes = walk(url)
        refuse_tables(url, sizes)
        for folder in self.places.above(url):
            if folder not in self._checked:
                refuse_enclosing_table(folder)
                self._checked.add(folder)
        taken = {}
        for path, size in sorted(sizes.items()):
            name = path.rpartition("/")[2]
            if is_hidden(name):
                self._commit_markers |= name.startswith(("_started_", "_committed_"))
            elif holds_rows(path, size):
                taken[f"{url}/{path}"] = partition_of(url, path)
            else:
                self._passed_over.append(path)
        return taken

    def _lay_out(self, hive_partitioning: bool) -> list[Notice]:
        """Leave in each source only the partition values that become columns."""
        if self.layout:
            if hive_partitioning and not self.sources[0].partition:
                raise InputError("This Delta table has no partitions.", "invalid_field", "/hive_partitioning")
            return []
        schema = scan_files([self.sources[0].url]).collect_schema()
        added = partition_types(self.sources, schema) if hive_partitioning else {}
        unread = {name for source in self.sources for name in source.partition} - {*schema, *added}
        for source in self.sources:
            source.partition = {name: source.partition[name] for name in added}
        self.layout = layout_of({**schema, **added}) if added else None
        message = (
            f"The folders name {quoted_list(sorted(unread))}, which the files do not hold. To make columns "
            "of them, set `hive_partitioning` to true."
        )
        return [Notice(code="partitions_not_read", message=message)] if unread else []

    def _warnings(self) -> list[Notice]:
        warnings = []
        if self._passed_over:
            message = (
                f"Passed over {len(self._passed_over):,} of the files, which are empty or not named "
                f"`*.parquet`: {quoted_list(self._passed_over)}. If they hold rows, list them in `paths`."
            )
            warnings.append(Notice(code="files_passed_over", message=message))
        if self._commit_markers:
            message = (
                "The folder has the commit markers of Databricks, which are not read. Files of failed or "
                "overwritten writes count too, so check `n_rows`, or run VACUUM first."
            )
            warnings.append(Notice(code="commit_markers_not_read", message=message))
        return warnings


def _check_count(files: int) -> None:
    if files > _MAX_FILES:
        raise LimitError(f"A dataset may have {_MAX_FILES:,} files.", "too_many_files", "/paths")
