"""While a pool process has no work, a helper compiles the other analyses, so that no job has to."""

import fcntl
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from taubands.compute.first_run import start_helper
from taubands.pipeline import warm

_QUIET_SECONDS = 3.0


class IdleCompiler:
    """Work ends the helper, which frees its memory. The next one goes on from the kernels that it saved."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._helper: subprocess.Popen[bytes] | None = None
        self._idle_since: float | None = time.monotonic()

    def start(self) -> None:
        threading.Thread(target=self._compile_in_pauses, daemon=True).start()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.stop()
        try:
            yield
        finally:
            self._idle_since = time.monotonic()

    def stop(self) -> None:
        with self._lock:
            self._idle_since = None
            if self._helper:
                self._helper.kill()

    def _compile_in_pauses(self) -> None:
        while warm.has_more_to_compile():
            time.sleep(_QUIET_SECONDS)
            with open(__file__, "rb") as turn:
                try:  # One helper for each installation.
                    fcntl.flock(turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError:
                    continue
                # A helper that ended by itself has done all that it can.
                if (helper := self._start_if_idle()) and helper.wait() >= 0:
                    return

    def _start_if_idle(self) -> subprocess.Popen[bytes] | None:
        with self._lock:
            if self._idle_since is None or time.monotonic() - self._idle_since < _QUIET_SECONDS:
                return None
            self._helper = start_helper(warm.__name__)
            if self._helper:
                with suppress(OSError):
                    os.setpriority(os.PRIO_PROCESS, self._helper.pid, 19)
            return self._helper
