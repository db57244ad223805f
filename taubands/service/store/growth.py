"""Whether a registered folder or Delta table has moved on from the dataset that was made of it."""

import os
import re

from taubands.errors import Notice
from taubands.service.store.files import is_remote, is_storage_fault
from taubands.service.store.listing import DELTA_LOG, children, holds_rows, walk
from taubands.service.store.records import DatasetRecord, Origin
from taubands.wording import counted


def growth_warnings(dataset: DatasetRecord) -> list[Notice]:
    """For a job, which reads only the files that were there at registration."""
    if dataset.origin is None:
        return []
    try:
        change = _change(dataset.origin, {source.url for source in dataset.sources or ()})
    except Exception as error:  # The job has read all of its own files, so it stands.
        if not is_storage_fault(error):
            raise
        message = "The dataset's folders could not be listed, so files may have been added to them unnoticed."
        return [Notice(code="folders_not_checked", message=message)]
    if change is None:
        return []
    message = (
        f"{change} This job read the dataset as it was registered. To get a dataset of what is there now, "
        f"POST /v1/datasets/{dataset.id}/refresh, or call `Client.refresh`."
    )
    return [Notice(code="dataset_outdated", message=message)]


def _change(origin: Origin, known: set[str]) -> str | None:
    if origin.delta_version is not None:
        names = children(f"{origin.folders[0]}/{DELTA_LOG}")
        newest = max((int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name)), default=0)
        if newest <= origin.delta_version:
            return None
        return f"The Delta table has gone from version {origin.delta_version} to {newest}."
    present = {
        f"{folder}/{path}"
        for folder in origin.folders
        for path, size in walk(folder).items()
        if holds_rows(path, size)
    }
    # A link was registered as the file that it leads to.
    added = [url for url in present - known if is_remote(url) or os.path.realpath(url) not in known]
    return f"The registered folders have gained {counted(len(added), 'Parquet file')}." if added else None
