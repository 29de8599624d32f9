"""The forecast that every score is computed on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._prediction import Runs, initial_states, read_readings, simulate
from ._support import Array
from .chunks import Chunks, as_numbers
from .model import LinearModel

WARMUP = 0.25


class Forecast(NamedTuple):
    """The readings to score, and what the model says that they should be."""

    readings: Array
    predicted: Array
    weights: Array | None


def forecast(
    model: LinearModel, chunks: Chunks, y: Any, sample_weight: Any, warmup: float
) -> Forecast:
    """Estimate each run's state from its first `warmup` share, and predict the rest."""
    quantizer = model._quantizer
    readings = read_readings(chunks, "y", y, quantizer)
    late = chunks.join(
        [np.arange(len(run)) >= int(warmup * len(run)) for run in chunks.cut(readings)], fill=False
    )
    early = [np.where(mask, np.nan, chunk) for mask, chunk in zip(late, readings, strict=True)]
    runs = Runs.of(chunks, early, quantizer)
    outputs = chunks.join(simulate(model, runs.inputs, initial_states(model, runs, agree=False)))
    values = np.concatenate(readings)
    scored = np.concatenate(late) & ~np.isnan(values)
    if not scored.any():
        raise ValueError(
            f"y has no readings to score after the first {warmup:.0%} of each chunk, which only "
            "estimates the state. Pass longer chunks."
        )
    quantizer = quantizer._admitting(values)
    weights = (
        None
        if sample_weight is None
        else check_weights(spread_weights(chunks, sample_weight)[scored])
    )
    return Forecast(
        quantizer._as_levels(values)[scored], quantizer(np.concatenate(outputs)[scored]), weights
    )


def explained_share(readings: Array, predicted: Array, weights: Array | None) -> float:
    """1 - sum (z - predicted)^2 / sum (z - mean z)^2; for constant readings, 1 if exact, else 0."""
    error = np.average((readings - predicted) ** 2, weights=weights)
    centred = readings - readings[0]  # exactly zero for constant readings
    spread = np.average((centred - np.average(centred, weights=weights)) ** 2, weights=weights)
    return float(1 - error / spread if spread else error == 0)


def check_weights(weights: Array) -> Array:
    """The weights of the readings that count, if they can be used."""
    if not (weights >= 0).all() or not weights.any():
        raise ValueError("sample_weight must be >= 0 at every reading scored, and not all zero.")
    return weights


def spread_weights(chunks: Chunks, sample_weight: Any) -> Array:
    """A weight for every sample, from weights by sample or by chunk."""
    if (
        chunks.form != "record"
        and np.iterable(sample_weight)
        and all(np.ndim(w) == 0 for w in sample_weight)
    ):
        values = as_numbers("sample_weight", sample_weight)
        if len(values) == len(chunks.arrays):
            sample_weight = [np.full(len(x), w) for x, w in zip(chunks.arrays, values, strict=True)]
    return np.concatenate(chunks.align("sample_weight", sample_weight))
