"""Wrote this folder's data, run as a script in a checkout of ae175de. The data must never change."""

import json
from pathlib import Path

import taubands
from taubands.client import Dataset, Job
from taubands.examples import ENGEL
from taubands.result import ResultDocument

HERE = Path(__file__).parent
ROWS = {"income": [500.0, 1500.0]}
JOBS = {
    "score": ({"replications": 40}, ["pointwise", "uniform"]),
    "kernel": ({"method": "kernel"}, ["pointwise"]),
}


def fit(**inference):
    return taubands.run(ENGEL, "foodexp ~ poly(income, 2)", quantiles=[0.25, 0.5, 0.75], inference=inference)


if __name__ == "__main__":
    predictions = {}
    for name, (inference, bands) in JOBS.items():
        result = fit(**inference)
        for suffix in ("zip", "json"):
            result.save(HERE / f"{name}.{suffix}")
        predictions[name] = result.predict(ROWS, bands=bands).model_dump(mode="json")
    schemas = {model.__name__: model.model_json_schema() for model in (ResultDocument, Dataset, Job)}
    for name, content in (("predictions", predictions), ("client-schemas", schemas)):
        (HERE / f"{name}.json").write_text(json.dumps(content) + "\n")
