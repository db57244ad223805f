"""All that we use of Celery beyond its documented interface. pyproject.toml caps its version for this."""

from collections.abc import Callable
from typing import Any

from celery.worker import state
from celery.worker.consumer import Consumer


class _PromptConsumer(Consumer):  # type: ignore[misc]
    def ensure_connected(self, connection: Any) -> Any:
        """Celery's own pauses grow to 30 s, for which a worker would sit idle after an outage."""
        return connection.ensure_connection(interval_start=1, interval_step=0, callback=state.maybe_shutdown)


def run_worker(celery: Any, handle_signals: Callable[[], None], **options: Any) -> int | None:
    """Run until stopped, and return the exit code. `handle_signals` replaces Celery's own handlers."""
    worker = celery.Worker(consumer_cls=_PromptConsumer, **options)
    worker.install_platform_tweaks = lambda _: handle_signals()
    worker.start()
    exit_code: int | None = worker.exitcode
    return exit_code


def stop_consuming(exit_code: int) -> None:
    """Take no more messages. Safe in a signal handler."""
    state.should_stop = exit_code
