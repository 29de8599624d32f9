"""The forecast that every score is computed on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils.arrays import as_numbers
from .._utils.chunks import Chunks
from .._utils.support import Array
from ..model import AnyModel, parts_of
from ..quantizer import admitting, as_levels
from .prediction import model_readings, observations_for, screen_readings

WARMUP = 0.25


class Forecast(NamedTuple):
    """One output's readings to score, and what the model says that they should be."""

    readings: Array
    predicted: Array
    weights: Array | None


def forecast(
    model: AnyModel, chunks: Chunks, y: Any, sample_weight: Any, warmup: float
) -> list[Forecast]:
    """Estimate each run's state from its first `warmup` share, and predict the rest.

    An output with nothing to score is left out, and so are the error codes and the repeats that
    `fit` would find.
    """
    parts = parts_of(model)
    readings = model_readings(model, chunks, "y", y)
    masks = [np.arange(len(u)) >= int(warmup * len(u)) for u in chunks.runs]
    late = np.concatenate([np.zeros(0, dtype=bool), *masks])
    fresh, _, suspects = screen_readings(chunks, readings, parts.smoother.outlier_fractions)
    scored = late & ~np.isnan(fresh) & ~suspects
    if not scored.any():
        raise ValueError(
            f"y has no readings to score after the first {warmup:.0%} of each chunk, which only "
            "estimates the state. Pass longer chunks."
        )
    early = observations_for(model, chunks, np.where(late, np.nan, readings))
    outputs = parts.smoother(early.records, early.suspects).output
    forecasts = []
    weights = None
    if sample_weight is not None:
        weights = chunks.in_runs(spread_weights(chunks, sample_weight, model.n_outputs))
    for j, (sensor, rows) in enumerate(zip(parts.quantizers, scored, strict=True)):
        if rows.any():
            sensor = admitting(sensor, readings[j, ~suspects[j]])
            own = None if weights is None else check_weights(weights[j, rows])
            forecasts.append(
                Forecast(as_levels(sensor, readings[j])[rows], sensor(outputs[j, rows]), own)
            )
    return forecasts


def explained_share(readings: Array, predicted: Array, weights: Array | None) -> float:
    """1 - sum (z - predicted)^2 / sum (z - mean z)^2; for constant readings, 1 if exact, else 0."""
    error = np.average((readings - predicted) ** 2, weights=weights)
    centred = readings - readings[0]  # exactly zero for constant readings
    spread = np.average((centred - np.average(centred, weights=weights)) ** 2, weights=weights)
    return float(1 - error / spread if spread else error == 0)


def check_weights(weights: Array) -> Array:
    """Return the weights of the readings that count, if they can be used."""
    if not (weights >= 0).all() or not weights.any():
        raise ValueError("sample_weight must be >= 0 at every reading scored, and not all zero.")
    return weights


def spread_weights(chunks: Chunks, sample_weight: Any, n_outputs: int) -> list[Array]:
    """Return a weight for each reading, from weights by reading, by sample or by chunk."""
    if (
        chunks.form != "record"
        and np.iterable(sample_weight)
        and all(np.ndim(w) == 0 for w in sample_weight)
    ):
        values = as_numbers("sample_weight", sample_weight)
        if len(values) == len(chunks.arrays):
            sample_weight = [np.full(len(x), w) for x, w in zip(chunks.arrays, values, strict=True)]
    arrays = chunks.align("sample_weight", sample_weight)
    if arrays[0].shape[1] not in (1, n_outputs):
        raise ValueError(
            f"sample_weight has {arrays[0].shape[1]} columns. Give it one, or {n_outputs}: one for "
            "each output."
        )
    return [np.broadcast_to(x, (len(x), n_outputs)) for x in arrays]
