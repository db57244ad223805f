"""The law of a studentised estimate in a small sample: Student's, made asymmetric. It loads no kernel.

An interval reaches exp(asymmetry) times as far upward as Student's would, and exp(-asymmetry) times as far
downward. The constants were calibrated by simulation at the 95% level, not derived.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict
from scipy.special import ndtr, ndtri, stdtr, stdtrit

Floats = NDArray[np.float64]

_LEAST_DF, _DF_PER_ROW, _MOST_DF = 3.0, 5.0, 1e7
_REFIT_DF = 2.0  # for each effective cluster: refits carry part of the clusters' noise themselves
_ASYMMETRY_PER_SKEWNESS, _MOST_ASYMMETRY = 0.7, 0.5


@dataclass(frozen=True)
class EffectiveSize:
    """How much information lies behind each of m estimates. Arrays are (m,), or (J, m) if that varies.

    `rows` and `clusters` count the units that carry the estimate's variance, and `skewness` is that of the
    rows' parts in it. `errors` are in proportion to the standard errors.
    """

    rows: Floats
    clusters: Floats
    skewness: Floats
    errors: Floats

    def take(self, columns: Any) -> "EffectiveSize":
        return EffectiveSize(*(values[..., columns] for values in vars(self).values()))


@dataclass(frozen=True)
class StudentLaw:
    """The degrees of freedom `df` and the `asymmetry`, both (J, m), of m curves.

    `cluster_df` (m,) is the part of the degrees of freedom that the scores' variance alone would leave.
    """

    df: Floats
    asymmetry: Floats
    cluster_df: Floats

    @classmethod
    def of(cls, size: EffectiveSize, taus: Floats, windows: Floats | None) -> "StudentLaw":
        """H rests on the share 2 `windows` (J,) of the rows. Refits estimate no H, and have no windows."""
        cluster_df = cluster_degrees(size.clusters, windows)
        df, asymmetry = _df_and_asymmetry(size.rows, cluster_df, size.skewness, taus[:, None], windows)
        least = np.fmin.reduce(np.atleast_2d(cluster_df), initial=np.inf)
        return cls(np.broadcast_to(df, asymmetry.shape), asymmetry, least)

    @classmethod
    def symmetric(cls, df: Floats) -> "StudentLaw":
        return cls(df, np.zeros(df.shape), np.full(df.shape[1], np.inf))

    def take(self, columns: Any) -> "StudentLaw":
        return StudentLaw(self.df[:, columns], self.asymmetry[:, columns], self.cluster_df[columns])

    def normal_scores(self, studentised: Floats) -> Floats:
        """Studentised estimates (J, m) less their true values, as the normal scores with the same tails."""
        sizes = np.abs(studentised) * np.exp(self.asymmetry * np.sign(studentised))
        scores = -ndtri(stdtr(self.df, -sizes))
        far = np.sqrt(
            self.df * np.log1p(np.minimum(sizes, 1e150) ** 2 / self.df)
        )  # where the tail underflows
        return np.asarray(np.sign(studentised) * np.where(np.isinf(scores), far, scores))


def cluster_degrees(effective_clusters: Floats, windows: Floats | None) -> Floats:
    return effective_clusters * (_REFIT_DF if windows is None else 1.0)


def _df_and_asymmetry(
    rows: Floats, cluster_df: Floats, skewness: Floats, taus: Floats, windows: Floats | None
) -> tuple[Floats, Floats]:
    """Satterthwaite's sum of the noise in S and in H. `taus` is (J, 1), and the results are (J, m).

    A sample quantile in a tail errs towards the centre more often than not, and has a smaller error then.
    """
    noise = 1 / cluster_df
    if windows is not None:
        noise = noise + 1 / (_LEAST_DF + _DF_PER_ROW * (windows[:, None] * rows))
    tails = (2 * taus - 1) / np.sqrt(taus * (1 - taus))
    asymmetry = np.clip(_ASYMMETRY_PER_SKEWNESS * (tails * skewness), -_MOST_ASYMMETRY, _MOST_ASYMMETRY)
    return 1 / np.maximum(noise, 1 / _MOST_DF), asymmetry


def student_values(critical: Floats | float, df: Floats) -> Floats:
    """Student's values with the tails of these normal ones."""
    return np.asarray(-stdtrit(df, ndtr(-critical)))


