"""Fitting the noise model to what a fixed plant leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from ..._utils.support import Array
from ..estimation.damping import bounded_step, damped_steps
from ..estimation.losses import Likelihood, Terms
from ..estimation.noise import Noise
from ..records import Records

_FIRST_POLES = (0.5, 0.9, 0.98, 0.997, 0.9997)
_FURTHER_POLES = (0.0, 0.5, 0.9)
_RADII = (0.95, 0.995)  # of a pair that is tried at the strongest frequency
_SCORE, _SCORED_LAGS = 3.0, 300  # deviations; a disturbance must gain more than this to be chosen
_SCORE_SHAPES = np.array([pole ** np.arange(_SCORED_LAGS) for pole in (0, -0.7, 0.7, 0.9, 0.98)])
_SCORE_SHAPES = np.vstack([_SCORE_SHAPES, np.eye(2, _SCORED_LAGS, 1)])
_SCORE_SHAPES /= np.linalg.norm(_SCORE_SHAPES, axis=1, keepdims=True)
_HIGHEST, _READINGS_EACH = 4, 15  # the order that is tried unasked, and readings for each parameter
_MOST = 6  # poles, with those that were taken over from the plant
_SLOWER = 4
_SAMPLE = 20_000


def highest_disturbance(data: Records) -> int:
    return min(max(int(data.counts.min()) // _READINGS_EACH - 2, 0), _HIGHEST)


def noises_of_orders(
    noises: Sequence[Noise], orders: Sequence[int], output: Array, data: Records, steps: int = 3
) -> tuple[Noise, ...]:
    """Return a noise of the given order for each output, fitted to its residuals."""
    found = []
    for j, (noise, order) in enumerate(zip(noises, orders, strict=True)):
        if order != noise.order:
            single, row = _first_samples(data, output, j)
            starts = _starts(noise, order, single, row)
            noise = min(starts, key=lambda x: Likelihood((x,))(row, single).total)
            (noise,), _ = fit_noise((noise,), row, single, steps)
        found.append(noise)
    return tuple(found)


def with_pole(
    noises: Sequence[Noise], pole: complex, output: Array, data: Records
) -> tuple[Noise, ...]:
    """Return each noise with two poles more: `pole` and its conjugate, or else a ramp's."""
    found = []
    pair = _pair(pole) if pole.imag else _ramp(data.longest)
    for j, noise in enumerate(noises):
        if noise.order + 2 <= _MOST:
            single, row = _first_samples(data, output, j)
            poles = np.append(noise.poles, pair)
            variance = np.mean(single.residuals(row) ** 2)
            starts = [noise.with_poles(poles, variance * 10.0**n) for n in (-1, 0, 1)]
            starts += _starts(noise, noise.order + 2, single, row)
            noise = min(starts, key=lambda x: Likelihood((x,))(row, single).total)
        found.append(noise)
    return tuple(found)


def noises_with_trend(noises: tuple[Noise, ...], output: Array, data: Records) -> tuple[Noise, ...]:
    """Return the noise, of the best BIC, for one output whose `noises` left out a trend."""
    orders = [max(noise.order, 1) for noise in noises]
    starts = noises_of_orders(noises, orders, output, data), with_pole(noises, 1, output, data)
    each = np.log1p(data.n_readings) / 2
    fits = (fit_noise(start, output, data) for start in starts)
    return min(fits, key=lambda x: x[1] + each * x[0][0].n_coordinates)[0]


def slowed(noise: Noise) -> Noise:
    """Return the noise with the same drive, and its slowest real pole several times as slow."""
    poles = noise.poles
    real = np.where(poles.imag == 0, poles.real, 0)
    if not real.max(initial=0) > 0:
        return noise
    poles[real.argmax()] = real.max() ** (1 / _SLOWER)
    return replace(noise.with_poles(poles, 1.0), drive=noise.drive)


def _pair(pole: complex) -> Array:
    return np.array([pole, np.conj(pole)])


def _ramp(length: int) -> Array:
    return _pair(np.exp((1j - 1e-4) / length))


def simpler_noises(noises: Sequence[Noise], output: Array, data: Records) -> tuple[Noise, ...]:
    """Return the noises with each disturbance cut to the order of the best BIC."""
    found = []
    for j, noise in enumerate(noises):
        single, row = _first_samples(data, output, j)
        nll = Likelihood((noise,))(row, single).total
        each = np.log1p(single.n_readings) / 2
        while noise.order:
            (less,) = noises_of_orders([noise], [noise.order - 1], row, single)
            more = Likelihood((less,))(row, single).total - nll
            if more > each * (noise.n_coordinates - less.n_coordinates):
                break
            noise, nll = less, nll + more
        found.append(noise)
    return tuple(found)


