"""Levenberg-Marquardt on poles, noise, gains and initial states together."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dsyev

from ..._utils.support import Array
from ...poles import UNIT_DISK
from .fit import Fit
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
    """Lower the objective from `fit`.

    Each step moves the dynamics and the noise by Gauss-Newton and then solves for the linear
    parameters anew (variable projection), which follows the curved valleys that a joint step
    falls out of. It ends when a step gains under `tolerance` times the root of the misfit (the
    size of its chance variation), when `done`, or when at its pace it would not get below `goal`.
    """
    terms = objective.terms(fit)
    fit = objective.scored(fit.dynamics, fit.gains, fit.static, fit.states, fit.output, terms)
    n_noise = sum(len(x.variance_gradient) for x in terms.passes)
    held = fit.dynamics.n_stable * (objective.region is None)
    step_damping, last_gain = 1.0, np.inf
    for _ in range(max_steps):
        if done is not None and done(fit):
            break
        problem, ridges = objective.quadratic(fit, damping, terms), objective.ridges(fit)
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
                loss, problem = loss.moved(by_noise), _after_noise_step(problem, by_noise)
        trial, trial_terms = objective.regress(dynamics, problem, ridges, loss)
        gain = fit.cost - trial.cost
        small = tolerance * math.sqrt(1 + problem.misfit)
        if not gain > 0:
            if gain > -0.1 * small:
                break
            damping, step_damping = max(damping * 4, 0.05), step_damping * 4
            continue
        fit, terms = trial, trial_terms
        if gain < small or fit.cost - _PACE * max(gain, last_gain / 2) > goal:
            break
        damping, step_damping, last_gain = max(damping / 3, 1e-8), max(step_damping / 2, 1.0), gain
    return fit


def reduced_problem(
    objective: Objective, fit: Fit, problem: Quadratic, ridges: Ridges
) -> tuple[Array, Array, float]:
    """The Hessian and descent by the dynamics and the noise, with the linear parameters eliminated.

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


def bounded_step(hessian: Array, descent: Array, damping: float) -> Array:
    """A Newton step, with each principal direction damped by its own gradient.

    That bounds its length by 1 / damping, vanishes at a minimum, and does not let strong modes
    hold back weak ones.
    """
    curvatures, directions, failed = dsyev(hessian)
    sizes = np.abs(curvatures).tolist()
    pulls = descent.dot(directions).tolist()
    if failed or not math.isfinite(sum(sizes) + sum(pulls)):
        return np.zeros(len(descent))
    pairs = zip(sizes, pulls, strict=True)
    steps = [pull / (size + 1.5 * damping * abs(pull) + 1e-2) for size, pull in pairs]
    return directions.dot(steps)


def _after_noise_step(problem: Quadratic, step: Array) -> Quadratic:
    """What is left for the plant to do, once the predicted disturbance has changed."""
    shift, first = problem.shift.copy(), 0
    for row, filtered in zip(shift, problem.passes, strict=True):
        count = len(filtered.variance_gradient)
        row -= step[first : first + count] @ filtered.mean_slopes
        first += count
    return problem._replace(shift=shift)
