"""The coordinates in which a curve is fitted, and the curves of all channels together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._utils.support import Array
from ...curve import Curve, evaluate
from ..records import Records

_STRIDE = 0.1  # of the range, that a corner moves for a unit of its coordinate
_MARGIN = 0.01  # of the range, that knots keep from each other
_PLACE_PRECISION = (_STRIDE * 2.5) ** 2  # stands for a prior that is even over the range
_AFTER_PRECISION = 4.0
_SLOPE_PARTS = 50  # of the range, over which a slope is averaged to either side
_STEEPEST = 8.0  # the log of the greatest ratio of two slopes


@dataclass(frozen=True, eq=False)
class Shape:
    """A curve that meets the identity at `low` and `high`, and bends at `places` between 0 and 1.

    A bend is a change of slope, or of its logarithm if `monotone`. Each is expected to be about
    `spread`, so zero coordinates, a straight line, are likeliest. With `corners` the places move.

    An output's curve also tells where the white noise lies: `after` is 0 if before the curve, and
    1 if after it, in the sensor. Such noise hides more of the plant where the curve is flat.
    """

    low: float
    high: float
    monotone: bool
    places: Array
    bends: Array
    spread: float = 1.0
    corners: bool = False
    after: float = 0.5

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The knots and the values."""
        shares = np.concatenate([[0], self.places, [1]])
        widths = np.diff(shares)
        slopes = np.append(0, np.cumsum(self.bends))
        if self.monotone:
            slopes = np.exp(np.maximum(slopes - slopes.max(), -_STEEPEST))
            slopes /= slopes @ widths
        else:
            slopes += 1 - slopes @ widths
        values = np.concatenate([[0], np.cumsum(slopes * widths)[:-1], [1]])
        knots, values = (self.low * (1 - x) + self.high * x for x in (shares, values))
        return knots, values

    def __call__(self, x: Array) -> Array:
        return evaluate(*self.points, x) if len(self.bends) else x

    @property
    def curve(self) -> Curve:
        return Curve(*self.points)

    @property
    def size(self) -> int:
        """The number of coordinates: the bends, the places of any corners, and perhaps `after`."""
        return len(self.bends) * (1 + self.corners) + self._places_noise

    @property
    def deviations(self) -> Array:
        """The coordinates less their prior means. Any place is as likely as the present one."""
        places = np.zeros(len(self.bends) * self.corners)
        return np.concatenate([self.bends, places, [self.after - 0.5] * self._places_noise])

    @property
    def precisions(self) -> Array:
        counts = len(self.bends), len(self.bends) * self.corners, self._places_noise
        return np.repeat([self.spread**-2, _PLACE_PRECISION, _AFTER_PRECISION], counts)

    @property
    def _places_noise(self) -> int:
        return int(self.monotone and len(self.bends) > 0)

    def cells(self, data: Records) -> tuple[Array, Array, Array]:
        """Return the edges of one output's cells before the curve, and their `Records.blur`."""
        middles = data.typical_outputs()[0]
        reach = (self.high - self.low) / _SLOPE_PARTS
        slopes = (self(middles + reach) - self(middles - reach)) / (2 * reach)
        blur = np.where(data.seen[0], slopes, 1) ** (2 * self.after)
        return self(data.lower[0]), self(data.upper[0]), blur

    def moved(self, step: Array) -> Shape:
        count = len(self.bends)
        bends, places = self.bends + step[:count], self.places
        if self.corners:
            order = np.argsort(places := places + _STRIDE * step[count : 2 * count])
            apart = _MARGIN * np.arange(count)
            places = np.clip(places[order] - apart, _MARGIN, 1 - _MARGIN * count)
            bends = bends[order]
            places = np.maximum.accumulate(places) + apart
        after = (
            float(np.clip(self.after + step[-1], -0.5, 1.5)) if self._places_noise else self.after
        )
        return replace(self, places=places, bends=bends, after=after)

    def straight(self) -> Shape:
        return Shape(self.low, self.high, self.monotone, np.zeros(0), np.zeros(0))

    def with_corners(self, count: int) -> Shape:
        """Return the nearest curve that has only so many of these knots, which may then move."""
        knots, values = self.points
        choices = ([0, *x, -1] for x in combinations(range(1, len(knots) - 1), count))
        kept = min(
            choices, key=lambda x: np.sum((np.interp(knots, knots[x], values[x]) - values) ** 2)
        )
        slopes = np.diff(values[kept]) / np.diff(knots[kept])
        bends = np.diff(np.log(slopes) if self.monotone else slopes)
        places = self.places[np.subtract(kept[1:-1], 1)]
        return replace(
            self, places=places, bends=bends, spread=max(np.abs(bends).max(), 1), corners=True
        )


@dataclass(frozen=True, eq=False)
class Shapes:
    """One for each input, and then one for each output, from its readings back to the plant."""

    channels: tuple[Shape, ...]
    n_inputs: int

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.channels)

    @property
    def deviations(self) -> Array:
        return np.concatenate([shape.deviations for shape in self.channels])

    @property
    def precisions(self) -> Array:
        return np.concatenate([shape.precisions for shape in self.channels])

    @property
    def is_place(self) -> Array:
        """The mask of the coordinates that move a corner."""
        return np.concatenate(
            [x.corners & (np.arange(x.size) // max(len(x.bends), 1) == 1) for x in self.channels]
        )

    def split(self, values: Array) -> list[Array]:
        """Return a value for each coordinate, as one piece for each channel."""
        return np.split(values, np.cumsum([shape.size for shape in self.channels[:-1]]))

    def moved(self, step: Array) -> Shapes:
        pairs = zip(self.channels, self.split(step), strict=True)
        return replace(self, channels=tuple(shape.moved(part) for shape, part in pairs))

    def straight(self) -> Shapes:
        return replace(self, channels=tuple(shape.straight() for shape in self.channels))

    def with_channel(self, number: int, shape: Shape) -> Shapes:
        return replace(
            self, channels=(*self.channels[:number], shape, *self.channels[number + 1 :])
        )

    def apply(self, data: Records) -> Records:
        """Return the data as the linear part sees them."""
        inputs, outputs = self.channels[: self.n_inputs], self.channels[self.n_inputs :]
        if len(data.lower) and any(shape.size for shape in outputs):
            cells = [shape.cells(data.one_output(j)) for j, shape in enumerate(outputs)]
            lower, upper, blur = map(np.array, zip(*cells, strict=True))
            data = replace(data, lower=lower, upper=upper, blur=blur)
        columns = [shape(column) for shape, column in zip(inputs, data.inputs.T, strict=True)]
        return replace(data, inputs=np.column_stack(columns))
