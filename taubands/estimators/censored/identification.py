"""The quantiles that censoring leaves unknown, or too poorly known for bands and tests.

Rank alone is not enough. Where a level's true quantile lies wholly beyond the limit, noise usually leaves a
few of its rows active, and they pass for evidence. So a level must keep enough of them.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from taubands.compute.kernels import Floats, Mask
from taubands.errors import Notice
from taubands.estimators.protocol import Sheet
from taubands.inference.fit import Equations
from taubands.models.formula.coding import design_width
from taubands.models.model import Model
from taubands.solvers.fitted import Fitted
from taubands.solvers.warnings import name_quantiles
from taubands.wording import quoted_list

_TAIL_ROWS_PER_TERM, _FEW_ROWS = 15, 10
# Rows may be few for other reasons. Censoring is to blame where it leaves less than these shares of them.
_SOME_LOST, _HALF_LOST, _MOST_LOST = 0.9, 0.5, 0.25


def levels_of(model: Model, X: Floats) -> tuple[Mask, Mask]:
    """The rows (n, L) of each level of a factor or a dummy, and the columns of X (L, K) that rest on it."""
    widths = [variable.width for variable in model.variables]
    first = int(model.intercept)
    rows, columns = [], []
    for block in model.blocks:
        end = first + design_width(False, [block], widths)
        ones, own = X[:, first:end] == 1, np.eye(end - first, X.shape[1], first, dtype=bool)
        if (ones == X[:, first:end]).all():
            rows += [*ones.T, ~ones.any(axis=1)]
            columns += [*own, own.any(axis=0)]
        first = end
    return np.array(rows, bool).reshape(-1, len(X)).T, np.array(columns, bool).reshape(-1, X.shape[1])


class _ActiveDesign:
    """The active rows' Gram matrix and their number in each level, kept up from the rows that change."""

    def __init__(self, plain: Fitted, levels: tuple[Mask, Mask]) -> None:
        self._X = plain.sample.X
        self._whitener = plain.sample.whitening.whitener
        self._terms = (
            self._whitener.T @ plain.coding.differences(np.eye(len(self._whitener)))[:, plain.coding.columns]
        )
        self._members = levels[0]
        self._columns = levels[1][:, plain.coding.columns]
        self._copies = plain.sample.w if plain.weight_kind == "frequency" else np.ones(plain.n)
        self._sizes = np.array([self._copies @ level for level in self._members.T])
        self.rows = np.ones(plain.n, bool)
        self._kept = self._sizes.copy()
        self._gram = self._whitener.T @ (self._X.T @ self._X) @ self._whitener

    @property
    def count(self) -> float:
        return float(self._copies @ self.rows)

    def move_to(self, rows: Mask) -> None:
        changed = np.flatnonzero(rows != self.rows)
        self.rows = rows
        Q = self._X.take(changed, axis=0) @ self._whitener
        signs = np.where(rows[changed], 1.0, -1.0)
        self._gram += (Q.T * signs) @ Q
        self._kept += (signs * self._copies[changed]) @ self._members[changed]

    def free_terms(self) -> Mask:
        """Those that can change without moving the fit of any active row."""
        values, vectors = np.linalg.eigh(self._gram)
        loose = vectors[:, values <= 1e-8 * len(self._X)].T @ self._terms
        return np.asarray(np.linalg.norm(loose, axis=0) > 1e-6 * np.linalg.norm(self._terms, axis=0))

    def lost_terms(self, tail: float) -> Mask:
        """Those of levels with too few rows left. The share `tail` of them lies between fit and limit."""
        lost = (self._kept * tail < _FEW_ROWS) & (self._kept < _MOST_LOST * self._sizes)
        return np.asarray(self._columns[lost].any(axis=0))


