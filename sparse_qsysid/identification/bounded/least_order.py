"""The order search when the noise bound is known: the lowest order that agrees."""

from __future__ import annotations

from dataclasses import replace

from ..._utils.support import Array
from ..estimation.consistency import centre, reach_consistency
from ..estimation.fit import Fit
from ..estimation.likelihood import aic_penalty, maximise_likelihood, measure_noise
from ..estimation.objective import Objective
from ..settings import Settings
from ..structure import Aligned
from .order_path import OrderPath

_WORTHWHILE = 0.03  # of log-likelihood for each reading, about 3% of the noise
_STEEP = 10  # a cost that falls by this factor needs no finer test of whether it was worthwhile
_NEARLY = 1.25  # where no order agrees, a cost this close to the least counts as a tie
_MANY_CHUNKS = 32  # enough to learn the spread of their states from a model that is still poor


class LeastOrder(OrderPath):
    """Stops at the first consistent order, or when further orders only fit noise."""

    def __init__(self, data: Aligned, settings: Settings, n_trimmed: Array, patience: int) -> None:
        super().__init__(data, settings, n_trimmed, patience)
        self._objectives: dict[int, Objective] = {}
        self._consistent: dict[int, Fit] = {}
        self._scores: dict[float, tuple[Array, float]] = {}

    def objective(self, order: int) -> Objective:
        if order not in self._objectives:
            objective = self.tolerance.objective(self.data, self.settings.region)
            lower = [n for n in self.fits if 0 < n < order]
            if lower and self.data.n_chunks >= _MANY_CHUNKS:
                # With a free state in each chunk, any pole at all would beat a weak true one.
                fit = self.fits[max(lower)]
                objective = replace(objective, state_ridge=self._likeliest(fit)[0].state_ridge)
            self._objectives[order] = objective
        return self._objectives[order]

    def consider(self, fit: Fit) -> bool:
        leader = self.fits.get(fit.order)
        super().consider(fit)
        if leader is not None:
            repeat = abs(fit.cost - leader.cost) < 0.02 * leader.cost
            if repeat or (fit.order in self._consistent and fit.cost > leader.cost):
                return False
        fit, met = reach_consistency(self.objective(fit.order), fit, self.tolerance, self.stretches)
        if met:
            self._consistent[fit.order] = fit
        return met

    def exhausted(self) -> bool:
        if self._consistent:
            return True
        top = max(self.fits)
        earlier = [fit.cost for order, fit in self.fits.items() if order <= top - self.patience]
        if not earlier or self.fits[top].cost < min(earlier) / _STEEP:
            return False
        useful = self._last_useful()
        # Bounded noise cannot have a deviation above its bound; short of that, keep trying.
        noisy = (self._score(useful)[0] > self.tolerance.unit).any()
        hopeless = noisy or min(self.fits) > self.data.structure.integrator
        return top >= useful.order + self.patience * (1 if hopeless else 2)

    def outclassed_by(self, rich: Fit) -> bool:
        return not self._consistent and self._improves(rich, self._last_useful())

    def agrees(self) -> bool:
        return bool(self._consistent)

    def far_off(self, fit: Fit) -> bool:
        return fit.cost > self.data.n_readings / 2  # more than any model that agrees can cost

    def near_miss(self) -> bool:
        return 0 <= self.tolerance.excess(self.data, self.choice()) < 0.5

    def choice(self) -> Fit:
        if self._consistent:
            return self._consistent[min(self._consistent)]
        least = min(fit.cost for fit in self.fits.values())
        return self.fits[min(n for n, fit in self.fits.items() if fit.cost <= _NEARLY * least)]

    def finish(self) -> Fit:
        if self._consistent:
            return centre(self.data, self.settings.region, self.choice(), self.tolerance)
        return self._likeliest(self.choice())[1]

    def _likeliest(self, fit: Fit) -> tuple[Objective, Fit]:
        return maximise_likelihood(self.data, self.settings.region, fit, self.n_trimmed)

    def _last_useful(self) -> Fit:
        useful = self.fits[min(self.fits)]
        for order in sorted(self.fits):
            if self._improves(self.fits[order], useful):
                useful = self.fits[order]
        return useful

    def _improves(self, fit: Fit, other: Fit) -> bool:
        return self._score(fit)[1] < self._score(other)[1] - _WORTHWHILE * self.data.n_readings

    def _score(self, fit: Fit) -> tuple[Array, float]:
        """Return the noise deviation that `fit` implies, and its Akaike criterion."""
        if fit.cost not in self._scores:
            noise, nll = measure_noise(self.data, fit.output, self.n_trimmed)
            self._scores[fit.cost] = noise, nll + aic_penalty(self.data, fit)
        return self._scores[fit.cost]
