"""The minimum that Powell's descents reach does not suffer from how rows are held or counted."""

import numpy as np
import polars as pl
import pytest

import taubands
from taubands.solvers.vicinity import Vicinity

NO_ERRORS = {"method": "none"}


def censored_table(rng, n, side, own_limits):
    x, v, u = rng.normal(size=(3, n))
    limit = rng.uniform(-0.5, 0.5, n) * own_limits
    y = np.maximum(x + v + u - 0.5, limit)
    copies = rng.geometric(np.where(x > 0, 0.5, 0.05))  # most stand near the limit or beyond it
    sign = 1 if side == "left" else -1
    return pl.DataFrame({"y": sign * y, "c": sign * limit, "x": x, "v": v, "copies": copies})


def run(table, side, **options):
    censoring = {"side": side, "limit": "c"}
    return taubands.run(table, "y ~ x + v", censoring=censoring, inference=NO_ERRORS, **options)


@pytest.mark.parametrize("own_limits", [False, True])
@pytest.mark.parametrize("side", ["left", "right"])
def test_counts_reach_no_higher_loss_than_their_rows_written_out(side, own_limits):
    rng = np.random.default_rng(0)
    for _ in range(12):
        table = censored_table(rng, 100, side, own_limits)
        written_out = table[np.repeat(np.arange(100), table["copies"])]
        weights = {"column": "copies", "kind": "frequency"}
        losses = [
            np.array(
                run(
                    rows, side, quantiles={"start": 0.2, "stop": 0.8, "step": 0.1}, **options
                ).diagnostics.objective,
                float,
            )
            for rows, options in ((table, {"weights": weights}), (written_out, {}))
        ]
        known = np.isfinite(losses[1])
        assert known.any()
        assert (losses[0][known] <= losses[1][known] * (1 + 1e-9)).all()


@pytest.mark.parametrize(("side", "own_limits"), [("left", False), ("right", True)])
def test_minima_do_not_depend_on_the_kept_bands(side, own_limits, monkeypatch):
    table = censored_table(np.random.default_rng(1), 6000, side, own_limits)
    options = {"quantiles": {"start": 0.2, "stop": 0.8, "step": 0.02}, "weights": {"column": "copies"}}
    kept = run(table, side, **options)
    monkeypatch.setattr(Vicinity, "room", lambda *_: -np.inf)
    np.testing.assert_allclose(kept.estimates, run(table, side, **options).estimates, atol=1e-10)
    assert np.isfinite(kept.estimates).all()
