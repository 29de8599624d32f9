"""One structure with its best parameters, and the evidence for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.support import Array
from ..estimation.covariance import Gaussian
from ..estimation.dynamics import Dynamics
from ..estimation.fit import Fit, outputs, respond
from ..estimation.levenberg_marquardt import minimise
from ..estimation.likelihood import bic_penalty, converge
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.objective import Objective
from ..records import Records, Timing

_TOLERANCE, _ROUGH = 0.02, 0.2  # about half a nat on a thousand readings, and five
_WRONG_WAY_ODDS, _VISIBLE = 4.0, 0.005  # nats: dead time is commoner than a dip that imitates it
_MANY_SKIPPED = 0.05  # of the longest chunk
_DISTURBANCE_ODDS = 3.0  # nats; where both explain a change alike, the input is the likelier cause


def lag_penalty(timing: Timing) -> float:
    """Minus the log of a prior that is about even over the octaves of the lag."""
    return 1.3 * np.log1p(timing.lag)


@dataclass(frozen=True, eq=False)
class Candidate:
    """`objective.data` is `source` aligned, so candidates differ in the readings that they skip.

    `inputless` is a model of the readings that needs no input, and so can predict the skipped.
    """

    source: Records
    objective: Objective
    fit: Fit
    inputless: Likelihood | None = None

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
    def skip(self) -> int:
        return self.source.longest - self.data.longest

    @property
    def noises(self) -> tuple[Noise, ...]:
        assert isinstance(self.fit.loss, Likelihood)
        return self.fit.loss.noises

    @property
    def disturbance_order(self) -> int:
        return max(noise.order for noise in self.noises)

    @cached_property
    def nats(self) -> float:
        """Minus the log likelihood. Skipping never pays: those readings cost at least the mean."""
        fit, source = self.fit, self.source
        own = fit.cost - self.objective.prior(fit.dynamics, fit.gains, fit.static, fit.states)
        skipped = own * (source.n_readings / self.data.n_readings - 1)
        if self.skip and self.inputless is not None:
            head = source.windows(source.starts[:-1], np.minimum(source.lengths, self.skip))
            skipped = max(skipped, self.inputless(np.zeros(head.lower.shape), head).total)
        return own + skipped

    @cached_property
    def criterion(self) -> float:
        """Minus the log evidence, by Schwarz's approximation."""
        counts = [noise.n_coordinates for noise in self.noises]
        by_noise = np.log(self.source.counts + 1) @ counts / 2
        by_noise += _DISTURBANCE_ODDS * bool(self.disturbance_order)
        by_delay = sum(map(lag_penalty, self.timings)) + _WRONG_WAY_ODDS * self.wrong_way.sum()
        return self.nats + bic_penalty(self.objective, self.fit) + by_noise + by_delay

    def criterion_beside(self, other: Candidate) -> float:
        """Also tried without the readings that `other` skips, if many: they may be the noisiest."""
        if other.skip - self.skip < _MANY_SKIPPED * self.source.longest:
            return self.criterion
        alike = self.moved_to(self.source, self.timings, skip=other.skip).improved(max_steps=5)
        return min(self.criterion, alike.criterion)

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian.around(self.objective, self.fit)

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
                max_steps=max_steps,
                tolerance=_ROUGH if rough else _TOLERANCE,
                goal=goal,
            )
        )

    def converged(self) -> Candidate:
        objective, fit = converge(self.objective, self.fit)
        return replace(self, objective=objective, fit=fit)

    def with_fit(self, fit: Fit) -> Candidate:
        return replace(self, objective=replace(self.objective, loss=fit.loss), fit=fit)

    def with_readings(self, source: Records) -> Candidate:
        """The same model, on the same samples with other cells."""
        objective = replace(self.objective, data=source.aligned(self.timings, self.skip))
        return Candidate(
            source, objective, minimise(objective, self.fit, max_steps=0), self.inputless
        )

    def with_noises(self, noises: tuple[Noise, ...]) -> Candidate:
        """The linear parameters are fitted anew."""
        objective = replace(self.objective, loss=Likelihood(noises, learnt=True))
        problem = objective.quadratic(self.fit, 0.3)
        fit = objective.regress(self.fit.dynamics, problem, objective.ridges(self.fit))[0]
        return replace(self, objective=objective, fit=fit)

    def moved_to(
        self,
        source: Records,
        timings: tuple[Timing, ...],
        dynamics: Dynamics | None = None,
        skip: int | None = None,
    ) -> Candidate:
        """On other data, or with other timings; the linear parameters are fitted anew."""
        data = source.aligned(timings, skip)
        objective = replace(self.objective, data=data, state_ridge=None)
        guess = self._guess(source, data)
        fit = objective.start(dynamics or self.fit.dynamics, guess, self.fit)
        return Candidate(source, objective, fit, self.inputless)

    def _guess(self, source: Records, data: Records) -> Array:
        """Where the outputs were: in the middle of closed cells, and by the model in open ones."""
        guess, opened = data.typical_outputs(), data.seen & np.isinf(data.upper - data.lower)
        if opened.any():
            fit, own = self.fit, source.aligned(self.timings, source.longest - data.longest)
            rest = np.zeros((data.n_chunks, fit.order))
            model = outputs(fit.dynamics, fit.gains, fit.static, rest, own)
            guess[opened] = np.clip(model, data.lower, data.upper)[opened]
        return guess
