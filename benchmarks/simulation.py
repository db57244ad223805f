"""Running seeded samples on every core, and printing tables for the docs."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import taubands


def simulation_options(description, samples=1000):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="samples per cell")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    return parser.parse_args()


def _quietly(experiment, seed):
    with warnings.catch_warnings(category=taubands.TaubandsWarning, action="ignore"):
        return experiment(seed)


def average(experiment, samples, processes=1):
    """The mean of each entry of `experiment(seed)`, a dict, over the seeds from 0."""
    run = partial(_quietly, experiment)
    if processes == 1:
        outcomes = list(map(run, range(samples)))
    else:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
            outcomes = list(pool.map(run, range(samples), chunksize=10))
    return {key: np.mean([outcome[key] for outcome in outcomes], axis=0) for key in outcomes[0]}


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
