"""The moves of the search. Each gives starts for the structures next to a candidate's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ...poles import confine
from ..estimation.dynamics import Dynamics
from ..estimation.proposals import additions, highest_order, reductions, refitted
from ..settings import Settings
from ..structure import Timing
from ..time_scales import outlasts, time_constants
from .candidate import Candidate
from .dead_time import promising_timings
from .disturbance import highest_disturbance, slowed, with_pole
from .many_modes import best_order, bic, with_more_pairs
from .richness import pole_tolerance
from .subspace import Subspace

_LASTING = 0.1  # of the longest chunk: the time constant from which a mode can pass for a drift
_RINGING = 0.8  # the radius from which a disturbance's poles can stand in for a mode
_SLOWER = np.array([4.0, 16.0])
_MOST_IN_SERIES, _MANY = 2, 3

Starts = Iterator[Candidate]
Move = Callable[[Candidate], Starts]


@dataclass(frozen=True)
class Neighbours:
    """The moves, within what the user stated. Each yields starts for `Search.add`."""

    settings: Settings

    @cached_property
    def all(self) -> tuple[Move, ...]:
        """The moves of one round, in order."""
        return (
            self.many_poles,
            self.other_timings,
            self.more_poles,
            self.other_timings,
            self.mode_to_disturbance,
            self.less_disturbance,
            self.other_trend,
            self.more_disturbance,
            self.fewer_poles,
            self.lags_in_series,
            self.other_start,
            self.lag_for_dead_time,
            self.disturbance_to_mode,
        )

    @cached_property
    def essential(self) -> tuple[Move, ...]:
        """The moves that are made however large the problem is."""
        return self.many_poles, self.other_timings, self.mode_to_disturbance

    @cached_property
    def growing(self) -> tuple[Move, ...]:
        """The moves that add poles."""
        return self.many_poles, self.more_poles, self.disturbance_to_mode, self.lag_for_dead_time

    @cached_property
    def repeated(self) -> tuple[Move, ...]:
        """The moves that are made again at once, for as long as they succeed."""
        return self.other_timings, self.less_disturbance, self.fewer_poles

    @cached_property
    def of_poles(self) -> tuple[Move, ...]:
        """The moves whose outcome a small change of the other parts would not alter."""
        return (
            self.more_poles,
            self.fewer_poles,
            self.lags_in_series,
            self.lag_for_dead_time,
            self.mode_to_disturbance,
            self.disturbance_to_mode,
            self.modes_for_disturbance,
        )

    def more_disturbance(self, candidate: Candidate) -> Starts:
        """Yield disturbances of one order more or two, where the innovations are not white."""
        own = np.array([noise.order for noise in candidate.noises])
        if (stated := self.settings.disturbance) is not None:
            if (own != stated).any():
                yield candidate.with_disturbances([stated] * len(own))
            return
        highest = np.maximum(own, highest_disturbance(candidate.data))
        for extra in 1, 2:
            orders = np.minimum(own + extra * candidate.coloured, highest)
            if (orders - own == extra).any():
                yield candidate.with_disturbances(orders.tolist())

    def less_disturbance(self, candidate: Candidate) -> Starts:
        if self.settings.disturbance is None and candidate.disturbance_order:
            if candidate.aligned.n_outputs == 1:
                for order in dict.fromkeys([candidate.disturbance_order - 1, 0]):
                    yield candidate.with_disturbances([order])
            elif (simpler := candidate.with_noises_simplified()) is not candidate:
                yield simpler

    def other_start(self, candidate: Candidate) -> Starts:
        """Yield a start at rest for one with a free state, and the reverse."""
        if self.settings.at_rest is None and (candidate.order or candidate.lag):
            yield candidate.edited(at_rest=not candidate.structure.at_rest)

    def other_trend(self, candidate: Candidate) -> Starts:
        """Yield the model with a steady drift, or without the one that it has."""
        if candidate.structure.trend and self.settings.disturbance is None:
            yield candidate.edited(trend=False)
            yield candidate.with_trend_as_disturbance()
        elif self.may_trend(candidate) and candidate.leaves_structure:
            yield candidate.edited(trend=True).with_noises_simplified()

    def may_trend(self, candidate: Candidate) -> bool:
        """Return whether a trend is allowed: not with an integrator, or many short chunks."""
        data, structure = candidate.data, candidate.structure
        free = (
            self.settings.disturbance is None and structure.intercept and not structure.integrator
        )
        return free and data.n_outputs == 1 and data.longest > _LASTING * data.n_samples

    def other_timings(self, candidate: Candidate) -> Starts:
        """Yield the model with other dead times, or with feedthrough added or removed."""
        if self.settings.timings is None:
            # A scan knows one real pole, so it has most to tell where the plant is about that.
            scan = candidate.fit.dynamics.n_stable <= 1 or candidate.aligned.n_inputs > 1
            for timings in promising_timings(candidate, scan, self.settings.feedthrough):
                if candidate.structure._replace(timings=timings).align(candidate.data).counts.all():
                    yield candidate.edited(timings=timings)

    def more_poles(self, candidate: Candidate) -> Starts:
        """Yield the model with the most promising real pole or pair added, or a slow lag."""
        guide = candidate.with_zeros()
        real, pairs = additions(guide.objective, guide.fit, 2)
        starts = self._fitted(guide, real)[:1] + self._fitted(guide, pairs)[:1]
        yield from sorted(starts, key=lambda x: x.nll + 3 * x.order)
        if len(guide.fit.modes):
            slowest = time_constants(guide.fit.modes).max()
            if guide.aligned.n_outputs > 1:  # they may see one time constant in several ways
                yield from self._fitted(guide, [self._with_lag(guide, slowest / 2)])
            # Data may be unable to rule out a slower pole, and the bands must then show it.
            slower = np.sqrt(slowest * guide.aligned.longest)
            yield from self._fitted(guide, [self._with_lag(guide, slower)])

    def slower_lags(self, candidate: Candidate) -> Starts:
        """Yield the model with a slower lag, which a controller would hide. It is for the bands.

        Each stays where it was put, since a fit would move it out of the way.
        """
        if candidate.structure.closed_loop and len(candidate.fit.modes):
            guide = candidate.with_zeros()
            times = time_constants(guide.fit.modes).max() * _SLOWER
            lags = [self._with_lag(guide, x) for x in times[times < guide.aligned.longest]]
            yield from self._fitted(guide, lags)

    def slower_disturbance(self, candidate: Candidate) -> Starts:
        """Yield a slower disturbance, for the bands: the plant may have taken up part of it."""
        noises = tuple(map(slowed, candidate.noises))
        if noises != candidate.noises:
            yield candidate.with_noises(noises)

    def many_poles(self, candidate: Candidate) -> Starts:
        """Yield the subspace model of the best BIC, since adding modes one by one can miss some."""
        data = candidate.data
        if data.n_outputs == 1 and (candidate.order < _MANY or candidate.structure.all_pole):
            return
        guides = [candidate]
        worthwhile = candidate.order + int(candidate.error / pole_tolerance(data))
        if self.settings.timings is None:  # too few poles can favour a false lag
            undelayed = candidate.edited(
                timings=(Timing(0, self.settings.feedthrough),) * data.n_inputs
            )
            guides = [undelayed, candidate] if candidate.lag > _MANY else [undelayed]
        for guide in guides:
            subspace = Subspace(
                guide.aligned, guide.fit.output + guide.filled_residuals(), self.settings.region
            )
            for start in best_order(
                guide,
                min(subspace.highest_order, self._highest_order(guide), worthwhile),
                subspace.at,
                self.settings.disturbance is None,
            ):
                if self.settings.timings is None and len(start.structure.feedthrough_inputs):
                    later = tuple(timing._replace(feedthrough=False) for timing in start.timings)
                    start = min(start, start.edited(timings=later), key=bic)
                yield start

    def fewer_poles(self, candidate: Candidate) -> Starts:
        """Yield the best reduction by one pole, and by two."""
        guide = candidate.with_zeros()
        smaller = self._fitted(guide, [*reductions(guide.aligned, guide.fit, self.settings.region)])
        for order in guide.order - 1, guide.order - 2:
            yield from [x for x in smaller if x.order == order][:1]

    def lag_for_dead_time(self, candidate: Candidate) -> Starts:
        """Yield a quick lag in place of some dead time, and the reverse."""
        if self.settings.timings is not None:
            return
        guide, modes = candidate.with_zeros(), candidate.fit.modes
        if candidate.lag and candidate.order < self._highest_order(candidate):
            for share in 0.5, 1.0:
                dynamics = self._with_lag(guide, candidate.lag / 2)
                timings = _shifted(candidate.timings, -share * candidate.lag)
                yield guide.edited(dynamics, timings=timings)
        if len(real := modes[modes.imag == 0]):
            quickest = real[np.abs(real).argmin()]
            dynamics = guide.fit.dynamics.with_modes(np.delete(modes, np.argmax(modes == quickest)))
            shift = max(float(time_constants(quickest)), 1.0)
            timings = _shifted(guide.timings, shift, feedthrough=bool(shift == 1))
            if shift == 1 or (len(modes) > 1 and shift < _LASTING * guide.aligned.longest):
                yield guide.edited(dynamics, timings=timings)

    def lags_in_series(self, candidate: Candidate) -> Starts:
        """Yield two lags with no zero: the usual process, with one parameter less."""
        data, modes = candidate.data, candidate.fit.modes
        single = (data.n_inputs, data.n_outputs) == (1, 1) and not candidate.structure.integrator
        stated = self.settings.timings
        if (
            not single
            or not 0 < candidate.order <= _MOST_IN_SERIES
            or (stated and stated[0].feedthrough)
        ):
            return
        timings = (Timing.of(max(candidate.timings[0].delay, 1)),)
        yield from self.free_zeros(candidate)
        if not candidate.structure.all_pole and candidate.order > 1:
            start = candidate.edited(all_pole=True, timings=timings).improved(max_steps=2)
            yield from islice(self.other_timings(start), 1)  # the zero stood for part of the delay
            yield start
        if candidate.order < min(_MOST_IN_SERIES, self._highest_order(candidate)):
            quick = max(min(candidate.lag / 1.5, time_constants(modes).min() / 3), 0.5)
            dynamics = self._with_lag(candidate, quick)
            yield candidate.edited(
                dynamics, all_pole=True, timings=stated or _shifted(timings, -quick)
            )

    def free_zeros(self, candidate: Candidate) -> Starts:
        if candidate.structure.all_pole:
            yield candidate.with_zeros()

    def mode_to_disturbance(self, candidate: Candidate) -> Starts:
        """Yield the model with a long-lived mode moved to the disturbance, as a drift or a hum."""
        if self.settings.disturbance == 0 or candidate.is_large:
            return
        guide, modes = candidate.with_zeros(), candidate.fit.modes
        times = time_constants(modes)
        suspect = (modes.imag > 0) | candidate.occam.undriven | (len(modes) > 1)
        lasting = np.flatnonzero(suspect & outlasts(modes, guide.aligned.longest, 1 / _LASTING))
        for index in lasting[np.argsort(-times[lasting])][:2]:
            rest = guide.fit.dynamics.with_modes(np.delete(modes, index))
            if self.may_trend(guide) and not modes[index].imag:
                yield guide.edited(rest, trend=True)
            for start in self._fitted(guide, [rest]):
                if self.settings.disturbance is None and highest_disturbance(guide.data) >= 2:
                    noises = with_pole(start.noises, modes[index], start.fit.output, start.aligned)
                    start = start.with_noises_near(noises)
                    start = start.with_noises_simplified() if len(noises) > 1 else start
                yield start

    def disturbance_to_mode(self, candidate: Candidate) -> Starts:
        """Yield the plant with a ringing pair of the disturbance added to its modes."""
        guide = candidate.with_zeros()
        directions = np.eye(candidate.aligned.n_outputs)
        starts = [
            guide.fit.dynamics.extended(confine(self.settings.region, pole[None]), direction[None])
            for noise, direction in zip(guide.noises, directions, strict=True)
            for pole in noise.poles[(noise.poles.imag > 0) & (np.abs(noise.poles) > _RINGING)]
        ]
        yield from self._fitted(guide, starts)[:1]

    def modes_for_disturbance(self, candidate: Candidate) -> Starts:
        """Yield a model with several more pairs and no disturbance, which can hide close modes."""
        settings, guide = self.settings, candidate.with_zeros()
        rings = guide.fit.modes.imag.any() and any(x.poles.imag.any() for x in guide.noises)
        if settings.disturbance is None and rings:
            top = min(2 * (guide.order + guide.disturbance_order), self._highest_order(guide))
            timings = settings.timings or (Timing(0, False),) * guide.data.n_inputs
            plain = guide.with_disturbances([0] * guide.data.n_outputs)
            plain = plain.edited(at_rest=bool(settings.at_rest), timings=timings)
            yield with_more_pairs(plain, top)

    def _highest_order(self, candidate: Candidate) -> int:
        return highest_order(candidate.aligned, self.settings.max_order)

    def _with_lag(self, candidate: Candidate, time_constant: float) -> Dynamics:
        pole = np.array([np.exp(-1 / time_constant)], dtype=complex)
        direction = candidate.main_direction[None]
        return candidate.fit.dynamics.extended(confine(self.settings.region, pole), direction)

    def _fitted(self, guide: Candidate, starts: list[Dynamics]) -> list[Candidate]:
        """Return the starts that are allowed with their linear parameters fitted, best first."""
        allowed = [x for x in starts if x.order <= self._highest_order(guide)]
        return (
            [*map(guide.with_fit, refitted(guide.objective, allowed, guide.fit))] if allowed else []
        )


def _shifted(
    timings: tuple[Timing, ...], samples: float, feedthrough: bool = False
) -> tuple[Timing, ...]:
    return tuple(Timing(max(round(timing.lag + samples), 0), feedthrough) for timing in timings)
