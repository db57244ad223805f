"""How soon the service answers: `python -m benchmarks.latency [jobs] [polling] [cancel] [resume]`."""

import asyncio
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import psutil

from benchmarks.harness import Service, running_service, until
from benchmarks.workloads import births
from taubands.examples import CPS_1988, CPS_FORMULA, ENGEL

ENDLESS = {"method": "bootstrap", "replications": 10_000}
POLLERS, POLLING_SECONDS = 50, 8


def time_job(service: Service, body: dict) -> tuple[float, float]:
    """Seconds from submission to the result in hand, and those of them spent computing."""
    started = time.perf_counter()
    job = service.call("POST", "/v1/jobs", json=body, headers={"Prefer": "wait=120"})
    result = service.result(job["id"])
    return time.perf_counter() - started, sum(result["timings"].values())


def jobs(service: Service) -> None:
    tiny = {"formula": "foodexp ~ income", "quantiles": [0.25, 0.5, 0.75]}
    cases = [
        ("tiny job (235 rows, 3 quantiles)", {"dataset": service.upload(ENGEL), **tiny}, 40),
        ("CPS job, all defaults", {"dataset": service.upload(CPS_1988), "formula": CPS_FORMULA}, 7),
    ]
    for name, body, repeats in cases:
        runs = [time_job(service, body) for _ in range(repeats)]
        totals = [1000 * total for total, _ in runs]
        added = statistics.median(1000 * (total - computing) for total, computing in runs)
        print(
            f"{name}: median {statistics.median(totals):.0f} ms, first {totals[0]:.0f} ms, "
            f"slowest {max(totals):.0f} ms; the service adds {added:.0f} ms"
        )


async def poll(url: httpx.URL, pause: float) -> list[float]:
    """A bare client, so that the load generator leaves the cores to the service."""
    reader, writer = await asyncio.open_connection(url.host, url.port)
    await asyncio.sleep(random.random() * pause)
    waits, end = [], time.perf_counter() + POLLING_SECONDS
    while (started := time.perf_counter()) < end:
        writer.write(f"GET {url.path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200"), head
        await reader.readexactly(int(head.partition(b"content-length: ")[2].partition(b"\r")[0]))
        waits.append(time.perf_counter() - started)
        await asyncio.sleep(pause)
    writer.close()
    return waits


def polling(service: Service) -> None:
    job = service.submit(service.upload(CPS_1988), CPS_FORMULA, inference=ENDLESS)
    until(lambda: service.store.leases.survey().running_parts == 2)
    url = httpx.URL(f"{service.url}/v1/jobs/{job}")

    async def crowd(pause: float) -> np.ndarray:
        return 1000 * np.concatenate(await asyncio.gather(*(poll(url, pause) for _ in range(POLLERS))))

    for pause in (1, 0.1, 0):
        waits = asyncio.run(crowd(pause))
        print(
            f"{POLLERS} clients pausing {pause} s, both workers busy: {len(waits) / POLLING_SECONDS:.0f} "
            f"replies a second, median {np.median(waits):.1f} ms, p99 {np.quantile(waits, 0.99):.1f} ms"
        )
    tiny = {"dataset": service.upload(ENGEL), "formula": "foodexp ~ income", "quantiles": [0.5]}
    slowest = max(time_job(service, tiny)[0] for _ in range(5))
    print(f"tiny job beside that bootstrap: slowest of 5, {slowest:.2f} s")
    assert service.job(job)["status"] == "running"
    service.http.delete(f"/v1/jobs/{job}")


def cancel(service: Service) -> None:
    X, y = births()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "births.parquet")
        pl.DataFrame({"y": y} | {f"x{j}": X[:, j] for j in range(1, X.shape[1])}).write_parquet(path)
        dataset = service.upload(path)
    for delay in (0.1, 0.5, 1, 2, 4, 8, 14):
        job = service.submit(dataset, "y ~ .")
        time.sleep(delay)
        started = time.perf_counter()
        cancelled = service.call("POST", f"/v1/jobs/{job}/cancel")
        if cancelled["status"] != "cancelled":
            break
        until(lambda job=job: f'"job_id": "{job}", "part"' in service.log.read_text(), pause=0.01)
        phase, seconds = cancelled["progress"]["phase"], time.perf_counter() - started
        print(f"cancel {delay} s into 2.2 million rows, in `{phase}`: worker free after {seconds:.2f} s")


def resume(service: Service) -> None:
    """A job of one part, so that any progress after the kill is the lost part running again."""
    dataset = service.upload(CPS_1988)
    grid = {"start": 0.05, "stop": 0.95, "step": 0.001}
    for victim in ("pool process", "worker", "all"):
        job = service.submit(dataset, CPS_FORMULA, method="interior_point", quantiles=grid)
        running = f"taubands:job:{job}:running"
        (holder,) = until(lambda running=running: service.store.database.redis.hkeys(running))
        started = time.perf_counter()
        if victim == "pool process":
            os.kill(int(holder.rpartition(b":")[2]), signal.SIGKILL)
        else:
            service.kill(victim)
        until(lambda job=job: service.job(job)["retries"] and service.store.leases.survey().running_parts)
        print(f"SIGKILL of {victim}: the part runs again after {time.perf_counter() - started:.1f} s")
        service.http.delete(f"/v1/jobs/{job}")
        service.wait_until_ready()


def main() -> None:
    parts = {part.__name__: part for part in (jobs, polling, cancel, resume)}
    print(f"{psutil.cpu_count()} cores, load {os.getloadavg()[0]:.2f}; two workers, default settings")
    with running_service(workers=2) as service:
        for name in sys.argv[1:] or parts:
            parts[name](service)


if __name__ == "__main__":
    main()
