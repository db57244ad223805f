import polars as pl
import pytest
from deltalake import write_deltalake

import taubands
from taubands.examples import ENGEL
from tests.service.support import ENGEL_MODEL, QUICK, as_name, digits, problem


@pytest.fixture
def folder(guarded, request):
    """The Engel data in two files, with brackets in the path and types that are not the stored ones."""
    folder = guarded.warehouse / "ann" / f"[{request.node.originalname}]"
    (folder / "year=1").mkdir(parents=True, exist_ok=True)
    table = pl.read_csv(ENGEL).with_columns(size=pl.int_range(pl.len()).mod(3).cast(pl.Decimal(5, 1)))
    table[:100].write_parquet(folder / "a.parquet")
    table[100:].write_parquet(folder / "year=1" / "b.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def register(api, *paths):
    return api.http.post("/v1/datasets/register", json={"paths": list(map(str, paths))})


def test_registered_files_fit_like_an_upload_and_outlive_their_dataset(guarded, folder):
    dataset = register(guarded, folder).json()
    assert (dataset["n_rows"], dataset["size_bytes"], len(dataset["files"])) == (235, 0, 2)
    registered, uploaded = (
        guarded.result(guarded.run(source, ENGEL_MODEL, **QUICK))
        for source in (dataset["id"], guarded.upload(ENGEL))
    )
    assert digits(registered) == digits(uploaded)
    guarded.run(dataset["id"], "foodexp ~ income + size", **QUICK)
    guarded.http.delete(f"/v1/datasets/{dataset['id']}").raise_for_status()
    assert len(list(folder.rglob("*.parquet"))) == 2


def test_a_changed_file_fails_the_job(guarded, folder):
    dataset = register(guarded, folder).json()["id"]
    pl.read_csv(ENGEL)[:50].write_parquet(folder / "a.parquet")
    assert guarded.wait(guarded.submit(dataset, ENGEL_MODEL))["error"]["code"] == "dataset_changed"


@pytest.mark.parametrize("is_delta", [False, True])
def test_added_files_are_warned_of_and_a_refresh_takes_them(guarded, folder, is_delta):
    folder = folder.with_name(f"growing-{is_delta}")
    folder.mkdir()
    table = pl.read_csv(ENGEL)

    def append(rows, name):
        return write_deltalake(folder, rows, mode="append") if is_delta else rows.write_parquet(folder / name)

    def fit(dataset):
        job = guarded.run(dataset, ENGEL_MODEL, **QUICK)
        result = guarded.result(job)
        return job, result["n_obs"], "dataset_outdated" in [notice["code"] for notice in result["warnings"]]

    append(table[:200], "first.parquet")
    old = register(guarded, folder).json()["id"]
    table.write_parquet(folder / "_unfinished.parquet")
    job, *facts = fit(old)
    assert (facts, "warnings" in guarded.job(job)) == ([200, False], False)
    append(table[200:], "second.parquet")
    assert fit(old)[1:] == (200, True)
    with taubands.Client(guarded.url, api_key="ann-key") as client:
        predicting = client.predict_to(guarded.warehouse / "out.parquet", job, client.dataset(old))
        assert f"/v1/datasets/{old}/refresh" in predicting.warnings[0].message
        new = client.refresh(old, idempotency_key=old)
        assert client.refresh(old, idempotency_key=old).id == new.id != old
        assert (client.dataset(old).n_rows, client.register(folder).n_rows) == (200, 235)
    assert fit(new.id)[1:] == (235, False)


def test_only_ones_own_registered_dataset_can_be_refreshed(guarded, folder):
    problem(guarded.http.post(f"/v1/datasets/{guarded.upload(ENGEL)}/refresh"), 409, "not_refreshable")
    dataset = register(guarded, folder).json()["id"]
    with as_name(guarded, "bob") as api:
        problem(api.http.post(f"/v1/datasets/{dataset}/refresh"), 404, "not_found")
    (folder / "link.parquet").symlink_to(ENGEL)
    problem(guarded.http.post(f"/v1/datasets/{dataset}/refresh"), 403, "path_not_allowed")


def test_only_paths_under_the_names_own_prefix_are_allowed(guarded, folder):
    outside = guarded.warehouse / "annex"
    outside.mkdir()
    pl.read_csv(ENGEL).write_parquet(outside / "t.parquet")
    (folder / "link.parquet").symlink_to(outside / "t.parquet")
    uploaded = guarded.data_dir / "files" / "datasets" / f"{guarded.upload(ENGEL)}.parquet"
    for path in (outside, f"{folder}/../../annex", folder / "link.parquet", folder, uploaded, "ann", "/\0"):
        assert problem(register(guarded, path), 403, "path_not_allowed")["pointer"] == "/paths/0"
    for name in ("bob", "busy"):
        with as_name(guarded, name) as api:
            problem(register(api, folder / "a.parquet"), 403, "path_not_allowed")


def test_missing_unreadable_and_unlike_files_are_named(guarded, folder):
    problem(register(guarded, folder / "nothing"), 422, "file_not_found")
    problem(register(guarded, folder / ("long" * 100)), 422, "file_not_found")
    problem(register(guarded, folder / "_SUCCESS"), 422, "unreadable_file")
    pl.DataFrame({"other": [1]}).write_parquet(folder / "c.parquet")
    problem(register(guarded, folder), 422, "unreadable_file")
