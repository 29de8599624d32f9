"""ADMM's convex step, by the built-in solver."""

from __future__ import annotations

import numpy as np

from ..._utils.support import Array
from ..kernels import cone
from .atoms import Atoms


class InfeasibleGridError(ArithmeticError):
    """No combination of the grid poles of sane size agrees with the readings."""


class NewtonProjector:
    """Projects on {|w_ij| <= d_j} and {lower <= A w <= upper}, warm-started by the last call."""

    def __init__(self, atoms: Atoms, lower: Array, upper: Array, tolerance: float) -> None:
        cells = np.array([lower, upper])
        self._problem = atoms.weights, atoms.groups, cells, atoms.n_groups, len(atoms.modes)
        self._tolerance = float(tolerance)  # on the output at any reading
        self._working_set = np.zeros((2, len(lower)), dtype=np.int64), np.zeros((5, len(lower)))
        self._size = 0

    def __call__(self, start: Array, limit: float = np.inf) -> Array:
        """Project `start`. With no `limit` on the distance, the set must not be empty."""
        point = np.empty(start.shape)
        self._size, converged = cone.project(
            *self._problem, start, self._tolerance, limit, *self._working_set, self._size, point
        )
        if not converged and limit < np.inf:
            raise InfeasibleGridError
        return point
