"""Weighted least squares on whitened regressors, with each chunk's initial state eliminated."""

from __future__ import annotations

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..._utils.threads import side_by_side
from ..basis import identity
from ..kernels import elimination, state_space
from ..structure import Aligned
from .dynamics import Dynamics
from .fit import Fit, respond
from .losses import FilterPass

_WORTH_THREADS, _GROUPS = 10**6, 4  # entries of the regressors; parts that outputs are summed in
_EMPTY, _NO_VALUES = np.zeros((0, 0)), np.zeros(0)
NO_FILTER = FilterPass(_NO_VALUES, _EMPTY, _EMPTY, _EMPTY, _NO_VALUES)


class Quadratic(NamedTuple):
    """The least-squares problem that imitates a loss near `output`.

    The residual of a new output is its whitened difference from `output`, less `shift`.
    """

    output: Array
    weights: Array
    shift: Array
    passes: tuple[FilterPass, ...] = ()
    misfit: float = 0.0  # half the sum of the squared residuals at `output`, in deviations

    def one_output(self, j: int) -> Quadratic:
        rows = slice(j, j + 1)
        return Quadratic(self.output[rows], self.weights[rows], self.shift[rows], self.passes[rows])


class NormalEquations(NamedTuple):
    """The weighted products of columns, laid out as `kernels.elimination` says.

    From `first` on, the columns are those of `Fit.coefficients`, perhaps further ones, and then
    the target. `reduced` and `solve` use the products up, so only one of them can be called.
    """

    gram: Array  # (columns, columns)
    by_chunk: Array  # (chunks, order, columns)
    first: int

    def reduced(self, state_ridge: float, ridges: Array = _NO_VALUES) -> Array:
        """Return the Schur complement of the states, and of a first column for each ridge."""
        elimination.eliminate(*self, state_ridge, ridges, np.zeros(len(self.gram)), _EMPTY)
        rest = self.first + len(ridges)
        return self.gram[rest:, rest:]

    def solve(self, state_ridge: float, ridges: Array) -> tuple[Array, Array]:
        """Return the coefficients and states that best give the target."""
        solution = np.zeros(len(self.gram))
        states = np.empty(self.by_chunk.shape[:2])
        elimination.eliminate(*self, state_ridge, ridges, solution, states)
        return solution[self.first : -1], states

    def for_states(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the matrix and the right-hand side for each chunk's state, given all else."""
        hessians, cross = self.by_chunk[..., : self.first], self.by_chunk[..., self.first :]
        return hessians, cross[..., -1] - cross[..., :-1] @ coefficients


def linear_equations(
    dynamics: Dynamics, data: Aligned, problem: Quadratic, extra: Array | None = None
) -> NormalEquations:
    """Return the equations for B, the static terms and any `extra` (samples, columns)."""
    return _products(dynamics, data, problem, _EMPTY, extra)


def joint_equations(fit: Fit, data: Aligned, problem: Quadratic) -> NormalEquations:
    """Return the equations for the linear parameters, the dynamics and the noise, in turn.

    Moving a pole acts as the probe's output fed back as one more input. The part of a move that
    B and the states could make themselves is taken out, so that their priors stay put.
    """
    dynamics = fit.dynamics
    Bt = fit.Bt
    several = data.n_outputs > 1
    seen_as = identity(dynamics.order) if several else dynamics.probe[None]
    signals = np.zeros((len(seen_as), data.n_samples))
    respond(dynamics, Bt, fit.states, data, seen_as, signals)
    probe, by_mixing = (dynamics.probe[None] @ signals, signals.T) if several else (signals, None)
    gram, by_chunk, first = equations = _products(dynamics, data, problem, probe, by_mixing)
    moving = first + Bt.size + fit.static.size
    scratch = np.empty(len(gram))
    elimination.complete_tangents(
        gram, by_chunk, moving, *dynamics.tangents, Bt, fit.states, scratch
    )
    return equations


def _products(
    dynamics: Dynamics, data: Aligned, problem: Quadratic, probe: Array, extra: Array | None
) -> NormalEquations:
    """Return the sums over the outputs. A `probe` adds columns for the poles and the noise."""
    order, static, joint = dynamics.order, data.static, len(probe)
    columns = static if extra is None else np.ascontiguousarray(np.concatenate([static, extra], 1))
    passes = problem.passes or (NO_FILTER,) * data.n_outputs
    n_noise = tuple([len(x.mean_slopes) * joint for x in passes])
    first = order * (1 + joint)
    shared = first + order * data.driving.shape[1]
    widths = static.shape[1], dynamics.n_stable * joint, columns.shape[1] - static.shape[1]
    size, places = _places(shared, *widths, n_noise)
    driving = data.driving

    def accumulate(outputs: range) -> tuple[Array, Array]:
        gram, by_chunk = np.zeros((size, size)), np.zeros((data.n_chunks, order, size))
        for j in outputs:
            filtered, count = passes[j], n_noise[j]
            state_space.accumulate_products(
                dynamics.A,
                dynamics.C[j],
                probe,
                driving,
                columns,
                data.starts,
                filtered.autoregression,
                filtered.moving_average,
                filtered.mean_slopes if count else _EMPTY,
                problem.output[j],
                problem.shift[j],
                problem.weights[j],
                places[j],
                gram,
                by_chunk,
            )
            if count:
                noise = slice(places[j][-1 - count], places[j][-2] + 1)
                gram[noise, noise] += filtered.variance_hessian
                gram[noise, -1] -= filtered.variance_gradient
                gram[-1, noise] -= filtered.variance_gradient
        return gram, by_chunk

    if data.n_outputs > 1 and data.lower.size * shared > _WORTH_THREADS:
        # The groups do not depend on the cores, so that the sums round alike on any machine.
        groups = [range(n, data.n_outputs, _GROUPS) for n in range(min(_GROUPS, data.n_outputs))]
        gram, by_chunk = (
            reduce(np.add, x) for x in zip(*side_by_side(accumulate, groups), strict=True)
        )
    else:
        gram, by_chunk = accumulate(range(data.n_outputs))
    if data.structure.at_rest:
        held = data.driving[data.first_rows]
        held = np.c_[probe[0, data.first_rows], held] if joint else held
        _tie_to_rest(dynamics, held, gram, by_chunk)
    if data.structure.all_pole:
        # The other directions get no information, so their prior holds them at zero.
        change = identity(size).copy()
        change[first : first + order, first : first + order] = dynamics.without_zeros
        gram, by_chunk = change @ gram @ change, by_chunk @ change
    return NormalEquations(gram, by_chunk, first)


def _tie_to_rest(dynamics: Dynamics, held: Array, gram: Array, by_chunk: Array) -> None:
    """Give each response the past in which its signal was `held`, and drop the free responses.

    An integrator's level stays free, unless there is one chunk and the intercept can be it.
    """
    order = dynamics.order
    if order and held.any():
        responses = slice(order, order * (1 + held.shape[1]))
        ties = (dynamics.settling[:, None] * held[:, None, :, None]).reshape(len(held), order, -1)
        stacked = ties.reshape(-1, ties.shape[2])
        gram[:, responses] += by_chunk.reshape(-1, len(gram)).T @ stacked
        by_chunk[..., responses] += by_chunk[..., :order] @ ties
        gram[responses] += stacked.T @ by_chunk.reshape(-1, len(gram))
    tied = dynamics.n_stable if len(held) > 1 else order
    by_chunk[:, :tied] = by_chunk[..., :tied] = 0


@lru_cache(maxsize=256)
def _places(
    n_shared: int, n_static: int, n_poles: int, n_extra: int, n_noise: tuple[int, ...]
) -> tuple[int, list[Array]]:
    """Return the number of columns, and for each output those that its regressors go to.

    The columns are the responses, each output's static terms, the poles, each output's extra
    columns, each output's noise coordinates, and the target.
    """
    n = len(n_noise)
    widths = [n_shared, *[n_static] * n, n_poles, *[n_extra] * n, *n_noise, 1]
    blocks = np.split(np.arange(sum(widths), dtype=np.int64), np.cumsum(widths[:-1]))
    own = zip(blocks[1 : n + 1], blocks[n + 2 : 2 * n + 2], blocks[2 * n + 2 : -1], strict=True)
    return sum(widths), [np.concatenate([blocks[0], *each, blocks[-1]]) for each in own]
