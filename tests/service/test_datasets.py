import gzip
import socket

import httpx
import pytest

from benchmarks.harness import until
from taubands.examples import CPS_1988, ENGEL
from tests.service.support import ENDLESS, WAGE_MODEL, as_name, problem, stored_state

TABLE = b"x,y\n1,2.5\n2,3.1\n3,4.8\n"
FORM = {"content-type": "multipart/form-data; boundary=b"}
FILE_PART = b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n' + TABLE + b"\r\n"


def test_raw_chunked_and_multipart_uploads_give_the_same_dataset(service):
    content = ENGEL.read_bytes()
    ways = [
        {"content": content},
        {"content": iter([content[:100], content[100:]])},
        {"files": {"file": ("budgets é.csv", content)}},
    ]
    replies = [service.http.post("/v1/datasets", **way) for way in ways]
    for reply in replies:
        assert (reply.status_code, reply.json()["n_rows"]) == (201, 235)
        assert [column["name"] for column in reply.json()["columns"]] == ["income", "foodexp"]
        assert service.call("GET", reply.headers["location"]) == reply.json()
    assert [reply.json()["name"] for reply in replies] == [None, None, "budgets é.csv"]


@pytest.mark.parametrize("where", ["params", "data"])
@pytest.mark.parametrize("missing", [["-9", "?"], '["-9", "?"]'])
def test_read_options_come_from_the_query_or_the_form(service, where, missing):
    options = {"separator": "semicolon", "missing": missing, "types": '{"zip": "text"}', "name": "survey"}
    files = {"file": b"zip;y\n10;-9\n20;?\n30;1\n"}
    dataset = service.call("POST", "/v1/datasets", files=files, **{where: options})
    assert [(column["type"], column["missing"]) for column in dataset["columns"]] == [
        ("text", 0),
        ("integer", 2),
    ]
    assert dataset["name"] == "survey"


@pytest.mark.parametrize(
    ("request_", "status", "code"),
    [
        ({"content": b""}, 422, "empty_file"),
        ({"files": {"file": ("empty.csv", b"")}}, 422, "empty_file"),
        ({"content": TABLE, "params": {"seperator": ";"}}, 422, "unknown_field"),
        ({"files": {"file": TABLE}, "data": {"seperator": ";"}}, 422, "unknown_field"),
        ({"content": TABLE, "params": {"types": "x=text"}}, 422, "invalid_field"),
        ({"content": TABLE, "params": {"decimal": [".", ","]}}, 422, "invalid_field"),
        ({"files": {"table": ("t.csv", TABLE)}}, 422, "invalid_field"),
        ({"content": b"--b--\r\n", "headers": FORM}, 422, "missing_field"),
        ({"content": FILE_PART * 2 + b"--b--\r\n", "headers": FORM}, 422, "invalid_field"),
        ({"content": FILE_PART, "headers": FORM}, 400, "invalid_multipart"),
        ({"content": TABLE, "headers": FORM}, 400, "invalid_multipart"),
        ({"content": TABLE, "headers": {"content-type": "multipart/form-data"}}, 400, "invalid_multipart"),
    ],
)
def test_a_refused_upload_names_its_cause_and_stores_nothing(service, request_, status, code):
    before = stored_state(service, service.data_dir)
    problem(service.http.post("/v1/datasets", **request_), status, code)
    assert stored_state(service, service.data_dir) == before


@pytest.mark.parametrize("way", ["declared", "chunked", "form"])
def test_an_oversized_upload_is_refused(guarded, way):
    content = TABLE * 200_000
    request = {"declared": {"content": content}, "chunked": {"content": iter([content])}}
    before = stored_state(guarded, guarded.data_dir)
    reply = guarded.http.post("/v1/datasets", **request.get(way, {"files": {"file": content}}))
    refusal = problem(reply, 413, "upload_too_large")
    assert ("TAUBANDS_MAX_UPLOAD_BYTES" in refusal["detail"], refusal["limit"]) == (True, True)
    assert stored_state(guarded, guarded.data_dir) == before


def test_a_compression_bomb_is_a_413(service):
    bomb = gzip.compress(b"x,y\n") + gzip.compress(b"0,0\n" * 2**22) * 40
    problem(service.http.post("/v1/datasets", content=bomb), 413, "decompressed_too_large")


def test_a_stalled_upload_blocks_nobody_and_leaves_nothing_when_it_breaks_off(service):
    url, uploads = httpx.URL(service.url), service.data_dir / "uploads"
    before = stored_state(service, service.data_dir)
    with socket.create_connection((url.host, url.port)) as connection:
        connection.sendall(
            b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999\r\n\r\n" + TABLE
        )
        until(lambda: list(uploads.glob("*")))
        assert service.http.get("/healthz").is_success
    until(lambda: not list(uploads.glob("*")))
    assert stored_state(service, service.data_dir) == before


def test_a_repeated_upload_stores_one_copy(service):
    def post(content, **params):
        return service.http.post(
            "/v1/datasets", content=content, params=params, headers={"Idempotency-Key": "u"}
        )

    assert post(TABLE).json()["id"] == post(TABLE).json()["id"]
    problem(post(TABLE + b"4,5\n"), 422, "idempotency_key_reused")
    problem(post(TABLE, missing="1"), 422, "idempotency_key_reused")


def test_a_dataset_in_use_cannot_be_deleted(service):
    dataset = service.upload(CPS_1988)
    job = service.submit(dataset, WAGE_MODEL, **ENDLESS)
    assert job in problem(service.http.delete(f"/v1/datasets/{dataset}"), 409, "dataset_in_use")["detail"]
    service.call("POST", f"/v1/jobs/{job}/cancel")
    assert service.http.delete(f"/v1/datasets/{dataset}").status_code == 204
    problem(service.http.get(f"/v1/datasets/{dataset}"), 404, "not_found")
    assert not list(service.data_dir.rglob(f"{dataset}*"))


def test_pages_are_newest_first_and_survive_changes(guarded):
    with as_name(guarded, "pages") as api:
        ids = [api.upload(ENGEL) for _ in range(5)][::-1]
        first = api.call("GET", "/v1/datasets", params={"limit": 2})
        api.http.delete(f"/v1/datasets/{ids[1]}")
        api.upload(ENGEL)
        rest = api.call("GET", "/v1/datasets", params={"limit": 3, "cursor": first["next_cursor"]})
        assert [item["id"] for item in first["items"] + rest["items"]] == ids
        assert rest["next_cursor"] is None
        assert problem(api.http.get("/v1/datasets?cursor=x"), 422, "invalid_field")["pointer"] == "/cursor"
