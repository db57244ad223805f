import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import taubands
from benchmarks.harness import until
from taubands.examples import ENGEL
from tests.service.support import (
    ENDLESS,
    ENGEL_MODEL,
    QUICK,
    WAGE_MODEL,
    await_replicates,
    problem,
    stored_state,
)


@pytest.fixture
def endless(service, cps):
    job = service.submit(cps, WAGE_MODEL, **ENDLESS)
    yield job
    service.http.delete(f"/v1/jobs/{job}")


@pytest.mark.parametrize("method", ["score", "bootstrap"])
def test_a_job_gives_what_the_library_gives(service, engel, method):
    fields = {"inference": {"method": method, "replications": 100}, "metadata": {"note": ["é", 1, None]}}
    body = {"dataset": engel, "formula": ENGEL_MODEL, **fields}
    reply = service.http.post("/v1/jobs", json=body, headers={"Prefer": "respond-async, wait=100"})
    job = reply.json()
    assert (reply.status_code, reply.headers["location"]) == (202, f"/v1/jobs/{job['id']}")
    assert (job["status"], job["error"], job["metadata"]) == ("succeeded", None, fields["metadata"])
    assert job["created_at"] <= job["started_at"] <= job["finished_at"] < job["expires_at"]
    assert job["progress"]["completed"] == job["progress"]["total"]

    local = taubands.run(ENGEL, ENGEL_MODEL, **fields)
    for served, expected in zip(service.result(job["id"])["coefficients"], local.coefficients, strict=True):
        np.testing.assert_allclose(served["estimate"], expected.estimate, rtol=1e-10)
        np.testing.assert_allclose(served["uniform"]["upper"], expected.uniform.upper, rtol=1e-8)


@pytest.mark.parametrize(
    ("fields", "status", "code", "pointer"),
    [
        ({"formula": "foodexp ~ incme"}, 422, "unknown_column", "/formula"),
        ({"quantiles": [0.5, 1]}, 422, "invalid_quantiles", "/quantiles/1"),
        ({"quantile": [0.5]}, 422, "unknown_field", "/quantile"),
        ({"inference": {"replicatons": 9}}, 422, "unknown_field", "/inference/replicatons"),
        ({"inference": {"method": "nid", "scheme": "wild"}}, 422, "conflicting_options", "/inference/scheme"),
        ({"dataset": None}, 422, "invalid_field", "/dataset"),
        ({"dataset": "ds_nothing"}, 404, "not_found", "/dataset"),
        ({"time_limit_seconds": 1e300}, 422, "time_limit_too_long", "/time_limit_seconds"),
        ({"metadata": {"x": "x" * 70_000}}, 422, "metadata_too_large", "/metadata"),
        ({"metadata": {"x": json.loads("[" * 40 + "]" * 40)}}, 422, "metadata_too_large", "/metadata"),
    ],
)
def test_a_refused_job_names_its_cause_and_stores_nothing(service, engel, fields, status, code, pointer):
    before = stored_state(service, service.data_dir)
    reply = service.http.post("/v1/jobs", json={"dataset": engel, "formula": ENGEL_MODEL, **fields})
    assert problem(reply, status, code)["pointer"] == pointer
    assert stored_state(service, service.data_dir) == before


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b'{"a": NaN}', b'{"a": "\\ud800"}', b"\xff", b"[" * 100_000],
    ids=lambda body: body[:16],
)
def test_a_body_that_is_not_json_is_a_400(service, body):
    problem(service.http.post("/v1/jobs", content=body), 400, "invalid_json")


def test_json_is_taken_whatever_its_content_type(service, engel):
    body = json.dumps({"dataset": engel, "formula": ENGEL_MODEL, **QUICK})
    headers = {"content-type": "application/x-www-form-urlencoded"}
    assert service.http.post("/v1/jobs", content=body, headers=headers).status_code == 202


def test_a_fault_that_only_the_rows_show_fails_the_job_with_its_reason(service, engel):
    job = service.wait(service.submit(engel, "log(foodexp - 500) ~ income"))
    assert (job["status"], job["error"]["status"], job["retries"]) == ("failed", 422, 0)
    assert "foodexp" in job["error"]["detail"]
    refusal = problem(service.http.get(f"/v1/jobs/{job['id']}/result"), 409, "job_failed")
    assert job["error"]["detail"] in refusal["detail"]


