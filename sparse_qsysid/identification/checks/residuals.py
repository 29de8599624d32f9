"""Residuals that suit intervals, and tests of whether they are what the model says."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from ..._utils.support import Array
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..records import Records

_FALSE_ALARM = 0.01  # the chance that a true model fails a test, over all its lags
_SLIGHT = 0.05  # a correlation that explains a quarter of a percent; long records detect less


@dataclass(frozen=True, eq=False)
class CorrelationTest:
    """The correlation of one output's residuals with another signal, at each lag.

    Attributes
    ----------
    name : str
        The other signal.
    lags, values, limits : ndarray
        A true model keeps all `values` within plus or minus their `limits`, 99 times in 100.
    """

    name: str
    lags: Array
    values: Array
    limits: Array

    @property
    def passed(self) -> bool:
        return bool((np.abs(self.values) <= self.limits).all())

    def __str__(self) -> str:
        if not len(self.lags):
            return "too few readings to test"
        worst = np.argmax(np.abs(self.values) / self.limits)
        return (
            f"{self.values[worst]:+.2f} at lag {self.lags[worst]}, "
            f"{'within' if self.passed else 'beyond'} the limit of {self.limits[worst]:.2f}"
        )


def innovations(data: Records, output: Array, noise: Noise) -> Array:
    """Return the expected innovation of each reading of one output given its cell, in deviations.

    This is the generalised residual: zero on average whatever the cell, and zero if missing.
    The middle of a cell would not do, since its error depends on the output.
    """
    unit = noise.white
    cells = replace(data, lower=(data.lower - output) / unit, upper=(data.upper - output) / unit)
    terms = Likelihood((noise.scaled(1 / unit),))(np.zeros(output.shape), cells)
    return -terms.innovations[0]


def correlation_test(
    name: str, residuals: Array, signal: Array, data: Records, lags: Array, *, white: bool
) -> CorrelationTest:
    """Return the correlation of the residuals with the signal at each lag, and its limits.

    Coarse readings say more at some times than at others, so the limits come from the squares of
    the products. Unless the residuals are taken as `white`, they widen by Bartlett's formula.
    """
    scale = np.linalg.norm(residuals) * np.linalg.norm(signal)
    if not scale or not len(lags):
        return CorrelationTest(name, lags[:0], np.zeros(0), np.zeros(0))
    # Zeros between the chunks keep them from meeting.
    chunk = np.repeat(np.arange(data.n_chunks), data.lengths)
    places = np.arange(data.n_samples) + chunk * (lags[-1] + 1)
    padded = np.zeros((2, places[-1] + 1))
    padded[:, places] = residuals / np.linalg.norm(residuals), signal / np.linalg.norm(signal)
    size = fft.next_fast_len(padded.shape[1] + lags[-1] + 1, real=True)

    def products(pair: Array) -> Array:
        first, second = fft.rfft(pair, size)
        return fft.irfft(first * second.conj(), size)[: lags[-1] + 1]

    variances = np.maximum(products(padded**2)[lags], 0)
    if not white:
        taper = 1 - np.arange(lags[-1] + 1) / (lags[-1] + 1)
        shared = products(padded[[0, 0]]) * products(padded[[1, 1]]) * taper
        variances *= max(2 * shared.sum() - 1, 1)
    limits = -special.ndtri(_FALSE_ALARM / 2 / len(lags)) * np.sqrt(variances)
    return CorrelationTest(name, lags, products(padded)[lags], np.maximum(limits, _SLIGHT))
