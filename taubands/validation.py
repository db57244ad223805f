"""What a result says of its predictions for rows that the fit did not see."""

from typing import Literal

from pydantic import BaseModel, Field

from taubands.options.base import added

Values = list[float | None]


class IntervalScore(BaseModel):
    """A central range between two predicted quantiles, before any calibration."""

    level: float = Field(description="The share of rows that it should cover.")
    coverage: float | None = Field(description="The share that it did cover.")
    coverage_std_error: float | None = Field(description="Null with fewer than two independent units.")
    width: float | None = Field(description="Its mean width.")
    width_std_error: float | None = Field(description="Null with fewer than two independent units.")


class Scores(BaseModel):
    """Weighted means over some rows. Lists follow `quantiles`, with null where a fit has no estimate."""

    n_obs: int = Field(description="The rows that were scored.")
    loss: Values = Field(description="The mean check loss.")
    loss_std_error: Values = Field(description="Its standard error, with the fits taken as given.")
    baseline_loss: Values = Field(description="The mean check loss of an intercept alone.")
    below: Values = Field(description="The share of rows at or under the prediction.")
    below_std_error: Values = Field(description="Its standard error.")
    miscalibrated: list[float] = Field(description="The quantiles from which `below` is clearly off.")
    intervals: list[IntervalScore] = Field(description="Central ranges, from the narrowest.")
    crps: float | None = Field(description="Twice the loss, integrated over the fitted quantiles.")
    crps_std_error: float | None = Field(description="Its standard error.")
    baseline_crps: float | None = Field(description="That of an intercept alone.")


class FoldScores(Scores):
    """The scores of the rows that one fit was kept from."""

    fold: int = Field(description="Its number, from 1.")
    n_trained: int = Field(description="The rows that its fit saw.")


class LevelScores(Scores):
    """The scores of the rows with one value of a column."""

    column: str = Field(description="The column.")
    level: str | None = Field(description="Its value; null for the rows without one.")


class LossDifference(BaseModel):
    """This fit's loss less another's on the same rows, averaged over the quantiles. Negative is better."""

    model: str = Field(description="The other fit's formula.")
    estimate: float | None = Field(description="The mean difference.")
    std_error: float | None = Field(description="Its standard error.")
    lower: float | None = Field(description="The lower limit of its interval, at the job's level.")
    upper: float | None = Field(description="The upper limit of its interval.")


class ValidationReport(Scores):
    """How well a model predicts rows that it did not see, on the scale of the formula's left side."""

    kind: Literal["folds", "holdout", "rolling", "evaluation"] = Field(description="Which rows those are.")
    quantiles: list[float] = Field(description="The job's.")
    n_skipped: int = Field(description="Rows without a prediction, as for a level that the fit never saw.")
    folds: list[FoldScores] = Field(description="The same for each fold. Empty in an evaluation.")
    by: list[LevelScores] = Field(description="The same for each level of the columns `by`.")
    differences: list[LossDifference] | None = added("In an evaluation, one for each fit in `against`.")
