"""A workspace that runs every part of a job itself, one after another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from taubands.compute.bundles import Arrays
from taubands.estimators.job import Workspace
from taubands.limits import Limits
from taubands.pipeline.parts import FIRST_PART, FanOut, Finished, Outcome, Part
from taubands.pipeline.sharing import Encoded
from taubands.spec import Spec
from taubands.tables.info import TableInfo

PhaseReport = Callable[[str, int, int], None]
PartRunner = Callable[[Part, Spec, Workspace], Outcome]


@dataclass
class InProcess:
    frame: pl.LazyFrame
    info: TableInfo
    limits: Limits
    threads: int
    cache_dir: Path
    run_part: PartRunner
    progress: PhaseReport | None = None
    encoded: Encoded | None = None  # The job's model and design, if they are at hand.
    only_predicts: bool = False  # Whether the result serves a validation, and no reader.
    interruption: BaseException | None = None  # What `progress` raised to stop the job.
    _stored: dict[str, Arrays] = field(default_factory=dict)
    _share: tuple[FanOut, int] | None = None

    def scan(self) -> pl.LazyFrame:
        return self.frame

    def save(self, name: str, arrays: Arrays) -> None:
        self._stored[name] = {key: np.asarray(array) for key, array in arrays.items()}

    def load(self, name: str) -> Arrays:
        return self._stored[name]

    def discard(self, name: str) -> None:
        self._stored.pop(name, None)

    def report(self, phase: str, completed: int, total: int) -> None:
        if self.progress is None:
            return
        if self._share is not None:
            fan_out, index = self._share
            completed = sum(fan_out.units[:index]) + fan_out.units[index] * completed // max(total, 1)
            phase, total = fan_out.phase, sum(fan_out.units)
        try:
            self.progress(phase, completed, total)
        except BaseException as error:
            self.interruption = error
            raise

    def run(self, spec: Spec) -> Finished:
        outcome = self.run_part(FIRST_PART, spec, self)
        while isinstance(outcome, FanOut):
            for index, part in enumerate(outcome.parts):
                self._share = outcome, index
                self.run_part(part, spec, self)
            self._share = None
            outcome = self.run_part(outcome.then, spec, self)
        assert outcome is not None
        return outcome
