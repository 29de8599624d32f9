"""To and from units in which the data is about the size of the paper's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.support import Array
from .basis import direct_sum
from .estimation.dynamics import Dynamics
from .estimation.fit import Fit
from .estimation.states import StatePrior
from .records import Records
from .structure import Aligned, Timing
from .system import System

INPUT_RMS, OUTPUT_RMS = 2.9, 1.8
_TYPICAL = 9.0  # squared deviations, for each state, within which the prior holds every chunk
RESTING = 5  # equal inputs at the start of every chunk, which suggest that the plant was at rest
_LEVEL_SPREAD = 100.0  # an integrator may start far beyond where it was seen
_MOMENT_SAMPLE = 200_000


@dataclass(frozen=True, eq=False)
class Scaling:
    """scaled = (value - offset) / unit, so that `rho`, `tol` and the priors hold in any units."""

    input_offset: Array
    input_unit: Array
    output_offset: Array  # (outputs, 1)
    output_unit: Array

    @classmethod
    def of(
        cls, data: Records, fallbacks: list[float], intercept: bool, at_rest: bool = False
    ) -> Scaling:
        """`fallbacks` are the sizes of the outputs where the cells do not show them."""
        input_offset = _operating_point(data, at_rest) * intercept
        input_size = np.sqrt(np.mean((data.inputs - input_offset) ** 2, axis=0))
        input_unit = np.where(input_size > 0, input_size, 1.0) / INPUT_RMS
        offsets, sizes = np.zeros((2, data.n_outputs, 1))
        for j, (seen, fallback) in enumerate(zip(data.seen, fallbacks, strict=True)):
            lower, upper = data.lower[j, seen], data.upper[j, seen]
            widths = upper - lower
            widths = widths[widths < np.inf]
            width = np.median(widths) if len(widths) else 0.0
            low = np.where(lower > -np.inf, lower, upper - width)
            outputs = (low + np.where(upper < np.inf, upper, lower + width)) / 2
            offsets[j] = (outputs.mean() if np.ptp(outputs) else outputs[0]) * intercept
            sizes[j] = np.sqrt(np.mean((outputs - offsets[j]) ** 2)) or width / 2 or fallback
        return cls(input_offset, input_unit, offsets, sizes / OUTPUT_RMS)

    def apply(self, data: Records) -> Records:
        lower, upper = (
            (x - self.output_offset) / self.output_unit for x in (data.lower, data.upper)
        )
        inputs = (data.inputs - self.input_offset) / self.input_unit
        return replace(data, inputs=inputs, lower=lower, upper=upper)

    def system(
        self, dynamics: Dynamics, Bt: Array, static: Array, timings: tuple[Timing, ...]
    ) -> System:
        """Return the parameters of a `Fit`, in the user's units."""
        n_inputs, to_user = len(timings), self._to_user(dynamics)
        B = to_user @ Bt[:n_inputs].T / self.input_unit
        C = dynamics.basis[1][None] if dynamics.mixing is None else dynamics.mixing
        if dynamics.level is not None:
            C = np.c_[C, dynamics.C[:, -1]]
        C = C if dynamics.mixing is None else C * self.output_unit
        D = np.zeros((len(C), n_inputs))
        having = [x.feedthrough for x in timings]
        D[:, having] = static[:, : sum(having)]
        D *= self.output_unit / self.input_unit
        balance = None
        if dynamics.level is not None:  # of the inputs that hold it still, the nearest to usual
            slopes, drift = Bt[:-1, -1], Bt[-1, -1]
            shift = self.input_unit * drift * slopes / (slopes @ slopes + 1e-30)
            balance = self.input_offset - shift
        system = System(dynamics.modes, B, C, D, np.zeros(len(C)), timings, balance)
        if static.shape[1] == sum(having):
            return system
        resting = C @ self._operating_state(system) + D @ self._operating_input(system)
        intercept = (self.output_offset + self.output_unit * static[:, -1:])[:, 0] - resting
        return replace(system, intercept=intercept)

    def state_prior(
        self, data: Aligned, fit: Fit, system: System, noise: float
    ) -> tuple[StatePrior, float]:
        """Return a prior that covers the states seen in training, for a new chunk's first state.

        Also return the largest deviation of a scaled state.
        """
        data = data.sample(_MOMENT_SAMPLE, _MOMENT_SAMPLE)
        covariance = fit.forced_moments(data) / data.n_samples
        covariance += fit.states.T @ fit.states / len(fit.states)
        if system.has_integrator:
            covariance[-1, -1] = _LEVEL_SPREAD**2 * (covariance[-1, -1] + 1)
        variances, directions = np.linalg.eigh(covariance)
        spread = np.sqrt(np.maximum(variances, 0) + noise**2)
        mean = fit.states.mean(axis=0)
        farthest = (((fit.states - mean) @ directions / spread) ** 2).sum(axis=1).max()
        spread *= max(np.sqrt(farthest / (_TYPICAL * max(fit.order, 1))), 1)
        to_user = self._to_user(fit.dynamics)
        mean = to_user @ mean + self._operating_state(system)
        return StatePrior(mean, to_user @ directions * spread), float(spread.max(initial=1))

    def broad_prior(self, dynamics: Dynamics, system: System, size: float) -> StatePrior:
        """Return a prior of deviation `size` in every scaled direction, for states never seen."""
        return StatePrior(self._operating_state(system), size * self._to_user(dynamics))

    def _to_user(self, dynamics: Dynamics) -> Array:
        """Return the matrix from scaled states to the user's, which carry one output's unit."""
        if dynamics.to_basis is None:
            return self.output_unit[0] * np.eye(dynamics.order)
        return direct_sum(dynamics.to_basis, np.eye(dynamics.order - dynamics.n_stable))

    def _operating_input(self, system: System) -> Array:
        return self.input_offset - (0 if system.input_offset is None else system.input_offset)

    def _operating_state(self, system: System) -> Array:
        return system.rest_states(self._operating_input(system)[None])[0]


def _operating_point(data: Records, at_rest: bool) -> Array:
    """Return the input whose rest state the prior on states is centred on.

    That is where every chunk rests at first, if they do. Otherwise an input that visits zero may
    start from rest there, and one that does not has its mean.
    """
    rows = data.starts[:-1, None] + np.arange(1 if at_rest else RESTING)
    heads = data.inputs[rows.clip(0, data.n_samples - 1)]
    resting = np.ptp(heads, axis=(0, 1)) == 0
    offset = (data.inputs.min(axis=0) > 0) | (data.inputs.max(axis=0) < 0)
    return np.where(resting, data.inputs[0], data.inputs.mean(axis=0) * offset)
