"""One service as a platform would run it.

Its root is read-only. It lies under a path prefix, trusts a private authority, and reaches a Redis with a
replica through one address, as a user with the least ACL of the manual.
"""

import hashlib
import re
import shlex
import shutil
import ssl
import subprocess
import threading
from contextlib import ExitStack
from http.server import ThreadingHTTPServer

import pytest

from benchmarks.faults import Pair
from benchmarks.harness import ROOT, running_service, until
from taubands.examples import ENGEL
from taubands.service.store.database import COMMANDS
from tests.service.support import (
    ENDLESS,
    ENGEL_MODEL,
    QUICK,
    SECRET,
    Receiver,
    certificate,
    digits,
    problem,
    settled,
)

MANUAL = (ROOT / "docs" / "operations.md").read_text()
LEAST_ACL = shlex.split(
    re.search(r"ACL SETUSER taubands (.*?)\n```", MANUAL, re.DOTALL)[1].replace("\\\n", "")
)
# In a mount namespace of its own, so that nothing else on the machine notices.
READ_ONLY_ROOT = (
    'mount --bind "$0" "$0" && for m in / /tmp; do ! mountpoint -q $m || mount -o remount,bind,ro $m; done'
)


def kernels_as_in_an_image(folder):
    """What `warm_up` leaves under NUMBA_CACHE_DIR, which has a folder for each of the source's."""
    for path in ROOT.glob("taubands/**/__pycache__/*.nbc"):
        source = path.parents[1]
        target = folder / f"{source.name}_{hashlib.sha1(bytes(source)).hexdigest()}"
        target.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
    return folder


@pytest.fixture(scope="module")
def hosted(service, system_redis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosted")
    (data := folder / "data").mkdir()
    trusted = certificate(folder, "trusted")
    wrapper = [
        "env",
        f"SSL_CERT_FILE={trusted[0]}",
        f"NUMBA_CACHE_DIR={kernels_as_in_an_image(folder / 'k')}",
    ]
    confined = ["unshare", "--mount", "sh", "-c", f'{READ_ONLY_ROOT} && exec "$@"', str(data)]
    is_read_only = not subprocess.run([*confined, "test", "!", "-w", folder], capture_output=True).returncode
    with Pair(folder) as pair:
        for server in (pair.primary, pair.replica):
            server.execute_command("ACL", "SETUSER", "taubands", *LEAST_ACL)
        options = "db=3&password=PASSWORD&socket_timeout=4&health_check_interval=1"
        with running_service(
            wrapper=confined * is_read_only + wrapper,
            redis_url=f"redis://taubands@{pair.behind_one_address()}?{options}",
            data_dir=data,
            root_path="/qr/",
            api_keys="ann:key",
            webhook_hosts="127.0.0.1",
        ) as running:
            running.pair, running.trusted, running.is_read_only = pair, trusted, is_read_only
            running.engel = running.upload(ENGEL)
            yield running


def submit(hosted):
    return hosted.http.post("/v1/jobs", json={"dataset": hosted.engel, "formula": ENGEL_MODEL, **QUICK})


def test_jobs_and_plots_need_no_writable_root(hosted):
    if not hosted.is_read_only:
        pytest.skip("a read-only root needs a mount namespace")
    job = hosted.run(hosted.engel, ENGEL_MODEL, shards=2, **QUICK)
    assert hosted.http.get(f"/v1/jobs/{job}/plot").is_success
    assert hosted.call("POST", "/v1/datasets", content=b'[{"x": 1}]')["n_rows"] == 1
    assert list((hosted.data_dir / "kernels").rglob("*.nbc"))
    assert '"level": "error"' not in hosted.log.read_text()


def test_the_least_acl_covers_a_jobs_whole_life(hosted):
    job = hosted.run(hosted.engel, ENGEL_MODEL, inference={"method": "bootstrap", "replications": 50})
    endless = hosted.submit(hosted.engel, ENGEL_MODEL, **ENDLESS)
    assert hosted.call("POST", f"/v1/jobs/{endless}/cancel")["status"] == "cancelled"
    assert hosted.call("GET", "/v1/jobs")["items"]
    assert "taubands_store_up 1" in hosted.http.get("/metrics").text
    for path in (f"jobs/{job}", f"datasets/{hosted.upload(ENGEL)}"):
        hosted.http.delete(f"/v1/{path}").raise_for_status()
    # The service does without these two.
    denied = {entry["object"] for entry in hosted.pair.primary.acl_log(100)}
    assert denied <= {"config|get", "client|setinfo"}
    assert list(hosted.pair.primary.info("keyspace")) == ["db3"]


def test_the_manual_lists_every_command_of_the_script_and_readiness_checks_them():
    scripts = "".join(path.read_text() for path in ROOT.glob("taubands/service/store/lua/*.lua"))
    used = {name.lower() for name in re.findall(r"\bcall\('(\w+)'", scripts)}
    checked = {command.split()[0] for command in COMMANDS.split(",")}
    allowed = {rule[1:].partition("|")[0] for rule in LEAST_ACL if rule.startswith("+")}
    assert used <= checked
    assert allowed - checked == {"publish", "select", "subscribe"}


def test_links_keep_the_prefix(hosted):
    reply = submit(hosted)
    assert reply.headers["location"] == f"/qr/v1/jobs/{reply.json()['id']}"
    reply = hosted.http.post("/v1/datasets", content=b"x\n1\n")
    assert reply.headers["location"] == f"/qr/v1/datasets/{reply.json()['id']}"
    assert hosted.http.get("/v1/jobs/?limit=1").headers["location"] == "/qr/v1/jobs?limit=1"
    assert hosted.call("GET", "/openapi.json")["servers"] == [{"url": "/qr"}]
    assert hosted.http.put("/v1/jobs").headers["allow"] == "GET, POST"
    problem(hosted.http.get("/qr/v1/jobs", headers={"Authorization": ""}), 404, "not_found")


def test_the_docs_page_loads_only_the_services_own_files(hosted):
    page = hosted.http.get("/docs").text
    links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", page)
    assert (len(links), "//" in page) == (4, False)
    for link in links:
        assert not link.startswith("/")
        assert hosted.http.get(f"/{link}").is_success


@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_webhook_trusts_the_authority_of_ssl_cert_file(hosted, tmp_path, is_trusted):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*(hosted.trusted if is_trusted else certificate(tmp_path, "stranger")))
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server, ExitStack() as stack:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.calls, server.answers = [], [204]
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(server.shutdown)
        webhook = {"url": f"https://127.0.0.1:{server.server_port}/", "secret": SECRET}
        job = hosted.submit(hosted.engel, ENGEL_MODEL, webhook=webhook, **QUICK)
        if is_trusted:
            assert settled(hosted, job)["status"] == "delivered"
        else:
            until(lambda: re.search(r"self.signed certificate.*SSL_CERT_FILE", hosted.log.read_text()), 30)
            assert server.calls == []
            hosted.http.delete(f"/v1/jobs/{job}")


