"""Square systems whose matrix is a basis. Where the other factors have many levels, it is mostly zeros."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from taubands.compute.kernels import Floats

_LEAST_SPARSE = 250  # rows, below which a dense factor costs less
_MOST_FILLED = 0.05
_COLUMNS = 32  # solved at once, so that they stay in the cache


def solve_basis(basis: Floats, heights: Floats) -> Floats:
    """The plane (p,) that has those heights. Raises LinAlgError for a singular basis."""
    factor = _sparse_factor(basis)
    return np.asarray(np.linalg.solve(basis, heights) if factor is None else factor.solve(heights))


def edges_of(basis: Floats) -> Floats:
    """The transposed inverse: row j raises the fit by one at basis row j alone. Raises as `solve_basis`."""
    factor, p = _sparse_factor(basis), len(basis)
    if factor is None:
        return np.ascontiguousarray(np.linalg.inv(basis).T)
    edges = np.eye(p)
    for first in range(0, p, _COLUMNS):
        block = edges[first : first + _COLUMNS]
        block[:] = factor.solve(block.T).T
    return edges


def _sparse_factor(basis: Floats) -> SuperLU | None:
    """None where a dense one would be faster."""
    if len(basis) < _LEAST_SPARSE:
        return None
    places = np.flatnonzero(basis != 0)
    if len(places) > _MOST_FILLED * basis.size:
        return None
    rows, columns = np.divmod(places, len(basis))
    try:
        return splu(sparse.csc_array((basis[rows, columns], (rows, columns)), basis.shape))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
