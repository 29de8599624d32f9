"""What it costs for the outputs to lie where they do, given each reading's cell.

Arrays are (outputs, samples), and a size that each output has for itself is (outputs, 1).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..basis import identity
from ..kernels import kalman, pointwise
from ..records import Records
from .noise import Noise, filter_tables

_NUDGE = 1e-5  # of a noise coordinate, for derivatives by differences


class FilterPass(NamedTuple):
    """What the Kalman filter found on one output, for whitening regressors and moving the noise."""

    autoregression: Array
    moving_average: Array  # (lags, samples)
    mean_slopes: Array  # (noise coordinates, samples): of each prediction
    variance_hessian: Array  # by the noise coordinates, through the predicted variances
    variance_gradient: Array

    def without_noise(self) -> FilterPass:
        """Return the pass without its derivatives by the noise, for whitening alone."""
        empty = np.zeros((0, 0))
        return FilterPass(self.autoregression, self.moving_average, empty, empty, np.zeros(0))


class Terms(NamedTuple):
    """A loss at each sample, with its first two derivatives by the predicted output."""

    value: Array
    gradient: Array
    curvature: Array
    variance: Array  # the square of the change of output that adds about 1 to the loss
    passes: tuple[FilterPass, ...] = ()
    # The square of how far an output can move before its parabola fails, if not `variance`.
    leeway: Array | None = None

    @property
    def innovations(self) -> Array:
        """Each prediction less its reading, in deviations, as far as the cell shows that."""
        return self.gradient * np.sqrt(self.variance)

    @property
    def total(self) -> float:
        return float(np.add.reduce(self.value, axis=None))


class Loss(ABC):
    @abstractmethod
    def __call__(self, output: Array, data: Records) -> Terms: ...

    def moved(self, step: Array) -> Loss:
        """Return the loss after a step in its own coordinates, if it has any."""
        return self

    def held(self) -> Loss:
        """Return the same loss without derivatives by those coordinates, which is quicker."""
        return self


@dataclass(frozen=True, eq=False)
class Hinge(Loss):
    """Half the squared distance to the cell widened by `reach`, in units of `scale`."""

    scale: Array
    reach: Array

    def __call__(self, output: Array, data: Records) -> Terms:
        shape = output.shape
        results = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
        pointwise.hinge(output, data.lower, data.upper, self.reach, self.scale, *results)
        return Terms(*results[:3], self.scale * self.scale, (), results[3])


@dataclass(frozen=True, eq=False)
class Likelihood(Loss):
    """Minus the log probability of each cell, given the readings before it.

    An exact reading gets the density instead. With `learnt`, the noise is fitted too.
    """

    noises: tuple[Noise, ...]
    learnt: bool = False

    @classmethod
    def white(cls, deviations: Array) -> Likelihood:
        return cls(tuple(map(Noise, np.ravel(deviations).tolist())))

    @property
    def n_coordinates(self) -> int:
        return sum(noise.n_coordinates for noise in self.noises) * self.learnt

    def __call__(self, output: Array, data: Records) -> Terms:
        shape, passes = output.shape, []
        value, gradient, curvature = np.empty(shape), np.empty(shape), np.empty(shape)
        varies = data.blur is not None or any(noise.order for noise in self.noises)
        variance = np.empty(shape if varies else (len(output), 0))
        for j, (models, covariances) in enumerate(self._tables):
            size = len(models) - 1
            filter_gains = np.empty((covariances.shape[1], data.n_samples))
            changes = np.empty((size, data.n_samples))
            by_variance = np.zeros((size, size + 1))
            cells = output[j], data.lower[j], data.upper[j], data.blur_of(j), data.starts
            results = (
                value[j],
                gradient[j],
                curvature[j],
                variance[j],
                filter_gains,
                changes,
                by_variance,
            )
            kalman.filter_cells(*cells, models, covariances, *results)
            if varies or size:
                half = by_variance[:, :-1] / _NUDGE**2
                hessian = np.where(half, half, half.T)
                with np.errstate(over="ignore"):  # `bounded_step` refuses what is not finite
                    changes /= _NUDGE
                slope = by_variance[:, -1] / _NUDGE
                passes.append(FilterPass(models[0, 2:], filter_gains, changes, hessian, slope))
        if not varies:
            variance = np.array([[noise.white**2] for noise in self.noises])
        return Terms(value, gradient, curvature, variance, tuple(passes))

    def moved(self, step: Array) -> Likelihood:
        if not self.learnt:
            return self
        steps = iter(step.tolist())
        moved = (x.moved([next(steps) for _ in range(x.n_coordinates)]) for x in self.noises)
        return replace(self, noises=tuple(moved))

    def held(self) -> Likelihood:
        return Likelihood(self.noises)

    @cached_property
    def _tables(self) -> list[tuple[Array, Array]]:
        nudges = ((_NUDGE * identity(x.n_coordinates * self.learnt)).tolist() for x in self.noises)
        pairs = zip(self.noises, nudges, strict=True)
        return [filter_tables([noise, *map(noise.moved, steps)]) for noise, steps in pairs]


@dataclass(frozen=True, eq=False)
class Barrier(Loss):
    """`base` plus a logarithmic wall at `reach` from the cell, felt within `depth`."""

    base: Loss
    reach: Array
    depth: Array
    weight: float

    def __call__(self, output: Array, data: Records) -> Terms:
        terms = self.base(output, data)
        wall = self.reach, self.depth, self.weight
        pointwise.add_barrier(output, data.lower, data.upper, *wall, *terms[:3])
        return terms


@dataclass(frozen=True, eq=False)
class Trimmed(Loss):
    """`base`, with each output's `counts` worst readings taken as at most `cutoff` from a cell."""

    base: Loss
    counts: Array
    cutoff: Array

    def __call__(self, output: Array, data: Records) -> Terms:
        outliers = worst(data.distance(output), self.counts, self.cutoff)
        tamed = np.clip(output, data.lower - self.cutoff, data.upper + self.cutoff)
        terms = self.base(np.where(outliers, tamed, output), data)
        return terms._replace(
            gradient=terms.gradient * ~outliers, curvature=terms.curvature * ~outliers
        )


def trimmed(base: Loss, counts: Array, cutoff: Array) -> Loss:
    return Trimmed(base, counts, cutoff) if counts.any() else base


def worst(distance: Array, counts: Array, cutoff: Array | float) -> Array:
    """Mask of each output's `counts` largest distances, as far as they exceed `cutoff`."""
    mask = np.zeros(distance.shape, dtype=bool)
    for row, marks, count in zip(distance, mask, counts.tolist(), strict=True):
        if count:
            marks[np.argpartition(row, -count)[-count:]] = True
    return mask & (distance > cutoff)


def bound_met(distance: Array, counts: Array) -> Array:
    """Return, as a column, each output's largest distance beyond its `counts` worst."""
    rows = zip(distance, counts.tolist(), strict=True)
    return np.array([[np.partition(row, -n - 1)[-n - 1] if n else row.max()] for row, n in rows])
