"""One loop in the frequency domain. Times are in the controller's periods, and frequencies in
radians a period.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.support import Array
from ..identification.system import System
from ..identification.time_scales import time_constants

_PER_DECADE = 70
_ACROSS_A_PEAK = np.tan(np.linspace(-1.35, 1.35, 15))  # even steps in a resonance's phase
_SHARP = 0.15  # the damping ratio below which a peak could fall between the other frequencies
_TURN, _MOST_TURNS = 0.25, 100  # radians of a dead time's phase between frequencies near a peak

Response = Callable[[Array], Array]  # of a controller, from minus the reading to the input


def backward_difference(omega: Array) -> Array:
    """Return 1 - 1/z."""
    return -np.expm1(-1j * omega)


def matrix_power(A: Array, exponent: float) -> Array:
    """Return the real part of a fractional power, so that a negative pole only decays."""
    if exponent == 1 or not len(A):
        return A
    poles, vectors = np.linalg.eig(A * (1 - 1e-9 * np.diag(np.arange(len(A)))))  # no two alike
    return ((vectors * poles.astype(complex) ** exponent) @ np.linalg.inv(vectors)).real


def resampled(system: System, ratio: float) -> tuple[Array, Array, Array]:
    """Return A, B and each input's dead time, for a period of `ratio` samples and a held input.

    A log says nothing of what is quicker than its samples, so a shorter period keeps the log's half
    sample as dead time.
    """
    A = system.A.copy()
    B = system.B * ratio
    size = system.n_stable
    if ratio != 1:
        A[:size, :size] = matrix_power(A[:size, :size], ratio)
        settled = np.linalg.solve(np.eye(size) - system.A[:size, :size], system.B[:size])
        B[:size] = (np.eye(size) - A[:size, :size]) @ settled
    return A, B, (np.array(system.lags) + max(1 - ratio, 0) / 2) / ratio


@dataclass(frozen=True, eq=False)
class Plant:
    """A system with one input and one output, times a factor, as a controller meets it."""

    system: System
    ratio: float = 1.0  # the controller's period, in samples
    latency: float = 0.0  # the periods by which the controller acts late
    factor: float = 1.0
    late_feedthrough: bool = True  # a controller cannot move the reading that it has just taken

    @cached_property
    def sampled(self) -> tuple[Array, Array, float]:
        """A, B and the dead time, at the controller's period."""
        A, B, delays = resampled(self.system, self.ratio)
        return A, B, float(delays[0]) + self.latency

    @property
    def delay(self) -> float:
        return self.sampled[2]

    @property
    def gain(self) -> float:
        """The DC gain, or an integrator's slope."""
        per_period = self.ratio if self.system.has_integrator else 1.0
        return self.factor * self.system.lasting_gains.item() * per_period

    @property
    def feedthrough(self) -> float:
        """What would reach the output within the same period."""
        return 0.0 if self.delay else self.system.D.item()

    @property
    def slowest(self) -> float:
        """Its dead time and its longest time constant together."""
        return self.delay + max(time_constants(self.system.modes).max(initial=0) / self.ratio, 1.44)

    def frequencies(self, lowest: float, refinement: int = 1) -> Array:
        """Return a logarithmic grid, with more points across each resonance."""
        grids = [
            np.geomspace(lowest, np.pi, refinement * int(_PER_DECADE * np.log10(np.pi / lowest)))
        ]
        for rate in self.ratio * np.log(self.system.modes[self.system.modes.imag > 0]):
            angle, decay = abs(np.angle(np.exp(rate))), -rate.real
            if decay < _SHARP * rate.imag:
                count = min(int(6 * decay * self.delay / _TURN), _MOST_TURNS)
                grids += [angle + decay * x for x in (_ACROSS_A_PEAK, np.linspace(-3, 3, count))]
        return np.unique(np.concatenate(grids).clip(lowest, np.pi))

    def response(self, omega: Array) -> Array:
        (A, B, delay), z = self.sampled, np.exp(1j * omega)
        right = np.broadcast_to(B, (len(z), *B.shape))
        states = np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, right)[..., 0]
        whole, part = divmod(delay, 1)
        response = states @ self.system.C[0] * (1 - part + part / z) / z**whole
        feedthrough = self.system.D.item() / z ** max(np.ceil(delay), self.late_feedthrough)
        return self.factor * (response + feedthrough)


class Margins(NamedTuple):
    sensitivity: float  # infinite if the loop is unstable
    gain: float
    phase: float  # degrees
    delay: float
    crossover: float


def integral_gain(controller: Response, lowest: float) -> float:
    """Return the factor of 1 / (1 - 1/z) in a controller, from far below the frequency `lowest`."""
    omega = np.array([1e-3 * lowest])
    return float((controller(omega) * backward_difference(omega)).real[0])


def margins_of(plant: Plant, controller: Response, lowest: float) -> Margins:
    """Return the margins of a stable controller with integral action (Nyquist's criterion).

    The frequencies are close enough to follow the phase of the dead time.
    """
    integral = integral_gain(controller, lowest)
    lowest = min(lowest, max(1e-3 * abs(integral * plant.gain), 1e-12))
    even = np.linspace(lowest, np.pi, min(int(16 * plant.delay), 200_000) + 2)
    omega = np.union1d(plant.frequencies(lowest, refinement=8), even)
    loop = plant.response(omega) * controller(omega)
    phase = np.unwrap(np.angle(1j * (1 + loop))) - np.pi / 2  # it starts between -180 and -90
    stable = plant.gain * integral > 0 and abs(phase[-1]) < np.pi / 2
    real_axis = np.append(_where_zero(loop.imag, loop.real), loop[-1].real)
    log_size = np.log(np.abs(loop) + 1e-300)
    crossovers = _where_zero(log_size, omega)
    phases = np.angle(-_where_zero(log_size, loop))
    return Margins(
        float(1 / np.abs(1 + loop).min()) if stable else np.inf,
        float((-1 / real_axis[(real_axis < 0) & (real_axis > -1)]).min(initial=np.inf)),
        float(np.degrees(np.abs(phases).min(initial=np.pi))),
        float((phases % (2 * np.pi) / crossovers).min(initial=np.inf)),
        float(crossovers.min(initial=np.pi)),
    )


def _where_zero(signal: Array, values: Array) -> Array:
    """Return `values`, interpolated at each change of the sign of `signal`."""
    at = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    return values[at] + (values[at + 1] - values[at]) * signal[at] / (signal[at] - signal[at + 1])
