"""One loop in the frequency domain. Times are in samples, and frequencies in radians a sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.support import Array
from ..identification.system import System

_PER_DECADE = 70
_ACROSS_A_PEAK = np.tan(np.linspace(-1.35, 1.35, 15))  # even steps in a resonance's phase
_SHARP = 0.15  # the damping ratio below which a peak could fall between the other frequencies


def backward_difference(omega: Array) -> Array:
    """1 - 1/z."""
    return -np.expm1(-1j * omega)


class Gains(NamedTuple):
    kp: float
    ki: float
    kd: float = 0.0
    filter_time: float = 0.0

    def response(self, omega: Array) -> Array:
        return self.at_difference(backward_difference(omega))

    def at_difference(self, change: Array) -> Array:
        return self.kp + self.ki / change + self.kd * change / (1 + self.filter_time * change)

    @property
    def jump(self) -> float:
        """How far a unit step of the error moves the input at once."""
        return abs(self.kp + self.ki + self.kd / (1 + self.filter_time))


class Margins(NamedTuple):
    sensitivity: float  # infinite if the loop is unstable
    gain: float
    phase: float  # degrees
    delay: float
    crossover: float


@dataclass(frozen=True, eq=False)
class Plant:
    """A system with one input and one output, times a factor, as a controller meets it."""

    system: System
    factor: float = 1.0
    late: bool = True  # a controller cannot move the reading that it has just taken

    @property
    def gain(self) -> float:
        """The steady gain, or an integrator's slope."""
        return self.factor * self.system.lasting_gains.item()

    @property
    def feedthrough(self) -> float:
        """What reaches the output within the same sample."""
        return 0.0 if self.system.lag else self.system.D.item()

    @property
    def slowest(self) -> float:
        """Its dead time and its longest time constant together."""
        return self.system.lag - 1 / np.log(np.abs(self.system.modes).max(initial=0.5))

    def frequencies(self, lowest: float, refinement: int = 1) -> Array:
        count = refinement * int(_PER_DECADE * np.log10(np.pi / lowest))
        pairs = self.system.modes[np.angle(self.system.modes) > 0]
        angles, decays = np.angle(pairs), -np.log(np.abs(pairs))
        sharp = decays < _SHARP * angles
        peaks = (angles[sharp, None] + decays[sharp, None] * _ACROSS_A_PEAK).clip(lowest, np.pi)
        return np.union1d(np.geomspace(lowest, np.pi, count), peaks)

    def response(self, omega: Array) -> Array:
        response = self.system.frequency_response(omega)[:, 0, 0]
        return self.factor * (response - self.late * self.feedthrough * backward_difference(omega))


def margins_of(plant: Plant, gains: Gains, lowest: float) -> Margins:
    """On frequencies close enough to follow the phase, whose turns about -1 tell stability."""
    lowest = min(lowest, 1e-3 * abs(gains.ki * plant.gain))
    even = np.linspace(lowest, np.pi, min(8 * plant.system.lag, 100_000) + 2)
    omega = np.union1d(plant.frequencies(lowest, refinement=8), even)
    loop = plant.response(omega) * gains.response(omega)
    phase = np.unwrap(np.angle(1j * (1 + loop))) - np.pi / 2  # it starts between -180 and -90
    stable = plant.gain * gains.ki > 0 and abs(phase[-1]) < np.pi / 2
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
    """`values`, interpolated at each change of the sign of `signal`."""
    at = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    return values[at] + (values[at + 1] - values[at]) * signal[at] / (signal[at] - signal[at + 1])
