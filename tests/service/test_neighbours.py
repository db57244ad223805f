"""What one caller can take from the others."""

import asyncio
import json
import threading
import time
import tracemalloc
from typing import Any

import httpx
import psutil
import pytest
from pydantic import Field

from app.application import create_app
from app.concurrency import ConcurrencyLimit, caller
from app.questions import PredictionRequest
from app.reporting import Outputs
from app.schemas import Registration
from app.uploads import UploadOptions
from app.validating import check_brackets, validate
from taubands.errors import InputError
from taubands.service.settings import Settings
from taubands.service.store.records import JobRequest
from taubands.spec import Options, parse
from tests.service.support import ENDLESS, ENGEL_MODEL, QUICK, problem

JOB = {"dataset": "ds", "formula": "y ~ x"}
MANY = 50_000


class Inner(Options):
    weights: dict[str, float] = Field({})
    type: tuple[int, ...] = ()


class Later(Options):
    """Stands for the fields that requests will gain."""

    parts: list[Inner] = Field([])
    by_name: dict[str, Inner | list[int]] = Field({})
    default: set[int] | None = None
    anything: Any = None


def keys(value, count=MANY):
    return {f"k{number}": value for number in range(count)}


@pytest.mark.parametrize(
    ("model", "values", "pointer"),
    [
        (JobRequest, lambda: JOB | {"quantiles": [0.5, *[2] * MANY]}, "/quantiles/1"),
        (JobRequest, lambda: JOB | {"covariates": [1] * MANY}, "/covariates/0"),
        (JobRequest, lambda: JOB | {"tests": [{}] * MANY}, "/tests"),
        (JobRequest, lambda: JOB | keys(1), "/k0"),
        (JobRequest, lambda: JOB | {"inference": keys(1)}, "/inference/k0"),
        (Registration, lambda: {"paths": [1] * 10_000}, "/paths/0"),
        (PredictionRequest, lambda: {"rows": [1] * 10 * MANY}, "/rows/0"),
        (PredictionRequest, lambda: {"rows": [], "bands": [1] * MANY}, "/bands"),
        (UploadOptions, lambda: {"types": keys("?")}, "/types/k0"),
        (UploadOptions, lambda: {"names": [1] * MANY}, "/names/0"),
        (Later, lambda: {"parts": [{"weights": keys("?")}]}, "/parts/0/weights/k0"),
        (Later, lambda: {"parts": [{"type": ["?"] * MANY}]}, "/parts/0/type/0"),
        (Later, lambda: {"by_name": keys(["?"] * 100, 500)}, "/by_name/k0"),
        (Later, lambda: {"default": ["?"] * MANY}, "/default/0"),
    ],
)
def test_validation_stops_at_the_first_error(model, values, pointer):
    given, settings = values(), Settings()
    with pytest.raises(InputError):  # The first use builds the validator.
        validate(model, {"?": 1}, settings)
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as raised:
            validate(model, given, settings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert raised.value.pointer.startswith(pointer)
    assert peak < 2**20


def test_millions_of_empty_lists_are_refused_unparsed_but_no_body_of_real_rows_is():
    settings = Settings()
    for model in (JobRequest, PredictionRequest):
        with pytest.raises(InputError, match="lists and maps"):
            check_brackets(model, b"[]," * (settings.max_request_bytes // 3), settings)
    for row in (b'{"x":1},', b'{"x":"[0,5)"},'):
        check_brackets(PredictionRequest, row * (settings.max_request_bytes // len(row)), settings)


def test_the_guard_changes_no_valid_request():
    values = JOB | {"quantiles": {"start": 0.1, "stop": 0.9}, "metadata": {"a": [{"b": [None, 1.5]}] * 1000}}
    values |= {"tests": [{"hypothesis": "no_effect", "term": "x"}], "inference": {"method": "bootstrap"}}
    guarded, plain = validate(JobRequest, values, Settings()), parse(JobRequest, values)
    assert (guarded, guarded.model_fields_set) == (plain, plain.model_fields_set)
    assert len(validate(PredictionRequest, {"rows": [{"x": 1}] * 200_000}, Settings()).rows) == 200_000


@pytest.mark.parametrize(
    ("field", "value", "code"),
    [
        ("quantiles", [2] * 500_000, "max_quantiles"),
        ("metadata", {"a": [[1] * 1000] * 500}, "metadata_too_large"),
        ("covariates", [""] * 300_000, "too_many_items"),
    ],
    ids=["quantiles", "metadata", "covariates"],
)
def test_half_a_million_items_cost_the_api_little(service, field, value, code):
    api, body = psutil.Process(service.pid("api")), json.dumps(JOB | {field: value})
    before = sum(api.cpu_times()[:2])
    refusal = problem(service.http.post("/v1/jobs", content=body), 422, code)
    assert (refusal["pointer"], refusal["limit"]) == (f"/{field}", True)
    assert sum(api.cpu_times()[:2]) - before < 0.5


def test_large_predictions_run_one_at_a_time_and_small_ones_pass_them(service, engel, monkeypatch):
    path = f"/v1/jobs/{service.run(engel, ENGEL_MODEL, **QUICK)}/predictions"
    running, release = [], threading.Event()

    def predict(_, request, *__):
        running.append(request)
        assert not request.may_be_large or release.wait(30)
        return b"{}"

    async def crowd():
        app = create_app(service.store.settings)
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as http:
            bodies = [{"dataset": engel}, {"rows": [{"income": 1}] * 500}, {"rows": [{"income": 1}] * 9000}]
            large = asyncio.gather(*(http.post(path, json=body) for body in bodies))
            while not running:
                await asyncio.sleep(0.01)
            small = await http.post(path, json={"rows": [{"income": 1}]})
            await asyncio.sleep(0.1)
            begun = len(running)
            release.set()
            replies = [small, *await large]
        await app.state.context.watcher.close()
        app.state.context.store.close()
        return begun, [reply.status_code for reply in replies]

    monkeypatch.setattr(Outputs, "predictions", predict)
    assert asyncio.run(crowd()) == (2, [200] * 4)


def test_a_name_with_many_requests_does_not_push_back_another():
    order = []

    async def ask(turns, name):
        caller.set(name)
        await turns.run(lambda: order.append(name) or time.sleep(0.002))

    async def crowd():
        turns = ConcurrencyLimit(1)
        await asyncio.gather(*(ask(turns, name) for name in ["ann"] * 20 + ["bob"]))

    asyncio.run(crowd())
    assert order.index("bob") == 1


def test_a_second_prefer_header_counts(service, engel):
    job = service.submit(engel, ENGEL_MODEL, **ENDLESS)
    reply = service.http.get(f"/v1/jobs/{job}", headers=[("Prefer", "respond-async"), ("Prefer", "wait=0.1")])
    service.http.delete(f"/v1/jobs/{job}")
    assert reply.headers["preference-applied"] == "wait=0.1"
