"""Removing the files of what has been deleted. A removal that fails stays on record until one succeeds."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from taubands.service.store.database import Database
from taubands.service.store.files import is_storage_fault

logger = logging.getLogger(__name__)


@contextmanager
def tracked_removal(database: Database, kind: str, record_id: str, mark: str | None = None) -> Iterator[None]:
    """A fault of the storage in this block is logged and counted, and left for the housekeeper to retry."""
    try:
        yield
    except Exception as error:
        if not is_storage_fault(error):
            raise
        details = {f"{kind}_id": record_id, "reason": getattr(error, "strerror", None)}
        logger.error("files not removed", exc_info=True, extra=details)
        database.run("note_removal", id=record_id, failed=True, mark=mark)
    else:
        database.run("note_removal", id=record_id, mark=mark)
