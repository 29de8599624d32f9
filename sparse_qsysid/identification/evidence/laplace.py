"""The Occam factor of the Laplace approximation (MacKay 2003, chapter 28).

For each parameter it is the log of how far the readings narrow its prior. One that they do not fix
adds nothing, however many samples there are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..estimation.fit import Fit
from ..estimation.normal_equations import NormalEquations, joint_equations
from ..estimation.objective import Objective
from .priors import coefficient_prior, coordinate_spreads, state_priors

_CONFINED = 0.5  # or a parameter that moves outputs only within their cells would be free
# Of log evidence. A parabola that promises more may have missed the edges of some cells.
_TRUSTED = 2.0


class Occam(NamedTuple):
    penalty: float  # the log-likelihood of the best fit, less the log evidence
    undriven: bool  # whether the chunks begin in states that the inputs cannot account for


class _Prior(NamedTuple):
    """A normal prior, and how far a fit is from its mean: a row for each chunk, or just one."""

    precision: Array
    deviations: Array

    def distance(self, step: Array | float = 0.0) -> float:
        moved = self.deviations + step
        return float(np.vdot(moved @ self.precision, moved)) / 2


def occam_factor(objective: Objective, fit: Fit) -> Occam:
    """Return the negative log of the Occam factor of `fit`.

    The fit was made under far weaker priors, so one Newton step of the linear parameters is allowed
    for. Of the priors on the states, the best counts.
    """
    data = objective.data
    equations = joint_equations(fit, data, objective.information(fit, _CONFINED))
    equations.gram[-1, -1] = 0

    precision, cost = coefficient_prior(data, fit)
    shared = _Prior(precision, fit.coefficients)
    if data.structure.intercept:  # the readings' own level is expected
        shared.deviations[fit.Bt.size :].reshape(fit.static.shape)[:, -1] = 0
    linear = slice(equations.first, equations.first + len(precision))
    equations.gram[linear, linear] += precision
    equations.gram[linear, -1] -= precision @ shared.deviations
    equations.gram[-1, linear] -= precision @ shared.deviations
    cost += shared.distance() - np.linalg.slogdet(precision)[1] / 2

    costs = []
    for covariance, deviations, odds in state_priors(data, fit):
        states = _Prior(np.linalg.inv(covariance), deviations)
        narrowing, gain, steps = _integrated(equations, fit, states)
        if gain > _TRUSTED:
            gain = min(gain, _TRUSTED + _true_gain(objective, fit, shared, states, *steps))
        narrowing += len(deviations) * np.linalg.slogdet(covariance)[1] / 2
        costs.append(odds + states.distance() + narrowing - gain)
        if states.distance() < 3 + fit.order / 2:  # no wider prior can do better
            break
    return Occam(float(cost + min(costs)), min(costs) < costs[0])


def _integrated(
    equations: NormalEquations, fit: Fit, states: _Prior
) -> tuple[float, float, tuple[Array, Array]]:
    """Return half the log determinant of the Hessian, and the gain of a Newton step.

    Last come those steps, of the coefficients and of the states.
    """
    gram = equations.gram.copy()
    by_chunk = equations.by_chunk.copy()
    first = equations.first
    by_chunk[..., : fit.order] += states.precision
    by_chunk[..., -1] -= states.deviations @ states.precision
    count = fit.Bt.size + fit.static.size
    by_coefficients, by_states = NormalEquations(gram, by_chunk, first).solve(0.0, np.zeros(count))
    # The elimination leaves the inverse of each pivot on the diagonal, and the rest after them.
    pivots = np.append(by_chunk.diagonal(0, 1, 2), gram.diagonal()[first : first + count])
    left = gram[first + count :, first + count :]
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("The Hessian is not positive definite.")
    spreads = coordinate_spreads(fit.dynamics, len(left) - 1)
    curvatures = np.linalg.eigvalsh(left[:-1, :-1] * spreads * spreads[:, None])
    narrowing = float(np.log1p(np.abs(curvatures)).sum() - np.log(pivots).sum()) / 2
    return narrowing, -left[-1, -1] / 2, (by_coefficients[:count], by_states)


def _true_gain(
    objective: Objective,
    fit: Fit,
    shared: _Prior,
    states: _Prior,
    by_coefficients: Array,
    by_states: Array,
) -> float:
    change = objective.linear_parts(fit.dynamics, by_coefficients, by_states)[-1]
    moved = objective.loss.held()(fit.output + change, objective.data)
    loss = moved.total - objective.terms(fit).total
    after = shared.distance(by_coefficients) + states.distance(by_states)
    return max(shared.distance() + states.distance() - after - loss, 0.0)
