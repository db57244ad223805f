"""What the first release stored must open in every later one."""

import json
import shutil

import numpy as np

from benchmarks.harness import RedisServer, running_service
from taubands.service.store.database import connect
from tests.service.freeze import FORMAT_1, PREDICTION


def holds(now, then):
    """Whether a reply still says all that it said. It may have gained fields."""
    if isinstance(then, dict):
        return all(name in now and holds(now[name], value) for name, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return np.isclose(now, then, rtol=1e-9, atol=0) if isinstance(then, float) else now == then


def restore(redis, commands):
    for verb, *words in commands:
        redis.execute_command(verb, *(word.encode("latin-1") for word in words))


def test_format_1_opens(tmp_path, system_redis):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    shutil.copytree(FORMAT_1 / "files", tmp_path / "data" / "files")
    with RedisServer(tmp_path / "redis", system_redis) as server:
        with connect(server.url) as redis:
            restore(redis, json.loads((FORMAT_1 / "redis.json").read_text()))
        with running_service(api_keys="ann:key", redis_url=server.url, data_dir=tmp_path / "data") as service:
            check(service, expected)


def check(service, expected):
    finished, queued = expected["finished"], expected["queued"]
    for path, reply in expected["replies"].items():
        assert holds(service.call("GET", path), reply), path
    assert holds(
        service.call("POST", f"/v1/jobs/{finished}/predictions", json=PREDICTION), expected["predictions"]
    )
    for output in ("draws", "plot", "result?format=csv", "result?format=text"):
        assert service.http.get(f"/v1/jobs/{finished}/{output}").is_success

    assert service.wait(queued)["status"] == "succeeded"
    assert holds(*(service.result(job)["diagnostics"]["objective"] for job in (queued, finished)))
    repeat = service.call("POST", "/v1/jobs", json=expected["body"], headers={"Idempotency-Key": "frozen"})
    assert repeat["id"] == queued
    assert [job["id"] for job in service.call("GET", "/v1/jobs")["items"]] == [queued, finished]