def _first_samples(data: Records, output: Array, j: int) -> tuple[Records, Array]:
    lengths = np.clip(_SAMPLE - data.starts[:-1], 0, data.lengths)
    single = data.one_output(j)
    single = single.windows(data.starts[:-1], lengths) if data.n_samples > _SAMPLE else single
    return single, output[j : j + 1, :_SAMPLE].copy()


@np.errstate(over="ignore", invalid="ignore")  # `bounded_step` refuses what is not finite
def fit_noise(
    noises: tuple[Noise, ...], output: Array, data: Records, steps: int = 20
) -> tuple[tuple[Noise, ...], float]:
    """Return the noises of maximum likelihood near these, and the negative log-likelihood."""
    loss = Likelihood(noises, learnt=True)
    terms = loss(output, data)

    def trial(
        point: tuple[Likelihood, Terms], damping: float
    ) -> tuple[tuple[Likelihood, Terms], float]:
        loss, terms = point
        changes = [
            bounded_step(
                (x.mean_slopes * curvature) @ x.mean_slopes.T + x.variance_hessian,
                -x.mean_slopes @ gradient - x.variance_gradient,
                damping,
            )
            for x, gradient, curvature in zip(
                terms.passes, terms.gradient, terms.curvature, strict=True
            )
        ]
        moved = loss.moved(np.concatenate(changes))
        tried = moved(output, data)
        return (moved, tried), terms.total - tried.total

    for (loss, terms), gain, _ in damped_steps((loss, terms), trial, steps, np.inf):  # noqa: B007, B020
        if abs(gain) < 0.5:
            break
    return loss.noises, terms.total


def _starts(noise: Noise, order: int, data: Records, output: Array) -> list[Noise]:
    closed = np.isfinite(data.upper - data.lower)
    residuals = data.residuals(output)[0]
    seen = np.flatnonzero(data.seen[0])
    if len(seen) < 3:
        return [noise.with_poles(np.zeros(order), noise.white**2)]
    residuals = np.interp(np.arange(len(residuals)), seen, residuals[seen])
    total = noise.variance + noise.white**2
    if not order:
        sizes = total, min(total, noise.white**2 + noise.drive**2)
        return [Noise(np.sqrt(size), floor=noise.floor) for size in sizes]
    rounding = data.finest_cells[0] ** 2 / 12 * closed.any()
    rough = np.mean(np.diff(residuals[seen], 2) ** 2) / 6 - rounding
    white = max(np.sqrt(min(max(rough, rounding / 4), noise.white**2)), 1.5 * noise.floor)
    variance = max(total - white**2, 0.1 * total)
    poles = noise.poles
    poles = poles[np.argsort(-np.abs(poles), kind="stable")]
    sets = []
    kept = _first(poles, order - 1)
    for pole in _FURTHER_POLES if order > 1 else _FIRST_POLES:
        sets.append(np.append(kept, pole))
    if order <= len(poles):
        sets.append(_first(poles, order))
    if order > 1:
        kept = _first(poles, order - 2)
        left = np.convolve(residuals - residuals.mean(), np.atleast_1d(np.poly(kept)).real, "valid")
        size = fft.next_fast_len(len(left), real=True)
        angle = 2 * np.pi * max(np.abs(fft.rfft(left, size)).argmax(), 1) / size
        for radius in (*_RADII, np.exp(-angle)):
            sets.append(np.append(kept, _pair(radius * np.exp(1j * angle))))
        sets.append(np.append(kept, _ramp(data.longest)))
    return [replace(noise, white=white).with_poles(poles, variance) for poles in sets]


def _first(poles: Array, count: int) -> Array:
    """Return the first `count` poles, filled up with zeros. Half of a pair becomes a real pole."""
    kept = np.append(poles, np.zeros(count))[:count]
    if np.sum(kept.imag > 0) != np.sum(kept.imag < 0):
        kept[-1] = kept[-1].real
    return kept


def is_white(terms: Terms) -> Array:
    """Return, for each output, whether score tests find its innovations white."""
    white = []
    for innovations in terms.innovations:
        size = fft.next_fast_len(2 * len(innovations), real=True)
        power = np.abs(fft.rfft(innovations, size)) ** 2 / max(innovations @ innovations, 1e-300)
        correlations = fft.irfft(power, size)[1 : len(innovations)][:_SCORED_LAGS]
        shapes = _SCORE_SHAPES[:, : len(correlations)]
        scores = shapes @ correlations * np.sqrt(np.count_nonzero(innovations))
        tone = power.max() > np.log(size) + _SCORE**2 / 2
        white.append(np.abs(scores).max(initial=0) <= _SCORE and not tone)
    return np.array(white)
