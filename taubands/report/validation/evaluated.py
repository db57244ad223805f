"""The object that `evaluate` returns."""

from typing import TYPE_CHECKING, Self

import polars as pl
from pydantic import PrivateAttr

from taubands.errors import InputError
from taubands.report.attached import Attached
from taubands.report.figures.plots import FilePath, calibration_figure, saved
from taubands.report.held_out import validation_table
from taubands.report.validation.evaluation import CENTILES
from taubands.report.writing.validation import validation_section
from taubands.result import ResultDocument
from taubands.validation import ValidationReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Evaluation(ValidationReport):
    """The fields of a `validation`, with its text, its table and its figure."""

    _centiles: pl.DataFrame | None = PrivateAttr(None)

    @classmethod
    def of(cls, document: ResultDocument, attached: Attached) -> Self:
        assert document.validation is not None
        evaluation = cls(**dict(document.validation))
        evaluation._centiles = attached.tables.get(CENTILES)
        return evaluation

    @property
    def centiles(self) -> pl.DataFrame:
        """For each row, the quantile at which its response lies. Beyond the grid only bounds are known."""
        if self._centiles is None:
            raise InputError("Ask for the centiles with `centiles=True`.", "table_unavailable", "/centiles")
        return self._centiles

    def summary(self) -> str:
        """The scores at a few quantiles, and whether the model is calibrated."""
        return "\n".join(validation_section(self))

    def to_polars(self) -> pl.DataFrame:
        """A line for each quantile: of all rows, and then of each level."""
        return validation_table(self, "validation")

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the calibration figure, and save it if `path` names an .svg, .png or .pdf file."""
        return saved(calibration_figure(self), path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ValidationReport) and dict(self) == dict(other)

    def __str__(self) -> str:
        return self.summary()
