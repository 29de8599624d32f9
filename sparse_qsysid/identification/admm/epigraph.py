"""ADMM's non-convex step: the nearest point of the set t >= |d|^p."""

from __future__ import annotations

import numpy as np

from ..._support import Array

_MAX_STEPS = 60


def project_epigraph(d: Array, t: Array, p: float) -> tuple[Array, Array]:
    """Project each (d, t) on the epigraph of |d|^p, for any 0 < p < 1.

    With x = |d|, q = 1/p and s the height of a point on the curve, the distance is stationary
    where g(s) = q s^(q-1) (s^q - x) + s - t is zero. For p = u/v this is the paper's polynomial
    in s^(1/u). The nearest point is at a root of g, or at the cusp.
    """
    x = np.abs(d)
    top = x**p
    height = np.maximum(t, 0)
    distance = (np.minimum(height, top) ** (1 / p) - x) ** 2 + (height - t) ** 2
    for root in (
        [_cubic_root(x, t)] if p == 0.5 else _outer_roots(x, np.minimum(t, top), top, 1 / p)
    ):
        candidate = np.minimum(np.maximum(root, 0), top)
        nearer = (candidate ** (1 / p) - x) ** 2 + (candidate - t) ** 2
        height = np.where(nearer < distance, candidate, height)
        distance = np.minimum(nearer, distance)
    inside = t >= top
    width = np.minimum(height, top) ** (1 / p)
    return np.where(inside, d, np.copysign(width, d)), np.where(inside, t, height)


def _cubic_root(x: Array, t: Array) -> Array:
    """The last root of g for p = 1/2 by Cardano's formula, if it is positive; else a loser."""
    third = (1 - 2 * x) / 6
    cube = (t / 4 + np.sqrt(t * t / 16 + third * third * third + 0j) + 1e-90) ** (1 / 3)
    return (cube - third / cube).real


def _outer_roots(x: Array, t: Array, top: Array, q: float) -> Array:
    """The first and last root of g between max(t, 0) and `top`, or an end of that range.

    There g is concave and then convex, so these are its only minima, and Newton's method
    reaches one from each end.
    """
    floor = np.maximum(t, 1e-60)  # s^(q-2) can be infinite at 0
    s = np.maximum([top, floor], floor)
    for _ in range(_MAX_STEPS):
        power = s ** (q - 2)
        rise = power * s
        curve = rise * s
        value = q * rise * (curve - x) + s - t
        slope = power * ((2 * q * q - q) * curve - (q * q - q) * x) + 1
        # A falling g means that no root lies this way: run to the end of the range.
        previous, s = s, np.maximum(np.minimum(s - value / np.maximum(slope, 1e-12), top), floor)
        if np.abs(s - previous).max(initial=0) < 1e-10:
            break
    return s
