"""The stretches of a model's curves that one set of gains can suit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.support import Array, true_stretches
from ..curve import Curve, slopes_of

_FLAT = 0.01  # of the steepest slope; no one controller suits a wider range of gains
_REVERSAL = 1 / 3  # of the rise, by which a curve may fall and still have a main direction
_DOUBT = 0.025  # the share of the plausible curves that may fall where the estimate rises


class Stretches(NamedTuple):
    """The segments of a curve in which it surely rises."""

    curve: Curve
    covered: Array  # a mask

    @classmethod
    def of(cls, curve: Curve, draws: Sequence[Curve]) -> Stretches:
        """`draws` are the plausible curves, which have as many knots."""
        slopes = slopes_of(curve)
        covered = slopes > _FLAT * slopes.max()
        if draws:
            sure = np.quantile([*map(slopes_of, draws)], _DOUBT, axis=0) > 0
            covered &= sure if (covered & sure).any() else covered
        return cls(curve, covered)

    @property
    def reverses(self) -> bool:
        """Whether the curve falls by a large part of what it rises."""
        changes = np.diff(self.curve.values)
        return bool(-changes[changes < 0].sum() > _REVERSAL * changes[changes > 0].sum())

    def extreme_slopes(self, drawn: Curve) -> Array:
        """Return the steepest slope of this or a plausible curve, and the least that is covered."""
        slopes = slopes_of(drawn)
        return np.array([slopes.max(), slopes[self.covered].min()])

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        """Return `limits` without a stretch at either end in which the curve falls."""
        knots, values = self.curve.knots, self.curve.values
        first, last = int(values.argmin()), int(values.argmax())
        low = knots[first] if values[0] - values[first] > _FLAT * np.ptp(values) else limits[0]
        high = knots[last] if values[last] - values[-1] > _FLAT * np.ptp(values) else limits[1]
        return float(low), float(high)

    def left_out(self, ends: Array) -> list[tuple[float, float]]:
        """Return the ranges that are not covered, given a value at each knot."""
        return [(float(ends[a]), float(ends[b])) for a, b in true_stretches(~self.covered)]
