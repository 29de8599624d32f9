"""A fitted model of one structure, and the criterion by which the search ranks it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from ..records import Records
from ..scaling import OUTPUT_RMS
from ..structure import Aligned, Structure, Timing
from .disturbance import fit_noise, is_white, noises_of_orders, noises_with_trend, simpler_noises
from .head import Heads
from .laplace import Occam, occam_factor
from .penalties import drift_like, misfit_penalty, structure_penalty
from .priors import coefficient_prior

# Efforts, as `Candidate.effort` counts them: of a large problem's step, and the most for one fit.
_LARGE, _EFFORT_OF_A_FIT = 2e6, 3e7
_TOLERANCE, _ROUGH = 0.02, 0.2  # for `minimise`


class Key(NamedTuple):
    """What tells two entries of the search's table apart."""

    structure: Structure
    order: int
    disturbances: tuple[int, ...]  # the order of each output's
    time_scale: int  # the log of the longest time constant, rounded: one order can have two minima

    def __str__(self) -> str:
        form = self.structure
        delays = (f"{x.delay}{' with feedthrough' * x.feedthrough}" for x in form.timings)
        return (
            f"order {self.order}{' without zeros' * form.all_pole}, delay {', '.join(delays)}, "
            f"{'at rest' if form.at_rest else 'free start'}, "
            f"disturbance {', '.join(map(str, self.disturbances))}{' and a trend' * form.trend}"
        )


