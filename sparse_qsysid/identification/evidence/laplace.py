"""Laplace's approximation: what the parameters of a fit cost, in nats.

A parameter costs the log of how far the readings narrow its prior. One that they do not fix is
free, however many samples there are.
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
_TRUSTED = (
    20.0  # nats; a parabola that promises more of the likelihood has missed the edges of some cells
)


class Occam(NamedTuple):
    nats: float  # by which the evidence of a structure lies below the likelihood of its best fit
    undriven: bool  # whether the chunks begin in states that the inputs cannot account for


def occam_factor(objective: Objective, fit: Fit) -> Occam:
    data = objective.data
    equations = joint_equations(fit, data, objective.information(fit, _CONFINED))
    equations.gram[-1, -1] = 0

    precision, cost = coefficient_prior(data, fit)
    deviations = fit.coefficients
    if data.intercept:  # the readings' own level is expected
        deviations[fit.gains.size :].reshape(fit.static.shape)[:, -1] = 0
    linear = slice(equations.first, equations.first + len(precision))
    equations.gram[linear, linear] += precision
    equations.gram[linear, -1] -= precision @ deviations
    equations.gram[-1, linear] -= precision @ deviations
    cost += (deviations @ precision @ deviations - np.linalg.slogdet(precision)[1]) / 2

    costs = []
    for covariance, states, odds in state_priors(data, fit):
        inverse = np.linalg.inv(covariance)
        pulls = states @ inverse
        distance = np.vdot(pulls, states) / 2
        rest = _integrated(equations, fit, inverse, pulls, _TRUSTED + distance)
        costs.append(odds + distance + rest + len(states) * np.linalg.slogdet(covariance)[1] / 2)
        if distance < 3 + fit.order / 2:  # no wider prior can do better
            break
    return Occam(float(cost + min(costs)), min(costs) < costs[0])


def _integrated(
    equations: NormalEquations, fit: Fit, precision: Array, pulls: Array, most: float
) -> float:
    """Half the log determinant of the Hessian, less what the linear parameters gain by moving.

    They gain at `most` so much.
    """
    gram, by_chunk, first = equations.gram.copy(), equations.by_chunk.copy(), equations.first
    by_chunk[..., : fit.order] += precision
    by_chunk[..., -1] -= pulls
    count = fit.gains.size + fit.static.size
    left = NormalEquations(gram, by_chunk, first).reduced(0.0, np.zeros(count))
    # The elimination leaves the inverse of each pivot on the diagonal.
    pivots = np.append(by_chunk.diagonal(0, 1, 2), gram.diagonal()[first : first + count])
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("The Hessian is not positive definite.")
    spreads = coordinate_spreads(fit.dynamics, len(left) - 1)
    curvatures = np.linalg.eigvalsh(left[:-1, :-1] * spreads * spreads[:, None])
    gain = min(-left[-1, -1] / 2, most)
    return float(np.log1p(np.abs(curvatures)).sum() - np.log(pivots).sum()) / 2 - gain
