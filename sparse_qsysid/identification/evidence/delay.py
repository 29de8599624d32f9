"""Dead time: a scan of all lags for a rough value, then a local search for the exact one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from ..._utils.support import Array
from ..estimation.fit import outputs
from ..estimation.levenberg_marquardt import bounded_step, reduced_problem
from ..estimation.normal_equations import Quadratic
from ..records import Records, Timing
from .candidate import Candidate, lag_penalty

_SCANNED_CHUNKS = 16
_REACH = 0.6  # of the longest chunk: a later answer leaves too little of itself to be fitted
_CHANCE = 25.0  # the fall of squared error, in variances, that the best of many lags gets by luck
_ECHO = 0.7  # correlation
_ROUNDS = 12


def longest_lag(data: Records) -> int:
    return int(_REACH * (data.longest - 1))


def has_echo(candidate: Candidate) -> bool:
    """Whether an input resembles itself a lag earlier, so that no lag might do as well."""
    now, earlier = candidate.source.inputs, candidate.source.aligned(candidate.timings, 0).inputs
    now, earlier = now - now.mean(axis=0), earlier - earlier.mean(axis=0)
    alike = np.abs((now * earlier).sum(axis=0)) > _ECHO * (now**2).sum(axis=0)
    return bool((alike & [timing.lag > 0 for timing in candidate.timings]).any())


def scan_lags(candidate: Candidate) -> tuple[list[int], float]:
    """For each input, the lag at which one real pole best explains what the other inputs leave.

    Also the best of those poles. The cost is that of a few Fourier transforms, whatever the lag.
    """
    source, fit, lags, best = candidate.source, candidate.fit, [], (-1.0, 0.5)
    chunks = np.argsort(-source.lengths, kind="stable")[:_SCANNED_CHUNKS]
    chunks = chunks[source.lengths[chunks] > source.longest / 4]
    data = source.windows(source.starts[chunks], source.lengths[chunks])
    held, readings = data.aligned(candidate.timings, skip=0), data.interpolated()
    poles = np.append(0, np.exp(-1 / 3.0 ** np.arange(np.log(data.longest) / np.log(3) + 0.5)))
    passes = candidate.objective.terms(candidate.fit).passes
    filters = [_whitening(x.autoregression, x.moving_average) for x in passes]
    for column, timing in enumerate(candidate.timings):
        gains, static = fit.gains.copy(), fit.static.copy()
        gains[column] = static[:, np.flatnonzero(held.direct == column)] = 0
        others = outputs(fit.dynamics, gains, static, np.zeros((data.n_chunks, fit.order)), held)
        inputs = data.split(data.inputs[:, column])
        falls = np.array(
            [
                _falls(inputs, data.split(left), whitening, poles, data.integrator)
                for left, whitening in zip(readings - others, filters, strict=True)
            ]
        )
        by_lag = falls.max(axis=1).sum(axis=0)[: longest_lag(source) + 1]
        lag = int(by_lag.argmax())
        lag = lag if by_lag[lag] > _CHANCE else timing.lag
        lags.append(lag)
        best = max(best, (by_lag[lag], poles[falls[..., lag].sum(axis=0).argmax()]))
    return lags, best[1]


def _whitening(autoregression: Array, moving_average: Array) -> tuple[Array, Array]:
    """The Kalman filter at its mean gain, as a transfer function from output to innovation."""
    poles = np.roots(np.append(1, -moving_average[:, moving_average.shape[1] // 10 :].mean(axis=1)))
    return np.append(1, -autoregression), np.atleast_1d(
        np.poly(poles / np.maximum(np.abs(poles), 1))
    ).real


def _falls(
    inputs: list[Array],
    targets: list[Array],
    whitening: tuple[Array, Array],
    poles: Array,
    integrating: bool,
) -> Array:
    """The fall of squared error, in variances, for each pole and lag: (poles, lags)."""
    longest = max(map(len, inputs))
    products, energies = np.zeros((2, len(poles), longest))
    total = 1e-300
    for u, y in zip(inputs, targets, strict=True):
        if integrating:  # its changes are those of a stable plant
            y = np.diff(y, prepend=y[0])
            y = signal.lfilter([0.2], [1, -0.8], y)
            u = signal.lfilter([0.2], [1, -0.8], u - u[0])
        length, size = len(u), fft.next_fast_len(2 * len(u), real=True)
        y, u = signal.lfilter(*whitening, [y - y[0], u - u[0]])
        y -= y.mean()
        x = np.array([signal.lfilter([0, 1], [1, -pole], u) for pole in poles])
        spectrum = fft.rfft(y, size) * fft.rfft(x, size).conj()
        products[:, :length] += fft.irfft(spectrum, size)[:, :length]
        # A lag pushes the end of each response out of the chunk.
        energies[:, :length] += (np.cumsum(x**2, 1) - np.cumsum(x, 1) ** 2 / length)[:, ::-1]
        total += y @ y
    explained = products**2 / (energies + 1e-9 * energies[:, :1] + 1e-300) / total
    return -sum(map(len, inputs)) * np.log1p(-np.minimum(explained, 1 - 1e-12))


def refine_timings(
    candidate: Candidate, prompt: bool, scanned: list[int] | None = None, thorough: bool = False
) -> list[Candidate]:
    """Move each input's timing while the evidence grows. Returns all that were fitted, best first.

    Steps of every size are ranked at once, each with the poles free to follow: a delay that is one
    sample off costs a pole, so moving by one at fixed poles would stick. Ranking can miss, so
    `thorough` also fits the nearest lags in full. `prompt` allows a direct term at lag 0.
    """
    source, tried = candidate.source, {candidate.timings: candidate}
    columns, unfair = list(range(source.n_inputs)), set()
    for _ in range(_ROUNDS):
        moved = []
        for column in columns:
            options = _promising(candidate, column, prompt, scanned[column] if scanned else None)
            for timing in [*options, *(_nearest(candidate, column) if thorough else ())]:
                timings = (*candidate.timings[:column], timing, *candidate.timings[column + 1 :])
                if timings in tried or not source.aligned(timings).counts.all():
                    continue
                trial = candidate.moved_to(source, timings)
                trial = tried[timings] = trial.improved(candidate.nats + np.log(source.n_readings))
                if trial.criterion >= candidate.criterion:
                    continue
                if trial.criterion < candidate.criterion_beside(trial):
                    candidate = trial
                    moved.append(column)
                    break
                unfair.add(timings)
        columns, scanned = moved, None
    return sorted((x for key, x in tried.items() if key not in unfair), key=lambda x: x.criterion)


def _nearest(candidate: Candidate, column: int) -> list[Timing]:
    lag, direct = candidate.timings[column]
    step = max(lag // 12, 1)
    lags = (lag - step, lag - 2 * step if direct else lag + step) if lag else [0 if direct else 1]
    return [Timing(x, False) for x in lags if 0 <= x <= longest_lag(candidate.source)]


def _neighbours(now: Timing, top: int, prompt: bool, hint: int | None, few: bool) -> list[Timing]:
    steps = [1] if few else 2 ** np.arange(int(np.log2(max(now.lag / 2, 4))) + 1)
    lags = {0, now.lag, *(now.lag + sign * int(step) for step in steps for sign in (1, -1))}
    timings = {Timing(lag, False) for lag in lags | {hint or 0}}
    timings |= {
        Timing(lag, True)
        for lag in (now.lag, now.lag + (-1 if now.direct else 1), (hint or -1) + 1)
    }
    allowed = (x for x in timings - {now} if 0 <= x.lag <= top and (prompt or x.delay))
    return sorted(allowed)


def _promising(candidate: Candidate, column: int, prompt: bool, hint: int | None) -> list[Timing]:
    """The best two other timings, by least squares after one Gauss-Newton step of the poles."""
    source, fit, now = candidate.source, candidate.fit, candidate.timings
    options = _neighbours(now[column], longest_lag(source), prompt, hint, source.n_inputs > 8)
    # All are judged on the same readings, unless that would leave out many.
    skip = max([candidate.skip] + [x.lag for x in options if x.lag < source.longest / 8])
    common = candidate.source.times[source.times >= candidate.skip] >= skip
    problem = candidate.objective.quadratic(fit, 0.3)
    passes = tuple(x.without_noise() for x in problem.passes)
    problem = Quadratic(problem.output, problem.weights * common, problem.shift, passes)
    ridges, each = candidate.objective.ridges(fit), np.log(source.n_readings) / 2

    def cost(timings: tuple[Timing, ...]) -> float:
        data = source.aligned(timings, candidate.skip)
        objective = replace(candidate.objective, data=data, rim_weight=0.0)
        static = np.zeros((data.n_outputs, data.static.shape[1]))
        hessian, descent, value = reduced_problem(
            objective, replace(fit, static=static), problem, ridges
        )
        step = bounded_step(hessian, descent, 1.0) if len(descent) else descent
        penalty = each * static.size + lag_penalty(timings[column])
        return value - descent @ step + step @ hessian @ step / 2 + penalty

    costs = [cost((*now[:column], x, *now[column + 1 :])) for x in options]
    present = cost(now) if options else 0.0
    return [options[n] for n in np.argsort(costs)[:2] if costs[n] < present]
