"""The default search: a few starts, the neighbours of the leader, one table and one criterion."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...poles import admits
from ..admm.iteration import GridRun
from ..records import Records
from ..settings import Settings
from ..structure import Timing
from . import starts
from .candidate import Candidate, Key, fit_structure
from .head import Heads
from .neighbours import Move, Neighbours, Starts
from .richness import is_step_test, pole_tolerance

NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError)
# Differences of the criterion:
_CONTENDER = 10.0  # behind the leader, within which a fit is worth finishing
_RETIMED = 6.0  # behind the leader, within which other dead times are worth trying
_AGAIN = 6.0  # that a model must have gained, for its poles to be changed once more
_EACH_PARAMETER = 3.0  # about what one adds, before its Occam factor is known
_SHOWN = 6.0  # that a long dead time must gain on the readings that it explains
# Large problems end once they have spent this effort without such a gain for each reading.
_PATIENCE, _LARGE_GAIN = 3e7, 0.05
_LONG_SKIP = 0.05  # of the longest chunk
_SPARE_POLES = 3
_SAME_MINIMUM = 0.05  # of `Dynamics.distance`
_PLAIN_ERROR = 0.1  # of the output's movement


class Search:
    """A local search over structures. `table` holds the best fit that was found for each key."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.neighbours = Neighbours(settings)
        self.table: dict[Key, Candidate] = {}
        self._fitted: dict[Key, Candidate] = {}  # with those that were given up
        self._made: dict[Hashable, float] = {}  # the criterion at the time of each move
        self._shown: dict[tuple[Timing, ...], bool] = {}
        self._tolerance: float | None = None
        self._n_moves = 0
        self._effort = 0  # since the last large gain

    # Starts

    @classmethod
    def from_scratch(cls, data: Records, settings: Settings, trend: bool = False) -> Search:
        """Return the search that starts with no plant, and with the best single lag."""
        settings.progress.stage(0.3)
        search = cls(settings)
        for baseline in starts.without_poles(data, settings, trend):
            search.enter(baseline, "no plant")
            first: Candidate | None = None
            for start in sorted(starts.with_one_lag(baseline, settings), key=lambda x: x.nll):
                rival = None if start.structure.at_rest and is_step_test(data) else first
                first = search.add(start, "one lag", rival) or first
        search.run()
        return search

    @classmethod
    def near(cls, guides: list[Candidate], data: Records, settings: Settings) -> Search:
        """Return the search that starts with models of other data. A very large one ends there."""
        search, heads = cls(settings), guides[0].heads
        heads = heads and Heads(data, heads.noises)
        for guide in guides:
            if search.table and search.best().effort > _PATIENCE:
                break
            if guide.data.n_samples != data.n_samples:
                guide = guide.with_trend_as_disturbance()
            structure = guide.structure._replace(closed_loop=settings.closed_loop)
            if settings.at_rest is not None:
                structure = structure._replace(at_rest=settings.at_rest)
            start = fit_structure(data, structure, replace(guide, heads=heads))
            search.add(start, "carried over", search.best() if search.table else None)
        if not search.table:
            return cls.from_scratch(data, settings)
        if not data.is_long and search.best().effort < _PATIENCE:
            search.run()
        return search

    # Neighbours

    def run(self) -> None:
        """Make each move on the leader in turn, until a whole round has no new move to make."""
        moves, made, self._effort = self.neighbours, -1, 0
        while made < self._n_moves:
            made = self._n_moves
            for move in moves.all:
                if move in moves.repeated:
                    self.repeat(move)
                else:
                    self._make(move, self.best())
            if made == self._n_moves:  # before it ends, the near rivals get their turn
                for rival in self._contenders():
                    for move in moves.other_timings, moves.other_start, moves.free_zeros:
                        self._make(move, rival)
                self._make(moves.modes_for_disturbance, self.best())

    def repeat(self, move: Move) -> None:
        """Make one move on the leader for as long as that gives a new leader."""
        while self._make(move, self.best()):
            pass

    # Challengers

    def challenge_by_admm(self) -> GridRun | None:
        """Run the paper's method, and search on from its poles if they explain more.

        A leader with few poles that simulates well leaves it nothing to find.
        """
        leader = self.best()
        is_plain = leader.order <= 2 and leader.error < _PLAIN_ERROR
        if is_plain and not self.settings.history:
            return None
        run, proposals = starts.from_admm(leader, self.settings)
        if not is_plain and self._affords(leader) and self._try(proposals, "ADMM", leader, leader):
            self.run()
        return run

    def challenge(self, plants: Sequence[Candidate]) -> None:
        """Enter plants that were fitted by output error, as they are and with the leader's noise.

        A disturbance, or a free state after an early step, can hide them from the search.
        """

        def disturbed(plant: Candidate) -> Starts:
            yield plant.with_noises_like(self.best().noises)

        leader = self.best()
        for plant in plants:
            self.enter(plant := replace(plant, heads=leader.heads), "simple plant")
            if leader.disturbance_order and not leader.is_large:
                self._try(disturbed(plant), "simple plant", leader, self.best())
        if self.best() is not leader and not leader.aligned.is_long:
            self.run()

    # The table

    def ranked(self) -> list[Candidate]:
        """Return the entries, best first. A stated disturbance leaves out those without it."""
        entries = sorted(self.table.values(), key=lambda x: x.criterion)
        stated = self.settings.disturbance
        return [x for x in entries if stated in (None, x.disturbance_order)] or entries

    def best(self) -> Candidate:
        return self.ranked()[0]

    def add(
        self, start: Candidate, origin: str, rival: Candidate | None = None
    ) -> Candidate | None:
        """Improve `start` and enter it, unless it is known, fails, or cannot come near `rival`."""
        if not admits(self.settings.region, start.fit.modes) or self._is_known(start):
            return None
        goal = np.inf if rival is None else _nll_to_beat(rival, start)
        try:
            self._effort += start.effort
            if not np.isfinite(start.nll):
                raise FloatingPointError("its likelihood is not finite")
            found = start.improved(goal)
        except NUMERICAL_FAILURES as error:
            self._trace(start, f"dropped: {error}", origin)
            return None
        self._fitted[found.key] = found
        if not found.nll < goal + _CONTENDER:
            self._trace(found, "given up", origin)
            return None
        if (sooner := self._without_unshown_lag(found)) is not None:
            self._trace(found, "its dead time is not shown", origin)
            return self.add(sooner, origin, rival)
        return self.enter(found, origin)

    def enter(self, candidate: Candidate, origin: str) -> Candidate | None:
        """Return `candidate` if it has a finite criterion, and the best one for its key."""
        try:
            if not np.isfinite(candidate.criterion):
                raise FloatingPointError("its evidence is not finite")
        except NUMERICAL_FAILURES as error:
            self._trace(candidate, f"dropped: {error}", origin)
            return None
        self._trace(candidate, f"penalised log evidence {-candidate.criterion:.1f}", origin)
        entry = self.table.get(candidate.key)
        if entry is not None and entry.criterion <= candidate.criterion:
            return None
        self.table[candidate.key] = candidate
        return candidate

    def _without_unshown_lag(self, found: Candidate) -> Candidate | None:
        """Return `found` without its longest lag, if that explains the same readings as well.

        A long dead time leaves the first readings out, and must not win by that.
        """
        if self.settings.timings or found.skip < _LONG_SKIP * found.data.longest + 2:
            return None
        timings = tuple(x._replace(lag=0) if x.lag == found.lag else x for x in found.timings)
        sooner = found.structure._replace(timings=timings)
        goal = found.nll + _SHOWN
        try:
            if not self._shown.get(found.timings):
                same = fit_structure(found.data, sooner, found, skip=found.skip)
                self._shown[found.timings] = same.improved(goal, max_steps=6).nll > goal
            return None if self._shown[found.timings] else fit_structure(found.data, sooner, found)
        except NUMERICAL_FAILURES:
            return None

    # What saves work

    def _make(self, move: Move, candidate: Candidate) -> bool:
        """Try the starts that a move gives, if it is worth making. Return whether one is better."""
        moves = self.neighbours
        occasion, gain = self._occasion(move, candidate.key)
        if move in moves.growing and self._has_spare_poles(candidate):
            return False
        made = occasion in self._made and candidate.criterion > self._made[occasion] - gain
        if made or not (self._affords(candidate) or move in moves.essential):
            return False
        self._made[occasion] = candidate.criterion
        origin = move.__name__.replace("_", " ")
        self._n_moves, self._effort = self._n_moves + 1, self._effort + candidate.effort
        if not (progress := self.settings.progress).tracing:
            n_readings = candidate.aligned.n_readings
            progress.note(f"order {candidate.order} on {n_readings} readings: trying {origin}")
        return self._try(move(candidate), origin, candidate, candidate)

    def _try(self, starts: Starts, origin: str, parent: Candidate, rival: Candidate) -> bool:
        """Return True as soon as one of the `starts` leads to a better model than `parent`."""
        leader = self.best()
        far_better = leader.criterion - _LARGE_GAIN * leader.aligned.n_readings
        try:
            for found in filter(None, (self.add(start, origin, rival) for start in starts)):
                if found.criterion < far_better:
                    self._effort = 0
                if found.criterion < parent.criterion - 1:
                    return True
        except NUMERICAL_FAILURES as error:
            self._trace(parent, f"its neighbours were dropped: {error}", origin)
        return False

    def _occasion(self, move: Move, key: Key) -> tuple[Hashable, float]:
        """Return what counts as the same move again, and what a model must gain to repeat it."""
        form = key.structure
        if move == self.neighbours.many_poles:
            doublings = int(np.log2(key.order / 1.5)) if key.order > 2 else 0
            return (move, form.all_pole, doublings), np.inf
        if move in self.neighbours.of_poles:
            noise = any(key.disturbances), form.trend
            return (move, key.order, form.all_pole, noise, any(noise) or form.at_rest), _AGAIN
        return (move, form._replace(timings=()), key.order, key.disturbances), 1.0

    def _contenders(self) -> list[Candidate]:
        """Return the best of each order and form that comes near the leader."""
        ranked = self.ranked()
        forms = {(x.order, x.structure.all_pole, x.structure.at_rest): x for x in reversed(ranked)}
        return [x for x in forms.values() if x.criterion < ranked[0].criterion + _RETIMED]

    def _has_spare_poles(self, candidate: Candidate) -> bool:
        """Return whether a model of several poles less is within the tolerance already."""
        lower = [x for x in self.table.values() if 1 < x.order <= candidate.order - _SPARE_POLES]
        if not lower or not candidate.leaves_structure:
            return False
        self._tolerance = each = self._tolerance or pole_tolerance(candidate.data)
        return any(x.error < candidate.error + each * (candidate.order - x.order) for x in lower)

    def _affords(self, candidate: Candidate) -> bool:
        return not candidate.is_large and self._effort < _PATIENCE

    def _is_known(self, start: Candidate) -> bool:
        """Return whether `start` leads to a minimum that was found before."""
        known = self._fitted.get(start.key)
        if known is None or start.nll < known.nll:
            return False
        return start.fit.dynamics.distance(known.fit.dynamics) < _SAME_MINIMUM

    def _trace(self, candidate: Candidate, result: str, origin: str) -> None:
        if self.settings.progress.tracing:
            self.settings.progress.note(f"{candidate.key}: {result} ({origin})")


def _nll_to_beat(rival: Candidate, start: Candidate) -> float:
    """Return a generous guess of the negative log-likelihood at which `start` would tie."""
    goal = rival.nll + _EACH_PARAMETER * max(rival.n_parameters - start.n_parameters + 1, 1)
    goal += 2 * _CONTENDER * rival.occam.undriven + max(rival.penalty - start.penalty, 0)
    if start.order < rival.order and rival.has_drift_like_mode:  # whose state can be very costly
        goal += max(rival.occam.penalty - start.occam.penalty, 0)
    return goal
