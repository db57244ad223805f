"""Real processes, killed in the middle of a bootstrap."""

import os
import signal
from contextlib import suppress

import pytest

from benchmarks.harness import is_running, running_service, until
from taubands.examples import CPS_1988, ENGEL
from tests.service.support import (
    BOOTSTRAP,
    ENDLESS,
    ENGEL_MODEL,
    QUICK,
    WAGE_MODEL,
    await_replicates,
    digits,
    fill,
    problem,
    stored_state,
)


@pytest.fixture(scope="module")
def fragile():
    with running_service(workers=1, lease_seconds=4, shutdown_seconds=0) as running:
        running.cps = running.upload(CPS_1988)
        yield running


@pytest.fixture(scope="module")
def undisturbed(service, cps):
    """From another service, with another number of workers."""
    return digits(service.result(service.run(cps, WAGE_MODEL, **BOOTSTRAP)))


@pytest.fixture
def under_way(fragile, undisturbed):
    """A job whose pool process is frozen in mid-bootstrap, so that it cannot end before the fault."""
    fragile.wait_until_ready()
    (pid,) = fragile.worker_pids()
    job = fragile.submit(fragile.cps, WAGE_MODEL, **BOOTSTRAP)
    await_replicates(fragile, job)
    os.kill(pid, signal.SIGSTOP)
    assert fragile.job(job)["status"] == "running"

    def finish():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)
        ended = fragile.wait(job)
        assert ended["status"] == "succeeded", ended
        assert digits(fragile.result(job)) == undisturbed
        until(lambda: len(list((fragile.data_dir / "files" / "jobs" / job).iterdir())) == 1)
        return ended

    finish.pid, finish.job = pid, job
    return finish


def test_a_killed_pool_process_changes_no_digit(under_way):
    os.kill(under_way.pid, signal.SIGKILL)
    under_way()


@pytest.mark.parametrize("role", ["worker", "api", "redis", "all"])
def test_a_killed_process_changes_no_digit(fragile, under_way, role):
    fragile.kill(role)
    under_way()


def test_a_kill_in_the_middle_of_a_validation_changes_no_digit(fragile, service, cps):
    fields = {"quantiles": [0.1, 0.5, 0.9], "inference": {"method": "none"}, "validation": {"folds": 8}}
    expected = service.result(service.run(cps, WAGE_MODEL, **fields))
    fragile.wait_until_ready()
    (pid,) = fragile.worker_pids()
    job = fragile.submit(fragile.cps, WAGE_MODEL, **fields)

    def frozen_in_a_fold():
        os.kill(pid, signal.SIGSTOP)
        found = fragile.job(job)
        assert found["finished_at"] is None
        if found["progress"]["phase"] == "validation" and fragile.store.leases.survey().running_parts:
            return True
        os.kill(pid, signal.SIGCONT)
        return False

    until(frozen_in_a_fold, pause=0.005)
    os.kill(pid, signal.SIGKILL)
    assert fragile.wait(job)["retries"] == 1
    assert digits(fragile.result(job)) == digits(expected)


def test_a_process_that_wakes_after_its_lease_does_no_harm(fragile, under_way):
    until(lambda: not fragile.store.leases.survey().running_parts)
    under_way()


@pytest.mark.parametrize(("method", "role"), [("exact", "worker"), ("onestep", "pool process")])
def test_a_kill_in_the_middle_of_a_round_changes_no_digit(fragile, service, cps, method, role):
    fields = {
        "shards": 8,
        "method": method,
        "quantiles": [0.48, 0.5, 0.53],
        "inference": {"replications": 50},
    }
    expected = digits(service.result(service.run(cps, WAGE_MODEL, **fields)))
    fragile.wait_until_ready()
    (pid,) = fragile.worker_pids()
    job = fragile.submit(fragile.cps, WAGE_MODEL, **fields)

    def frozen_in_a_round():
        os.kill(pid, signal.SIGSTOP)
        found, survey = fragile.job(job), fragile.store.leases.survey()
        caught = found["progress"]["phase"] == "fit" and survey.running_parts and survey.waiting_parts > 1
        if not caught:
            os.kill(pid, signal.SIGCONT)
        assert found["finished_at"] is None
        return caught

    until(frozen_in_a_round, pause=0.005)
    if role == "worker":
        fragile.kill(role)
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)
    assert fragile.wait(job)["status"] == "succeeded"
    assert digits(fragile.result(job)) == expected


