"""One handle on everything that is stored."""

from taubands.store.database import Database
from taubands.store.datasets import Datasets
from taubands.store.files import Files
from taubands.store.jobs import Jobs
from taubands.store.leases import Leases
from taubands.store.queue import Queue
from taubands.store.settings import Settings


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.required_redis_url())
        self.files = Files(settings)
        self.queue = Queue(settings.required_redis_url())
        self.datasets = Datasets(self.database, self.files, settings)
        self.jobs = Jobs(self.database, self.files, settings)
        self.leases = Leases(self.database, settings)

    def close(self) -> None:
        self.database.redis.close()
        self.queue.close()
