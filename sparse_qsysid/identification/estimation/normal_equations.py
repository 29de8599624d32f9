"""Weighted least squares on whitened regressors, with each chunk's initial state eliminated."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..._support import Array
from ..basis import identity
from ..kernels import matrices, state_space
from ..records import Records
from .dynamics import Dynamics
from .fit import Fit, respond
from .losses import FilterPass

_EMPTY = np.zeros((0, 0))
NO_FILTER = FilterPass(np.zeros(0), _EMPTY, _EMPTY, _EMPTY, np.zeros(0))


class Quadratic(NamedTuple):
    """The least-squares problem that imitates a loss near `output`.

    The residual of a new output is its whitened difference from `output`, less `shift`.
    """

    output: Array
    weights: Array
    shift: Array
    passes: tuple[FilterPass, ...] = ()

    def one_output(self, j: int) -> Quadratic:
        rows = slice(j, j + 1)
        return Quadratic(self.output[rows], self.weights[rows], self.shift[rows], self.passes[rows])


class NormalEquations(NamedTuple):
    """The weighted products of columns, after the initial states have explained what they can.

    The columns are those of `Fit.coefficients`, perhaps further ones, and then the target.
    """

    gram: Array  # (columns, columns)
    explained: Array  # (chunks, order, columns): the states that best imitate each column
    state_hessians: Array  # (chunks, order, order)

    def states(self, coefficients: Array) -> Array:
        """The best states for these values of all the columns but the target."""
        return self.explained[..., -1] - self.explained[..., :-1] @ coefficients


def linear_equations(
    dynamics: Dynamics,
    data: Records,
    problem: Quadratic,
    state_ridge: float,
    extra: Array | None = None,
) -> NormalEquations:
    """For the gains and static terms, and for `extra` static columns (samples, columns)."""
    static = data.static if extra is None else np.concatenate([data.static, extra], axis=1)
    gram, cross, hessians = _products(
        dynamics, data, problem, data.driving, static, with_noise=False
    )
    if data.all_pole:  # the other directions get no information, so their prior holds them at zero
        columns = identity(len(gram)).copy()
        columns[: dynamics.order, : dynamics.order] = dynamics.without_zeros
        gram, cross = columns @ gram @ columns, cross @ columns
    return _eliminate_states(gram, cross, hessians, state_ridge)


def joint_equations(
    fit: Fit, data: Records, problem: Quadratic, state_ridge: float
) -> NormalEquations:
    """For the linear parameters, then the coordinates of the dynamics, then those of the noise.

    Moving a pole acts as the probe's output fed back as one more input. The part of a move that
    gains and states could make themselves is taken out, so that their priors stay put.
    """
    dynamics, order, several = fit.dynamics, fit.order, data.n_outputs > 1
    seen_as = identity(order) if several else dynamics.probe[None]
    signals = respond(
        dynamics, fit.gains, fit.states, data, seen_as, np.zeros((len(seen_as), data.n_samples))
    )
    probe = dynamics.probe.dot(signals) if several else signals[0]
    driving = np.concatenate([data.driving, probe[:, None]], axis=1)
    static = np.concatenate([data.static, signals.T], axis=1) if several else data.static
    gram, cross, hessians = _products(dynamics, data, problem, driving, static, with_noise=True)

    n_gains, n_linear = fit.gains.size, fit.gains.size + fit.static.size
    moving = slice(n_linear, n_linear + dynamics.n_coordinates)
    injections, in_span = dynamics.tangents
    columns = _reordering(len(gram), n_gains, order, dynamics.n_stable, *fit.static.shape).copy()
    columns[n_gains : n_gains + order, n_linear : n_linear + dynamics.n_stable] = injections.T
    columns[:n_gains, moving] = -in_span.dot(fit.gains.T).T.reshape(n_gains, len(in_span))
    if data.all_pole:  # output injection leaves the numerator as it is
        columns[:n_gains] = dynamics.without_zeros @ columns[:n_gains]
    gram, cross = columns.T.dot(gram).dot(columns), cross @ columns

    drift = (in_span @ fit.states.T).T
    flat, flat_cross = drift.reshape(fit.states.size, len(in_span)).T, cross.reshape(-1, len(gram))
    gram[moving] -= flat.dot(flat_cross)
    cross[..., moving] -= hessians @ drift
    gram[:, moving] -= flat.dot(flat_cross).T
    return _eliminate_states(gram, cross, hessians, state_ridge)


@lru_cache(maxsize=256)
def _reordering(
    size: int, n_gains: int, order: int, n_poles: int, n_outputs: int, n_static: int
) -> Array:
    """From the columns of `_products` to those of `joint_equations`, but for the poles' own."""
    each = n_static + order * (n_outputs > 1)
    own = n_gains + order + np.arange(n_outputs * each).reshape(n_outputs, each)
    linear = np.append(np.arange(n_gains), own[:, :n_static])
    rest = np.append(own[:, n_static:], np.arange(n_gains + order + own.size, size))
    return np.c_[np.eye(size)[:, linear], np.zeros((size, n_poles)), np.eye(size)[:, rest]].copy()


