"""A job as estimators and analyses see it: what it requires at submission, and what it has in a worker."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from taubands.limits import Limits
from taubands.models.extras import Extra
from taubands.models.model import Model
from taubands.models.outline import Outline
from taubands.spec import Spec
from taubands.tables.info import TableInfo

if TYPE_CHECKING:
    import polars as pl
    from numpy.typing import NDArray

    from taubands.compute.bundles import Arrays
    from taubands.compute.progress import Report
    from taubands.compute.rounds import Rounds
    from taubands.inference.sampling.units import Sampling
    from taubands.models.design import Design

Check = Callable[[Outline, TableInfo, Limits], None]


class Kind(StrEnum):
    """The estimators. `DUMMIES` is a plain fit that never writes out a large factor's dummies."""

    PLAIN = "plain"
    DUMMIES = "dummies"
    ABSORBED = "absorbed"
    INSTRUMENTAL = "instrumental"
    CENSORED = "censored"


@dataclass(frozen=True)
class Requirements:
    """What a job requires of a table and of a worker. It is known at submission, and loads no kernel."""

    spec: Spec  # With the plain formula that the model is learnt from.
    estimator: Kind
    against_shards: str | None = "/formula"  # Points to an option that rules them out.
    extras: Mapping[str, Extra] = field(default_factory=dict)  # Expressions to read beside the formula.
    checks: tuple[Check, ...] = ()  # They refuse what the model's outline and the table's description show.
    quantiles: list[float] | None = None  # In place of the default grid.
    row_bytes: int = 0  # The memory that a row takes beyond what a plain fit needs.
    value_bytes: int = 0  # The same for each value of the design.
    # What the analysis holds beside its rows and draws, by the design's columns and the quantiles.
    fixed_bytes: Callable[[int, int], int] = lambda columns, quantiles: 0
    curves: int | None = None  # Those that are reported, if they are not the coefficients and effects.
    sparse_columns: int = 0  # The terms that are never held as dense columns.
    memory_advice: str = ""  # A sentence for the refusal of a job that would not fit.
    takes_design: bool = False  # Whether it uses `Job.design`, where the pipeline has built that already.


class Workspace(Protocol):
    """What a part may ask of its surroundings."""

    @property
    def info(self) -> TableInfo: ...

    @property
    def limits(self) -> Limits: ...

    @property
    def threads(self) -> int: ...

    @property
    def cache_dir(self) -> Path:
        """A local folder of this job's own. Its files may vanish at any time."""

    def scan(self) -> "pl.LazyFrame":
        """The dataset, such that a slice of rows or a choice of columns reads no more than it needs."""

    def save(self, name: str, arrays: Mapping[str, "NDArray[Any]"]) -> None:
        """Store arrays atomically where every later part of the job can load them."""

    def load(self, name: str) -> Mapping[str, "NDArray[Any]"]: ...

    def discard(self, name: str) -> None:
        """Free arrays that no part will load again. An unknown name is no error."""

    def report(self, phase: str, completed: int, total: int) -> None:
        """Note this part's own progress; raise if it should stop. Cheap, and safe from any thread."""


@dataclass
class Job:
    """`state` is what an earlier part's estimate left. `rounds` reach the rows if they are in shards.

    `sampling` is set once the rows are read. Only the engine looks into it.
    """

    spec: Spec
    model: Model
    workspace: Workspace
    estimator: Kind
    timings: dict[str, float] = field(default_factory=dict)
    clock: float = field(default_factory=time.time)
    state: "Arrays | None" = None
    rounds: "Rounds[Any] | None" = None
    phase: str = "design"
    design: "Design | None" = None
    sampling: "Sampling | None" = None
    spare_bytes: float = math.inf  # What the memory limit leaves for needs that only the rows can tell.

    def begin(self, phase: str) -> "Report":
        """End the current phase, and return the way to report the progress of the next."""
        now = (
            self.rounds.once(f"{phase}-began", lambda: {"at": time.time()})["at"]
            if self.rounds
            else time.time()
        )
        timed = "inference" if self.phase in ("bootstrap", "errors") else self.phase
        self.timings[timed] = self.timings.get(timed, 0.0) + max(now - self.clock, 0.0)
        self.phase, self.clock = phase, now
        return partial(self.workspace.report, phase)