def fit_structure(
    data: Records,
    structure: Structure,
    start: Candidate,
    dynamics: Dynamics | None = None,
    skip: int | None = None,
) -> Candidate:
    """Return the model of `structure` that has the poles and the noise of `start`.

    Its linear parameters come from weighted least squares, and `Candidate.improved` goes on from
    there. `dynamics` replaces the poles, and `skip` is as for `Structure.align`.
    """
    aligned = structure.align(data, skip)
    target = aligned.typical_outputs()
    opened = aligned.seen & np.isinf(aligned.upper - aligned.lower)
    if opened.any():  # within an open cell, the output is where `start` has it
        fit = start.fit
        own = start.structure.align(data, data.longest - aligned.longest)
        rest = np.zeros((aligned.n_chunks, fit.order))
        model = outputs(fit.dynamics, fit.Bt, fit.static, rest, own)
        target[opened] = np.clip(model, aligned.lower, aligned.upper)[opened]
    objective = replace(start.objective, data=aligned, state_ridge=None)
    fit = objective.start(dynamics or start.fit.dynamics, target, start.fit)
    return Candidate(data, objective, fit, start.heads)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit to `data`, which all candidates of a search share.

    A dead time leaves the first readings of a chunk unexplained, and `heads` prices those.
    """

    data: Records
    objective: Objective
    fit: Fit
    heads: Heads | None = None

    @property
    def aligned(self) -> Aligned:
        return self.objective.data

    @property
    def structure(self) -> Structure:
        return self.objective.data.structure

    @property
    def order(self) -> int:
        return self.fit.order

    @property
    def timings(self) -> tuple[Timing, ...]:
        return self.structure.timings

    @property
    def lag(self) -> int:
        """The longest of the inputs' lags."""
        return max(self.structure.lags)

    @property
    def skip(self) -> int:
        """The number of readings that are left out at the start of each chunk."""
        return self.data.longest - self.aligned.longest

    @property
    def noises(self) -> tuple[Noise, ...]:
        assert isinstance(self.fit.loss, Likelihood)
        return self.fit.loss.noises

    @cached_property
    def disturbance_order(self) -> int:
        return max(noise.order for noise in self.noises)

    @cached_property
    def key(self) -> Key:
        radius = max(map(abs, self.fit.modes.tolist()), default=0.0)
        disturbances = tuple(noise.order for noise in self.noises)
        return Key(self.structure, self.order, disturbances, round(-math.log1p(-radius)))

    @cached_property
    def n_parameters(self) -> int:
        fit, structure = self.fit, self.structure
        count = fit.n_parameters - (fit.order - 1) * structure.all_pole + bool(self.lag)
        count += fit.states.size * (not structure.at_rest)
        return count + sum(x.n_coordinates for x in self.noises)

    @property
    def has_drift_like_mode(self) -> bool:
        return bool(drift_like(self.fit.modes, self.aligned).any())

    @property
    def effort(self) -> int:
        """A number in proportion to the time that a step of its fit takes."""
        return self.aligned.lower.size * (self.n_parameters + 10)

    @property
    def is_large(self) -> bool:
        return self.effort > _LARGE

    @property
    def affordable_steps(self) -> int:
        return int(np.clip(_EFFORT_OF_A_FIT // self.effort, 2, 30))

    @cached_property
    def criterion(self) -> float:
        """The negative log evidence, by Laplace's approximation, plus the penalties."""
        return self.nll + self.occam.penalty + self.penalty

    @cached_property
    def nll(self) -> float:
        """The negative log-likelihood. A skipped reading counts at least as the mean."""
        fit = self.fit
        own = fit.cost - self.objective.prior(fit.dynamics, fit.Bt, fit.static, fit.states)
        skipped = own * (self.data.n_readings / self.aligned.n_readings - 1)
        if self.skip and self.heads is not None:
            skipped = max(skipped, self.heads.nll(self.skip))
        return own + skipped

    @cached_property
    def occam(self) -> Occam:
        return occam_factor(self.objective, self.fit)

    @cached_property
    def penalty(self) -> float:
        """The terms of `criterion` that judge the structure and the misfit as a whole."""
        aligned = self.aligned
        skipped = 1 - self.aligned.n_samples / self.data.n_samples
        by_structure = structure_penalty(aligned, self.fit, self.disturbance_order > 0, skipped)
        return by_structure + misfit_penalty(aligned, self.errors)

    @cached_property
    def errors(self) -> Array:
        """For each output, the deviation of the simulation error over that of the output."""
        aligned = self.aligned
        left = aligned.residuals(self.fit.output) + self._trend * aligned.seen
        variances = left.var(axis=1) * aligned.n_samples / np.maximum(aligned.counts, 1)
        return np.sqrt(variances) / OUTPUT_RMS

    @property
    def error(self) -> float:
        """The root mean square of `errors`."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def _trend(self) -> Array | float:
        """The trend's part of the outputs."""
        column = len(self.structure.feedthrough_inputs)
        terms = self.aligned.static
        return self.structure.trend and np.outer(self.fit.static[:, column], terms[:, column])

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
        """Whether its innovations are not white even with a disturbance."""
        return bool(self.order and self.disturbance_order and self.coloured.any())

    @property
    def main_direction(self) -> Array:
        """The first principal component of the simulation errors, over the outputs."""
        left = self.aligned.residuals(self.fit.output)
        return np.linalg.eigh(left @ left.T)[1][:, -1]

    @cached_property
    def gaussian(self) -> Gaussian:
        """Laplace's approximation of the posterior of its parameters."""
        prior = coefficient_prior(self.aligned, self.fit)[0]
        return Gaussian.around(self.objective, self.fit, prior)

    def draws(self, count: int = 20) -> Iterator[tuple[Dynamics, Array, Array]]:
        """Yield draws from `gaussian`, the same ones each time."""
        rng, region = np.random.RandomState(0), self.objective.region
        assert region is not None
        for _ in range(count):
            yield self.gaussian.draw(rng.normal(size=len(self.gaussian.root)), region)

    def step_responses(self, count: int) -> Array:
        """Return an array (time, outputs, inputs), in scaled units and without the lags."""
        fit = self.fit
        n_inputs = self.data.n_inputs
        columns = self.structure.feedthrough_inputs
        steps = np.repeat(np.eye(n_inputs, len(fit.Bt)), count, axis=0)
        cells = np.zeros((0, len(steps)))
        starts = np.arange(n_inputs + 1, dtype=np.int64) * count
        output = fit.static[:, : len(columns)] @ steps[:, columns].T
        data = Aligned(steps, cells, cells, starts, structure=Structure(self.timings))
        respond(fit.dynamics, fit.Bt, np.zeros((n_inputs, fit.order)), data, fit.dynamics.C, output)
        return output.reshape(-1, n_inputs, count).transpose(2, 0, 1)

    def filled_residuals(self) -> Array:
        """Return the simulation errors, interpolated across gaps. Only for making guesses."""
        return self.aligned.across_gaps(self.aligned.residuals(self.fit.output))

    def plant_output(self) -> Array:
        """Return the outputs without any trend, at the samples of `data`."""
        return self.spread_out(self.fit.output - self._trend)

    def spread_out(self, values: Array) -> Array:
        """Return values at the samples of `aligned` at those of `data`, NaN where skipped."""
        if not self.skip:
            return values
        whole = np.full((len(values), self.data.n_samples), np.nan)
        whole[:, self.data.times >= self.skip] = values
        return whole

    def improved(self, goal: float = np.inf, max_steps: int = 30, rough: bool = False) -> Candidate:
        """Return the fit at the nearest minimum, or short of it if `nll` cannot reach `goal`."""
        share = self.aligned.n_readings / self.data.n_readings
        return self.with_fit(
            minimise(
                self.objective,
                self.fit,
                max_steps=min(max_steps, self.affordable_steps),
                tolerance=_ROUGH if rough else _TOLERANCE,
                goal=self.fit.cost + share * (goal - self.nll),
            )
        )

    def converged(self) -> Candidate:
        """Return the fit minimised closely, with the prior on the states learnt."""
        if self.is_large:
            return self
        objective, fit = converge(self.objective, self.fit)
        return replace(self, objective=objective, fit=fit)

    def edited(self, dynamics: Dynamics | None = None, **changes: Any) -> Candidate:
        """Return `fit_structure` on the same data, with some fields of the structure changed."""
        return fit_structure(self.data, self.structure._replace(**changes), self, dynamics)

    def on_sample(self, size: int) -> Candidate:
        """Return `fit_structure` on the most active `size` samples."""
        part = self.data.sample(size, size)
        return fit_structure(part, self.structure.for_part(part), self)

    def with_fit(self, fit: Fit) -> Candidate:
        return replace(self, objective=replace(self.objective, loss=fit.loss), fit=fit)

    def with_readings(self, data: Records, structure: Structure | None = None) -> Candidate:
        """Return the same parameters, judged on the same samples with other cells."""
        aligned = (structure or self.structure).align(data, self.skip)
        objective = replace(self.objective, data=aligned)
        return Candidate(data, objective, minimise(objective, self.fit, max_steps=0), self.heads)

    def with_zeros(self) -> Candidate:
        """Return the same model, with its numerator set free."""
        if not self.structure.all_pole:
            return self
        return self.with_readings(self.data, self.structure._replace(all_pole=False))

    def with_trend_as_disturbance(self) -> Candidate:
        """Return the same plant, with any trend moved into the noise model."""
        if not self.structure.trend:
            return self
        aligned = replace(self.aligned, structure=self.structure._replace(trend=False))
        static = np.delete(self.fit.static, len(self.structure.feedthrough_inputs), 1)
        fit = replace(self.fit, static=static, output=self.fit.output - self._trend)
        plain = Candidate(self.data, replace(self.objective, data=aligned), fit, self.heads)
        return plain.with_noises_near(noises_with_trend(self.noises, fit.output, aligned))

    def with_disturbances(self, orders: list[int]) -> Candidate:
        """Return the model with a disturbance of these orders, one for each output."""
        return self.with_noises(
            noises_of_orders(self.noises, orders, self.fit.output, self.aligned)
        )

    def with_noises_near(self, noises: tuple[Noise, ...], steps: int = 6) -> Candidate:
        """Return the plant as it is, with the noise fitted from `noises` on."""
        loss = Likelihood(fit_noise(noises, self.fit.output, self.aligned, steps)[0], learnt=True)
        return self.with_fit(minimise(replace(self.objective, loss=loss), self.fit, max_steps=0))

    def with_noises_like(self, noises: tuple[Noise, ...]) -> Candidate:
        """Return the plant as it is, with noises of these orders: near these, or found afresh."""
        orders = [x.order for x in noises]
        fresh = noises_of_orders(self.noises, orders, self.fit.output, self.aligned)
        fits = (self.with_noises_near(x, steps=10) for x in (noises, fresh))
        return min(fits, key=lambda x: x.nll)

    def with_noises_simplified(self) -> Candidate:
        """Return the model with each disturbance cut to the order of the best BIC."""
        noises = simpler_noises(self.noises, self.fit.output, self.aligned)
        return self if noises == self.noises else self.with_noises(noises)

    def with_noises(self, noises: tuple[Noise, ...]) -> Candidate:
        """Return the model with these noises, and its linear parameters fitted anew."""
        objective = replace(self.objective, loss=Likelihood(noises, learnt=True))
        problem = objective.quadratic(self.fit, 0.3)
        fit = objective.regress(self.fit.dynamics, problem, objective.ridges(self.fit))[0]
        return replace(self, objective=objective, fit=fit)
