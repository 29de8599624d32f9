"""The search when the noise is unknown: over order, disturbance and dead time together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...poles import admits, confine
from ..estimation.dynamics import Dynamics
from ..estimation.likelihood import likelihood_objective, noise_floors
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.proposals import Truncations, additions, highest_order, reductions, refitted
from ..records import Records, Timing
from ..settings import Settings
from .candidate import Candidate
from .delay import has_echo, refine_timings, scan_lags
from .disturbance import has_undriven_mode, leaves_white_noise, with_disturbance

_USUAL_DISTURBANCES, _MAX_DISTURBANCE = 2, 4  # orders always tried, and tried while they help
_READINGS_FOR_DISTURBANCE = 15  # for each of its parameters
_NOMINAL_NOISE = 0.15  # where only the ratio of gain to noise shows
_LONG_LAG = 12  # samples; local moves return from shorter ones
_FEW_INPUTS = 3  # beyond these, one input's lag being off by a sample is lost among the rest
_QUICK = 0.3  # a pole this near the origin may stand for a sample of dead time
_RINGING = 0.8  # radius of a disturbance's poles
_CLOSING = 0.7  # of the gap to the leader, that each further pair must bring it under
_IDLE_GAIN = 3.0  # nats that a needless pole may gain
_HOPELESS = 0.25  # nats a reading; no other timing makes up for so much
_CONTENDER = 25.0  # nats behind the leader, beyond which a candidate is not worth more work


class StructureSearch:
    """A table of the best candidate for each order of the plant and of the disturbance.

    Each entry starts from its neighbours: the plant with a pole more or less, or the same plant
    under another disturbance. `prompt` says whether an input may act on the same sample's output.
    """

    def __init__(self, data: Records, settings: Settings, prompt: bool) -> None:
        self.data, self.settings, self.prompt = data, settings, prompt
        self.table: dict[tuple[int, int], Candidate] = {}
        self.also_rans: list[Candidate] = []  # with other timings
        self._additions: dict[Candidate, tuple[list[Dynamics], list[Dynamics]]] = {}
        self._static: dict[tuple[int, int], Candidate] = {}
        self._climbed = False
        self._shared: set[tuple[Candidate, int]] = set()
        self._timed: dict[Candidate, bool] = {}  # whether thoroughly
        self._undriven: dict[Candidate, bool] = {}
        room = max(int(data.counts.min()) // _READINGS_FOR_DISTURBANCE - 2, 0)
        self._max_disturbance = min(_MAX_DISTURBANCE, room)
        self._disturbances = list(range(min(_USUAL_DISTURBANCES, room) + 1))
        if settings.disturbance is not None:
            self._disturbances, self._max_disturbance = [settings.disturbance], 0

    def best(self) -> Candidate:
        return self.ranked()[0]

    def ranked(self) -> list[Candidate]:
        """By evidence, without the leaders that have a disturbance for a mode."""
        ranked = list(self.table.values())
        if len(ranked) > 1:  # on long data the criterion alone costs a pass
            ranked.sort(key=lambda x: x.criterion)
        while self._disturbances != [0] and len(ranked) > 1 and self._poses(ranked[0]):
            ranked.pop(0)
        return ranked

    def begin(self) -> None:
        """Start with no stable pole, and with one at the lags that a scan suggests."""
        data, settings = self.data, self.settings
        timings = settings.timings or (Timing(0, self.prompt),) * data.n_inputs
        aligned = data.aligned(timings)
        floors = np.where(data.hides_gain, _NOMINAL_NOISE, noise_floors(data))
        loss = Likelihood(tuple(Noise(max(1.0, 2 * x), floor=x) for x in floors), learnt=True)
        objective = likelihood_objective(aligned, loss, settings.region)
        dynamics = Dynamics.static(data.n_outputs, data.integrator)
        first = Candidate(data, objective, objective.start(dynamics, aligned.typical_outputs()))
        first, starts = first.improved(rough=True), []
        for order in self._disturbances:
            first = (
                with_disturbance(first, [order] * data.n_outputs).improved(rough=True)
                if order
                else first
            )
            starts.append(first)
        inputless = _inputless(first) if settings.timings is None else None
        starts = [replace(candidate, inputless=inputless) for candidate in starts]
        for candidate in starts:
            self._enter(candidate)
        self._static = dict(self.table)
        if settings.timings is None and self._top(first) > first.order:
            for candidate in starts[:: max(len(starts) - 1, 1)]:
                self._start_from_scan(candidate)

    def without_dead_time(self) -> StructureSearch | None:
        """A second search that starts at lag 0, if the leader has a long lag and that comes close.

        A model with too few poles can use a long lag to catch an echo in the inputs, and no local
        move leads back from there.
        """
        leader = self.best()
        if self.settings.timings or max(timing.lag for timing in leader.timings) < _LONG_LAG:
            return None
        if not leader.disturbance_order and leaves_white_noise(leader) and not has_echo(leader):
            return None
        timings = next(iter(self._static.values())).timings
        rival = StructureSearch(self.data, replace(self.settings, timings=timings), self.prompt)
        rival.table = dict(self._static)
        rival.climb(top=self.data.n_outputs + 1 + self.data.integrator)
        if rival.best().criterion_beside(leader) > leader.criterion + _CONTENDER:
            return None
        rival.settings = self.settings
        rival._retime(rival.best().order)
        rival.climb()
        return rival

    def continue_from(self, candidate: Candidate) -> None:
        """Search on from a model of these data."""
        self._enter(candidate)
        self._share(candidate.order)
        self._retime(candidate.order)
        self.climb()
        self.prune()

    def take_in(self, candidates: list[Candidate]) -> None:
        """Models found by other means. Those that lose still count toward the doubt."""
        for candidate in candidates:
            key = candidate.order, candidate.disturbance_order
            pair = [candidate]
            if key in self.table:
                pair = sorted([self.table[key], candidate], key=lambda x: x.criterion)
            self.table[key] = pair[0]
            self.also_rans += pair[1:]

    def set_aside(self, data: Records) -> None:
        """Carry every entry over to `data`, which differs only in its wild readings."""
        self.data, self.also_rans = data, []
        for key, entry in self.table.items():
            self.table[key] = entry.with_readings(data).improved(max_steps=5)

    def climb(self, top: float = np.inf) -> None:
        """Add one real pole or one pair at a time, until a few orders have not helped."""
        patience = 2 + (self.data.n_outputs > 1)  # a pair, or a real pole and then a pair
        order = self.best().order + 1 if self._climbed else min(n for n, _ in self.table) + 1
        self._climbed = True
        while order <= min(self.best().order + patience, self._top(self.best()), top):
            self.settings.progress.note(f"trying order {order} on {self.data.n_readings} readings")
            leading = self._at(order - 1)[0].disturbance_order if self._at(order - 1) else None
            # Without a disturbance too, for one can hide a mode.
            for disturbance in dict.fromkeys([leading, self._disturbances[0]]):
                parents = [self.table.get((order - size, disturbance or 0)) for size in (1, 2)]
                self._grow(parents, keep=2 if disturbance == leading else 1)
            self._share(order)
            self._retime(order)
            order += 1

    def challenge(self, dynamics: Dynamics) -> bool:
        """Cut a rich set of poles down to the orders that matter. True for a new leader."""
        leader = self.best()
        fits = refitted(leader.objective, [dynamics], leader.fit)
        rich = leader.with_fit(fits[0]).improved(max_steps=2)
        if rich.nats < leader.nats - np.log(self.data.n_readings) * (rich.order - leader.order) / 2:
            cuts = Truncations(rich.data, rich.fit, self.settings.region)
            for order in range(max(leader.order, 1), min(rich.order, self._top(rich)) + 1):
                self._try(rich, [cuts.at(order)])
        return self.best() is not leader

    def claim_ringing(self) -> bool:
        """Try a pair of the disturbance's poles in the plant. True for a new leader.

        A disturbance that rings can stand in for a missed mode, and then hides it from the climb.
        """
        leader, directions = self.best(), np.eye(self.data.n_outputs)
        starts = [
            leader.fit.dynamics.extended(confine(self.settings.region, pole[None]), direction[None])
            for noise, direction in zip(leader.noises, directions, strict=True)
            for pole in noise.poles[(noise.poles.imag > 0) & (np.abs(noise.poles) > _RINGING)]
        ]
        starts = [x for x in starts if leader.order + 2 == x.order <= self._top(leader)]
        if not starts or self.settings.disturbance is not None:
            return False
        self._try(with_disturbance(leader, [0] * self.data.n_outputs), starts, keep=1)
        gap = np.inf
        for order in range(leader.order + 2, self._top(leader) + 1, 2):  # it may hide several
            if (white := self.table.get((order, 0))) is None:
                break
            self._share(order)
            before, gap = gap, white.criterion - self.best().criterion
            if not 0 < gap < _CLOSING * before or order + 2 > self._top(leader):
                break
            self._grow([None, white], keep=2)
        return self.best() is not leader

    def prune(self) -> None:
        """Try the leader with a mode less, and with other disturbances, until none is better."""
        tried = set()
        while (leader := self.best()) not in tried:
            tried.add(leader)
            smaller = [*reductions(leader.data, leader.fit, self.settings.region)]
            for order in range(max(leader.order - 2, self.data.integrator), leader.order):
                self._try(leader, [x for x in smaller if x.order == order])
                if order == leader.order - 1:
                    self._retime(order)
            own = leader.disturbance_order
            if own == max(self._disturbances) < self._max_disturbance:
                self._disturbances += range(own + 1, min(own + 2, self._max_disturbance) + 1)
            self._share(leader.order)
            self._retime(leader.order, thorough=self.data.n_inputs <= _FEW_INPUTS)

    def thin_disturbances(self, candidate: Candidate) -> Candidate:
        """With several outputs, lower each one's disturbance as far as it goes on its own."""
        if self.settings.disturbance is not None or self.data.n_outputs == 1:
            return candidate
        for j in range(self.data.n_outputs):
            while (orders := [noise.order for noise in candidate.noises])[j]:
                orders[j] -= 1
                trial = with_disturbance(candidate, orders).improved(candidate.nats + _CONTENDER)
                if trial.criterion > candidate.criterion:
                    break
                candidate = trial
        return candidate

    def _top(self, candidate: Candidate) -> int:
        return highest_order(candidate.data, self.settings.max_order)

    def _enter(self, candidate: Candidate) -> None:
        key = candidate.order, candidate.disturbance_order
        if key not in self.table or candidate.criterion < self.table[key].criterion:
            self.table[key] = candidate

    def _improve(self, start: Candidate) -> None:
        """A start is dropped as soon as it cannot catch its entry or the leader."""
        rival, leader = self.table.get((start.order, start.disturbance_order)), self.best()
        goal = np.inf if rival is None else rival.nats
        if start.order > leader.order and start.disturbance_order >= leader.disturbance_order:
            goal = min(goal, leader.nats)
        self._enter(
            start.improved(goal, rough=start.disturbance_order < min(leader.disturbance_order, 1))
        )

    def _at(self, order: int) -> list[Candidate]:
        entries = (x for (n, _), x in self.table.items() if n == order)
        return sorted(entries, key=lambda x: x.criterion)

    def _poses(self, candidate: Candidate) -> bool:
        if candidate not in self._undriven:
            self._undriven[candidate] = has_undriven_mode(candidate)
        return self._undriven[candidate]

    def _promising(self, parent: Candidate) -> tuple[list[Dynamics], list[Dynamics]]:
        if parent not in self._additions:
            self._additions[parent] = additions(parent.objective, parent.fit, 2)
        return self._additions[parent]

    def _grow(self, parents: list[Candidate | None], keep: int) -> None:
        """From the first parent by a real pole and from the second by a pair.

        A single pole can prefer a false lag, so a parent with far other lags goes on by itself.
        """
        grown = [(x, self._promising(x)[n]) for n, x in enumerate(parents) if x]
        lags = np.array([[timing.lag for timing in x.timings] for x, _ in grown])
        if len(grown) == 2 and np.ptp(lags, axis=0).max() > 2:
            self._try(*grown.pop(), keep=1)
        if grown:
            self._try(grown[0][0], [x for _, starts in grown for x in starts], keep)

    def _try(self, guide: Candidate, starts: list[Dynamics], keep: int = 2) -> None:
        for fit in refitted(guide.objective, starts, guide.fit)[:keep] if starts else ():
            self._improve(guide.with_fit(fit))

    def _share(self, order: int) -> None:
        """Try the plant that is best at this order under each of the other disturbances."""
        for disturbance in self._disturbances:
            for leader in self._at(order)[:1]:
                own, best = leader.disturbance_order, self.best()
                if (leader, disturbance) in self._shared or disturbance == own:
                    continue
                self._shared.add((leader, disturbance))
                idle = order > best.order and leader.nats > best.nats - _IDLE_GAIN * (
                    order - best.order
                )
                if disturbance < own or not (idle or leaves_white_noise(leader)):
                    self._improve(with_disturbance(leader, [disturbance] * self.data.n_outputs))

    def _retime(self, order: int, thorough: bool = False) -> None:
        if self.settings.timings is not None:
            return
        for leader in self._at(order)[:1]:
            best = self.best()
            # An extra pole that gains nothing shows that the timing is right already.
            idle = order > best.order and leader.nats > best.nats - _IDLE_GAIN
            idle |= (
                order < best.order
                and leader.criterion > best.criterion + _HOPELESS * self.data.n_readings
            )
            idle &= order > best.order or not (np.abs(best.fit.modes) < _QUICK).any()
            if idle or self._timed.get(leader, -1) >= thorough:
                continue
            scan = leader not in self._timed and (
                leader.fit.dynamics.n_stable <= 2 or leader is best
            )
            retimed, *others = refine_timings(
                leader, self.prompt, scan_lags(leader)[0] if scan else None, thorough
            )
            self._timed[retimed] = thorough
            self.also_rans += others
            self._enter(retimed)
            if retimed is not leader:
                self._share(order)

    def _start_from_scan(self, candidate: Candidate) -> None:
        static = replace(candidate.fit, static=0 * candidate.fit.static)
        lags, pole = scan_lags(candidate.with_fit(static))
        timings = tuple(Timing(lag, False) for lag in lags)
        modes = confine(self.settings.region, np.array([pole], dtype=complex))
        if any(lags) and admits(self.settings.region, modes):
            if self.data.n_outputs > 1:
                moved = candidate.moved_to(self.data, timings)
                self._try(moved, self._promising(moved)[0])
                return
            dynamics = candidate.fit.dynamics.extended(modes, np.ones((1, 1)))
            self._enter(candidate.moved_to(self.data, timings, dynamics).improved(rough=True))


def _inputless(first: Candidate) -> Likelihood:
    """The readings as a disturbance alone."""
    if first.data.direct.size or first.data.integrator or not first.disturbance_order:
        source = replace(first.source, integrator=False)
        silent = (Timing(0, False),) * source.n_inputs
        first = first.moved_to(source, silent, Dynamics.static(source.n_outputs, False)).improved(
            rough=True
        )
        if source.counts.min() > 3 * _READINGS_FOR_DISTURBANCE:
            orders = [max(first.disturbance_order, 1)] * source.n_outputs
            first = with_disturbance(first, orders).improved(rough=True)
    return Likelihood(first.noises)
