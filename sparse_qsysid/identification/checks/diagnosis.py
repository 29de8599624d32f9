"""Reasons why data cannot determine a model, each with its remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..evidence.candidate import Candidate
from ..records import Records
from ..solution import Alternatives, Solution
from .cycles import of_cycles
from .excitation import of_inputs
from .feedback import Feedback
from .findings import EVERY_GAIN, Finding, Names
from .repeats import count_repeats

_SAMPLE = 50_000
_FEW_SPARE = 10  # readings beyond the parameters, to measure the noise by
_LOOSE = 0.1  # deviation of a time constant over its size
_NO_EFFECT = 1e-3  # the chance of an unrelated input seeming to explain as much
_GROWTH = 10.0  # e-folds over the record, for a fitted pole to count as unstable
_BETTER = 0.92  # of the model's prediction error; a slow plant also gives a root just beyond 1
_RINGING = 1.0  # energy after the longest chunk over that within it


def diagnose(solution: Solution, names: Names) -> Iterator[Finding]:
    """Faults of the experiment first. They explain any fault of the fit, which is then left out."""
    best = solution.best
    data = best.source.sample(_SAMPLE, _SAMPLE)
    causes = [*_of_readings(best, names), *of_inputs(best, names)]
    if solution.feedback == Feedback.FIXED_SET_POINT:
        message = (
            "An input is a fixed linear function of the readings: a controller held one set point. "
            "Then the data may not tell the plant from the controller's inverse. Move the set "
            "point, or add a test signal to the input."
        )
        causes.append(Finding(message, EVERY_GAIN))
    if solution.despite_feedback:
        message = (
            "An input follows the readings, and no model that allows for such feedback fits them. "
            "This one reproduces the record best, but may partly describe what moves that input. "
            "Check it on a run in which every input is set freely."
        )
        causes.append(Finding(message))
    if solution.feedback and _is_unstable(data, best):
        message = (
            "The plant seems unstable, and held only by feedback. Models here are stable, so this "
            "one is wrong. Identify the closed loop instead, with the set point as the input."
        )
        causes.append(Finding(message, EVERY_GAIN))
    if solution.alternatives is not None:
        causes += _of_alternatives(solution.alternatives, best, causes)
    yield from causes or (_of_fit(best, names) if solution.plausible else _of_grid_fit(best))
    # Cycles hide what is slow but distort nothing, so they excuse no other fault.
    yield from of_cycles(best, names, bool(solution.feedback))


def limited_order(solution: Solution) -> Iterator[Finding]:
    if solution.alternatives and solution.alternatives.more_poles:
        yield Finding(
            f"The search stopped at order {solution.best.order}, its limit, and a higher one fits "
            "clearly better. Raise max_order, unless you want a simpler model than the data show."
        )


def worse_than_the_mean(percents: Sequence[float | None], names: Names) -> Iterator[Finding]:
    for j, percent in enumerate(percents):
        if percent is not None and percent < 0:
            yield Finding(
                f"{names.readings(j)} are fitted worse by the plant alone than by their mean "
                f"({percent:.0f}%), so they are mostly disturbance. Check the columns, add the "
                "inputs that are missing, or move the input or the set point further."
            )


def _of_alternatives(found: Alternatives, best: Candidate, causes: list[Finding]) -> list[Finding]:
    """Faults that only the default search can see. Other `causes` may explain its alternatives."""
    doubts, count = [], best.source.n_readings
    if found.delays is not None:
        delays = list(found.delays) if len(found.delays) > 1 else found.delays[0]
        message = (
            f"The readings answer sooner than delay= allows, so the model is distorted. They fit "
            f'far better with delay={delays}: pass that, or "auto".'
        )
        doubts.append(Finding(message))
    if causes or doubts:
        return doubts
    if count < best.n_parameters + _FEW_SPARE:
        message = (
            f"There are only {count} readings for {best.n_parameters} unknowns, which is too few "
            "to tell a plant from chance. Record for longer."
        )
        return [Finding(message, EVERY_GAIN)]
    if found.integrator:
        message = (
            "The readings fit clearly better if the plant never settles, so its gain is a guess. "
            "If it is a level or a position, pass integrator=True; otherwise record for longer."
        )
        doubts.append(Finding(message))
    return doubts


def _of_readings(best: Candidate, names: Names) -> Iterator[Finding]:
    data = best.source
    innovations = [np.hypot(noise.white, noise.drive) for noise in best.noises]
    for j, seen in enumerate(data.seen):
        lower, upper = data.lower[j, seen], data.upper[j, seen]
        if (lower == lower[0]).all() and (upper == upper[0]).all():
            yield Finding(
                f"{names.readings(j)} are constant, so they say nothing about the dynamics. Excite "
                "the plant more, or use a finer sensor.",
                j,
            )
        elif data.hides_gain[j]:
            cause = "an intercept can cancel it" if data.intercept else "it lies at zero"
            yield Finding(
                f"{names.readings(j)} cross only one threshold and {cause}, so the gain cannot be "
                "identified; only the shape of the response can. Use a second threshold, or one "
                "away from zero with fit_intercept=False.",
                j,
            )
        elif repeats := count_repeats(data.one_output(j), innovations[j], best.fit.modes):
            yield Finding(
                f"{names.readings(j)} repeat the one before {repeats} times, though they otherwise "
                "move by many levels: an export has filled in rows, or a link froze. Repeats give "
                "false resonances and a wrong gain. Keep one row for each reading, or mark "
                "repeated readings, and inputs that froze with them, as missing (NaN)."
            )
        elif _wraps(best, j):
            yield Finding(
                f"{names.readings(j)} jump across their whole range, as a count or an angle does "
                "when it wraps. Unwrap them first, with numpy.unwrap(z, period=...); a position "
                "then needs integrator=True.",
                j,
            )


def _wraps(best: Candidate, j: int) -> bool:
    """Jumps from one end to the other, which are rare among small steps and not the plant's."""
    data = best.data.one_output(j)
    rows = np.flatnonzero(data.seen[0])
    values = data.typical_outputs()[0, rows]
    within = np.diff(np.searchsorted(data.starts, rows, "right")) == 0
    steps, span = np.diff(values)[within], np.ptp(values) if len(values) else 0.0
    jumps = np.abs(steps) > 0.7 * span
    if not jumps.any() or jumps.mean() > 0.2 or span < 8 * data.finest_cells[0]:
        return False
    unexplained = np.abs(steps - np.diff(best.fit.output[j, rows])[within])[jumps] > 0.5 * span
    # A glitch comes straight back.
    returning = np.mean(np.diff(np.flatnonzero(jumps), prepend=-9) == 1) > 0.3
    return bool(
        unexplained.mean() > 0.5 and not returning and np.abs(steps[~jumps]).max() < 0.35 * span
    )


