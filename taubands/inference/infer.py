"""The entry to inference: a fitted process in, bands out."""

import warnings

from numpy.typing import ArrayLike

from taubands.compute.progress import Progress, Report
from taubands.compute.threads import serial_blas, useful_threads
from taubands.errors import InputError, TaubandsWarning
from taubands.inference.bands import Bands
from taubands.inference.engine import Uncertainty
from taubands.inference.fit import Equations, Fit
from taubands.inference.sampling.labels import describe_sampling
from taubands.inference.sampling.resampling import Resampler
from taubands.inference.sandwich.common import Setting
from taubands.solvers.process import Process, fitted_state
from taubands.solvers.warnings import single_row_warnings
from taubands.spec import Bandwidth, Correction, InferenceMethod, InferenceOptions, Scheme, parse


def _number_columns(columns: list[int]) -> str:
    listed = ", ".join(map(str, columns[:10])) + ", ..." * (len(columns) > 10)
    return f"column{'s' * (len(columns) > 1)} {listed} of X (counting from 0)"


def infer(
    process: Process,
    method: InferenceMethod = "score",
    *,
    scheme: Scheme | None = None,
    replications: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    clusters: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    robust: bool = True,
    bandwidth: Bandwidth = "hall_sheather",
    subsample_size: int | None = None,
    correction: Correction | None = None,
    threads: int | None = None,
    progress: Report | None = None,
) -> Bands:
    """Errors, bands and tests for a process from `fit`.

    `score` and `bootstrap` make 1,000 draws by default, and give uniform bands and tests. `kernel`, `nid` and
    `iid` give pointwise intervals. `clusters` and `strata` hold a label for each row given to `fit`. By
    default, small samples are corrected for; `correction="none"` gives the paper's formulas. Each
    entry of the result's `warnings` is also issued as a TaubandsWarning.
    """
    fitted = fitted_state(process)
    if fitted is None:
        raise InputError("`process` must be what `taubands.fit` returned.", "invalid_field", "/process")
    given = {
        "scheme": scheme,
        "replications": replications,
        "subsample_size": subsample_size,
        "correction": correction,
    }
    given |= {"method": method, "level": level, "seed": seed, "robust": robust, "bandwidth": bandwidth}  # type: ignore[dict-item]
    options = parse(InferenceOptions, given)
    options.check_design(
        clusters=clusters is not None,
        strata=strata is not None,
        sampling_weights=fitted.weight_kind == "sampling",
    )
    frequency = fitted.weight_kind == "frequency"
    sampling = describe_sampling(fitted.sample.w, frequency, clusters, strata, fitted.used)
    steps = Progress(progress, options.replications or len(fitted.taus))
    refits = None
    with serial_blas(threads) as allowed:
        setting = Setting(options, sampling, useful_threads(fitted.sample.X, allowed), steps)
        if options.method == "bootstrap" and fitted.has_spare_rows:
            replicates = range(options.replications or 0)
            refits = fitted.refit(Resampler.of(sampling, options), replicates, setting.threads, steps)
        uncertainty = Uncertainty(Fit.of(Equations(fitted, fitted.planes)), setting, refits)
        bands = Bands(uncertainty.coefficients, options.level)
    errors = None if bands.std_errors is None else bands.std_errors[:, fitted.coding.columns]
    bands.warnings = fitted.warnings(options.corrected) + single_row_warnings(fitted.sample, frequency)
    bands.warnings += uncertainty.warnings(errors, _number_columns)
    for notice in bands.warnings:
        warnings.warn(f"{notice.code}: {notice.message}", TaubandsWarning, stacklevel=2)
    return bands
