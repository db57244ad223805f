"""A service and the command line give the validation, intervals and evaluation that a local run does."""

import json

import polars as pl
from typer.testing import CliRunner

import taubands
from taubands.cli import app
from taubands.examples import ENGEL

MODEL = "log(foodexp) ~ log(income)"
FIELDS = {"quantiles": [0.05, 0.5, 0.95], "validation": {"folds": 3}}


def test_a_service_validates_calibrates_and_evaluates(service, client):
    local, dataset = taubands.run(ENGEL, MODEL, **FIELDS), client.upload(ENGEL)
    fit, other = client.submit(dataset, MODEL, **FIELDS), client.submit(dataset, "log(foodexp) ~ 1", **FIELDS)
    result, asked = client.result(fit), {"interval": 0.9, "scale": "response"}
    assert result.validation == local.validation
    rows, route = [{"income": 800}], f"/v1/jobs/{fit.id}"
    expected = local.predict(rows, **asked).model_dump()
    assert service.call("POST", f"{route}/predictions", json={"rows": rows, **asked}) == expected
    assert result.predict(rows, **asked).model_dump() == expected
    assert "Each fold" in service.http.get(f"{route}/calibration").text
    assert (
        ">foodexp<" in service.http.post(f"{route}/fan", json={"column": "income", "scale": "response"}).text
    )

    remote = client.evaluate(fit, ENGEL, against=other, centiles=True)
    here = local.evaluate(ENGEL, against=client.result(other), centiles=True)
    assert remote == here
    assert remote.centiles.equals(here.centiles)
    assert "this model predicts better" in " ".join(remote.summary().split())
    refused = service.http.post(f"{route}/evaluation-jobs", json={"dataset": dataset.id, "by": ["town"]})
    assert (refused.status_code, refused.json()["code"]) == (422, "unknown_column")


def test_the_commands_go_from_a_table_to_a_calibrated_forecast(tmp_path, monkeypatch):
    def command(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.chdir(tmp_path)
    local = taubands.run(ENGEL, MODEL, **FIELDS)
    shown = command("fit", ENGEL, MODEL, "-q", "0.05,0.5,0.95", "--folds", 3, "-o", "fit.zip")
    assert "Validation by 3 folds" in shown
    command("predict", "fit.zip", ENGEL, "--interval", 0.9, "--scale", "response", "-o", "out.parquet")
    assert pl.read_parquet("out.parquet").equals(
        local.predict(ENGEL, interval=0.9, scale="response").to_polars()
    )
    printed = command("evaluate", "fit.zip", ENGEL, "--json", "--centiles", "centiles.csv")
    assert json.loads(printed) == local.evaluate(ENGEL).model_dump()
    assert pl.read_csv("centiles.csv").height == 235
