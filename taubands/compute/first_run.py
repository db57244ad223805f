"""Compiling in a helper process: beside the first fit after an install, and while a worker is idle."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from taubands.compute.machine import usable_cores

_PATIENCE = 60  # seconds


def start_helper(*module_and_flags: str) -> subprocess.Popen[bytes] | None:
    """A helper only fills the cache, so its failure costs time alone."""
    if sys.executable and not getattr(sys, "frozen", False):
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            command = [sys.executable, "-P", "-m", *module_and_flags]
            return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=_same_package())
    return None


def _same_package() -> dict[str, str]:
    """An environment in which the helper imports what this process does, however its path was set."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path)}


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Around the first fit, a second core compiles half of its kernels."""
    helper = start_helper("taubands.inference.warm") if usable_cores() > 1 else None
    try:
        yield
        if helper:
            with suppress(subprocess.TimeoutExpired):
                helper.wait(_PATIENCE)
    finally:
        if helper:
            helper.kill()
            helper.wait()
