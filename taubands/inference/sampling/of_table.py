"""The sampling design that a job asks for, from the columns that were read beside its model."""

import numpy as np

from taubands.inference.sampling.labels import describe_sampling
from taubands.inference.sampling.units import Sampling
from taubands.models.design import Design
from taubands.models.model import Model
from taubands.tables.labels import numbered


def sampling_of(design: Design, model: Model) -> Sampling:
    w = np.ones(len(design.y)) if design.weights is None else design.weights
    clusters = None if model.cluster is None else numbered(design.sampling[model.cluster])[0]
    strata, names = (None, ()) if model.strata is None else numbered(design.sampling[model.strata])
    return describe_sampling(w, model.counts_rows, clusters, strata, None, [str(name) for name in names])
