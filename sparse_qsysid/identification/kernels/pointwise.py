"""The losses of a known noise bound, and the parabola that imitates a loss, each in one pass.

Arrays are (outputs, samples), and a size that each output has for itself is (outputs, 1).
"""

from __future__ import annotations

import math

from ..._utils.support import Array
from .compiling import kernel


@kernel
def parabola(
    gradient: Array,
    curvature: Array,
    variance: Array,
    leeway: Array,
    seen: Array,
    damping: float,
    weights: Array,
    shift: Array,
) -> float:
    """Fill in the weight of each output and the shift to its minimum, and return the misfit.

    `variance` and `leeway` may be (outputs, 1).
    """
    misfit = 0.0
    for j in range(len(gradient)):
        for t in range(gradient.shape[1]):
            spread = variance[j, t] if variance.shape[1] > 1 else variance[j, 0]
            misfit += gradient[j, t] * gradient[j, t] * spread / 2
            hold = damping / (leeway[j, t] if leeway.shape[1] > 1 else leeway[j, 0])
            weight = curvature[j, t] * (1 + damping / 4) + hold
            weights[j, t], shift[j, t] = weight * seen[j, t], -gradient[j, t] / weight
    return misfit


@kernel
def hinge(
    output: Array,
    lower: Array,
    upper: Array,
    reaches: Array,
    scales: Array,
    value: Array,
    gradient: Array,
    curvature: Array,
    leeway: Array,
) -> None:
    """Half the squared distance to each cell widened by its reach, in units of its scale.

    Inside, an output may move as far as the edge before that changes, which sets its leeway.
    """
    for j in range(len(output)):
        reach, scale = reaches[j, 0], scales[j, 0]
        weight = 1 / (scale * scale)
        for t in range(output.shape[1]):
            below, above = lower[j, t] - reach - output[j, t], output[j, t] - upper[j, t] - reach
            excess = max(above, 0.0) - max(below, 0.0)
            value[j, t], gradient[j, t] = weight * excess * excess / 2, weight * excess
            curvature[j, t] = weight if excess else 0.0
            radius = min(max(-max(below, above), 0.0), 1.0) + scale
            leeway[j, t] = radius * radius


@kernel
def add_barrier(
    output: Array,
    lower: Array,
    upper: Array,
    reaches: Array,
    depths: Array,
    weight: float,
    value: Array,
    gradient: Array,
    curvature: Array,
) -> None:
    """Add -log(x) + x - 1 for each edge, where x = slack / depth. It fades out at x = 1."""
    for j in range(len(output)):
        reach, inverse = reaches[j, 0], 1 / depths[j, 0]
        for t in range(output.shape[1]):
            below = min((output[j, t] - lower[j, t] + reach) * inverse, 1.0)
            above = min((upper[j, t] + reach - output[j, t]) * inverse, 1.0)
            if below <= 0 or above <= 0:
                value[j, t] = math.inf
            else:
                value[j, t] += weight * (below + above - 2 - math.log(below * above))
                down, up = 1 / below, 1 / above
                gradient[j, t] += weight * inverse * (up - down)
                bends = (below < 1) * down * down + (above < 1) * up * up
                curvature[j, t] += weight * inverse * inverse * bends
