"""What lies in a folder of a caller's files, on a disk or on S3."""

import os
from collections.abc import Iterator
from contextlib import suppress

from taubands.service.store.files import ABSENT, filesystem, is_remote

DELTA_LOG = "_delta_log"


def is_hidden(name: str) -> bool:
    """What Spark and Arrow skip: markers, checksums, logs, and the output of unfinished writes."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def holds_rows(path: str, size: int) -> bool:
    """Whether a file that `walk` found belongs to the folder's table."""
    return size > 0 and path.endswith(".parquet")


def children(url: str) -> list[str]:
    with suppress(*ABSENT):
        if not is_remote(url):
            return os.listdir(url)
        return [path.rpartition("/")[2] for path in filesystem(url).ls(url, detail=False)]
    return []


def walk(url: str) -> dict[str, int]:
    """The size of each file below a folder, by its relative path. Of a hidden folder, only the name."""
    if not is_remote(url):
        return dict(_walk_local(url, ""))
    sizes, start = {}, len(url.removeprefix("s3://")) + 1
    for name, info in filesystem(url).find(url, detail=True).items():
        steps = name[start:].split("/")
        hidden = next((depth for depth, step in enumerate(steps) if is_hidden(step)), None)
        if hidden is not None:
            sizes["/".join(steps[: hidden + 1])] = 0
        elif steps[-1] and not name.endswith("_$folder$"):  # Those two stand for folders.
            sizes[name[start:]] = info["size"]
    return sizes


def _walk_local(folder: str, prefix: str) -> Iterator[tuple[str, int]]:
    """Unlike `os.walk`, it does not pass over a folder that it cannot read."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if is_hidden(entry.name):
                yield prefix + entry.name, 0
            elif entry.is_dir(follow_symlinks=False):
                yield from _walk_local(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, entry.stat(follow_symlinks=False).st_size
