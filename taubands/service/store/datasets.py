"""Datasets: a record in Redis, and Parquet in the file store or wherever it was registered."""

from pathlib import Path

import polars as pl

from taubands.errors import TaubandsError
from taubands.service.store.catalog import Catalog
from taubands.service.store.deletions import tracked_removal
from taubands.service.store.errors import ConflictError
from taubands.service.store.records import DatasetRecord
from taubands.service.store.sources import check_unchanged, scan_files, scan_sources
from taubands.tables.ingest import as_stored


def dataset_file(dataset_id: str) -> str:
    return f"datasets/{dataset_id}.parquet"


class Datasets(Catalog[DatasetRecord]):
    kind, prefix, model = "dataset", "ds", DatasetRecord

    def add(self, record: DatasetRecord, parquet: Path | None = None) -> DatasetRecord:
        """The file goes first, so no record lacks one. If Redis then fails, the sweep removes the file."""
        if parquet is None:
            return self._add(record)
        self._files.adopt(parquet, dataset_file(record.id))
        try:
            stored = self._add(record)
        except TaubandsError:
            self.tidy(record.id)
            raise
        if stored.id != record.id:
            self.tidy(record.id)
        return stored

    def delete(self, record: DatasetRecord) -> None:
        if job_id := self._database.run("delete_dataset", id=record.id).get("used_by"):
            raise ConflictError(
                f"The unfinished job {job_id} uses this dataset. Wait for it, or cancel it.", "dataset_in_use"
            )
        if record.sources is None:
            self.tidy(record.id)

    def tidy(self, dataset_id: str, mark: str | None = None, path: str | None = None) -> None:
        """Remove the file of a dataset that has no record, or another `path` that its upload left."""
        with tracked_removal(self._database, self.kind, dataset_id, mark):
            if self._database.run("is_orphan", id=dataset_id, mark=mark)["orphan"]:
                self._files.remove_files([path or dataset_file(dataset_id)])

    def check(self, record: DatasetRecord) -> None:
        """Raise if the rows are no longer those that the record describes."""
        if record.sources is not None:
            check_unchanged(record.sources)
        elif not self._files.exists(dataset_file(record.id)):
            raise ConflictError(
                "The dataset's file is missing. Upload it again; if that does not help, the API and the "
                "workers do not share their storage (TAUBANDS_DATA_DIR or TAUBANDS_STORAGE_URL).",
                "dataset_missing",
            )

    def scan(self, record: DatasetRecord) -> pl.LazyFrame:
        if record.sources is not None:
            return as_stored(scan_sources(record.sources, record.layout), self._settings.limits, record.info)
        return scan_files([self._files.url(dataset_file(record.id))])
