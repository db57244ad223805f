"""What starting the API or a worker takes, whether alone or under `serve`."""

import errno
import os
import socket
import sys
import tempfile
from typing import NoReturn

import redis

from taubands.errors import InputError
from taubands.service.launcher.authorities import share_authorities
from taubands.service.launcher.folders import relocate_unwritable_folders
from taubands.service.settings import Settings, is_loopback
from taubands.service.store.address import Address
from taubands.service.store.database import Database
from taubands.service.store.files import Files, is_remote
from taubands.service.store.outages import EXPLANATIONS, outage_cause


def command(package: str, *arguments: str) -> list[str]:
    # -P keeps the current folder off the path, so a user's own app.py or worker.py is never imported.
    return [sys.executable, "-P", "-m", package, *arguments]


def become(package: str, *arguments: str) -> NoReturn:
    os.execv(sys.executable, command(package, *arguments))


def prepare_role(settings: Settings) -> None:
    """Refuse settings that cannot work, and give the libraries folders that they can write in."""
    if settings.redis_url:
        Address.parse(settings.redis_url)
    try:
        settings.data_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=settings.data_dir).close()
    except OSError as error:
        message = f"Cannot write in the data folder {settings.data_dir}: {error.strerror}."
        raise InputError(message, "invalid_setting") from None
    places = [Files(settings).root, *(prefix for _, prefix in settings.register_prefixes)]
    if any(map(is_remote, places)):
        share_authorities(settings.data_dir)
    relocate_unwritable_folders(settings.data_dir)


def check_role(settings: Settings) -> None:
    redis_url = settings.required_redis_url()
    prepare_role(settings)
    database = Database(redis_url)
    try:
        with database.redis:
            database.check_not_clustered()
    except redis.RedisError as error:  # The role itself waits out any other fault, and logs it.
        if outage_cause(error) == "cluster":
            raise InputError(EXPLANATIONS["cluster"], "invalid_setting") from None


def listen(settings: Settings) -> socket.socket:
    """The socket outlives an API process, so callers wait through a restart instead of being refused."""
    host, port = settings.host, settings.port
    if not settings.api_keys and not is_loopback(host):
        raise InputError(
            f"Without API keys the service listens only on this machine. To listen on {host}, set "
            "TAUBANDS_API_KEYS=name:key.",
            "invalid_setting",
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"Port {port} is in use. Choose another with --port.", "port_in_use") from None
        raise InputError(f"Cannot listen on {host}:{port}: {error.strerror}.", "invalid_setting") from None
    listener.set_inheritable(True)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
