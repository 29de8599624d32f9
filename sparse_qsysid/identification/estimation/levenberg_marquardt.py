"""Levenberg-Marquardt on the poles, the noise, B and the initial states together."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._utils.support import Array
from ...poles import UNIT_DISK
from .damping import bounded_step, damped_steps
from .fit import Fit
from .losses import Terms
from .normal_equations import Quadratic, joint_equations
from .objective import Objective, Ridges

_PACE = 4  # steps at the present gain within which a goal must be in reach


def minimise(
    objective: Objective,
    fit: Fit,
    *,
    max_steps: int = 30,
    tolerance: float = 0.06,
    goal: float = np.inf,
    done: Callable[[Fit], bool] | None = None,
    damping: float = 0.3,
) -> Fit:
    """Return the fit at the minimum of the objective that is nearest `fit`.

    Each step moves the dynamics and the noise by Gauss-Newton and then solves for the linear
    parameters anew (variable projection), which follows the curved valleys that a joint step
    falls out of. It ends when a step gains under `tolerance` times the root of the misfit (the
    size of its chance variation), when `done`, or when at its pace it would not get below `goal`.
    """
    terms = objective.terms(fit)
    fit = objective.scored(fit.dynamics, fit.Bt, fit.static, fit.states, fit.output, terms)
    n_noise = sum(len(x.variance_gradient) for x in terms.passes)
    held = fit.dynamics.n_stable * (objective.region is None)
    last_gain, misfit = np.inf, 0.0

    def trial(point: tuple[Fit, Terms], step_damping: float) -> tuple[tuple[Fit, Terms], float]:
        nonlocal misfit
        fit, terms = point
        problem = objective.quadratic(fit, damping, terms)
        ridges = objective.ridges(fit)
        dynamics, loss = fit.dynamics, fit.loss
        if dynamics.n_coordinates + n_noise > held:
            hessian, descent, _ = reduced_problem(objective, fit, problem, ridges)
            step = np.zeros(len(descent))
            step[held:] = bounded_step(hessian[held:, held:], descent[held:], step_damping)
            by_dynamics, by_noise = step[: len(step) - n_noise], step[len(step) - n_noise :]
            if objective.region is not None or dynamics.mixing is not None:
                dynamics = dynamics.moved(by_dynamics, objective.region or UNIT_DISK)
            if held and dynamics.mixing is not None:  # exactly, not just to rounding
                dynamics = dynamics.with_modes(fit.modes)
            if n_noise and by_noise.any():  # a refused step may have slopes that are not finite
                loss = loss.moved(by_noise)
                problem = _after_noise_step(problem, by_noise)
        moved = objective.regress(dynamics, problem, ridges, loss)
        misfit = problem.misfit
        return moved, fit.cost - moved[0].cost

    if done is not None and done(fit):
        return fit
    for (fit, _), gain, _ in damped_steps((fit, terms), trial, max_steps):  # noqa: B020
        small = tolerance * math.sqrt(1 + misfit)
        if not gain > 0:
            if gain > -0.1 * small:
                break
            damping = max(damping * 4, 0.05)
            continue
        hopeless = fit.cost - _PACE * max(gain, last_gain / 2) > goal
        if gain < small or hopeless or (done is not None and done(fit)):
            break
        damping, last_gain = max(damping / 3, 1e-8), gain
    return fit


def reduced_problem(
    objective: Objective, fit: Fit, problem: Quadratic, ridges: Ridges
) -> tuple[Array, Array, float]:
    """Return the Hessian and the descent by the dynamics and the noise alone.

    The last value is the least-squares cost if neither moves.
    """
    equations = joint_equations(fit, objective.data, problem)
    reduced = equations.reduced(ridges.states, ridges.diagonal(fit.dynamics, objective.data))
    descent = reduced[:-1, -1]
    if objective.rim_weight and fit.dynamics.n_stable:
        descent[: fit.dynamics.n_stable] -= (
            objective.rim_weight * fit.dynamics.factors.rim_gradient()
        )
    return reduced[:-1, :-1], descent, float(reduced[-1, -1]) / 2


def _after_noise_step(problem: Quadratic, step: Array) -> Quadratic:
    """Return the problem that is left for the plant after a step of the noise."""
    shift, first = problem.shift.copy(), 0
    for row, filtered in zip(shift, problem.passes, strict=True):
        count = len(filtered.variance_gradient)
        row -= step[first : first + count] @ filtered.mean_slopes
        first += count
    return problem._replace(shift=shift)
