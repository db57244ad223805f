"""What the last release saved still opens, and its client still accepts what the service sends."""

import json

import jsonschema_rs
import pytest

import taubands
from taubands.examples import ENGEL
from tests.released.freeze_ae175de import HERE, JOBS, ROWS
from tests.service.test_stored_format import holds


@pytest.mark.parametrize("name", JOBS)
def test_a_saved_result_keeps_its_numbers_and_its_predictions(name, tmp_path):
    saved = json.loads((HERE / f"{name}.json").read_text())
    whole, bare = (taubands.Result.load(HERE / f"{name}.{suffix}") for suffix in ("zip", "json"))
    assert whole.model_dump(mode="json") == bare.model_dump(mode="json") == saved
    expected = json.loads((HERE / "predictions.json").read_text())[name]
    assert holds(whole.predict(ROWS, bands=JOBS[name][1]).model_dump(mode="json"), expected)
    assert holds(bare.predict(ROWS).predictions.tolist(), expected["predictions"])
    assert "poly(income, 2)" in whole.summary()
    whole.save(tmp_path / "again.zip")
    assert taubands.Result.load(tmp_path / "again.zip") == whole


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"tests": [{"hypothesis": "no_effect", "term": "income", "value": 0.5}], "shards": 2},
        {"method": "onestep", "weights": {"column": "income"}, "inference": {"method": "kernel"}},
        {"inference": {"method": "bootstrap", "replications": 20}},
        {"inference": {"method": "none"}},
    ],
    ids=str,
)
def test_the_released_client_accepts_a_job_that_uses_nothing_new(service, fields):
    schemas = json.loads((HERE / "client-schemas.json").read_text())
    dataset = service.upload(ENGEL)
    job = service.run(dataset, "foodexp ~ income", quantiles=[0.4, 0.5], **fields)
    paths = {"Dataset": f"datasets/{dataset}", "Job": f"jobs/{job}", "ResultDocument": f"jobs/{job}/result"}
    for name, path in paths.items():
        jsonschema_rs.validate(schemas[name], service.call("GET", f"/v1/{path}"))
    result = service.result(job)
    result["spec"]["a_new_field"] = None
    assert not jsonschema_rs.is_valid(schemas["ResultDocument"], result)
