"""The order searches for when consistency cannot choose: unknown noise, or one threshold."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._support import Array
from ..estimation.consistency import Tolerance, centre, reach_consistency
from ..estimation.levenberg_marquardt import Fit, Objective, minimise
from ..estimation.likelihood import (
    bic_penalty,
    gaussian,
    likelihood_objective,
    maximise_likelihood,
    measure_noise,
)
from ..records import Records
from ..scaling import OUTPUT_RMS
from ..settings import Settings
from .order_path import OrderPath

_FOLDS = 4
_SIGNIFICANCE = 0.2
_POSITIVE, _DECISIVE = 3.0, 20.0  # nats of evidence
_LARGE_SHARE = 0.15
_WARMUP = 25
_WORTHWHILE = 0.01  # nats a held-out reading, about 1% of the noise
_NOMINAL_NOISE = 0.15  # where only the ratio of gain to noise shows


class _Rung(NamedTuple):
    """A rung's fit with its own noise level and state prior."""

    source: Fit
    objective: Objective
    fit: Fit
    criterion: float  # minus the log evidence


class MostLikely(OrderPath):
    """Chooses by Bayesian evidence, then makes the winner consistent if a bound is given.

    With a single threshold, an output parked on it agrees with every reading, so the lowest
    consistent order means nothing. The likelihood of such an output is that of coin tosses.
    """

    def __init__(self, data: Records, settings: Settings, n_trimmed: int, patience: int) -> None:
        super().__init__(data, settings, n_trimmed, patience)
        self._noise: float | None = None  # None: measured for each model
        if settings.epsilon is not None:
            self._noise = Tolerance.of(data, settings.epsilon, n_trimmed).deviation
        elif data.hides_gain:
            self._noise = _NOMINAL_NOISE
        self._objectives: dict[int, Objective] = {}
        self._settled: dict[int, _Rung] = {}

    def objective(self, order: int) -> Objective:
        if order not in self._objectives:
            lower = [n for n in self.fits if n < order]
            noise = self._noise or (self._rung(max(lower)).objective.loss.scale if lower else 1.0)
            self._objectives[order] = likelihood_objective(
                self.data, gaussian(noise, self.n_trimmed), self.settings.region
            )
        return self._objectives[order]

    def exhausted(self) -> bool:
        return max(self.fits) >= self._best_order() + self.patience

    def outclassed_by(self, rich: Fit) -> bool:
        best = min(map(self._rung, self.fits), key=lambda rung: rung.criterion)
        return self._criterion(best.objective, rich) < best.criterion

    def choice(self) -> Fit:
        return self._rung(self._best_order()).fit

    def finish(self) -> Fit:
        likeliest = self.choice()
        if self.settings.epsilon is None:
            return _of_nominal_size(self.data, likeliest) if self.data.hides_gain else likeliest
        tolerance = Tolerance.of(self.data, self.settings.epsilon, self.n_trimmed)
        # A model that agrees only by parking is far less likely than this.
        best, least = likeliest, 1.5 * self._rung(likeliest.order).criterion + 10
        for rung in sorted(map(self._rung, self.fits), key=lambda rung: rung.criterion):
            if rung.criterion < least and (fit := self._agreeing(rung.fit, tolerance)):
                criterion = self._criterion(rung.objective, fit)
                if criterion < least:
                    best, least = fit, criterion
        return best

    def _agreeing(self, fit: Fit, tolerance: Tolerance) -> Fit | None:
        data, region = self.data, self.settings.region
        objective = tolerance.objective(data, region)
        fit = minimise(objective, fit, done=lambda trial: tolerance.met(data, trial))
        fit = reach_consistency(objective, fit, tolerance)
        return centre(data, region, fit, tolerance) if tolerance.met(data, fit) else None

    def _best_order(self) -> int:
        return min(self.fits, key=lambda order: self._rung(order).criterion)

    def _rung(self, order: int) -> _Rung:
        source = self.fits[order]
        if order not in self._settled or self._settled[order].source is not source:
            objective, fit = maximise_likelihood(
                self.data, self.settings.region, source, self.n_trimmed, self._noise
            )
            self._settled[order] = _Rung(source, objective, fit, self._criterion(objective, fit))
        return self._settled[order]

    def _criterion(self, objective: Objective, fit: Fit) -> float:
        if self._noise is None:
            nats = measure_noise(self.data, fit.output, self.n_trimmed)[1]
        else:
            nats = objective.terms(fit.output).value.sum()
        return nats + bic_penalty(objective, fit)


