"""What the second release saved and stored, for each analysis, still opens; its client still works."""

import shutil

import jsonschema_rs
import pytest

import taubands
from benchmarks.harness import RedisServer, running_service
from taubands.service.store.database import connect
from tests.released.freeze_ff1c8c1 import BANDS, FOLDER, JOBS, ROWS, read
from tests.service.test_stored_format import holds, restore


@pytest.mark.parametrize("name", JOBS)
def test_a_saved_result_keeps_its_numbers_and_its_predictions(name, tmp_path):
    result = taubands.Result.load(FOLDER / f"{name}.zip")
    assert result.model_dump(mode="json") == read(name)
    if name in BANDS:
        assert holds(
            result.predict(ROWS, bands=BANDS[name]).model_dump(mode="json"), read("predictions")[name]
        )
    assert JOBS[name]["formula"] in result.summary()
    result.save(tmp_path / "again.zip")
    assert taubands.Result.load(tmp_path / "again.zip") == result


def estimates(result):
    curves = [*result["coefficients"], *result.get("effects", ())]
    return [curve["estimate"] for curve in curves] + [estimates(group) for group in result.get("groups", ())]


def test_stored_jobs_open_and_queued_ones_give_replies_that_the_released_client_accepts(
    tmp_path, system_redis
):
    stored, schemas = read("stored"), read("client-schemas")
    shutil.copytree(FOLDER / "files", tmp_path / "data" / "files")
    with RedisServer(tmp_path / "redis", system_redis) as server:
        with connect(server.url) as redis:
            restore(redis, read("redis"))
        with running_service(redis_url=server.url, data_dir=tmp_path / "data") as service:
            for path, reply in stored["replies"].items():
                assert holds(service.call("GET", path), reply), path
            for name, bands in BANDS.items():
                path = f"/v1/jobs/{stored['finished'][name]}/predictions"
                rows = [{column: values[i] for column, values in ROWS.items()} for i in range(2)]
                found = service.call("POST", path, json={"rows": rows, "bands": bands})
                assert holds(found, read("predictions")[name]), name
            for name, queued in stored["queued"].items():
                job = service.wait(queued)
                result = service.result(queued)
                jsonschema_rs.validate(schemas["Job"], job)
                jsonschema_rs.validate(schemas["ResultDocument"], result)
                assert holds(estimates(result), estimates(read(name))), name
