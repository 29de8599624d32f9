"""ADMM's convex step by semismooth Newton on its dual. docs/method.md derives it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import nnls

from ..._support import Array
from .atoms import Atoms

_ZERO = 1e-60  # the bound of a pole that is switched off; never 0, to n_trimmed a division
_MAX_STEPS = 1000
_NEW_CONSTRAINTS = 10
_MAX_GUESSES = 12
_STIFF = 1e30
_NEAR = 0.03  # readings this close to a bound are likely to bind next


class InfeasibleGridError(ArithmeticError):
    """No combination of the grid poles of sane size agrees with the readings."""


class Point(NamedTuple):
    """A point of the paper's (w, d) space; `Atoms` gives the layout of w."""

    w: Array
    d: Array


class _Trial(NamedTuple):
    """The nearest point of the cone for given multipliers, and the dual objective there."""

    value: float
    w: Array
    d: Array
    limits: Array  # the magnitudes of the coefficients before clipping, or d where that is larger
    shrink: Array  # the share of each coefficient that clipping keeps
    pushed: Array  # the coefficients before clipping


class _WorkingSet:
    """The readings that may carry a multiplier, each held to one side of its interval."""

    def __init__(self, atoms: Atoms, rows: Array, sign: Array, bound: Array) -> None:
        self.rows, self.sign, self.bound = rows, sign, bound
        self.dynamic, self.groups = atoms.slots(rows)
        static = atoms.static.take(rows, 0)
        self.static_gram = static.dot(static.T)
        chunk = self.groups[:, -1]
        self.same_chunk = chunk == chunk[:, None]
        self.matrix = atoms.matrix(rows)
        self.transpose = self.matrix.T

    def hessian(self, trial: _Trial) -> Array:
        """A P' A', where P' is the derivative of the projection on the cone."""
        whole = np.floor(trial.shrink)  # 1 where a coefficient is not clipped, else 0
        clipped = 1 - whole
        # In each coefficient's own frame, the real part is radial and the imaginary tangential.
        # Where nothing is clipped P' is the identity, and any frame will do.
        turn = trial.pushed.conj() * (clipped / trial.limits) + whole
        turned = self.dynamic * turn.take(self.groups, 0)
        share = clipped * ((trial.d > _ZERO) / np.sqrt(np.add.reduce(clipped, initial=1)))
        pooled = np.add.reduce(turned.real * share.take(self.groups, 0), axis=1)
        weights = np.empty_like(turn)
        weights.real, weights.imag = whole, np.sqrt(trial.shrink)
        own = turned.view(float)
        own *= weights.view(float).take(self.groups, 0)
        forced, free = own[:, :-1].reshape(len(own), -1), own[:, -1]
        shared = forced.dot(forced.T) + pooled.dot(pooled.T) + self.static_gram
        return shared + self.same_chunk * free.dot(free.T)


