"""The Celery side. A message only says that parts are waiting; the records in Redis say which.

So a message that is lost can be sent again, one that arrives twice does nothing, and a worker always takes
the part that is most due instead of the one that was sent first.
"""

import logging
from typing import Any

from celery import Celery
from kombu.transport import redis as kombu_redis

from taubands.service.store.address import Address
from taubands.service.store.database import key
from taubands.service.store.outages import noted_outage

TASK = "taubands.run_parts"
_QUEUE_NAME = "queue"
QUEUE = key(_QUEUE_NAME)
logger = logging.getLogger(__name__)


class _Channel(kombu_redis.Channel):  # type: ignore[misc]
    """Takes its connections from our address. Kombu reads a URL by other rules than redis-py.

    This is all that we use of kombu's private members. pyproject.toml caps its version for them.
    """

    def _get_pool(self, asynchronous: bool = False) -> Any:
        address = Address.parse(self.connection.client.transport_options["redis_url"])
        self.connection_class = address.connection_class
        # Kombu derives a class of its own, which tells its event loop when a socket closes.
        return address.pool(self._connparams(asynchronous)["connection_class"])


class Transport(kombu_redis.Transport):  # type: ignore[misc]
    Channel = _Channel


def make_celery(redis_url: str, **options: Any) -> Any:
    celery = Celery("taubands", fixups=[], **options)
    # These two URLs only show in Celery's log. They keep out a CELERY_BROKER_URL meant for another program.
    celery.conf.update(
        broker_read_url="redis://TAUBANDS_REDIS_URL",
        broker_write_url="redis://TAUBANDS_REDIS_URL",
        broker_transport=f"{__name__}:Transport",
        broker_transport_options={
            "redis_url": redis_url,
            "global_keyprefix": key(""),
            "ack_emulation": False,  # A lost message is sent again anyway.
            "max_retries": 0,
        },
        task_default_queue=_QUEUE_NAME,
        task_ignore_result=True,
        task_publish_retry=False,
        accept_content=["json"],
    )
    return celery


class Queue:
    def __init__(self, redis_url: str) -> None:
        self._celery = make_celery(redis_url)

    def wake(self, workers: int = 1) -> None:
        try:
            for _ in range(workers):
                self._celery.send_task(TASK, ignore_result=True)
        except Exception as error:  # The work is on record, and the housekeeper sends the message again.
            if not noted_outage(error.__cause__ or error):
                logger.warning("message not sent", extra={"error": type(error).__name__})

    def close(self) -> None:
        self._celery.close()
