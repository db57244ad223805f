"""Writes the frozen fixtures.

python -m tests.service.freeze api      the OpenAPI snapshot, after an addition to the API
python -m tests.service.freeze store    format-1/, which must never change once a release has written it
"""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

from benchmarks.harness import ROOT, running_service
from tests.service.support import QUICK

HERE = Path(__file__).parent
FORMAT_1 = HERE / "format-1"
MODEL = "log(wage) ~ bs(experience, df=4) + scale(education) + poly(weeks, 2) + gender + C(year)"
ROWS = {"rows": [{"experience": 10, "education": 12, "weeks": 45, "gender": "male", "year": 1980}]}
PREDICTION = ROWS | {"bands": ["pointwise", "uniform"]}
_PASSING = (b"taubands:workers", b"taubands:queue", b"taubands:swept")


def dump_redis(redis):
    """As JSON, which any server can load. Latin-1 maps bytes to characters one to one."""
    readers = {
        b"string": redis.get,
        b"hash": lambda key: [item for pair in sorted(redis.hgetall(key).items()) for item in pair],
        b"set": lambda key: sorted(redis.smembers(key)),
        b"zset": lambda key: [
            item for pair in redis.zrange(key, 0, -1, withscores=True) for item in pair[::-1]
        ],
    }
    verbs = {b"string": "SET", b"hash": "HSET", b"set": "SADD", b"zset": "ZADD"}
    commands = []
    for key in sorted(set(redis.scan_iter("taubands:*")) - set(_PASSING)):
        values = readers[kind := redis.type(key)](key)
        words = [key, *([values] if kind == b"string" else values)]
        commands.append(
            [verbs[kind], *(w.decode("latin-1") if isinstance(w, bytes) else repr(w) for w in words)]
        )
    return commands


def freeze_store():
    with running_service(api_keys="ann:key", result_ttl_seconds=36_500 * 86_400) as service:
        dataset = service.upload(ROOT / "tests" / "data" / "psid7682.csv.gz", name="psid")
        finished = service.run(dataset, MODEL, metadata={"note": "é"}, **QUICK)
        replies = {
            path: service.call("GET", path)
            for path in (f"/v1/datasets/{dataset}", f"/v1/jobs/{finished}", f"/v1/jobs/{finished}/result")
        }
        predictions = service.call("POST", f"/v1/jobs/{finished}/predictions", json=PREDICTION)
        os.kill(service.pid("worker"), signal.SIGSTOP)
        body = {"dataset": dataset, "formula": MODEL, **QUICK}
        queued = service.call("POST", "/v1/jobs", json=body, headers={"Idempotency-Key": "frozen"})["id"]
        commands = dump_redis(service.store.database.redis)
        assert service.job(queued)["status"] == "queued"
        shutil.rmtree(FORMAT_1, ignore_errors=True)
        shutil.copytree(service.data_dir / "files", FORMAT_1 / "files")
        os.kill(service.pid("worker"), signal.SIGCONT)
    expected = {
        "finished": finished,
        "queued": queued,
        "body": body,
        "replies": replies,
        "predictions": predictions,
    }
    for name, content in (("redis", commands), ("expected", expected)):
        (FORMAT_1 / f"{name}.json").write_text(json.dumps(content) + "\n")


def freeze_api():
    with running_service() as service:
        (HERE / "openapi.json").write_text(json.dumps(service.call("GET", "/openapi.json"), indent=1) + "\n")


if __name__ == "__main__":
    {"api": freeze_api, "store": freeze_store}[sys.argv[1]]()
