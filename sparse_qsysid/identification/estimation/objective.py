"""What a fit minimises: a loss on the data, and weak priors that break ties toward tame models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ...poles import PoleRegion
from ..kernels import pointwise
from ..structure import Aligned
from .dynamics import Dynamics
from .factors import rim_penalty
from .fit import Fit, outputs
from .losses import Loss, Terms
from .normal_equations import Quadratic, linear_equations

# Precisions for scaled data: coefficients up to about 4, and states up to about 100, are usual.
_COEFFICIENT_RIDGE, _STATE_RIDGE = 0.05, 1e-4
PINNED = 1e30
_KEPT = 1_200_000  # outputs, up to which a fit keeps its loss terms rather than recompute them


class Ridges(NamedTuple):
    """The precisions of the Gaussian priors that touch the real ones at a given fit."""

    coefficients: float = _COEFFICIENT_RIDGE
    states: float = _STATE_RIDGE

    def diagonal(self, dynamics: Dynamics, data: Aligned) -> Array:
        """Return the precision of each of `Fit.coefficients`."""
        size_of_b = dynamics.order * data.driving.shape[1]
        diagonal = np.array(
            [self.coefficients] * (size_of_b + data.n_outputs * data.static.shape[1])
        )
        if data.structure.integrator:
            # The input's offset feeds the integrator alone.
            diagonal[size_of_b - dynamics.order : size_of_b - 1] = PINNED
            if data.structure.at_rest and not data.inputs[data.first_rows].any():
                # It then balances there.
                diagonal[size_of_b - 1] = PINNED
        return diagonal


@dataclass(frozen=True, eq=False)
class Objective:
    """A loss with priors, which grow only with the log of a coefficient or a state that is large.

    So no prior outweighs the readings, however slow the plant. A `state_ridge` that was learnt
    from the chunks is Gaussian throughout.
    """

    data: Aligned
    loss: Loss
    region: PoleRegion | None  # None holds the poles still
    state_ridge: float | None = None
    rim_weight: float = 0.0

    def prior(self, dynamics: Dynamics, Bt: Array, static: Array, states: Array) -> float:
        energy = _energy(states[:, dynamics.n_stable * self.data.structure.at_rest :])
        total = _tempered(_COEFFICIENT_RIDGE * (_energy(Bt) + _energy(static)), 1)
        if self.state_ridge is None:
            total += _tempered(_STATE_RIDGE * energy, self.data.n_chunks)
        else:
            total += self.state_ridge * energy / 2
        return total + (self.rim_weight and self.rim_weight * rim_penalty(dynamics.modes))

    def ridges(self, fit: Fit | None = None) -> Ridges:
        if fit is None:
            return Ridges(states=self.state_ridge or _STATE_RIDGE)
        size = _energy(fit.Bt) + _energy(fit.static)
        energy = _energy(fit.states) / max(len(fit.states), 1)
        states = self.state_ridge or 1 / max(energy, 1 / _STATE_RIDGE)
        return Ridges(1 / max(size, 1 / _COEFFICIENT_RIDGE), states)

    def terms(self, fit: Fit) -> Terms:
        loss, data, terms = fit.evaluation or (None, None, None)
        return (
            terms
            if terms and loss is self.loss and data is self.data
            else self.loss(fit.output, self.data)
        )

    def quadratic(self, fit: Fit, damping: float, terms: Terms | None = None) -> Quadratic:
        """Return the loss near `fit`. `damping` adds weight that holds each output where it is."""
        terms, output = terms or self.terms(fit), fit.output
        weights, shift = np.empty(output.shape), np.empty(output.shape)
        leeway = terms.variance if terms.leeway is None else terms.leeway
        local = terms.gradient, terms.curvature, terms.variance, leeway
        misfit = pointwise.parabola(*local, self.data.seen, damping, weights, shift)
        return Quadratic(output, weights, shift, terms.passes, misfit)

    def information(self, fit: Fit, least: float = 1e-9) -> Quadratic:
        """Return the loss as a function of changes from `fit`, for judging how far those can go.

        Well inside a cell the curvature is zero, and yet the cell confines the output. That
        makes up for any lack of curvature, and counts by at least the share `least`.
        """
        data, terms = self.data, self.terms(fit)
        confining = 1 / (terms.variance + np.minimum((data.upper - data.lower) ** 2 / 12, 1e9))
        found, due = (x.sum(axis=1, keepdims=True) for x in (terms.curvature, confining))
        weights = terms.curvature + np.maximum(1 - found / due, least) * confining
        return Quadratic(
            0 * fit.output, weights * data.seen, -terms.gradient / weights, terms.passes
        )

    def regress(
        self, dynamics: Dynamics, problem: Quadratic, ridges: Ridges, loss: Loss | None = None
    ) -> tuple[Fit, Terms]:
        """Return the best B and states for these dynamics, by weighted least squares."""
        data, loss = self.data, loss or self.loss
        equations = linear_equations(dynamics, data, problem)
        coefficients, states = equations.solve(ridges.states, ridges.diagonal(dynamics, data))
        Bt, static, states, output = self.linear_parts(dynamics, coefficients, states)
        terms = loss(output, data)
        return self.scored(dynamics, Bt, static, states, output, terms, loss), terms

    def linear_parts(
        self, dynamics: Dynamics, coefficients: Array, states: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return B, the static terms, the states and the outputs for a regression's solution."""
        data = self.data
        size_of_b = dynamics.order * data.driving.shape[1]
        Bt = coefficients[:size_of_b].reshape(data.driving.shape[1], dynamics.order)
        if data.structure.all_pole:
            Bt = Bt @ dynamics.without_zeros
        if data.structure.at_rest:
            states = states + data.driving[data.first_rows] @ Bt @ dynamics.settling.T
        static = coefficients[size_of_b:].reshape(data.n_outputs, data.static.shape[1])
        return Bt, static, states, outputs(dynamics, Bt, static, states, data)

    def scored(
        self,
        dynamics: Dynamics,
        Bt: Array,
        static: Array,
        states: Array,
        output: Array,
        terms: Terms,
        loss: Loss | None = None,
    ) -> Fit:
        """Return the fit whose `output` has these `terms`, of `loss` if that has moved."""
        loss = loss or self.loss
        cost = terms.total + self.prior(dynamics, Bt, static, states)
        kept = (loss, self.data, terms) if output.size <= _KEPT else None
        cost = cost if cost == cost else math.inf
        return Fit(dynamics, Bt, static, states, output, loss, cost, kept)

    def start(self, dynamics: Dynamics, target: Array, guide: Fit | None = None) -> Fit:
        """Return a first fit: least squares on `target`, whitened as the loss would."""
        terms = self.loss.held()(target, self.data)
        weights = self.data.seen / terms.variance
        problem = Quadratic(target, weights, np.zeros(target.shape), terms.passes)
        return self.regress(dynamics, problem, self.ridges(guide))[0]


def _energy(values: Array) -> float:
    flat = values.ravel()
    return float(flat.dot(flat))


def _tempered(square: float, knee: float) -> float:
    """Return half of `square` up to `knee`, and continue logarithmically beyond."""
    return square / 2 if square <= knee else knee * (1 + math.log(square / knee)) / 2
