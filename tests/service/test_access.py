import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import Api
from taubands.examples import CPS_1988, ENGEL
from tests.service.support import ENDLESS, ENGEL_MODEL, QUICK, WAGE_MODEL, as_name, problem, stored_state

# test_openapi.py holds the service to this list of routes.
PATHS = json.loads(Path(__file__).with_name("openapi.json").read_text())["paths"]
ROUTES = [(method, path) for path in PATHS if path.startswith("/v1") for method in PATHS[path]]


@pytest.fixture(scope="module")
def anns(guarded):
    dataset = guarded.upload(ENGEL)
    return {"dataset_id": dataset, "job_id": guarded.run(dataset, ENGEL_MODEL, **QUICK)}


@pytest.fixture
def bob(guarded):
    with as_name(guarded, "bob") as api:
        yield api


@pytest.mark.parametrize(("method", "path"), ROUTES)
@pytest.mark.parametrize("header", [None, "Bearer ann-ke", "Basic ann-key"])
def test_every_route_needs_a_key(guarded, anns, method, path, header):
    with Api(guarded.url) as api:
        reply = api.http.request(
            method, path.format(**anns), headers={"Authorization": header} if header else {}
        )
    problem(reply, 401, "unauthorized")
    assert reply.headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize(("method", "path"), [route for route in ROUTES if "{" in route[1]])
def test_another_names_things_do_not_exist(guarded, anns, bob, method, path):
    rows = {"rows": [{"income": 1}]}
    bodies = {
        "fan": {"column": "income"},
        "distribution": rows | {"thresholds": [1]},
        "prediction-jobs": {"dataset": anns["dataset_id"]},
        "evaluation-jobs": {"dataset": anns["dataset_id"]},
    }
    body = bodies.get(Path(path).stem, rows)
    problem(bob.http.request(method, path.format(**anns), json=body), 404, "not_found")
    assert guarded.job(anns["job_id"])["status"] == "succeeded"


def test_lists_bodies_and_idempotency_keys_keep_names_apart(guarded, anns, bob):
    assert not set(anns.values()) & set(stored_state(bob, guarded.data_dir)[0])
    body = {"dataset": anns["dataset_id"], "formula": ENGEL_MODEL}
    problem(bob.http.post("/v1/jobs", json=body), 404, "not_found")
    own = bob.run(bob.upload(ENGEL), ENGEL_MODEL, **QUICK)
    problem(
        bob.http.post(f"/v1/jobs/{own}/predictions", json={"dataset": anns["dataset_id"]}), 404, "not_found"
    )
    upload = {"content": ENGEL.read_bytes(), "headers": {"Idempotency-Key": "shared"}}
    assert len({api.call("POST", "/v1/datasets", **upload)["id"] for api in (guarded, bob)}) == 2


def test_a_name_may_hold_two_keys(guarded, anns):
    with Api(guarded.url, "ann-next") as api:
        assert api.job(anns["job_id"])["status"] == "succeeded"


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics", "/openapi.json", "/"])
def test_health_routes_need_no_key_and_take_any_host(guarded, path):
    with Api(guarded.url) as api:
        assert api.http.get(path, headers={"Host": "taubands.example"}).status_code == 200
        assert not path.endswith("z") or api.http.head(path).status_code == 200


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "rebound.example"}, "foreign_host"),
        ({"Host": "127.0.0.1.rebound.example"}, "foreign_host"),
        ({"Host": "["}, "foreign_host"),
        ({"Origin": "https://other.example"}, "foreign_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
    ],
)
def test_without_keys_foreign_hosts_and_origins_are_refused(service, headers, code):
    problem(service.http.get("/v1/jobs", headers=headers), 403, code)


@pytest.mark.parametrize("host", ["localhost:8000", "[::1]:8000", "127.0.0.1"])
def test_without_keys_the_services_own_pages_may_call(service, host):
    assert service.http.get("/v1/jobs", headers={"Host": host, "Origin": f"http://{host}"}).is_success


def test_unfinished_jobs_are_limited_for_each_name(guarded, anns):
    with as_name(guarded, "busy") as api:
        body = {"dataset": api.upload(CPS_1988), "formula": WAGE_MODEL, **ENDLESS}
        jobs = [api.call("POST", "/v1/jobs", json=body)["id"] for _ in range(3)]
        reply = api.http.post("/v1/jobs", json=body)
        other = guarded.submit(anns["dataset_id"], ENGEL_MODEL, **QUICK)
        for job in jobs:
            api.http.delete(f"/v1/jobs/{job}")
        problem(reply, 429, "too_many_jobs")
        assert int(reply.headers["retry-after"]) > 0
        assert guarded.wait(other)["status"] == "succeeded"
        api.run(body["dataset"], WAGE_MODEL, **QUICK)


def test_datasets_and_results_count_against_a_names_storage(guarded):
    noise = b"x\n" + "\n".join(map(str, np.random.default_rng(0).integers(2**62, size=150_000))).encode()
    with as_name(guarded, "full") as api:
        engel = api.upload(ENGEL)
        big = api.run(engel, ENGEL_MODEL, inference={"replications": 3000})
        before = stored_state(api, guarded.data_dir)
        problem(
            api.http.post("/v1/jobs", json={"dataset": engel, "formula": ENGEL_MODEL}), 413, "storage_quota"
        )
        problem(api.http.post("/v1/datasets", content=noise), 413, "storage_quota")
        assert stored_state(api, guarded.data_dir) == before
        api.http.delete(f"/v1/jobs/{big}")
        assert [api.http.post("/v1/datasets", content=noise).status_code for _ in range(3)] == [201, 201, 413]
        assert len(stored_state(api, guarded.data_dir)[1]) == len(before[1]) + 2


def test_logs_are_json_with_ids_and_without_keys_or_data(guarded, anns):
    guarded.http.post("/v1/datasets?missing=private-word", content=b"private-word,y\n1,2,3\n")
    guarded.http.get("/v1/jobs/private-word")
    guarded.http.get(f"/v1/jobs/{anns['job_id']}", headers={"X-Request-ID": "trace-1"})
    guarded.http.get("/healthz")
    text = guarded.log.read_text()
    lines = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    (traced,) = [line for line in lines if line.get("request_id") == "trace-1"]
    assert (traced["job_id"], traced["owner"], traced["status"]) == (anns["job_id"], "ann", 200)
    assert not [word for word in ("ann-key", "private-word", "foodexp") if word in text]
