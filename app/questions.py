"""The bodies of the requests that put a further question to a finished fit."""

from typing import Any, Self

from pydantic import Field, JsonValue, model_validator

from taubands.errors import InputError
from taubands.options.base import added
from taubands.options.validation import EvaluationOptions
from taubands.report.figures.fan import FanOptions
from taubands.report.predict.predictions import DistributionOptions, FileOptions, PredictionOptions
from taubands.report.validation.evaluation import MAX_RIVALS
from taubands.service.store.records import Webhook
from taubands.spec import Number, Options
from taubands.tables.info import ReadOptions

_FEW_ROWS = 100


class RowSource(Options):
    rows: list[dict[str, Any]] | None = Field(
        None,
        description="Each maps column names to values.",
        examples=[[{"education": 16, "region": "west"}]],
    )
    dataset: str | None = Field(None, description="The id of a dataset that holds the rows.")
    read: ReadOptions | None = added("For `rows`: options in place of those that read the fit's dataset.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.rows is None) == (self.dataset is None):
            raise InputError("Give either `rows` or `dataset`.", "conflicting_options", "/rows")
        if self.read and self.dataset is not None:
            message = "`read` applies to `rows`. A dataset takes its options when it is uploaded."
            raise InputError(message, "conflicting_options", "/read")
        return self

    @property
    def may_be_large(self) -> bool:
        """Whether the reply can take much memory, however short the request."""
        return self.rows is None or len(self.rows) > _FEW_ROWS


class PredictionRequest(RowSource, PredictionOptions):
    """The rows to predict for: `rows` or `dataset`."""


class DistributionRequest(RowSource, DistributionOptions):
    """The rows whose conditional distribution to read: `rows` or `dataset`."""


class FanRequest(FanOptions):
    """A figure of predicted quantiles against one column."""


class FollowingJob(Options):
    """A job that applies a finished fit to a dataset."""

    dataset: str = Field(description="The id of the dataset that holds the rows.")
    metadata: dict[str, JsonValue] = Field({}, description="The caller's own notes, returned unchanged.")
    time_limit_seconds: Number | None = Field(
        None, gt=0, description="The job fails this long after it starts. By default, the service's maximum."
    )
    webhook: Webhook | None = Field(None, description="Where to announce the end of the job.")


class PredictionJobRequest(FollowingJob, FileOptions):
    """A dataset of any size to predict for."""


class EvaluationJobRequest(FollowingJob, EvaluationOptions):
    """A dataset of any size, with its responses, to score the fit on."""

    against: list[str] = Field(
        [], max_length=MAX_RIVALS, description="The ids of other fits to compare with."
    )
