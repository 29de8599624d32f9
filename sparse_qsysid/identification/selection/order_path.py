"""The best model found at each order, and the moves that improve on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._support import Array
from ...poles import order_of
from ..estimation.levenberg_marquardt import Fit, Objective, minimise
from ..estimation.normal_equations import Regressors
from ..records import Records
from ..settings import Settings
from .proposals import Candidates, Truncations, prunings

_REAL_STARTS, _PAIR_STARTS = 2, 2
_PRUNED_STARTS = 2
_GOAL = 0.2  # a start may trail the leader by this share and still be worth finishing


class OrderPath(ABC):
    """A local search over orders. Subclasses say what to minimise, and which order wins."""

    def __init__(self, data: Records, settings: Settings, n_trimmed: int, patience: int) -> None:
        self.data, self.settings, self.n_trimmed = data, settings, n_trimmed
        self.patience = patience  # orders to try beyond the last that helped
        self.fits: dict[int, Fit] = {}
        self._additions: dict[int, list[list[complex]]] = {}
        # One reading more than parameters, or any order would do.
        room = (data.n_readings - 1 - len(data.blocks[0].static)) // (1 + data.n_inputs)
        self._top = min(settings.max_order, room, data.longest - 1)

    @abstractmethod
    def objective(self, order: int) -> Objective:
        """What starts of this order compete on."""

    @abstractmethod
    def exhausted(self) -> bool:
        """Whether higher orders are pointless."""

    @abstractmethod
    def choice(self) -> Fit:
        """The winner so far."""

    @abstractmethod
    def finish(self) -> Fit:
        """The winner, made as accurate as it can be."""

    def near_miss(self) -> bool:
        """Whether a weak missing mode, rather than bad readings, may be what bars consistency."""
        return False

    def consider(self, fit: Fit) -> bool:
        """Take note of a local minimum. True if no other start of its order is needed."""
        if fit.order not in self.fits or fit.cost < self.fits[fit.order].cost:
            self.fits[fit.order] = fit
        return False

    def begin(self, known: Fit | None) -> None:
        """Put a first model on the path: of order 0, or one `known` from a sample of the data."""
        data = self.data
        modes, target = np.zeros(0, dtype=complex), data.typical_outputs()
        if known is not None:
            modes, rest = known.modes, np.zeros((data.n_chunks, known.order))
            output = Regressors.build(modes, data).output(data, known.coefficients, rest)
            target = np.clip(output, data.lower, data.upper)
        objective = self.objective(order_of(modes))
        fit = objective.start(modes, data.seen / objective.loss.scale**2, target)
        self.consider(minimise(objective, fit))

    def climb(self) -> None:
        """Add one real pole or one pair at a time."""
        for order in range(max(self.fits) + 1, self._top + 1):
            if self.exhausted():
                break
            starts = [
                np.append(self.fits[order - size].modes, pole)
                for size in (1, 2)
                if order - size in self.fits
                for pole in self._promising(order - size)[size - 1]
            ]
            self._try_starts(
                order, starts, self.fits[max(self.fits)], keep=2 if self.data.is_long else None
            )

    def descend(self, modes: Array) -> None:
        """Cut a rich set of poles down to the orders that matter, then prune the winner."""
        chosen = self.choice()
        objective = self.objective(chosen.order)
        rich = minimise(objective, _refit(objective, [modes], chosen)[0], max_steps=1)
        cuts = Truncations(self.data, rich)
        top = rich.order if self.outclassed_by(rich) else min(rich.order, chosen.order)
        for order in range(max(chosen.order - 1, 1), min(top, self._top) + 1):
            self._try_starts(order, [cuts.modes(order)], rich)
        self.climb()
        while self._prune(self.choice()):
            pass

    @abstractmethod
    def outclassed_by(self, rich: Fit) -> bool:
        """Whether a model of high order shows that climbing missed something."""

    def _prune(self, fit: Fit) -> bool:
        smaller = [*prunings(fit.modes)]
        if fit.order > 1:
            smaller.append(Truncations(self.data, fit).modes(fit.order - 1))
        for order in range(max(fit.order - 2, 1), fit.order):
            starts = [modes for modes in smaller if order_of(modes) == order]
            self._try_starts(order, starts, fit, keep=_PRUNED_STARTS)
        return self.choice().order < fit.order

    def _try_starts(
        self, order: int, starts: list[Array], guide: Fit, keep: int | None = None
    ) -> None:
        """Slide the starts, best first, dropping each when it cannot catch the leader."""
        region = self.settings.region
        starts = [modes for modes in map(region._confine, starts) if region.contains(modes).all()]
        if not starts:
            return
        self.settings.report(f"trying order {order} on {self.data.n_readings} readings")
        objective = self.objective(order)
        for fit in _refit(objective, starts, guide)[:keep]:
            lead = self.fits[order].cost if order in self.fits else np.inf
            if self.consider(minimise(objective, fit, goal=lead + _GOAL * min(abs(lead), 50))):
                break

    def _promising(self, order: int) -> list[list[complex]]:
        if order not in self._additions:
            self._additions[order] = self._candidates.best(
                self.objective(order), self.fits[order], _REAL_STARTS, _PAIR_STARTS
            )
        return self._additions[order]

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self.data, self.settings.region)


def _refit(objective: Objective, starts: list[Array], guide: Fit) -> list[Fit]:
    """Fit each set of poles to where `guide` says that the outputs are; best first."""
    weights, target = objective.quadratic(guide.output, objective.terms(guide.output), 1.0)
    return sorted(
        (objective.start(modes, weights, target) for modes in starts), key=lambda x: x.cost
    )
