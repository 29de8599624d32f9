"""The most integral action under a bound on the sensitivity, for many plants at once.

The criterion is Åström and Hägglund's. At each frequency the loop is linear in each gain, so the
gain at which it first touches the forbidden circle around -1 is the root of a quadratic. Gains that
grow from zero and never touch that circle never pass -1, so the loop stays stable.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.support import Array
from ._loop import Gains, Plant, backward_difference

_FILTER_RATIOS = (10.0, 3.0)  # td over the filter's time; the second pays only under max_jump
# ti over td. Below it the controller becomes a notch, which meets the bound and yet rings.
_LEAST_RATIO = 2.0
_BETWEEN_FREQUENCIES = 1.002  # allows for a peak that the grid just misses
_WORTH_A_DERIVATIVE = 1.02
_ROUGH = 40  # plausible models on which the derivative time is chosen


@dataclass(frozen=True, eq=False)
class Design:
    """Each group of plants stands for one model. The first must meet the bound, and so must
    `coverage` of the others. The arrays have a row for each plant, and a column for each frequency.
    """

    plants: Array  # their responses, times `sign`
    change: Array  # the backward difference
    opposed: Array  # whether a plant acts against the first, at its lowest frequency
    firsts: Array  # the row at which each group begins
    sign: float
    radius: float  # of the circle around -1
    coverage: float
    max_gain: float

    @classmethod
    def of(
        cls,
        groups: Sequence[Sequence[Plant]],
        lowest: float,
        max_sensitivity: float,
        coverage: float,
        max_gain: float,
        floor: float = 0.0,
    ) -> Design:
        """The groups after the first count only from the frequency `floor` up."""
        plants, floor = [plant for group in groups for plant in group], max(floor, lowest)
        grids = [
            x.frequencies(lowest if n < len(groups[0]) else floor) for n, x in enumerate(plants)
        ]
        width, sign = max(map(len, grids)), float(np.sign(plants[0].gain))
        omega = np.array([np.append(grid, np.full(width - len(grid), np.pi)) for grid in grids])
        responses = np.array([x.response(row) for x, row in zip(plants, omega, strict=True)])
        return cls(
            sign * responses,
            backward_difference(omega),
            (responses[:, 0] * plants[0].response(omega[:, 0]).conj()).real <= 0,
            np.cumsum([0, *map(len, groups[:-1])]),
            sign,
            max_sensitivity ** (-1 / _BETWEEN_FREQUENCIES),
            coverage,
            max_gain,
        )

    def first(self, count: int) -> Design:
        """For the first `count` groups alone."""
        rows = slice(self.firsts[count] if count < len(self.firsts) else None)
        return replace(
            self,
            plants=self.plants[rows],
            change=self.change[rows],
            opposed=self.opposed[rows],
            firsts=self.firsts[:count],
        )

    def pi(self) -> Gains:
        return self._signed(self._for_derivative_time(0.0, 1.0))

    def pid(self) -> Gains:
        """With no derivative action where that buys next to nothing."""
        rough = self.first(1 + _ROUGH)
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
                if found.jump < 0.9 * self.max_gain:
                    break
        return self._signed(best)

    @cached_property
    def _integral(self) -> Array:
        return self.plants / self.change

    def _for_derivative_time(self, td: float, ratio: float, zooms: int = 5) -> Gains:
        shape = Gains(1.0, 0.0, td, td / ratio)
        loops = self.plants * shape.at_difference(self.change)
        limits = np.where(self.opposed, 0, self._first_touch(np.ones(1), loops))
        highest = min(self._covered(limits), self.max_gain / shape.jump)

        def with_most_integral(kp: float) -> Gains:
            each = np.where(kp < limits, self._first_touch(1 + kp * loops, self._integral), 0)
            ki = min(self._covered(each), self.max_gain - kp * shape.jump)
            ki = min(ki, kp / (_LEAST_RATIO * td)) if td else ki
            return Gains(kp, ki, kp * td, shape.filter_time)

        return _maximise(with_most_integral, highest * np.array([0.001, 0.3, 0.6, 0.9, 1]), zooms)

    def _first_touch(self, start: Array, direction: Array) -> Array:
        """For each plant, the least k at which start + k direction comes within the radius of 0."""
        toward = -(start.real * direction.real + start.imag * direction.imag)
        clearance = start.real**2 + start.imag**2 - self.radius**2
        square = toward**2 - (direction.real**2 + direction.imag**2) * clearance
        inverse = np.where((toward > 0) & (square > 0), toward + np.sqrt(np.abs(square)), 0)
        return 1 / np.maximum((inverse / np.maximum(clearance, 1e-100)).max(axis=1), 1e-100)

    def _covered(self, limits: Array) -> float:
        own, *others = np.minimum.reduceat(limits, self.firsts).tolist()
        n_excused = int((1 - self.coverage) * len(others) + 1e-9)
        return float(min(own, sorted(others)[n_excused]) if others else own)

    def _period_of(self, gains: Gains) -> float:
        """One over the frequency at which the loop's gain first falls below 1."""
        loop = gains.kp * self.plants[0] + gains.ki * self._integral[0]
        return float(1 / np.abs(self.change[0, (np.abs(loop) < 1).argmax()]))

    def _signed(self, gains: Gains) -> Gains:
        kp, ki, kd = (float(self.sign * x) + 0.0 for x in gains[:3])  # and never -0.0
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
