"""Refits in blocks that any worker can take. Each rebuilds the rows, which is cheaper than storing them."""

import time
from functools import partial

import numpy as np

from taubands.analyses.driver import Driver
from taubands.compute.progress import Progress
from taubands.estimators.job import Job, Workspace
from taubands.pipeline.jobs import finish, load_job, save_job
from taubands.pipeline.parts import FanOut, Finished, Part
from taubands.pipeline.sizing import replicate_blocks
from taubands.solvers.refit import Refits

REFIT, FINISH = "refit", "finish"


def hand_out(job: Job, driver: Driver) -> FanOut | None:
    """None if the refits are too few to be worth it."""
    values, replications = job.model.n_obs * len(job.model.terms), job.spec.inference.replications or 0
    blocks = replicate_blocks(values, driver.refit_seconds or 0.0, replications)
    if len(blocks) == 1:
        return None
    job.begin("bootstrap")
    save_job(job)
    job.workspace.save("state", driver.state())
    job.workspace.save("blocks", {"ends": np.array([(block.start, block.stop) for block in blocks])})
    parts = [Part(kind=REFIT, index=index) for index in range(len(blocks))]
    return FanOut(parts, [len(block) for block in blocks], "bootstrap", Part(kind=FINISH))


def _resume(workspace: Workspace) -> tuple[Job, Driver, list[range]]:
    job = load_job(workspace)
    job.state, job.clock, job.phase = workspace.load("state"), time.time(), "bootstrap"
    return job, Driver(job), [range(*ends) for ends in workspace.load("blocks")["ends"]]


def refit_block(index: int, workspace: Workspace) -> None:
    started = time.perf_counter()
    _, driver, blocks = _resume(workspace)
    refits = driver.refit(blocks[index], Progress(partial(workspace.report, "bootstrap"), len(blocks[index])))
    sums = np.array([refits.redrawn, time.perf_counter() - started])
    workspace.save(f"refit-{index}", {"deviations": refits.deviations, "sums": sums})


def finish_refits(workspace: Workspace) -> Finished:
    job, driver, blocks = _resume(workspace)
    stored = [workspace.load(f"refit-{index}") for index in range(len(blocks))]
    redrawn, job.timings["inference"] = np.sum([block["sums"] for block in stored], axis=0).tolist()
    refits = Refits(np.concatenate([block["deviations"] for block in stored]), int(redrawn))
    del stored
    return finish(job, driver, refits)
