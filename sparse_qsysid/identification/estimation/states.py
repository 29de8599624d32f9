"""Each chunk's initial state, from its readings and a prior, for a model that is fixed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._support import Array
from ..records import OPEN, Records
from .losses import Hinge, Likelihood, Terms, worst

_TAME = 25.0  # squared deviations from the prior, for each state, that agreement may cost
_ROBUST = 4.0  # nats beyond which a reading's pull fades
_MAX_STEPS = 60


def estimate_states(
    responses: Array,
    lower: Sequence[Array],
    upper: Sequence[Array],
    *,
    robust: bool,
    bound: float | None,
    n_trimmed: int,
) -> Array:
    """Find x ~ N(0, I) for each chunk, with ``x @ responses`` plus unit noise in its cells.

    The estimate is the most probable x. If that leaves readings, other than the `n_trimmed` worst,
    more than `bound` from their cells, it moves just enough to agree, where a tame x can.
    """
    inputs = [np.zeros((len(cells), 1)) for cells in lower]
    data = Records.pack(inputs, lower, upper, direct=False, intercept=False)
    states = np.zeros((data.n_chunks, len(responses)))
    output = np.zeros(len(data.lower))
    for block in data.blocks:
        problem = _Problem(responses, block.of(data.lower), block.of(data.upper))
        found = problem.minimise(states[block.chunks], Likelihood(1.0))
        if robust:
            found = problem.minimise(found, _robust_likelihood)
        states[block.chunks], output[block.span] = (
            found,
            (found @ responses[:, : block.shape[1]]).ravel(),
        )
    if bound is None:
        return states
    data = data.without(worst(data.distance(output), n_trimmed, bound))
    for block in data.blocks:
        if (off := block.of(data.distance(output)).max(axis=1) > bound + 1e-7).any():
            cells = block.of(data.lower)[off], block.of(data.upper)[off]
            problem = _Problem(responses, *cells)
            states[block.chunks[off]] = problem.agree(states[block.chunks[off]], bound)
    return states


def _robust_likelihood(output: Array, lower: Array, upper: Array) -> Terms:
    value, gradient, curvature = Likelihood(1.0)(output, lower, upper)
    middle = np.clip((lower + upper) / 2, -OPEN, OPEN)
    excess = np.maximum(value - Likelihood(1.0)(middle, lower, upper).value, 0) / _ROBUST
    return Terms(_ROBUST * np.log1p(excess), gradient / (1 + excess), curvature / (1 + excess))


def _walled_likelihood(wall: Hinge, output: Array, lower: Array, upper: Array) -> Terms:
    return Terms(*map(np.add, Likelihood(1.0)(output, lower, upper), wall(output, lower, upper)))


class _Problem:
    """Independent small problems, one a chunk, solved side by side."""

    def __init__(self, responses: Array, lower: Array, upper: Array) -> None:
        # Once the free responses have died out, readings no longer bear on the state.
        alive = np.flatnonzero(np.abs(responses[:, : lower.shape[1]]).max(axis=0) > 1e-12)
        span = np.s_[:, : alive.max(initial=0) + 1]
        self.responses, self.lower, self.upper = responses[span], lower[span], upper[span]

    def minimise(self, states: Array, loss: Callable[[Array, Array, Array], Terms]) -> Array:
        """Newton's method, with a step length for each chunk."""
        states = states.copy()
        pending, length = np.arange(len(states)), np.ones(len(states))
        terms = loss(states @ self.responses, self.lower, self.upper)
        for _ in range(_MAX_STEPS):
            current = states[pending]
            gradient = terms.gradient @ self.responses.T + current
            hessian = (self.responses * terms.curvature[:, None]) @ self.responses.T
            hessian += (
                np.eye(len(self.responses)) * (1 + 1e-14 * hessian.max(axis=(1, 2)))[:, None, None]
            )
            step = np.linalg.solve(hessian, -gradient[..., None])[..., 0]
            decrement = -np.einsum("ij,ij->i", gradient, step)
            trial = current + length[pending, None] * step
            tried = loss(trial @ self.responses, self.lower[pending], self.upper[pending])
            change = (tried.value - terms.value).sum(axis=1) + (trial**2 - current**2).sum(
                axis=1
            ) / 2
            better = change <= 0
            states[pending[better]] = trial[better]
            length[pending] = np.where(
                better, np.minimum(4 * length[pending], 1), length[pending] / 4
            )
            going = (decrement > 1e-5) & (length[pending] > 1e-12)
            if not going.any():
                break
            pending = pending[going]
            terms = Terms(
                *(
                    np.where(better[:, None], new, old)[going]
                    for new, old in zip(tried, terms, strict=True)
                )
            )
        return states

    def agree(self, states: Array, bound: float) -> Array:
        """Add an ever stiffer penalty on leaving `bound`, with an ever thinner margin."""
        result, trial = states.copy(), states
        limit = 2 * (states**2).sum(axis=1) + _TAME * states.shape[1]
        pending, excess = np.ones(len(states), dtype=bool), np.full(len(states), np.inf)
        for margin in 0.1 * 0.3 ** np.arange(11):
            wall = Hinge(margin / 3, bound - margin)
            trial = self.minimise(trial, partial(_walled_likelihood, wall))
            output = trial @ self.responses
            before, excess = (
                excess,
                np.maximum(self.lower - output, output - self.upper).max(axis=1) - bound,
            )
            met = pending & (excess <= 0) & ((trial**2).sum(axis=1) <= limit)
            result[met] = trial[met]
            pending &= ~met & (excess < np.maximum(0.9 * before, 30 * margin))  # else out of reach
            if not pending.any():
                break
        return result
