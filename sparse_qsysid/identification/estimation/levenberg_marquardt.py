"""Levenberg-Marquardt on poles, gains and initial states together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array
from ...poles import PoleRegion, order_of
from ..records import Records
from .factors import Factors, rim_penalty
from .losses import Loss, Terms
from .normal_equations import NormalEquations, Regressors, solve_ridge

_PACE = 4  # steps at the present gain within which a goal must be in reach


@dataclass(frozen=True)
class Fit:
    """A model of scaled data, in the orthonormal basis of its modes."""

    modes: Array
    coefficients: Array  # the shared parameters of `Regressors`
    states: Array  # (chunks, order)
    output: Array  # flat, like the cells
    cost: float = np.inf  # by the last objective minimised

    @property
    def order(self) -> int:
        return self.states.shape[1]

    def gains(self, n_inputs: int) -> Array:
        return self.coefficients[: self.order * n_inputs].reshape(self.order, n_inputs)


@dataclass(frozen=True)
class Objective:
    """A loss on the data, plus weak priors that break ties toward tame models."""

    data: Records
    loss: Loss
    region: PoleRegion | None  # None holds the poles still
    gain_ridge: float = 0.05
    state_ridge: float = 1e-4
    rim_weight: float = 0.0

    def terms(self, output: Array) -> Terms:
        return self.loss(output, self.data.lower, self.data.upper)

    def misfit(self, terms: Terms) -> float:
        """The part of the cost that a better output could remove, roughly."""
        return float(terms.gradient @ terms.gradient) * self.loss.scale**2 / 2

    def prior(self, modes: Array, coefficients: Array, states: Array) -> float:
        squares = self.gain_ridge * (coefficients @ coefficients)
        squares += self.state_ridge * np.vdot(states, states)
        return squares / 2 + (self.rim_weight and self.rim_weight * rim_penalty(modes))

    def quadratic(self, output: Array, terms: Terms, damping: float) -> tuple[Array, Array]:
        """Weights and targets of the least-squares problem that imitates the loss near `output`."""
        trust_radius = self.loss.trust_radius(output, self.data.lower, self.data.upper)
        weights = terms.curvature + damping * (terms.curvature / 4 + 1 / trust_radius**2)
        return weights * self.data.seen, output - terms.gradient / weights

    def normal_equations(
        self, regressors: Regressors, weights: Array, target: Array, *extra: list[Array]
    ) -> NormalEquations:
        """For the regressors, then the extra columns, then the target."""
        targets = [block.of(target)[None] for block in self.data.blocks]
        columns = list(zip(regressors.shared, *extra, targets, strict=True))
        return NormalEquations.build(self.data, columns, regressors.free, weights, self.state_ridge)

    def regress(
        self, modes: Array, regressors: Regressors, weights: Array, target: Array
    ) -> tuple[Fit, Terms]:
        """The best gains and states for these modes, by weighted least squares."""
        equations = self.normal_equations(regressors, weights, target)
        gram = equations.gram
        coefficients = solve_ridge(gram[:-1, :-1], self.gain_ridge, gram[:-1, -1])
        states = equations.states(coefficients)
        output = regressors.output(self.data, coefficients, states)
        terms = self.terms(output)
        cost = float(terms.value.sum() + self.prior(modes, coefficients, states))
        return Fit(modes, coefficients, states, output, cost), terms

    def start(self, modes: Array, weights: Array, target: Array) -> Fit:
        return self.regress(modes, Regressors.build(modes, self.data), weights, target)[0]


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

    Each step moves the poles by Gauss-Newton and then solves for the linear parameters anew
    (variable projection), which follows the curved valleys that a joint step falls out of.
    It ends when a step gains under `tolerance` times the root of the misfit (the size of its
    chance variation), when `done`, or when at its present pace it would not get below `goal`.
    """
    data, region = objective.data, objective.region
    regressors = Regressors.build(fit.modes, data)
    terms = objective.terms(fit.output)
    prior = objective.prior(fit.modes, fit.coefficients, fit.states)
    fit = replace(fit, cost=float(terms.value.sum() + prior))
    moving = region is not None and fit.order > 0
    pole_damping, jacobian, last_gain = 1.0, None, np.inf
    for _ in range(max_steps):
        if done is not None and done(fit):
            break
        weights, target = objective.quadratic(fit.output, terms, damping)
        modes, basis = fit.modes, regressors
        if moving:
            if jacobian is None:
                factors = Factors(fit.modes)
                jacobian = factors.jacobian(data, regressors, fit.gains(data.n_inputs), fit.states)
            gram = objective.normal_equations(regressors, weights, target, jacobian).gram
            modes = _step_poles(objective, factors, gram, pole_damping)
            basis = Regressors.build(modes, data)
        trial, trial_terms = objective.regress(modes, basis, weights, target)
        gain = fit.cost - trial.cost
        small = tolerance * np.sqrt(1 + objective.misfit(terms))
        if not gain > 0:
            if gain > -0.1 * small:
                break
            damping, pole_damping = max(damping * 4, 0.05), pole_damping * 4
            continue
        fit, terms, regressors, jacobian = trial, trial_terms, basis, None
        if gain < small or fit.cost - _PACE * max(gain, last_gain / 2) > goal:
            break
        damping, pole_damping, last_gain = max(damping / 3, 1e-8), max(pole_damping / 2, 1.0), gain
    return fit


def _step_poles(objective: Objective, factors: Factors, gram: Array, pole_damping: float) -> Array:
    """A damped Newton step on the poles, with the linear parameters eliminated."""
    assert objective.region is not None
    size = len(gram) - order_of(factors.modes) - 1
    cross = gram[:size, size:]
    reduced = gram[size:, size:] - cross.T @ solve_ridge(
        gram[:size, :size], objective.gain_ridge, cross
    )
    hessian, descent = reduced[:-1, :-1], reduced[:-1, -1]
    if objective.rim_weight:
        descent = descent - objective.rim_weight * factors.rim_gradient()
    # Damping each principal direction by its own gradient bounds its step by 1 / pole_damping, vanishes
    # at a minimum, and does not let strong modes hold back weak ones.
    curvatures, directions = np.linalg.eigh(hessian)
    pulls = descent @ directions
    step = directions @ (pulls / (np.abs(curvatures) + 1.5 * pole_damping * np.abs(pulls) + 1e-2))
    return objective.region._confine(factors.moved(step))
