"""Inputs that do not move enough, or not independently, to show their effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy  # its slow subpackages load on first use
from scipy import fft

from ..._utils.support import Array
from ..evidence.candidate import Candidate
from ..records import Records
from .findings import Cause, Finding

_SAMPLE = 50_000
_PURE = 0.005  # of an input's variance, that may be left beside a tone or a ramp
_BEFORE_STEP = 5  # readings, to show the level and that the plant was at rest


def of_inputs(best: Candidate) -> Iterator[Finding]:
    data, varying = best.data, []
    changes = np.diff(data.inputs, axis=0) != 0
    changes[data.starts[(data.starts > 0) & (data.starts < data.n_samples)] - 1] = False
    for column in range(data.n_inputs):
        moves = np.flatnonzero(changes[:, column]) + 1
        gains = np.s_[:, column]
        if not len(moves):
            yield Finding(Cause.CONSTANT_INPUT, inputs=(column,), undetermined=gains)
            continue
        varying.append(column)
        first = data.starts[np.searchsorted(data.starts, moves[0], "right") - 1]
        before = data.seen[:, first : moves[0]].any(axis=0).sum()
        early = len(moves) == 1 and before < _BEFORE_STEP < data.n_samples / 3
        if early and not best.structure.at_rest:
            yield Finding(Cause.EARLY_STEP, inputs=(column,), figures=(int(before),))
        elif not _other_inputs_suffice(best, changes, column) and _is_single_tone(data, column):
            yield Finding(Cause.SINGLE_TONE, inputs=(column,), undetermined=gains)
    if len(varying) > 1 and data.n_samples > len(varying):
        inputs = data.inputs[:, varying]
        inputs -= inputs.mean(axis=0) * best.structure.intercept
        inputs /= np.linalg.norm(inputs, axis=0)
        values, vectors = np.linalg.eigh(inputs.T @ inputs)
        if values[0] < 1e-12:
            tied = np.array(varying)[np.abs(vectors[:, values < 1e-12]).max(axis=1) > 1e-3]
            yield Finding(Cause.DEPENDENT_INPUTS, 0, tuple(tied), undetermined=np.s_[:, tied])


def _other_inputs_suffice(best: Candidate, changes: Array, column: int) -> bool:
    """Return whether other inputs fix the poles, so that one tone fixes the rest."""
    others = [n for n in np.flatnonzero(changes.any(axis=0)).tolist() if n != column]
    few = best.order + best.timings[column].feedthrough <= 2
    return few and not all(_is_single_tone(best.data, n) for n in others)


def _is_single_tone(data: Records, column: int) -> bool:
    """Return whether one sinusoid, or a line, explains the input's longest chunks."""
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
        scipy.optimize.minimize_scalar(left, bounds=bounds, options={"xatol": width / 200}).fun
        < _PURE * total
    )
