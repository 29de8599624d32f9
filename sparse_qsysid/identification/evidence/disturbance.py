"""Starting points for a disturbance, and telling one from a mode of the plant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from ..._utils.support import Array
from ..estimation.levenberg_marquardt import bounded_step, minimise
from ..estimation.losses import Likelihood, Loss
from ..estimation.noise import Noise
from ..records import Records
from .candidate import Candidate

_FIRST_POLES = (0.5, 0.9, 0.98, 0.997, 0.9997)
_FURTHER_POLES = (0.0, 0.5, 0.9)
_RADII = (0.95, 0.995)  # of a pair that is tried at the strongest frequency
_SCORE, _SCORED_LAGS = 3.0, 300  # deviations; a disturbance must gain more than this to be chosen
_SCORE_SHAPES = np.array([pole ** np.arange(_SCORED_LAGS) for pole in (0, -0.7, 0.7, 0.9, 0.98)])
_SCORE_SHAPES = np.vstack([_SCORE_SHAPES, np.eye(2, _SCORED_LAGS, 1)])
_SCORE_SHAPES /= np.linalg.norm(_SCORE_SHAPES, axis=1, keepdims=True)
_DRIVEN = 4.0  # deviations from zero at which an input counts as driving a mode
_FORCED = 0.15  # of a ringing mode's free response, for the inputs' part to count
_LASTING = 0.1  # of the longest chunk: the time constant from which a mode can pose as drift


def with_disturbance(candidate: Candidate, orders: list[int]) -> Candidate:
    """With a disturbance of these orders, one for each output, each from its likeliest start."""
    data, output, noises = candidate.data, candidate.fit.output, []
    for j, (noise, order) in enumerate(zip(candidate.noises, orders, strict=True)):
        single, row = data.one_output(j).sample(20_000, 20_000), output[j : j + 1]
        if single.n_samples < data.n_samples:
            single = data.one_output(j).windows(np.zeros(1, dtype=int), np.array([20_000]))
            row = row[:, :20_000].copy()
        starts = [noise] if order == noise.order else _starts(noise, order, single, row)
        noises.append(min(starts, key=lambda x: Likelihood((x,))(row, single).total))
    return candidate.with_noises(tuple(noises))


def with_noise_alone_refitted(candidate: Candidate, noises: tuple[Noise, ...]) -> Candidate:
    """The plant as it is, with the likeliest noise near `noises`."""
    output, data = candidate.fit.output, candidate.data
    loss: Loss = Likelihood(noises, learnt=True)
    terms, damping = loss(output, data), 1.0
    for _ in range(20):
        steps = [
            bounded_step(
                (x.mean_slopes * curvature) @ x.mean_slopes.T + x.variance_hessian,
                -x.mean_slopes @ gradient - x.variance_gradient,
                damping,
            )
            for x, gradient, curvature in zip(
                terms.passes, terms.gradient, terms.curvature, strict=True
            )
        ]
        trial = loss.moved(np.concatenate(steps))
        tried = trial(output, data)
        gain = terms.total - tried.total
        loss, terms, damping = (trial, tried, 1.0) if gain > 0 else (loss, terms, 4 * damping)
        if abs(gain) < 0.1:
            break
    return candidate.with_fit(
        minimise(replace(candidate.objective, loss=loss), candidate.fit, max_steps=0)
    )


def _starts(noise: Noise, order: int, data: Records, output: Array) -> list[Noise]:
    closed = np.isfinite(data.upper - data.lower)
    values = np.where(closed, data.typical_outputs(), np.clip(output, data.lower, data.upper))
    residuals = (values - output)[0]
    seen = np.flatnonzero(data.seen[0])
    if len(seen) < 3:
        return [noise.with_poles(np.zeros(order), noise.white**2)]
    residuals = np.interp(np.arange(len(residuals)), seen, residuals[seen])
    total = noise.variance + noise.white**2
    if not order:
        return [Noise(np.sqrt(total), floor=noise.floor)]
    rounding = data.finest_cells[0] ** 2 / 12 * closed.any()
    rough = np.mean(np.diff(residuals[seen], 2) ** 2) / 6 - rounding
    white = max(np.sqrt(min(max(rough, rounding / 4), noise.white**2)), 1.5 * noise.floor)
    variance, poles = max(total - white**2, 0.1 * total), noise.poles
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
            sets.append(np.append(kept, radius * np.exp([1j * angle, -1j * angle])))
    return [replace(noise, white=white).with_poles(poles, variance) for poles in sets]


def _first(poles: Array, count: int) -> Array:
    """The first `count` poles, filled up with zeros. Half of a pair becomes a real pole."""
    kept = np.append(poles, np.zeros(count))[:count]
    if np.sum(kept.imag > 0) != np.sum(kept.imag < 0):
        kept[-1] = kept[-1].real
    return kept


def leaves_white_noise(candidate: Candidate) -> bool:
    """Whether score tests find no drift, ripple or tone in the innovations: no need to try one."""
    terms = candidate.objective.terms(candidate.fit)
    for innovations in terms.gradient * np.sqrt(terms.variance):
        size = fft.next_fast_len(2 * len(innovations), real=True)
        power = np.abs(fft.rfft(innovations, size)) ** 2 / max(innovations @ innovations, 1e-300)
        correlations = fft.irfft(power, size)[1 : len(innovations)][:_SCORED_LAGS]
        shapes = _SCORE_SHAPES[:, : len(correlations)]
        scores = shapes @ correlations * np.sqrt(np.count_nonzero(innovations))
        if np.abs(scores).max(initial=0) > _SCORE or power.max() > np.log(size) + _SCORE**2 / 2:
            return False
    return True


def has_undriven_mode(candidate: Candidate) -> bool:
    """Whether a lasting mode lives on its initial state alone, which makes it a disturbance.

    A ramp or a steady tone needs no randomness, so the likelihood would rather have it as a mode.
    """
    dynamics, data = candidate.fit.dynamics, candidate.data
    radius = np.exp(-1 / (_LASTING * data.longest))
    if data.longest < 100 or not (np.abs(dynamics.modes) > radius).any():
        return False
    poles, vectors = np.linalg.eig(dynamics.stable[0].T)
    for pole, vector in zip(poles, vectors.T, strict=True):
        if abs(pole) > radius and pole.imag >= 0 and not _resonates(candidate, pole, vector):
            parts = np.zeros((1 + bool(pole.imag), dynamics.order))
            parts[:, : len(vector)] = [vector.real, vector.imag][: len(parts)]
            rows = np.kron(np.eye(data.n_inputs, len(candidate.fit.gains)), parts)
            rows = np.c_[rows, np.zeros((len(rows), candidate.fit.static.size))]
            if candidate.gaussian.significance(rows) < _DRIVEN**2 + len(rows) - 1:
                return True
    return False


def _resonates(candidate: Candidate, pole: complex, vector: Array) -> bool:
    """Whether the inputs make a ringing mode swell and fade. A hum keeps its size regardless."""
    data, fit, size = candidate.data.sample(4000, 4000), candidate.fit, len(vector)
    if np.angle(pole) * data.longest < 4 * np.pi:
        return False
    drives = np.split(data.inputs @ (fit.gains[: data.n_inputs, :size] @ vector), data.starts[1:-1])
    forced = np.concatenate([signal.lfilter([1], [1, -pole], drive) for drive in drives])
    free = np.abs(fit.states[:, :size] @ vector)
    return bool(np.mean(np.abs(forced) ** 2) > _FORCED**2 * np.mean(free**2))
