"""How far a fit's parameters could be from their estimates, for its own structure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.support import Array
from ...poles import PoleRegion
from ..basis import direct_sum
from ..structure import Aligned, Timing
from .dynamics import Dynamics
from .fit import Fit
from .losses import Likelihood
from .normal_equations import joint_equations
from .objective import Objective

# Priors that keep a direction which the data leave free from sending a draw out of all reason:
# a factor e in a time constant, and a fifth of the size with which the outputs see a state.
_POLE_PRECISION, _MIXING_PRECISION, _NOISE_PRECISION = 4.0, 25.0, 1.0

# A record holds few independent swings of a disturbance, so the likelihood is far from a parabola.
_WITH_DISTURBANCE = 1.5


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The parameters of a fit, and a square root of their covariance.

    The rows of `root` are `Fit.coefficients`, and then the coordinates of the dynamics.
    """

    dynamics: Dynamics
    Bt: Array
    static: Array
    timings: tuple[Timing, ...]
    root: Array

    @classmethod
    def around(cls, objective: Objective, fit: Fit, linear_prior: Array) -> Gaussian:
        """Return Laplace's approximation at `fit`, with the states and the noise integrated out.

        `linear_prior` is the precision of `Fit.coefficients`.
        """
        data, problem = objective.data, objective.information(fit)
        hessian = joint_equations(fit, data, problem).reduced(objective.ridges(fit).states)
        root = joint_root(fit, data, hessian[:-1, :-1], linear_prior, np.zeros(0))
        return cls(fit.dynamics, fit.Bt, fit.static, data.structure.timings, root)

    def draw(self, normal: Array, region: PoleRegion) -> tuple[Dynamics, Array, Array]:
        """Return the dynamics, B and static terms that standard normal numbers stand for.

        B follows the poles by projection. Holding it still would leave the curved valley
        that the data allow, and give far too wide a spread.
        """
        cuts = np.cumsum([self.Bt.size, self.static.size])
        by_b, by_static, step = np.split(self.root @ normal, cuts)
        dynamics = self.dynamics.moved(step, region)
        Bt = self.Bt + by_b.reshape(self.Bt.shape)
        overlap = dynamics.overlap(self.dynamics)
        static = self.static + by_static.reshape(self.static.shape)
        return dynamics, Bt @ overlap.T, static

    def with_gain_error(self, deviation: float) -> Gaussian:
        """Return the same, with all responses also uncertain by a common relative `deviation`."""
        if not deviation or not len(self.root):
            return self
        feedthrough = np.arange(self.static.shape[1]) < sum(x.feedthrough for x in self.timings)
        scaled = np.concatenate([self.Bt.ravel(), (self.static * feedthrough).ravel()])
        column = np.pad(deviation * scaled, (0, len(self.root) - len(scaled)))
        return replace(self, root=_triangular(np.column_stack([self.root, column])))

    def significance(self, parameters: Array) -> float:
        """Wald's statistic for linear functions of the coefficients (rows) all being zero."""
        coefficients = np.concatenate([self.Bt.ravel(), self.static.ravel()])
        spread = parameters @ self.root[: len(coefficients)]
        whitened = np.linalg.lstsq(spread, parameters @ coefficients, rcond=None)[0]
        return float(whitened @ whitened)


def joint_root(
    fit: Fit, data: Aligned, hessian: Array, linear_prior: Array, further_prior: Array
) -> Array:
    """Return a lower triangular root of the covariance of all but the noise.

    `hessian` is by the coefficients, the dynamics, the noise, and any further parameters, which
    have the precisions `further_prior`.
    """
    dynamics, n_linear = fit.dynamics, len(linear_prior)
    size, further = n_linear + dynamics.n_coordinates, len(hessian) - len(further_prior)
    prior = np.append(np.full(further, _NOISE_PRECISION), further_prior)
    prior[:n_linear] = linear_prior.diagonal()
    prior[n_linear:size] = _MIXING_PRECISION * fit.order / max(np.sum(dynamics.C**2), 1e-300)
    prior[n_linear : n_linear + dynamics.n_stable] = _POLE_PRECISION
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + prior)
    precision = direct_sum(linear_prior, np.diag(prior[n_linear:])) * scale * scale[:, None]
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None] + precision)
    least = (vectors * (precision @ vectors)).sum(axis=0)  # where rounding has swamped the prior
    wide = np.delete(
        scale[:, None] * vectors / np.sqrt(np.maximum(values, least)), np.s_[size:further], 0
    )
    if data.structure.all_pole:  # the rest of B is not free, but follows the poles
        following = (dynamics.tangents.in_span @ fit.Bt[0]).T @ wide[n_linear:size]
        wide[: fit.order] = following + dynamics.without_zeros @ (wide[: fit.order] - following)
    if dynamics.mixing is not None:  # harmless when small, but the data leave them large
        by_rows = wide[n_linear + dynamics.n_stable : size]
        idle = dynamics.rescalings
        by_rows -= idle.T @ (idle @ by_rows)
    if isinstance(fit.loss, Likelihood) and any(noise.order for noise in fit.loss.noises):
        wide *= _WITH_DISTURBANCE
    return _triangular(wide)


def _triangular(wide: Array) -> Array:
    """Return the lower triangular matrix that has the same product with its transpose."""
    root = np.transpose(np.linalg.qr(wide.T, mode="r")) if len(wide) else np.zeros((0, 0))
    return root * np.copysign(1, root.diagonal())  # or rounding would pick what a seed draws
