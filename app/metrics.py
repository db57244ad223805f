"""Prometheus metrics. Those about jobs are counted in Redis, so every API process reports the same."""

from collections.abc import Iterator

import redis
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from taubands.service.store.database import key
from taubands.service.store.records import UNFINISHED
from taubands.service.store.store import Store


class Metrics:
    def __init__(self, store: Store) -> None:
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            "taubands_http_requests", "Requests answered.", ["method", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "taubands_http_request_seconds", "Time to answer.", ["method", "route"], registry=registry
        )
        ProcessCollector(registry=registry)
        registry.register(_StoreCollector(store))

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)


class _StoreCollector(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("taubands_store_up", "Whether Redis takes writes.")
        try:
            survey, counts = self._store.leases.survey(), self._store.database.fields("metrics")
            undeleted = self._store.database.redis.scard(key("undeleted"))
        except redis.RedisError:
            up.add_metric([], 0)
            yield up
            return
        up.add_metric([], 1)
        yield up
        yield GaugeMetricFamily("taubands_workers", "Warm pool processes.", survey.workers)
        yield GaugeMetricFamily("taubands_queue_depth", "Parts that wait for a worker.", survey.waiting_parts)
        yield GaugeMetricFamily(
            "taubands_postponed_parts", "Parts that wait for the file store.", survey.postponed_parts
        )
        yield GaugeMetricFamily("taubands_running_parts", "Parts under a lease.", survey.running_parts)
        yield GaugeMetricFamily(
            "taubands_undeleted", "Datasets and jobs with files that could not be removed.", undeleted
        )
        yield CounterMetricFamily(
            "taubands_delete_failures",
            "Failed tries to remove files.",
            float(counts.get("delete_failures", 0)),
        )
        yield from _job_metrics({name: float(value) for name, value in counts.items()})


def _job_metrics(counts: dict[str, float]) -> Iterator[Metric]:
    def group(prefix: str) -> dict[str, float]:
        return {name.partition(":")[2]: value for name, value in counts.items() if name.startswith(prefix)}

    def counter(name: str, meaning: str, label: str, values: dict[str, float]) -> Metric:
        family = CounterMetricFamily(name, meaning, labels=[label])
        for value, amount in values.items():
            family.add_metric([value], amount)
        return family

    unfinished = GaugeMetricFamily("taubands_jobs", "Unfinished jobs.", labels=["status"])
    for status in UNFINISHED:
        unfinished.add_metric([status], counts.get(f"jobs:{status}", 0))
    yield unfinished
    ended = {status: counts.get(f"jobs:{status}", 0) for status in ("succeeded", "failed", "cancelled")}
    yield counter("taubands_jobs_ended", "Jobs that have ended.", "status", ended)
    yield counter("taubands_job_failures", "Failed jobs, by cause.", "code", group("failures:"))
    yield counter("taubands_webhooks", "Webhooks delivered or given up.", "status", group("webhooks:"))
    yield CounterMetricFamily(
        "taubands_part_retries", "Parts queued again after a fault.", counts.get("retries", 0)
    )
    yield _histogram("taubands_job_wait_seconds", "From submission to start.", group("wait:"))
    yield _histogram("taubands_job_run_seconds", "From start to end.", group("run:"))


def _histogram(name: str, meaning: str, counts: dict[str, float]) -> Metric:
    total, everything = counts.pop("sum", 0), counts.pop("inf", 0)
    buckets = sorted(counts.items(), key=lambda bucket: float(bucket[0]))
    return HistogramMetricFamily(name, meaning, [*buckets, ("+Inf", everything)], total)
