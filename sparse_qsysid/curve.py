"""A static curve at an input or an output."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._utils.arrays import as_numbers
from ._utils.support import Array, frozen, true_stretches

__all__ = ["Curve"]

_FLAT = 0.15  # of the slope beside it, under which a stretch is a dead band or a limit
_RIPPLE = 0.02  # of the range: a fitted dead band may fall by this much and still be monotone


class Flat(NamedTuple):
    """A stretch of a curve between two of its knots, which are given by number."""

    name: str
    first: int
    last: int


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """Straight lines between `knots`, as an immutable value that can be called.

    A fitted one meets the identity at both ends of the range seen. Beyond its outer knots a curve
    goes on straight.

    Parameters
    ----------
    knots : array-like of shape (n,)
        At least two arguments, in increasing order.
    values : array-like of shape (n,)
        The curve at each.

    Examples
    --------
    >>> curve = Curve([-2, -1, 1, 2], [-2, 0, 0, 2])
    >>> curve([0.5, 1.5, 3.0])
    array([0., 1., 4.])
    >>> curve
    Curve over -2 to 2: dead band from -1 to 1 (2 wide)
    """

    knots: Array
    values: Array

    def __post_init__(self) -> None:
        knots, values = (frozen(as_numbers(x, getattr(self, x))) for x in ("knots", "values"))
        if (
            knots.ndim != 1
            or len(knots) < 2
            or not (np.isfinite(knots).all() and (np.diff(knots) > 0).all())
        ):
            raise ValueError(f"knots must be two or more increasing numbers; got {self.knots!r}.")
        if values.shape != knots.shape or not np.isfinite(values).all():
            raise ValueError(f"values must be {len(knots)} finite numbers; got {self.values!r}.")
        object.__setattr__(self, "knots", knots)
        object.__setattr__(self, "values", values)

    def __call__(self, x: ArrayLike) -> Any:
        """Return the curve at each of `x`. NaN stays NaN."""
        return evaluate(self.knots, self.values, as_numbers("x", x))[()]

    @property
    def is_straight(self) -> bool:
        slopes = slopes_of(self)
        return bool(np.ptp(slopes) <= 1e-12 * np.abs(slopes).max())

    @property
    def inverse(self) -> Curve:
        """The curve that undoes this one. It jumps at a dead band, and stops at a limit."""
        sign = np.sign(self.values[-1] - self.values[0])
        rising = np.maximum.accumulate(sign * self.values)
        span = np.ptp(self.values)
        if not sign or (rising - sign * self.values).max() > _RIPPLE * span:
            raise ValueError(f"This curve is not monotone, so it has no inverse: {self}.")
        rising += 1e-9 * span * np.append(0, np.cumsum(np.diff(rising) == 0))
        knots = self.knots.copy()
        for name, first, last in flats_of(self):
            if name == "lower limit":
                knots[:last] = knots[last]
                rising[:last] = rising[:last] - span
            elif name == "upper limit":
                knots[first + 1 :] = knots[first]
                rising[first + 1 :] = rising[first + 1 :] + span
        return Curve(sign * rising[:: int(sign)], knots[:: int(sign)])

    def __repr__(self) -> str:
        return _describe(self, self.knots)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curve)
            and np.array_equal(self.knots, other.knots)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash((*self.knots.tolist(), *self.values.tolist()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Curve, (self.knots.tolist(), self.values.tolist())


STRAIGHT = Curve(np.arange(2.0), np.arange(2.0))


def evaluate(knots: Array, values: Array, x: Array) -> Array:
    y = np.array(np.interp(x, knots, values))
    for end, inner, beyond in (0, 1, x < knots[0]), (-1, -2, x > knots[-1]):
        if slope := (values[end] - values[inner]) / (knots[end] - knots[inner]):
            y[beyond] += slope * (x[beyond] - knots[end])
    return y


def slopes_of(curve: Curve) -> Array:
    return np.diff(curve.values) / np.diff(curve.knots)


def slope_at(curve: Curve, x: Array) -> Array:
    return slopes_of(curve)[np.searchsorted(curve.knots[1:-1], x)]


def describe_values(curve: Curve) -> str:
    """Return the text of a curve with its range and limits in its values, as a sensor reads."""
    return _describe(curve, curve.values)


def _describe(curve: Curve, axis: Array) -> str:
    parts, slopes = [], slopes_of(curve)
    for name, first, last in flats_of(curve):
        low, high = curve.knots[[first, last]]
        size = f"from {low:.3g} to {high:.3g} ({high - low:.3g} wide)"
        parts.append(f"{name} {size if name == 'dead band' else f'at {axis[first or last]:.3g}'}")
    shape = "straight" if curve.is_straight else f"slope from {slopes[0]:.2g} to {slopes[-1]:.2g}"
    return f"Curve over {axis[0]:.4g} to {axis[-1]:.4g}: {', '.join(parts) or shape}"


def flats_of(curve: Curve) -> Iterator[Flat]:
    """Yield the dead bands and limits: stretches that are flat and end in a corner."""
    sizes = np.abs(slopes_of(curve))
    for first, last in true_stretches(sizes < _FLAT * sizes.max()):
        beside = [sizes[n] for n in (first - 1, last) if 0 <= n < len(sizes)]
        if sizes[first:last].max() < _FLAT * min(beside):
            ends = "lower limit" if first == 0 else "upper limit"
            yield Flat("dead band" if len(beside) == 2 else ends, first, last)
