"""The nearest gain with lags and a dead time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.support import Array, printable
from ..identification.kernels.state_space import simulate
from ..identification.system import System
from ._description import interval, with_interval

_CLOSE = 0.05  # of the response's size
_NEEDLESS = 0.01  # an error so small needs no further lag
_POINTS, _MAX_POINTS = 150, 100_000
_COVERAGE = 0.95
_SETTLED = 1e-5
_LEAD = 10  # samples
# The parameters: the dead time and the log of the lags' sum, both over the horizon, and
# 4 t1 t2 / (t1 + t2)^2, in which the response is smooth even where the two lags meet.
_LOW, _HIGH = np.array([0, -14, 1e-9]), np.array([1, 5, 1 - 1e-5])


@dataclass(frozen=True, repr=False)
class ProcessModel:
    """``gain exp(-dead_time s) / ((t1 s + 1) (t2 s + 1))``, or ``slope / s`` in the gain's place.

    Get one from `LinearModel.process_model`. Times are in seconds if the sample time is known, and
    else in samples. The input is taken as held between samples.

    Attributes
    ----------
    gain : float
        Infinite for an integrator.
    slope : float
        An integrator's rate of change for a unit of input, and otherwise zero.
    time_constants : tuple of float
        The longest first.
    dead_time : float
    error : float
        The largest difference from the full step response, over the size of that response.
    intervals : dict or None
        95% limits of "gain" or "slope", "time constant 1", "time constant 2" and "dead time".
    sample_time : float or None
    name : str
    """

    gain: float
    slope: float
    time_constants: tuple[float, ...]
    dead_time: float
    error: float
    intervals: dict[str, tuple[float, float]] | None
    sample_time: float | None
    name: str

    @property
    def is_close(self) -> bool:
        """Whether `error` is within 5%."""
        return self.error <= _CLOSE

    def __hash__(self) -> int:
        return hash((self.gain, self.slope, self.time_constants, self.dead_time))

    def __repr__(self) -> str:
        time = "s" if self.sample_time else "samples"
        verdict = "within" if self.is_close else "NOT close: off by"
        lines = [f"{self.name} ({verdict} {self.error:.1%} of the full step response)"]
        figures = _named(self.slope or self.gain, self.time_constants, self.dead_time, self.slope)
        units = {"gain": "", "slope": " [1/s]" if self.sample_time else " [1/sample]"}
        for name, value in figures.items():
            unit = units.get(name, f" [{time}]")
            text = with_interval(value, *self.intervals[name]) if self.intervals else f"{value:.4g}"
            lines.append(f"  {name}{unit}: {text}")
        return "\n".join(map(printable, lines))


def nearest_process(
    system: System,
    draws: Sequence[System],
    lags: int | None,
    undetermined: bool,
    sample_time: float | None,
    name: str,
) -> ProcessModel:
    """Return the process nearest the step response of one channel. Its gain is kept."""
    # Most of a long dead time is left out of the fit, or few of its times would show the lags.
    waited = max(min(x.lag for x in (system, *draws)) - _LEAD, 0)
    system, *draws = (_earlier(x, waited) for x in (system, *draws))
    horizon, integrates = _horizon(system), system.has_integrator
    times, response = _unit_response(system, horizon, _POINTS)
    every_time, everywhere = _unit_response(system, horizon, _MAX_POINTS)
    size = np.abs(everywhere).max() if integrates else 1.0
    best = None
    for count in range(not integrates, 3) if lags is None else [lags]:
        starts = np.array(
            [
                [system.lag / horizon + late, total if count else _LOW[1], share]
                for late in (0.002, 0.05)
                for total in (-4.0, -2.0)
                for share in ((0.2, 0.9) if count == 2 else _LOW[2:])
            ]
        )
        found, costs = _fit(starts.clip(_LOW, _HIGH), count, times, response[None], integrates)
        x = found[[costs.argmin()]]
        error = float(np.abs(_response(x, every_time, integrates) - everywhere).max() / size)
        if best is None or (best[0] > _NEEDLESS and error < 0.8 * best[0]):
            best = error, count, x
    assert best is not None
    (error, count, x), period = best, sample_time or 1.0
    if draws:
        responses = np.array([_unit_response(x, horizon, _POINTS)[1] for x in draws])
        x = np.vstack(
            [x, _fit(x.repeat(len(draws), axis=0), count, times, responses, integrates)[0]]
        )
    gains = np.array([one.lasting_gains.item() for one in (system, *draws)])
    gains /= period if integrates else 1
    table = np.column_stack([gains, *_lags(x)[:count], x[:, 0]])
    table[:, 1:] *= horizon
    table[:, -1] = (table[:, -1] + waited).round(4)
    table[:, 1:] *= period
    gain, *time_constants, dead_time = table[0].tolist()
    intervals = None
    if draws:
        limits = np.column_stack(interval(table[0], table[1:], _COVERAGE))
        limits[0] = (-np.inf, np.inf) if undetermined else limits[0]
        names = _named(gain, time_constants, dead_time, integrates)
        intervals = {
            key: (low, high) for key, (low, high) in zip(names, limits.tolist(), strict=True)
        }
    gain, slope = (float(np.copysign(np.inf, gain)), gain) if integrates else (gain, 0.0)
    return ProcessModel(
        gain, slope, tuple(time_constants), dead_time, error, intervals, sample_time, name
    )


def _earlier(system: System, samples: int) -> System:
    timing = system.timings[0]._replace(lag=system.lag - samples)
    return replace(system, timings=(timing,)) if samples else system


def _named(gain: float, lags: Sequence[float], dead_time: float, slope: float) -> dict[str, float]:
    figures = {"slope" if slope else "gain": gain}
    figures |= {f"time constant {n}": lag for n, lag in enumerate(lags, 1)}
    return figures | {"dead time": dead_time}


def _horizon(system: System) -> int:
    """Return one and a half times the samples that the stable modes take to settle."""
    horizon = system.lag + 10 + int(-7 / np.log(np.abs(system.modes).max(initial=0.1)))
    for _ in range(0 if system.has_integrator else 3):  # the slowest mode may hardly show
        times, response = _unit_response(system, horizon, _POINTS)
        unsettled = times[np.abs(response - 1) > 0.01].max(initial=0) + times[1]
        horizon = min(horizon, system.lag + 10 + int(1.5 * (unsettled * horizon - system.lag)))
    return max(horizon, system.lag + 10)


def _unit_response(system: System, horizon: int, count: int) -> tuple[Array, Array]:
    """Return up to `count` times, as shares of the horizon, and the unit step response."""
    stride = -(-horizon // count)
    times, size = np.arange(0, horizon, stride), system.order
    # With the held input as one more state, the response is a free one.
    matrix = np.eye(size + 1)
    matrix[:size, :size], matrix[:size, size:] = system.A, system.B
    n_waiting = int(np.searchsorted(times, system.lag))
    state = np.linalg.matrix_power(matrix, n_waiting * stride - system.lag)[None, :, -1].copy()
    leap, row = np.linalg.matrix_power(matrix, stride), np.append(system.C, system.D)[None]
    later, no_inputs = np.zeros((1, len(times) - n_waiting)), np.zeros((0, size + 1))
    simulate(leap, row, no_inputs, no_inputs, np.array([0, later.size], np.int64), state, later)
    response = np.append(np.zeros(n_waiting), later)
    scale = (system.lasting_gains.item() or np.inf) * (horizon if system.has_integrator else 1)
    return times / horizon, response / scale


def _lags(x: Array) -> tuple[Array, Array]:
    half, apart = np.exp(x[:, 1]) / 2, np.sqrt(1 - x[:, 2])
    return half * (1 + apart), half * x[:, 2] / (1 + apart)


def _response(x: Array, times: Array, integrates: bool) -> Array:
    since = np.maximum(times - x[:, :1], 0)
    slow, quick = (t[:, None] for t in _lags(x))
    first, second = (-(t ** (1 + integrates)) * np.expm1(-since / t) for t in (slow, quick))
    lagging = (first - second) / (slow - quick)
    return since - lagging if integrates else lagging


def _fit(
    x: Array, count: int, times: Array, targets: Array, integrates: bool
) -> tuple[Array, Array]:
    """Levenberg-Marquardt within bounds, on every row at once: SciPy's takes one at a time."""
    nudges = 1e-6 * np.eye(3)[: count + 1]
    damping = np.full(len(x), 1e-3)
    residuals = _response(x, times, integrates) - targets
    for _ in range(25):
        before = (residuals**2).sum(axis=1)
        slopes = np.zeros((len(x), 3, len(times)))
        for n, nudge in enumerate(nudges):
            slopes[:, n] = (_response(x + nudge, times, integrates) - targets - residuals) / 1e-6
        gradient = np.einsum("nit,nt->ni", slopes, residuals)
        free = np.where(gradient > 0, x > _LOW, x < _HIGH)
        slopes *= free[..., None]
        curvature = slopes @ slopes.transpose(0, 2, 1)
        curvature += np.eye(3) * (damping[:, None, None] * curvature + 1e-14)
        trial = x - np.linalg.solve(curvature, (gradient * free)[..., None])[..., 0]
        trial = trial.clip(np.maximum(_LOW, x - 1), np.minimum(_HIGH, x + 1))
        new = _response(trial, times, integrates) - targets
        better = (new**2).sum(axis=1) < before
        settled = np.abs(trial - x).max(axis=1) < _SETTLED
        x, residuals = (np.where(better[:, None], a, b) for a, b in ((trial, x), (new, residuals)))
        damping = np.where(better, damping / 10, damping * 10)
        if settled.mean() > 0.99:
            break
    return x, (residuals**2).sum(axis=1)
