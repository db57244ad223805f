import copy
import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from taubands.examples import ENGEL
from tests.service.compatibility import breaking_changes
from tests.service.support import ENGEL_MODEL, QUICK, as_name

SNAPSHOT = json.loads(Path(__file__).with_name("openapi.json").read_text())
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.fixture(scope="module")
def document(service):
    return service.call("GET", "/openapi.json")


def operations(document):
    return {
        (method, path): one for path, methods in document["paths"].items() for method, one in methods.items()
    }


def test_nothing_that_the_snapshot_promises_is_broken(document):
    assert list(breaking_changes(SNAPSHOT, document)) == []
    assert operations(document).keys() == operations(SNAPSHOT).keys(), (
        "run python -m tests.service.freeze api"
    )


def test_the_released_document_differs_only_in_forms_that_its_jobs_never_get(document):
    """Instruments and censoring can leave a quantile without an estimate, and crossed clusters are a list."""
    released = json.loads((Path(__file__).parents[1] / "released/openapi.json").read_text())
    changed = {change.partition("application/json.")[2] for change in breaking_changes(released, document)}
    nulls = ("coefficients[].estimate[]", "diagnostics.objective[]", "diagnostics.crossing_share[]")
    assert {change.removeprefix("items[].") for change in changed} == {
        f"{name}: its forms changed" for name in (*nulls, "spec.inference.cluster")
    }


def schema(document, name):
    return document["components"]["schemas"][name]


def field(document, model, name):
    found = schema(document, model)["properties"][name]
    return schema(document, found["$ref"].rpartition("/")[2]) if "$ref" in found else found


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda new: new["paths"].pop("/v1/jobs/{job_id}/plot"), True),
        (lambda new: new["paths"]["/v1/jobs"]["post"].update(operationId="renamed"), True),
        (lambda new: new["paths"]["/v1/jobs"]["get"]["parameters"].pop(), True),
        (lambda new: schema(new, "Job")["properties"].pop("status"), True),
        (lambda new: schema(new, "Job")["required"].remove("status"), True),
        (lambda new: schema(new, "Progress")["properties"]["total"].update(type="string"), True),
        (lambda new: schema(new, "JobRequest")["required"].append("formula"), True),
        (lambda new: field(new, "JobRequest", "method")["enum"].pop(), True),
        (lambda new: field(new, "Inference", "level").update(default=0.9), True),
        (lambda new: field(new, "Inference", "seed").update(minimum=1), True),
        (lambda new: field(new, "JobRequest", "method")["enum"].append("new"), False),
        (lambda new: schema(new, "Job")["properties"].update(new={"type": "string"}), False),
        (lambda new: schema(new, "Job").update(description="Reworded."), False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(change, breaks):
    change(new := copy.deepcopy(SNAPSHOT))
    assert bool(list(breaking_changes(SNAPSHOT, new))) == breaks


def test_every_operation_parameter_and_field_is_described(document):
    described = dict(operations(document))
    for name, operation in operations(document).items():
        described |= {(name, parameter["name"]): parameter for parameter in operation.get("parameters", [])}
    for name, model in document["components"]["schemas"].items():
        described |= {(name, field): value for field, value in model.get("properties", {}).items()}
    assert [name for name, value in described.items() if not value.get("description")] == []


def test_a_generator_can_read_every_reply_and_leave_out_every_default(document):
    """The rules of openapi-python-client and openapi-typescript. benchmarks/proxy.py runs the two."""
    readable = ("application/json", "application/octet-stream", "text/")
    for name, operation in operations(document).items():
        for status, reply in operation["responses"].items():
            if status == "200":
                assert any(media_type.startswith(readable) for media_type in reply["content"]), name
    for model in ("JobRequest", "Inference", "Grid", "TestRequest", "PredictionRequest", "Registration"):
        assert not [name for name, one in schema(document, model)["properties"].items() if "default" in one]
    assert field(document, "JobRequest", "method")["default"] == "exact"


def test_each_form_of_a_result_has_a_route_with_one_media_type(service, engel, document):
    job = f"/v1/jobs/{service.run(engel, ENGEL_MODEL, **QUICK)}"
    asked = [("GET", "result", None), ("POST", "predictions", {"rows": [{"income": 500}]})]
    for (method, route, body), form in itertools.product(asked, ("csv", "parquet")):
        single = service.http.request(method, f"{job}/{route}.{form}", json=body).raise_for_status()
        assert (
            single.content == service.http.request(method, f"{job}/{route}?format={form}", json=body).content
        )
        declared = document["paths"][f"/v1/jobs/{{job_id}}/{route}.{form}"][method.lower()]["responses"][
            "200"
        ]
        assert single.headers["content-type"].partition(";")[0] in declared["content"]
    assert service.http.get(f"{job}/result.txt").text == service.http.get(f"{job}/result?format=text").text
    assert service.http.get(f"{job}/result.csv?table=tests").text.startswith('"hypothesis"')
    draws = service.http.get(f"{job}/draws", headers={"Accept": "application/octet-stream"})
    assert (draws.headers["content-type"], draws.content[:4]) == ("application/octet-stream", b"PAR1")


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_schema(guarded, document, tmp_path):
    """The service allows this name no webhook and no prefix, so generated URLs and paths lead nowhere."""
    with as_name(guarded, "fuzz") as api:
        dataset = api.upload(ENGEL)
        job = api.run(dataset, ENGEL_MODEL, **QUICK)
        settings = f'[parameters]\n"path.job_id" = "{job}"\n"body.dataset" = "{dataset}"\n'
        (tmp_path / "schemathesis.toml").write_text(settings)
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{guarded.url}/openapi.json"]
        command += ["--header", "Authorization: Bearer fuzz-key", "--checks", CHECKS, "--max-examples", "15"]
        command += [
            "--phases",
            "examples,fuzzing",
            "--generation-deterministic",
            "--suppress-health-check",
            "all",
        ]
        command += ["--exclude-operation-id", "delete_job"]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        assert f" {len(operations(document)) - 1}/{len(operations(document))}" in ended.stdout