class MostPredictive(MostLikely):
    """Chooses the lowest order that no higher one clearly beats on held-out data.

    Measured plants are not linear and their disturbances are not white, so a likelihood alone
    keeps finding reasons for more poles. The parts held out are long stretches, because a mode
    that only imitates a slow disturbance bridges short ones well.
    """

    def __init__(self, data: Records, settings: Settings, n_trimmed: int, patience: int) -> None:
        super().__init__(data, settings, n_trimmed, patience)
        testable = data.seen.copy()
        for chunk in data.split(testable):
            chunk[: min(len(chunk) // 4, _WARMUP)] = False  # these give the state
        fold = (np.cumsum(testable) - 1) * _FOLDS // max(testable.sum(), 1)
        self._folds = [testable & (fold == number) for number in range(_FOLDS)]
        self._held_out: dict[int, tuple[Fit, Array]] = {}

    def _best_order(self) -> int:
        best, *higher = sorted(self.fits)
        for order in higher:
            if self._beats(order, best):
                best = order
        return best

    def _beats(self, order: int, lower: int) -> bool:
        rung = self._rung(order)
        evidence = self._rung(lower).criterion - rung.criterion
        if evidence < _POSITIVE:
            return False
        # Holding out cannot confirm what shows in one stretch only, such as after the only step.
        # So trust the likelihood where it leaves white noise, or explains much of the output.
        fall = self._rung(lower).objective.loss.scale - rung.objective.loss.scale
        plain = fall > _LARGE_SHARE * OUTPUT_RMS or (order <= lower + 2 and _is_white(rung))
        if plain and evidence > _DECISIVE:
            return True
        if not all(fold.any() for fold in self._folds):
            return False
        gains = self._held_out_losses(lower) - self._held_out_losses(order)
        # A longer leap is one of more tries, and must pass a stricter test.
        threshold = stdtrit(_FOLDS - 1, 1 - _SIGNIFICANCE / (order - lower) ** 2)
        return gains.mean() > max(threshold * gains.std(ddof=1) / np.sqrt(_FOLDS), _WORTHWHILE)

    def _held_out_losses(self, order: int) -> Array:
        """Nats a reading in each fold, by a model refitted without it."""
        _, objective, fit, _ = self._rung(order)
        if order not in self._held_out or self._held_out[order][0] is not fit:
            losses = []
            for fold in self._folds:
                training = replace(objective, data=self.data.without(fold))
                output = minimise(training, fit, max_steps=20, tolerance=0.02, damping=1e-3).output
                # At its own best noise level, so that accuracy is judged and not confidence.
                nats = measure_noise(
                    self.data.without(~fold), output, -(-self.n_trimmed // _FOLDS)
                )[1]
                losses.append(nats / fold.sum())
            self._held_out[order] = fit, np.array(losses)
        return self._held_out[order][1]


def _is_white(rung: _Rung) -> bool:
    """Whether the residuals are about as informative as independent ones."""
    residuals = rung.objective.terms(rung.fit.output).gradient
    energy, correlated = residuals @ residuals, 0.0
    for lag in range(1, 30):
        if (product := residuals[lag:] @ residuals[:-lag]) <= 0:
            break
        correlated += 2 * product
    return bool(correlated <= 0.5 * energy)


def _of_nominal_size(data: Records, fit: Fit) -> Fit:
    """Any multiple of `fit` is as good; take the one whose output is the size of the readings."""
    factor = OUTPUT_RMS / max(np.sqrt(np.mean(fit.output[data.seen] ** 2)), OUTPUT_RMS)
    return Fit(fit.modes, factor * fit.coefficients, factor * fit.states, factor * fit.output)
