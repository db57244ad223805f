"""`taubands serve`: the whole service on one machine, under one supervising process."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import httpx
import redis

from taubands.errors import InputError, TaubandsError
from taubands.service.launcher.children import Child
from taubands.service.launcher.embedded import Embedded
from taubands.service.launcher.roles import command, listen, prepare_role, url_of
from taubands.service.settings import Settings, as_environment
from taubands.service.store.database import Database, key
from taubands.service.store.outages import EXPLANATIONS, outage_cause

_TICK_SECONDS = 0.05
_DEATHS_AT_START = 3


def _say(message: str) -> None:
    with suppress(OSError):  # A closed terminal must not get in the way of an orderly stop.
        print(message, file=sys.stderr, flush=True)


class _Stopped(Exception):
    """A signal asked the service to stop."""


@contextmanager
def _own_data_folder(settings: Settings) -> Iterator[IO[str]]:
    """The file is both the lock and a note of what is running."""
    with open(os.open(settings.data_dir / "serve.json", os.O_RDWR | os.O_CREAT, 0o600), "r+") as note:
        try:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            where = ""
            with suppress(ValueError):
                where = " at {url} (process {pid})".format(**json.load(note))
            raise InputError(
                f"Taubands is already serving {settings.data_dir}{where}. Stop it, or choose another "
                "--data-dir.",
                "data_dir_in_use",
            ) from None
        note.truncate(0)
        yield note
        note.truncate(0)


class _Supervisor:
    def __init__(self, note: IO[str], url: str, redis_url: str) -> None:
        self._note = note
        self._facts = {"format": 1, "pid": os.getpid(), "url": url}
        if redis_url.startswith("unix://"):
            self._facts["redis_url"] = redis_url
        self.children: dict[str, Child] = {}
        self._stopping = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # Respect nohup.
                signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self._stopping = True

    def add(self, role: str, child: Child) -> None:
        self.children[role] = child
        self._write_note()

    def _write_note(self) -> None:
        pids = {role: child.pid for role, child in self.children.items()}
        with suppress(OSError):
            text = json.dumps(self._facts | {"children": pids}).encode()
            os.pwrite(self._note.fileno(), text.ljust(1000), 0)

    def tick(self) -> None:
        time.sleep(_TICK_SECONDS)
        if self._stopping:
            raise _Stopped
        for child in self.children.values():
            if news := child.keep_alive():
                _say(news)
                self._write_note()

    def wait_for(self, subject: str, is_ready: Callable[[], bool], hint: str = "") -> None:
        say_at = time.monotonic() + 0.5
        while not is_ready():
            self.tick()
            if time.monotonic() > say_at:
                _say(f"Waiting for {subject}")
                say_at += 30
            for child in self.children.values():
                if child.deaths >= _DEATHS_AT_START:
                    raise TaubandsError(f"The {child.name} does not start. {hint}".strip(), "start_failed")

    def stop(self, grace_seconds: float) -> None:
        """Redis goes last, since the workers hand their parts back to it."""
        for roles in (("api", "worker"), ("redis",)):
            children = [self.children[role] for role in roles if role in self.children]
            for child in children:
                child.ask_to_stop()
            for child in children:
                child.await_stop(grace_seconds)


def run_service(settings: Settings, demo: bool) -> None:
    prepare_role(settings)
    with ExitStack() as stack, suppress(_Stopped):
        note = stack.enter_context(_own_data_folder(settings))
        listener = stack.enter_context(listen(settings))
        url, redis_url, embedded = url_of(listener), settings.redis_url, None
        if redis_url is None:
            embedded = Embedded(settings.data_dir)
            redis_url = embedded.url
            stack.callback(embedded.clean_up)
        os.environ.update(as_environment(redis_url=redis_url, data_dir=settings.data_dir))
        if demo or sys.stderr.isatty():
            os.environ.setdefault("TAUBANDS_LOG_LEVEL", "warning")

        supervisor = _Supervisor(note, url, redis_url)
        stack.callback(supervisor.stop, settings.shutdown_seconds)
        if embedded:
            supervisor.add("redis", Child("Redis server", embedded.prepare()))
            _say(embedded.server.announcement())
        _start_roles(
            supervisor, listener.fileno(), url, redis_url, f"See {embedded.log}." if embedded else ""
        )
        _say(f"Taubands is ready at {url}, with its data in {settings.data_dir}. Ctrl-C stops it.")
        if demo:
            runner = stack.enter_context(subprocess.Popen(command("taubands.service.launcher.demo", url)))
            stack.callback(runner.kill)
            while runner.poll() is None:
                supervisor.tick()
        while True:
            supervisor.tick()


def _start_roles(supervisor: _Supervisor, listener: int, url: str, redis_url: str, redis_hint: str) -> None:
    database, said = Database(redis_url), {"unreachable"}
    with database.redis as client, httpx.Client(trust_env=False, timeout=0.5) as http:

        def redis_answers() -> bool:
            try:
                database.check_rights()
            except redis.RedisError as error:
                cause = outage_cause(error)
                if cause in (None, "login", "acl", "database", "cluster"):  # Waiting would not help.
                    reason = EXPLANATIONS.get(str(cause), "The server is not a usable Redis.")
                    raise InputError(f"{reason} It says: {error}", "invalid_setting") from None
                if cause not in said:
                    said.add(cause)
                    _say(EXPLANATIONS[cause])
                return cause == "maxmemory"  # Deleting results, through the API, is the remedy.
            return True

        def answers(path: str) -> bool:
            with suppress(httpx.HTTPError):
                return http.get(url + path).is_success
            return False

        supervisor.wait_for("Redis to answer", redis_answers, redis_hint)
        if "redis" in supervisor.children:
            client.delete(key("workers"))  # Those of the last run would pass for ready.
        supervisor.add("worker", Child("worker", command("worker")))
        supervisor.add("api", Child("API", command("app", str(listener)), [listener]))
        supervisor.wait_for("the API to start", lambda: answers("/healthz"))
        supervisor.wait_for(
            "a worker to load its kernels; the first start compiles them, which takes a minute or two",
            lambda: answers("/readyz"),
        )
