"""ADMM's convex step as a second-order cone program, for a general solver."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse

from ..._support import Array, import_extra
from ..records import OPEN
from .atoms import Atoms
from .projection import InfeasibleGridError, Point


class CvxpyProjector:
    """The projection of `NewtonProjector`, compiled once with the start as its only parameter."""

    def __init__(self, atoms: Atoms, lower: Array, upper: Array, solver: str) -> None:
        cp = import_extra("cvxpy", "cvxpy")
        import_extra(solver, "cvxpy")
        self._solver, self._failure = solver.upper(), cp.SolverError
        # The variable is w, without the imaginary parts of real poles' coefficients, and then d.
        mode = np.tile(np.arange(len(atoms.modes)), atoms.n_groups)
        paired = atoms.modes.imag[mode] > 0
        self._used = np.ones(atoms.size, dtype=bool)
        self._used[1 : 2 * len(mode) : 2] = paired
        n_used = int(self._used.sum())
        self._x = x = cp.Variable(n_used + len(atoms.modes))
        self._start = cp.Parameter(x.size)
        real, limit = np.cumsum(self._used)[: 2 * len(mode) : 2] - 1, n_used + mode
        matrix = sparse.csc_array(atoms.matrix(np.arange(len(lower))))[:, self._used]
        matrix.data[np.abs(matrix.data) < 1e-12] = 0  # free responses that have died out
        matrix.eliminate_zeros()

        # An output variable keeps the dense rows from appearing once for each side of a cell.
        output = cp.Variable(len(lower))
        below, above = np.flatnonzero(lower > -OPEN / 2), np.flatnonzero(upper < OPEN / 2)
        constraints = [output == matrix @ x[:n_used]]
        if len(below):
            constraints.append(output[below] >= lower[below])
        if len(above):
            constraints.append(output[above] <= upper[above])
        if not paired.all():
            constraints += [sign * x[real[~paired]] <= x[limit[~paired]] for sign in (1, -1)]
        if paired.any():
            parts = cp.vstack([x[real[paired]], x[real[paired] + 1]])
            constraints.append(cp.SOC(x[limit[paired]], parts))
        # ECOS has no quadratic objective, and the plain norm is its best conditioned cone.
        distance = cp.norm if solver == "ecos" else cp.sum_squares
        self._problem = cp.Problem(cp.Minimize(distance(self._x - self._start)), constraints)

    def __call__(self, start: Point, limit: float = np.inf) -> Point:
        self._start.value = np.concatenate([start.w[self._used], start.d])
        try:
            with warnings.catch_warnings():
                # ADMM tolerates an inexact step, and the final model is checked on its own.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver=self._solver)
        except self._failure as error:
            raise InfeasibleGridError from error
        solution = self._x.value
        if solution is None or np.linalg.norm(solution - self._start.value) > limit:
            raise InfeasibleGridError
        w = np.zeros(len(self._used))
        w[self._used], d = np.split(solution, [self._used.sum()])
        return Point(w, d)
