"""The order search when the noise bound is known, but the readings show only one threshold."""

from __future__ import annotations

from typing import NamedTuple

from ..._utils.support import Array
from ..estimation.consistency import centre, reach_consistency
from ..estimation.fit import Fit
from ..estimation.levenberg_marquardt import minimise
from ..estimation.likelihood import bic_penalty, gaussian, likelihood_objective, maximise_likelihood
from ..estimation.objective import Objective
from ..settings import Settings
from ..structure import Aligned
from .order_path import OrderPath


class _Converged(NamedTuple):
    """The best fit of an order, with its own prior on the states."""

    source: Fit
    objective: Objective
    fit: Fit
    criterion: float  # minus the log evidence


class MostLikely(OrderPath):
    """Chooses by Bayesian evidence, then makes the winner consistent.

    With a single threshold, an output parked on it agrees with every reading, so the lowest
    consistent order means nothing. The likelihood of such an output is that of coin tosses.
    """

    def __init__(self, data: Aligned, settings: Settings, n_trimmed: Array, patience: int) -> None:
        super().__init__(data, settings, n_trimmed, patience)
        loss = gaussian(self.tolerance.deviation, n_trimmed)
        self._objective = likelihood_objective(data, loss, settings.region)
        self._by_order: dict[int, _Converged] = {}

    def objective(self, order: int) -> Objective:
        return self._objective

    def exhausted(self) -> bool:
        return max(self.fits) >= self.choice().order + self.patience

    def outclassed_by(self, rich: Fit) -> bool:
        best = self._ranked()[0]
        return _criterion(best.objective, rich) < best.criterion

    def choice(self) -> Fit:
        return self._ranked()[0].fit

    def finish(self) -> Fit:
        ranked = self._ranked()
        # A model that agrees only by parking is far less likely than this.
        best, least = ranked[0].fit, 1.5 * ranked[0].criterion + 10
        for entry in ranked:
            if entry.criterion < least and (fit := self._agreeing(entry.fit)):
                criterion = _criterion(entry.objective, fit)
                if criterion < least:
                    best, least = fit, criterion
        return best

    def _agreeing(self, fit: Fit) -> Fit | None:
        data, region, tolerance = self.data, self.settings.region, self.tolerance
        objective = tolerance.objective(data, region)
        fit = minimise(objective, fit, done=lambda trial: tolerance.met(data, trial))
        fit, agrees = reach_consistency(objective, fit, tolerance, self.stretches)
        return centre(data, region, fit, tolerance) if agrees else None

    def _ranked(self) -> list[_Converged]:
        for order, source in self.fits.items():
            if order not in self._by_order or self._by_order[order].source is not source:
                objective, fit = maximise_likelihood(
                    self.data,
                    self.settings.region,
                    source,
                    self.n_trimmed,
                    self.tolerance.deviation,
                )
                self._by_order[order] = _Converged(
                    source, objective, fit, _criterion(objective, fit)
                )
        return sorted(self._by_order.values(), key=lambda entry: entry.criterion)


def _criterion(objective: Objective, fit: Fit) -> float:
    return objective.terms(fit).total + bic_penalty(objective, fit)
