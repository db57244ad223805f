"""The application: its routes, its middleware and what runs beside them."""

import asyncio
import gc
import logging
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import redis
from fastapi import FastAPI

from app import openapi, problems
from app.context import Context
from app.middleware import Front
from app.routes import console, datasets, docs, formats, health, jobs, results
from app.uploads import remove_abandoned_uploads
from app.webhooks import deliver_webhooks
from taubands.service.settings import Settings
from taubands.service.store.housekeeping import Housekeeper, repeat
from taubands.service.store.outages import noted_outage
from taubands.service.store.store import Store
from taubands.version import VERSION

logger = logging.getLogger(__name__)


def create_app(settings: Settings, is_stopping: Callable[[], bool] = lambda: False) -> FastAPI:
    context = Context(Store(settings), is_stopping)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        stop = threading.Event()
        _check_redis(context.store)
        Housekeeper(context.store).start(stop)
        repeat([lambda: remove_abandoned_uploads(settings)], 5, stop)
        background = asyncio.gather(context.watcher.relay_endings(), deliver_webhooks(context.store))
        gc.freeze()  # Or each full collection walks every imported module, while requests wait.
        yield
        stop.set()
        background.cancel()
        with suppress(asyncio.CancelledError):
            await background
        await context.watcher.close()

    app = FastAPI(
        title="Taubands",
        version=VERSION,
        description=openapi.DESCRIPTION,
        lifespan=lifespan,
        servers=[{"url": settings.root_path or "/"}],
        docs_url=None,
        redoc_url=None,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = context
    for module in (jobs, datasets, results, formats, health, console, docs):
        app.include_router(module.router)
    app.add_middleware(Front, context=context)
    problems.install(app)
    openapi.install(app)
    return app


def _check_redis(store: Store) -> None:
    try:
        if faults := store.database.durability_faults():
            logger.warning("Redis can lose accepted jobs", extra={"faults": faults})
        store.database.check_rights()
    except redis.RedisError as error:
        noted_outage(error)
