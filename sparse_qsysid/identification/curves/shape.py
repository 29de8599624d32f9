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
_STEEPEST = 8.0  # the log of the greatest ratio of two slopes


@dataclass(frozen=True, eq=False)
class Shape:
    """A curve that meets the identity at `low` and `high`, and bends at `places` between 0 and 1.

    A bend is a change of slope, or of its logarithm if `monotone`. Each is expected to be about
    `spread`, so zero coordinates, a straight line, are likeliest. With `corners` the places move.
    """

    low: float
    high: float
    monotone: bool
    places: Array
    bends: Array
    spread: float = 1.0
    corners: bool = False

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The knots and the values."""
        shares = np.concatenate([[0], self.places, [1]])
        widths, slopes = np.diff(shares), np.append(0, np.cumsum(self.bends))
        if self.monotone:
            slopes = np.exp(np.maximum(slopes - slopes.max(), -_STEEPEST))
            slopes /= slopes @ widths
        else:
            slopes += 1 - slopes @ widths
        values = np.concatenate([[0], np.cumsum(slopes * widths)[:-1], [1]])
        return self.low * (1 - shares) + self.high * shares, self.low * (
            1 - values
        ) + self.high * values

    def __call__(self, x: Array) -> Array:
        return evaluate(*self.points, x) if len(self.bends) else x

    @property
    def curve(self) -> Curve:
        return Curve(*self.points)

    @property
    def size(self) -> int:
        """The number of coordinates: the bends, and then the places of corners."""
        return len(self.bends) * (1 + self.corners)

    @property
    def deviations(self) -> Array:
        """The coordinates less their prior means. Any place is as likely as the present one."""
        return np.append(self.bends, np.zeros(self.size - len(self.bends)))

    @property
    def precisions(self) -> Array:
        return np.repeat([self.spread**-2, _PLACE_PRECISION], len(self.bends))[: self.size]

    def moved(self, step: Array) -> Shape:
        count = len(self.bends)
        bends, places = self.bends + step[:count], self.places
        if self.corners:
            order = np.argsort(places := places + _STRIDE * step[count:])
            apart = _MARGIN * np.arange(count)
            places = np.clip(places[order] - apart, _MARGIN, 1 - _MARGIN * count)
            bends, places = bends[order], np.maximum.accumulate(places) + apart
        return replace(self, places=places, bends=bends)

    def straight(self) -> Shape:
        return Shape(self.low, self.high, self.monotone, np.zeros(0), np.zeros(0))

    def with_corners(self, count: int) -> Shape:
        """The nearest curve that has only so many of these knots, which may then move."""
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

    def split(self, values: Array) -> list[Array]:
        """A value for each coordinate, as one piece for each channel."""
        return np.split(values, np.cumsum([shape.size for shape in self.channels[:-1]]))

    def moved(self, step: Array) -> Shapes:
        pairs = zip(self.channels, self.split(step), strict=True)
        return replace(self, channels=tuple(shape.moved(part) for shape, part in pairs))

    def with_channel(self, number: int, shape: Shape) -> Shapes:
        return replace(
            self, channels=(*self.channels[:number], shape, *self.channels[number + 1 :])
        )

    def apply(self, data: Records) -> Records:
        """The data as the linear part sees them."""
        inputs, outputs = self.channels[: self.n_inputs], self.channels[self.n_inputs :]
        lower, upper = (
            np.array([shape(row) for shape, row in zip(outputs, edges, strict=False)]).reshape(
                edges.shape
            )
            for edges in (data.lower, data.upper)
        )
        columns = [shape(column) for shape, column in zip(inputs, data.inputs.T, strict=True)]
        return replace(data, inputs=np.column_stack(columns), lower=lower, upper=upper)
