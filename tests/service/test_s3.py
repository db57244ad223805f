"""What S3 servers and their three client libraries really do."""

import json
import re
import subprocess
import sys
import threading
from contextlib import nullcontext

import polars as pl
import pytest
from deltalake import write_deltalake

from app.metrics import Metrics
from app.registering.delta import read_snapshot
from benchmarks.faults import FaultyS3, Minio
from benchmarks.harness import ROOT, environment
from taubands.service.settings import Settings
from taubands.service.store.files import Files, is_storage_fault
from taubands.service.store.housekeeping import Housekeeper
from taubands.service.store.sources import scan_files
from tests.service.support import certificate, failing

# Starts as a role does, then reaches the bucket through each library.
EVERY_LIBRARY = """
from app.registering.delta import read_snapshot
from taubands.service.launcher.roles import prepare_role
from taubands.service.settings import load_settings
from taubands.service.store.files import Files
from taubands.service.store.sources import scan_files

prepare_role(settings := load_settings())
files = Files(settings)
files.write("note", [b"x"])
print(files.read("note"), scan_files([*read_snapshot("s3://bucket/delta").partitions]).collect().height)
"""


def metric(store, name):
    return float(re.search(rf"^taubands_{name} (.*)", Metrics(store).render().decode(), re.MULTILINE)[1])


def files_at(url, tmp_path):
    return Files(Settings(storage_url=url, data_dir=tmp_path))


def test_a_refused_delete_is_logged_counted_and_retried(s3_bench, s3, caplog):
    store, job = s3_bench.store, s3_bench.add_job()
    store.files.write(f"jobs/{job}/1-0", [b"x"])
    s3.fault = failing("refuse", "POST", "delete")
    store.jobs.delete(job)
    store.datasets.delete(s3_bench.dataset)
    Housekeeper(store).tidy()
    logged = {vars(record).get(name) for record in caplog.records for name in ("job_id", "dataset_id")}
    assert {job, s3_bench.dataset.id} <= logged
    assert metric(store, "undeleted") == 2
    assert metric(store, "delete_failures_total") >= 2
    s3.fault = failing(None)
    Housekeeper(store).tidy()
    assert (metric(store, "undeleted"), store.files.names("jobs"), store.files.names("datasets")) == (
        0,
        [],
        [],
    )


def test_a_prefix_is_no_pattern(s3, tmp_path):
    ours, theirs = (files_at(f"s3://bucket/{name}", tmp_path) for name in ("team[1]", "team1"))
    for files in (ours, theirs):
        for path in ("jobs/a/1", "jobs/ab/1", "datasets/d"):
            files.write(path, [b"x"])
    ours.remove("jobs/a")
    ours.remove_files(["datasets/d"])
    assert (s3.keys("team[1]/"), len(s3.keys("team1/"))) == ({"team[1]/jobs/ab/1"}, 3)


def test_the_second_to_create_a_file_leaves_the_firsts(s3, tmp_path):
    files = files_at("s3://bucket/created", tmp_path)
    files.create("mark", b"first")
    files.create("mark", b"second")
    assert files.read("mark") == b"first"


@pytest.mark.parametrize("may_delete", [True, False])
def test_the_manuals_policy_is_enough_and_a_missing_right_shows(s3, tmp_path, monkeypatch, may_delete):
    if not isinstance(s3.backend, Minio):
        pytest.skip("moto enforces no policy")
    manual = (ROOT / "docs" / "operations.md").read_text()
    policy = json.loads(re.search(r'```json\n(\{\s*"Version".*?)```', manual, re.DOTALL)[1])
    if not may_delete:
        policy["Statement"][1]["Action"].remove("s3:DeleteObject")
    role = {"RoleArn": "arn:minio:iam:::role/unused", "RoleSessionName": "taubands"}
    login = s3.connect("sts").assume_role(**role, Policy=json.dumps(policy))["Credentials"]
    with FaultyS3(behind=s3) as address:  # Clients are cached by their address.
        for name, value in address.variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", login["AccessKeyId"])
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", login["SecretAccessKey"])
        monkeypatch.setenv("AWS_SESSION_TOKEN", login["SessionToken"])
        files = files_at("s3://bucket/prefix", tmp_path)
        pl.DataFrame({"x": [1]}).write_parquet(tmp_path / "table")
        files.adopt(tmp_path / "table", "jobs/a/1")
        assert scan_files([files.url("jobs/a/1")]).collect().height == 1
        assert (files.names("jobs"), files.exists("nothing")) == (["a"], False)
        with nullcontext() if may_delete else pytest.raises(PermissionError):
            files.remove("jobs/a")
    assert bool(s3.keys("prefix/")) != may_delete


