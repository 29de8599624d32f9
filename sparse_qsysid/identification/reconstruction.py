"""What a fixed system's outputs were, given readings: states, disturbances and outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.support import Array
from .basis import direct_sum
from .checks.linearity import Departure, find_departures
from .checks.outliers import detect
from .estimation.losses import Likelihood
from .estimation.noise import Noise
from .estimation.states import FreeResponses, StatePrior
from .records import Records
from .settings import trimmed_counts
from .system import System

_OTHER_DAY = 4.0  # times the standard error of a mean
_LEVEL_SAMPLES = 20_000  # of a chunk, from which the level of its disturbance is taken


class Reconstruction(NamedTuple):
    """Arrays are (outputs, samples)."""

    states: Array  # (chunks, order), after the longest lag
    plant: Array
    output: Array  # with the disturbance
    outliers: Array
    variance: Array | None = None  # of `output`, from the state and the disturbance


@dataclass(frozen=True, eq=False)
class Smoother:
    """A system with all that is known of how its chunks start and what its sensors add."""

    system: System
    prior: StatePrior
    noises: tuple[Noise, ...]
    epsilons: tuple[float, ...]
    outlier_fractions: tuple[float | None, ...]  # None: as many as are found
    levels: tuple[float, ...] | None = None  # see `level_deviation`; None is the disturbance's own

    def __call__(
        self,
        data: Records,
        suspects: Array,
        *,
        agree: bool = False,
        steady: bool = False,
        with_variance: bool = False,
    ) -> Reconstruction:
        """Return the most probable states and outputs, and the outliers.

        `suspects` are thought to be outliers. With `agree`, states move to meet the noise bounds.
        With `steady`, a state is expected at the rest state of its chunk's first input.
        """
        system, data = self.system, self.system.deviations(data)
        aligned = data.advanced(system.output_lags).lagged(system.lags)
        later = data.times >= system.lag if system.lag else slice(None)
        means = np.tile(self.prior.mean, (data.n_chunks, 1))
        if steady:
            means[:, : system.n_stable] = 0
            means += system.rest_states(data.inputs[data.starts[:-1]])
        ignored = suspects
        if any(system.output_lags):
            ignored = data.delayed(suspects, [-lag for lag in system.output_lags], False)
        ignored = ignored[:, later]
        shares = [
            share if share is None or noise.order else 0.0  # else the state's own fit is robust
            for share, noise in zip(self.outlier_fractions, self.noises, strict=True)
        ]
        for attempt in range(3):
            kept = aligned.without(ignored)
            states, roots = self._states(kept, means, agree)
            plant, shifted = self._respond(kept, states)
            outliers = (
                detect(aligned, shifted, ignored, self.noises, shares) if attempt < 2 else ignored
            )
            if (outliers == ignored).all():
                break
            ignored = outliers
        output, variance = self._with_disturbance(kept, shifted)
        if with_variance:
            variance += self._state_variance(kept, states, roots, output)
        states = states[:, : system.order]
        result = Reconstruction(states, plant, output, ignored, variance if with_variance else None)
        return self._with_head(result, data, suspects) if system.total_lags.any() else result

    def from_rest(
        self, data: Records, suspects: Array, before: Array, agree: bool
    ) -> Reconstruction:
        """Return the same for chunks that rested under the inputs `before`."""
        system, spread = self.system, self.prior.spread.copy()
        lead = int(system.total_lags.max()) + 1
        spread[: system.n_stable] = 0
        # Unread samples at rest fill the dead time, so that every reading is explained.
        longer = data.after(before, lead)
        own = longer.times >= lead
        outliers = np.zeros(longer.lower.shape, dtype=bool)
        outliers[:, own] = suspects
        pinned = replace(self, prior=StatePrior(self.prior.mean, spread))
        found = pinned(longer, outliers, agree=agree, steady=True)
        # The states are those of the last unread sample; they are wanted after the longest lag.
        aligned = system.deviations(longer).lagged(system.lags)
        states = system.states_after(aligned, found.states, lead)
        return Reconstruction(states, *(x[:, own] for x in found[1:4]))

    def from_start(self, data: Records, steady: bool) -> tuple[Array, Array]:
        """Return the plant's outputs from zero state, or from rest under each first input.

        Also the variances that the disturbances add.
        """
        system, data = self.system, self.system.deviations(data)
        if steady:
            states = system.rest_states(data.inputs[data.starts[:-1]])
            output = system.respond(data.lagged(system.lags, skip=0), states)
        else:
            output = system.respond(system.from_zero(data), np.zeros((data.n_chunks, system.order)))
        if any(system.output_lags):  # until then, each output rests where it began
            first = np.repeat(output[:, data.first_rows], data.lengths, axis=1)
            before = first if steady else system.intercept[:, None]
            output = before + data.delayed(output - before, system.output_lags, 0.0)
        return output, np.full(output.shape, [[noise.variance] for noise in self.noises])

    # These four are what a smoother with curves does otherwise.

    @property
    def linear(self) -> Smoother:
        return self

    def linear_view(self, data: Records, found: Reconstruction) -> tuple[Records, Reconstruction]:
        """Return the data and their reconstruction, at the ends of the linear system itself."""
        return data, found

    def drawn(self, linear: Smoother, shared: Array | None, rng: np.random.RandomState) -> Smoother:
        """Return the plausible model around `linear`, drawn with the `shared` numbers."""
        return linear

    def far_beyond(self, inputs: Array, outputs: Array) -> list[int]:
        """Return the channels, inputs first, at which these values leave the fitted range."""
        return []

    def departures(self, data: Records, found: Reconstruction) -> list[Departure]:
        """Return the departures from linearity, in data that were reconstructed as `found`."""
        data, found = self.linear_view(data, found)
        data = self.system.deviations(data.without(found.outliers))
        straight = self.linear is self
        plant = self.with_levels(data, found)
        return find_departures(self.system, self.noises, data, plant, prefer_curves=straight)

    def with_levels(self, data: Records, found: Reconstruction) -> Array:
        """Return the plant's outputs, with the mean that each disturbance has in each chunk."""
        if not any(noise.order for noise in self.noises):
            return found.plant
        lengths = data.lengths[data.lengths > 0]
        sums = np.add.reduceat(found.output - found.plant, np.cumsum(lengths) - lengths, axis=1)
        return found.plant + np.repeat(sums / lengths, lengths, axis=1)

    @property
    def stated_fractions(self) -> tuple[float, ...]:
        """`outlier_fractions`, with none allowed where they are to be found."""
        return tuple(share or 0.0 for share in self.outlier_fractions)

    def plant_alone(self) -> Smoother:
        """Return a smoother that takes the disturbance for white noise, to fit the states best."""
        noises = (Noise(np.sqrt(x.white**2 + x.variance)) for x in self.noises)
        return replace(self, noises=tuple(noises), outlier_fractions=self.stated_fractions)

    def _states(self, data: Records, means: Array, agree: bool) -> tuple[Array, Array]:
        """Return the most probable states, and for each a square root of its covariance.

        After the plant's states come the levels: how far each disturbance's mean is off in this
        chunk. A run on another day is then forecast to stay where it is.
        """
        system = self.system
        drifts = np.sqrt([noise.variance for noise in self.noises])
        drifts = np.minimum(drifts, self.levels or drifts)
        levels = np.eye(len(drifts))[:, drifts > 0]
        spread = direct_sum(self.prior.spread, np.diag(drifts[drifts > 0]))
        centres = np.c_[means, np.zeros((len(means), levels.shape[1]))]
        if not data.n_readings or not spread.any():
            return centres, np.broadcast_to(spread, (len(means), *spread.shape))
        units = np.array([[noise.white] for noise in self.noises])
        sizes = np.abs(spread).max(axis=1)
        sizes[: system.order] = sizes[: system.order].max(initial=0) or 1.0
        matrix = direct_sum(system.A, np.eye(levels.shape[1]))
        free = FreeResponses(
            matrix,
            np.ascontiguousarray(np.c_[system.C, levels] * sizes / units),
            spread / sizes[:, None],
        )
        n_trimmed = trimmed_counts(self.stated_fractions, data)
        if not n_trimmed.any():
            length = max(
                free.lifetime(system.order, data.longest), _LEVEL_SAMPLES if levels.any() else 0
            )
            data = data.windows(data.starts[:-1], np.minimum(data.lengths, length))
        expected = system.respond(data, means)
        data = replace(
            data, lower=(data.lower - expected) / units, upper=(data.upper - expected) / units
        )
        likelihood = Likelihood(tuple(noise.scaled(1 / noise.white) for noise in self.noises))
        z, hessians = free.most_probable(np.zeros(centres.shape), data, likelihood)
        if not levels.any():
            if any(self.outlier_fractions):
                z = free.robust(z, data)
            if agree:
                z = free.agreeing(z, data, np.array(self.epsilons)[:, None] / units, n_trimmed)
        values, vectors = np.linalg.eigh(hessians)
        return centres + z @ spread.T, spread @ vectors / np.sqrt(np.maximum(values, 1))[:, None]

    def _respond(self, data: Records, states: Array) -> tuple[Array, Array]:
        """Return the plant's outputs, and the same with the levels added."""
        order = self.system.order
        drifting = [noise.order > 0 for noise in self.noises]
        plant = self.system.respond(data, states[:, :order])
        if not any(drifting):
            return plant, plant
        shifted = plant.copy()
        shifted[drifting] += np.repeat(states[:, order:].T, data.lengths, axis=1)
        return plant, shifted

    def _with_disturbance(self, data: Records, plant: Array) -> tuple[Array, Array]:
        output, variance = plant, np.zeros(plant.shape)
        for j, noise in enumerate(self.noises):
            if noise.order:
                unit = noise.white
                output = plant.copy() if output is plant else output
                lower, upper = ((x[j] - plant[j]) / unit for x in (data.lower, data.upper))
                zero = np.zeros(data.n_samples)
                mean, spread = noise.scaled(1 / unit).smooth(
                    zero, lower, upper, data.starts, data.blur_of(j)
                )
                output[j] += unit * mean
                variance[j] = unit**2 * spread
        return output, variance

    def _state_variance(self, data: Records, states: Array, roots: Array, output: Array) -> Array:
        """Return the variance that the state leaves in the output, given the disturbance."""
        variance = np.zeros(output.shape)
        for step in np.moveaxis(roots, 2, 0):
            shifted = self._respond(data, states + step)[1]
            variance += (self._with_disturbance(data, shifted)[0] - output) ** 2
        return variance

    def _with_head(self, rest: Reconstruction, data: Records, suspects: Array) -> Reconstruction:
        """Return `rest` with the first outputs, which only their own readings tell of.

        Each is as near to the first known output as its cell allows, and a gap follows the next.
        """
        system, later = self.system, data.times >= self.system.lag
        lags = system.total_lags[:, None]
        head = data.times < system.total_lags[:, None]

        def placed(values: Array) -> Array:
            whole = np.zeros(head.shape, dtype=values.dtype)
            whole[:, later] = values
            return data.delayed(whole, system.output_lags, 0) if any(system.output_lags) else whole

        data = data.without(suspects)
        outliers = np.where(head, suspects, placed(rest.outliers))
        plant, output = placed(rest.plant), placed(rest.output)
        reached = data.lengths > lags
        first = np.minimum(data.starts[:-1] + lags, len(later) - 1)
        level = system.C @ rest.states.T + system.intercept[:, None]
        level = np.where(reached, np.take_along_axis(output, first, 1), level)
        disturbance = reached * np.take_along_axis(output - plant, first, 1)
        known = level.copy()
        for time in reversed(range(min(lags.max(), data.longest))):
            chunks = np.flatnonzero(data.lengths > time)
            rows = data.starts[chunks] + time
            nearest = np.clip(known[:, chunks], data.lower[:, rows], data.upper[:, rows])
            level[:, chunks] = np.where(
                (time < lags) & data.seen[:, rows], nearest, level[:, chunks]
            )
            output[:, rows] = np.where(time < lags, level[:, chunks], output[:, rows])
            plant[:, rows] = np.where(time < lags, (level - disturbance)[:, chunks], plant[:, rows])
        if rest.variance is None:
            return Reconstruction(rest.states, plant, output, outliers)
        white, drifting = np.array([[x.white**2, x.variance] for x in self.noises]).T[..., None]
        unseen = ((system.C @ self.prior.spread) ** 2).sum(axis=1, keepdims=True) + drifting
        by_cell = np.minimum((data.upper - data.lower) ** 2 / 12 + white, unseen)
        variance = np.where(head, by_cell, placed(rest.variance))
        return Reconstruction(rest.states, plant, output, outliers, variance)


def level_deviation(noise: Noise, n_samples: int) -> float:
    """Return the deviation of a disturbance's mean in another run, if so many samples showed it.

    A slow one was seen too briefly for its mean to be known. A quick one says nothing of a level.
    """
    long_run = noise.drive**2 / math.prod(1 - k for k in noise.reflections) ** 2
    return math.sqrt(min(noise.variance, _OTHER_DAY**2 * long_run / n_samples))
