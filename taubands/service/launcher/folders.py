"""Under a read-only root, what the libraries write goes to the data folder."""

import hashlib
import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_UNUSED_SECONDS = 30 * 86_400


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _given(variable: str, usual: str) -> Path:
    return Path(os.getenv(variable) or os.path.expanduser(usual))


def relocate_unwritable_folders(data_dir: Path) -> None:
    """Sets variables, which the API and the workers inherit."""

    def relocate(variable: str, name: str) -> Path:
        (folder := data_dir / name).mkdir(parents=True, exist_ok=True)
        os.environ[variable] = str(folder)
        return folder

    if not _is_writable(_given("TMPDIR", "/tmp")):
        tempfile.tempdir = str(relocate("TMPDIR", "tmp"))
    cache, config = _given("XDG_CACHE_HOME", "~/.cache"), _given("XDG_CONFIG_HOME", "~/.config")
    plotting = [_given("MPLCONFIGDIR", str(folder / "matplotlib")) for folder in (cache, config)]
    if not all(map(_is_writable, plotting)):
        relocate("MPLCONFIGDIR", "matplotlib")
    if kernels := os.getenv("NUMBA_CACHE_DIR"):
        # Numba does not even read a cache that it cannot write, so an image's compiled kernels are copied.
        if not _is_writable(Path(kernels)):
            copy = relocate("NUMBA_CACHE_DIR", f"kernels/{_fingerprint(Path(kernels))}")
            _copy_missing(Path(kernels), copy)
            _remove_unused_beside(copy)
    elif not _is_writable(_PACKAGE / "__pycache__") and not _is_writable(cache / "numba"):
        relocate("NUMBA_CACHE_DIR", "kernels")


def _fingerprint(kernels: Path) -> str:
    """Each image gets a copy of its own, or an earlier image's would hide its kernels."""
    stamps = sorted(path.name for path in kernels.glob("*/*.nbc"))
    return hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]


def _remove_unused_beside(copy: Path) -> None:
    """Not at once, since containers of the earlier image may still be running."""
    with suppress(OSError):
        os.utime(copy)
        for other in copy.parent.iterdir():
            if time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other, ignore_errors=True)


def _copy_missing(source: Path, target: Path) -> None:
    """A whole folder at a time, since other containers may be doing the same."""
    for folder in source.glob("*/"):
        if not (target / folder.name).exists():
            with suppress(OSError), tempfile.TemporaryDirectory(dir=target) as scratch:
                copy = Path(scratch, folder.name)
                copy.mkdir()
                for file in folder.iterdir():
                    shutil.copyfile(file, copy / file.name)
                copy.rename(target / folder.name)
