"""The table of analyses, and what a job requires under its analysis and estimator. It loads no kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import polars as pl

from taubands.analyses.coefficients import requirements as coefficients
from taubands.analyses.counterfactual import predict as counterfactual_predict
from taubands.analyses.counterfactual import requirements as counterfactual
from taubands.analyses.experiment import requirements as experiment
from taubands.errors import InputError
from taubands.estimators.absorbed.dummies.route import Route
from taubands.estimators.job import Requirements
from taubands.estimators.protocol import Adjustment
from taubands.estimators.table import Adjust, Capabilities, Entry, estimator_for
from taubands.limits import Limits
from taubands.models.model import Model, learn_model
from taubands.models.outline import Outline, outline_model
from taubands.models.plan import replicate_columns
from taubands.options.sampling import REPLICATE_COLUMNS
from taubands.result import ResultDocument
from taubands.spec import Method, Spec
from taubands.tables.info import TableInfo
from taubands.wording import quoted

_REPLICATE_BYTES = 20  # for each row and replicate weight: as it is read, and as the design holds it


@dataclass(frozen=True)
class AnalysisEntry:
    """`requirements` adds to those of the estimator. `home` names its class, which loads kernels.

    `curves` gives the names that tests may use, from the model's terms; either is None if only the rows can
    tell. Without `capabilities` it takes whatever its estimator does, and without `adjust` predicts as that
    does.
    """

    requirements: Callable[[Spec, Requirements], Requirements]
    curves: Callable[[Spec, Entry, list[str] | None], list[str] | None]
    home: str
    capabilities: Capabilities | None = None
    adjust: Adjust | None = None


COEFFICIENTS = AnalysisEntry(
    coefficients.requirements, coefficients.curves, "coefficients.analysis:Coefficients"
)
COUNTERFACTUAL = AnalysisEntry(
    counterfactual.requirements,
    counterfactual.curves,
    "counterfactual.analysis:CounterfactualAnalysis",
    Capabilities(
        "`counterfactual`",
        "counterfactual",
        get_args(Method),
        effects=False,
        assumed_model=False,
        counterfactual=True,
        prediction_bands=False,
    ),
    counterfactual_predict.adjust,
)
EXPERIMENT = AnalysisEntry(
    experiment.requirements,
    experiment.curves,
    "experiment.analysis:ExperimentAnalysis",
    Capabilities(
        "`experiment`",
        "experiment",
        inference_methods=("score",),
        effects=False,
        assumed_model=False,
        prediction_bands=False,
    ),
    experiment.adjust,
)


def analysis_for(spec: Spec) -> AnalysisEntry:
    if spec.experiment:
        return EXPERIMENT
    return COUNTERFACTUAL if spec.counterfactual else COEFFICIENTS


def _requirements(spec: Spec, info: TableInfo | None, limits: Limits) -> Requirements:
    estimator, analysis = estimator_for(spec, limits), analysis_for(spec)
    estimator.capabilities.refuse_others(spec)
    if analysis.capabilities:
        analysis.capabilities.refuse_others(spec)
    required = analysis.requirements(spec, estimator.requirements(spec))
    return replace(required, row_bytes=required.row_bytes + _REPLICATE_BYTES * _count_replicates(spec, info))


def _count_replicates(spec: Spec, info: TableInfo | None) -> int:
    """Raises InputError if they are not numbers."""
    if info is None or spec.inference.replicate_weights is None:
        return 0
    types = {column.name: column.type for column in info.columns}
    for name in (columns := replicate_columns(spec, types)):
        if types.get(name, "number") not in ("integer", "number"):
            message = f"The replicate weights in {quoted(name)} are not numbers."
            raise InputError(message, "invalid_weights", REPLICATE_COLUMNS)
    return len(columns)


def outline_job(spec: Spec, info: TableInfo, limits: Limits) -> tuple[Requirements, Outline]:
    """Raises InputError for what the job cannot have. It reads no row."""
    required = _requirements(spec, info, limits)
    route = Route(required, info, limits)
    with route.limits() as allowed:
        outline = outline_model(required.spec, info, allowed, extras=required.extras, subset=spec.subset)
    return route.outlined(outline.width), outline


def learn_job(
    spec: Spec, frame: pl.LazyFrame, info: TableInfo | None, limits: Limits
) -> tuple[Requirements, Model]:
    required = _requirements(spec, info, limits)
    route = Route(required, info, limits)
    with route.limits() as allowed:
        model = learn_model(
            frame, required.spec, allowed, info=info, extras=required.extras, subset=spec.subset
        )
    return route.learnt(model), model


def adjustment_for(
    document: ResultDocument, rows: pl.DataFrame, tables: Callable[[str], pl.DataFrame]
) -> Adjustment:
    """Raises InputError if the analysis makes no predictions. `tables` gives the result's, by name."""
    adjust = analysis_for(document.spec).adjust or estimator_for(document.spec).adjust
    return adjust(document, rows, tables) if adjust else Adjustment()
