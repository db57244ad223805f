"""The contract between the pipeline and whatever runs it: a worker, or the calling process.

A job starts with FIRST_PART. A part that runs alone returns Finished, or a FanOut whose parts may run
anywhere and in any order. Those return None, and once all have, the FanOut's `then` runs alone. A part
gives the same digits however often it is run.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from taubands.limits import Limits
from taubands.result import ResultDocument

if TYPE_CHECKING:
    import polars as pl


class Part(BaseModel):
    """A unit of work. Its name is unique within the job."""

    model_config = ConfigDict(frozen=True)

    kind: str
    round: int = 0
    index: int = 0

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.round}-{self.index}"


FIRST_PART = Part(kind="fit")


@dataclass(frozen=True)
class FanOut:
    """Parts to run next. Each counts for `units[i]` in the progress of `phase`."""

    parts: list[Part]
    units: list[int]
    phase: str
    then: Part


@dataclass(frozen=True)
class Finished:
    """The result and its big arrays, with terms in the order of `result.coefficients`.

    A bootstrap gives `draws` (B, J, k) and an analytic method `covariances` (J, k, k). Both hold NaN at a
    quantile where inference is undefined.
    """

    result: ResultDocument
    draws: NDArray[np.float64] | None
    covariances: NDArray[np.float64] | None


Outcome = FanOut | Finished | None


class Workspace(Protocol):
    """What a part may ask of its surroundings."""

    @property
    def limits(self) -> Limits: ...

    @property
    def threads(self) -> int: ...

    @property
    def cache_dir(self) -> Path:
        """A local folder of this job's own. Its files may vanish at any time."""

    def scan(self) -> "pl.LazyFrame":
        """The dataset, such that a slice of rows or a choice of columns reads no more than it needs."""

    def save(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Store arrays atomically where every later part of the job can load them."""

    def load(self, name: str) -> Mapping[str, NDArray[Any]]: ...

    def discard(self, name: str) -> None:
        """Free arrays that no part will load again. An unknown name is no error."""

    def report(self, phase: str, completed: int, total: int) -> None:
        """Note this part's own progress; raise if it should stop. Cheap, and safe from any thread."""
