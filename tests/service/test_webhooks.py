import threading
import time
from email.utils import formatdate
from http.server import ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

from app.webhooks import check_url
from benchmarks.harness import until
from taubands.errors import InputError
from taubands.service.settings import Settings
from taubands.service.store.database import key
from tests.service.support import ENGEL_MODEL, QUICK, SECRET, Receiver, problem, settled


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.calls = []
        server.webhook = {"url": f"http://127.0.0.1:{server.server_port}/hook", "secret": SECRET}
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_signed_webhook_is_retried_and_follows_no_redirect(service, engel, receiver):
    receiver.answers = [307, 204]
    job = service.submit(engel, ENGEL_MODEL, webhook=receiver.webhook, **QUICK)
    assert settled(service, job) == {"url": receiver.webhook["url"], "status": "delivered", "attempts": 2}
    for path, headers, body in receiver.calls:
        event = Webhook(SECRET).verify(body, headers)
        assert (path, event["type"], event["data"]["id"]) == ("/hook", "job.succeeded", job)
        assert headers["webhook-id"] == f"msg_{job}"
    assert SECRET not in f"{service.job(job)}{service.result(job)}{receiver.calls}{service.log.read_text()}"


def test_a_failure_is_announced_and_a_410_ends_the_attempts(service, engel, receiver):
    receiver.answers = [410]
    job = service.submit(engel, "log(foodexp - 500) ~ income", webhook=receiver.webhook)
    assert settled(service, job)["status"] == "failed"
    ((_, headers, body),) = receiver.calls
    assert Webhook(SECRET).verify(body, headers)["type"] == "job.failed"


@pytest.mark.parametrize(
    ("asked", "seconds"), [("900", 900), ("a date", 900), ("9" * 400, 86_400)], ids=range(3)
)
def test_a_receivers_retry_after_is_followed_for_up_to_a_day(service, engel, receiver, asked, seconds):
    receiver.answers = [429]
    date = formatdate(time.time() + seconds, usegmt=True)
    receiver.extra_headers = {"Retry-After": date if asked == "a date" else asked}
    job = service.run(engel, ENGEL_MODEL, webhook=receiver.webhook, **QUICK)
    until(lambda: service.job(job)["webhook"]["attempts"])
    due = service.store.database.redis.zscore(key("webhooks"), job) / 1000
    service.http.delete(f"/v1/jobs/{job}")
    assert due - time.time() == pytest.approx(seconds, abs=60)


def test_no_host_is_allowed_by_default(guarded, receiver):
    dataset = guarded.call("POST", "/v1/datasets", content=b"x,y\n1,2\n2,1\n3,5\n4,4\n")["id"]
    reply = guarded.http.post(
        "/v1/jobs", json={"dataset": dataset, "formula": "y ~ x", "webhook": receiver.webhook}
    )
    assert problem(reply, 422, "webhook_not_allowed")["pointer"] == "/webhook/url"


@pytest.mark.parametrize(
    "url",
    [
        "https://b.example.other.example/",
        "https://b.example@other.example/",
        "https://other.example#@b.example/",
        "http://a.example/",
        "ftp://b.example/",
        "https://b.example:99999/",
        "b.example",
    ],
)
def test_the_allow_list_matches_whole_hosts_and_ports(url):
    settings = Settings(webhook_hosts="a.example:443, B.example")
    check_url("https://a.example/x", settings)
    check_url("http://b.EXAMPLE:8080/x", settings)
    with pytest.raises(InputError):
        check_url(url, settings)
