"""The roles as separate processes: as docker-compose.yml runs them, and with no disk in common."""

import io
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx
import numpy as np
import polars as pl
import pytest
import yaml

from benchmarks.harness import (
    ROOT,
    START_SECONDS,
    TAUBANDS,
    Api,
    RedisServer,
    environment,
    free_port,
    stop,
    until,
)
from taubands.examples import CPS_1988, ENGEL
from tests.service.support import BOOTSTRAP, ENGEL_MODEL, QUICK, WAGE_MODEL, digits, problem

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def spawn(stack, command, env, log):
    with log.open("w") as file:
        process = subprocess.Popen(command, env=env, stdout=file, stderr=file)
    stack.callback(stop, process)
    return process


def test_the_compose_file_publishes_only_the_api_and_requires_a_key():
    assert [name for name, service in COMPOSE.items() if "ports" in service] == ["api"]
    assert COMPOSE["api"]["environment"]["TAUBANDS_API_KEYS"].startswith("${TAUBANDS_API_KEYS:?")
    assert COMPOSE["api"]["volumes"] == COMPOSE["worker"]["volumes"] == ["data:/data"]


def test_the_compose_files_commands_and_settings_run_a_job(stack, tmp_path, system_redis):
    options = COMPOSE["redis"]["command"][1:]
    redis = stack.enter_context(RedisServer(tmp_path / "redis", system_redis, options))
    port = free_port()
    # What the containers' network and volume would provide.
    here = {
        "redis://redis:6379/0": redis.url,
        "/data": str(tmp_path / "data"),
        "0.0.0.0": "127.0.0.1",
        "8000": str(port),
        COMPOSE["api"]["environment"]["TAUBANDS_API_KEYS"]: "me:key",
    }

    def settings(role):
        return environment() | {
            name: here.get(value, value) for name, value in COMPOSE[role]["environment"].items()
        }

    def start(role):
        assert COMPOSE[role]["command"][0] == "taubands"
        return spawn(stack, [*TAUBANDS, *COMPOSE[role]["command"][1:]], settings(role), tmp_path / role)

    def is_healthy(role, *arguments):
        command = [sys.executable, "-m", "taubands.launcher.health", *arguments]
        return subprocess.run(command, env=settings(role)).returncode == 0

    start("api")
    api = stack.enter_context(Api(f"http://127.0.0.1:{port}", "key"))
    until(lambda: answers(f"{api.url}/healthz"))
    problem(api.http.get("/readyz"), 503, "no_worker")
    job = api.submit(api.upload(ENGEL), ENGEL_MODEL, **QUICK)
    assert api.job(job)["status"] == "queued"

    worker = start("worker")
    assert api.wait(job, START_SECONDS)["status"] == "succeeded"
    check = COMPOSE["worker"]["healthcheck"]["test"][4:]
    assert (is_healthy("api"), is_healthy("worker", *check)) == (True, True)
    assert "can lose" not in (tmp_path / "api").read_text()
    worker.terminate()
    assert (worker.wait(60), is_healthy("worker", *check)) == (0, False)


def answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False).is_success
    return False


def test_the_api_and_two_workers_share_only_redis_and_s3(stack, tmp_path, s3, service, cps, system_redis):
    redis, port = stack.enter_context(RedisServer(tmp_path / "redis", system_redis)), free_port()
    shared = {"redis_url": redis.url, "storage_url": "s3://bucket/site/own", "workers": 1, "threads": 1}
    shared |= {"port": port, "register_prefixes": "local:s3://bucket", "log_level": "debug"}
    for role, name in [("api", "api"), ("worker", "one"), ("worker", "two")]:
        env = environment(data_dir=tmp_path / name, **shared) | s3.variables
        spawn(stack, [*TAUBANDS, role], env, tmp_path / f"{name}.log")
    api = stack.enter_context(Api(f"http://127.0.0.1:{port}"))
    until(lambda: api.is_ready(workers=2), START_SECONDS)

    def stored():
        return s3.keys("site/")

    dataset = api.upload(CPS_1988)
    fields = {"quantiles": [0.25, 0.5, 0.75], "inference": {"replications": 200}}
    job = api.run(dataset, WAGE_MODEL, shards=3, **fields)
    whole = service.result(service.run(cps, WAGE_MODEL, **fields))
    objectives = [result["diagnostics"]["objective"] for result in (api.result(job), whole)]
    np.testing.assert_allclose(*objectives, rtol=1e-9)
    assert api.result(job)["spec"]["shards"] == 3
    refit = api.run(dataset, WAGE_MODEL, **BOOTSTRAP)
    assert digits(api.result(refit)) == digits(service.result(service.run(cps, WAGE_MODEL, **BOOTSTRAP)))
    assert all("part ended" in (tmp_path / f"{name}.log").read_text() for name in ("one", "two"))
    assert pl.read_parquet(api.http.get(f"/v1/jobs/{job}/draws").content).height == 200 * 3 * 3
    assert (
        len(api.call("POST", f"/v1/jobs/{job}/predictions", json={"dataset": dataset})["predictions"])
        == 28155
    )
    assert not list(tmp_path.rglob("*.parquet"))

    pl.read_csv(ENGEL).write_parquet(buffer := io.BytesIO())
    s3.client.put_object(Bucket="bucket", Key="lake/year=1/part 0.parquet", Body=buffer.getvalue())
    registered = api.call("POST", "/v1/datasets/register", json={"paths": ["s3://bucket/lake/"]})["id"]
    small = api.run(registered, ENGEL_MODEL, **QUICK)
    assert api.result(small)["n_obs"] == 235
    for path in ("s3://bucket/site/own/datasets", "s3://bucket/lake/../site/own", "s3://bucket/site"):
        problem(api.http.post("/v1/datasets/register", json={"paths": [path]}), 403, "path_not_allowed")

    for path in (f"jobs/{job}", f"jobs/{refit}", f"jobs/{small}", f"datasets/{dataset}"):
        api.http.delete(f"/v1/{path}").raise_for_status()
    until(lambda: stored() == {"site/own/store-id"})
    until(lambda: not list(tmp_path.glob("*/cache/*")))
