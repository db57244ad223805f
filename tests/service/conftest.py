import os
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.harness import RedisServer, running_service
from taubands.examples import CPS_1988, ENGEL
from taubands.service.settings import Settings
from taubands.service.store.records import DatasetRecord, JobRecord, new_id
from taubands.service.store.store import Store
from taubands.spec import Spec
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import ingest
from tests.service.support import VALKEY, failing


@pytest.fixture(scope="session")
def engel(service):
    return service.upload(ENGEL)


@pytest.fixture(scope="session")
def cps(service):
    return service.upload(CPS_1988)


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    """A service with keys and tight limits. Ann holds two keys, and `.http` sends her first."""
    warehouse = tmp_path_factory.mktemp("warehouse")
    names = ("bob", "busy", "full", "fuzz", "pages")
    with running_service(
        api_keys=",".join(["ann:ann-key", "ann:ann-next", *(f"{name}:{name}-key" for name in names)]),
        data_dir=warehouse / "ann" / "service [data] é",
        register_prefixes=f"ann:{warehouse}/ann,bob:{warehouse}/bob",
        max_unfinished_jobs=3,
        max_stored_bytes=3_000_000,
        max_upload_bytes=4_000_000,
        max_request_bytes=200_000,
        max_prediction_values=100_000,
    ) as running:
        running.warehouse = warehouse
        yield running


@pytest.fixture(scope="session", params=["valkey", "redis"])
def bare_server(request, tmp_path_factory):
    """Each kind of server, with no service around it."""
    binary = request.getfixturevalue("system_redis") if request.param == "redis" else VALKEY
    with RedisServer(tmp_path_factory.mktemp(request.param), binary) as server:
        yield server


@dataclass
class Bench:
    """A store that holds one dataset, for driving the protocol by hand."""

    store: Store
    dataset: DatasetRecord

    def add_job(self, **fields):
        usual = {"owner": "ann", "dataset": self.dataset.id, "time_limit_ms": 600_000, "keep_ms": 600_000}
        record = JobRecord(id=new_id("job"), spec=Spec(formula="foodexp ~ income"), **usual | fields)
        return self.store.jobs.add(record).id

    def job(self, job_id):
        return self.store.jobs.find(job_id)

    def files(self):
        return sorted(path.name for path in Path(self.store.files.url("jobs")).rglob("*") if path.is_file())


@contextmanager
def _bench(server, folder, **settings):
    store = Store(Settings(redis_url=server.url, data_dir=folder, **{"storage_url": None} | settings))
    store.database.redis.flushall()
    info = ingest(ENGEL, folder / "engel.parquet", ReadOptions(), store.settings.limits)
    record = DatasetRecord(id=new_id("ds"), owner="ann", info=info)
    yield Bench(store, store.datasets.add(record, folder / "engel.parquet"))
    store.close()


@pytest.fixture
def bench(bare_server, tmp_path):
    with _bench(bare_server, tmp_path, storage_patience_seconds=0) as bench:
        yield bench


@pytest.fixture(scope="session")
def s3_server():
    from benchmarks.faults import FaultyS3

    if os.getenv("CI") and not shutil.which("minio"):
        pytest.fail("minio is not installed")
    with FaultyS3() as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """This process and its children see the local S3 server and no other."""
    for name, value in s3_server.variables.items():
        monkeypatch.setenv(name, value)
    yield s3_server
    s3_server.fault = failing(None)


@pytest.fixture(scope="session")
def one_server(system_redis, tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis"), system_redis, ["--save", ""]) as server:
        yield server


@pytest.fixture
def s3_bench(one_server, s3, tmp_path):
    places = {"storage_url": f"s3://bucket/{tmp_path.name}", "register_prefixes": "ann:s3://bucket"}
    with _bench(one_server, tmp_path, **places) as bench:
        yield bench


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)
