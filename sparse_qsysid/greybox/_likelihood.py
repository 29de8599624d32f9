"""The most probable constants and noise, by Fisher scoring on the interval Kalman filter."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._utils.support import Array
from ..identification.estimation.damping import bounded_step, damped_steps
from ..identification.kernels.observer import filter_record
from ..identification.records import Records
from ._physics import Physics, PhysicsError

# The medians of the priors on noise, in sizes of the output; and the deviation of their logarithms.
_STATE_NOISE, _WHITE_NOISE, _FIRST_STATE, _NOISE_SPREAD = 0.01, 0.02, 0.3, 2.5
_DIFFERENCE = 1e-6
_N_STARTS, _SCREENING_STEPS, _N_FINALISTS, _STEPS, _SETTLED = 4, 12, 2, 150, 0.01
_SCREENING_SAMPLES = 5000


class Plant(NamedTuple):
    """The sampled equations, with each state in the units of `Likelihood.state_units`."""

    A: Array
    B: Array
    C: Array
    D: Array
    intercept: Array
    Q: Array  # the covariance of the noise on the states
    white: Array  # the deviation of the noise on each output
    first: float  # the deviation of a chunk's first state from rest

    def rest_states(self, inputs: Array) -> Array:
        return np.linalg.solve(np.eye(len(self.A)) - self.A, self.B @ inputs.T).T


class Point(NamedTuple):
    coordinates: Array
    cost: float  # the negative log posterior
    predictions: Array  # the results of `filter_record`


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Coordinates are standard normal before the data: the unknowns', and then the noise's."""

    physics: Physics
    data: Records
    sample_time: float
    sizes: Array  # of each output's movement

    @cached_property
    def state_units(self) -> Array:
        """The change of each state that moves an output by its size, under the guess."""
        A, _, C, _, _ = self.physics.matrices(np.zeros(len(self.physics.unknowns)))
        times = np.append(0, 1 / np.abs(np.linalg.eigvals(A)))
        effects = np.abs(C @ linalg.expm(times[:, None, None] * A)) / self.sizes[:, None]
        largest = effects.max(axis=(0, 1))
        return 1 / np.where(largest, largest, 1.0)

    @property
    def size(self) -> int:
        return len(self.physics.unknowns) + len(self.state_units) + len(self.sizes) + 1

    def plant(self, coordinates: Array) -> Plant:
        """Return the plant under a zero-order hold, with its noise by Van Loan's method."""
        count, units = len(self.physics.unknowns), self.state_units
        A, B, C, D, intercept = self.physics.matrices(coordinates[:count])
        noise = np.exp(_NOISE_SPREAD * coordinates[count:])
        order = len(units)
        if len(A) != order:
            raise PhysicsError("system must return the same number of states for all constants.")
        A = self.sample_time * A * units / units[:, None]
        B = self.sample_time * B / units[:, None]
        # The method overflows for a fast mode, so it takes a short step, which is then doubled.
        doublings = max(int(np.log2(np.abs(A).max())) + 1, 0)
        block = np.zeros((3 * order, 3 * order))
        plain, adjoint, held = (slice(n * order, (n + 1) * order) for n in range(3))
        block[plain, plain] = A
        block[adjoint, adjoint] = -A.T
        block[plain, held] = np.eye(order)
        block[plain, adjoint] = np.diag((_STATE_NOISE * noise[:order]) ** 2)
        top = linalg.expm(block / 2.0**doublings)[plain]
        A = top[:, plain]
        B = top[:, held] @ B
        Q = top[:, adjoint] @ top[:, plain].T
        for _ in range(doublings):
            A, B, Q = A @ A, B + A @ B, Q + A @ Q @ A.T
        if not np.abs(np.linalg.eigvals(A)).max() < 1 - 1e-10:
            raise PhysicsError("A time constant of system is over 1e10 samples. Check its units.")
        white = _WHITE_NOISE * self.sizes * noise[order:-1]
        return Plant(A.copy(), B, C * units, D, intercept, Q, white, _FIRST_STATE * noise[-1])

    def __call__(self, coordinates: Array) -> Point:
        """Return the cost, which is infinite where the equations fail."""
        data, found = self.data, np.zeros((5, *self.data.lower.shape))
        with (
            suppress(PhysicsError, np.linalg.LinAlgError, OverflowError),
            np.errstate(all="ignore"),
        ):
            plant = self.plant(coordinates)
            before = data.inputs[data.first_rows] * (not self.physics.starts_cold)
            static = plant.D @ data.inputs.T + plant.intercept[:, None]
            cost = filter_record(
                *(plant.A, plant.Q, plant.C, plant.white**2, data.inputs @ plant.B.T),
                *(data.lower - static, data.upper - static, data.starts),
                np.ascontiguousarray(plant.rest_states(before)),
                plant.first**2 * np.eye(len(plant.A)),
                found,
            )
            found[0] += static
            if np.isfinite(cost):
                return Point(coordinates, cost + coordinates @ coordinates / 2, found)
        return Point(coordinates, np.inf, found)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """Return each sample's score, and the Fisher information with the prior's added."""
        slopes = np.zeros((self.size, *point.predictions.shape))
        for slope, direction in zip(slopes, np.eye(self.size), strict=True):
            for step in _DIFFERENCE, -_DIFFERENCE:
                if (other := self(point.coordinates + step * direction)).cost < np.inf:
                    slope[:] = (other.predictions - point.predictions) / step
                    break
        curvature = point.predictions[2]
        by_mean = (slopes[:, 0] * np.sqrt(curvature)).reshape(self.size, -1)
        by_variance = (slopes[:, 1] * curvature).reshape(self.size, -1)
        information = by_mean @ by_mean.T + by_variance @ by_variance.T / 2
        return slopes[:, 3].sum(axis=1), information + np.eye(self.size)

    def descend(self, start: Array, count: int = _STEPS) -> Point:
        """Return the point that at most `count` damped steps reach from `start`."""
        known: dict[float, tuple[Array, Array]] = {}

        def trial(point: Point, damping: float) -> tuple[Point, float]:
            if point.cost not in known:
                scores, information = self.derivatives(point)
                known[point.cost] = information, scores.sum(axis=1) - point.coordinates
            moved = self(point.coordinates + bounded_step(*known[point.cost], damping))
            return moved, point.cost - moved.cost

        best = self(start)
        for step in damped_steps(best, trial, count * (best.cost < np.inf)):
            best = step.best
            if 0 < step.gain < _SETTLED / step.damping or step.damping > 1e4:
                break
        return best


