"""Where poles may lie.

Inside the package a system's poles are held as *modes*: each real pole, and the upper one of
each conjugate pair.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._utils.support import Array, check_number

__all__ = ["PoleRegion"]

LARGEST_RADIUS = 1 - 1e-7  # stands in for the open unit disk
_LARGEST_GRID_RADIUS = 0.99
_SETTLED = 0.02


def multiplicity(modes: Array) -> Array:
    """Return how many poles each mode stands for."""
    return np.where(modes.imag > 0, 2, 1)


def order_of(modes: Array) -> int:
    """Return the number of poles, conjugates counted."""
    return len(modes) + len(modes.imag.nonzero()[0])


def with_conjugates(modes: Array) -> Array:
    """Return all poles, each conjugate right after its partner."""
    poles = np.repeat(modes, multiplicity(modes))
    last = np.cumsum(multiplicity(modes))[modes.imag > 0] - 1
    poles[last] = poles[last].conj()
    return poles


@dataclass(frozen=True)
class PoleRegion:
    """What is known beforehand about the poles. All the limits given hold together.

    Parameters
    ----------
    max_radius : float, default=1.0
        Largest pole magnitude. Poles are always strictly inside the unit circle.
    angle_range : (float, float), default=(0, pi)
        Range of the magnitude of a pole's angle, in radians a sample. Positive real poles have
        angle 0, negative ones pi, and the origin belongs to every range.
    settling_time : float, optional
        Samples within which every mode decays to 2%.
    min_damping : float, default=0.0
        Least damping ratio, in [0, 1].
    real_only : bool, default=False
        Allow no complex poles.
    min_radius : float, default=0.0
        Smallest pole magnitude. A pole at the origin has no continuous-time equivalent.

    Examples
    --------
    >>> region = PoleRegion(max_radius=0.9, real_only=True)
    >>> region.contains([0.5, 0.95, 0.5j]).tolist()
    [True, False, False]
    """

    max_radius: float = 1.0
    angle_range: tuple[float, float] = (0.0, math.pi)
    settling_time: float | None = None
    min_damping: float = 0.0
    real_only: bool = False
    min_radius: float = 0.0

    def __post_init__(self) -> None:
        check_number("max_radius", self.max_radius, "(0, 1]")
        check_number("min_damping", self.min_damping, "[0, 1]")
        if self.settling_time is not None:
            check_number("settling_time", self.settling_time, "[1, inf)")
        if not isinstance(self.real_only, bool | np.bool_):
            raise ValueError(f"real_only must be True or False; got {self.real_only!r}.")
        if np.shape(self.angle_range) != (2,):
            raise ValueError(f"angle_range must be (low, high); got {self.angle_range!r}.")
        low, high = self.angle_range
        check_number("angle_range[0]", low, f"[0, {math.pi}]")
        check_number("angle_range[1]", high, f"[{low}, {math.pi}]")
        object.__setattr__(self, "angle_range", (float(low), float(high)))
        check_number("min_radius", self.min_radius, f"[0, {self._radius_at(np.array(low))})")
        if not self._allows_pairs and self._real_range() == (0, 0):
            raise ValueError(
                f"{self} is empty: it allows real poles only, and its angle_range holds none. "
                "Let angle_range start at 0."
            )

    def contains(self, poles: ArrayLike) -> Array:
        """Return whether each pole lies in the region, to rounding."""
        values = np.asarray(poles, dtype=complex)
        radius, angle = np.abs(values), np.abs(np.angle(values))
        low, high = self.angle_range
        inside = (radius <= self._radius_at(angle) + 1e-12) & (radius < 1)
        inside &= (low - 1e-9 <= angle) & (angle <= high + 1e-9)
        if not self._allows_pairs:
            inside &= values.imag == 0
        return (inside | (radius == 0)) & (radius >= self.min_radius - 1e-12)

    def grid(self, size: int) -> Array:
        """`size` poles, conjugates listed, spread evenly over the region.

        An odd `size` is rounded down where the region has no real pole, and poles under
        `min_radius` are left out.
        """
        check_number("size", size, "[2, inf)", whole=True)
        low, high = (
            np.clip(x, -_LARGEST_GRID_RADIUS, _LARGEST_GRID_RADIUS) for x in self._real_range()
        )
        n_pairs = (size - int(math.sqrt(size)) * (low < high)) // 2 * self._allows_pairs
        real = np.linspace(high, low, (size - 2 * n_pairs) * (low < high))
        modes = np.concatenate([real, self._rings(n_pairs)])
        return with_conjugates(modes[self.contains(modes)] if self.min_radius else modes)

    def _rings(self, count: int) -> Array:
        """`count` poles on evenly spaced rings that follow the region's edge."""
        n_rings = max(round(math.sqrt(0.55 * count)), 1)  # as far apart as the poles on them
        shares = np.arange(n_rings + 1) / n_rings
        sizes = np.diff(np.round(count * shares.cumsum() / shares.sum())).astype(int)
        angle = np.concatenate([np.linspace(*self.angle_range, n + 2)[1:-1] for n in sizes])
        edge = np.minimum(self._radius_at(angle), _LARGEST_GRID_RADIUS)
        return edge * np.repeat(shares[1:], sizes) * np.exp(1j * angle)

    @property
    def _allows_pairs(self) -> bool:
        low, high = self.angle_range
        return not self.real_only and low < math.pi and high > 0 and self.min_damping < 1

    def _radius_at(self, angle: Array) -> Array:
        """Return the region's outer edge."""
        radius = min(self.max_radius, LARGEST_RADIUS)
        if self.settling_time is not None:
            radius = min(radius, _SETTLED ** (1 / self.settling_time))
        decay = self.min_damping / math.sqrt(max(1 - self.min_damping**2, 1e-300))
        return np.minimum(radius, np.exp(-decay * angle))

    def _real_range(self) -> tuple[float, float]:
        right, left = self._radius_at(np.array([0, math.pi]))
        low, high = self.angle_range
        return float(-left * (high == math.pi)), float(right * (low == 0))


