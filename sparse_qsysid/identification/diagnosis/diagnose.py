"""The reasons why the data cannot determine a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..checks.feedback import Feedback
from ..checks.repeats import count_repeats
from ..evidence.alternatives import Alternatives
from ..evidence.candidate import Candidate
from ..records import Records
from ..solution import Solution
from ..time_scales import outlasts, time_constants
from .cycles import of_cycles
from .excitation import of_inputs
from .findings import EVERY_GAIN, Cause, Finding

_SAMPLE = 50_000
_FEW_SPARE = 10  # readings beyond the parameters, to measure the noise by
_LOOSE = 0.1  # deviation of a time constant over its size
_NO_EFFECT = 1e-3  # the chance of an unrelated input seeming to explain as much
_GROWTH = 10.0  # e-folds over the record, for a fitted pole to count as unstable
_BETTER = 0.92  # of the model's prediction error; a slow plant also gives a root just beyond 1
_RINGING, _GRID_RINGING = 1.0, 0.1  # energy after the longest chunk over that within it


def diagnose(solution: Solution) -> Iterator[Finding]:
    """Yield the faults of the experiment, or if it has none, those of the fit."""
    best, feedback = solution.best, solution.feedback
    causes = [*_of_readings(best), *of_inputs(best)]
    if feedback == Feedback.FIXED_SET_POINT:
        causes.append(Finding(Cause.FIXED_SET_POINT, undetermined=EVERY_GAIN))
    if feedback and solution.refitted:
        causes.append(Finding(Cause.REFITTED_UNDER_FEEDBACK))
    if feedback and _is_unstable(best.data.sample(_SAMPLE, _SAMPLE), best):
        causes.append(Finding(Cause.UNSTABLE, undetermined=EVERY_GAIN))
    if solution.alternatives is not None:
        causes += _of_alternatives(solution.alternatives, best, explained=bool(causes))
    if not causes and solution.plausible:
        causes += _of_fit(best)
    elif not causes and _tail(best) > _GRID_RINGING:
        causes.append(Finding(Cause.RINGING_GRID, figures=(best.aligned.longest,)))
    yield from causes
    # Cycles hide what is slow but distort nothing, so they excuse no other fault.
    yield from of_cycles(best, bool(feedback))


def limited_order(solution: Solution) -> Iterator[Finding]:
    if solution.alternatives and solution.alternatives.more_poles:
        yield Finding(Cause.ORDER_LIMIT, figures=(solution.best.order,))


def worse_than_the_mean(percents: Sequence[float | None]) -> Iterator[Finding]:
    for j, percent in enumerate(percents):
        if percent is not None and percent < 0:
            yield Finding(Cause.WORSE_THAN_THE_MEAN, j, figures=(percent,))


def _of_alternatives(found: Alternatives, best: Candidate, explained: bool) -> list[Finding]:
    """Return the faults that only the default search sees, unless they are `explained`."""
    if found.delays is not None:
        return [Finding(Cause.SHORTER_DELAY, figures=found.delays)]
    if explained:
        return []
    if (count := best.data.n_readings) < best.n_parameters + _FEW_SPARE:
        figures = count, best.n_parameters
        return [Finding(Cause.TOO_FEW_READINGS, figures=figures, undetermined=EVERY_GAIN)]
    return [Finding(Cause.INTEGRATOR)] * found.integrator


def _of_readings(best: Candidate) -> Iterator[Finding]:
    data, intercept = best.data, best.structure.intercept
    for j, seen in enumerate(data.seen):
        lower, upper = data.lower[j, seen], data.upper[j, seen]
        if (lower == lower[0]).all() and (upper == upper[0]).all():
            yield Finding(Cause.CONSTANT_READINGS, j, undetermined=j)
        elif data.hides_gain(intercept)[j]:
            yield Finding(Cause.ONE_THRESHOLD, j, figures=(intercept,), undetermined=j)
        elif repeats := count_repeats(
            data.one_output(j), best.noises[j].innovation, best.fit.modes
        ):
            yield Finding(Cause.REPEATED_READINGS, j, figures=(repeats,))
        elif _wraps(best, j):
            yield Finding(Cause.WRAPPED_READINGS, j, undetermined=j)


def _wraps(best: Candidate, j: int) -> bool:
    """Return whether the readings jump from end to end, among small steps and unlike the plant."""
    data = best.aligned.one_output(j)
    rows = np.flatnonzero(data.seen[0])
    values = data.typical_outputs()[0, rows]
    within = np.diff(np.searchsorted(data.starts, rows, "right")) == 0
    steps = np.diff(values)[within]
    span = np.ptp(values) if len(values) else 0.0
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
    """Return whether an ARX model is unstable, and predicts better than `best`."""
    memory, readings = 6, data.interpolated()
    data = data.lagged([max(lag - 2, 0) for lag in best.structure.lags], skip=0)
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


def _of_fit(best: Candidate) -> Iterator[Finding]:
    fit, data = best.fit, best.aligned
    idle = [column for column in range(data.n_inputs) if not _has_effect(best, column)]
    error = best.error if len(idle) == data.n_inputs else 1.0  # or other inputs made the fit
    for column in idle:
        inputs = data.inputs[:_SAMPLE, column]
        jittery = best.disturbance_order and np.var(np.diff(inputs)) > np.var(inputs)
        cause = Cause.JITTERY_INPUT if jittery else Cause.IDLE_INPUT
        yield Finding(cause, inputs=(column,), figures=(error,), undetermined=np.s_[:, column])
    if len(idle) == data.n_inputs or not outlasts(fit.modes, data.longest).any():
        return
    if (outlasts(fit.modes, data.n_samples).any() or _tail(best) > _RINGING) and _is_loose(best):
        slowest = fit.modes[np.abs(fit.modes).argmax()]
        may_integrate = (
            np.abs(np.angle(slowest)) * data.longest < 1 and not data.structure.integrator
        )
        yield Finding(
            Cause.SLOW_MODE, figures=(time_constants(slowest), data.longest, may_integrate)
        )


def _has_effect(best: Candidate, column: int) -> bool:
    fit, data = best.fit, best.aligned
    own = np.zeros(fit.Bt.shape, dtype=bool), np.zeros(fit.static.shape, dtype=bool)
    own[0][column] = own[1][:, data.structure.feedthrough_terms(column)] = True
    rows = np.eye(len(fit.coefficients))[np.concatenate([x.ravel() for x in own])]
    return (
        len(rows) > 0 and special.chdtrc(len(rows), best.gaussian.significance(rows)) < _NO_EFFECT
    )


def _is_loose(best: Candidate) -> bool:
    """Return whether the slowest time constant is uncertain. Short chunks may yet fix it."""
    decays = np.log([1 - np.abs(dynamics.modes).max() for dynamics, _, _ in best.draws()])
    reach = 3 * best.aligned.longest * best.aligned.n_chunks
    return bool(decays.std() > _LOOSE or np.exp(decays.mean()) * reach < 1)


def _tail(best: Candidate) -> float:
    """Return the energy of the impulse response after the longest chunk, over that within it."""
    size = best.fit.dynamics.n_stable
    B = best.fit.Bt[: best.aligned.n_inputs, :size].T
    later = np.linalg.matrix_power(best.fit.dynamics.stable[0], best.aligned.longest) @ B
    within = (
        np.sum(B**2)
        - np.sum(later**2)
        + np.sum(best.fit.static[:, : len(best.structure.feedthrough_inputs)] ** 2)
    )
    return float(np.sum(later**2) / max(within, 1e-300))
