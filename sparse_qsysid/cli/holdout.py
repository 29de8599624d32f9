"""Fitting the start of a log, and judging the model on the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import check_number
from .._workflow.prediction import fit_percent, suspects_among
from .._workflow.scoring import WARMUP
from ..estimator import QuantizedSparseSysID
from ..logs import Log
from ..model import parts_of
from .summary import as_table


def start_of(log: Log, share: float) -> Log:
    """All but the last `share` of the samples."""
    check_number("--holdout", share, "(0, 1)")
    lengths = np.array([len(chunk) for chunk in log.inputs])
    kept = np.clip(round((1 - share) * lengths.sum()) - (lengths.cumsum() - lengths), 0, lengths)
    if not 0 < kept.sum() < lengths.sum():
        raise ValueError(f"--holdout {share:g} of {lengths.sum()} samples leaves one part empty.")
    inputs, readings = (
        [x.iloc[:n] for x, n in zip(part, kept, strict=True) if n]
        for part in (log.inputs, log.readings)
    )
    return replace(log, inputs=inputs, readings=readings, runs=log.runs[: len(inputs)])


def fit_on_the_rest(estimator: QuantizedSparseSysID, log: Log, start: Log) -> list[float | None]:
    """Of a forecast that knows the inputs, and the readings only as far as they were fitted."""
    known = [len(chunk) for chunk in start.inputs]
    known += [int(WARMUP * len(chunk)) for chunk in log.inputs[len(known) :]]
    shown = [chunk.copy() for chunk in log.readings]
    for chunk, count in zip(shown, known, strict=True):
        chunk.iloc[count:] = np.nan
    readings = as_table(log.readings)
    forecast = as_table(estimator.predict(log.inputs, readings=shown))
    shares = parts_of(estimator.model_).smoother.outlier_fractions
    judged = np.isnan(as_table(shown)) & ~np.isnan(readings)
    judged &= ~suspects_among(Chunks.read(log.inputs), readings, shares)
    return [
        fit_percent(z[rows], y[rows]) for z, y, rows in zip(readings, forecast, judged, strict=True)
    ]
