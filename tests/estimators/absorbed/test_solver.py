"""The solver against HiGHS, and its certificate against claims that are wrong."""

import numpy as np
import pytest

from taubands.compute.progress import Progress
from taubands.compute.threads import serial_blas
from taubands.solvers.absorbed import basis, level_gram, preprocessing, simplex, solve
from taubands.solvers.absorbed.certificate import judge
from taubands.solvers.absorbed.fitted import AbsorbedFit
from taubands.solvers.absorbed.panel import Panel
from taubands.solvers.absorbed.rows import Rows
from taubands.solvers.absorbed.within import within_gram
from tests.estimators.absorbed.panels import check_loss, hard_panel, highs_loss

TAUS = np.array([0.03, 0.25, 0.5, 0.8])


def fitted(X, y, weights, factors, taus=TAUS, threads=1):
    with serial_blas():
        return AbsorbedFit(Panel(X, y, weights, factors), np.asarray(taus), threads, Progress(None, 0))


def assert_optimal(X, y, weights, factors, taus=TAUS):
    fit = fitted(X, y, weights, factors, taus)
    for j, tau in enumerate(taus):
        slopes, levels = fit.effects(j)
        r = y - X @ slopes - sum(effects[codes] for effects, codes in zip(levels, factors, strict=True))
        loss = check_loss(r, weights, tau)
        assert loss <= highs_loss(X, y, weights, factors, tau) * (1 + 1e-9) + 1e-7
        assert fit.objective[j] == pytest.approx(loss, rel=1e-9, abs=1e-7)


def smooth_panel(n=600, groups=40, levels=5):
    rng = np.random.default_rng(0)
    X, factors = rng.normal(size=(n, 2)), [np.arange(n) % groups, rng.permutation(n) % levels]
    return X, X.sum(axis=1) + factors[0] % 7 + rng.normal(size=n), None, factors


