"""The sampling design that a job asks for, from the columns that were read beside its model."""

import numpy as np

from taubands.compute.kernels import Floats, Integers
from taubands.inference.sampling.crossed import Crossed
from taubands.inference.sampling.labels import describe_sampling, refuse_one_cluster
from taubands.inference.sampling.replicates import Replicated
from taubands.inference.sampling.series import Series
from taubands.inference.sampling.strata import Stratified
from taubands.inference.sampling.units import Sampling
from taubands.models.design import Design
from taubands.models.model import Model
from taubands.tables.labels import numbered


def sampling_of(design: Design, model: Model) -> Sampling:
    w = np.ones(len(design.y)) if design.weights is None else design.weights

    def places(column: str) -> Integers:
        return numbered(design.sampling[column])[0]

    def way(units: Integers) -> Sampling:
        refuse_one_cluster(int(units.max()) + 1)
        return Stratified.centred(w, model.counts_rows, units)

    if replicates := model.replicate_weights:
        return Replicated.of(w, _side_by_side(design, model), replicates.multiplier(len(replicates.columns)))
    if model.time:
        series = Series.of(w, model.counts_rows, places(model.time.column))
        if model.cluster:
            return Crossed.of(way(places(model.cluster)), series)
        units = places(model.time.unit) if model.time.unit else None
        # A panel of one unit, as a group of `by` may be, is a series.
        return Crossed.of(way(units), series) if units is not None and units.any() else series
    if model.cluster and model.crossed_cluster:
        return Crossed.of(way(places(model.cluster)), way(places(model.crossed_cluster)))
    clusters = None if model.cluster is None else places(model.cluster)
    strata, names = (None, ()) if model.strata is None else numbered(design.sampling[model.strata])
    return describe_sampling(w, model.counts_rows, clusters, strata, None, [str(name) for name in names])


def _side_by_side(design: Design, model: Model) -> Floats:
    assert model.replicate_weights is not None
    columns = model.replicate_weights.columns
    weights = np.empty((len(design.y), len(columns)))
    for place, name in enumerate(columns):
        weights[:, place] = design.sampling[name].to_numpy()
    return weights
