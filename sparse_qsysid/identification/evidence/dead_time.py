"""Dead time: a scan of all lags for a rough value, then a local search for the exact one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from ..._utils.filters import lfilter
from ..._utils.support import Array
from ..estimation.damping import bounded_step
from ..estimation.fit import outputs
from ..estimation.levenberg_marquardt import reduced_problem
from ..estimation.normal_equations import Quadratic
from ..records import Records
from ..structure import Timing
from .candidate import Candidate
from .penalties import dead_time_penalty

_SCANNED_CHUNKS = 16
_REACH = 0.6  # of the longest chunk: a later answer leaves too little of itself to be fitted
_CHANCE = 25.0  # the fall of squared error, in variances, that the best of many lags gets by luck
_NEARLY = 0.9  # of what the best lag explains
# Of log evidence; such a timing is fitted even if it loses, since the bands should count it.
_AS_GOOD = 2.0
_SLIGHT = 0.002  # of the innovations' variance
_FLAT = 0.5  # of log evidence; lags that differ by less need not be told apart
_STRIDES, _MOST = 8, 3  # the first stride is this part of the lag; timings that are fitted


def longest_lag(data: Records) -> int:
    return int(_REACH * (data.longest - 1))


def scan_lags(candidate: Candidate, columns: Sequence[int]) -> tuple[list[int], float]:
    """Return, for each of `columns`, the lag at which one real pole explains most of what is left.

    Also the best of those poles. The cost is that of a few Fourier transforms, whatever the lag.
    """
    source, fit, best = candidate.data, candidate.fit, (-1.0, 0.5)
    lags = [timing.lag for timing in candidate.timings]
    chunks = np.argsort(-source.lengths, kind="stable")[:_SCANNED_CHUNKS]
    chunks = chunks[source.lengths[chunks] > source.longest / 4]
    data = source.windows(source.starts[chunks], source.lengths[chunks])
    held = candidate.structure.align(data, skip=0)
    readings = data.interpolated()
    poles = np.append(0, np.exp(-1 / 3.0 ** np.arange(np.log(data.longest) / np.log(3) + 0.5)))
    passes = candidate.objective.terms(candidate.fit).passes
    filters = [_whitening(x.autoregression, x.moving_average) for x in passes]
    for column in columns:
        Bt, static = fit.Bt.copy(), fit.static.copy()
        Bt[column] = static[:, held.structure.feedthrough_terms(column)] = 0
        others = outputs(fit.dynamics, Bt, static, np.zeros((data.n_chunks, fit.order)), held)
        inputs = data.split(data.inputs[:, column])
        falls = np.array(
            [
                _falls(inputs, data.split(left), whitening, poles, held.structure.integrator)
                for left, whitening in zip(readings - others, filters, strict=True)
            ]
        )
        by_lag = falls.max(axis=1).sum(axis=0)[: longest_lag(source) + 1]
        lag = _first_peak(by_lag, data.n_samples * data.n_outputs)
        lag = lags[column] = lag if by_lag[lag] > _CHANCE else lags[column]
        best = max(best, (by_lag[lag], poles[falls[..., lag].sum(axis=0).argmax()]))
    return lags, best[1]


def _first_peak(falls: Array, n_readings: int) -> int:
    """Return the lag of the earliest peak that explains nearly as much as the highest.

    An input that repeats is matched as well by a lag that is longer by its period.
    """
    explained = -np.expm1(-falls / n_readings)
    near = np.append(explained >= _NEARLY * explained.max(), False)
    begin = int(near.argmax())
    return begin + int(falls[begin : begin + max(int(near[begin:].argmin()), 1)].argmax())


def _whitening(autoregression: Array, moving_average: Array) -> tuple[Array, Array]:
    """Return the Kalman filter at its mean gain, as a transfer function to the innovation."""
    poles = np.roots(np.append(1, -moving_average[:, moving_average.shape[1] // 10 :].mean(axis=1)))
    stable = poles / np.maximum(np.abs(poles), 1)
    return np.append(1, -autoregression), np.atleast_1d(np.poly(stable)).real


def _falls(
    inputs: list[Array],
    targets: list[Array],
    whitening: tuple[Array, Array],
    poles: Array,
    integrating: bool,
) -> Array:
    """Return the fall of squared error, in variances, for each pole and lag: (poles, lags)."""
    longest = max(map(len, inputs))
    products, energies = np.zeros((2, len(poles), longest))
    total = 1e-300
    for u, y in zip(inputs, targets, strict=True):
        if integrating:  # its changes are those of a stable plant
            y = np.diff(y, prepend=y[0])
            y = lfilter([0.2], [1, -0.8], y)
            u = lfilter([0.2], [1, -0.8], u - u[0])
        length = len(u)
        size = fft.next_fast_len(2 * len(u), real=True)
        y, u = lfilter(*whitening, [y - y[0], u - u[0]])
        y -= y.mean()
        x = np.array([lfilter([0, 1], [1, -pole], u) for pole in poles])
        spectrum = fft.rfft(y, size) * fft.rfft(x, size).conj()
        products[:, :length] += fft.irfft(spectrum, size)[:, :length]
        # A lag pushes the end of each response out of the chunk.
        energies[:, :length] += (np.cumsum(x**2, 1) - np.cumsum(x, 1) ** 2 / length)[:, ::-1]
        total += y @ y
    explained = products**2 / (energies + 1e-9 * energies[:, :1] + 1e-300) / total
    return -sum(map(len, inputs)) * np.log1p(-np.minimum(explained, 1 - 1e-12))


def promising_timings(
    candidate: Candidate, scan: bool, feedthrough: bool
) -> list[tuple[Timing, ...]]:
    """Return promising timings, best first, near the present lags or those of a `scan`.

    With several inputs, the first moves all that gain by it at once. `feedthrough` allows that
    at lag 0.
    """
    now = candidate.timings
    columns = _mistimed_inputs(candidate) if candidate.is_large else range(len(now))
    hints = scan_lags(candidate, columns)[0] if scan and columns else [x.lag for x in now]
    singles, together = [], list(now)
    for column in columns:
        changes = _cost_changes(candidate, column, hints[column], feedthrough)
        for rank, timing in enumerate(sorted(changes, key=changes.__getitem__)[:2]):
            if changes[timing] < _AS_GOOD:
                singles.append((changes[timing], (*now[:column], timing, *now[column + 1 :])))
            if not rank and changes[timing] < 0:
                together[column] = timing
    ranked = [tuple(together), *(timings for _, timings in sorted(singles))]
    return [x for x in dict.fromkeys(ranked) if x != now][:_MOST]


def _mistimed_inputs(candidate: Candidate) -> Sequence[int]:
    """Return the inputs whose changes the innovations follow noticeably, at any lag."""
    data = candidate.data
    terms = candidate.objective.terms(candidate.fit)
    innovations = np.nan_to_num(candidate.spread_out(terms.innovations))
    changes = np.diff(data.inputs, axis=0, prepend=data.inputs[:1]).T * (data.times > 0)
    size = fft.next_fast_len(data.n_samples + data.longest, real=True)
    left, moves = (
        fft.rfft(x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-300), size)
        for x in (innovations, changes)
    )
    peaks = (
        np.max(fft.irfft(left * x.conj(), size)[:, : longest_lag(data) + 1] ** 2) for x in moves
    )
    limit = max(2 * _CHANCE / data.n_samples, _SLIGHT)
    return [column for column, peak in enumerate(peaks) if peak > limit]


def _cost_changes(
    candidate: Candidate, column: int, hint: int, feedthrough: bool
) -> dict[Timing, float]:
    """Return, for some other timings of one input, what each would add to the criterion.

    That is by least squares after one Gauss-Newton step of the poles: a delay that is one sample
    off costs a pole, so a search at fixed poles would stick.
    """
    source, fit, now = candidate.data, candidate.fit, candidate.timings
    lag, at_once = now[column]
    # All are judged on the same readings, unless that would leave out many.
    reach = max(x for x in (0, lag + 2, 2 * lag, hint) if x < source.longest / 8)
    skip = max(candidate.skip, reach * (not candidate.structure.at_rest))
    common = source.times[source.times >= candidate.skip] >= skip
    problem = candidate.objective.quadratic(fit, 0.3)
    passes = tuple(x.without_noise() for x in problem.passes)
    problem = Quadratic(problem.output, problem.weights * common, problem.shift, passes)
    ridges = candidate.objective.ridges(fit)
    each = np.log(source.n_readings) / 2
    costs: dict[Timing, float] = {}

    def cost(timing: Timing) -> float:
        allowed = 0 <= timing.lag <= longest_lag(source) and (feedthrough or timing.delay)
        if timing != now[column] and (
            not allowed or (timing.feedthrough and candidate.structure.all_pole)
        ):
            return np.inf
        if timing not in costs:
            timings = (*now[:column], timing, *now[column + 1 :])
            data = candidate.structure._replace(timings=timings).align(source, candidate.skip)
            objective = replace(candidate.objective, data=data, rim_weight=0.0)
            static = np.zeros((data.n_outputs, data.static.shape[1]))
            hessian, descent, value = reduced_problem(
                objective, replace(fit, static=static), problem, ridges
            )
            step = bounded_step(hessian, descent, 1.0) if len(descent) else descent
            value += step @ hessian @ step / 2 - descent @ step
            costs[timing] = value + each * static.size + dead_time_penalty(timing)
        return costs[timing]

    present, stride = cost(now[column]), max(lag // _STRIDES, 1)
    best = min((lag, hint, 0), key=lambda x: cost(Timing(x, False)))
    while stride:  # a pattern search, whose stride doubles after a success and halves otherwise
        costs_near = {x: cost(Timing(x, False)) for x in (best, best - stride, best + stride)}
        moved = min(costs_near, key=costs_near.__getitem__)
        if max(costs_near.values()) < costs_near[best] + _FLAT and moved == best:
            break
        best, stride = moved, 2 * stride if moved != best else stride // 2
    for x in {best, best + 1, lag - at_once}:
        cost(Timing(x, True))
    return {timing: x - present for timing, x in costs.items() if timing != now[column]}
