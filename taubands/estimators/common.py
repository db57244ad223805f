"""The steps that every estimator takes: reading its rows, and reporting its loss and its dropped terms."""

import numpy as np

from taubands.compute.kernels import Floats, Mask
from taubands.compute.progress import Progress
from taubands.errors import InputError, Notice
from taubands.estimators.job import Job
from taubands.inference.sampling.of_table import sampling_of
from taubands.inference.sandwich.common import Setting
from taubands.models.design import Design, build_design
from taubands.models.formula.relations import Relation
from taubands.models.model import Model
from taubands.result import Diagnostics, with_nulls
from taubands.solvers.sample.whitening import Coding
from taubands.wording import quoted_list


def read_rows(job: Job, model: Model | None = None) -> Design:
    """The rows in use, encoded by the job's model or by another `model`. This sets `job.sampling`."""
    design = job.design or build_design(job.workspace.scan(), model or job.model)
    job.sampling = sampling_of(design, job.model)
    return design


def observations(design: Design, model: Model) -> float:
    """The number of rows, or under frequency weights the number that they stand for."""
    return float(design.weights.sum()) if design.weights is not None and model.counts_rows else len(design.y)


def setting_of(job: Job, progress: Progress, threads: int = 1) -> Setting:
    """What the engine needs to know of a job whose rows have been read."""
    assert job.sampling is not None
    return Setting(job.spec.inference, job.sampling, threads, progress)


def refuse_overflow(*arrays: Floats) -> None:
    if not all(np.isfinite(values).all() for values in arrays):
        raise InputError("The coefficients or the loss overflow. Rescale the largest columns.", "overflow")


def diagnostics_of(
    objective: Floats, pseudo_r2: Floats, flat: Mask, crossing_share: Floats, exact: Mask | None = None
) -> Diagnostics:
    """From arrays (J,). Those of numbers are NaN, and `exact` is false, where there is no estimate."""
    exact = np.ones(len(objective), bool) if exact is None else exact
    return Diagnostics(
        objective=with_nulls(objective),
        pseudo_r2=with_nulls(pseudo_r2),
        multiple_optima=[
            is_flat if is_exact else None for is_flat, is_exact in zip(flat.tolist(), exact, strict=True)
        ],
        crossing_share=with_nulls(crossing_share),
        solved_exactly=exact.tolist(),
    )


def relations_of(coding: Coding) -> list[Relation]:
    if coding.relations is None or coding.tolerances is None or coding.x_shift is None:
        return []
    found = zip(coding.dropped, coding.relations, coding.tolerances, strict=True)
    return [
        Relation.among(column, factors, tolerance, coding.x_shift) for column, factors, tolerance in found
    ]


def dropped_terms(terms: list[str], coding: Coding) -> list[str]:
    return [terms[column] for column in coding.dropped]


def redundant_terms(dropped: list[str], explained_by: str = "earlier terms", model: str = "") -> list[Notice]:
    if not dropped:
        return []
    message = (
        f"Dropped{model} as redundant, since {explained_by} explain them exactly: {quoted_list(dropped, 50)}."
    )
    return [Notice(code="redundant_terms", message=message)]
