"""Reasons why data cannot determine a model, each with its remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, special

from ..._utils.support import Array, printable
from ..evidence.candidate import Candidate
from ..records import Records
from ..solution import Alternatives, Solution
from .feedback import Feedback, steady_cycle
from .repeats import count_repeats

_SAMPLE = 50_000
_PURE = 0.005  # of an input's variance, that may be left beside a tone or a ramp
_BEFORE_STEP = 5  # readings, to show the level and that the plant was at rest
_FEW_SPARE = 10  # readings beyond the parameters, to measure the noise by
_LOOSE = 0.1  # deviation of a gain over its size
_NO_EFFECT = 1e-3  # the chance of an unrelated input seeming to explain as much
_GROWTH = 10.0  # e-folds over the record, for a fitted pole to count as unstable
_RINGING = 1.0  # energy after the longest chunk over that within it
_NONE, _ALL = np.s_[:0], np.s_[:]


class Names(NamedTuple):
    inputs: Sequence[str]
    outputs: Sequence[str]

    @classmethod
    def of(
        cls,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        n_inputs: int,
        n_outputs: int,
    ) -> Names:
        outputs = outputs or [f"output {n}" for n in range(n_outputs)]
        return cls(
            [*map(printable, inputs or map(str, range(n_inputs)))], [*map(printable, outputs)]
        )

    def readings(self, j: int) -> str:
        return "The readings" + f" of {self.outputs[j]}" * (len(self.outputs) > 1)


class Doubt(NamedTuple):
    message: str
    gains: Any = _NONE  # an index of the (outputs, inputs) gains that it leaves undetermined


def diagnose(solution: Solution, names: Names) -> Iterator[Doubt]:
    """Faults of the experiment first. They explain any fault of the fit, which is then left out."""
    best = solution.best
    data = best.source.sample(_SAMPLE, _SAMPLE)
    causes = [*_of_readings(best, names), *_of_inputs(best, names)]
    if solution.feedback == Feedback.FIXED_SET_POINT:
        message = (
            "An input is a fixed linear function of the readings: a controller held one set point. "
            "Then the data may not tell the plant from the controller's inverse. Move the set "
            "point, or add a test signal to the input."
        )
        causes.append(Doubt(message, _ALL))
    for column, name in enumerate(names.inputs):
        if period := steady_cycle(best.source, column, bool(solution.feedback)):
            message = (
                f"Input {name} switches in steady cycles of about {period:.0f} "
                "samples. They cannot show a slower mode, so the gain may be off by more than its "
                "interval. Move the set point now and then, or hold the input for longer."
            )
            causes.append(Doubt(message))
    if solution.despite_feedback:
        message = (
            "An input follows the readings, and no model that allows for such feedback fits them. "
            "This one reproduces the record best, but may partly describe what moves that input. "
            "Check it on a run in which every input is set freely."
        )
        causes.append(Doubt(message))
    if solution.feedback and _is_unstable(data, best):
        message = (
            "The plant seems unstable, and held only by feedback. Models here are stable, so this "
            "one is wrong. Identify the closed loop instead, with the set point as the input."
        )
        causes.append(Doubt(message, _ALL))
    if solution.alternatives is not None:
        causes += _of_alternatives(solution.alternatives, best, causes)
    yield from causes or (_of_fit(best, names) if solution.plausible else _of_grid_fit(best))


def limited_order(solution: Solution) -> Iterator[Doubt]:
    if solution.alternatives and solution.alternatives.more_poles:
        yield Doubt(
            f"The search stopped at order {solution.best.order}, its limit, and a higher one fits "
            "clearly better. Raise max_order, unless you want a simpler model than the data show."
        )


def worse_than_the_mean(percents: Sequence[float | None], names: Names) -> Iterator[Doubt]:
    for j, percent in enumerate(percents):
        if percent is not None and percent < 0:
            yield Doubt(
                f"{names.readings(j)} are fitted worse by the plant alone than by their mean "
                f"({percent:.0f}%), so they are mostly disturbance. Check the columns, add the "
                "inputs that are missing, or move the input or the set point further."
            )


def _of_alternatives(found: Alternatives, best: Candidate, causes: list[Doubt]) -> list[Doubt]:
    """Faults that only the default search can see. Other `causes` may explain its alternatives."""
    doubts, count = [], best.source.n_readings
    if found.delays is not None:
        delays = list(found.delays) if len(found.delays) > 1 else found.delays[0]
        message = (
            f"The readings answer sooner than delay= allows, so the model is distorted. They fit "
            f'far better with delay={delays}: pass that, or "auto".'
        )
        doubts.append(Doubt(message))
    if causes or doubts:
        return doubts
    if count < best.n_parameters + _FEW_SPARE:
        message = (
            f"There are only {count} readings for {best.n_parameters} unknowns, which is too few "
            "to tell a plant from chance. Record for longer."
        )
        return [Doubt(message, _ALL)]
    if found.integrator:
        message = (
            "The readings fit clearly better if the plant never settles, so its gain is a guess. "
            "If it is a level or a position, pass integrator=True; otherwise record for longer."
        )
        doubts.append(Doubt(message))
    return doubts


def _of_readings(best: Candidate, names: Names) -> Iterator[Doubt]:
    data = best.source
    innovations = [np.hypot(noise.white, noise.drive) for noise in best.noises]
    for j, seen in enumerate(data.seen):
        lower, upper = data.lower[j, seen], data.upper[j, seen]
        if (lower == lower[0]).all() and (upper == upper[0]).all():
            yield Doubt(
                f"{names.readings(j)} are constant, so they say nothing about the dynamics. Excite "
                "the plant more, or use a finer sensor.",
                j,
            )
        elif data.hides_gain[j]:
            cause = "an intercept can cancel it" if data.intercept else "it lies at zero"
            yield Doubt(
                f"{names.readings(j)} cross only one threshold and {cause}, so the gain cannot be "
                "identified; only the shape of the response can. Use a second threshold, or one "
                "away from zero with fit_intercept=False.",
                j,
            )
        elif repeats := count_repeats(data.one_output(j), innovations[j], best.fit.modes):
            yield Doubt(
                f"{names.readings(j)} repeat the one before {repeats} times, though they otherwise "
                "move by many levels: an export has filled in rows, or a link froze. Repeats give "
                "false resonances and a wrong gain. Keep one row for each reading, or mark "
                "repeated readings, and inputs that froze with them, as missing (NaN)."
            )
        elif _wraps(best, j):
            yield Doubt(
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


def _of_inputs(best: Candidate, names: Names) -> Iterator[Doubt]:
    data, varying = best.source, []
    changes = np.diff(data.inputs, axis=0) != 0
    changes[data.starts[(data.starts > 0) & (data.starts < data.n_samples)] - 1] = False
    for column, name in enumerate(names.inputs):
        moves, gains = np.flatnonzero(changes[:, column]) + 1, np.s_[:, column]
        if not len(moves):
            yield Doubt(
                f"Input {name} is constant in every chunk, so its effect cannot be told from that "
                "of the initial states. If it stepped just before the log began, pass its "
                "earlier value as rest=. Otherwise record it while it changes.",
                gains,
            )
            continue
        varying.append(column)
        first = data.starts[np.searchsorted(data.starts, moves[0], "right") - 1]
        before = data.seen[:, first : moves[0]].any(axis=0).sum()
        early = len(moves) == 1 and before < _BEFORE_STEP < data.n_samples / 3
        if early and not data.at_rest:
            yield Doubt(
                f"Input {name} steps only once, after {before} reading(s): too few to tell its "
                "effect from that of the initial state. If the plant was at rest, pass rest=True; "
                "otherwise record for longer before the step."
            )
        elif not _other_inputs_suffice(best, changes, column) and _is_single_tone(data, column):
            yield Doubt(
                f"Input {name} is a single tone (or a ramp), which fixes the response at one "
                "frequency only. Use steps, a sweep or a random input.",
                gains,
            )
    if len(varying) > 1 and data.n_samples > len(varying):
        inputs = data.inputs[:, varying]
        inputs -= inputs.mean(axis=0) * data.intercept
        inputs /= np.linalg.norm(inputs, axis=0)
        values, vectors = np.linalg.eigh(inputs.T @ inputs)
        if values[0] < 1e-12:
            tied = np.array(varying)[np.abs(vectors[:, values < 1e-12]).max(axis=1) > 1e-3]
            yield Doubt(
                f"Inputs {', '.join(names.inputs[n] for n in tied)} are linear combinations of one "
                "another, so their effects cannot be told apart. Leave the redundant ones out.",
                np.s_[:, tied],
            )


def _other_inputs_suffice(best: Candidate, changes: Array, column: int) -> bool:
    """With the poles known from another input, one frequency fixes two coefficients."""
    others = [n for n in np.flatnonzero(changes.any(axis=0)).tolist() if n != column]
    few = best.order + best.timings[column].direct <= 2
    return few and not all(_is_single_tone(best.source, n) for n in others)


def _is_single_tone(data: Records, column: int) -> bool:
    """Whether one sinusoid, or a line, leaves next to nothing of the input's longest chunks."""
    longest = np.argsort(-data.lengths, kind="stable")[:4]
    chunks = [data.inputs[data.starts[n] : data.starts[n + 1], column][:_SAMPLE] for n in longest]
    chunks = [u - u.mean() for u in chunks if len(u) >= 12]
    total = sum(u @ u for u in chunks)
    if not total:
        return False
    main = max(chunks, key=lambda u: u @ u)
    spectrum = np.abs(fft.rfft(main, 4 * len(main))) ** 2
    peak, width = spectrum.argmax(), np.pi / (2 * len(main))
    if spectrum[max(peak - 16, 0) : peak + 17].sum() < 0.8 * spectrum.sum():
        return False

    def left(omega: float) -> float:
        waves = (np.exp(1j * omega * np.arange(len(u))) for u in chunks)
        bases = (np.c_[x.real, x.imag, np.ones(len(x))] for x in waves)
        fits = (
            (x @ np.linalg.lstsq(x, u, rcond=None)[0] - u)
            for x, u in zip(bases, chunks, strict=True)
        )
        return float(sum(r @ r for r in fits))

    bounds = max(peak - 3, 0.01) * width, (peak + 3) * width
    return (
        optimize.minimize_scalar(left, bounds=bounds, options={"xatol": width / 200}).fun
        < _PURE * total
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
        if radius > np.exp(_GROWTH / data.longest) and left < own:
            return True
    return False


def _of_fit(best: Candidate, names: Names) -> Iterator[Doubt]:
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
        yield Doubt(message, np.s_[:, column])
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
            yield Doubt(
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
    """Whether the slow end of the response is in doubt: chunks may be short and yet fix it."""
    rng, region, horizon = np.random.RandomState(0), best.objective.region, best.data.longest
    assert region is not None
    draws = (
        best.gaussian.draw(rng.normal(size=len(best.gaussian.root)), region) for _ in range(20)
    )
    decays = np.log([1 - np.abs(dynamics.modes).max() for dynamics, _, _ in draws])
    return bool(
        decays.std() > _LOOSE or np.exp(decays.mean()) * 3 * horizon * best.data.n_chunks < 1
    )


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


def _of_grid_fit(best: Candidate) -> Iterator[Doubt]:
    if _tail(best) > 0.1:
        yield Doubt(
            f"The response rings on long after the longest chunk, of {best.data.longest} samples, "
            "so no reading supports that part of it. Use refine=True, or bound the poles with "
            "PoleRegion(settling_time=...)."
        )
