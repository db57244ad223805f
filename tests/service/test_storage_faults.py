"""A file store that denies, fails or hangs up: none of that may pass for "not found"."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from app.problems import _diagnose
from benchmarks.harness import until
from taubands.examples import ENGEL
from taubands.limits import Limits
from taubands.pipeline.parts import FanOut, Part
from taubands.service.store.database import key
from taubands.service.store.housekeeping import Housekeeper
from taubands.service.store.records import DatasetRecord, new_id
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import ingest
from taubands.tables.readers.containers import zstd
from tests.service.support import failing, fill, register_in
from worker import runner

OLD_DATASET, OLD_JOB = f"datasets/ds_{0:030x}.parquet", f"jobs/job_{0:030x}/1-0"


def work_until_ended(bench, job):
    until(lambda: runner.run_waiting_parts(bench.store, "a:1") or bench.job(job).finished_at, 60)
    return bench.job(job)


def registered(bench, s3):
    pl.read_csv(ENGEL).write_parquet(buffer := io.BytesIO())
    s3.client.put_object(Bucket="bucket", Key="engel/a.parquet", Body=buffer.getvalue())
    registrar, info = register_in(bench.store, "s3://bucket/engel")
    record = DatasetRecord(
        id=new_id("ds"), owner="ann", info=info, sources=registrar.sources, origin=registrar.origin
    )
    return bench.store.datasets.add(record)


@pytest.mark.parametrize("fault", [403, 503, 404])
def test_no_error_lets_an_empty_database_adopt_the_store(s3_bench, s3, fault):
    files, housekeeper = s3_bench.store.files, Housekeeper(s3_bench.store)
    housekeeper.sweep()
    for path in (OLD_DATASET, OLD_JOB):
        files.write(path, [b"live"])
    before, mark = s3.keys(), files.read("store-id")
    s3_bench.store.database.redis.flushall()
    s3.fault = failing(fault, "HEAD", "store-id")
    # Even a false 404 does no harm, as the mark is never overwritten.
    with pytest.raises(OSError):  # noqa: PT011
        housekeeper.sweep()
    s3.fault = failing(None)
    housekeeper.sweep()
    assert (s3.keys(), files.read("store-id")) == (before, mark)


def test_of_many_databases_one_marks_a_new_store(bench):
    files = bench.store.files

    def mark(number):
        files.create("mark", bytes([number]))
        return files.read("mark")

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(mark, range(32)))) == 1


def test_a_database_emptied_in_the_middle_of_a_sweep_loses_no_file(s3_bench, s3):
    files = s3_bench.store.files
    for path in (OLD_DATASET, OLD_JOB):
        files.write(path, [b"live"])
    s3.fault = lambda _, path: "datasets" in path and s3_bench.store.database.redis.flushall() and None
    Housekeeper(s3_bench.store).sweep()
    assert all(map(files.exists, (OLD_DATASET, OLD_JOB)))


def test_a_local_error_is_not_taken_for_absence(bench):
    files = bench.store.files
    os.symlink("store-id", files.url("store-id"))
    with pytest.raises(OSError, match="Too many levels"):
        Housekeeper(bench.store).sweep()
    assert os.path.islink(files.url("store-id"))


@pytest.mark.parametrize(
    ("fault", "method", "is_registered"),
    [(503, "HEAD", False), (403, "HEAD", True), (403, "GET", False), (403, "PUT", False)],
)
def test_a_job_outlasts_more_storage_errors_than_it_has_tries(s3_bench, s3, fault, method, is_registered):
    dataset = registered(s3_bench, s3) if is_registered else s3_bench.dataset
    job = s3_bench.add_job(dataset=dataset.id)
    s3.fault = failing(fault, method)
    for _ in range(4):
        runner.run_waiting_parts(s3_bench.store, "a:1")
        survey = s3_bench.store.leases.survey()
        assert (survey.postponed_parts, survey.running_parts) == (1, 0), "it waits without a worker"
        s3_bench.store.database.redis.zadd(key("postponed"), {job: 1})
    s3.fault = failing(None)
    assert work_until_ended(s3_bench, job).status == "succeeded"


def test_a_file_that_is_really_gone_fails_the_job_at_once(s3_bench, s3):
    dataset = registered(s3_bench, s3)
    s3.client.delete_object(Bucket="bucket", Key="engel/a.parquet")
    s3_bench.store.files.remove("datasets")
    jobs = [s3_bench.add_job(dataset=dataset.id), s3_bench.add_job()]
    runner.run_waiting_parts(s3_bench.store, "a:1")
    assert [s3_bench.job(job).error.code for job in jobs] == ["dataset_changed", "dataset_missing"]


@pytest.mark.parametrize(("fault", "code"), [(None, "dataset_outdated"), (403, "folders_not_checked")])
def test_a_job_says_that_its_folder_has_grown_or_could_not_be_listed(s3_bench, s3, fault, code):
    job = s3_bench.add_job(dataset=registered(s3_bench, s3).id)
    s3.client.put_object(Bucket="bucket", Key="engel/b.parquet", Body=b"more")
    s3.fault = failing(fault, "GET", "list-type")
    ended = work_until_ended(s3_bench, job)
    s3.client.delete_object(Bucket="bucket", Key="engel/b.parquet")
    assert (ended.status, [notice.code for notice in ended.warnings]) == ("succeeded", [code])


@pytest.mark.parametrize(("method", "path"), [("HEAD", ""), ("GET", "list-type"), ("GET", "a.parquet")])
def test_a_registration_does_not_blame_the_files_for_the_storage(s3_bench, s3, method, path):
    registered(s3_bench, s3)
    s3.fault = failing(403, method, path)
    with pytest.raises(Exception) as raised:  # noqa: PT011
        register_in(s3_bench.store, "s3://bucket/engel")
    assert _diagnose(raised.value).code == "storage_unavailable"


def test_files_that_cannot_be_removed_now_go_later(s3_bench, s3):
    store, job = s3_bench.store, s3_bench.add_job()
    store.files.write(f"jobs/{job}/1-0", [b"x"])
    store.jobs.delete(job)
    s3.fault = failing(403)
    store.datasets.delete(s3_bench.dataset)
    Housekeeper(store).tidy()
    s3.fault = failing(None)
    assert store.files.names("jobs") == [job]
    Housekeeper(store).tidy()
    assert store.files.names("jobs") == store.files.names("datasets") == []


@pytest.mark.parametrize("losses", [2, 3])
def test_a_job_whose_saved_files_are_gone_starts_afresh(bench, monkeypatch, losses):
    run_part, left = runner.run_part, [losses]

    def lose_a_file(part, spec, workspace):
        if part.kind == "lost":
            bench.store.files.remove("jobs")
            workspace.load("big")
        if not left[0]:
            return run_part(part, spec, workspace)
        left[0] -= 1
        workspace.save("big", {"x": np.zeros(100_000)})
        return FanOut([], [], "fit", Part(kind="lost"))

    monkeypatch.setattr(runner, "run_part", lose_a_file)
    job = work_until_ended(bench, bench.add_job())
    assert (job.error and job.error.code, job.retries) == (None if losses == 2 else "storage_error", 2)


def noise(rows):
    return pl.DataFrame(np.random.default_rng(0).random((rows, 4)))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(zstd.compress(b"x,y\n" + b"1,2\n" * 30_000_000)),
        lambda path: noise(1_500_000).write_csv(path),
        lambda path: noise(1_500_000).write_parquet(path, compression="uncompressed"),
    ],
    ids=["unpacking", "converting text", "converting in the child"],
)
def test_reading_a_file_keeps_the_disks_reserve(small_disk, tmp_path_factory, write):
    write(source := tmp_path_factory.mktemp("upload") / "file")
    reserve = 40 * 2**20
    fill(small_disk / "ballast", leave=reserve + 5 * 2**20)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(ingest, source, small_disk / "t", ReadOptions(), Limits(min_free_bytes=reserve))
        least = reserve
        while not reading.done():
            status = os.statvfs(small_disk)
            least = min(least, status.f_bavail * status.f_frsize)
    assert _diagnose(reading.exception()).code == "storage_full"
    # A writer may have a few row groups in hand when the check fails.
    assert least > reserve / 2
    assert os.listdir(small_disk) == ["ballast"]
