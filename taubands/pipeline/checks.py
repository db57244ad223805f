"""Everything that can be refused when a job is submitted. It reads no row and loads no kernel."""

from taubands.analyses.described import Described, one_cluster
from taubands.analyses.planning import analysis_for, outline_job
from taubands.analyses.tests import check_tests
from taubands.errors import LimitError
from taubands.estimators.inputs import named_variables, require_predictor, resolve_quantiles
from taubands.estimators.table import ESTIMATORS
from taubands.limits import Limits
from taubands.models.formula.lags import with_sources
from taubands.models.rows import refuse_too_few_rows
from taubands.pipeline.grouping import check_by
from taubands.pipeline.sizing import Size, count_effects, count_shards, described_levels
from taubands.report.validation.requirements import check_validation
from taubands.spec import Grid, Spec
from taubands.tables.info import TableInfo


def check_job(spec: Spec, info: TableInfo, limits: Limits) -> int | None:
    """Returns the shards that the job is likely to need, or None."""
    _check_counts(spec, limits)
    check_validation(spec, info)
    requirements, outline = outline_job(spec, info, limits)
    for check in requirements.checks:
        check(outline, info, limits)
    for pointer, column in named_variables(spec).items():
        require_predictor(column, with_sources(outline.predictors), pointer)
    for cluster in spec.inference.clusters:
        if Described(requirements.spec, outline, info, limits).has_one_level(cluster):
            raise one_cluster("a fit")
    rows = outline.rows
    refuse_too_few_rows(rows, outline.width, outline.missing)
    quantiles = resolve_quantiles(spec, rows, outline.width, requirements.quantiles)
    # Frequency weights may widen the default grid, which only the rows can tell.
    curves = analysis_for(spec).curves(spec, ESTIMATORS[requirements.estimator], outline.terms)
    check_tests(spec, curves, quantiles if spec.quantiles or not spec.weights else None)
    if spec.by is not None:
        check_by(spec, info, limits)
        return None
    effects = count_effects(spec, described_levels(spec, info))
    return count_shards(spec, requirements, Size(rows, outline.width, len(quantiles), effects), limits)


def _check_counts(spec: Spec, limits: Limits) -> None:
    quantiles = spec.quantiles.size if isinstance(spec.quantiles, Grid) else len(spec.quantiles or ())
    asked = {
        "quantiles": (quantiles, limits.max_quantiles, "/quantiles"),
        "replications": (
            spec.inference.replications or 0,
            limits.max_replications,
            "/inference/replications",
        ),
    }
    for name, (count, limit, pointer) in asked.items():
        if count > limit:
            message = f"The job asks for {count:,} {name}, over the limit max_{name} of {limit:,}."
            raise LimitError(message, f"max_{name}", pointer)
