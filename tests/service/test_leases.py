"""The protocol of parts and leases, driven by hand on both kinds of server."""

import json
import os
import time
from collections import Counter
from itertools import count

import numpy as np
import pytest

from benchmarks.harness import until
from taubands.pipeline.parts import FIRST_PART, FanOut, Part
from taubands.service.store import leases
from taubands.service.store.database import key
from taubands.service.store.housekeeping import Housekeeper
from taubands.service.store.queue import QUEUE
from taubands.service.store.records import Failure
from worker.cache import Cache
from worker.heartbeat import Heartbeat
from worker.workspace import PartWorkspace

BIG = np.arange(100_000.0)


def blocks(count, number=0):
    parts = [Part(kind="block", round=number, index=index) for index in range(count)]
    return FanOut(parts, [10] * count, "bootstrap", Part(kind="finish", round=number))


def take(bench, holder="a:1"):
    lease = bench.store.leases.claim(holder)
    return lease, PartWorkspace(bench.store, lease, bench.dataset, Heartbeat(bench.store.leases, lease))


def run_out(bench, holder, outage=False):
    """Put the end of a lease in the past, and reap."""
    redis = bench.store.database.redis
    redis.zadd(key("leases"), {holder: 1})
    redis.set(key("reaped_at"), 1 if outage else (redis.time()[0] + 600) * 1000)
    return bench.store.leases.reap()


def test_a_part_goes_to_one_holder_and_a_repeated_claim_gets_it_again(bench):
    job = bench.add_job()
    lease = bench.store.leases.claim("a:1")
    assert (lease.job_id, lease.part, bench.job(job).status) == (job, FIRST_PART, "running")
    assert bench.store.leases.claim("b:1") is None
    assert bench.store.leases.claim("a:1") == lease


def test_progress_adds_finished_parts_to_what_running_ones_report(bench):
    job = bench.add_job()
    take(bench)[1].commit(blocks(3))
    (_, first), (second, _) = take(bench, "a:1"), take(bench, "a:2")
    first.commit(None)
    bench.store.leases.renew(second, ("anything", 2, 5))
    record = bench.job(job)
    assert (record.phase, record.completed, record.total) == ("bootstrap", 14, 30)


def test_the_next_round_waits_for_every_part_and_finished_parts_are_kept(bench):
    bench.add_job()
    take(bench)[1].commit(blocks(2))
    (_, first), (second, _) = take(bench, "a:1"), take(bench, "b:1")
    first.commit(None)
    assert bench.store.leases.claim("a:1") is None
    run_out(bench, "b:1")
    again, workspace = take(bench)
    assert again.part == second.part
    workspace.commit(None)
    assert take(bench)[0].part.kind == "finish"


def test_a_round_of_no_parts_goes_straight_on(bench):
    bench.add_job()
    take(bench)[1].commit(blocks(0))
    assert take(bench)[0].part.kind == "finish"


def test_a_stale_try_changes_nothing(bench):
    job = bench.add_job()
    workspace = take(bench)[1]
    workspace.save("input", {"x": BIG})
    workspace.save("state", {"x": BIG})
    workspace.commit(blocks(1))
    stale_lease, stale = take(bench, "a:1")
    run_out(bench, "a:1")
    _, fresh = take(bench, "a:1")

    stale.save("state", {"x": -BIG})
    stale.discard("input")
    assert not stale.commit(None)
    assert not bench.store.leases.renew(stale_lease, None)
    bench.store.leases.fail(stale_lease, Failure(code="late", message="Too late."))
    assert bench.job(job).status == "running"
    assert np.array_equal(fresh.load("input")["x"], BIG)
    assert np.array_equal(fresh.load("state")["x"], BIG)
    assert fresh.commit(None)


def test_a_discard_takes_effect_only_with_its_part(bench):
    bench.add_job()
    workspace = take(bench)[1]
    workspace.save("input", {"x": BIG})
    workspace.commit(blocks(0))
    take(bench)[1].discard("input")
    run_out(bench, "a:1")
    retry = take(bench)[1]
    assert np.array_equal(retry.load("input")["x"], BIG)
    retry.discard("input")
    retry.discard("never saved")
    retry.commit(blocks(0, 1))
    retry.close()
    assert bench.files() == []
    with pytest.raises(KeyError):
        take(bench)[1].load("input")