def _is_unstable(data: Records, best: Candidate) -> bool:
    """Whether a plain regression on the past, which may be unstable, is so and predicts better."""
    memory, readings = 6, data.interpolated()
    data = data.aligned([x._replace(lag=max(x.lag - 2, 0)) for x in best.timings], skip=0)
    rows = np.flatnonzero(data.times >= memory + best.skip)
    if len(rows) < 20 * memory * (1 + data.n_inputs):
        return False
    past = rows[:, None] - np.arange(1, memory + 1)
    variances = best.objective.terms(best.fit).variance
    errors = np.median(variances, axis=1) + data.finest_cells**2 / 12
    for y, seen, own in zip(readings, data.seen, errors, strict=True):
        table = np.c_[y[past], data.inputs[past].reshape(len(rows), -1), np.ones(len(rows))]
        kept = seen[rows]
        coefficients = np.linalg.lstsq(table[kept], y[rows][kept], rcond=None)[0]
        radius = np.abs(np.roots([1, *-coefficients[:memory]])).max(initial=0)
        left = np.var(table[kept] @ coefficients - y[rows][kept])
        if radius > np.exp(_GROWTH / data.longest) and left < _BETTER * own:
            return True
    return False


def _of_fit(best: Candidate, names: Names) -> Iterator[Finding]:
    fit, data = best.fit, best.data
    idle = [column for column in range(data.n_inputs) if not _has_effect(best, column)]
    for column in idle:
        inputs = data.inputs[:_SAMPLE, column]
        jittery = best.disturbance_order and np.var(np.diff(inputs)) > np.var(inputs)
        cause = (
            "It looks like a constant with a little noise on it. Move it, in steps or at random"
            if jittery
            else "Check that it is the right column and that its clock is right; move it further, "
            "or leave it out"
        )
        message = f"Input {names.inputs[column]} explains nothing of the readings. {cause}."
        yield Finding(message, np.s_[:, column])
    if len(idle) == data.n_inputs or not len(fit.modes):
        return
    slowest = fit.modes[np.abs(fit.modes).argmax()]
    time_constant = -1 / np.log(max(abs(slowest), 1e-9))
    if time_constant > data.longest and (time_constant > data.n_samples or _tail(best) > _RINGING):
        creeping = np.abs(np.angle(slowest)) * data.longest < 1
        remedy = (
            "If the plant is a level or a position, pass integrator=True; otherwise record for "
            "longer"
            if creeping and not data.integrator
            else "Record for longer, or bound it with PoleRegion(settling_time=...)"
        )
        if _is_loose(best):
            yield Finding(
                f"A time constant of {time_constant:.3g} samples is beyond the longest chunk, of "
                f"{data.longest}, so the response after that is a guess. {remedy}."
            )


def _has_effect(best: Candidate, column: int) -> bool:
    fit, data = best.fit, best.data
    own = np.zeros(fit.gains.shape, dtype=bool), np.zeros(fit.static.shape, dtype=bool)
    own[0][column] = own[1][:, np.flatnonzero(data.direct == column)] = True
    rows = np.eye(len(fit.coefficients))[np.concatenate([x.ravel() for x in own])]
    return (
        len(rows) > 0 and special.chdtrc(len(rows), best.gaussian.significance(rows)) < _NO_EFFECT
    )


def _is_loose(best: Candidate) -> bool:
    """Whether the slow end of the response is uncertain: chunks may be short and yet fix it."""
    decays = np.log([1 - np.abs(dynamics.modes).max() for dynamics, _, _ in best.draws()])
    reach = 3 * best.data.longest * best.data.n_chunks
    return bool(decays.std() > _LOOSE or np.exp(decays.mean()) * reach < 1)


def _tail(best: Candidate) -> float:
    """The energy of the impulse response after the longest chunk, over that within it."""
    size = best.fit.dynamics.n_stable
    gains = best.fit.gains[: best.data.n_inputs, :size].T
    later = np.linalg.matrix_power(best.fit.dynamics.stable[0], best.data.longest) @ gains
    within = (
        np.sum(gains**2)
        - np.sum(later**2)
        + np.sum(best.fit.static[:, : len(best.data.direct)] ** 2)
    )
    return float(np.sum(later**2) / max(within, 1e-300))


def _of_grid_fit(best: Candidate) -> Iterator[Finding]:
    if _tail(best) > 0.1:
        yield Finding(
            f"The response rings on long after the longest chunk, of {best.data.longest} samples, "
            "so no reading supports that part of it. Use refine=True, or bound the poles with "
            "PoleRegion(settling_time=...)."
        )