def most_probable(likelihood: Likelihood) -> Point:
    """Return the best of several descents: from the guess, and from draws of the prior."""
    own, count = likelihood, len(likelihood.physics.unknowns)
    own.plant(np.zeros(own.size))  # raises if the guess itself fails
    part = Likelihood(
        own.physics, own.data.sample(_SCREENING_SAMPLES, 50), own.sample_time, own.sizes
    )
    starts = np.zeros((_N_STARTS, own.size))
    starts[1:, :count] = 0.7 * np.random.RandomState(0).normal(size=(_N_STARTS - 1, count))
    starts[:, count:] = 0.8  # with much noise, a poor guess is forgiven
    cheapest = partial(sorted, key=lambda point: point.cost)
    screened = cheapest(part.descend(start, _SCREENING_STEPS) for start in starts)
    best = cheapest(part.descend(point.coordinates) for point in screened[:_N_FINALISTS])[0]
    best = best if part.data is own.data else own.descend(best.coordinates)
    if best.cost == np.inf:
        raise ValueError("No constants near guess give the readings a likelihood. Check the units.")
    return best


def covariance_at(likelihood: Likelihood, point: Point) -> Array:
    """Return the Laplace covariance, widened to the sandwich estimate wherever that is larger.

    The sandwich sums scores over blocks, so it allows for disturbances that the noise model lacks.
    """
    scores, information = likelihood.derivatives(point)
    root = np.linalg.inv(np.linalg.cholesky(information))
    length = max(int(np.sqrt(likelihood.data.n_samples)), 1)
    sums = root @ np.add.reduceat(scores, likelihood.data.blocks(length), axis=1)
    variances, directions = np.linalg.eigh(sums @ sums.T)
    half = root.T @ directions * np.sqrt(np.maximum(variances, 1))
    return half @ half.T
