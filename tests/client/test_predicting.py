"""A service reads new rows as it read the fit's, and gives what a local result does."""

import polars as pl
import pytest

import taubands
from taubands.examples import ENGEL

READ = {"decimal": ",", "missing": ["-99"]}
ASKED = {"on_missing": "null", "on_unseen": "null", "flag_extrapolation": True}


def test_new_rows_are_read_as_the_fits_dataset_was(service, client, tmp_path):
    table = pl.read_csv(ENGEL).with_columns(kind=pl.int_range(pl.len()) % 2)
    table.write_csv(tmp_path / "fit.tsv", separator="\t", decimal_comma=True)
    fit = client.submit(
        client.upload(tmp_path / "fit.tsv", read=READ), "foodexp ~ income + C(kind)", quantiles=0.5
    )
    plain = {"income": [1000, None, 500, 90_000], "kind": [1, 1, 7, 0]}
    expected = client.result(fit).predict(plain, **ASKED)
    cells = pl.DataFrame(plain | {"income": ["1.000", "-99", "500", "90.000"]})

    route = f"/v1/jobs/{fit.id}/predictions"
    assert service.call("POST", route, json={"rows": cells.to_dicts(), **ASKED}) == expected.model_dump()
    own = service.call("POST", route, json={"rows": cells[1].to_dicts(), "read": {"missing": []}})
    assert own["predictions"][0][0] is not None

    cells.write_csv(tmp_path / "new.tsv", separator="\t")
    cells.write_csv(tmp_path / "new.csv", separator=";")
    for rows in (tmp_path / "new.tsv", client.upload(tmp_path / "new.csv")):
        with pytest.warns(taubands.TaubandsWarning, match="row 4"):
            client.predict_to(tmp_path / "out.parquet", fit, rows, **ASKED)
        assert pl.read_parquet(tmp_path / "out.parquet").equals(expected.to_polars())
