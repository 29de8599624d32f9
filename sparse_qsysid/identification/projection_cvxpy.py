"""ADMM's convex step as a second-order cone program, for a general solver."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse

from .._support import Array, import_extra
from .atoms import Atoms
from .observations import OPEN
from .projection import MAX_DISTANCE, InfeasibleGridError, Point


class CvxpyProjector:
    """The projection of `NewtonProjector`, compiled once with the start as its only parameter."""

    def __init__(self, atoms: Atoms, lower: Array, upper: Array, solver: str) -> None:
        cp = import_extra("cvxpy", "cvxpy")
        import_extra(solver, "cvxpy")
        self._solver, self._shape = solver.upper(), (atoms.n_groups, len(atoms.modes))
        self._failure = cp.SolverError
        # One real vector: real parts, imaginary parts of the pairs, static terms, bounds.
        self._paired = np.tile(atoms.modes.imag > 0, atoms.n_groups)
        sizes = [len(self._paired), self._paired.sum(), atoms.static.shape[1], len(atoms.modes)]
        self._cuts = np.cumsum(sizes)[:-1]
        self._x, self._start = cp.Variable(sum(sizes)), cp.Parameter(sum(sizes))
        real, imaginary, _, bounds = (
            self._x[i] for i in np.split(np.arange(sum(sizes)), self._cuts)
        )
        mode = np.tile(np.arange(len(atoms.modes)), atoms.n_groups)
        pairs, singles = np.flatnonzero(self._paired), np.flatnonzero(~self._paired)

        # An output variable keeps the dense rows from appearing once for each side of a cell.
        output = cp.Variable(len(lower))
        below, above = np.flatnonzero(lower > -OPEN / 2), np.flatnonzero(upper < OPEN / 2)
        constraints = [output == self._matrix(atoms) @ self._x[: self._cuts[-1]]]
        if len(below):
            constraints.append(output[below] >= lower[below])
        if len(above):
            constraints.append(output[above] <= upper[above])
        if len(singles):
            limit = bounds[mode[singles]]
            constraints += [real[singles] <= limit, -real[singles] <= limit]
        if len(pairs):
            constraints.append(cp.SOC(bounds[mode[pairs]], cp.vstack([real[pairs], imaginary])))
        # ECOS has no quadratic objective, and the plain norm is its best conditioned cone.
        distance = cp.norm if solver == "ecos" else cp.sum_squares
        self._problem = cp.Problem(cp.Minimize(distance(self._x - self._start)), constraints)

    def _matrix(self, atoms: Atoms) -> sparse.csc_array:
        n_readings, _, n_modes = atoms.dynamic.shape
        columns = atoms.groups()[:, :, None] * n_modes + np.arange(n_modes)
        rows = np.broadcast_to(np.arange(n_readings)[:, None, None], columns.shape)
        alive = np.abs(atoms.dynamic) > 1e-12  # free responses die out
        entries = atoms.dynamic[alive], (rows[alive], columns[alive])
        matrix = sparse.csc_array(entries, shape=(n_readings, len(self._paired)))
        parts = [matrix.real, matrix.imag[:, self._paired], sparse.csc_array(atoms.static)]
        return sparse.hstack(parts, format="csc")

    def __call__(self, start: Point) -> Point:
        flat = start.coefficients.ravel()
        parts = [flat.real, flat.imag[self._paired], start.static, start.bounds]
        self._start.value = np.concatenate(parts)
        try:
            with warnings.catch_warnings():
                # ADMM tolerates an inexact step, and the final model is checked on its own.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver=self._solver)
        except self._failure as error:
            raise InfeasibleGridError from error
        solution = self._x.value
        if solution is None or np.linalg.norm(solution - self._start.value) > MAX_DISTANCE:
            raise InfeasibleGridError
        real, imaginary, static, bounds = np.split(solution, self._cuts)
        coefficients = real.astype(complex)
        coefficients[self._paired] += 1j * imaginary
        return Point(coefficients.reshape(self._shape), static, bounds)
