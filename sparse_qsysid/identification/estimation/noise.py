"""What is added to one output before its sensor: white noise, and an autoregressive disturbance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy  # its slow subpackages load on first use
from scipy import linalg

from ..._utils.support import Array
from ..kernels import kalman

_NONE = np.zeros(0)
_SWEEPS = 4  # of expectation propagation; tests/ compares the result with particles
_MAX_COORDINATE = 9.0  # lets a pair of poles follow a ramp over thousands of samples
_MAX_REFLECTION = math.tanh(_MAX_COORDINATE)


@dataclass(frozen=True)
class Noise:
    """`reflections` are the disturbance's partial autocorrelations, and `drive` its innovation.

    Its coordinates are half the logarithms of the two deviations, and the artanh of the
    reflections. The white noise approaches `floor` and never passes it.
    """

    white: float
    drive: float = 0.0
    reflections: tuple[float, ...] = ()
    floor: float = 0.0

    @property
    def order(self) -> int:
        return len(self.reflections)

    @property
    def n_coordinates(self) -> int:
        return 2 + self.order if self.order else 1

    @property
    def variance(self) -> float:
        """Of the disturbance alone."""
        return self.drive**2 / math.prod(1 - k * k for k in self.reflections)

    @property
    def innovation(self) -> float:
        """The deviation of what is new in each sample: the white noise and the drive."""
        return math.hypot(self.white, self.drive)

    def moved(self, step: list[float]) -> Noise:
        excess = max(self.white**2 - self.floor**2, 1e-4 * self.floor**2)
        white = math.sqrt(self.white**2 + excess * math.expm1(4 * step[0]))
        if not self.order:
            return Noise(max(white, self.floor), floor=self.floor)
        reflections = tuple(
            math.tanh(min(max(math.atanh(k) + change, -_MAX_COORDINATE), _MAX_COORDINATE))
            for k, change in zip(self.reflections, step[2:], strict=False)
        )
        drive = self.drive * math.exp(2 * step[1])
        return Noise(max(white, self.floor), drive, reflections, self.floor)

    def scaled(self, factor: float) -> Noise:
        return Noise(
            factor * self.white, factor * self.drive, self.reflections, factor * self.floor
        )

    @property
    def poles(self) -> Array:
        """Of the disturbance."""
        return np.roots([1, *np.negative(self.levinson()[0])]).astype(complex)

    def with_poles(self, poles: Array, variance: float) -> Noise:
        """Return the same white noise, with a disturbance of these stable poles and variance."""
        coefficients = -np.atleast_1d(np.poly(poles)).real[1:]
        reflections = []
        while len(coefficients):
            k = float(np.clip(coefficients[-1], -_MAX_REFLECTION, _MAX_REFLECTION))
            coefficients = (coefficients[:-1] + k * coefficients[-2::-1]) / (1 - k * k)
            reflections.append(k)
        drive = math.sqrt(variance * math.prod(1 - k * k for k in reflections))
        return Noise(self.white, drive * bool(reflections), tuple(reflections[::-1]), self.floor)

    def levinson(self) -> tuple[list[float], list[float]]:
        """Return the disturbance's autoregression, and as many autocovariances, from lag 0."""
        error = self.variance
        coefficients: list[float] = []
        covariances = [error]
        for k in self.reflections:
            past = zip(coefficients, covariances[::-1], strict=False)
            covariances.append(k * error + sum(a * r for a, r in past))
            mirrored = zip(coefficients, coefficients[::-1], strict=True)
            coefficients = [a - k * b for a, b in mirrored] + [k]
            error *= 1 - k * k
        return coefficients, covariances[:-1]

    def draws(self, length: int, count: int, rng: np.random.RandomState) -> Array:
        """Return samples of the disturbance plus the white noise: (length, count)."""
        coefficients, covariances = self.levinson()
        denominator = np.append(1, np.negative(coefficients))
        past = rng.multivariate_normal(
            np.zeros(self.order), linalg.toeplitz(covariances), count, check_valid="ignore"
        )
        states = np.transpose([scipy.signal.lfiltic([1], denominator, row) for row in past])
        drive, white = rng.normal(size=(2, length, count))
        return (
            scipy.signal.lfilter([self.drive], denominator, drive, 0, states)[0]
            + self.white * white
        )

    def smooth(
        self, output: Array, lower: Array, upper: Array, starts: Array, blur: Array = _NONE
    ) -> tuple[Array, Array]:
        """Return the disturbance's mean and variance at each sample, given the plant's `output`."""
        mean, variance = np.zeros((2, len(output)))
        if self.order:
            tables = filter_tables([self])
            kalman.smooth_cells(
                output, lower, upper, blur, starts, *tables, _SWEEPS, mean, variance
            )
        return mean, variance


def filter_tables(models: list[Noise]) -> tuple[Array, Array]:
    """Models of one order, as the kernels take them."""
    rows, covariances = [], []
    for model in models:
        coefficients, lags = model.levinson()
        rows.append([model.white**2, model.drive**2, *coefficients])
        covariances.append(lags)
    return np.array(rows), np.array(covariances, dtype=float)
