"""One structure with its best parameters, and the evidence for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..estimation.covariance import Gaussian
from ..estimation.dynamics import Dynamics
from ..estimation.fit import Fit, outputs, respond
from ..estimation.levenberg_marquardt import minimise
from ..estimation.likelihood import converge
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.objective import Objective
from ..records import Records, Timing
from ..scaling import OUTPUT_RMS
from .disturbance import fit_noise, is_white, noises_of_orders, noises_with_trend, simpler_noises
from .head import Heads
from .laplace import Occam, occam_factor
from .priors import coefficient_prior, lasting, structure_cost, unexplained_cost

_LARGE, _EFFORT_OF_A_FIT = 2e6, 3e7  # a step of a tenth of a second, and a fit of a second or two
_VISIBLE = 0.005
_TOLERANCE, _ROUGH = 0.02, 0.2  # about half a nat on a thousand readings, and five


class Structure(NamedTuple):
    """All that tells two entries of the search's table apart."""

    order: int
    all_pole: bool
    slowest: int  # the log of the longest time constant, rounded: one order can have two valleys
    timings: tuple[Timing, ...]
    at_rest: bool
    disturbances: tuple[int, ...]
    trend: bool

    def __str__(self) -> str:
        delays = (f"{x.delay}{' direct' * x.direct}" for x in self.timings)
        return (
            f"order {self.order}{' without zeros' * self.all_pole}, delay {', '.join(delays)}, "
            f"{'at rest' if self.at_rest else 'free start'}, "
            f"disturbance {', '.join(map(str, self.disturbances))}{' and a trend' * self.trend}"
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """`objective.data` is `source` aligned, so candidates differ in the readings that they skip.

    `heads` tells what those cost.
    """

    source: Records
    objective: Objective
    fit: Fit
    heads: Heads | None = None

    @property
    def order(self) -> int:
        return self.fit.order

    @property
    def data(self) -> Records:
        return self.objective.data

    @property
    def timings(self) -> tuple[Timing, ...]:
        return self.data.timings

    @property
    def lag(self) -> int:
        """The longest."""
        return max(timing.lag for timing in self.timings)

    @property
    def skip(self) -> int:
        return self.source.longest - self.data.longest

    @property
    def noises(self) -> tuple[Noise, ...]:
        assert isinstance(self.fit.loss, Likelihood)
        return self.fit.loss.noises

    @cached_property
    def disturbance_order(self) -> int:
        return max(noise.order for noise in self.noises)

    @cached_property
    def n_parameters(self) -> int:
        fit, source = self.fit, self.source
        count = fit.n_parameters - (fit.order - 1) * source.all_pole + bool(self.lag)
        return (
            count
            + fit.states.size * (not source.at_rest)
            + sum(x.n_coordinates for x in self.noises)
        )

    @property
    def has_lasting_mode(self) -> bool:
        return bool(lasting(self.fit.modes, self.data).any())

    @property
    def effort(self) -> int:
        """In proportion to the time that a step of its fit takes."""
        return self.data.lower.size * (self.n_parameters + 10)

    @property
    def is_large(self) -> bool:
        return self.effort > _LARGE

    @property
    def affordable_steps(self) -> int:
        return int(np.clip(_EFFORT_OF_A_FIT // self.effort, 2, 30))

    @cached_property
    def structure(self) -> Structure:
        radius = max(map(abs, self.fit.modes.tolist()), default=0.0)
        return Structure(
            self.order,
            self.source.all_pole,
            round(-math.log1p(-radius)),
            self.timings,
            self.source.at_rest,
            tuple(noise.order for noise in self.noises),
            self.source.trend,
        )

    @cached_property
    def nats(self) -> float:
        """Minus the log likelihood. Skipping never pays: those readings cost at least the mean."""
        fit, source = self.fit, self.source
        own = fit.cost - self.objective.prior(fit.dynamics, fit.gains, fit.static, fit.states)
        skipped = own * (source.n_readings / self.data.n_readings - 1)
        if self.skip and self.heads is not None:
            skipped = max(skipped, self.heads.cost(self.skip))
        return own + skipped

    @cached_property
    def cost(self) -> float:
        """Minus the log evidence."""
        return self.nats + self.occam.nats + self.prior_cost

    @cached_property
    def prior_cost(self) -> float:
        """The part of `cost` that no single parameter accounts for."""
        data, fit, skipped = self.data, self.fit, 1 - self.data.n_samples / self.source.n_samples
        by_structure = structure_cost(data, fit, self.disturbance_order > 0, skipped)
        return by_structure + unexplained_cost(data, self.errors)

    @cached_property
    def occam(self) -> Occam:
        return occam_factor(self.objective, self.fit)

    @cached_property
    def errors(self) -> Array:
        """The deviation of what the plant leaves of each output, over the output's own."""
        data = self.data
        variances = (
            (data.residuals(self.fit.output) + self._trend * data.seen).var(axis=1)
            * data.n_samples
            / np.maximum(data.counts, 1)
        )
        return np.sqrt(variances) / OUTPUT_RMS

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def _trend(self) -> Array | float:
        """Its part of the outputs."""
        column = len(self.data.direct)
        return self.data.trend and np.outer(self.fit.static[:, column], self.data.static[:, column])

    @cached_property
    def coloured(self) -> Array:
        """For each output, whether its innovations are not white."""
        return ~is_white(self.objective.terms(self.fit))

    @property
    def leaves_structure(self) -> bool:
        """Whether the plant alone leaves more of the readings than white noise."""
        return bool(self.disturbance_order or self.coloured.any())

    @property
    def is_contradicted(self) -> bool:
        """Whether its innovations show that no model of the search is true."""
        return bool(self.order and self.disturbance_order and self.coloured.any())

    @property
    def main_direction(self) -> Array:
        """The proportions in which the outputs show most of what the plant leaves."""
        left = self.data.residuals(self.fit.output)
        return np.linalg.eigh(left @ left.T)[1][:, -1]

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian.around(self.objective, self.fit, coefficient_prior(self.data, self.fit)[0])

    def draws(self, count: int = 20) -> Iterator[tuple[Dynamics, Array, Array]]:
        """From `gaussian`, the same ones each time."""
        rng, region = np.random.RandomState(0), self.objective.region
        assert region is not None
        for _ in range(count):
            yield self.gaussian.draw(rng.normal(size=len(self.gaussian.root)), region)

    def step_responses(self, count: int) -> Array:
        """(time, outputs, inputs), in scaled units and without the lags."""
        fit, n_inputs = self.fit, self.data.n_inputs
        steps = np.repeat(np.eye(n_inputs, len(fit.gains)), count, axis=0)
        cells, starts = np.zeros((0, len(steps))), np.arange(n_inputs + 1, dtype=np.int64) * count
        output = fit.static[:, : len(self.data.direct)] @ steps[:, self.data.direct].T
        rest, data = np.zeros((n_inputs, fit.order)), Records(steps, cells, cells, starts)
        respond(fit.dynamics, fit.gains, rest, data, fit.dynamics.rows, output)
        return output.reshape(-1, n_inputs, count).transpose(2, 0, 1)

    @property
    def wrong_way(self) -> Array:
        """For each input, whether the output that it affects most goes the wrong way at first."""
        responses = self.step_responses(min(self.data.longest, 300))
        peaks = np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], 0)[0]
        inputs = np.arange(self.data.n_inputs)
        strongest = np.abs(peaks).argmax(axis=0)
        shares = responses[:, strongest, inputs] / (peaks[strongest, inputs] + 1e-300)
        first = shares[(np.abs(shares) > _VISIBLE).argmax(axis=0), inputs]
        return first < 0

    def filled_residuals(self) -> Array:
        """What the plant leaves, with straight lines across the gaps. Only for making guesses."""
        return self.data.across_gaps(self.data.residuals(self.fit.output))

    def plant_output(self) -> Array:
        """Return the outputs without any trend, at the samples of `source`."""
        return self.spread_out(self.fit.output - self._trend)

    def spread_out(self, values: Array) -> Array:
        """Values at the samples of `data` at those of `source`, with NaN for the skipped."""
        if not self.skip:
            return values
        whole = np.full((len(values), self.source.n_samples), np.nan)
        whole[:, self.source.times >= self.skip] = values
        return whole

    def improved(self, goal: float = np.inf, max_steps: int = 30, rough: bool = False) -> Candidate:
        """At the nearest minimum, unless its `nats` would not get below `goal`."""
        share = self.data.n_readings / self.source.n_readings
        goal = self.fit.cost + share * (goal - self.nats)
        return self.with_fit(
            minimise(
                self.objective,
                self.fit,
                max_steps=min(max_steps, self.affordable_steps),
                tolerance=_ROUGH if rough else _TOLERANCE,
                goal=goal,
            )
        )

    def converged(self) -> Candidate:
        if self.is_large:
            return self
        objective, fit = converge(self.objective, self.fit)
        return replace(self, objective=objective, fit=fit)

    def with_fit(self, fit: Fit) -> Candidate:
        return replace(self, objective=replace(self.objective, loss=fit.loss), fit=fit)

    def with_readings(self, source: Records) -> Candidate:
        """The same model, on the same samples with other cells."""
        objective = replace(self.objective, data=source.aligned(self.timings, self.skip))
        return Candidate(source, objective, minimise(objective, self.fit, max_steps=0), self.heads)

    def with_zeros(self) -> Candidate:
        """The same model, with its numerator set free."""
        if not self.source.all_pole:
            return self
        return self.with_readings(replace(self.source, all_pole=False))

    def with_trend_as_disturbance(self) -> Candidate:
        """The same plant, in the form that a model has."""
        if not self.source.trend:
            return self
        data, output = replace(self.data, trend=False), self.fit.output - self._trend
        fit = replace(
            self.fit, static=np.delete(self.fit.static, len(data.direct), 1), output=output
        )
        plain = Candidate(
            replace(self.source, trend=False), replace(self.objective, data=data), fit, self.heads
        )
        return plain.with_noises_near(noises_with_trend(self.noises, output, data))

    def with_disturbances(self, orders: list[int]) -> Candidate:
        """The noise is fitted to what the plant leaves, with an order for each output."""
        return self.with_noises(noises_of_orders(self.noises, orders, self.fit.output, self.data))

    def with_noises_near(self, noises: tuple[Noise, ...], steps: int = 6) -> Candidate:
        """The plant as it is, with the noise fitted to what it leaves."""
        loss = Likelihood(fit_noise(noises, self.fit.output, self.data, steps)[0], learnt=True)
        return self.with_fit(minimise(replace(self.objective, loss=loss), self.fit, max_steps=0))

    def with_noises_like(self, noises: tuple[Noise, ...]) -> Candidate:
        """Return the plant as it is, with noises of these orders: near these, or found afresh."""
        fresh = noises_of_orders(self.noises, [x.order for x in noises], self.fit.output, self.data)
        return min(
            (self.with_noises_near(x, steps=10) for x in (noises, fresh)), key=lambda x: x.nats
        )

    def with_noises_simplified(self) -> Candidate:
        """Without the poles of each disturbance that what the plant leaves does not need."""
        noises = simpler_noises(self.noises, self.fit.output, self.data)
        return self if noises == self.noises else self.with_noises(noises)

    def with_noises(self, noises: tuple[Noise, ...]) -> Candidate:
        """The linear parameters are fitted anew."""
        objective = replace(self.objective, loss=Likelihood(noises, learnt=True))
        problem = objective.quadratic(self.fit, 0.3)
        fit = objective.regress(self.fit.dynamics, problem, objective.ridges(self.fit))[0]
        return replace(self, objective=objective, fit=fit)

    def moved_to(
        self,
        source: Records,
        timings: tuple[Timing, ...] | None = None,
        dynamics: Dynamics | None = None,
        skip: int | None = None,
    ) -> Candidate:
        """On other data, or with other timings; the linear parameters are fitted anew."""
        data = source.aligned(timings or self.timings, skip)
        objective = replace(self.objective, data=data, state_ridge=None)
        guess = self._guess(source, data)
        fit = objective.start(dynamics or self.fit.dynamics, guess, self.fit)
        return Candidate(source, objective, fit, self.heads)

    def _guess(self, source: Records, data: Records) -> Array:
        """Where the outputs were: in the middle of closed cells, and by the model in open ones."""
        guess, opened = data.typical_outputs(), data.seen & np.isinf(data.upper - data.lower)
        if opened.any():
            fit, own = (
                self.fit,
                replace(source, trend=self.source.trend).aligned(
                    self.timings, source.longest - data.longest
                ),
            )
            rest = np.zeros((data.n_chunks, fit.order))
            model = outputs(fit.dynamics, fit.gains, fit.static, rest, own)
            guess[opened] = np.clip(model, data.lower, data.upper)[opened]
        return guess
