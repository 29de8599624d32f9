"""From a model to an LQG controller: a search over the input's weight and the load's size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._control.controller import shared_fields
from .._control.plant import Response, integral_gain
from .._control.problem import Problem
from .._control.simulation import Bench
from .._utils.support import Array
from .._utils.threads import single_threaded_blas
from .._utils.wording import either
from ..curve import slopes_of
from ..identification.kernels import observer
from ..model import linear_part, model_in
from ..pid._design import Design
from ._controller import LQGController
from ._law import Law, regulator_of, response, steady_gain

# Of the plant's squared gain at the crossover of a PI controller; and of that controller's integral
# gain times the sensor's level.
_WEIGHTS = 10.0 ** np.arange(1.5, -3.6, -0.5)
_LOAD_STEPS, _BISECTIONS = (1e-2, 3e2), 8
_NEARLY = 0.8  # of the most integral action, within which the set point's response decides
_OVERSHOOT, _NOTABLE = 0.03, 0.05  # that counts as none, and that gets a filter or a note
_SET_POINT_TIMES = 0.5 * 1.5 ** np.arange(9)  # over the crossover frequency
_LITTLE = 1.3  # times a PI controller's integral gain
_MOST_STEPS = 200_000


class _Trial(NamedTuple):
    weight: float
    load_step: float
    integral: float  # its size, for each period
    jump: float
    response: Response


def tune_lqg(
    model: Any,
    *,
    limits: tuple[float, float] | str = "auto",
    period: Any = None,
    max_sensitivity: float = 1.6,
    coverage: float = 0.95,
    max_jump: float | str = "auto",
    input: int | str = 0,
    output: int | str = 0,
) -> LQGController:
    """Return a regulator and an observer, designed together to be safe on the plausible models.

    Of the designs with nearly the most integral action, it is the one that overshoots least, and
    then settles soonest. If that overshoots by over 5%, its set point is filtered. It feeds the
    other inputs forward, and undoes the model's curves.

    Parameters
    ----------
    model : LinearModel, HammersteinWienerModel or fitted estimator
    limits, period, max_sensitivity, coverage, max_jump, input, output
        As for `pid.tune_pid`.

    Raises
    ------
    ValueError
        Where `tune_pid` does.
    """
    model = model_in(model)
    with single_threaded_blas():
        problem = Problem.of(
            model,
            input,
            output,
            limits=limits,
            period=period,
            max_sensitivity=max_sensitivity,
            coverage=coverage,
            max_jump=max_jump,
        )
        design = for_pi = Design.of(problem)
        if problem.stretches:
            design = Design.of(_between_curves(problem))
        inner, pair = design.problem, (problem.output, problem.input)
        law = Law(model, pair, problem.ratio, 1.0, 1.0, problem.limits)
        trials = _safe_trials(design, law, _WEIGHTS)
        most = max(x.integral for x in trials) if trials else 0.0
        lively = [x for x in trials if x.integral > _NEARLY * most]
        for judged in _by_response(problem, law, lively, inner):
            if (margins := inner.margins(judged[0].response)).sensitivity <= max_sensitivity:
                break
        else:
            raise ValueError(
                f"No LQG controller keeps the sensitivity within {problem.max_sensitivity:g} on "
                f"this plant. Use {either('tune_pid', 'a PI controller')}."
            )
        trial, overshoot, settling = judged
        lag = 0.0
        if overshoot > _NOTABLE and (filtered := _set_point_filter(problem, law, trial, inner)):
            lag, overshoot, settling = filtered
        alone = _safe_trials(design.first(1), law, np.array([trial.weight]))
        ratio = trial.integral / abs(for_pi.pi().ki)
    notes = []
    if overshoot > _NOTABLE:
        notes.append(
            "No filter on the set point keeps the overshoot of every move within 5%. Ramp the set "
            "point, or try a PID controller."
        )
    if ratio < _LITTLE:
        notes.append(
            "It gains little over a PI controller, which is simpler: dead time or the model's "
            "uncertainty limits both."
        )
    fields = shared_fields(problem, margins, min(trial.integral / alone[0].integral, 1.0), notes)
    return LQGController(
        kind="LQG",
        model=model,
        input_weight=trial.weight,
        load_std=trial.load_step,
        integral_gain=design.responses.sign * trial.integral / problem.period,
        gain_over_pi=ratio,
        set_point_time=lag * problem.period,
        overshoot=overshoot,
        settling_time=settling * problem.period,
        jump=trial.jump * (problem.max_jump / inner.max_jump if np.isfinite(inner.max_jump) else 1),
        limited_by="max_jump" if trial.jump > 0.9 * inner.max_jump else "max_sensitivity",
        **fields,
    )


def _between_curves(problem: Problem) -> Problem:
    """Return the problem for the linear part, which is all that is left once curves are undone."""
    inner = replace(problem, model=linear_part(problem.model))
    into = problem.stretches[0]
    slope = float(np.median(slopes_of(into.curve)[into.covered]))
    return replace(inner, max_jump=problem.max_jump * slope * inner.level / problem.level)


def _safe_trials(design: Design, law: Law, weights: Array) -> list[_Trial]:
    """Return, for each weight, the design with the liveliest observer that keeps the bounds.

    The weights are relative if there are several.
    """
    problem = design.problem
    responses = design.responses
    model = law.filter
    pi = design.pi()
    if len(weights) > 1:
        crossover = np.array([problem.margins(pi.response).crossover])
        weights = weights * np.abs(problem.own[0].response(crossover)) ** 2
    omega, places = np.unique(responses.omega, return_inverse=True)
    level = max(model.sensors[0, observer.LEVEL], problem.level)

    @cache
    def kalman(load_step: float) -> Array:
        Q = model.Q.copy()
        Q[-1, -1] = load_step**2
        return steady_gain(model._replace(Q=Q))

    def safe(weight: float, regulator: Any, load_step: float) -> _Trial | None:
        try:
            path = partial(response, model, kalman(load_step), regulator)
        except (np.linalg.LinAlgError, ValueError):  # no stabilising solution was found
            return None
        at_once = abs(regulator.by_state @ kalman(load_step)) * problem.level
        # Its integral action is left out of the noise, as a PID controller's is.
        integral = integral_gain(path, problem.lowest)
        swing = problem.noise_swing(
            lambda x: path(x) + integral / np.expm1(-1j * x), design.noise_above
        )
        if max(at_once, swing) > problem.max_jump or not responses.allow(
            path(omega)[places].reshape(responses.omega.shape)
        ):
            return None
        return _Trial(weight, load_step, abs(integral), max(at_once, swing), path)

    trials = []
    for weight in weights.tolist():
        try:
            regulator = regulator_of(model, weight, law.limits)
        except (np.linalg.LinAlgError, ValueError):
            continue
        low, high = np.multiply(_LOAD_STEPS, abs(pi.ki) * level)
        trials.append(_bisect(partial(safe, weight, regulator), low, high))
    return [x for x in trials if x is not None]


def _bisect(safe: Callable[[float], _Trial | None], low: float, high: float) -> _Trial | None:
    """Return the safe trial with the highest argument, by bisection of its logarithm."""
    best = None
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        trial = safe(middle)
        best, low, high = (trial, middle, high) if trial else (best, low, middle)
    return best


def _by_response(
    problem: Problem, law: Law, trials: list[_Trial], inner: Problem
) -> list[tuple[_Trial, float, float]]:
    """Return each trial with its overshoot and settling time, the best first."""
    judged = [(trial, *_simulate(problem, law, trial, inner)) for trial in trials]
    return sorted(judged, key=lambda x: (max(x[1], _OVERSHOOT), x[2], -x[0].integral))


def _set_point_filter(
    problem: Problem, law: Law, trial: _Trial, inner: Problem
) -> tuple[float, float, float] | None:
    """Return the shortest time constant that ends the overshoot, what is left, and the settling.

    Times are in periods. It is None if no filter ends the overshoot.
    """
    for lag in (_SET_POINT_TIMES / inner.margins(trial.response).crossover).tolist():
        overshoot, settling = _simulate(problem, law, trial, inner, lag)
        if overshoot <= _OVERSHOOT:
            return lag, overshoot, settling
    return None


def _simulate(
    problem: Problem, law: Law, trial: _Trial, inner: Problem, lag: float = 0.0
) -> tuple[float, float]:
    """Return the worst overshoot and the large move's settling time, with the set point's `lag`."""
    bench = Bench(problem.model, problem.input, problem.output, problem.limits, problem.ratio)
    crossover = inner.margins(trial.response).crossover
    loads = np.zeros(int(min(20 / crossover + 4 * (inner.own[0].slowest + lag), _MOST_STEPS)))
    law = replace(law, weight=trial.weight, load_step=trial.load_step, pole=lag / (1 + lag))
    results = []
    for move in bench.moves(crossover):
        rig = bench.rig(problem.model, move, move.through_sensor)
        results.append(move.judge(law.run(rig, move.first, loads + move.set_point, loads)[0]))
    return float(max(overshoot for overshoot, _ in results)), float(results[0][1])
