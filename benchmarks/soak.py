"""Mixed jobs under random SIGKILLs: `python -m benchmarks.soak [--jobs 500] [--kills 20] [--seed 0]`.

Exits with 1 if a job is lost, stuck, failed or wrong, if anything is left over, or if memory grows.
"""

import argparse
import os
import random
import signal
import sys
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx

from benchmarks.harness import Service, running_service, until
from taubands.examples import CPS_1988, ENGEL

VICTIMS = ("pool process", "worker", "api", "redis", "all")
QUARTILES = [0.25, 0.5, 0.75]
GROWTH_MB = 50


def mix(service: Service) -> list[dict]:
    engel = {"dataset": service.upload(ENGEL), "formula": "foodexp ~ income"}
    cps = {"dataset": service.upload(CPS_1988), "formula": "log(wage) ~ education + experience + region"}
    return [
        engel,
        engel | {"inference": {"method": "nid"}},
        engel | {"inference": {"method": "bootstrap", "replications": 200}},
        engel | {"formula": "log(foodexp - 500) ~ income"},
        cps | {"method": "onestep", "inference": {"method": "kernel"}},
        cps | {"quantiles": QUARTILES, "inference": {"replications": 300}},
        cps | {"quantiles": QUARTILES, "inference": {"method": "bootstrap", "replications": 60}},
        cps | {"quantiles": QUARTILES, "inference": {"replications": 100}, "shards": 3},
    ]


def insist(service: Service, method: str, path: str, **options) -> dict:
    """Repeat a request through outages, as a careful client would."""

    def answer() -> httpx.Response | None:
        with suppress(httpx.TransportError):
            response = service.http.request(method, path, **options)
            return None if response.status_code == 503 else response
        return None

    return until(answer, pause=0.1).raise_for_status().json()


def outcome(service: Service, body: dict, cancel: bool = False) -> tuple[dict, object]:
    """The ended job, and its digits or the code of its error."""
    job = insist(service, "POST", "/v1/jobs", json=body, headers={"Idempotency-Key": uuid.uuid4().hex})["id"]
    if cancel:
        insist(service, "POST", f"/v1/jobs/{job}/cancel")
    ended = service.wait(job)
    if ended["status"] != "succeeded":
        return ended, ended["error"] and ended["error"]["code"]
    result = insist(service, "GET", f"/v1/jobs/{job}/result")
    return ended, hash(repr([result[name] for name in ("coefficients", "tests", "diagnostics")]))


def kill(service: Service, victim: str, rng: random.Random) -> None:
    if victim == "pool process":
        os.kill(rng.choice(until(service.worker_pids)), signal.SIGKILL)
    else:
        service.kill(victim)


def storm(service: Service, bodies: list[dict], expected: list, options: argparse.Namespace) -> list[str]:
    rng, started = random.Random(options.seed), time.perf_counter()
    plan = [(rng.randrange(len(bodies)), rng.random() < 0.05) for _ in range(options.jobs)]
    victims = rng.sample([VICTIMS[i % len(VICTIMS)] for i in range(options.kills)], options.kills)
    moments = sorted(rng.sample(range(int(0.95 * options.jobs)), options.kills))
    with ThreadPoolExecutor(12) as pool:
        futures = [pool.submit(outcome, service, bodies[kind], cancel) for kind, cancel in plan]
        for victim, moment in zip(victims, moments, strict=True):
            until(lambda moment=moment: sum(future.done() for future in futures) >= moment, 600)
            time.sleep(rng.random() / 5)
            kill(service, victim, rng)
        ended = [future.result() for future in futures]
    statuses, retries = Counter(job["status"] for job, _ in ended), sum(job["retries"] for job, _ in ended)
    print(
        f"{options.jobs} jobs in {time.perf_counter() - started:.0f} s: {dict(statuses)}, {retries} retries"
    )
    print(
        f"  of which {sum(kind == 3 for kind, _ in plan)} were meant to fail; kills: {dict(Counter(victims))}"
    )
    return [
        f"{job['id']} is {job['status']} with {found}, not {expected[kind]}"
        for (kind, cancel), (job, found) in zip(plan, ended, strict=True)
        if found != expected[kind] and not (cancel and job["status"] == "cancelled")
    ]


def delete_all(service: Service, kind: str) -> int:
    count = 0
    while items := insist(service, "GET", f"/v1/{kind}")["items"]:
        for item in items:
            service.http.delete(f"/v1/{kind}/{item['id']}").raise_for_status()
        count += len(items)
    return count


def growth(service: Service, bodies: list[dict]) -> list[str]:
    """A kill resets a process's memory, so growth is measured over further jobs with none."""
    service.wait_until_ready()
    sizes = []
    for _ in range(4):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda body: outcome(service, body), bodies * 6))
        delete_all(service, "jobs")
        sizes.append(sum(process.memory_info().rss for process in service.processes()) // 2**20)
    print(f"memory of all processes after each {6 * len(bodies)} further jobs: {sizes} MB")
    return [f"memory grew by {sizes[-1] - sizes[1]} MB"] if sizes[-1] - sizes[1] > GROWTH_MB else []


def leftovers(service: Service) -> list[str]:
    def remaining() -> list[str]:
        patterns = ("files/jobs/*", "files/datasets/*", "cache/*", "uploads/*")
        files = [str(path) for pattern in patterns for path in service.data_dir.glob(pattern)]
        redis, kinds = service.store.database.redis, ("job", "dataset", "idem", "lease", "holder", "ready")
        return files + [key.decode() for kind in kinds for key in redis.scan_iter(f"taubands:{kind}*")]

    with suppress(TimeoutError):
        until(lambda: not remaining(), 15, pause=0.5)
    print(f"left over after deleting everything: {len(remaining())} files and keys")
    return remaining()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("jobs", 500), ("kills", 20), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with running_service(workers=2) as service:
        bodies = mix(service)
        expected = [outcome(service, body)[1] for body in bodies]
        assert sum(isinstance(found, str) for found in expected) == 1, expected
        delete_all(service, "jobs")
        faults = storm(service, bodies, expected, options)
        service.wait_until_ready()
        if (stored := delete_all(service, "jobs")) != options.jobs:
            faults.append(f"{stored} jobs were stored")
        faults += growth(service, bodies)
        delete_all(service, "datasets")
        faults += leftovers(service)
    print(*faults or ["None lost, none stuck, no wrong digits."], sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