UNIT_DISK = PoleRegion()


def outline(region: PoleRegion) -> Array:
    """Return a closed path around the region."""
    if not region._allows_pairs:
        return np.array(region._real_range(), dtype=complex)
    angle = np.linspace(*region.angle_range, 181)
    upper = region._radius_at(angle) * np.exp(1j * angle)
    low, high = region.angle_range
    if not region.min_radius:
        return np.concatenate([[0] * (low > 0), upper, [0] * (high < math.pi), upper[::-1].conj()])
    inner = (region.min_radius * np.exp(1j * angle))[::-1]
    half = np.concatenate([upper, inner, upper[:1]])
    return np.concatenate([half, half.conj()])


def admits(region: PoleRegion, modes: Array) -> bool:
    """Return whether all `modes` lie in the region."""
    if region == UNIT_DISK:  # the usual case, and many times quicker
        return max(map(abs, modes.tolist()), default=0) <= LARGEST_RADIUS + 1e-12
    return bool(region.contains(modes).all())


def confine(region: PoleRegion, modes: Array) -> Array:
    """Move modes into the region, keeping the order. Those inside stay as they are."""
    if admits(region, modes):
        return modes
    confined: list[complex] = []
    for mode, inside in zip(modes.tolist(), region.contains(modes), strict=True):
        if inside:
            confined.append(mode)
            continue
        angle = np.clip(np.angle(mode), *region.angle_range)
        if mode.imag > 0 and region._allows_pairs:
            radius = max(abs(mode) * np.cos(angle - np.angle(mode)), region.min_radius, 1e-9)
            confined.append(min(radius, region._radius_at(angle)) * np.exp(1j * angle))
        else:
            low, high = region._real_range()
            real = np.clip(mode.real, low, high)
            if abs(real) < region.min_radius:
                real = region.min_radius * (1 if high > 0 and (real >= 0 or not low) else -1)
            confined += [real] * (1 + (mode.imag > 0))
    return np.array(confined, dtype=complex)
