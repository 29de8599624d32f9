"""Choosing the set point weight, the anti-windup and how far to back off, by simulating moves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from .._control.problem import Problem
from .._control.simulation import Bench, Move, Rig
from .._utils.support import Array
from ..model import parts_of
from ._design import Design, Gains
from ._law import Law

_WEIGHTS = 1.0, 0.8, 0.65, 0.5, 0.3, 0.0
_TRACKING = 0.1, 0.3, 1.0, 3.0  # times the integral time
_INTEGRAL_SHARES = 0.87 ** np.r_[0:16, 16:40:2]
_MODELS, _EXCUSED = 20, 1  # plausible ones that are simulated, and that may overshoot
_STEPS, _MOST_STEPS = 2500, 200_000  # of a simulation: in the search, and at all
_RESOLVED = 0.03  # radians at the crossover, that one step of the search may take
_SMALL = 0.02  # of the large move
_NO_GAIN, _UNAVOIDABLE = 0.01, 0.5  # by which an overshoot that no gains avoid may grow
_COUNTS = 6, 1, 1, 1  # of each move in the mean settling time; the large one comes first


Laws = Callable[[Gains], list[Law]]  # the choices for some gains, the calmest last


class Outcome(NamedTuple):
    gains: Gains
    law: Law
    overshoot: float
    settling: float  # of the large move, in periods
    unheld_overshoot: float  # of the moves that the limit does not hold for


class _Trials:
    """The moves on the estimate and on some plausible models, at a stride of whole periods."""

    def __init__(
        self, problem: Problem, gains: Gains, laws: Laws, n_models: int, steps: int
    ) -> None:
        crossover = problem.margins(gains.response).crossover
        self._least = 10 / crossover + 2 * problem.own[0].delay
        self._most = max(4 * self._least, 4 * problem.own[0].slowest)
        self._stride = stride = max(int(min(self._most / steps, _RESOLVED / crossover)), 1)
        bench = Bench(
            problem.model,
            problem.input,
            problem.output,
            problem.limits,
            problem.ratio * stride,
            problem.latency / stride,
        )
        self._moves = bench.moves(crossover * stride)
        self._bench = bench
        self._models = [problem.model, *problem.draws[:n_models]]
        first, start, set_point, *_ = self._moves[-1]
        small = Move(first, start, start + _SMALL * (set_point - start))
        if len(laws(gains)) == 1 and (
            step := parts_of(problem.model).quantizers[problem.output].step
        ):
            # With no set point weight, only far less integral action tames a small move. So the
            # largest that no limit touches may overshoot by what the sensor cannot show.
            size = min(np.ptp(bench.span) / 2 / abs(gains.kp), self._moves[-1].size)
            small = Move(first, start, start + np.copysign(size, set_point - start), step / 2)
        self._moves.append(small)
        self._rigs: dict[tuple[int, int], Rig] = {}

    def run(
        self, law: Law, model: int, limits: Array | float = np.inf
    ) -> tuple[Array, Array] | None:
        """Return each move's overshoot and settling time; None if one passes its limit."""
        horizon = np.clip(5 * abs(law.kp / law.ki), self._least, self._most) + self._least
        count = int(min(horizon / self._stride, _MOST_STEPS)) + 10
        law = law.every(self._stride)
        loads = np.zeros(count)
        judged = np.zeros((2, len(self._moves)))
        for n, (move, limit) in enumerate(zip(self._moves, limits + judged[0], strict=True)):
            if (model, n) not in self._rigs:
                self._rigs[model, n] = self._bench.rig(
                    self._models[model], move, move.through_sensor
                )
            stop = limit * move.size + move.slack
            results = law.run(self._rigs[model, n], move.first, loads + move.set_point, loads, stop)
            judged[:, n] = move.judge(results[0])
            if judged[0, n] > limit:
                return None
        return judged[0], judged[1] * self._stride

    def overshoots(self, law: Law) -> tuple[Array, Array]:
        """Return `run` on the estimate, with no limit."""
        judged = self.run(law, 0)
        assert judged is not None
        return judged

    def hold_on_plausible_models(self, law: Law, limits: Array) -> bool:
        misses = (self.run(law, model, limits) is None for model in range(1, len(self._models)))
        return next(islice(filter(None, misses), _EXCUSED, None), None) is None


def without_overshoot(design: Design, gains: Gains, limit: float, laws: Laws) -> Outcome:
    """Return the most integral action whose overshoot is within `limit`, under its quickest law.

    A move that overshoots even under slow gains, as with a plant that rings, is held to little more
    than that.
    """
    problem = design.problem
    trials = _Trials(problem, gains, laws, _MODELS, _STEPS)
    slow = [gains.scaled(x, _INTEGRAL_SHARES[-1]) for x in (1.0, 0.5, 0.2)]
    least = np.min([trials.overshoots(laws(x)[-1])[0] for x in slow], axis=0)
    limits = np.where(least > limit, (1 + _UNAVOIDABLE) * least + _NO_GAIN, limit)
    if laws(gains)[0].freezes:
        # Its integral must then build up after the limit is left. With as little of it as a smaller
        # move needs, that takes longer than the whole approach, so only the large move is held.
        limits[1:] = np.inf
    found = next(_within(design, gains, limits, laws, trials), (slow[-1], laws(slow[-1])[-1]))
    final = _Trials(problem, found[0], laws, 0, _MOST_STEPS)
    overshoots, times = final.overshoots(found[1])
    held = np.isfinite(limits) | np.isinf(limit)
    unheld = float(overshoots[~held].max(initial=0))
    return Outcome(*found, float(overshoots[held].max()), float(times[0]), unheld)


def own_laws(gains: Gains, limits: tuple[float, float]) -> list[Law]:
    """Return the laws with each set point weight and tracking time; the calmest comes last."""
    pole = gains.filter_time / (1 + gains.filter_time)
    rate = abs(gains.ki / gains.kp)
    rates = dict.fromkeys(min(rate / x, 1.0) for x in reversed(_TRACKING))
    return [Law(*gains[:3], pole, *choice, *limits) for choice in product(_WEIGHTS, rates)]


def _within(
    design: Design, gains: Gains, limits: Array, laws: Laws, trials: _Trials
) -> Iterator[tuple[Gains, Law]]:
    """Yield what keeps the limits: the most integral action first, and then the quickest."""
    alternatives: list[Gains] = []
    for share in _INTEGRAL_SHARES.tolist():
        # With a choice of laws, other gains are only for plants that need much backing off.
        if share < (0.3 if len(laws(gains)) > 1 else 1):
            alternatives = alternatives or design.alternatives(gains)
        options, own = [], gains.scaled(1.0, share)
        # Less integral action needs less phase lead, and the input is then quieter.
        quieter = (own._replace(kd=own.kd * share**power) for power in (4, 2, 1))
        own = next(filter(design.allows, quieter), own) if own.kd and share < 1 else own
        for trial in own, *(x._replace(ki=own.ki) for x in alternatives):
            choices = laws(trial)
            for law in choices if trial is own else choices[-1:]:
                if (judged := trials.run(law, 0, limits)) is not None:
                    options.append(
                        (np.average(judged[1], weights=_COUNTS[: len(judged[1])]), trial, law)
                    )
        for _, trial, law in sorted(options, key=lambda x: x[0]):
            allowed = trial is own or design.allows(trial)
            if allowed and trials.hold_on_plausible_models(law, limits):
                yield trial, law
