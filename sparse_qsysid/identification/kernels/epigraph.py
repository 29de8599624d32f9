"""ADMM's non-convex step: the nearest point of the set t >= |d|^p."""

from __future__ import annotations

import math

from ..._utils.support import Array
from .compiling import kernel

_MAX_STEPS = 60


@kernel
def project_epigraph(d: Array, t: Array, p: float) -> None:
    """Project each (d, t) in place on the epigraph of |d|^p, for any 0 < p < 1.

    With x = |d|, q = 1/p and s the height of a point on the curve, the distance is stationary
    where g(s) = q s^(q-1) (s^q - x) + s - t is zero. For p = u/v this is the paper's polynomial
    in s^(1/u). Between max(t, 0) and x^p, g is concave and then convex. So the nearest point is at
    the cusp or at g's first or last root, and Newton's method reaches one from each end.
    """
    q = 1 / p
    for k in range(len(d)):
        x, sign, height = abs(d[k]), d[k], t[k]
        top = x**p
        if height >= top:
            continue
        d[k], t[k] = 0.0, max(height, 0.0)
        least, floor = x * x + (t[k] - height) * (t[k] - height), max(height, 1e-60)
        for end in range(2):
            s, step = floor if end else max(top, floor), 1.0
            for _ in range(_MAX_STEPS):
                power = s ** (q - 2) if q != 2 else 1.0
                curve = power * s * s
                if abs(step) < 1e-10:
                    break
                value = q * power * s * (curve - x) + s - height
                slope = power * ((2 * q * q - q) * curve - (q * q - q) * x) + 1
                # A falling g means that no root lies this way: run to the end of the range.
                step = max(min(s - value / max(slope, 1e-12), top), floor) - s
                s = max(s + step, floor)
            distance = (curve - x) * (curve - x) + (s - height) * (s - height)
            if distance < least:
                least, d[k], t[k] = distance, math.copysign(curve, sign), s