def test_a_scan_gives_up_on_a_silent_server(s3, monkeypatch):
    monkeypatch.setenv("POLARS_HTTP_READ_TIMEOUT_SECONDS", "")  # So that it is put back afterwards.
    monkeypatch.delenv("POLARS_HTTP_READ_TIMEOUT_SECONDS")
    monkeypatch.setattr("taubands.service.store.s3._SILENT_SECONDS", 1)
    errors = []

    def scan():
        try:
            scan_files(["s3://bucket/silent.parquet"]).collect()
        except Exception as error:
            errors.append(error)

    with FaultyS3(behind=s3) as silent:
        for name, value in silent.variables.items():
            monkeypatch.setenv(name, value)
        silent.fault = failing("timeout")
        thread = threading.Thread(target=scan, daemon=True)
        thread.start()
        thread.join(20)
        assert [is_storage_fault(error) for error in errors] == [True]


def test_aws_region_signs_the_requests(s3, tmp_path, monkeypatch):
    with FaultyS3(behind=s3) as address:
        for name, value in (address.variables | {"AWS_REGION": "eu-west-3"}).items():
            monkeypatch.setenv(name, value)
        monkeypatch.delenv("AWS_DEFAULT_REGION")
        assert not files_at("s3://bucket/region", tmp_path).exists("nothing")
        assert "/eu-west-3/s3/" in address.last_authorization


@pytest.mark.parametrize("variable", ["AWS_CA_BUNDLE", "SSL_CERT_FILE"])
def test_either_variable_makes_every_library_trust_a_private_authority(s3, tmp_path, variable):
    if not s3.keys("delta/"):
        write_deltalake(tmp_path / "delta", pl.DataFrame({"x": range(7)}))
        s3.put_folder(tmp_path / "delta", "delta")
    pair = certificate(tmp_path, "private")
    with FaultyS3(behind=s3, certificate=pair) as address:
        usual = environment(storage_url="s3://bucket/tls", data_dir=tmp_path / "data")
        variables = {
            name: value for name, value in usual.items() if not re.search("SSL_CERT|CA_BUNDLE", name)
        }
        variables |= address.variables | {variable: str(pair[0])}
        done = subprocess.run(
            [sys.executable, "-c", EVERY_LIBRARY], env=variables, capture_output=True, text=True
        )
    assert done.stdout == "b'x' 7\n", done.stderr


@pytest.mark.parametrize(
    "lines", ["endpoint_url = {}", "services = own\n[services own]\ns3 =\n  endpoint_url = {}"], ids=range(2)
)
def test_a_profiles_endpoint_reaches_deltalake(s3, tmp_path, monkeypatch, lines):
    """Its options are only looked at, since with no endpoint it would call Amazon."""
    (config := tmp_path / "config").write_text(f"[profile lake]\n{lines.format(s3.endpoint)}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    monkeypatch.setenv("AWS_PROFILE", "lake")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3")
    given = {}

    def record(_, storage_options):
        given.update(storage_options)
        raise ConnectionError

    monkeypatch.setattr("deltalake.DeltaTable", record)
    with pytest.raises(ConnectionError):
        read_snapshot("s3://bucket/delta")
    assert (given.get("aws_endpoint_url"), given.get("allow_http")) == (s3.endpoint, "true")