def _products(
    dynamics: Dynamics,
    data: Records,
    problem: Quadratic,
    signals: Array,
    static: Array,
    *,
    with_noise: bool,
) -> tuple[Array, Array, Array]:
    """Columns by columns, states by columns and states by states, summed over the outputs.

    The columns are each signal through each state, each output's static terms, each output's
    noise coordinates, and the target.
    """
    signals, static = np.ascontiguousarray(signals), np.ascontiguousarray(static)
    order, n_outputs = dynamics.order, data.n_outputs
    passes = problem.passes or (NO_FILTER,) * n_outputs
    n_noise = [len(x.mean_slopes) * with_noise for x in passes]
    shared, n_static = order * (1 + signals.shape[1]), static.shape[1]
    size = shared + n_outputs * n_static + sum(n_noise) + 1
    gram, by_chunk = np.zeros((size, size)), np.zeros((data.n_chunks, order, size))
    for j, (filtered, count) in enumerate(zip(passes, n_noise, strict=True)):
        width = shared + n_static + count + 1
        own = (gram, by_chunk)
        if n_outputs > 1:
            own = np.zeros((width, width)), np.zeros((data.n_chunks, order, width))
        regressors = dynamics.matrix, dynamics.rows[j], signals, static, data.starts
        whitening = filtered.autoregression, filtered.moving_average, filtered.mean_slopes[:count]
        target = problem.output[j], problem.shift[j], problem.weights[j]
        state_space.accumulate_products(*regressors, *whitening, *target, *own)
        if count:
            noise = slice(width - 1 - count, -1)
            own[0][noise, noise] += filtered.variance_hessian
            own[0][noise, -1] -= filtered.variance_gradient
            own[0][-1, noise] -= filtered.variance_gradient
        if n_outputs > 1:
            first = shared + n_outputs * n_static + sum(n_noise[:j])
            place = np.arange(width)
            place[shared:] += j * n_static
            place[shared + n_static :], place[-1] = first + np.arange(count + 1), size - 1
            gram[place[:, None], place] += own[0]
            by_chunk[..., place] += own[1]
    return gram[order:, order:], by_chunk[..., order:], by_chunk[..., :order]


def _eliminate_states(gram: Array, cross: Array, hessians: Array, ridge: float) -> NormalEquations:
    equations = NormalEquations(gram.copy(), np.empty(cross.shape), hessians.copy())
    matrices.eliminate_states(
        equations.gram, cross.copy(), equations.state_hessians, float(ridge), equations.explained
    )
    return equations


def solve_ridge(matrix: Array, ridge: Array | float, right: Array) -> Array:
    """Solve (matrix + diag(ridge)) x = right for a positive semidefinite matrix."""
    if not right.size:
        return right
    system = matrix.copy()
    diagonal = system.reshape(-1)[:: len(system) + 1]
    diagonal += ridge + matrices.JITTER * diagonal
    _, solution, failed = dposv(system, right)
    if not failed:
        return solution
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-300))
    inverse = np.linalg.pinv(system * scale * scale[:, None], hermitian=True)
    return inverse * scale * scale[:, None] @ right
