import io

import numpy as np
import polars as pl
import pytest

from taubands.examples import CPS_1988, ENGEL
from tests.service.support import ENGEL_MODEL, QUICK, problem

MODEL = "log(wage) ~ education + region"


@pytest.fixture(scope="module")
def job(service):
    """Its dataset is gone, which no output may notice."""
    dataset = service.upload(CPS_1988)
    job = service.run(dataset, MODEL, **QUICK)
    service.http.delete(f"/v1/datasets/{dataset}").raise_for_status()
    return job


@pytest.fixture(scope="module")
def estimates(service, job):
    return {row["term"]: np.array(row["estimate"]) for row in service.result(job)["coefficients"]}


def fetch(service, job, path, **params):
    return service.http.get(f"/v1/jobs/{job}/{path}", params=params).raise_for_status()


@pytest.mark.parametrize(("form", "read"), [("csv", pl.read_csv), ("parquet", pl.read_parquet)])
def test_tables_hold_the_results_numbers(service, job, estimates, form, read):
    reply = fetch(service, job, "result", format=form)
    assert reply.headers["content-disposition"] == f'attachment; filename="{job}-coefficients.{form}"'
    table = read(io.BytesIO(reply.content))
    assert table.height == 3 * len(estimates)
    assert table.filter(term="education")["estimate"].to_list() == list(estimates["education"])
    tests = read(io.BytesIO(fetch(service, job, "result", format=form, table="tests").content))
    assert tests.height == len(service.result(job)["tests"])


def test_the_summary_and_plots_name_the_terms(service, job):
    assert "education" in fetch(service, job, "result", format="text").text
    svg = fetch(service, job, "plot", term="education")
    assert (svg.headers["content-type"], "region" in svg.text) == ("image/svg+xml", False)
    assert fetch(service, job, "plot", format="png").content.startswith(b"\x89PNG")
    assert service.http.get(f"/v1/jobs/{job}/plot?term=height").status_code == 422


def test_draws_come_from_bootstraps_and_covariances_from_the_rest(service, job, engel, estimates):
    assert pl.read_parquet(fetch(service, job, "draws").content).height == 50 * 3 * len(estimates)
    problem(service.http.get(f"/v1/jobs/{job}/covariances"), 409, "no_covariances")
    analytic = service.run(engel, ENGEL_MODEL, quantiles=[0.5], inference={"method": "kernel"})
    assert pl.read_parquet(fetch(service, analytic, "covariances").content).height == 2 * 2
    problem(service.http.get(f"/v1/jobs/{analytic}/draws"), 409, "no_draws")


def test_predictions_from_rows_and_from_a_dataset_are_x_b(service, job, estimates):
    expected = estimates["Intercept"] + 16 * estimates["education"] + estimates["region[T.west]"]
    dataset = service.call("POST", "/v1/datasets", content=b"other,region,education\n1,west,16\n")["id"]
    for source in ({"rows": [{"education": 16, "region": "west"}]}, {"dataset": dataset}):
        reply = service.call("POST", f"/v1/jobs/{job}/predictions", json=source | {"bands": ["uniform"]})
        np.testing.assert_allclose(reply["predictions"], [expected], rtol=1e-12)
        assert (np.array(reply["uniform"]["lower"]) < expected).all()
    table = service.http.post(f"/v1/jobs/{job}/predictions?format=csv", json={"dataset": dataset})
    np.testing.assert_allclose(pl.read_csv(table.content)["prediction"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"rows": [{"education": 16, "region": "moon"}]}, "moon"),
        ({"rows": [{"region": "west"}]}, "education"),
        ({}, "`rows` or `dataset`"),
    ],
)
def test_a_refused_prediction_names_its_cause(service, job, body, named):
    reply = service.http.post(f"/v1/jobs/{job}/predictions", json=body)
    assert (reply.status_code, named in reply.json()["detail"]) == (422, True)


def test_predictions_and_bodies_have_limits(guarded):
    job = guarded.run(guarded.upload(ENGEL), ENGEL_MODEL, inference={"method": "none"})
    path = f"/v1/jobs/{job}/predictions"
    problem(guarded.http.post(path, json={"rows": [{"income": 1}] * 5_000}), 422, "too_many_predictions")
    problem(guarded.http.post(path, json={"rows": [{"income": 1}] * 50_000}), 413, "request_too_large")


def test_the_console_and_the_example_are_served_and_nothing_beside_them(service):
    page = service.http.get("/")
    assert page.headers["content-type"].startswith("text/html")
    assert "script-src 'self'" in page.headers["content-security-policy"]
    assert service.http.get("/examples/cps1988.csv.gz").content == CPS_1988.read_bytes()
    for path in ("/examples/__init__.py", "/console/..%2Fserver.py"):
        problem(service.http.get(path), 404, "not_found")
