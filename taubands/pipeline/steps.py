"""Running one part of a job, in a worker or in the caller's process."""

import time

from taubands.analyses.driver import Driver
from taubands.analyses.planning import learn_job
from taubands.compute.threads import serial_blas
from taubands.estimators.inputs import resolve_quantiles
from taubands.estimators.job import Job, Workspace
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.models.rows import refuse_too_few_rows
from taubands.pipeline import folds, groups, refits, shards
from taubands.pipeline.jobs import finish, save_job
from taubands.pipeline.parts import Finished, Outcome, Part
from taubands.pipeline.sizing import Size, count_effects, count_shards, spare_memory
from taubands.pipeline.workspace import InProcess
from taubands.spec import Spec


def run_part(part: Part, spec: Spec, workspace: Workspace) -> Outcome:
    outcome = _run(part, spec, workspace)
    # However the fit came to its end, its validation follows. Each group has had its own.
    if isinstance(outcome, Finished) and spec.validation and spec.by is None and part.kind != folds.SCORE:
        return folds.hand_out(outcome, workspace)
    return outcome


def _run(part: Part, spec: Spec, workspace: Workspace) -> Outcome:
    with serial_blas():
        match part.kind:
            case refits.REFIT:
                refits.refit_block(part.index, workspace)
            case refits.FINISH:
                return refits.finish_refits(workspace)
            case shards.SHARD:
                shards.answer(workspace, part.index)
            case shards.MERGE:
                return shards.coordinate(workspace, part.round)
            case folds.FOLD:
                folds.fit_fold(part.index, workspace, run_part)
            case folds.SCORE:
                return folds.join(workspace)
            case groups.GROUPS:
                groups.fit_block(part.index, _plain(spec), workspace, run_part)
            case groups.JOIN:
                return groups.join(_plain(spec), workspace)
            case _ if spec.by is not None:
                return groups.deal(_plain(spec), workspace, run_part)
            case _:
                return _start(_plain(spec), workspace)
    return None


def _plain(spec: Spec) -> Spec:
    """A copy without the options that a service's request adds, which are no part of a result."""
    return Spec.model_construct(**{name: getattr(spec, name) for name in Spec.model_fields})


def _levels(model: Model) -> dict[str, int]:
    """The most levels of any factor that each column enters."""
    factors = sorted((each for each in model.variables if each.levels), key=lambda each: each.width)
    return {name: each.width for each in factors for name in names_read(parse_stored(each.expression))}


def _start(spec: Spec, workspace: Workspace) -> Outcome:
    started = time.time()
    workspace.report("design", 0, 1)
    if isinstance(workspace, InProcess) and (encoded := workspace.encoded):
        requirements, model, design = encoded.requirements, encoded.model, encoded.design
    else:
        (requirements, model), design = (
            learn_job(spec, workspace.scan(), workspace.info, workspace.limits),
            None,
        )
    n, k = model.n_obs, len(model.terms)
    refuse_too_few_rows(n, k, model.missing, model.n_outside)
    quantiles = resolve_quantiles(spec, n, k, requirements.quantiles)
    effects = count_effects(spec, _levels(model)) if spec.effects else 0
    size = Size(n, k, len(quantiles), effects)
    spec.shards = count_shards(spec, requirements, size, workspace.limits)
    spare = spare_memory(spec, requirements, size, workspace.limits)
    job = Job(spec, model, workspace, requirements.estimator, clock=started, design=design, spare_bytes=spare)
    if spec.shards is not None:
        save_job(job)
        return shards.coordinate(workspace, 0)
    driver = Driver(job)
    return refits.hand_out(job, driver) or finish(job, driver)
