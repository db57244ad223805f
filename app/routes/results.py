import io
from collections.abc import Callable
from typing import Annotated, get_args

from fastapi import APIRouter, Header, Query, Response
from starlette.concurrency import run_in_threadpool

from app.bodies import JsonRoute
from app.context import Call, Caller, IdempotencyKey, JobId, Prefer
from app.openapi import files
from app.problems import documented
from app.questions import (
    DistributionRequest,
    EvaluationJobRequest,
    FanRequest,
    PredictionJobRequest,
    PredictionRequest,
)
from app.ranges import ranged_response, reads_in_parts
from app.reporting import (
    MEDIA_TYPES,
    Outputs,
    PlotFormat,
    PredictionFormat,
    ResultFormat,
    stored_predictions,
)
from app.routes import jobs
from app.routes.jobs import awaited_job
from app.schemas import Job
from taubands.report.predict.predictions import Distribution, Predictions
from taubands.report.tidy import STANDARD_TABLES
from taubands.result import ResultDocument
from taubands.service.store.records import JobRecord

router = APIRouter(
    prefix="/v1/jobs/{job_id}",
    tags=["results"],
    route_class=JsonRoute,
    responses=documented(401, 403, 404, 409, 503),
)
_FORMAT = Query(alias="format", description="The form of the reply.")
_TABLES = [MEDIA_TYPES["csv"], MEDIA_TYPES["parquet"]]
_FIGURES = [MEDIA_TYPES[form] for form in get_args(PlotFormat)]
_PARQUET = files(MEDIA_TYPES["parquet"])
_PARQUET |= {206: _PARQUET[200]} | documented(416)
SUFFIXES = {"text": "txt", "markdown": "md", "latex": "tex"}

Group = Annotated[str | None, Query(description="For a job with `by`: only the group of this level.")]
Terms = Annotated[list[str] | None, Query(description="Only these terms; repeat it for several.")]


async def _outputs(call: Call, job_id: str, prefer: str | None = None, group: str | None = None) -> Outputs:
    return Outputs(call.store, await awaited_job(call, job_id, prefer), group)


def _headers(form: str, job_id: str, subject: str) -> dict[str, str]:
    """No text of the caller's goes into a file's name, and SVG or HTML opened alone can run nothing."""
    headers = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"}
    if form not in ("json", "text"):
        disposition = "inline" if subject in ("plot", "fan", "calibration") else "attachment"
        name = f"{job_id}-{subject}.{SUFFIXES.get(form, form)}"
        headers["Content-Disposition"] = f'{disposition}; filename="{name}"'
    return headers


def _file(content: bytes, form: str, job_id: str, subject: str) -> Response:
    return Response(content, media_type=MEDIA_TYPES[form], headers=_headers(form, job_id, subject))


async def _parquet(call: Call, render: Callable[[], bytes], job_id: str, subject: str) -> Response:
    request = call.request
    name = (request.scope["path"], request.scope["query_string"])
    file = await call.context.report(
        lambda: call.context.recent_files.get(name, render, keep=reads_in_parts(request))
    )
    headers = _headers("parquet", job_id, subject)
    return ranged_response(request, io.BytesIO(file.content), file.tag, MEDIA_TYPES["parquet"], headers)


@router.get(
    "/result",
    response_model=ResultDocument,
    responses=files(*(MEDIA_TYPES[form] for form in get_args(ResultFormat)[1:])) | documented(422),
)
async def get_result(
    call: Caller,
    job_id: JobId,
    form: Annotated[ResultFormat, _FORMAT] = "json",
    table: Annotated[
        str,
        Query(
            description="Which table a CSV or Parquet file holds: `coefficients`, `tests`, `effects`, "
            "`comparisons`, `statistics`, `groups`, `validation`, `validation_intervals`, or the name of one "
            "of the result's `tables`. By default the coefficients, or the effects of a result that has "
            "only those."
        ),
    ] = "coefficients",
    group: Group = None,
    quantile: Annotated[
        list[float] | None,
        Query(max_length=50, description="The quantiles that text shows; repeat it for several."),
    ] = None,
    term: Terms = None,
    prefer: Prefer = None,
) -> Response:
    """The estimates, bands and tests: as a document, a tidy table, a summary, a paper's table or a zip."""
    outputs = await _outputs(call, job_id, prefer, group)
    run = run_in_threadpool if form == "json" and group is None else call.context.report
    subject = table if table in STANDARD_TABLES else "table"
    named = table if "table" in call.request.query_params else None
    if form == "parquet":
        return await _parquet(call, lambda: outputs.result(form, named, quantile, term), job_id, subject)
    content = await run(lambda: outputs.result(form, named, quantile, term))
    return _file(content, form, job_id, subject if form == "csv" else "result")


@router.get("/draws", response_class=Response, responses=_PARQUET | documented(422))
async def get_draws(call: Caller, job_id: JobId, group: Group = None) -> Response:
    """The bootstrap draws, as Parquet."""
    outputs = await _outputs(call, job_id, group=group)
    return await _parquet(call, outputs.draws, job_id, "draws")