@pytest.mark.parametrize("padding", [0, 100_000])
def test_arrays_come_back_as_they_were_saved(bench, padding):
    arrays = {
        "transposed": np.arange(6.0).reshape(2, 3).T,
        "scalar": np.array(7),
        "empty": np.zeros((0, 4), np.int32),
        "flags": np.array([True, False]),
        "labels": np.array(["é", "long"]),
        "file": np.full(padding, np.nan),
    }
    bench.add_job()
    workspace = take(bench)[1]
    workspace.save("all", arrays)
    workspace.commit(blocks(0))
    loaded = take(bench)[1].load("all")
    assert len(bench.files()) == bool(padding)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[name], array, strict=True)
        assert loaded[name].flags.writeable


def test_the_third_lost_try_fails_the_job(bench):
    job = bench.add_job()
    for _ in range(3):
        assert bench.store.leases.claim("a:1").job_id == job
        assert run_out(bench, "a:1") == [job]
    record = bench.job(job)
    assert (record.status, record.error.code, record.retries) == ("failed", "worker_lost", 2)
    assert "memory" in record.error.message


def test_planned_stops_and_outages_cost_no_try(bench):
    job = bench.add_job()
    for _ in range(5):
        bench.store.leases.claim("a:1")
        bench.store.leases.give_back("a:1")
    lease = bench.store.leases.claim("a:1")
    assert run_out(bench, "a:1", outage=True) == []
    assert bench.store.leases.renew(lease, None)
    assert bench.job(job).retries == 0


def test_a_retired_worker_gets_no_part(bench):
    job = bench.add_job()
    bench.store.leases.retire("a")
    assert bench.store.leases.claim("a:1") is None
    assert bench.store.leases.claim("b:1").job_id == job


def test_a_new_job_goes_before_the_next_block_of_a_long_one(bench):
    bench.add_job()
    take(bench)[1].commit(blocks(100))
    block = take(bench)[1]
    short = [bench.add_job(), bench.add_job()]
    block.commit(None)
    assert [bench.store.leases.claim(holder).job_id for holder in ("a:1", "a:2")] == short


def test_a_stream_of_new_jobs_does_not_starve_a_long_one(bench):
    long = bench.add_job()
    take(bench)[1].commit(blocks(100))

    def long_job_gets_a_turn():
        bench.add_job()
        lease, workspace = take(bench)
        workspace.commit(blocks(0))
        bench.store.jobs.delete(lease.job_id)
        return lease.job_id == long

    assert until(long_job_gets_a_turn, seconds=30, pause=0)


def next_owner(bench, holder="a:1", seconds=0):
    """Run the next part, as a job's last, in that time."""
    lease = bench.store.leases.claim(holder)
    time.sleep(seconds)
    bench.store.leases.finish(lease, {}, result_bytes=0)
    return bench.job(lease.job_id).owner


def test_another_names_job_waits_for_one_part_behind_200_jobs(bench):
    for _ in range(200):
        bench.add_job()
    for _ in range(10):  # Also when it has just had more time than the other name.
        running = bench.store.leases.claim("a:1")
        bench.add_job(owner="bob")
        bench.store.leases.finish(running, {}, result_bytes=0)
        assert next_owner(bench, seconds=0.01) == "bob"


def test_names_get_equal_numbers_of_workers_however_many_jobs_they_have(bench):
    for owner, jobs in (("ann", 40), ("bob", 4), ("cat", 1)):
        for _ in range(jobs):
            bench.add_job(owner=owner)
    owners = [bench.job(bench.store.leases.claim(f"a:{pid}").job_id).owner for pid in range(7)]
    assert Counter(owners) == {"ann": 3, "bob": 3, "cat": 1}


