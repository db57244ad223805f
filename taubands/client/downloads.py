"""Fetching a large file in parts, so that memory stays small and a fault repeats only one part."""

from pathlib import Path

from taubands.client.connection import Connection
from taubands.report.writing.progress_bar import Report

_PART_BYTES = 16 * 2**20


def download(connection: Connection, path: str, target: Path, report: Report) -> None:
    done, size = 0, 1
    with target.open("wb") as file:
        while done < size:
            reply = connection.send("GET", path, headers={"Range": f"bytes={done}-{done + _PART_BYTES - 1}"})
            if reply.status_code == 206:
                size = int(reply.headers["Content-Range"].rpartition("/")[2])
            else:  # A proxy may drop the range, and send the whole.
                done, size = file.seek(0), len(reply.content)
            done += file.write(reply.content)
            report("download", done, size)
