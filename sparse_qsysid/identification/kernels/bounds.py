"""The losses of a known noise bound, for one output, each in a single pass."""

from __future__ import annotations

import math

from ..._support import Array
from .compiling import kernel


@kernel
def hinge(
    output: Array,
    lower: Array,
    upper: Array,
    reach: float,
    scale: float,
    value: Array,
    gradient: Array,
    curvature: Array,
    stiffness: Array,
) -> None:
    """Half the squared distance to each cell widened by `reach`, in units of `scale`.

    Inside, an output may move as far as the edge before that changes, which sets its stiffness.
    """
    weight = 1 / (scale * scale)
    for t in range(len(output)):
        below, above = lower[t] - reach - output[t], output[t] - upper[t] - reach
        excess = max(above, 0.0) - max(below, 0.0)
        value[t], gradient[t] = weight * excess * excess / 2, weight * excess
        curvature[t] = weight if excess else 0.0
        radius = min(max(-max(below, above), 0.0), 1.0) + scale
        stiffness[t] = 1 / (radius * radius)


@kernel
def add_barrier(
    output: Array,
    lower: Array,
    upper: Array,
    reach: float,
    depth: float,
    weight: float,
    value: Array,
    gradient: Array,
    curvature: Array,
) -> None:
    """Add -log(x) + x - 1 for each edge, where x = slack / depth. It fades out at x = 1."""
    for t in range(len(output)):
        below = min((output[t] - lower[t] + reach) / depth, 1.0)
        above = min((upper[t] + reach - output[t]) / depth, 1.0)
        if below <= 0 or above <= 0:
            value[t] = math.inf
        else:
            value[t] += weight * (below + above - 2 - math.log(below * above))
            gradient[t] += weight / depth * (1 / above - 1 / below)
            bends = (below < 1) / (below * below) + (above < 1) / (above * above)
            curvature[t] += weight / (depth * depth) * bends
