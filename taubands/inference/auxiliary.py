"""Errors of the auxiliary fits that an estimator makes on its way, under whatever design the rows have."""

import numpy as np
from scipy.special import ndtri

from taubands.compute.kernels import Floats, Integers
from taubands.compute.rounds import Here
from taubands.inference.density.scales import Scales
from taubands.inference.effective_size import DesignInformation
from taubands.inference.fit import multiply_by_psi
from taubands.inference.influence import influence_variances
from taubands.inference.sandwich.common import Setting
from taubands.inference.scores.block import ScoreBlock
from taubands.inference.small_sample import student_values
from taubands.solvers.sample.density import density_matrices, invert_densities
from taubands.solvers.sample.residuals import Block
from taubands.solvers.sample.rows import fit_roundings
from taubands.solvers.sample.working import Sample


def total_variance(scores: Floats, count: float, setting: Setting) -> float:
    """That of the weighted sum of `scores` (n, m), which is zero, added over its m columns.

    The rows stand for `count` observations.
    """
    sampling = setting.sampling
    units = sampling.n_clusters or count
    variance = float(np.trace(sampling.covariance(sampling.unit_scores(scores))))
    return variance if sampling.n_means else variance * units / (units - 1)


class OffsetFits:
    """Plain fits of y - a d on the columns of `sample`, for many values of a. It has their response y.

    It tests the last coefficient of each, by Powell's errors and the normal or Student value `critical`.
    """

    def __init__(self, sample: Sample, d: Floats, count: float, setting: Setting) -> None:
        self._sample = sample
        self._count = count
        self._setting = setting
        self._columns = sample.X
        self.critical = float(-ndtri((1 - setting.options.level) / 2))
        # With d as a further column, each fit is a plane for y itself.
        lengths = np.r_[np.linalg.norm(sample.whitening.inverse, axis=0), np.abs(d).mean()]
        whitening = sample.whitening._replace(inverse=np.diag(lengths))
        self._joint = sample._replace(X=np.column_stack([sample.X, d]), whitening=whitening)
        if setting.options.corrected and not setting.sampling.has_independent_rows:
            k = sample.X.shape[1]
            rows = Here(ScoreBlock(sample, 1, setting.progress, setting.sampling))
            information = DesignInformation(
                rows, setting.sampling, sample.whitening.whitener, Scales.constant(k)
            )
            if len(information.shifts):
                self._columns = sample.X + information.shifts[setting.sampling.units]
            clusters = information.effective_size("offset fits", np.eye(k)[:, -1:]).clusters
            self.critical = student_values(self.critical, np.minimum(clusters, 1e15)).item()

    def errors(self, tau: float, planes: Floats) -> Floats:
        """(T,), for `planes` (T, k + 1) that end with their a. NaN where H is singular."""
        joint, options, progress = self._joint, self._setting.options, self._setting.progress
        rows = Here(Block(joint, 1, progress))
        taus = np.full(len(planes), tau)
        matrices = density_matrices(rows, joint, taus, planes, len(joint.y), self._count, options.bandwidth)
        directions = invert_densities(matrices[:, :-1, :-1], self._sample.whitening.whitener)[:, -1].T
        roundings = fit_roundings(planes, joint.whitening.inverse)

        def influence(some: Integers) -> Floats:
            values = self._columns.take(some, axis=0) @ directions
            if not options.robust:
                return np.asarray(values * (tau - tau**2) ** 0.5)
            multiply_by_psi(
                values, joint.y[some], joint.X.take(some, axis=0) @ planes.T, taus, roundings, False
            )
            return np.asarray(values)

        return np.sqrt(
            np.maximum(influence_variances(influence, len(planes), self._setting.sampling, progress), 0)
        )
