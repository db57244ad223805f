"""The connection to Redis, and the script that makes every change to it."""

import json
from pathlib import Path
from typing import Any

import redis

from taubands.service.store.address import Address

_SCRIPT_FILES = ("common", "datasets", "shares", "jobs", "leases", "upkeep")
_DISPATCH = "return cjson.encode(dispatch(ARGV[1], cjson.decode(ARGV[2])))"
# Every command that the service and Celery send, with arguments of the right form for checking an ACL.
COMMANDS = (
    "brpop K 1,del K,evalsha 0 0,exec,exists K,get K,hdel K 1,hexists K 1,hget K 1,hgetall K,hincrby K 1 1,"
    "hincrbyfloat K 1 1,hkeys K,hset K 1 1,hvals K,incrbyfloat K 1,llen K,lpush K 1,multi,ping,rpush K 1,"
    "sadd K 1,scard K,script load 1,set K 1,smembers K,srandmember K,srem K 1,time,zadd K 1 1,zcard K,"
    "zcount K 1 1,zpopmin K,zrange K 1 1,zrangebyscore K 1 1,zrem K 1,zremrangebyscore K 1 1,"
    "zrevrangebylex K + -,zscore K 1,zunion 1 K"
)


def key(*steps: str) -> str:
    return ":".join(("taubands", *steps))


def connect(url: str) -> Any:
    return redis.Redis.from_pool(Address.parse(url).pool())


class Database:
    def __init__(self, url: str) -> None:
        self.redis = connect(url)
        folder = Path(__file__).with_name("lua")
        source = [(folder / f"{name}.lua").read_text() for name in _SCRIPT_FILES]
        self._script = self.redis.register_script("\n".join([*source, _DISPATCH]))

    def run(self, operation: str, *values: bytes, **arguments: Any) -> dict[str, Any]:
        """Run an operation of the script. An argument that is None reaches it as nil."""
        given = json.dumps({name: value for name, value in arguments.items() if value is not None})
        reply: dict[str, Any] = json.loads(self._script(args=[operation, given, *values]))
        return reply

    def fields(self, *steps: str) -> dict[str, str]:
        return decode_fields(self.redis.hgetall(key(*steps)))

    def check_not_clustered(self) -> None:
        """A cluster refuses one command for keys of two slots. Asking so needs no further rights."""
        self.redis.exists(key("queue"), key("names"))

    def check_rights(self) -> None:
        """Raise if the server denies a command, which would otherwise show only when a job needs it."""
        self.check_not_clustered()
        commands = [command.replace("K", key("queue")).split() for command in COMMANDS.split(",")]
        if denied := self.run("find_denied", commands=commands).get("denied"):
            raise redis.exceptions.NoPermissionError(f"This user may not run: {', '.join(denied)}")

    def durability_faults(self) -> list[str]:
        """The server's settings under which it can lose an accepted job."""
        needed = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
        try:
            found = self.redis.config_get(*needed)
        except redis.ResponseError:  # Hosted servers hide CONFIG.
            return []
        return [f"{name} should be {value}" for name, value in needed.items() if found.get(name) != value]


def decode_fields(raw: dict[bytes, bytes]) -> dict[str, str]:
    return {name.decode(): value.decode() for name, value in raw.items()}