@router.get("/covariances", response_class=Response, responses=_PARQUET | documented(422))
async def get_covariances(call: Caller, job_id: JobId, group: Group = None) -> Response:
    """The covariance matrix at each quantile, as Parquet, for `kernel`, `nid` and `iid` errors."""
    outputs = await _outputs(call, job_id, group=group)
    return await _parquet(call, outputs.covariances, job_id, "covariances")


@router.get("/plot", response_class=Response, responses=files(*_FIGURES) | documented(422))
async def get_plot(
    call: Caller,
    job_id: JobId,
    form: Annotated[PlotFormat, _FORMAT] = "svg",
    term: Terms = None,
    group: Annotated[
        list[str] | None,
        Query(description="For a job with `by`: the groups to overlay, or one to draw in full."),
    ] = None,
) -> Response:
    """A panel for each term: the estimate with its pointwise interval and uniform band."""
    outputs = await _outputs(call, job_id)
    return _file(await call.context.report(lambda: outputs.plot(form, term, group)), form, job_id, "plot")


@router.get("/calibration", response_class=Response, responses=files(*_FIGURES) | documented(422))
async def get_calibration(
    call: Caller, job_id: JobId, form: Annotated[PlotFormat, _FORMAT] = "svg", group: Group = None
) -> Response:
    """The figure of a validation or an evaluation: the share of rows below each quantile, and the loss."""
    outputs = await _outputs(call, job_id, group=group)
    return _file(await call.context.report(lambda: outputs.calibration(form)), form, job_id, "calibration")


@router.post("/fan", response_class=Response, responses=files(*_FIGURES) | documented(400, 413, 422))
async def create_fan(
    call: Caller,
    job_id: JobId,
    body: FanRequest,
    form: Annotated[PlotFormat, _FORMAT] = "svg",
    group: Group = None,
) -> Response:
    """Predicted quantiles against one column, over the job's data while they exist. Nothing is stored."""
    outputs = await _outputs(call, job_id, group=group)
    return _file(await call.context.report(lambda: outputs.fan(body, form)), form, job_id, "fan")


@router.post(
    "/predictions", response_model=Predictions, responses=files(*_TABLES) | documented(400, 413, 422)
)
async def create_predictions(
    call: Caller, job_id: JobId, body: PredictionRequest, form: Annotated[PredictionFormat, _FORMAT] = "json"
) -> Response:
    """The conditional quantiles of new rows. Nothing is stored."""
    outputs = await _outputs(call, job_id)
    content = await call.context.report(lambda: outputs.predictions(body, form))
    return _file(content, form, job_id, "predictions")


@router.post(
    "/distribution", response_model=Distribution, responses=files(*_TABLES) | documented(400, 413, 422)
)
async def create_distribution(
    call: Caller,
    job_id: JobId,
    body: DistributionRequest,
    form: Annotated[PredictionFormat, _FORMAT] = "json",
) -> Response:
    """P(y <= v | x) for new rows. Nothing is stored."""
    outputs = await _outputs(call, job_id)
    content = await call.context.report(lambda: outputs.predictions(body, form))
    return _file(content, form, job_id, "distribution")


@router.post("/prediction-jobs", status_code=202, responses=documented(400, 413, 422, 429))
async def submit_prediction_job(
    call: Caller,
    job_id: JobId,
    body: PredictionJobRequest,
    response: Response,
    idempotency_key: IdempotencyKey = None,
    prefer: Prefer = None,
) -> Job:
    """Accept a job that predicts from this fit for a dataset of any size. Then GET its `predictions`."""
    outputs = await _outputs(call, job_id)
    job = await call.context.report(lambda: outputs.submit_predictions(body, idempotency_key))
    return await _accepted(call, job, prefer, response)


@router.post("/evaluation-jobs", status_code=202, responses=documented(400, 413, 422, 429))
async def submit_evaluation_job(
    call: Caller,
    job_id: JobId,
    body: EvaluationJobRequest,
    response: Response,
    idempotency_key: IdempotencyKey = None,
    prefer: Prefer = None,
) -> Job:
    """Accept a job that scores this fit on a dataset. Its `result` is the fit's, with that `validation`."""
    outputs = await _outputs(call, job_id)
    job = await call.context.report(lambda: outputs.submit_evaluation(body, idempotency_key))
    return await _accepted(call, job, prefer, response)


async def _accepted(call: Call, job: JobRecord, prefer: str | None, response: Response) -> Job:
    call.log(job_id=job.id)
    response.headers["Location"] = f"{jobs.router.prefix}/{job.id}"
    return jobs._reply(await awaited_job(call, job.id, prefer), prefer, response)


@router.get("/predictions", response_class=Response, responses=_PARQUET)
async def get_predictions(
    call: Caller,
    job_id: JobId,
    prefer: Prefer = None,
    span: Annotated[
        str,
        Header(alias="Range", description="`bytes=FIRST-LAST` or `bytes=-LENGTH`, for a part of the file."),
    ] = "",
) -> Response:
    """The Parquet file that a prediction job wrote: a row for each input row and quantile or threshold."""
    file = await run_in_threadpool(stored_predictions, call.store, await awaited_job(call, job_id, prefer))
    headers = _headers("parquet", job_id, "predictions")
    # A job writes its file once, so its id serves as the file's tag.
    return ranged_response(call.request, file, job_id, MEDIA_TYPES["parquet"], headers)
