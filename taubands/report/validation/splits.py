"""Which rows each fold holds out and trains on, and the independent units that errors are taken over."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.models.design import rows_in_use
from taubands.models.formula.evaluate import Rows, as_floats
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.validation import Validation
from taubands.report.tidy import Floats
from taubands.report.validation.requirements import cluster_of
from taubands.spec import Spec
from taubands.tables.labels import plain_labels
from taubands.wording import counted, quoted

# More clusters than this share units, which stay independent. Sums then take bounded memory.
_MOST_UNITS = 200
_TIME_BLOCKS = 30
_BATCH_VALUES = 2**18  # Rows times quantiles that are scored at once.


def pieces(rows: Rows, quantiles: int) -> Iterator[Rows]:
    """A batch, cut small enough to be scored at that many quantiles."""
    size = max(_BATCH_VALUES // quantiles, 1)
    for start in range(0, len(rows), size):
        yield rows.where(np.arange(len(rows)) // size == start // size)


def reading(model: Model, *names: str) -> Model:
    """The model, whose batches of rows then carry these columns too."""
    return model.model_copy(update={"columns": list(dict.fromkeys([*model.columns, *names]))})


def response_of(rows: Rows, model: Model) -> Floats:
    return rows.numbers(parse_stored(model.response_expression))


def weights_of(rows: Rows, model: Model) -> Floats:
    return as_floats(rows.columns[model.weights.column]) if model.weights else np.ones(len(rows))


def ranks(labels: pl.Series) -> np.ndarray:
    """Each label's place among the sorted distinct ones. Missing labels count as one, the first."""
    dense = plain_labels(labels).rank("dense").fill_null(0).to_numpy().astype(np.int64)
    return np.asarray(dense - dense.min())


def units_of(keys: np.ndarray, is_time: bool) -> np.ndarray:
    """From the ranks of clusters or of times. Runs of neighbouring times are taken to be independent."""
    if not is_time:
        return np.asarray(keys % _MOST_UNITS)
    steps = keys - keys.min()
    count = int(steps.max()) + 1
    return np.asarray(steps * min(_TIME_BLOCKS, count) // count)


@dataclass(frozen=True)
class Split:
    """Arrays (n,) over the rows in use. `keys` ranks their clusters, their times or else the rows themselves.

    `fold` counts from 0, and is -1 in the rows that are never held out. `units` is None for independent rows.
    """

    places: np.ndarray
    keys: np.ndarray
    fold: np.ndarray
    y: Floats
    weights: Floats
    units: np.ndarray | None = None

    @classmethod
    def of(cls, table: pl.LazyFrame, model: Model, spec: Spec) -> Self:
        options, cluster = spec.validation, cluster_of(spec)
        assert options is not None
        column = spec.time.column if cluster is None and spec.time else cluster
        places, y, weights, labels = [], [], [], []
        for rows, _ in rows_in_use(table, model if column is None else reading(model, column)):
            places.append(rows.places)
            y.append(response_of(rows, model))
            weights.append(weights_of(rows, model))
            labels += [] if column is None else [rows.columns[column]]
        keys = ranks(pl.concat(labels)) if labels else np.arange(model.n_obs)
        count, is_time = int(keys.max()) + 1, follows_time(spec)
        fold = _folds_in_order(options, count)
        if len(np.unique(fold)) < options.count + (options.kind != "folds"):
            found = (
                counted(count, "row") if column is None else f"{counted(count, 'value')} of {quoted(column)}"
            )
            message = f"The job has {found}, too few to split for this validation."
            raise InputError(message, "too_few_rows", "/validation")
        if not is_time:
            seed = spec.inference.seed if options.seed is None else options.seed
            fold = np.random.default_rng(seed).permutation(fold)
        fold = fold[keys]
        units = None
        if column is not None:
            units = np.zeros(len(keys), np.int16)
            units[fold >= 0] = units_of(np.unique(keys[fold >= 0], return_inverse=True)[1], is_time)
        return cls(np.concatenate(places), keys, fold, np.concatenate(y), np.concatenate(weights), units)

    def training(self, fold: int, options: Validation) -> np.ndarray:
        """A mask of the rows that this fold's fit sees."""
        if options.kind != "rolling":
            return np.asarray(self.fold != fold)
        end = int(self.keys[self.fold == fold].min()) - (options.gap or 0)
        if end <= 0:
            message = f"The `gap` leaves no time to fit on before fold {fold + 1}. Use a shorter one."
            raise InputError(message, "too_few_rows", "/validation/gap")
        return (self.keys < end) & (self.keys >= end - (options.window or end))


def follows_time(spec: Spec) -> bool:
    """Whether the folds are runs of times."""
    return spec.time is not None and cluster_of(spec) is None


def _folds_in_order(options: Validation, count: int) -> np.ndarray:
    """Equal runs of `count` keys. The first of a rolling origin's runs is only trained on."""
    keys = np.arange(count)
    if options.share is not None:
        fold = np.where(keys >= count - round(options.share * count), 0, -1)
    elif options.kind == "rolling":
        fold = keys * (options.count + 1) // count - 1
    else:
        fold = keys * options.count // count
    return fold.astype(np.int8)