def wide_panel(kind, levels=160):
    """Groups of about ten rows, with a second factor that is wide enough for the interior point."""
    rng, n = np.random.default_rng(1), 16 * levels
    group, level = rng.integers(0, n // 10, n), rng.integers(0, levels, n)
    if kind == "movers":
        level = np.where(rng.random(n) < 0.3, level, group % levels)
    if kind == "balanced":
        group = np.arange(n) // 8
        level = (group + 3 * (np.arange(n) % 8)) % levels
    X = rng.normal(size=(n, 2))
    y = X.sum(axis=1) + group % 7 + level % 3 + rng.normal(size=n)
    if kind == "tied":
        X, y = np.round(X / 2), np.round(y / 2)
    weights = rng.integers(1, 4, n).astype(float) if kind == "weighted" else None
    factors = [group, level, rng.integers(0, 6, n)] if kind == "three factors" else [group, level]
    return X, y, weights, [np.unique(codes, return_inverse=True)[1] for codes in factors]


def assert_same_vertices(fit, other):
    for j in range(len(fit.taus)):
        np.testing.assert_allclose(fit.residuals(j), other.residuals(j), atol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_hard_panels_reach_the_optimum_of_highs(seed):
    assert_optimal(*hard_panel(seed))


@pytest.mark.parametrize("seed", range(30, 38))
def test_narrow_bands_are_repaired(seed, monkeypatch):
    monkeypatch.setattr(preprocessing, "_SMALL_BAND", 1)
    start = preprocessing.Preprocessor.solve
    monkeypatch.setattr(preprocessing.Preprocessor, "solve", lambda s, at, _, *rest: start(s, at, 8, *rest))
    assert_optimal(*hard_panel(seed, groups=60))


def test_a_wide_second_factor_starts_from_the_interior_point():
    assert_optimal(*smooth_panel(2500, 250, 180), [0.3])


@pytest.mark.parametrize("kind", ["plain", "movers", "balanced", "tied", "weighted", "three factors"])
def test_the_interior_point_ends_a_few_pivots_from_the_vertex_that_the_simplex_chooses(kind, monkeypatch):
    pivots, follow = [], simplex.Simplex._follow
    monkeypatch.setattr(simplex.Simplex, "_follow", lambda *given: pivots.append(1) or follow(*given))
    monkeypatch.setattr(basis, "_LEAST_SPARSE", 100)
    fit = fitted(*wide_panel(kind), [0.25, 0.5])
    assert fit.panel.rows.width >= solve._WIDE
    assert fit.multiple_optima.all()
    assert len(pivots) < 40
    monkeypatch.undo()
    monkeypatch.setattr(solve, "_WIDE", 1000)
    assert_same_vertices(fit, fitted(*wide_panel(kind), [0.25, 0.5]))


@pytest.mark.parametrize(("close", "starts"), [(0, 1), (np.inf, 0)])
def test_a_tall_panel_takes_the_interior_point_only_if_the_steps_end_far_off(close, starts, monkeypatch):
    calls, start = [], solve.interior_point
    monkeypatch.setattr(solve, "interior_point", lambda *given: calls.append(1) or start(*given))
    monkeypatch.setattr(solve, "_WIDE", 5)
    monkeypatch.setattr(solve, "_CLOSE", close)
    assert_optimal(*smooth_panel(), [0.3])
    assert len(calls) == starts


@pytest.mark.parametrize("seed", range(40, 60))
def test_hard_panels_have_one_vertex_from_either_start(seed, monkeypatch):
    by_steps = fitted(*hard_panel(seed))
    monkeypatch.setattr(solve, "_WIDE", 1)
    monkeypatch.setattr(solve, "_TALL", np.inf)
    monkeypatch.setattr(basis, "_LEAST_SPARSE", 1)
    monkeypatch.setattr(basis, "_MOST_FILLED", 1.0)
    assert_same_vertices(fitted(*hard_panel(seed)), by_steps)


def test_a_sparse_basis_is_inverted_or_refused_as_a_dense_one_is():
    matrix = np.eye(300) - np.eye(300, k=1)
    matrix[:, 0] = np.random.default_rng(0).normal(size=300)
    np.testing.assert_allclose(matrix @ basis.edges_of(matrix).T, np.eye(300), atol=1e-10)
    matrix[:, 7] = 0
    with pytest.raises(np.linalg.LinAlgError):
        basis.edges_of(matrix)


@pytest.mark.parametrize("heaviest", [1.0, 1e20])
def test_the_gram_matrix_keeps_the_digits_of_light_rows(heaviest, monkeypatch):
    monkeypatch.setattr(level_gram, "_BATCH_ROWS", 50)
    rng, starts = np.random.default_rng(0), np.cumsum([0, 1, 2, 5, 120, 9, 30, 3])
    n, levels = starts[-1], 70
    codes = np.column_stack([rng.integers(0, 60, n), rng.integers(60, levels + 1, n)]).astype(np.int32)
    codes[::11, 0] = levels
    rows, v = Rows(np.zeros((n, 0)), codes, np.ones(n), starts, levels), rng.uniform(0.5, 2, n)
    v[starts[1:] - 1] *= heaviest
    # A weighted variance is also a sum over pairs of rows, in which nothing cancels.
    group = rows.per_row(np.arange(len(starts) - 1))
    one, other = np.nonzero(np.triu(group[:, None] == group))
    pairs, shares = rows.differences(one, other), v[one] * v[other] / rows.group_sums(v)[group[one]]
    np.testing.assert_allclose(within_gram(rows, v), pairs.T * shares @ pairs, atol=1e-11)


def test_a_shake_that_hides_the_order_of_rows_is_refined(monkeypatch):
    monkeypatch.setattr(solve, "SHAKE", 0.1)
    assert_optimal(*smooth_panel())


@pytest.mark.parametrize(("y_scale", "x_scale", "w"), [(1e150, 1e-100, 1e-100), (1e-150, 1e100, 1e100)])
def test_units_change_nothing(y_scale, x_scale, w):
    X, y, _, factors = smooth_panel()
    scaled = fitted(X * x_scale, y * y_scale, np.full(len(y), w), factors)
    plain = fitted(X, y, None, factors)
    np.testing.assert_allclose(scaled.slopes * x_scale / y_scale, plain.slopes, rtol=1e-9)
    np.testing.assert_allclose(scaled.objective / y_scale / w, plain.objective, rtol=1e-9)


def test_huge_effects_offsets_and_outliers_leave_the_slopes_alone():
    X, y, _, factors = smooth_panel()
    X, y = np.round(X * 1024) / 1024, np.round(y * 1024) / 1024
    y[::41] = 100
    far = np.where(y == 100, 1e14, y) + 2.0**30 * factors[0]
    slopes = fitted(X + 2.0**30, far, None, factors, [0.3, 0.5]).slopes
    np.testing.assert_allclose(slopes, fitted(X, y, None, factors, [0.3, 0.5]).slopes, rtol=1e-9)


def test_threads_change_no_digit():
    one, two = (fitted(*smooth_panel(), threads=threads) for threads in (1, 2))
    assert all(np.array_equal(values, two.state()[name]) for name, values in one.state().items())


def test_the_certificate_refuses_wrong_claims():
    panel = Panel(*smooth_panel())
    search = preprocessing.Preprocessor(panel, preprocessing.Geometry(panel), panel.y, 0 * panel.y, 0.3)
    start = search.at(np.zeros(panel.rows.width), panel.rows.starts[:-1])
    claim = search.solve(start, 1000, 1e-9, lambda: None)
    assert judge(panel, 0.3, claim).proved
    assert not judge(panel, 0.35, claim).proved
    free = np.setdiff1d(np.arange(len(panel.y)), np.r_[claim.keys, claim.slots])
    assert not judge(panel, 0.3, claim._replace(keys=np.r_[claim.keys[:-1], free[-1]])).proved
    # A row that changes side leaves the duals as they were, so only the gap can tell.
    panel.y[free[0]] += 100 if claim.below[free[0]] else -100
    assert not judge(panel, 0.3, claim).proved