def test_one_idempotency_key_makes_one_job(service):
    dataset = service.upload(ENGEL)
    body, headers = {"dataset": dataset, "formula": ENGEL_MODEL, **QUICK}, {"Idempotency-Key": "once"}

    def post(body):
        return service.http.post("/v1/jobs", json=body, headers=headers)

    with ThreadPoolExecutor(8) as pool:
        (job,) = {reply.json()["id"] for reply in pool.map(post, [body] * 8)}
    service.wait(job)
    service.http.delete(f"/v1/datasets/{dataset}").raise_for_status()
    assert post(dict(reversed(body.items()))).json()["id"] == job
    problem(post(body | {"quantiles": [0.5]}), 422, "idempotency_key_reused")


def test_an_unfinished_job_says_when_to_ask_again(service, endless):
    reply = service.http.get(f"/v1/jobs/{endless}", headers={"Prefer": "wait=0.1"})
    assert (reply.headers["retry-after"], reply.headers["preference-applied"]) == ("1", "wait=0.1")
    assert reply.json()["expires_at"] is None
    reply = service.http.get(f"/v1/jobs/{endless}/result")
    problem(reply, 409, "job_not_finished")
    assert reply.headers["retry-after"] == "1"


def test_a_short_job_passes_a_long_one_whose_progress_grows(service, engel, endless):
    seen = await_replicates(service, endless)["progress"]["completed"]
    service.run(engel, ENGEL_MODEL, **QUICK)
    assert await_replicates(service, endless, seen + 1)["status"] == "running"


def test_a_cancel_is_repeatable_frees_the_workers_and_leaves_no_files(service, endless):
    await_replicates(service, endless)
    workers = service.worker_pids()
    first, second = (service.call("POST", f"/v1/jobs/{endless}/cancel") for _ in range(2))
    assert (first["status"], first) == ("cancelled", second)
    problem(service.http.get(f"/v1/jobs/{endless}/result"), 409, "job_cancelled")
    until(
        lambda: (
            service.log.read_text().count('"outcome": "stopped"')
            and not list(service.data_dir.rglob(endless))
        )
    )
    assert service.worker_pids() == workers

    def listed(status):
        return [job["id"] for job in service.call("GET", "/v1/jobs", params={"status": status})["items"]]

    assert (endless in listed("cancelled"), endless in listed("running")) == (True, False)


def test_a_cancel_leaves_a_finished_job_alone_and_a_delete_removes_it(service, engel):
    job = service.run(engel, ENGEL_MODEL)
    assert service.call("POST", f"/v1/jobs/{job}/cancel")["status"] == "succeeded"
    assert list(service.data_dir.rglob(job))
    assert service.http.delete(f"/v1/jobs/{job}").status_code == 204
    problem(service.http.get(f"/v1/jobs/{job}/result"), 404, "not_found")
    until(lambda: not list(service.data_dir.rglob(job)))


def test_a_time_limit_fails_the_job_and_shows_in_the_metrics(service, cps):
    def metrics():
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        return {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}

    before = metrics()
    job = service.wait(service.submit(cps, WAGE_MODEL, time_limit_seconds=0.3, **ENDLESS))
    assert (job["status"], job["error"]["code"]) == ("failed", "time_limit")
    after = metrics()
    for name in [("taubands_job_failures_total", "time_limit"), ("taubands_jobs_ended_total", "failed")]:
        assert after[name] == before.get(name, 0) + 1
    assert after["taubands_job_run_seconds_sum",] >= before["taubands_job_run_seconds_sum",] + 0.3
    assert ("taubands_queue_depth",) in after
    assert after["taubands_http_requests_total", "POST", "/v1/jobs", "202"] >= 1


def test_unknown_routes_and_methods_are_problems_too(service):
    problem(service.http.get("/v1/nothing"), 404, "not_found")
    reply = service.http.put("/v1/jobs")
    problem(reply, 405, "method_not_allowed")
    assert reply.headers["allow"] == "GET, POST"
    assert service.http.get("/v1/datasets/register").headers["allow"] == "POST"
