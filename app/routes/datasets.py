from fastapi import APIRouter, Response
from starlette.concurrency import run_in_threadpool
from starlette.convertors import StringConvertor, register_url_convertor

from app.bodies import JsonRoute
from app.context import Call, Caller, DatasetId, IdempotencyKey, digest
from app.openapi import upload_operation
from app.problems import documented
from app.registering.places import Places
from app.registering.registrar import Registrar
from app.schemas import Cursor, Dataset, DatasetPage, Limit, Registration
from app.uploads import Upload, parse_options, scratch_folder
from taubands.service.store.errors import ConflictError
from taubands.service.store.records import DatasetRecord, new_id
from taubands.tables.info import ReadOptions
from taubands.tables.ingest import ingest


class _DatasetId(StringConvertor):
    """Keeps the routes of a dataset from claiming /register."""

    regex = "(?!register$)[^/]+"


register_url_convertor("dataset", _DatasetId())
router = APIRouter(
    prefix="/v1/datasets", tags=["datasets"], route_class=JsonRoute, responses=documented(401, 403, 503)
)


@router.post("", status_code=201, responses=documented(400, 413, 422, 507), openapi_extra=upload_operation())
async def upload_dataset(call: Caller, response: Response, idempotency_key: IdempotencyKey = None) -> Dataset:
    """Store a table, sent as the raw body or as the form field `file`. Its format is told by its content."""
    # Refuse what can be refused before the body.
    parse_options(call.request.query_params.multi_items(), call.settings)
    room = await run_in_threadpool(call.store.datasets.room, call.owner)
    if room is not None and room <= 0 and idempotency_key is None:
        raise call.store.datasets.over_quota()
    async with scratch_folder(call.settings) as folder:
        upload = Upload(folder, call.settings, hashed=idempotency_key is not None)
        await upload.receive(call.request)
        record = await call.context.read_table(lambda: _store_upload(call, upload, idempotency_key))
    return _created(call, record, response)


def _store_upload(call: Call, upload: Upload, idempotency_key: str | None) -> DatasetRecord:
    datasets = call.store.datasets
    options = parse_options([*call.request.query_params.multi_items(), *upload.fields], call.settings)
    scoped_key = idempotency_key and digest("dataset", idempotency_key)
    fingerprint = scoped_key and digest(upload.checksum, options.model_dump_json(exclude_none=True))
    if earlier := datasets.repeated(call.owner, scoped_key, fingerprint):
        return earlier
    read = ReadOptions(**options.model_dump(exclude={"name"}, exclude_none=True))
    info = ingest(upload.path, upload.parquet, read, call.settings.limits)
    record = DatasetRecord(
        id=new_id(datasets.prefix),
        owner=call.owner,
        name=options.name or upload.file_name,
        info=info,
        size_bytes=upload.parquet.stat().st_size,
        idempotency_key=scoped_key,
        fingerprint=fingerprint,
    )
    return datasets.add(record, upload.parquet)


@router.post("/register", status_code=201, responses=documented(400, 413, 422))
async def register_dataset(
    call: Caller, body: Registration, response: Response, idempotency_key: IdempotencyKey = None
) -> Dataset:
    """Make a dataset of Parquet files where they lie. The service never changes or deletes them."""
    record = await call.context.read_table(lambda: _register(call, body, idempotency_key))
    return _created(call, record, response)


@router.post("/{dataset_id:dataset}/refresh", status_code=201, responses=documented(404, 409, 422))
async def refresh_dataset(
    call: Caller, dataset_id: DatasetId, response: Response, idempotency_key: IdempotencyKey = None
) -> Dataset:
    """Register a dataset's paths again, as a new dataset of what is there now. The old one stays as it is."""
    old = await run_in_threadpool(call.store.datasets.get, call.owner, dataset_id)
    if old.origin is None:
        reason = (
            "was registered by a release that kept no record of its paths. Register them again"
            if old.sources
            else "was uploaded. Upload the new file"
        )
        raise ConflictError(f"This dataset {reason}.", "not_refreshable")
    body = Registration(paths=old.origin.paths, name=old.name, hive_partitioning=old.origin.hive_partitioning)
    return await register_dataset(call, body, response, idempotency_key)


def _register(call: Call, body: Registration, idempotency_key: str | None) -> DatasetRecord:
    datasets, registrar = call.store.datasets, Registrar(Places(call.store, call.owner), call.settings.limits)
    scoped_key = idempotency_key and digest("dataset", idempotency_key)
    fingerprint = digest(body.model_dump_json(exclude_defaults=True))
    if earlier := datasets.repeated(call.owner, scoped_key, fingerprint):
        return earlier
    info = registrar.describe(body)
    record = DatasetRecord(
        id=new_id(datasets.prefix),
        owner=call.owner,
        name=body.name,
        info=info,
        sources=registrar.sources,
        layout=registrar.layout,
        origin=registrar.origin,
        idempotency_key=scoped_key,
        fingerprint=fingerprint,
    )
    return datasets.add(record)


def _created(call: Call, record: DatasetRecord, response: Response) -> Dataset:
    call.log(dataset_id=record.id)
    response.headers["Location"] = f"{router.prefix}/{record.id}"
    return Dataset.of(record)


@router.get("", responses=documented(422))
def list_datasets(call: Caller, limit: Limit = 50, cursor: Cursor = None) -> DatasetPage:
    """The datasets of this key's name, newest first."""
    records, next_cursor = call.store.datasets.page(call.owner, limit, cursor)
    return DatasetPage(items=[Dataset.of(record) for record in records], next_cursor=next_cursor)


@router.get("/{dataset_id:dataset}", responses=documented(404))
def get_dataset(call: Caller, dataset_id: DatasetId) -> Dataset:
    """A dataset's columns, and how its file was read."""
    return Dataset.of(call.store.datasets.get(call.owner, dataset_id))


@router.delete("/{dataset_id:dataset}", status_code=204, responses=documented(404, 409))
def delete_dataset(call: Caller, dataset_id: DatasetId) -> None:
    """Delete a dataset that no unfinished job uses. Results and predictions do not need it."""
    call.store.datasets.delete(call.store.datasets.get(call.owner, dataset_id))