def test_a_planned_stop_costs_no_try_and_leaves_no_process(fragile):
    fragile.wait_until_ready()
    job = fragile.submit(fragile.cps, WAGE_MODEL, **ENDLESS)
    seen = await_replicates(fragile, job)["progress"]["completed"]
    pids = [process.pid for process in fragile.processes()]
    fragile.process.send_signal(signal.SIGINT)
    assert fragile.process.wait(60) == 0
    until(lambda: not any(map(is_running, pids)), 10)
    fragile.start_again()
    fragile.wait_until_ready()
    await_replicates(fragile, job, seen + 1)
    # A lease that was not handed back would run out here, and be counted.
    until(
        lambda: all(
            int(holder.split(":")[-1]) not in pids for holder in fragile.store.leases.holders("", True)
        )
    )
    assert fragile.job(job)["retries"] == 0
    fragile.http.delete(f"/v1/jobs/{job}")


def test_a_job_that_keeps_killing_its_worker_fails_and_others_go_on(fragile):
    fragile.wait_until_ready()
    slow_fit = {"method": "interior_point", "quantiles": {"start": 0.05, "stop": 0.95, "step": 0.001}}
    job = fragile.submit(fragile.cps, WAGE_MODEL, **slow_fit)
    killed = set()

    def new_holder():
        holders = fragile.store.database.redis.hkeys(f"taubands:job:{job}:running")
        return {int(holder.rpartition(b":")[2]) for holder in holders} - killed

    for _ in range(3):
        (pid,) = until(new_holder)
        os.kill(pid, signal.SIGKILL)
        killed.add(pid)
    error = fragile.wait(job)["error"]
    assert (error["code"], "memory" in error["detail"]) == ("worker_lost", True)
    fragile.run(fragile.upload(ENGEL), ENGEL_MODEL, **QUICK)


def test_the_api_answers_503_while_redis_is_away_and_jobs_run_afterwards(fragile):
    os.kill(fragile.process.pid, signal.SIGSTOP)  # So that the launcher does not bring it back yet.
    try:
        os.kill(pid := fragile.pid("redis"), signal.SIGKILL)
        until(lambda: not is_running(pid))
        body = {"dataset": fragile.cps, "formula": WAGE_MODEL}
        reads = [fragile.http.get(path) for path in ("/readyz", f"/v1/jobs/job_{0:030x}")]
        for reply in (fragile.http.post("/v1/jobs", json=body), *reads):
            problem(reply, 503, "store_unavailable")
            assert reply.headers["retry-after"] == "1"
        assert fragile.http.get("/healthz").is_success
        assert "taubands_store_up 0" in fragile.http.get("/metrics").text
    finally:
        os.kill(fragile.process.pid, signal.SIGCONT)
        if fragile.redis_server:
            fragile.kill("redis")
    fragile.wait_until_ready()
    fragile.run(fragile.cps, WAGE_MODEL, **QUICK)


def test_a_full_disk_gives_a_clear_error_and_corrupts_nothing(small_disk):
    with running_service(data_dir=small_disk / "data", min_free_bytes=2**20) as service:
        dataset = service.upload(ENGEL)
        job = service.run(dataset, ENGEL_MODEL)
        result, before = service.result(job), stored_state(service, service.data_dir)

        fill(small_disk / "ballast", leave=2**20)
        problem(service.http.post("/v1/datasets", content=CPS_1988.read_bytes()), 507, "storage_full")
        assert stored_state(service, service.data_dir) == before
        assert service.wait(service.submit(dataset, ENGEL_MODEL))["error"]["code"] == "storage_full"

        # With no byte left even Redis stops, rather than accept a job that it cannot keep.
        fill(small_disk / "more ballast", leave=0)
        body = {"dataset": dataset, "formula": ENGEL_MODEL, "metadata": {"padding": "x" * 20_000}}
        if not service.redis_server:
            problem(service.http.post("/v1/jobs", json=body), 503, "store_unavailable")
        for ballast in small_disk.glob("*ballast"):
            ballast.unlink()
        service.wait_until_ready()
        assert service.result(job) == result
        assert digits(service.result(service.run(dataset, ENGEL_MODEL))) == digits(result)
