"""To and from units in which the data is about the size of the paper's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..basis import realize, state_moments
from .estimation.levenberg_marquardt import Fit
from .estimation.normal_equations import Regressors
from .records import Records

INPUT_RMS, OUTPUT_RMS = 2.9, 1.8
_TYPICAL = 9.0  # squared deviations, for each state, within which the prior holds every chunk


@dataclass(frozen=True)
class Scaling:
    """scaled = (value - offset) / unit, so that `rho`, `tol` and the priors hold in any units."""

    input_offset: Array
    input_unit: Array
    output_offset: float
    output_unit: float

    @classmethod
    def of(
        cls, inputs: Array, lower: Array, upper: Array, *, intercept: bool, fallback: float
    ) -> Scaling:
        """`fallback` is the size of the output where the cells do not show it."""
        # An input that visits zero may start from rest there; one that does not has an operating
        # point, which the intercept absorbs.
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        operating = intercept & ((low > 0) | (high < 0))
        input_offset = np.where(low == high, low, inputs.mean(axis=0)) * operating
        input_size = np.sqrt(np.mean((inputs - input_offset) ** 2, axis=0))

        closed = np.isfinite(lower) & np.isfinite(upper)
        half = np.median((upper - lower)[closed]) / 2 if closed.any() else 0.0
        seen = np.isfinite(lower) | np.isfinite(upper)
        lower, upper = lower[seen], upper[seen]
        low = np.where(np.isfinite(lower), lower, upper - 2 * half)
        high = np.where(np.isfinite(upper), upper, lower + 2 * half)
        outputs = (low + high) / 2
        offset = (outputs.mean() if np.ptp(outputs) else outputs[0]) * intercept
        size = np.sqrt(np.mean((outputs - offset) ** 2)) or half or fallback
        input_unit = np.where(input_size > 0, input_size, 1.0) / INPUT_RMS
        return cls(input_offset, input_unit, float(offset), float(size / OUTPUT_RMS))

    def inputs(self, chunks: Sequence[Array]) -> list[Array]:
        return [(chunk - self.input_offset) / self.input_unit for chunk in chunks]

    def outputs(self, chunks: Sequence[Array]) -> list[Array]:
        return [(chunk - self.output_offset) / self.output_unit for chunk in chunks]

    def system(self, data: Records, fit: Fit) -> tuple[Array, Array, float]:
        """The input matrix, direct term and intercept of `fit`, in the user's units."""
        n_inputs, ratio = data.n_inputs, self.output_unit / self.input_unit
        gains = fit.gains(n_inputs) * ratio
        static = fit.coefficients[gains.size :]
        direct = static[:n_inputs] * ratio if data.direct else np.zeros(n_inputs)
        intercept = 0.0
        if data.intercept:
            resting = (
                realize(fit.modes)[1] @ self._operating_state(data, fit)
                + direct @ self.input_offset
            )
            intercept = float(self.output_offset + self.output_unit * static[-1] - resting)
        return gains, direct, intercept

    def state_prior(self, data: Records, fit: Fit, noise: float) -> tuple[Array, Array]:
        """The mean and a square root of the covariance of the states seen, in the user's units.

        A new chunk may start anywhere that the training chunks went, not only where they began.
        """
        gains = fit.gains(data.n_inputs)
        products = Regressors.build(fit.modes, data).forced_products(gains.size)
        covariance = state_moments(fit.modes, gains, products) / len(data.lower)
        covariance += fit.states.T @ fit.states / data.n_chunks
        variances, directions = np.linalg.eigh(covariance)
        spread = np.sqrt(np.maximum(variances, 0) + noise**2)
        mean = fit.states.mean(axis=0)
        farthest = (((fit.states - mean) @ directions / spread) ** 2).sum(axis=1).max()
        spread *= max(np.sqrt(farthest / (_TYPICAL * max(fit.order, 1))), 1)
        mean = self.output_unit * mean + self._operating_state(data, fit)
        return mean, self.output_unit * directions * spread

    def _operating_state(self, data: Records, fit: Fit) -> Array:
        drive = fit.gains(data.n_inputs) @ (self.input_offset / self.input_unit) * self.output_unit
        return np.linalg.solve(np.eye(fit.order) - realize(fit.modes)[0], drive)
