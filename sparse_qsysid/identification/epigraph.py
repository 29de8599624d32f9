"""ADMM's non-convex step: the nearest point of the set t >= |d|^p."""

from __future__ import annotations

import numpy as np

from .._support import Array

_MAX_STEPS = 60


def project_epigraph(d: Array, t: Array, p: float) -> tuple[Array, Array]:
    """Project each (d, t) on the epigraph of |d|^p, for any 0 < p < 1.

    With x = |d|, q = 1/p and s the height of a point on the curve, the distance is stationary
    where g(s) = q s^(q-1) (s^q - x) + s - t is zero. For p = u/v this is the paper's polynomial
    in s^(1/u). Between max(t, 0) and x^p, g is concave and then convex, so the only minima are
    its last root, which Newton's method reaches from the right, its first, reached from the
    left, and the cusp.
    """
    size = np.abs(d)
    top = size**p
    outside = np.flatnonzero(t < top)
    x, level, top, q = size[outside], t[outside], top[outside], 1 / p
    bottom = np.maximum(level, 0)
    floor = np.maximum(bottom, 1e-150)  # s^(q-2) is infinite at 0
    # With p >= 1/2 the concave part is empty.
    s = np.maximum([top, bottom] if q > 2 else [top], floor)
    for _ in range(_MAX_STEPS):
        power = s ** (q - 2)
        rise = power * s
        curve = rise * s
        value = q * rise * (curve - x) + s - level
        slope = power * ((2 * q * q - q) * curve - (q * q - q) * x) + 1
        # A falling g means that no root lies this way: run to the end of the range.
        previous, s = s, np.maximum(np.minimum(s - value / np.maximum(slope, 1e-12), top), floor)
        if np.abs(s - previous).max(initial=0) < 1e-8:
            break
    heights = np.concatenate([bottom[None], s])
    widths = heights**q
    nearest = np.argmin((widths - x) ** 2 + (heights - level) ** 2, axis=0), np.arange(len(x))
    new_t = t.copy()
    size[outside], new_t[outside] = widths[nearest], heights[nearest]
    return np.copysign(size, d), new_t
