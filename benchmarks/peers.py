"""One adapter per peer. Each runs in a process of its own, on one thread, under a time limit.

R needs Debian's r-cran-quantreg and libopenblas0-pthread; the others come with `pip install '.[peers]'`.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Outcome:
    """`coefficients` has a row for each quantile that was finished; `problem` says why some were not."""

    seconds: float
    coefficients: np.ndarray
    problem: str | None = None


def losses(X, y, taus, coefficients):
    residuals = (y - X @ plane for plane in coefficients)
    return np.array([r @ (tau - (r < 0)) for tau, r in zip(taus, residuals, strict=False)])


def _run(command, X, y, limit, tail):
    """The values that `command` wrote, and what cut it short."""
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data"), Path(folder, "out")
        np.column_stack([y, X]).T.tofile(data)
        out.touch()
        command = [*command, *map(str, (data, out, *X.shape, *tail))]
        try:
            done = subprocess.run(
                command, env=os.environ | ONE_THREAD, capture_output=True, text=True, timeout=limit
            )
            problem = f"failed: {done.stderr.strip().splitlines()[-1][:80]}" if done.returncode else None
        except subprocess.TimeoutExpired:
            problem = f"stopped at {limit} s"
        except FileNotFoundError:
            problem = "not installed"
        return np.fromfile(out), problem


def quantreg(task, X, y, taus, limit=900):
    values, problem = _run(["Rscript", Path(__file__).with_name("quantreg.R")], X, y, limit, (task, *taus))
    return Outcome(np.nan if problem else values[0], values[1:].reshape(-1, X.shape[1]), problem)


def python_peer(name, X, y, taus, limit=60):
    values, problem = _run([sys.executable, "-m", "benchmarks.peers"], X, y, limit, (name, *taus))
    rows = values.reshape(-1, X.shape[1] + 1)
    return Outcome(rows[-1, 0] if len(rows) else np.nan, rows[:, 1:], problem)


def _pyqreg(X, y, taus):
    from pyqreg import QuantReg

    model = QuantReg(y, X)
    return (model.fit(tau).params for tau in taus)


def _statsmodels(X, y, taus):
    from statsmodels.regression.quantile_regression import QuantReg

    return (QuantReg(y, X).fit(tau).params for tau in taus)


def _scikit_learn(X, y, taus):
    from sklearn.linear_model import QuantileRegressor

    options = {"alpha": 0, "fit_intercept": False, "solver": "highs-ipm"}
    return (QuantileRegressor(quantile=tau, **options).fit(X, y).coef_ for tau in taus)


def _pyfixest(X, y, taus):
    import pandas as pd
    import pyfixest

    frame = pd.DataFrame({"y": y} | {f"x{c}": X[:, c] for c in range(1, X.shape[1])})

    def fits():
        formula = "y ~ " + " + ".join(frame.columns[1:])
        many = pyfixest.quantreg(formula, frame, vcov="iid", quantile=taus, method="pfn", multi_method="cfm2")
        yield from (fit.coef().to_numpy() for fit in sorted(many.to_list(), key=lambda fit: fit._quantile))

    return fits()


PYTHON_PEERS = {
    "pyqreg2": _pyqreg,
    "statsmodels": _statsmodels,
    "scikit-learn": _scikit_learn,
    "pyfixest (one-step)": _pyfixest,
}


def _serve(data, out, n, _, name, *taus):
    """Write the seconds so far and the coefficients after each quantile, so that a limit loses nothing."""
    warnings.simplefilter("ignore")
    columns = np.fromfile(data).reshape(-1, int(n))
    fits = PYTHON_PEERS[name](np.ascontiguousarray(columns[1:].T), columns[0], [float(tau) for tau in taus])
    started = time.perf_counter()
    with open(out, "wb", buffering=0) as file:
        for coefficients in fits:
            file.write(np.r_[time.perf_counter() - started, coefficients].tobytes())


if __name__ == "__main__":
    _serve(*sys.argv[1:])
