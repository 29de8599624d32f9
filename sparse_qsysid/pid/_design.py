"""The most integral action under a bound on the sensitivity, for many plants at once.

The criterion is Åström and Hägglund's. At each frequency the loop is linear in each gain, so the
gain at which it first touches the forbidden circle around -1 is the root of a quadratic. Gains that
grow from zero and never touch that circle never pass -1, so the loop stays stable.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._utils.support import Array
from ._loop import Gains, Plant

_FILTER_RATIOS = (10.0, 3.0)  # td over the filter's time; the second pays only under max_jump
# ti over td. Below it the controller becomes a notch, which meets the bound and yet rings.
_LEAST_RATIO = 2.0
_BETWEEN_FREQUENCIES = 1.002  # allows for a peak that the grid just misses
_WORTH_A_DERIVATIVE = 1.02


class Design:
    """Each group of plants stands for one model. The first must meet the bound, and so must
    `coverage` of the others."""

    def __init__(
        self,
        groups: Sequence[Sequence[Plant]],
        lowest: float,
        max_sensitivity: float,
        coverage: float,
        max_gain: float,
    ) -> None:
        plants = [plant for group in groups for plant in group]
        grids = [plant.frequencies(lowest) for plant in plants]
        width = max(map(len, grids))
        omega = np.array([np.append(grid, np.full(width - len(grid), np.pi)) for grid in grids])
        self._sign = float(np.sign(plants[0].gain))
        self._plants = self._sign * np.array(
            [plant.response(row) for plant, row in zip(plants, omega, strict=True)]
        )
        self._change = -np.expm1(-1j * omega)
        self._integral = self._plants / self._change
        self._opposed = np.array([self._sign * plant.gain <= 0 for plant in plants])
        self._firsts = np.cumsum([0, *map(len, groups[:-1])])
        self._n_excused = int((1 - coverage) * (len(groups) - 1) + 1e-9)
        self._radius = max_sensitivity ** (-1 / _BETWEEN_FREQUENCIES)
        self._max_gain = max_gain

    def pi(self) -> Gains:
        return self._signed(self._for_derivative_time(0.0, 1.0))

    def pid(self, rough: Design) -> Gains:
        """With no derivative action where that buys next to nothing.

        The derivative time is chosen on the `rough` design, which has fewer plants.
        """
        best = plain = self._for_derivative_time(0.0, 1.0)
        if plain.ki > 0:
            longest = 3 * (plain.kp / plain.ki + self._period_of(plain))
            for ratio in _FILTER_RATIOS:
                found = _maximise(
                    lambda td, ratio=ratio: rough._for_derivative_time(td, ratio, zooms=3),  # type: ignore[misc]
                    np.geomspace(max(longest / 1000, 0.1), longest, 7),
                    zooms=2,
                )
                found = self._for_derivative_time(found.filter_time * ratio, ratio)
                best = found if found.ki > _WORTH_A_DERIVATIVE * best.ki else best
                if found.jump < 0.9 * self._max_gain:
                    break
        return self._signed(best)

    def _for_derivative_time(self, td: float, ratio: float, zooms: int = 5) -> Gains:
        shape = Gains(1.0, 0.0, td, td / ratio)
        loops = self._plants * (1 + td * self._change / (1 + shape.filter_time * self._change))
        limits = np.where(self._opposed, 0, self._first_touch(np.ones(1), loops))
        highest = min(self._covered(limits), self._max_gain / shape.jump)

        def with_most_integral(kp: float) -> Gains:
            each = np.where(kp < limits, self._first_touch(1 + kp * loops, self._integral), 0)
            ki = min(self._covered(each), self._max_gain - kp * shape.jump)
            ki = min(ki, kp / (_LEAST_RATIO * td)) if td else ki
            return Gains(kp, ki, kp * td, shape.filter_time)

        return _maximise(with_most_integral, highest * np.array([0.001, 0.3, 0.6, 0.9, 1]), zooms)

    def _first_touch(self, start: Array, direction: Array) -> Array:
        """For each plant, the least k at which start + k direction comes within the radius of 0."""
        toward = -(start.real * direction.real + start.imag * direction.imag)
        clearance = start.real**2 + start.imag**2 - self._radius**2
        square = toward**2 - (direction.real**2 + direction.imag**2) * clearance
        inverse = np.where((toward > 0) & (square > 0), toward + np.sqrt(np.abs(square)), 0)
        return 1 / np.maximum((inverse / np.maximum(clearance, 1e-100)).max(axis=1), 1e-100)

    def _covered(self, limits: Array) -> float:
        own, *others = np.minimum.reduceat(limits, self._firsts).tolist()
        return float(min(own, sorted(others)[self._n_excused]) if others else own)

    def _period_of(self, gains: Gains) -> float:
        """One over the frequency at which the loop's gain first falls below 1."""
        loop = gains.kp * self._plants[0] + gains.ki * self._integral[0]
        return float(1 / np.abs(self._change[0, (np.abs(loop) < 1).argmax()]))

    def _signed(self, gains: Gains) -> Gains:
        kp, ki, kd = (float(self._sign * x) + 0.0 for x in gains[:3])  # and never -0.0
        return Gains(kp, ki, kd, float(gains.filter_time))


def _maximise(design: Callable[[float], Gains], grid: Array, zooms: int) -> Gains:
    """The best on a grid, which is then halved on either side of the best, `zooms` times."""
    found = {x: design(x) for x in grid.tolist()}
    for _ in range(zooms):
        places = sorted(found)
        best = places.index(max(places, key=lambda x: found[x].ki))
        for neighbour in places[max(best - 1, 0) : best] + places[best + 1 : best + 2]:
            middle = (places[best] + neighbour) / 2
            found[middle] = design(middle)
    return max(found.values(), key=lambda gains: gains.ki)