def test_names_share_one_worker_by_time_and_not_by_parts(bench):
    for _ in range(20):
        bench.add_job(owner="bob")
    long = [bench.add_job(), bench.add_job()]
    while (lease := bench.store.leases.claim("a:1")).job_id not in long:
        next_owner(bench)
    record, redis = key("job", lease.job_id, "running"), bench.store.database.redis
    an_hour_old = json.loads(redis.hget(record, "a:1"))
    redis.hset(record, "a:1", json.dumps(an_hour_old | {"since": an_hour_old["since"] - 3_600_000}))
    bench.store.leases.finish(lease, {}, result_bytes=0)
    assert {next_owner(bench) for _ in range(15)} == {"bob"}


def test_a_stream_of_new_names_does_not_starve_a_busy_one(bench):
    for _ in range(3):
        bench.add_job()
    bench.add_job(owner="first")
    names, owners = count(), []

    def ann_has_finished():
        bench.add_job(owner=f"name{next(names)}")
        owners.append(next_owner(bench))
        return owners.count("ann") == 3

    assert until(ann_has_finished, seconds=30, pause=0)


def test_a_worker_gets_the_shard_that_it_had_before(bench):
    bench.add_job()
    take(bench)[1].commit(blocks(2))
    for _, workspace in [take(bench, "a:1"), take(bench, "b:1")]:
        workspace.commit(None)
    take(bench)[1].commit(blocks(2, 1))
    assert [take(bench, holder)[0].part.index for holder in ("b:1", "a:1")] == [1, 0]


def test_a_job_starts_afresh_under_another_release(bench, monkeypatch):
    bench.add_job()
    take(bench)[1].commit(blocks(2))
    old, _ = take(bench)
    monkeypatch.setattr(leases, "VERSION", "99.0")
    assert bench.store.leases.claim("b:1").part == FIRST_PART
    assert not bench.store.leases.renew(old, None)


def test_a_message_that_was_never_sent_is_sent_once(bench):
    bench.add_job()
    for _ in range(3):
        Housekeeper(bench.store).resend()
    assert bench.store.database.redis.llen(QUEUE) == 1


def test_an_expired_job_leaves_nothing(bench):
    redis, housekeeper = bench.store.database.redis, Housekeeper(bench.store)
    job = bench.add_job(time_limit_ms=1, keep_ms=1, idempotency_key="k", webhook_secret="s")
    lease, workspace = take(bench)
    workspace.save("input", {"x": BIG})
    workspace.commit(blocks(2))
    take(bench)
    until(lambda: bench.store.jobs.expire() or bench.job(job) is None)
    housekeeper.tidy()
    assert not bench.store.leases.renew(lease, None)
    assert bench.files() == []
    kept = {name.decode().split(":")[1] for name in redis.scan_iter()}
    assert kept == {"dataset", "datasets", "usage", "metrics", "clock"}


def test_the_sweep_removes_orphans_unless_redis_is_the_wrong_one(bench):
    files, housekeeper = bench.store.files, Housekeeper(bench.store)
    orphans = [f"datasets/ds_{0:030x}.parquet", f"jobs/job_{0:030x}/1-0"]
    being_added = f"datasets/{bench.dataset.id[:-4]}0000.parquet"
    for path in [*orphans, being_added, "datasets/notes.txt"]:
        files.write(path, [b"x"])
    housekeeper.sweep()
    assert not any(map(files.exists, orphans))
    assert len(files.names("datasets")) == 3

    files.write(orphans[0], [b"x"])
    bench.store.database.redis.flushall()
    housekeeper.sweep()
    assert files.exists(orphans[0])


def test_the_cache_keeps_to_its_bound_and_forgets_ended_jobs(bench):
    bench.store.settings.max_cache_bytes = 2500
    job = bench.add_job()
    workspace = take(bench)[1]
    folder = workspace.cache_dir
    for shard in range(4):
        (folder / f"shard-{shard}").write_bytes(bytes(1000))
        os.utime(folder / f"shard-{shard}", (shard, shard))
    workspace.commit(blocks(1))
    cache = Cache(bench.store.settings)
    cache.forget_ended(bench.store.jobs.is_unfinished)
    assert sorted(os.listdir(folder)) == ["shard-0", "shard-1"]
    bench.store.jobs.cancel(job)
    cache.forget_ended(bench.store.jobs.is_unfinished)
    assert not folder.exists()
