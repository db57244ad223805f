"""A container's health check: `python -m taubands.launcher.health [worker]` exits with 0 or 1."""

import socket
import sys

import httpx
import redis

from taubands.store.database import Database
from taubands.store.leases import Leases
from taubands.store.settings import Settings, load_settings


def _api_answers(settings: Settings) -> bool:
    return httpx.get(f"http://localhost:{settings.port}/healthz", trust_env=False).is_success


def _worker_is_warm(settings: Settings) -> bool:
    leases = Leases(Database(settings.required_redis_url()), settings)
    return leases.is_present(f"{socket.gethostname()}-")


if __name__ == "__main__":
    check = _worker_is_warm if sys.argv[1:] == ["worker"] else _api_answers
    try:
        sys.exit(0 if check(load_settings()) else 1)
    except (httpx.HTTPError, redis.RedisError) as error:
        sys.exit(type(error).__name__)
