"""A kept band and a scan that skips points give what passes over every row and point give."""

import numpy as np
import polars as pl
import pytest

import taubands
from taubands.estimators.instrumental import scan
from taubands.inference.auxiliary import OffsetFits
from taubands.solvers.restarts import Restarts
from taubands.solvers.vicinity import Vicinity

DESIGNS = ["strong", "weak", "binary", "tied"]


def run(design, n=4000, **options):
    rng = np.random.default_rng(DESIGNS.index(design))
    x, z, u, e = rng.normal(size=(4, n))
    d = (0.03 if design == "weak" else 1) * z + 0.6 * u + e
    table = pl.DataFrame({"x": x, "z": z, "d": d, "u": u})
    if design in ("binary", "tied"):
        table = table.with_columns((pl.col("z", "d") > 0).cast(float))
    table = table.with_columns(y=pl.col("x") + pl.col("d") + pl.col("u"))
    if design == "tied":
        table = table.with_columns(pl.col("y").round(1), pl.col("x").round())
    return taubands.run(table, "y ~ x | d ~ z", **options)


def counted(monkeypatch, owner, name, size):
    """A list that gains the `size` of the arguments of each call."""
    sizes, method = [], getattr(owner, name)

    def counting(self, *arguments):
        sizes.append(size(arguments))
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, counting)
    return sizes


@pytest.mark.parametrize("design", DESIGNS)
def test_roots_do_not_depend_on_the_kept_band(design, monkeypatch):
    options = {"quantiles": {"start": 0.3, "stop": 0.7, "step": 0.02}, "inference": {"method": "none"}}
    passes = counted(monkeypatch, Restarts, "set_response", len)
    kept = run(design, **options)
    few = len(passes)
    monkeypatch.setattr(Vicinity, "solve", lambda *_: None)
    np.testing.assert_allclose(kept.estimates, run(design, **options).estimates, atol=1e-9)
    assert few < (len(passes) - few) / 2


@pytest.mark.parametrize("design", DESIGNS)
def test_skipped_points_change_no_robust_set(design, monkeypatch):
    options = {"quantiles": [0.2, 0.5], "inference": {"method": "kernel"}}
    judged = counted(monkeypatch, OffsetFits, "errors", lambda arguments: len(arguments[1]))
    sparse = run(design, **options)
    few = sum(judged)
    monkeypatch.setattr(scan, "_STRIDE", 1)
    full = run(design, **options)
    pieces = (each.to_polars("robust_intervals").to_numpy().astype(float) for each in (sparse, full))
    np.testing.assert_allclose(*pieces, atol=1e-9)
    np.testing.assert_allclose(sparse.estimates, full.estimates, atol=1e-9)
    assert sparse.warnings == full.warnings
    assert few < (sum(judged) - few) / 2


def test_a_scan_of_given_values_judges_each_of_them(monkeypatch):
    judged = counted(monkeypatch, OffsetFits, "errors", lambda arguments: len(arguments[1]))
    run("strong", quantiles=[0.5], instruments={"scan": {"start": 0, "stop": 2, "step": 0.05}})
    assert sum(judged) == 41