class NewtonProjector:
    """Projects on {|w_ij| <= d_j} and {lower <= A w <= upper}, warm-started by the last call.

    The arrays are so small that the time goes into calling NumPy, so the code makes few calls.
    """

    def __init__(self, atoms: Atoms, lower: Array, upper: Array, tolerance: float) -> None:
        self._atoms, self._lower, self._upper = atoms, lower, upper
        self._tolerance = tolerance  # on the output at any reading
        self._set = _WorkingSet(atoms, np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))
        self._mu = self._last_mu = np.zeros(0)
        # Row k averages d0 with the k largest of ascending magnitudes; the last row is zero.
        self._shares = np.append(1 / np.arange(1, atoms.n_groups + 2), 0)[:, None]
        self._averages = np.tri(atoms.n_groups + 2, atoms.n_groups, -1)[:, ::-1] * self._shares

    def __call__(self, start: Point, limit: float = np.inf) -> Point:
        """Project `start`. With no `limit` on the distance, the set must not be empty."""
        self._start, self._floors = start.w, self._shares * start.d
        self._floors[-1] = _ZERO
        # ADMM's multipliers drift steadily, so continue their last move.
        sign, guess = self._set.sign, self._mu + (self._mu - self._last_mu) * (self._last_mu != 0)
        self._last_mu, self._mu = self._mu, sign * np.maximum(sign * guess, 0)
        trial, self._damping, accuracy = self._evaluate(self._mu), 1e-6, self._tolerance
        for _ in range(_MAX_STEPS):
            gradient = self._set.bound - self._set.matrix.dot(trial.w)
            # A multiplier at zero may have a gradient that pushes it the forbidden way.
            wanted = np.where(self._mu, np.abs(gradient), -self._set.sign * gradient)
            error = np.maximum.reduce(wanted, initial=0)
            if error <= accuracy:
                if violation := self._admit_violations(trial.w):
                    accuracy = max(violation / 4, self._tolerance)  # more may be waiting
                    continue
                if error <= self._tolerance:
                    return Point(trial.w, trial.d)
                accuracy = self._tolerance
            trial = self._step(trial, gradient)
            # By weak duality the squared distance is at least -2 * value.
            if trial.value < -(limit**2) / 2:
                break
        if limit < np.inf:
            raise InfeasibleGridError
        return Point(trial.w, trial.d)

    def _step(self, trial: _Trial, gradient: Array) -> _Trial:
        """One Newton step, shortened until the dual objective falls."""
        hessian = self._set.hessian(trial)
        step = _signed_newton_step(hessian, gradient, self._mu, self._set.sign, self._damping)
        slope, length, mu = gradient.dot(step), 1.0, self._mu + step
        while True:
            candidate = self._evaluate(mu)
            change = candidate.value - trial.value
            if change <= 1e-4 * length * slope + 1e-14 * abs(trial.value) or length < 1e-12:
                break
            length *= min(max(0.5 * length * slope / (length * slope - change), 0.05), 0.5)
            mu = self._mu + length * step
        self._mu = mu
        self._damping = (
            max(self._damping / 10, 1e-10) if length == 1 else min(self._damping / length, 1)
        )
        return candidate

    def _evaluate(self, mu: Array) -> _Trial:
        w = self._start - self._set.transpose.dot(mu)
        coefficients = self._atoms.coefficients(w)
        pushed, sizes = coefficients.copy(), np.abs(coefficients)
        levels = sizes.copy()
        levels.sort(axis=0)
        d = np.maximum.reduce(self._averages.dot(levels) + self._floors)
        limits = np.maximum(sizes, d)
        shrink = d / limits
        coefficients *= shrink
        return _Trial(
            (w.dot(w) + d.dot(d)) / 2 + mu.dot(self._set.bound), w, d, limits, shrink, pushed
        )

    def _admit_violations(self, w: Array) -> float:
        """Return the largest violation; if there is one, add the worst readings to the set."""
        output, working = self._atoms.output(w), self._set
        above = output - self._upper
        violation = np.maximum(above, self._lower - output)
        held = self._mu.nonzero()[0]
        violation[working.rows[held]] = -np.inf
        if np.maximum.reduce(violation) <= self._tolerance:
            return 0.0
        new = (violation > -_NEAR).nonzero()[0]
        new = new[violation[new].argsort()[-_NEW_CONSTRAINTS - len(held) // 4 :]]
        rows = np.concatenate([working.rows[held], new])
        sign = np.concatenate(
            [working.sign[held], np.where(above[new] == violation[new], 1.0, -1.0)]
        )
        bound = np.where(sign > 0, self._upper[rows], self._lower[rows])
        self._set = _WorkingSet(self._atoms, rows, sign, bound)
        fresh = np.zeros(len(new))
        self._mu = np.concatenate([self._mu[held], fresh])
        self._last_mu = np.concatenate([self._last_mu[held], fresh])
        return float(violation[new[-1]])


def _signed_newton_step(
    hessian: Array, gradient: Array, mu: Array, sign: Array, damping: float
) -> Array:
    """The step to the minimum of the quadratic model, with no multiplier changing sign."""
    diagonal = hessian.ravel()[:: len(mu) + 1]
    diagonal += damping * (diagonal + 1e-2)
    # Guess which multipliers end at zero, pin those by a stiff diagonal, and correct the guess.
    # That takes a solve or two, but can cycle; Lawson and Hanson's method cannot, but is slow.
    pinned = (mu == 0) & (sign * gradient > 0)
    for _ in range(_MAX_GUESSES):
        stiffness, system = _STIFF * pinned, hessian.copy()
        system.ravel()[:: len(mu) + 1] += stiffness
        step, failed = dposv(system.T, -gradient - stiffness * mu, overwrite_a=True)[1:]
        if failed:
            break
        wrong = sign * np.where(pinned, gradient + hessian.dot(step), mu + step) < 0
        if not np.count_nonzero(wrong):
            return np.where(pinned, -mu, step)
        pinned ^= wrong
    root, step, failed = dposv(hessian, -gradient)
    if failed:  # rounding has outgrown the damping
        return _signed_newton_step(hessian, gradient, mu, sign, 100 * damping)
    root = np.triu(root)
    return sign * nnls(root * sign, root.dot(mu + step), maxiter=30 * len(mu))[0] - mu
