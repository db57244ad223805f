"""A series with lags and a rounded response, from its upload to its forecasts, through the service."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest

import taubands
from taubands.errors import TaubandsWarning


def test_the_service_fits_and_forecasts_as_python_does(service, client, tmp_path):
    t = pl.datetime_range(
        datetime(2024, 10, 20), datetime(2024, 11, 3), "1h", time_zone="Europe/Berlin", eager=True
    )
    rng = np.random.default_rng(2)
    table = pl.DataFrame({"t": t, "y": rng.poisson(20, len(t)), "sky": rng.choice(["rain", "sun"], len(t))})
    table.write_csv(path := tmp_path / "hours.csv")
    formula = 'y ~ lag(y, 1:2) + lag(sky) + fourier(t, "day") + I(lag(hour(t)) > 17)'
    options = {"time": "t", "rounded_to": 1, "quantiles": [0.3, 0.6], "inference": {"method": "none"}}
    local = taubands.run(table, formula, **options)
    expected = local.predict(table).to_polars()["prediction"]
    assert expected.null_count() == 4
    dataset = client.upload(path)
    job = client.submit(dataset, formula, **options)
    np.testing.assert_allclose(client.result(job).estimates, local.estimates)
    with pytest.warns(TaubandsWarning, match="missing_history"):
        client.predict_to(tmp_path / "out.parquet", job, dataset)
    np.testing.assert_allclose(pl.read_parquet(tmp_path / "out.parquet")["prediction"], expected)
    rows = [row | {"t": row["t"].isoformat()} for row in table.tail(3).to_dicts()]
    rows[-1]["y"] = None
    reply = service.http.post(f"/v1/jobs/{job.id}/predictions", json={"rows": rows}).json()
    np.testing.assert_allclose(reply["predictions"][-1], expected.tail(2))
