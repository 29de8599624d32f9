"""What it costs for an output to lie where it does, given each reading's cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._support import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_NARROW = 1e-3  # cells narrower than this many deviations are widened to it, to avoid 0 / 0


class Terms(NamedTuple):
    """A loss at each sample, in nats, with its first two derivatives by the output."""

    value: Array
    gradient: Array
    curvature: Array


@dataclass(frozen=True)
class Loss(ABC):
    """`scale` is the change of output that costs about one nat."""

    scale: float

    @abstractmethod
    def __call__(self, output: Array, lower: Array, upper: Array) -> Terms: ...

    def trust_radius(self, output: Array, lower: Array, upper: Array) -> Array | float:
        """How far each output can move before the loss stops resembling its parabola."""
        return self.scale


@dataclass(frozen=True)
class Hinge(Loss):
    """Half the squared distance to the cell widened by `reach`, in units of `scale`."""

    reach: float

    def __call__(self, output: Array, lower: Array, upper: Array) -> Terms:
        excess = output - np.minimum(np.maximum(output, lower - self.reach), upper + self.reach)
        gradient = excess / self.scale**2
        return Terms(0.5 * excess * gradient, gradient, (excess != 0) / self.scale**2)

    def trust_radius(self, output: Array, lower: Array, upper: Array) -> Array:
        slack = np.minimum(output - lower, upper - output) + self.reach
        return np.clip(slack, 0, 1) + self.scale


@dataclass(frozen=True)
class Likelihood(Loss):
    """Minus the log probability that Gaussian noise of deviation `scale` lands in the cell.

    A narrow cell gets the density instead, so an exact reading costs its squared error.
    """

    def __call__(self, output: Array, lower: Array, upper: Array) -> Terms:
        below, above = (lower - output) / self.scale, (output - upper) / self.scale
        # Mirror so that the nearer edge is `near`: the difference of tails then never cancels.
        near = -np.maximum(below, above)
        width = np.maximum((upper - lower) / self.scale, _NARROW)
        far = near - width
        log_near = log_ndtr(near)
        log_mass = log_near + np.log1p(-np.exp(log_ndtr(far) - log_near))
        at_near = np.exp(np.minimum(-0.5 * near**2 - _LOG_ROOT_TWO_PI - log_mass, 30))
        at_far = at_near * np.exp(np.maximum(0.5 * width * (near + far), -200))
        pull = at_near - at_far
        curvature = np.clip(pull**2 + near * at_near - far * at_far, 0, 1)
        if (remote := near < -100).any():  # rounding swamps the formulas, and their limit holds
            pull[remote], curvature[remote] = -near[remote], 1
        value = np.where(width > _NARROW, 0, np.log(_NARROW * self.scale)) - log_mass
        return Terms(
            value, np.copysign(pull, above - below) / self.scale, curvature / self.scale**2
        )


@dataclass(frozen=True)
class Barrier(Likelihood):
    """The likelihood plus a logarithmic wall at `reach` from the cell, felt within `depth`."""

    reach: float
    depth: float
    weight: float

    def __call__(self, output: Array, lower: Array, upper: Array) -> Terms:
        value, gradient, curvature = super().__call__(output, lower, upper)
        for side, slack in ((-1, output - lower + self.reach), (1, upper + self.reach - output)):
            if slack.min() <= 0:
                return Terms(np.full_like(value, np.inf), gradient, curvature)
            # -log(x) + x - 1 for x = slack / depth, which fades out smoothly at x = 1.
            ratio = np.minimum(slack / self.depth, 1)
            value = value + self.weight * (ratio - 1 - np.log(ratio))
            gradient = gradient + side * self.weight * (1 - ratio) / slack
            curvature = curvature + self.weight * (ratio < 1) / slack**2
        return Terms(value, gradient, curvature)


@dataclass(frozen=True)
class Trimmed(Loss):
    """`base`, with the `count` worst readings taken as at most `cutoff` from their cell."""

    base: Loss
    count: int
    cutoff: float

    def __call__(self, output: Array, lower: Array, upper: Array) -> Terms:
        wild = worst(np.maximum(lower - output, output - upper), self.count, self.cutoff)
        tamed = np.where(wild, np.clip(output, lower - self.cutoff, upper + self.cutoff), output)
        value, gradient, curvature = self.base(tamed, lower, upper)
        return Terms(value, gradient * ~wild, curvature * ~wild)

    def trust_radius(self, output: Array, lower: Array, upper: Array) -> Array | float:
        return self.base.trust_radius(output, lower, upper)


def trimmed(base: Loss, count: int, cutoff: float) -> Loss:
    return Trimmed(base.scale, base, count, cutoff) if count else base


def worst(distance: Array, count: int, cutoff: float) -> Array:
    """Mask of the `count` largest distances, as far as they exceed `cutoff`."""
    mask = np.zeros(len(distance), dtype=bool)
    if count:
        mask[np.argpartition(distance, -count)[-count:]] = True
    return mask & (distance > cutoff)


def bound_met(distance: Array, count: int) -> float:
    """The largest distance once the `count` worst are set aside."""
    return float(np.partition(distance, -count - 1)[-count - 1] if count else distance.max())
