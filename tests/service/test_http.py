"""Ranges, HEAD and unknown parameters."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.service.support import ENGEL_MODEL, QUICK, problem


@pytest.fixture(scope="module")
def paths(service, engel):
    fit = f"/v1/jobs/{service.run(engel, ENGEL_MODEL, **QUICK)}"
    analytic = service.run(engel, ENGEL_MODEL, quantiles=[0.5], inference={"method": "iid"})
    predicting = service.wait(service.call("POST", f"{fit}/prediction-jobs", json={"dataset": engel})["id"])
    return {
        "result": f"{fit}/result.parquet",
        "query": f"{fit}/result?format=parquet&table=tests",
        "draws": f"{fit}/draws",
        "covariances": f"/v1/jobs/{analytic}/covariances",
        "predictions": f"/v1/jobs/{predicting['id']}/predictions",
    }


@pytest.mark.parametrize("route", ["result", "query", "draws", "covariances", "predictions"])
def test_polars_reads_a_parquet_route_by_its_url(service, paths, route):
    whole, head = (
        service.http.get(paths[route]),
        service.http.head(paths[route], headers={"Range": "bytes=0-1"}),
    )
    assert_frame_equal(pl.read_parquet(service.url + paths[route]), pl.read_parquet(whole.content))
    assert (head.status_code, head.content, head.headers["etag"]) == (200, b"", whole.headers["etag"])
    assert int(head.headers["content-length"]) == len(whole.content)


@pytest.mark.parametrize("route", ["draws", "predictions"])
def test_ranges_follow_rfc_9110(service, paths, route):
    whole = service.http.get(paths[route])
    content, size = whole.content, len(whole.content)

    def get(span, **conditions):
        headers = {name.replace("_", "-"): value for name, value in conditions.items()}
        return service.http.get(paths[route], headers={"Range": span} | headers)

    parts = {"-8": (size - 8, size), "4-9": (4, 10), "9-": (9, size), f"-{10**30}": (0, size)}
    for span, (start, stop) in (parts | {f"5-{size}": (5, size)}).items():
        reply = get(f"bytes={span}")
        assert (reply.status_code, reply.content) == (206, content[start:stop])
        assert reply.headers["content-range"] == f"bytes {start}-{stop - 1}/{size}"
    for span in (f"bytes={size}-", "bytes=-0"):
        problem(reply := get(span), 416, "range_not_satisfiable")
        assert reply.headers["content-range"] == f"bytes */{size}"
    for span in ("bytes=9-4", "bytes=-", "rows=1-2", "bytes=0-1,5-6"):
        assert get(span).content == content

    etag = whole.headers["etag"]
    conditions = [etag, f"W/{etag}", '"other"', "Sun, 06 Nov 1994 08:49:37 GMT"]
    assert [get("bytes=0-3", if_range=one).status_code for one in conditions] == [206, 200, 200, 200]
    assert get("bytes=0-3", if_none_match=f'"other", W/{etag}').status_code == 304
    problem(get("bytes=0-3", if_match='"other"'), 412, "precondition_failed")


def test_a_file_read_in_parts_goes_with_its_job(service, engel):
    job = f"/v1/jobs/{service.run(engel, ENGEL_MODEL, **QUICK)}"
    assert service.http.head(f"{job}/draws").status_code == 200
    service.http.delete(job)
    assert service.http.head(f"{job}/draws").status_code == 404


def test_unknown_parameters_are_named_in_a_header(service, paths):
    def unknown(path, method="GET", **options):
        return service.http.request(method, path, **options).headers.get("taubands-unknown-parameters")

    assert unknown("/v1/jobs?statuss=failed&limit=1&a%0D%0A,%C3%A9") == "statuss, a%0D%0A%2C%C3%A9"
    assert unknown("/v1/jobs?status=failed&limit=1") is None
    assert unknown(paths["query"]) is None
    assert unknown(f"{paths['result']}?format=csv&table=tests") == "format"
    assert unknown("/v1/datasets?name=a&separator=comma", "POST", content=b"x\n1\n") is None
    assert len(unknown("/v1/jobs?" + "&".join(f"{n}{'é' * 50}" for n in range(100)))) <= 1000
