"""From the labels of clusters and strata to a sampling design, with the refusal of those that have none."""

from typing import Any

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.errors import InputError
from taubands.inference.sampling.strata import Stratified
from taubands.inference.sampling.units import Sampling
from taubands.solvers.sample.inputs import first_rows


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA has no truth value
        return True


def _number_labels(labels: Any, name: str, pointer: str, n: int, used: Any) -> tuple[Integers, Any]:
    """Each used row's place among the sorted distinct labels, and those labels."""
    values = np.asarray(labels)
    if values.dtype.kind in "US" and not isinstance(labels, np.ndarray):
        values = np.asarray(labels, dtype=object)  # or a NaN among text would become the label "nan"
    n = n if used is None else len(used)
    if values.shape not in ((n,), (n, 1)):
        message = f"`{name}` needs one label for each of the {n:,} rows, but has the shape {values.shape}."
        raise InputError(message, "shape_mismatch", pointer)
    values = values.reshape(n)
    missing = np.array([_is_missing(v) for v in values]) if values.dtype == object else values != values
    missing &= True if used is None else used
    if missing.any():
        raise InputError(
            f"`{name}` is missing in {first_rows(np.flatnonzero(missing))}.", "missing_value", pointer
        )
    is_numbered = values.dtype == np.int64 and used is None and n and 0 <= values.min() <= values.max() < n
    if is_numbered and (sizes := np.bincount(values)).all():
        return values.copy(), np.arange(len(sizes))
    try:
        distinct, places = np.unique(values if used is None else values[used], return_inverse=True)
    except TypeError:
        raise InputError(f"`{name}` mixes numbers and text.", "invalid_field", pointer) from None
    return places.astype(np.int64), distinct


def refuse_one_cluster(count: int) -> None:
    if count < 2:
        raise InputError(
            "All rows lie in one cluster, so no variance can be estimated. Cluster at a finer level.",
            "one_cluster",
            "/inference/cluster",
        )


def describe_sampling(
    w: Floats, frequency: bool, clusters: Any, strata: Any, used: Any = None, stratum_names: Any = None
) -> Sampling:
    """Check the labels, of which `used` masks those of the rows with weights `w`.

    `stratum_names` gives the names for messages if `strata` holds mere numbers.
    """
    if clusters is None:
        sampling = Sampling.of_rows(w, frequency)
    else:
        units, labels = _number_labels(clusters, "clusters", "/inference/cluster", len(w), used)
        refuse_one_cluster(len(labels))
        sampling = Sampling(w, frequency, units, len(labels), clustered=True)
    if strata is None:
        return sampling
    row_strata, names = _number_labels(strata, "strata", "/inference/strata", len(w), used)
    names = names.tolist() if stratum_names is None else stratum_names
    unit_strata = np.empty(sampling.n_units, np.int64)
    unit_strata[sampling.units] = row_strata
    split = np.flatnonzero(unit_strata[sampling.units] != row_strata)
    if len(split):
        first, second = names[row_strata[split[0]]], names[unit_strata[sampling.units[split[0]]]]
        raise InputError(
            f"A cluster has rows in the strata {first!r} and {second!r}, but clusters must nest in strata. "
            "If cluster labels start again in each stratum, combine the two labels into one.",
            "clusters_cross_strata",
            "/inference/strata",
        )
    sampling = Stratified(
        w, frequency, sampling.units, sampling.n_units, sampling.clustered, strata=unit_strata
    )
    lonely = np.flatnonzero(sampling.sizes < 2)
    if len(lonely):
        raise InputError(
            f"The stratum {names[lonely[0]]!r} has a single {'cluster' if sampling.clustered else 'row'}, "
            "so its variance cannot be estimated. Merge it with a similar stratum.",
            "single_unit_stratum",
            "/inference/strata",
        )
    return sampling
