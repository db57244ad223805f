import polars as pl
import pytest

from taubands.limits import Limits
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import ingest
from taubands.tables.readers import charsets


@pytest.fixture
def read(tmp_path):
    """Ingest text or bytes from a file without a telling name; returns the stored frame and its info."""

    def read(content, limits=None, **options):
        source, target = tmp_path / "upload", tmp_path / "stored" / "table.parquet"
        source.write_bytes(content.encode() if isinstance(content, str) else content)
        target.parent.mkdir(exist_ok=True)
        try:
            info = ingest(source, target, ReadOptions(**options), limits or Limits())
            frame = pl.read_parquet(target.read_bytes())
            target.unlink()
        finally:
            assert not list(target.parent.iterdir())
        assert (info.n_rows, [column.name for column in info.columns]) == (frame.height, frame.columns)
        return frame, info

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a file of a few hundred rows take the path of a large one."""
    monkeypatch.setattr(charsets, "BLOCK_BYTES", 1021)
