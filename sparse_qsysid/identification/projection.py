"""ADMM's convex step by semismooth Newton on its dual. docs/method.md derives it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .._support import Array
from .atoms import Atoms

# Data is scaled to unit size, so coefficients this far away only cancel each other.
MAX_DISTANCE = 1e4
_TOLERANCE = 1e-7
_MAX_STEPS = 500
_NEW_CONSTRAINTS = 10


class InfeasibleGridError(ArithmeticError):
    """No combination of the grid poles of sane size agrees with the readings."""


class Point(NamedTuple):
    """A point of the paper's (w, d) space."""

    coefficients: Array  # complex (groups, modes)
    static: Array
    bounds: Array  # (modes,)


class _Trial(NamedTuple):
    """The nearest point of the cone for given multipliers, and the dual objective there."""

    value: float
    point: Point
    pushed: Array  # coefficients before clipping
    sizes: Array  # their magnitudes
    shrink: Array  # the share of each that clipping keeps


class NewtonProjector:
    """Projects on {|w_ij| <= d_j} and {lower <= A w <= upper}, warm-started by the last call."""

    def __init__(self, atoms: Atoms, lower: Array, upper: Array) -> None:
        self._atoms, self._lower, self._upper = atoms, lower, upper
        self._real = atoms.dynamic.view(float)
        self._forced = np.ascontiguousarray(self._real[:, :-1].reshape(len(lower), -1))
        self._free = np.ascontiguousarray(self._real[:, -1])
        self._groups = atoms.groups()
        self._own_chunk = np.arange(len(lower)) * atoms.n_chunks + atoms.chunk
        self._chunks = np.arange(atoms.n_chunks)[:, None]
        self._counts = np.arange(2.0, atoms.n_groups + 2)[:, None]
        self._multipliers = np.zeros(len(lower))

    def __call__(self, start: Point) -> Point:
        rows = self._multipliers.nonzero()[0]
        mu = self._multipliers[rows]
        bound = np.where(mu > 0, self._upper[rows], self._lower[rows])
        trial = self._evaluate(start, rows, mu, bound)
        # By weak duality the squared distance is at least |start|^2 - 2 * value.
        unbounded = (sum(np.vdot(x, x).real for x in start) - MAX_DISTANCE**2) / 2
        damping = 1e-6
        for _ in range(_MAX_STEPS):
            output = self._output(trial.point)
            rows, sign = self._working_set(output)
            bound = np.where(sign > 0, self._upper[rows], self._lower[rows])
            gradient = bound - output[rows]
            if np.abs(gradient).max(initial=0) <= _TOLERANCE:
                return trial.point
            mu = self._multipliers[rows]
            step = _signed_newton_step(self._hessian(trial, rows), gradient, mu, sign, damping)
            slope, length = gradient @ step, 1.0
            rounding = 1e-14 * (abs(trial.value) + 1)
            while True:
                candidate = self._evaluate(start, rows, mu + length * step, bound)
                excess = candidate.value - trial.value - length * slope
                if excess <= -0.9999 * length * slope + rounding or length < 1e-12:
                    break
                length *= min(max(-0.5 * length * slope / excess, 0.05), 0.5)
            damping = max(damping / 10, 1e-12) if length == 1 else min(damping / length, 1.0)
            self._multipliers[rows] = mu + length * step
            trial = candidate
            if trial.value < unbounded:
                break
        raise InfeasibleGridError

    def _evaluate(self, start: Point, rows: Array, mu: Array, bound: Array) -> _Trial:
        n_inputs = self._atoms.n_inputs
        pushed = start.coefficients.copy()
        real = pushed.view(float)
        real[:n_inputs] -= (mu @ self._forced.take(rows, 0)).reshape(n_inputs, -1)
        real[n_inputs:] -= ((self._atoms.chunk[rows] == self._chunks) * mu) @ self._free.take(
            rows, 0
        )
        static = start.static - mu @ self._atoms.static.take(rows, 0)
        sizes = np.abs(pushed)
        levels = np.sort(sizes, axis=0)[::-1].cumsum(axis=0)
        levels += start.bounds
        levels /= self._counts
        bounds = np.maximum(levels.max(axis=0, initial=0), start.bounds)
        sizes += 1e-150
        shrink = np.minimum(bounds / sizes, 1)
        coefficients = pushed * shrink
        norm = np.vdot(coefficients, coefficients).real + static @ static + bounds @ bounds
        point = Point(coefficients, static, bounds)
        return _Trial(norm / 2 + mu @ bound, point, pushed, sizes, shrink)

    def _output(self, point: Point) -> Array:
        n_inputs = self._atoms.n_inputs
        real = point.coefficients.view(float)
        if len(real) < 8:  # one matrix product beats a gather
            free = (self._free @ real[n_inputs:].T).take(self._own_chunk)
        else:
            free = np.einsum("ij,ij->i", self._free, real[self._groups[:, -1]])
        return self._forced @ real[:n_inputs].ravel() + self._atoms.static @ point.static + free

    def _working_set(self, output: Array) -> tuple[Array, Array]:
        """Readings with a multiplier and the worst violated others, and the side each is on."""
        held = self._multipliers.nonzero()[0]
        above = output - self._upper
        violation = np.maximum(above, self._lower - output)
        violation[held] = 0
        new = (violation > _TOLERANCE).nonzero()[0]
        if len(new) > (room := _NEW_CONSTRAINTS + len(held) // 4):
            new = new[violation[new].argsort()[-room:]]
        sign = np.sign(np.concatenate([self._multipliers[held], above[new]]))
        return np.concatenate([held, new]), sign

    def _hessian(self, trial: _Trial, rows: Array) -> Array:
        """A P' A', where P' is the derivative of the projection on the cone."""
        live = trial.point.bounds.nonzero()[0]
        shrink = trial.shrink.take(live, 1)
        clipped = shrink < 1
        turn = (trial.pushed.take(live, 1) / trial.sizes.take(live, 1)).conj()
        turn[~clipped] = 1  # P' is the identity there, in any frame
        groups = self._groups.take(rows, 0)
        # In each coefficient's own frame, the real part is radial and the imaginary tangential.
        turned = self._atoms.dynamic.take(rows, 0).take(live, 2) * turn.take(groups, 0)
        share = clipped / np.sqrt(clipped.sum(axis=0) + 1)
        pooled = (turned.real * share.take(groups, 0)).sum(axis=1)
        weights = (~clipped + 1j * np.sqrt(shrink)).view(float)
        own = turned.view(float) * weights.take(groups, 0)
        forced = own[:, :-1].reshape(len(rows), -1)
        shared = np.concatenate([forced, pooled, self._atoms.static.take(rows, 0)], axis=1)
        chunk, free = groups[:, -1], own[:, -1]
        return shared @ shared.T + (chunk == chunk[:, None]) * (free @ free.T)


def _signed_newton_step(
    hessian: Array, gradient: Array, mu: Array, sign: Array, damping: float
) -> Array:
    """A descent step on the quadratic model along which no multiplier changes sign.

    It follows the Newton direction until a multiplier reaches zero, holds that one there, and
    solves again. Each solve is far cheaper than a new Hessian.
    """
    diagonal = hessian.ravel()[:: len(mu) + 1]
    diagonal += damping * (diagonal + 1e-2)
    step, free = np.zeros(len(mu)), np.arange(len(mu))
    matrix, residual, room = hessian, gradient, mu * sign
    while len(free):
        direction = dposv(matrix, -residual)[1]
        speed = direction * -sign
        crossing = (speed > room).nonzero()[0]
        if not len(crossing):
            step[free] += direction
            break
        reach = room[crossing] / speed[crossing]
        length = reach.min()
        step[free] += length * direction
        stopped = crossing[reach <= length]
        step[free[stopped]] = -mu[free[stopped]]
        keep = np.ones(len(free), dtype=bool)
        keep[stopped] = False
        keep = keep.nonzero()[0]
        free, sign, room = free[keep], sign[keep], np.maximum(room - length * speed, 0)[keep]
        matrix, residual = matrix.take(keep, 0).take(keep, 1), (1 - length) * residual[keep]
    return step