@pytest.mark.parametrize(
    ("fault", "cure", "cause", "words"),
    [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "maxmemory", "maxmemory"),
        (
            "CONFIG SET min-replicas-to-write 2",
            "CONFIG SET min-replicas-to-write 0",
            "no_replicas",
            "replicas",
        ),
        ("ACL SETUSER taubands -lpush", "ACL SETUSER taubands +lpush", "acl", "ACL"),
        ("ACL SETUSER taubands resetkeys ~other:*", "ACL SETUSER taubands ~taubands:*", "acl", "ACL"),
        ("ACL SETUSER taubands resetpass >new", "ACL SETUSER taubands >PASSWORD", "login", "password"),
    ],
)
def test_readiness_and_the_log_say_why_redis_takes_no_job(hosted, fault, cure, cause, words):
    primary = hosted.pair.primary
    primary.execute_command(*fault.split())
    try:
        if cause == "login":
            primary.client_kill_filter(user="taubands")
        # The first request may meet a connection that is only just closing.
        until(lambda: words in problem(hosted.http.get("/readyz"), 503, "store_unavailable")["detail"], 10)
        if "lpush" not in fault:
            problem(submit(hosted), 503, "store_unavailable")
        assert f'"cause": "{cause}"' in hosted.log.read_text()
    finally:
        primary.execute_command(*cure.split())
    assert "PASSWORD" not in hosted.log.read_text()
    hosted.run(hosted.engel, ENGEL_MODEL, **QUICK)


def test_results_can_be_read_and_deleted_at_maxmemory(hosted):
    job = hosted.run(hosted.engel, ENGEL_MODEL, **QUICK)
    hosted.pair.primary.config_set("maxmemory", 1)
    try:
        assert hosted.result(job)["n_obs"] == 235
        assert hosted.http.delete(f"/v1/jobs/{job}").status_code == 204
    finally:
        hosted.pair.primary.config_set("maxmemory", 0)


def test_after_a_failover_behind_one_address_the_first_submission_is_taken(hosted):
    before = digits(hosted.result(hosted.run(hosted.engel, ENGEL_MODEL, **QUICK)))
    hosted.pair.switch_over()
    hosted.pair.replica.replicaof("127.0.0.1", hosted.pair.replica.server.port)  # It falls behind for good.
    assert digits(hosted.result(hosted.run(hosted.engel, ENGEL_MODEL, **QUICK))) == before


def test_without_channel_rights_jobs_still_end_and_the_log_says_so(hosted):
    hosted.pair.primary.execute_command("ACL", "SETUSER", "taubands", "resetchannels")
    job = hosted.submit(hosted.engel, ENGEL_MODEL, **ENDLESS)
    assert hosted.call("POST", f"/v1/jobs/{job}/cancel")["status"] == "cancelled"
    hosted.run(hosted.engel, ENGEL_MODEL, **QUICK)
    until(lambda: "denies a channel" in hosted.log.read_text(), 30)