@dataclass
class ActiveRows:
    """Their `shares` (J,) of the weight, their `counts` (J,), and the terms (J, k) they leave `unknown`."""

    shares: Floats
    counts: Floats
    unknown: Mask

    @classmethod
    def of(cls, equations: Equations, levels: tuple[Mask, Mask]) -> "ActiveRows":
        sample = equations.plain.sample
        side = equations.limits.side if equations.limits else 1
        J, k = equations.planes.shape
        found = cls(np.zeros(J), np.zeros(J), np.ones((J, k), bool))
        design = _ActiveDesign(equations.plain, levels)
        for j in equations.solved[::-side]:
            tau, active = equations.plain.taus[j], equations.active(j)
            design.move_to(active)
            found.unknown[j] = design.free_terms() | design.lost_terms(tau if side > 0 else 1 - tau)
            found.shares[j] = sample.w @ active / sample.weight
            found.counts[j] = design.count
        return found


@dataclass(frozen=True)
class Reliability:
    """The terms have effective `rows` (J, k) among the `active` ones, and `all_rows` (k,) in the sample."""

    active: ActiveRows
    taus: Floats
    rows: Floats
    all_rows: Floats

    @property
    def _tails(self) -> Floats:
        return np.minimum(self.taus, 1 - self.taus)

    def _thin_terms(self, share_left: float) -> Mask:
        return np.asarray(
            (self.rows * self._tails[:, None] < _FEW_ROWS) & (self.rows < share_left * self.all_rows)
        )

    @property
    def _few_active(self) -> Mask:
        active = self.active
        few = active.counts * self._tails < _TAIL_ROWS_PER_TERM * len(self.all_rows) - 1e-9
        return np.asarray(few & (active.shares < _SOME_LOST) & ~active.unknown.any(axis=1))

    @property
    def doubtful(self) -> Mask:
        """The quantiles that have an estimate, but stay out of bands and tests."""
        return np.asarray(self._few_active | self._thin_terms(_HALF_LOST).any(axis=1))

    def sheet(self) -> Sheet:
        active = self.active
        status = np.where(
            active.unknown.any(axis=1), "unidentified", np.where(self.doubtful, "thin", "identified")
        )
        columns = {
            "active_share": active.shares,
            "active_rows": active.counts.astype(np.int64),
            "status": status,
        }
        frame = pl.DataFrame({"quantile": self.taus, **columns})
        return Sheet("active_rows", "Rows whose fitted quantile lies inside the limit", frame)

    def warnings(self, names: list[str]) -> list[Notice]:
        def terms(marks: Mask) -> str:
            return quoted_list([names[c] for c in np.flatnonzero(marks.any(axis=0))], 10)

        taus, unknown = self.taus, self.active.unknown
        warnings = []
        if (lost := unknown.any(axis=1)).any():
            some = unknown[lost & ~unknown.all(axis=1)]
            which = terms(some) if len(some) else "any term"
            message = (
                f"At {name_quantiles(taus[lost])}, the fitted quantile lies beyond the limit in too many "
                f"rows to determine {which}. All estimates are null there. Keep to quantiles further from "
                "the limit, or merge or leave out levels that are nearly all censored."
            )
            warnings.append(Notice(code="not_identified", message=message))
        if (few := self._few_active).any():
            message = (
                f"At {name_quantiles(taus[few])}, as few as {self.active.counts[few].min():,.0f} rows have a "
                "fitted quantile inside the limit, which leaves under 15 per coefficient in the tail. The "
                "estimates may be far off, and stay out of uniform bands and tests."
            )
            warnings.append(Notice(code="few_active_rows", message=message))
        if (thin := self._thin_terms(_SOME_LOST)).any():
            message = (
                f"At {name_quantiles(taus[thin.any(axis=1)])}, censoring leaves as few as "
                f"{self.rows[thin].min():,.0f} rows in effect to determine {terms(thin)}, so errors may "
                "be much too small."
            )
            if len(apart := taus[self._thin_terms(_HALF_LOST).any(axis=1)]):
                message += f" Uniform bands and tests leave out {name_quantiles(apart)}."
            warnings.append(Notice(code="thin_term", message=message))
        return warnings
