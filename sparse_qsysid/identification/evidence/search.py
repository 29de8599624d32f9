"""One table of candidates, ranked by their evidence, and the search that fills it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...poles import admits
from ..admm.iteration import GridRun
from ..records import Records, Timing
from ..settings import Settings
from . import starts
from .candidate import Candidate, Structure
from .head import Heads
from .neighbours import Move, Neighbours, Starts
from .richness import is_step_test, pole_tolerance

NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError)
_CONTENDER = 10.0  # nats behind the leader, within which a candidate is worth more work
# Large problems end once they have spent this effort, a few seconds, without a large gain.
_PATIENCE, _LARGE_GAIN = 3e7, 0.05  # nats a reading
_RETIMED = 6.0  # the same, for a search of its dead times
_SPARE = 3
_AGAIN = 6.0  # nats that a model must have gained, for its poles to be changed once more
_EACH_PARAMETER = 3.0  # nats; about what one costs, before the evidence is known
_LONG_SKIP, _SHOWN = 0.05, 6.0  # of the longest chunk; and what such a dead time must gain
_SAME_VALLEY = 0.05  # of `Dynamics.distance`


class Search:
    """Makes each move on the leader in turn, until none of them gives a better one."""

    def __init__(self, settings: Settings, prompt: bool) -> None:
        self.settings, self.neighbours = settings, Neighbours(settings, prompt)
        self.table: dict[Structure, Candidate] = {}
        self._fitted: dict[Structure, Candidate] = {}  # with those that were given up
        self._made: dict[Hashable, float] = {}  # the cost at the time of each move
        self._shown: dict[tuple[Timing, ...], bool] = {}
        self._tolerance: float | None = None
        self._n_moves = 0
        self._effort = 0  # since the last large gain

    @classmethod
    def from_scratch(cls, data: Records, settings: Settings, prompt: bool) -> Search:
        settings.progress.stage(0.3)
        search = cls(settings, prompt)
        for static in starts.without_poles(data, settings, prompt):
            search.enter(static, "no plant")
            first: Candidate | None = None
            for start in sorted(starts.with_one_lag(static, settings), key=lambda x: x.nats):
                rival = None if start.source.at_rest and is_step_test(data) else first
                first = search.add(start, "one lag", rival) or first
        search.run()
        return search

    @classmethod
    def near(
        cls, guides: list[Candidate], data: Records, settings: Settings, prompt: bool
    ) -> Search:
        """From models of other data. Very large problems can afford no further moves."""
        search, heads = cls(settings, prompt), guides[0].heads
        heads = heads and Heads(data, heads.noises)
        for guide in guides:
            if search.table and search.best().effort > _PATIENCE:
                break
            if guide.source.n_samples != data.n_samples:
                guide = guide.with_trend_as_disturbance()
            at_rest = guide.source.at_rest if settings.at_rest is None else settings.at_rest
            source = replace(
                data, at_rest=at_rest, all_pole=guide.source.all_pole, trend=guide.source.trend
            )
            start = replace(guide, heads=heads).moved_to(source)
            search.add(start, "carried over", search.best() if search.table else None)
        if not search.table:
            return cls.from_scratch(data, settings, prompt)
        if not data.is_long and search.best().effort < _PATIENCE:
            search.run()
        return search

    def ranked(self) -> list[Candidate]:
        """The best first. A stated disturbance leaves out those that only led to it."""
        entries = sorted(self.table.values(), key=lambda x: x.cost)
        stated = self.settings.disturbance
        return [x for x in entries if stated in (None, x.disturbance_order)] or entries

    def best(self) -> Candidate:
        return self.ranked()[0]

    def run(self) -> None:
        near, made, self._effort = self.neighbours, -1, 0
        while made < self._n_moves:
            made = self._n_moves
            self._once(near.many_poles, self.best())
            for move in near.all:
                if move in near.repeated:
                    self.repeat(move)
                else:
                    self._once(move, self.best())
            if made == self._n_moves:
                for rival in self._contenders():
                    self._once(near.other_timings, rival)
                    self._once(near.other_start, rival)
                    self._once(near.free_zeros, rival)
                self._once(near.modes_for_disturbance, self.best())

    def repeat(self, move: Move) -> None:
        """Make one move on the leader for as long as that gives a new one."""
        while self._once(move, self.best()):
            pass

    def challenge_by_admm(self) -> GridRun:
        """Run the paper's method, and search on from its poles if they explain more."""
        leader = self.best()
        run, proposals = starts.from_admm(leader, self.settings)
        if self._affords(leader) and self._try(proposals, "ADMM", leader, leader):
            self.run()
        return run

    def challenge(self, plants: Sequence[Candidate]) -> None:
        """Enter plants that were fitted under white noise, as they are and with the leader's noise.

        A disturbance, or a free state after an early step, can hide them from the search.
        """
        leader = self.best()
        for plant in plants:
            self.enter(plant := replace(plant, heads=leader.heads), "simple plant")
            if leader.disturbance_order and not leader.is_large:
                self._try(self._disturbed(plant), "simple plant", leader, self.best())
        if self.best() is not leader and not leader.data.is_long:
            self.run()

    def _disturbed(self, plant: Candidate) -> Starts:
        yield plant.with_noises_like(self.best().noises)

    def add(
        self, start: Candidate, origin: str, rival: Candidate | None = None
    ) -> Candidate | None:
        """Improve `start` and enter it, unless it is known, fails, or cannot come near `rival`."""
        if not admits(self.settings.region, start.fit.modes) or self._is_known(start):
            return None
        goal = np.inf
        if rival is not None:
            goal = rival.nats + _EACH_PARAMETER * max(
                rival.n_parameters - start.n_parameters + 1, 1
            )
            goal += 2 * _CONTENDER * rival.occam.undriven  # about what that costs it
            goal += max(rival.prior_cost - start.prior_cost, 0)
            if (
                start.order < rival.order and rival.has_lasting_mode
            ):  # its state can cost any amount
                goal += max(rival.occam.nats - start.occam.nats, 0)
        try:
            self._effort += start.effort
            if not np.isfinite(start.nats):
                raise FloatingPointError("its likelihood is not finite")
            found = start.improved(goal)
        except NUMERICAL_FAILURES as error:
            self._trace(start, f"dropped: {error}", origin)
            return None
        self._fitted[found.structure] = found
        if not found.nats < goal + _CONTENDER:
            self._trace(found, "given up", origin)
            return None
        if (sooner := self._without_unshown_lag(found)) is not None:
            self._trace(found, "its dead time is not shown", origin)
            return self.add(sooner, origin, rival)
        return self.enter(found, origin)

    def _without_unshown_lag(self, found: Candidate) -> Candidate | None:
        """Return `found` without its longest lag, if that explains the same readings as well.

        A long dead time leaves the first readings out, and must not win by that.
        """
        if self.settings.timings or found.skip < _LONG_SKIP * found.source.longest + 2:
            return None
        timings = tuple(x._replace(lag=0) if x.lag == found.lag else x for x in found.timings)
        try:
            if not self._shown.get(found.timings):
                same = found.moved_to(found.source, timings, skip=found.skip)
                same = same.improved(found.nats + _SHOWN, max_steps=6)
                self._shown[found.timings] = same.nats > found.nats + _SHOWN
            return None if self._shown[found.timings] else found.moved_to(found.source, timings)
        except NUMERICAL_FAILURES:
            return None

    def enter(self, candidate: Candidate, origin: str) -> Candidate | None:
        """None if its evidence cannot be found, or the table holds a better one like it."""
        try:
            if not np.isfinite(candidate.cost):
                raise FloatingPointError("its evidence is not finite")
        except NUMERICAL_FAILURES as error:
            self._trace(candidate, f"dropped: {error}", origin)
            return None
        self._trace(candidate, f"log evidence {-candidate.cost:.1f}", origin)
        entry = self.table.get(candidate.structure)
        if entry is not None and entry.cost <= candidate.cost:
            return None
        self.table[candidate.structure] = candidate
        return candidate

    def _contenders(self) -> list[Candidate]:
        """The best of each order and form. Their dead times were those of their parents."""
        ranked = self.ranked()
        forms = {(x.order, x.source.all_pole, x.source.at_rest): x for x in reversed(ranked)}
        return [x for x in forms.values() if x.cost < ranked[0].cost + _RETIMED]

    def _once(self, move: Move, candidate: Candidate, rival: Candidate | None = None) -> bool:
        """Try the starts that a move gives, unless it was made before. True if one is better."""
        key, gain = self._occasion(move, candidate.structure)
        known = key in self._made and candidate.cost > self._made[key] - gain
        if move in self.neighbours.growing and self._has_spare_poles(candidate):
            return False
        if known or not (self._affords(candidate) or move in self.neighbours.essential):
            return False
        self._made[key], origin = candidate.cost, move.__name__.strip("_").replace("_", " ")
        self._n_moves, self._effort = self._n_moves + 1, self._effort + candidate.effort
        if not (progress := self.settings.progress).tracing:
            n_readings = candidate.data.n_readings
            progress.note(f"order {candidate.order} on {n_readings} readings: trying {origin}")
        return self._try(move(candidate), origin, candidate, rival or candidate)

    def _occasion(self, move: Move, form: Structure) -> tuple[Hashable, float]:
        """What counts as the same move again, and the nats that a model must gain to repeat it."""
        if move == self.neighbours.many_poles:  # once for each doubling of the order
            return (move, form.all_pole, (form.order // 3).bit_length()), np.inf
        if move in self.neighbours.of_poles:
            disturbed = any(form.disturbances) + 2 * form.trend
            return (move, form.order, form.all_pole, disturbed, disturbed or form.at_rest), _AGAIN
        return (move, form._replace(timings=(), slowest=0)), 1.0

    def _has_spare_poles(self, candidate: Candidate) -> bool:
        """Return whether a model of several poles less is within the tolerance already."""
        lower = [x for x in self.table.values() if 0 < x.order <= candidate.order - _SPARE]
        if not lower or not candidate.leaves_structure:
            return False
        if self._tolerance is None:
            self._tolerance = pole_tolerance(candidate.source)
        each = self._tolerance
        return any(
            x.error < candidate.error + each * (candidate.order - x.order)
            for x in lower
            if x.order > 1
        )

    def _affords(self, candidate: Candidate) -> bool:
        return not candidate.is_large and self._effort < _PATIENCE

    def _try(self, starts: Starts, origin: str, parent: Candidate, rival: Candidate) -> bool:
        """True as soon as one of the `starts` leads to a better model than their `parent`."""
        leader = self.best()
        try:
            for start in starts:
                found = self.add(start, origin, rival)
                if (
                    found is not None
                    and found.cost < leader.cost - _LARGE_GAIN * leader.data.n_readings
                ):
                    self._effort = 0
                if found is not None and found.cost < parent.cost - 1:
                    return True
        except NUMERICAL_FAILURES as error:
            self._trace(parent, f"its neighbours were dropped: {error}", origin)
        return False

    def _is_known(self, start: Candidate) -> bool:
        """Whether it lies in the valley of a model that was fitted before."""
        known = self._fitted.get(start.structure)
        if known is None or start.nats < known.nats:
            return False
        return start.fit.dynamics.distance(known.fit.dynamics) < _SAME_VALLEY

    def _trace(self, candidate: Candidate, result: str, origin: str) -> None:
        if self.settings.progress.tracing:
            self.settings.progress.note(f"{candidate.structure}: {result} ({origin})")
