"""A request about some groups of a result reads no others."""

import io
import json

import numpy as np
import polars as pl
import pytest

import taubands
from app.questions import PredictionRequest
from app.reporting import Outputs
from taubands.report.attached import Attached
from taubands.report.groups import fitted_groups
from taubands.result import ResultDocument
from taubands.service.store.blobs import open_blob, put_blob
from taubands.service.store.database import key
from taubands.service.store.results import StoredResult
from tests.service.support import QUICK

ROWS = PredictionRequest(rows=[{"g": "é7", "x": 1.0}, {"g": "é9", "x": 2.0}], bands=["uniform"])
REQUESTS = {
    "one group": lambda outputs: outputs("é7").result("json", None, None, None),
    "its draws": lambda outputs: outputs("é7").draws(),
    "the list": lambda outputs: outputs().result("csv", "groups", None, None),
    "the summary": lambda outputs: outputs().result("text", None, None, None),
    "predictions": lambda outputs: outputs().predictions(ROWS, "json"),
}


@pytest.fixture(scope="module")
def table():
    """Forty groups, and one too small to fit."""
    generator = np.random.default_rng(0)
    levels = ["alone", *(f"é{number % 40}" for number in range(2400))]
    return pl.DataFrame({"g": levels, "x": generator.normal(size=2401), "y": generator.normal(size=2401)})


@pytest.fixture(scope="module")
def job(service, table):
    dataset = service.call("POST", "/v1/datasets", content=table.write_csv().encode())["id"]
    return service.store.jobs.find(service.run(dataset, "y ~ x", by="g", **QUICK))


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_parses_only_the_groups_that_it_shows(service, job, monkeypatch, name):
    def answer():
        return REQUESTS[name](lambda group=None: Outputs(service.store, job, group))

    parse, parsed = ResultDocument.model_validate_json, []
    monkeypatch.setattr(
        ResultDocument, "model_validate_json", lambda text: parsed.append(text) or parse(text)
    )
    reply = answer()
    share = sum(map(len, parsed)) / len(service.store.jobs.result_json(job.id))
    assert share < (0.5 if name == "the summary" else 0.12)

    # Without its index, it is stored as earlier releases stored it.
    redis, blobs = service.store.database.redis, key("job", job.id, "blobs")
    index = redis.hget(blobs, "result-index")
    redis.hdel(blobs, "result-index")
    try:
        assert answer() == reply
    finally:
        redis.hset(blobs, "result-index", index)


def test_every_group_is_stored_as_the_library_fits_it(service, job, table):
    local = taubands.run(table, "y ~ x", by="g", **QUICK)
    stored = service.result(job.id)["groups"]
    for ours, theirs in zip(stored, json.loads(local.model_dump_json())["groups"], strict=True):
        assert (ours["level"], ours.get("error")) == (theirs["level"], theirs.get("error"))
    reply = service.http.post(
        f"/v1/jobs/{job.id}/predictions?format=parquet",
        json={"dataset": job.dataset, "on_missing": "null", "bands": ["uniform"]},
    )
    expected = local.predict(table, on_missing="null", bands="uniform").to_polars()
    np.testing.assert_allclose(
        pl.read_parquet(io.BytesIO(reply.content)).to_numpy(), expected.to_numpy(), rtol=1e-8
    )


def test_groups_are_read_from_s3_in_a_bounded_number_of_requests(service, job, s3_bench, s3):
    store, requests = s3_bench.store, []
    for name in ("result", "result-arrays", "result-index"):
        with open_blob(service.store.files, service.store.jobs.blob(job.id, name)) as file:
            reference = put_blob(store.files, name, [file.read()], inline_bytes=0)
        store.database.redis.hset(key("job", job.id, "blobs"), name, reference)
    s3.fault = lambda method, path: method == "GET" and path.endswith("/result?") and requests.append(path)
    stored = StoredResult(store.jobs, job.id)
    curves = [group.coefficients for group in fitted_groups(stored.document).values()]
    assert 1 < len(requests) < len(curves)
    assert curves == [group.coefficients for group in fitted_groups(stored.parsed).values()]
    assert stored.attached().of_group(5) == Attached.from_arrays(store.jobs.result_arrays(job.id)).of_group(5)
