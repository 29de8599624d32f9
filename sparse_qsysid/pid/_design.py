"""The most integral action under a bound on the sensitivity, for many plants at once.

The criterion is Åström and Hägglund's. At each frequency the loop is linear in each gain, so the
gain at which it first touches the forbidden circle around -1 is the root of a quadratic. Gains that
grow from zero and never touch that circle never pass -1, so the loop stays stable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._control.plant import backward_difference
from .._control.problem import Problem
from .._control.robustness import BELOW_CROSSOVER, Responses
from .._utils.support import Array

_FILTER_RATIOS = (10.0, 3.0)  # td over the filter's time; the second pays only under max_jump
# ti over td. Below it the controller becomes a notch, which meets the bound and yet rings.
_LEAST_RATIO = 2.0
_WORTH_A_DERIVATIVE = 1.02
_DERIVATIVE_SHARES, _PROPORTIONAL_SHARES = (0, 0.25, 0.5, 1, 1.6), (0.96, 0.8, 0.6, 0.4, 0.2)
_ROUGH = 40  # plausible models on which the derivative time is chosen
_NOISE_ABOVE = 2.0  # crossovers
_HOPELESS = 0.02  # of the plant's own bandwidth


class Gains(NamedTuple):
    """The feedback path, with times in periods."""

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

    def scaled(self, proportional: float, integral: float) -> Gains:
        """Return the gains with the derivative scaled as the proportional term is."""
        return Gains(
            self.kp * proportional, self.ki * integral, self.kd * proportional, self.filter_time
        )


@dataclass(frozen=True, eq=False)
class Design:
    problem: Problem
    responses: Responses
    noise_above: float  # the frequency from which a disturbance counts as noise

    @classmethod
    def of(cls, problem: Problem) -> Design:
        """Return the design for the plausible models, which count down to well below its crossover.

        Raises ValueError if their sign is in doubt there.
        """
        alone = cls(problem, Responses.of(problem, None), np.inf)
        crossover = problem.margins(alone.pi().response).crossover
        design = replace(alone, noise_above=min(_NOISE_ABOVE * crossover, 1.0))
        floor = np.inf
        slowest = _HOPELESS * min(crossover, 1 / problem.own[0].slowest)
        while crossover < BELOW_CROSSOVER / 2 * floor:
            floor = crossover / BELOW_CROSSOVER
            design = replace(design, responses=Responses.of(problem, floor))
            gains = design.pi()
            if not gains.ki or (crossover := problem.margins(gains.response).crossover) < slowest:
                raise problem.refusal("its sign and its speed")
        return design

    def first(self, count: int) -> Design:
        """Return the design for the first `count` models alone; the first is the estimate."""
        return replace(self, responses=self.responses.first(count))

    def pi(self) -> Gains:
        return self._signed(self._plain)

    def pid(self, filter_time: float | None = None) -> Gains:
        """Return gains with this filter or the best one; with no derivative if that buys little."""
        rough, best = self.first(1 + _ROUGH), self._plain
        longest = 3 * (best.kp / best.ki + self._period_of(best))
        for ratio in _FILTER_RATIOS if filter_time is None else [np.inf]:

            def shape(td: float, ratio: float = ratio) -> Gains:
                return Gains(1.0, 0.0, td, filter_time or td / ratio)

            grid = np.geomspace(max(longest / 1000, 0.1), longest, 7)
            found = _maximise(lambda td: rough._for_shape(shape(td), zooms=3), grid, zooms=2)
            found = self._for_shape(shape(found.kd / found.kp)) if found.kp else best
            best = found if found.ki > _WORTH_A_DERIVATIVE * best.ki else best
            if self.jump(found) < 0.9 * self.problem.max_jump:
                break
        return self._signed(best)

    def jump(self, gains: Gains) -> float:
        """Return how far one level of the sensor moves the input, or the noise if that is more."""
        swing = self.problem.noise_swing(gains._replace(ki=0.0).response, self.noise_above)
        return max(gains.jump * self.problem.level, swing)

    def alternatives(self, gains: Gains) -> list[Gains]:
        """Return shares of the highest kp, for several derivative times, with ki zero."""
        found, td = [], gains.kd / gains.kp
        for time in dict.fromkeys(td * x for x in _DERIVATIVE_SHARES):
            shape = Gains(1.0, 0.0, time, gains.filter_time if time else 0.0)
            highest = self.responses.sign * self._proportional_limits(shape)[-1]
            found += [shape.scaled(highest * x, 0.0) for x in _PROPORTIONAL_SHARES]
        return found

    def allows(self, gains: Gains) -> bool:
        """Return whether other gains keep the bounds on the sensitivity and on the jump."""
        within = self.jump(gains) <= self.problem.max_jump * (1 + 1e-9)
        if not (within and self.responses.allow(gains.at_difference(self._change))):
            return False
        return self.problem.margins(gains.response).sensitivity <= self.problem.max_sensitivity

    @cached_property
    def _change(self) -> Array:
        return backward_difference(self.responses.omega)

    @cached_property
    def _integral(self) -> Array:
        return self.responses.plants / self._change

    @cached_property
    def _plain(self) -> Gains:
        return self._for_shape(Gains(1.0, 0.0))

    def _for_shape(self, shape: Gains, zooms: int = 5) -> Gains:
        """Return the multiple of `shape`, whose kp is 1, that allows the most integral action."""
        responses, max_jump = self.responses, self.problem.max_jump
        loops, limits, highest = self._proportional_limits(shape)

        def with_most_integral(kp: float) -> Gains:
            each = np.where(kp < limits, self._first_touch(1 + kp * loops, self._integral), 0)
            ki = min(
                responses.covered(each), max(max_jump / self.problem.level - kp * shape.jump, 0)
            )
            ki = min(ki, kp / (_LEAST_RATIO * shape.kd)) if shape.kd else ki
            return shape.scaled(kp, 0.0)._replace(ki=ki)

        return _maximise(with_most_integral, highest * np.array([0.001, 0.3, 0.6, 0.9, 1]), zooms)

    def _proportional_limits(self, shape: Gains) -> tuple[Array, Array, float]:
        """Return the loops under `shape`, and the highest multiple for each and for all."""
        responses = self.responses
        loops = responses.plants * shape.at_difference(self._change)
        limits = np.where(responses.opposed, 0, self._first_touch(np.ones(1), loops))
        return (
            loops,
            limits,
            min(responses.covered(limits), self.problem.max_jump / self.jump(shape)),
        )

    def _first_touch(self, start: Array, direction: Array) -> Array:
        """Return, for each plant, the least k at which start + k direction touches the circle."""
        toward = -(start.real * direction.real + start.imag * direction.imag)
        clearance = start.real**2 + start.imag**2 - self.responses.radius**2
        square = toward**2 - (direction.real**2 + direction.imag**2) * clearance
        inverse = np.where((toward > 0) & (square > 0), toward + np.sqrt(np.abs(square)), 0)
        return 1 / np.maximum((inverse / np.maximum(clearance, 1e-100)).max(axis=1), 1e-100)

    def _period_of(self, gains: Gains) -> float:
        """Return one over the frequency at which the loop's gain first falls below 1."""
        loop = gains.kp * self.responses.plants[0] + gains.ki * self._integral[0]
        return float(1 / np.abs(self._change[0, (np.abs(loop) < 1).argmax()]))

    def _signed(self, gains: Gains) -> Gains:
        kp, ki, kd = (float(self.responses.sign * x) + 0.0 for x in gains[:3])  # and never -0.0
        return Gains(kp, ki, kd, float(gains.filter_time))


def _maximise(design: Callable[[float], Gains], grid: Array, zooms: int) -> Gains:
    """Return the best on a grid, which is halved on either side of the best, `zooms` times."""
    found = {x: design(x) for x in grid.tolist()}
    for _ in range(zooms):
        places = sorted(found)
        best = places.index(max(places, key=lambda x: found[x].ki))
        for neighbour in places[max(best - 1, 0) : best] + places[best + 1 : best + 2]:
            middle = (places[best] + neighbour) / 2
            found[middle] = design(middle)
    return max(found.values(), key=lambda gains: gains.ki)
