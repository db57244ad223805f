"""What holds for a fresh process: run as a script, this file lists kernels that `warm_up` left out."""

import gc
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest

import taubands
from taubands.spec import Spec

ROOT = Path(__file__).parents[1]


def python_prints(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_exports_are_fixed():
    classes = ["Bands", "Client", "InputError", "LimitError", "Process", "Result", "SolverError"]
    assert taubands.__all__ == [
        *classes,
        "TaubandsError",
        "TaubandsWarning",
        "__version__",
        "fit",
        "infer",
        "run",
    ]
    assert all(getattr(taubands, name) for name in taubands.__all__)


@pytest.mark.parametrize("function", [taubands.run, taubands.Client.run, taubands.Client.submit])
def test_each_field_of_a_job_is_a_named_keyword(function):
    assert set(Spec.model_fields) - set(get_type_hints(function)) <= {"dataset"}


def test_submitting_a_job_loads_no_compiler():
    code = "import sys, app.application; print('numba' in sys.modules)"
    assert python_prints("-c", code) == "False"


def test_the_library_loads_no_web_or_queue_package():
    code = "import sys, taubands; taubands.run; print({'celery', 'fastapi', 'redis'} & set(sys.modules))"
    assert python_prints("-c", code) == "set()"


def test_a_warm_process_compiles_nothing_more():
    assert python_prints("-m", "tests.test_package") == "[]"


def test_the_first_fit_says_that_it_compiles_and_gives_the_digits_of_later_ones(tmp_path, monkeypatch):
    code = """import numpy as np, taubands
X, y, w = np.split(np.random.default_rng(0).random((50, 200, 12)), [10, 11], axis=2)
for fit in (taubands.fit(X[s], y[s], 0.3, weights=w[s]) for s in range(50)):
    print(fit.coefficients.tolist(), fit.objective.tolist())"""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import sys; sys.modules['ipykernel'], sys.stderr = sys, sys.stdout\n" + code  # as in a notebook
    notice, _, compiled = python_prints("-c", code).partition("\n")
    assert "compiling" in notice
    assert list(tmp_path.rglob("*.nbc"))
    assert python_prints("-c", code) == compiled


def kernels_compiled_after_warming():
    from numba.core.registry import CPUDispatcher

    from benchmarks.workloads import births
    from taubands.pipeline.warm import warm_up
    from tests.oracles import as_frame
    from tests.solvers.hard_samples import HARD_SAMPLES

    warm_up()
    kernels = [found for found in gc.get_objects() if type(found) is CPUDispatcher]
    before = {
        kernel: len(kernel.signatures) for kernel in kernels if kernel.__module__.startswith("taubands")
    }
    rows, grid = np.arange(20_000), {"quantiles": np.arange(35, 66) / 100}
    frame, formula = as_frame(*births(20_000), w=1 + rows % 3, g=rows % 40)
    for options in (
        {"subset": "g == 0"},
        {"time": "g"},
        {"shards": 2, "inference": {"method": "kernel", "cluster": "g"}},
        {"shards": 2, "method": "onestep", "weights": {"column": "w", "kind": "frequency"}},
        {"inference": {"method": "bootstrap", "replications": 30, "strata": "g"}},
        {"method": "simplex", "quantiles": 0.5, "inference": {"method": "nid"}, "weights": {"column": "w"}},
    ):
        taubands.run(frame, formula + " + I(2 * x1)", **grid | options)
    for make in HARD_SAMPLES[:-2]:
        taubands.run(
            *as_frame(*make(np.random.default_rng(0), 20_000)), inference={"replications": 4}, **grid
        )
    return [kernel.__name__ for kernel, count in before.items() if len(kernel.signatures) > count]


if __name__ == "__main__":
    print(kernels_compiled_after_warming())
