"""A closed loop in time, through the curves, the sensor and the actuator's limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.support import Array
from .._utils.wording import parameter
from ..curve import STRAIGHT, Curve
from ..model import AnyModel, HammersteinWienerModel, parts_of
from .plant import Plant

_SETTLED = 0.05  # of the move
_COARSE = 10  # levels; a smaller move is judged as a fine sensor would show it
# From and to which share of the input's range each move goes. None is the input nearest zero.
_MOVES = (None, 0.6), (None, 0.2), (0.8, 0.4)
_INTEGRATOR_MOVES = 4.0, 1.0, -2.0  # errors, in units of the one that saturates the controller


class Rig(NamedTuple):
    """A plant at rest with its sensor, as the kernels take it."""

    system: Array  # [[A, B], [C, D]]
    delay: float
    into: Array  # knots and values: from the input to its change after the curve
    out: Array  # the same, from the change of the linear part's output to the output
    step: float  # of a sensor that rounds to a lattice
    offset: float
    levels: Array  # thresholds above and levels, of any other sensor that has levels


class Move(NamedTuple):
    """A step of the set point, from rest."""

    first: float  # the input at rest
    start: float
    set_point: float
    slack: float = 0.0  # half a level of the sensor, where an error within that does not count
    through_sensor: bool = False

    @property
    def size(self) -> float:
        return abs(self.set_point - self.start)

    def judge(self, outputs: Array) -> tuple[float, float]:
        """Return the overshoot as a share of the move, and the periods until it has settled."""
        errors = (outputs - self.set_point) * np.sign(self.set_point - self.start)
        outside = np.flatnonzero(np.abs(errors) > _SETTLED * self.size + self.slack)
        return max(errors.max() - self.slack, 0) / self.size, outside.max(initial=-1) + 1


def nearest_zero(limits: tuple[float, float]) -> float:
    return min(max(0.0, limits[0]), limits[1])


@dataclass(frozen=True, eq=False)
class Bench:
    """One loop of a model, with the other inputs held in the middle of their ranges."""

    model: AnyModel
    input: int
    output: int
    limits: tuple[float, float]
    ratio: float = 1.0
    latency: float = 0.0

    @property
    def span(self) -> tuple[float, float]:
        """The limits, with the range that was seen standing in for an infinite one."""
        ranges = parts_of(self.model).input_ranges
        seen = (
            (-1.0, 1.0) if ranges is None or not np.ptp(ranges[self.input]) else ranges[self.input]
        )
        (low, high), width = self.limits, seen[1] - seen[0]
        low = low if np.isfinite(low) else min(seen[0], high - width)
        return float(low), float(high if np.isfinite(high) else max(seen[1], low + width))

    def inputs(self, first: float) -> Array:
        """Return all of the inputs, with `first` for the one that is tuned."""
        inputs = parts_of(self.model).usual_inputs
        inputs[self.input] = first
        return inputs

    def moves(self, crossover: float) -> list[Move]:
        """Return large moves within the limits, the one from cold first.

        An integrator's moves are sized by the loop's `crossover`, in radians a period.
        """
        (low, high), system = self.span, parts_of(self.model).system
        if system.has_integrator:
            first = self._balance()
            start, slope = self._steady(first)[1], system.slopes[self.output, self.input]
            unit = (
                slope
                * self.ratio
                / crossover
                * (high - low)
                * np.sign(high + low - 2 * first + 1e-300)
            )
            ends = [(first, start, start + x * unit) for x in _INTEGRATOR_MOVES]
        else:
            cold, ends = nearest_zero((low, high)), []
            far = high if high - cold >= cold - low else low
            for begin, end in _MOVES:
                first = cold + (begin or 0) * (far - cold)
                ends.append(
                    (first, self._steady(first)[1], self._steady(cold + end * (far - cold))[1])
                )
        if not (moves := [self._through_sensor(*x) for x in ends if x[1] != x[2]]):
            raise ValueError(
                f"The output does not move within the {parameter('limits')}. Widen them."
            )
        return moves

    def rig(self, model: AnyModel, move: Move, sensor: bool) -> Rig:
        """Return the estimate or a plausible `model`, at rest where the estimate begins `move`."""
        plant = Plant(
            parts_of(model).system.channel(self.output, self.input), self.ratio, self.latency
        )
        A, B, delay = plant.sampled
        into, out = self._curves(model)
        level = self._steady(move.first)[0]
        quantizer = parts_of(model).quantizers[self.output]
        levels = np.zeros((2, 0))
        if sensor and not quantizer.step and quantizer.thresholds is not None:
            levels = np.array([np.append(quantizer.thresholds, np.inf), quantizer.levels])
        return Rig(
            np.block([[A, B], [plant.system.C, plant.system.D]]),
            delay,
            np.array([into.knots, into.values - into(move.first)]),
            np.array([out.knots - level, out.values - out(level) + move.start]),
            float(sensor and (quantizer.step or 0)),
            float(quantizer.offset or 0),
            levels,
        )

    def _curves(self, model: AnyModel) -> tuple[Curve, Curve]:
        if isinstance(model, HammersteinWienerModel):
            return model.input_curves[self.input], model.output_curves[self.output]
        return STRAIGHT, STRAIGHT

    def _acting(self, first: float) -> Array:
        inputs = self.inputs(first)
        if isinstance(self.model, HammersteinWienerModel):
            return np.array([f(x) for f, x in zip(self.model.input_curves, inputs, strict=True)])
        return inputs

    def _steady(self, first: float) -> tuple[float, float]:
        """Return the linear part's output at rest under an input, and that after its curve."""
        parts, row = parts_of(self.model), self.output
        if parts.system.has_integrator:
            level = parts.system.C[row] @ parts.smoother.prior.mean + parts.system.intercept[row]
        else:
            level = parts.system.steady_outputs(self._acting(first))[row]
        return float(level), float(self._curves(self.model)[1](level))

    def _balance(self) -> float:
        """Return the input within the limits that comes nearest to holding an integrator still."""
        system = parts_of(self.model).system
        grid = np.linspace(*self.span, 201)
        slopes = system.slopes[self.output]
        others = self._acting(0.0) - system.input_offset
        drifts = slopes @ others + slopes[self.input] * (
            self._curves(self.model)[0](grid) - self._acting(0.0)[self.input]
        )
        return float(grid[np.abs(drifts).argmin()])

    def _through_sensor(self, first: float, start: float, set_point: float) -> Move:
        sensor = parts_of(self.model).quantizers[self.output]
        if not sensor.step or abs(set_point - start) < _COARSE * sensor.step:
            return Move(first, start, set_point)
        offset = sensor.offset or 0.0
        return Move(
            first,
            start,
            offset + sensor.step * round((set_point - offset) / sensor.step),
            sensor.step / 2,
            True,
        )
