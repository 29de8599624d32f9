"""ADMM's convex step as a second-order cone program, for a general solver."""

from __future__ import annotations

import warnings

import numpy as np

from ..._utils.support import WARNINGS_LOCK, Array, import_extra
from .atoms import Atoms
from .projection import InfeasibleGridError


class CvxpyProjector:
    """The projection of `NewtonProjector`, compiled once with the start as its only parameter."""

    def __init__(self, atoms: Atoms, lower: Array, upper: Array, solver: str) -> None:
        cp = import_extra("cvxpy", "cvxpy")
        import_extra(solver, "cvxpy")
        self._solver, self._failure = solver.upper(), cp.SolverError
        # The variable is a point without its padding, or the imaginary parts of real poles.
        used = np.zeros(atoms.shape)
        atoms.coefficients(used)[:] = 1 + 1j * (atoms.modes.imag > 0)
        atoms.static(used)[:] = atoms.bounds(used)[:] = 1
        self._used = used > 0
        self._x = x = cp.Variable(int(used.sum()))
        self._start = cp.Parameter(x.size)
        place = np.cumsum(used).reshape(used.shape) - 1
        real = atoms.coefficients(place).real.astype(int).ravel()
        limit = np.tile(atoms.bounds(place).astype(int), atoms.n_groups)
        paired = np.tile(atoms.modes.imag > 0, atoms.n_groups)
        matrix = atoms.matrix().tocsc()[:, self._used.ravel()]
        matrix.data[np.abs(matrix.data) < 1e-12] = 0  # free responses that have died out
        matrix.eliminate_zeros()

        # An output variable keeps the dense rows from appearing once for each side of a cell.
        output = cp.Variable(len(lower))
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        constraints = [output == matrix @ x]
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

    def __call__(self, start: Array, limit: float = np.inf) -> Array:
        self._start.value = start[self._used]
        try:
            with WARNINGS_LOCK, warnings.catch_warnings():
                # ADMM tolerates an inexact step, and the final model is checked on its own.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver=self._solver)
        except self._failure as error:
            raise InfeasibleGridError from error
        solution = self._x.value
        if solution is None or np.linalg.norm(solution - self._start.value) > limit:
            raise InfeasibleGridError
        point = np.zeros(start.shape)
        point[self._used] = solution
        return point
