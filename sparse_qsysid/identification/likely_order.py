"""The order searches for when consistency cannot choose: unknown noise, or one threshold."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support import Array
from .consistency import Tolerance, centre, reach_consistency
from .ladder import Ladder
from .likelihood import RIM_WEIGHT, gaussian, maximise_likelihood, measure_noise, schwarz_price
from .observations import Observations
from .scaling import OUTPUT_RMS
from .settings import Settings
from .sliding import Fit, Objective, slide

_FOLDS, _WINDOWS = 4, 16
_WARMUP = 25
_WORTHWHILE = 0.01  # nats a held-out reading, about 1% of the noise
_NOMINAL_NOISE = 0.15  # where only the ratio of gain to noise shows


class _Rung(NamedTuple):
    """A rung's fit with its own noise level and state prior."""

    source: Fit
    objective: Objective
    fit: Fit
    criterion: float  # Schwarz's


class MostLikely(Ladder):
    """Chooses by Schwarz's criterion, then makes the winner consistent if a bound is given.

    With a single threshold, an output parked on it agrees with every reading, so the lowest
    consistent order means nothing. The likelihood of such an output is that of coin tosses.
    """

    def __init__(self, data: Observations, settings: Settings, spare: int, patience: int) -> None:
        super().__init__(data, settings, spare, patience)
        self._noise: float | None = None  # None: measured for each model
        if settings.epsilon is not None:
            self._noise = Tolerance.of(data, settings.epsilon, spare).deviation
        elif data.hides_gain:
            self._noise = _NOMINAL_NOISE
        self._objectives: dict[int, Objective] = {}
        self._settled: dict[int, _Rung] = {}

    def objective(self, order: int) -> Objective:
        if order not in self._objectives:
            lower = [n for n in self.rungs if n < order]
            noise = self._noise or (self._rung(max(lower)).objective.loss.scale if lower else 1.0)
            self._objectives[order] = Objective(
                self.data, gaussian(noise, self.spare), self.settings.region, rim_weight=RIM_WEIGHT
            )
        return self._objectives[order]

    def exhausted(self) -> bool:
        return max(self.rungs) >= self._best_order() + self.patience

    def outclassed_by(self, rich: Fit) -> bool:
        return self._criterion(rich) < min(self._rung(order).criterion for order in self.rungs)

    def choice(self) -> Fit:
        return self._rung(self._best_order()).fit

    def finish(self) -> Fit:
        likeliest = self.choice()
        if self.settings.epsilon is None:
            return _of_nominal_size(self.data, likeliest) if self.data.hides_gain else likeliest
        data, region = self.data, self.settings.region
        tolerance = Tolerance.of(data, self.settings.epsilon, self.spare)
        objective = tolerance.objective(data, region)
        likelihood = self.objective(likeliest.order).terms
        limit = 1.5 * likelihood(likeliest.output).value.sum() + 10
        for order in sorted(n for n in self.rungs if n >= likeliest.order):
            fit = self._rung(order).fit
            fit = slide(objective, fit, done=lambda trial: tolerance.met(data, trial))
            fit = reach_consistency(objective, fit, tolerance)
            if tolerance.met(data, fit):
                fit = centre(data, region, fit, tolerance)
                if likelihood(fit.output).value.sum() < limit:  # else it has parked
                    return fit
        return likeliest

    def _best_order(self) -> int:
        return min(self.rungs, key=lambda order: self._rung(order).criterion)

    def _rung(self, order: int) -> _Rung:
        source = self.rungs[order]
        if order not in self._settled or self._settled[order].source is not source:
            objective, fit = maximise_likelihood(
                self.data, self.settings.region, source, self.spare, self._noise
            )
            self._settled[order] = _Rung(source, objective, fit, self._criterion(fit))
        return self._settled[order]

    def _criterion(self, fit: Fit) -> float:
        if self._noise is None:
            nats = measure_noise(self.data, fit.output, self.spare)[1]
        else:
            nats = self.objective(fit.order).terms(fit.output).value.sum()
        return nats + schwarz_price(self.data, fit)


class MostPredictive(MostLikely):
    """Chooses the lowest order that no higher one clearly beats on held-out windows.

    Measured plants are not linear and their disturbances are not white, so a likelihood alone
    keeps finding reasons for more poles. Its choice serves only as the upper limit.
    """

    def __init__(self, data: Observations, settings: Settings, spare: int, patience: int) -> None:
        super().__init__(data, settings, spare, patience)
        testable = data.seen.copy()
        for chunk in data.split(testable):
            chunk[: min(len(chunk) // 4, _WARMUP)] = False  # these give the state
        self._tested = data.without(~testable)
        self._window = (np.cumsum(testable) - 1).clip(0) * _WINDOWS // max(testable.sum(), 1)
        self._held_out: dict[int, tuple[Fit, Array]] = {}

    def _best_order(self) -> int:
        best = min(self.rungs)
        for order in sorted(self.rungs)[1:]:
            if self._rung(order).criterion < self._rung(best).criterion:
                gains = self._held_out_losses(best) - self._held_out_losses(order)
                error = gains.std(ddof=1) * np.sqrt(_WINDOWS)
                if gains.sum() > max(error, _WORTHWHILE * self.data.n_readings):
                    best = order
        return best

    def _held_out_losses(self, order: int) -> Array:
        """The loss in each window, by a model refitted without that window's fold."""
        _, objective, fit, _ = self._rung(order)
        if order not in self._held_out or self._held_out[order][0] is not fit:
            output = fit.output.copy()
            for fold in range(_FOLDS):
                hidden = self._tested.seen & (self._window % _FOLDS == fold)
                loss = gaussian(objective.loss.scale, self.spare - self.spare // _FOLDS)
                training = replace(objective, data=self.data.without(hidden), loss=loss)
                refitted = slide(training, fit, max_steps=8, tolerance=0.05, damping=1e-3)
                output[hidden] = refitted.output[hidden]
            # At its own best noise level, so that accuracy is judged and not confidence.
            loss = gaussian(measure_noise(self._tested, output, self.spare)[0], self.spare)
            losses = loss(output, self._tested.lower, self._tested.upper).value
            self._held_out[order] = fit, np.bincount(self._window, losses, _WINDOWS)
        return self._held_out[order][1]


def _of_nominal_size(data: Observations, fit: Fit) -> Fit:
    """Any multiple of `fit` is as good; take the one whose output is the size of the readings."""
    factor = OUTPUT_RMS / max(np.sqrt(np.mean(fit.output[data.seen] ** 2)), OUTPUT_RMS)
    return Fit(fit.modes, factor * fit.coefficients, factor * fit.states, factor * fit.output)
