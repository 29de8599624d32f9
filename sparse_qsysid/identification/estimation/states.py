"""Each chunk's initial state, from its readings and a prior, for a system that is fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..kernels import state_space
from ..records import Records
from .damping import next_damping
from .losses import Hinge, Likelihood, Loss, Terms, worst
from .normal_equations import NO_FILTER

_TAME = 25.0  # squared deviations from the prior, for each state, that agreement may cost
_ROBUST = 4.0  # of log-likelihood beyond which a reading's pull fades
_MAX_STEPS = 60


class StatePrior(NamedTuple):
    """A chunk's state is ``mean + spread @ z``, where z is standard normal."""

    mean: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class FreeResponses:
    """The outputs ``C @ A**k @ spread @ z``, to be placed in the cells of some data.

    Outputs are in units of their white noise. Each chunk is a small problem of its own, and all
    are solved side by side.
    """

    A: Array
    C: Array
    spread: Array

    def output(self, z: Array, data: Records) -> Array:
        output, no_inputs = np.zeros(data.lower.shape), np.zeros((0, len(self.A)))
        system = self.A, self.C, no_inputs
        states = z @ self.spread.T
        state_space.simulate(*system, data.inputs, data.starts, states, output)
        return output

    def lifetime(self, order: int, longest: int) -> int:
        """Samples after which the first `order` states have no effect left, up to `longest`."""
        power, length = self.A[:order, :order], 1
        size = np.abs(self.C).max() * np.abs(self.spread).max()
        while length < longest and np.abs(power).max(initial=0) * size > 1e-13:
            power, length = power @ power, 2 * length
        return length

    def most_probable(self, z: Array, data: Records, loss: Loss) -> tuple[Array, Array]:
        """Newton's method from `z`, with a step length for each chunk. Also gives the Hessians."""
        z, hessians = z.copy(), np.zeros((*z.shape, z.shape[1]))
        pending, damping = np.arange(len(z)), np.ones(len(z))
        costs = np.full(len(z), np.inf)
        steps = np.zeros(z.shape)
        decrements = np.zeros(len(z))
        for _ in range(_MAX_STEPS):
            trial = z[pending] + steps[pending] / damping[pending, None]
            cost, gradient, hessian = self._expand(trial, data, loss)
            better = cost <= costs[pending]
            moved = pending[better]
            z[moved] = trial[better]
            costs[moved] = cost[better]
            hessians[moved] = hessian[better]
            steps[moved] = np.linalg.solve(hessian[better], -gradient[better, :, None])[..., 0]
            decrements[moved] = -np.einsum("ij,ij->i", gradient[better], steps[moved])
            damping[pending] = next_damping(damping[pending], better, relaxation=4.0)
            going = decrements[pending] / damping[pending] > 1e-5
            if not going.any():
                break
            if not going.all():
                pending, data = pending[going], _chunks(data, going)
        return z, hessians

    def robust(self, z: Array, data: Records) -> Array:
        """Return states near `z` that a few outliers do not drag along."""
        return self.most_probable(z, data, _Robust())[0]

    def agreeing(self, z: Array, data: Records, bound: Array, n_trimmed: Array) -> Array:
        """Move each state just enough to be within `bound` of the cells, where a tame one can be.

        The means is an ever stiffer penalty on leaving the bound, with an ever thinner margin.
        """
        data = data.without(worst(data.distance(self.output(z, data)), n_trimmed, bound))
        result, excess = z.copy(), self._excess(z, data, bound)
        pending = np.flatnonzero(excess > 1e-7)
        data, trial = _chunks(data, excess > 1e-7), z[pending]
        limits = 2 * (z**2).sum(axis=1) + _TAME * z.shape[1]
        excess = np.full(len(pending), np.inf)
        for margin in 0.1 * 0.3 ** np.arange(11):
            if not len(pending):
                break
            wall = Hinge(np.full(bound.shape, margin / 3), bound - margin)
            trial = self.most_probable(trial, data, _Walled(wall))[0]
            before, excess = excess, self._excess(trial, data, bound)
            met = (excess <= 0) & ((trial**2).sum(axis=1) <= limits[pending])
            result[pending[met]] = trial[met]
            going = ~met & (excess < np.maximum(0.9 * before, 30 * margin))  # else out of reach
            pending, trial, excess = pending[going], trial[going], excess[going]
            data = _chunks(data, going)
        return result

    def _excess(self, z: Array, data: Records, bound: Array) -> Array:
        return _by_chunk(
            np.maximum, (data.distance(self.output(z, data)) - bound).max(axis=0), data
        )

    def _expand(self, z: Array, data: Records, loss: Loss) -> tuple[Array, Array, Array]:
        """Return each chunk's cost, gradient and Hessian."""
        terms, order = loss(self.output(z, data), data), len(self.A)
        weights = (terms.curvature + 1e-12) * data.seen
        shifts = terms.gradient / (terms.curvature + 1e-12)
        gram = np.zeros((order + 1, order + 1))
        products = np.zeros((len(z), order, order + 1))
        nothing, zero = np.zeros((0, 0)), np.zeros(data.n_samples)
        sums = np.arange(order + 1, dtype=np.int64), gram, products
        for j, row in enumerate(self.C):
            regressors = self.A, row, nothing, nothing, nothing, data.starts
            whitening = (terms.passes[j] if terms.passes else NO_FILTER)[:3]
            target = zero, shifts[j], weights[j]
            state_space.accumulate_products(*regressors, *whitening, *target, *sums)
        hessians = self.spread.T @ products[..., :order] @ self.spread
        hessians += np.eye(order) * (1 + 1e-14 * hessians.max(axis=(1, 2)))[:, None, None]
        costs = _by_chunk(np.add, terms.value.sum(axis=0), data) + (z**2).sum(axis=1) / 2
        return costs, products[..., order] @ self.spread + z, hessians


def _chunks(data: Records, chosen: Array) -> Records:
    return data.windows(data.starts[:-1][chosen], data.lengths[chosen])


def _by_chunk(operation: np.ufunc, values: Array, data: Records) -> Array:
    """Return `operation` reduced over each chunk; zero for a chunk with no samples."""
    result, filled = np.zeros(data.n_chunks), data.lengths > 0
    result[filled] = operation.reduceat(values, data.starts[:-1][filled])
    return result


class _Robust(Loss):
    def __call__(self, output: Array, data: Records) -> Terms:
        likelihood = Likelihood.white(np.ones(len(output)))
        terms = likelihood(output, data)
        closed = np.isfinite(data.upper - data.lower)
        least = likelihood(data.typical_outputs(), data).value * closed
        excess = 1 + np.maximum(terms.value - least, 0) / _ROBUST
        slopes = terms.gradient / excess, terms.curvature / excess
        return Terms(_ROBUST * np.log(excess), *slopes, terms.variance)


@dataclass(frozen=True, eq=False)
class _Walled(Loss):
    wall: Hinge

    def __call__(self, output: Array, data: Records) -> Terms:
        terms = Likelihood.white(np.ones(len(output)))(output, data)
        wall = self.wall(output, data)
        value, gradient, curvature = map(np.add, terms[:3], wall[:3])
        return Terms(value, gradient, curvature, terms.variance)