def quick_student_values(critical: Floats | float, df: Floats) -> Floats:
    """The same by Wallace's formula, for millions of predictions: within 1% from five degrees of freedom."""
    scaled = critical * (8 * df + 3) / (8 * df + 1)
    return np.sqrt(df * np.expm1(scaled**2 / df))


class PredictionLaw(BaseModel):
    """What a result keeps of its rows, to tell the law of x'b(t) for any x. The field names are stored.

    x'b is the fit at the `mean` of x, plus each coefficient times its distance from there. The next four
    lists describe those parts, the fit at the mean first: their errors up to a factor, the reciprocals of
    their effective rows and of their clusters' degrees of freedom, and their skewness. Each holds a list for
    every quantile if the rows that count differ between quantiles.
    """

    model_config = ConfigDict(allow_inf_nan=False)

    mean: list[float]
    sizes: list[float] | list[list[float]]
    per_row: list[float] | list[list[float]]
    per_cluster: list[float] | list[list[float]]
    skew: list[float] | list[list[float]]
    windows: list[float] | None

    @classmethod
    def of(cls, mean: Floats, parts: EffectiveSize, windows: Floats | None) -> "PredictionLaw":
        def listed(values: Floats) -> Any:
            return np.nan_to_num(values).tolist()

        return cls(
            mean=listed(mean),
            sizes=listed(parts.errors),
            per_row=listed(1 / parts.rows),
            per_cluster=listed(1 / cluster_degrees(parts.clusters, windows)),
            skew=listed(parts.skewness),
            windows=None if windows is None else listed(windows),
        )

    @classmethod
    def stored_in(cls, encoding: dict[str, Any]) -> "PredictionLaw | None":
        stored = encoding.get("backing") or encoding.get("backing_by_quantile")
        return None if stored is None else cls.model_validate(stored)

    def for_storage(self) -> dict[str, Any]:
        """Entries of a result's `encoding`. Earlier clients take only flat lists under `backing`."""
        return {"backing" if np.ndim(self.sizes) == 1 else "backing_by_quantile": self.model_dump()}

    def at(self, X: Floats, taus: Floats) -> tuple[Floats, Floats]:
        """The degrees of freedom and the asymmetry (rows, J) for X (rows, K)."""
        offsets = np.column_stack([np.ones(len(X)), X - self.mean])
        lists = (np.atleast_2d(values) for values in (self.sizes, self.per_row, self.per_cluster, self.skew))
        rows, cluster_df, skewness = np.stack(
            [_mix(offsets, *each) for each in zip(*lists, strict=True)], axis=1
        )
        windows = None if self.windows is None else np.array(self.windows)
        df, asymmetry = _df_and_asymmetry(rows, cluster_df, skewness, taus[:, None], windows)
        return df.T, asymmetry.T


def _mix(offsets: Floats, sizes: Floats, per_row: Floats, per_cluster: Floats, skew: Floats) -> Floats:
    """The effective rows, cluster degrees and skewness (3, rows), by the parts' shares of variance."""
    parts = offsets * sizes
    parts /= np.maximum(np.abs(parts).max(axis=1, keepdims=True), 1e-300)
    parts /= np.maximum(np.linalg.norm(parts, axis=1, keepdims=True), 1.0)
    shares = parts**2
    # Even symmetric parts gain a skewness when that of the mean is added to them.
    skewness = parts**3 @ skew + 3 * parts[:, 0] * (1 - shares[:, 0]) * skew[0]
    with np.errstate(divide="ignore"):
        return np.array([1 / (shares @ per_row), 1 / (shares @ per_cluster), skewness])
