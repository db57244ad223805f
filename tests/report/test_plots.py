import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from taubands import InputError
from taubands.report.figures import figure
from taubands.report.figures.panel import SHADES
from taubands.report.figures.plots import render_plot


def texts(svg):
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def shades_in(png):
    pixels = imread(io.BytesIO(png))[:-120, :, :3]  # above the legend
    return {
        kind for kind, shade in SHADES.items() if (abs(pixels - to_rgb(shade)) < 0.002).all(2).sum() > 500
    }


def assert_legible(drawn):
    """Nothing overlaps, and nothing falls off the page."""
    renderer = FigureCanvasAgg(drawn).get_renderer()
    boxes = [artist.get_tightbbox(renderer) for artist in (*drawn.axes, *drawn.legends)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(drawn.bbox.contains(*box.min) and drawn.bbox.contains(*box.max) for box in boxes)


def test_a_panel_holds_the_curve_both_bands_and_both_lines(result):
    z, (axes,) = result.coefficient("z"), result.plot(terms="z").axes
    estimate, zero, least_squares = axes.lines
    assert list(estimate.get_ydata()) == z.estimate
    assert (zero.get_ydata()[0], least_squares.get_ydata()[0]) == (0, z.least_squares)
    assert least_squares.is_dashed()
    for shaded, band in zip(axes.collections, (z.uniform, z.pointwise), strict=True):
        assert set(shaded.get_paths()[0].vertices[:, 1]) == {*band.lower, *band.upper}


@pytest.mark.parametrize(
    ("inference", "quantiles", "kinds"),
    [
        ("score", [0.25, 0.75], {"pointwise", "uniform"}),
        ("kernel", [0.5], {"pointwise"}),
        ("none", [0.4, 0.41, 0.42], set()),
    ],
)
def test_a_method_draws_only_the_bands_that_it_gives(fit, inference, quantiles, kinds):
    result = fit("y ~ x", inference, quantiles=quantiles)
    assert shades_in(render_plot(result, "png")) == kinds
    assert {text.split()[1] for text in texts(render_plot(result, "svg")) if "95%" in text} == kinds
    assert_legible(result.plot())


def test_a_band_leaves_a_gap_where_it_is_unknown(with_gaps):
    lower = with_gaps.coefficient("x").uniform.lower
    paths = with_gaps.plot(terms="x").axes[0].collections[0].get_paths()
    shaded = {t for path in paths for t in path.vertices[:, 0]}
    assert shaded == {t for t, limit in zip(with_gaps.quantiles, lower, strict=True) if limit is not None}


def test_sixty_terms_are_legible(with_names):
    drawn = with_names([f"state_{i}" for i in range(59)], inference="none", quantiles=[0.1, 0.9]).plot()
    assert len(drawn.axes) == 60
    assert_legible(drawn)


def test_too_many_terms_are_cut_with_a_note(result, monkeypatch):
    monkeypatch.setattr(figure, "MAX_PANELS", 2)
    assert any("first 2 of 5 terms" in text for text in texts(render_plot(result, "svg")))


def test_long_names_are_legible_and_told_apart(with_names):
    drawn = with_names([f"{'very_long_' * 30}{end}" for end in "ab"] + ["W" * 70, "mw" * 20, "x"]).plot()
    assert len({axes.get_title("left") for axes in drawn.axes}) == 6
    assert_legible(drawn)


@pytest.mark.parametrize("y", [pl.col("y") * 1e-12, pl.col("y") * 1e14, pl.col("y") + 1e9, 2 * pl.col("x")])
def test_tick_labels_are_true_at_any_scale(fit, sample, y):
    drawn = fit("y ~ x", table=sample.with_columns(y=y)).plot()
    for axes in drawn.axes:
        labels = [label.get_text().replace("\N{MINUS SIGN}", "-") for label in axes.get_yticklabels()]
        values, height = [float(label.replace(",", "")) for label in labels], np.ptp(axes.get_ylim())
        assert len(values) >= 3
        np.testing.assert_allclose(values, axes.get_yticks(), rtol=0, atol=1e-4 * height)
    assert_legible(drawn)


def test_an_outlier_does_not_flatten_the_curve(fit, sample):
    result = fit("y ~ x", table=sample.with_columns(sample["y"].clone().scatter(0, 1e15)))
    (axes,) = result.plot(terms="x").axes
    assert np.ptp(axes.get_ylim()) < 10
    assert "least squares" in axes.texts[0].get_text()


def test_names_stay_text(with_names):
    names = ["$x^2$ and $\\frac$", "<script>x</script>", "]]>&amp;", "教育"]
    result = with_names([*names, "bell\x07"], inference="none")
    assert {*names, r"bell\x07"} <= set(texts(render_plot(result, "svg")))
    assert render_plot(result, "png").startswith(b"\x89PNG")


def test_threads_draw_the_same_bytes(result):
    requests = [("svg", ["x"]), ("png", ["z"]), ("pdf", ["x"])]
    expected = [render_plot(result, *request) for request in requests]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda request: render_plot(result, *request), requests * 2)) == expected * 2


def test_a_plot_is_saved_by_its_ending(result, tmp_path):
    result.plot(tmp_path / "x.PDF", terms=["x"])
    with pytest.raises(InputError, match="jpg"):
        result.plot(tmp_path / "x.jpg", terms=["x"])
    assert [file.read_bytes()[:4] for file in tmp_path.iterdir()] == [b"%PDF"]


def test_results_and_the_client_load_no_compiler_and_no_plotting():
    code = "import sys, taubands.client; print({'numba', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
