"""Wrote the folder ff1c8c1/, run in a checkout of that commit. The data must never change.

python -m tests.released.freeze_ff1c8c1
"""

import gzip
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import polars as pl

import taubands
from benchmarks.harness import running_service
from taubands.client import Dataset, Job
from taubands.result import ResultDocument
from tests.service.freeze import dump_redis

FOLDER = Path(__file__).parent / "ff1c8c1"
ROWS = {"x": [0.0, 1.5], "dose": [0.0, 1.0], "firm": [1, 2], "arm": ["a", "b"]}
_SHARED = {"quantiles": [0.25, 0.5, 0.75], "inference": {"replications": 20, "cluster": "town"}}
JOBS = {
    name: _SHARED | fields
    for name, fields in {
        "plain": {"formula": "y ~ x * dose", "effects": ["x"], "trimmed_means": [[0.25, 0.75]]},
        "groups": {"formula": "y ~ x", "by": "arm", "subset": "x > -2", "joint_tests": ["x"]},
        "absorbed": {"formula": "y ~ x | firm", "fixed_effects": {"table": True}},
        "instrumented": {"formula": "y ~ x | dose ~ offer"},
        "censored": {"formula": "pmax(y, -3) ~ x + dose", "censoring": {"side": "left", "limit": -3}},
        "counterfactual": {
            "formula": "y ~ x",
            "counterfactual": {"kind": "decomposition", "group": "arm", "grid_size": 20},
        },
    }.items()
}
BANDS = {
    name: [] if name == "absorbed" else ["pointwise", "uniform"] for name in JOBS if name != "counterfactual"
}


def read(name):
    return json.loads(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))


def write(name, content):
    (FOLDER / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(content).encode(), mtime=0))


def write_table():
    x, offer, u, v = np.random.default_rng(0).normal(size=(4, 300)).round(4)
    row, dose = np.arange(300), offer + u + v
    labels = {"firm": row % 6, "town": row // 15, "arm": np.where(row % 7 < 3, "a", "b")}
    columns = {"y": 1 + x + 2 * dose + 2 * u, "x": x, "dose": dose, "offer": offer}
    pl.DataFrame(columns | labels).write_csv(FOLDER / "table.csv", float_precision=4)


def freeze_results():
    predictions = {}
    for name, fields in JOBS.items():
        result = taubands.run(FOLDER / "table.csv", **fields)
        result.save(FOLDER / f"{name}.zip")
        write(name, result.model_dump(mode="json"))
        if name in BANDS:
            predictions[name] = result.predict(ROWS, bands=BANDS[name]).model_dump(mode="json")
    write("predictions", predictions)
    write(
        "client-schemas",
        {model.__name__: model.model_json_schema() for model in (ResultDocument, Dataset, Job)},
    )


def freeze_store():
    """A finished job of each analysis, and the same again still in the queue."""
    with running_service(result_ttl_seconds=36_500 * 86_400) as service:
        dataset = service.upload(FOLDER / "table.csv")
        finished = {name: service.run(dataset, **fields) for name, fields in JOBS.items()}
        paths = [f"/v1/jobs/{job}{part}" for job in finished.values() for part in ("", "/result")]
        replies = {path: service.call("GET", path) for path in [f"/v1/datasets/{dataset}", *paths]}
        write("openapi", service.call("GET", "/openapi.json"))
        os.kill(service.pid("worker"), signal.SIGSTOP)
        queued = {
            name: service.call("POST", "/v1/jobs", json={"dataset": dataset, **fields})["id"]
            for name, fields in JOBS.items()
        }
        write("redis", dump_redis(service.store.database.redis))
        shutil.copytree(service.data_dir / "files", FOLDER / "files")
        os.kill(service.pid("worker"), signal.SIGCONT)
    write("stored", {"finished": finished, "queued": queued, "replies": replies})


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    write_table()
    freeze_results()
    freeze_store()
