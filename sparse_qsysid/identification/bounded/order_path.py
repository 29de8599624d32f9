"""The best model found at each order, and the moves that improve on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ..._utils.support import Array
from ..estimation.consistency import Tolerance
from ..estimation.dynamics import Dynamics
from ..estimation.fit import Fit, outputs
from ..estimation.levenberg_marquardt import minimise
from ..estimation.objective import Objective
from ..estimation.proposals import Truncations, additions, highest_order, reductions, refitted
from ..estimation.stretches import HardStretches
from ..settings import Settings
from ..structure import Aligned

_ADDED_STARTS = 2  # real poles, and as many pairs
_PRUNED_STARTS = 2
_FEW_SAMPLES = 10_000  # up to which every start is tried; more data rank them reliably
_GOAL = 0.2  # a start may trail the leader by this share and still be worth finishing
_SAME_VALLEY = 0.2  # of `Dynamics.distance`


class OrderPath(ABC):
    """A local search over orders. Subclasses say what to minimise, and which order wins."""

    def __init__(self, data: Aligned, settings: Settings, n_trimmed: Array, patience: int) -> None:
        self.data, self.settings, self.n_trimmed = data, settings, n_trimmed
        assert settings.epsilon is not None
        self.tolerance = Tolerance.of(data, settings.epsilon, n_trimmed)
        self.patience = patience  # orders to try beyond the last that helped
        self.fits: dict[int, Fit] = {}
        self._additions: dict[int, tuple[list[Dynamics], list[Dynamics]]] = {}
        self._hardest: tuple[Fit, HardStretches] | None = None
        self._top = highest_order(data, settings.max_order)

    @abstractmethod
    def objective(self, order: int) -> Objective:
        """Return the objective on which starts of this order compete."""

    @abstractmethod
    def exhausted(self) -> bool:
        """Return whether higher orders are pointless."""

    @abstractmethod
    def outclassed_by(self, rich: Fit) -> bool:
        """Return whether a model of high order shows that climbing missed something."""

    @abstractmethod
    def choice(self) -> Fit:
        """Return the winner so far."""

    @abstractmethod
    def finish(self) -> Fit:
        """Return the winner, made as accurate as it can be."""

    def agrees(self) -> bool:
        """Return whether the choice is known to be consistent."""
        return False

    def far_off(self, fit: Fit) -> bool:
        """Return whether no model near `fit` can win."""
        return False

    def near_miss(self) -> bool:
        """Return whether a weak missing mode, and not bad readings, may bar consistency."""
        return False

    def consider(self, fit: Fit) -> bool:
        """Take note of a local minimum. True if no other start of its order is needed."""
        if fit.order not in self.fits or fit.cost < self.fits[fit.order].cost:
            self.fits[fit.order] = fit
        return False

    def stretches(self, fit: Fit) -> HardStretches:
        """Return the stretches that `fit` misses most, with any that were added to them since."""
        if self._hardest is None or self._hardest[0] is not fit:
            epsilon, unit = self.tolerance.epsilon, self.tolerance.unit
            self._hardest = fit, HardStretches(self.data, fit, epsilon, unit)
        return self._hardest[1]

    def begin(self, known: Fit | None) -> None:
        """Start the path: with no stable pole, or at a model `known` from a sample of the data."""
        data = self.data
        objective = self.objective(data.structure.integrator if known is None else known.order)
        if known is None:
            fit = objective.start(
                Dynamics.static(data.n_outputs, data.structure.integrator), data.typical_outputs()
            )
        else:
            fit = _carried_over(objective, known)
        # On long data a step is dear, and a model from a part of them is nearly there.
        self.consider(minimise(objective, fit, max_steps=1 if data.is_long and known else 30))

    def settle(self) -> None:
        """Finish what `begin` cut short, unless that was enough."""
        if not self.agrees():
            order, fit = self.fits.popitem()
            self.consider(minimise(self.objective(order), fit))

    def climb(self) -> None:
        """Add one real pole or one pair at a time."""
        for order in range(max(self.fits) + 1, self._top + 1):
            if self.exhausted():
                break
            starts = [
                dynamics
                for size in (1, 2)
                if order - size in self.fits
                for dynamics in self._promising(order - size)[size - 1]
            ]
            keep = 2 if self.data.n_samples > _FEW_SAMPLES else None
            self._try_starts(order, starts, self.fits[max(self.fits)], keep)

    def descend(self, dynamics: Dynamics) -> None:
        """Cut a rich set of poles down to the orders that matter, then prune the winner."""
        chosen, region = self.choice(), self.settings.region
        objective = self.objective(chosen.order)
        rich = minimise(objective, refitted(objective, [dynamics], chosen)[0], max_steps=1)
        cuts = Truncations(self.data, rich, region)
        top = rich.order if self.outclassed_by(rich) else min(rich.order, chosen.order)
        for order in range(max(chosen.order - 1, 1), min(top, self._top) + 1):
            self._try_starts(order, [cuts.at(order)], rich)
        self.climb()
        self.prune()

    def prune(self) -> None:
        """Try the winner with a mode less, for as long as that wins."""
        while self._prune(self.choice()):
            pass

    def _prune(self, fit: Fit) -> bool:
        smaller = [*reductions(self.data, fit, self.settings.region)]
        # If two orders less agree then so does one less, and the next round goes on from there.
        depth = 1 if self.agrees() and fit.order - 1 in self.fits else 2
        for order in range(max(fit.order - depth, 1), fit.order):
            starts = [dynamics for dynamics in smaller if dynamics.order == order]
            self._try_starts(order, starts, fit, _PRUNED_STARTS)
        return self.choice().order < fit.order

    def _try_starts(
        self, order: int, starts: list[Dynamics], guide: Fit, keep: int | None = None
    ) -> None:
        """Minimise from the starts, best first, dropping each that cannot pass the leader."""
        if not starts:
            return
        self.settings.progress.note(f"trying order {order} on {self.data.n_readings} readings")
        objective = self.objective(order)
        for fit in refitted(objective, starts, guide)[:keep]:
            if (leader := self.fits.get(order)) is None:
                fit = minimise(objective, fit)
            else:
                goal = leader.cost + _GOAL * min(abs(leader.cost), 50)
                fit = minimise(objective, fit, goal=goal, done=partial(_follows, leader))
                if _follows(leader, fit):
                    if self.far_off(leader):  # only a stepping stone, and found twice
                        break
                    continue
            if self.consider(fit):
                break

    def _promising(self, order: int) -> tuple[list[Dynamics], list[Dynamics]]:
        if order not in self._additions:
            self._additions[order] = additions(
                self.objective(order), self.fits[order], _ADDED_STARTS
            )
        return self._additions[order]


def _follows(leader: Fit, fit: Fit) -> bool:
    """Return whether `fit` is on its way to the minimum that `leader` is at."""
    return fit.cost > leader.cost and fit.dynamics.distance(leader.dynamics) < _SAME_VALLEY


def _carried_over(objective: Objective, known: Fit) -> Fit:
    """Return a model of other data, with its linear parameters fitted to those of `objective`."""
    data = objective.data
    target = outputs(
        known.dynamics, known.Bt, known.static, np.zeros((data.n_chunks, known.order)), data
    )
    return objective.start(
        known.dynamics, np.clip(target, data.lower, data.upper, out=target), known
    )
