"""Running a model on chunks, from states that readings may inform."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import Array, printable
from ..exceptions import NonlinearityWarning
from ..identification.checks.outliers import screen
from ..identification.checks.repeats import find_repeats
from ..identification.reconstruction import Smoother
from ..identification.records import Records
from ..model import AnyModel, labels_of, parts_of
from ..quantizer import Quantizer, check_levels, rejects

_DRAWS = 40  # of the model, for its part of a deviation; that part is then known to about 10%

ROUNDING = 1e-9  # of the output's size: what "within epsilon" forgives


class Observations(NamedTuple):
    """Data in the user's units, over the samples whose inputs are known."""

    records: Records
    readings: Array  # (outputs, samples), with NaN for a missing one
    suspects: Array  # mask of those that are outliers whatever the plant


def read_readings(
    chunks: Chunks, name: str, values: Any, quantizers: Sequence[Quantizer | None] | None
) -> Array:
    """Readings as (outputs, samples) over the runs, checked against any sensors."""
    arrays = chunks.align(name, values)
    if quantizers is not None and arrays[0].shape[1] != len(quantizers):
        raise ValueError(
            f"{name} has {arrays[0].shape[1]} column(s), but the model has {len(quantizers)} "
            "output(s). Pass a column for each, with NaN for an output that was not read."
        )
    check_sensors(chunks, name, arrays, quantizers or ())
    return chunks.in_runs(arrays)


def check_sensors(
    chunks: Chunks, name: str, arrays: list[Array], quantizers: Sequence[Quantizer | None]
) -> None:
    for j, sensor in enumerate(quantizers):
        if sensor and rejects(sensor, np.concatenate([x[:, j] for x in arrays])).any():
            for number, chunk in enumerate(arrays):
                label = chunks.label(name, number) + f" column {j}," * (len(quantizers) > 1)
                check_levels(sensor, chunk[:, j], label)


def model_readings(model: AnyModel, chunks: Chunks, name: str, values: Any) -> Array:
    """`read_readings` for a fitted model, whose outputs may have names."""
    readings = read_readings(chunks, name, values, parts_of(model).quantizers)
    names = chunks.names_of(values)
    if model.n_outputs > 1 and names and model.output_names and names != model.output_names:
        raise ValueError(
            f"{name} has the columns {list(names)}, but the model's outputs are "
            f"{list(model.output_names)}. Pass those, in that order."
        )
    return readings


def screen_readings(
    chunks: Chunks, readings: Array, shares: Sequence[float | None]
) -> tuple[Array, Array, Array]:
    """Return the readings without a slow sensor's repeats, the mask of those, and the suspects.

    A suspect is an outlier whatever the plant.
    """
    repeats = _marked(find_repeats, chunks, readings, shares)
    readings = np.where(repeats, np.nan, readings) if repeats.any() else readings
    return readings, repeats, _marked(screen, chunks, readings, shares)


def _marked(
    find: Callable[[Array, Array], Array],
    chunks: Chunks,
    readings: Array,
    shares: Sequence[float | None],
) -> Array:
    """Return the mask that `find` gives for each output whose share of outliers is not stated."""
    mask = np.zeros(readings.shape, dtype=bool)
    for j, share in enumerate(shares):
        if share is None and chunks.runs:
            mask[j] = find(np.concatenate(chunks.runs), readings[j])
    return mask


def gather(
    chunks: Chunks, readings: Array, quantizers: Sequence[Quantizer], suspects: Array
) -> Observations:
    """Return each reading's cell. A suspect stays a point, and so changes no inferred sensor."""
    lower, upper = np.empty(readings.shape), np.empty(readings.shape)
    for j, sensor in enumerate(quantizers):
        lower[j], upper[j] = sensor.cells(np.where(suspects[j], np.nan, readings[j]))
    lower[suspects] = upper[suspects] = readings[suspects]
    runs = chunks.runs or [np.zeros((0, chunks.arrays[0].shape[1]))]
    return Observations(Records.join(runs, lower, upper), readings, suspects)


def observations_for(model: AnyModel, chunks: Chunks, readings: Array) -> Observations:
    parts = parts_of(model)
    readings, _, suspects = screen_readings(chunks, readings, parts.smoother.outlier_fractions)
    return gather(chunks, readings, parts.quantizers, suspects)


def predict(
    model: AnyModel, chunks: Chunks, readings: Array | None, steady: bool, with_std: bool
) -> tuple[Array, Array | None]:
    """Return the outputs (outputs, samples) over the runs, and perhaps their deviations."""
    draws = model.sample(_DRAWS, random_state=0) if with_std else []
    smoother = parts_of(model).smoother
    others = [parts_of(draw).smoother for draw in draws]
    if not chunks.runs:
        nothing = np.zeros((model.n_outputs, 0))
        return nothing, nothing if with_std else None
    if readings is None:
        cells = np.zeros((0, sum(map(len, chunks.runs))))
        data = Records.join(chunks.runs, cells, cells)
        variance: Array | None
        output, variance = smoother.from_start(data, steady)
        alternatives = (other.from_start(data, steady)[0] for other in others)
    else:
        data, _, suspects = observations_for(model, chunks, readings)
        found = smoother(data, suspects, agree=True, steady=steady, with_variance=with_std)
        output, variance = found.output, found.variance
        kept, no_suspects = data.without(found.outliers), np.zeros_like(suspects)
        others = [replace(x, outlier_fractions=x.stated_fractions) for x in others]
        alternatives = (other(kept, no_suspects, steady=steady).output for other in others)
    labels = labels_of(model)
    for channel in smoother.far_beyond(data.inputs, output):
        name = printable([*labels.inputs, *labels.outputs][channel])
        warnings.warn(
            f"The values of {name} go far beyond the range that its curve was fitted on. There the "
            "curve goes on straight, which is a guess. Fit on data that cover this range.",
            NonlinearityWarning,
            stacklevel=4,
        )
    if variance is None or not with_std:
        return output, None
    for alternative in alternatives:
        variance += (alternative - output) ** 2 / _DRAWS
    return output, np.sqrt(variance)


def tolerance(smoother: Smoother, observed: Observations) -> Array:
    """Return, as a column, how far each output may lie from a cell and be "within epsilon"."""
    limits, (data, _, outliers) = [], observed
    for j, epsilon in enumerate(smoother.epsilons):
        edges = [(x[j], np.isfinite(x[j]) & ~outliers[j]) for x in (data.lower, data.upper)]
        low = min(x.min(where=kept, initial=np.inf) for x, kept in edges)
        high = max(x.max(where=kept, initial=-np.inf) for x, kept in edges)
        size = max(high - low, 0) or 7 * epsilon or 1.0
        limits.append(epsilon + ROUNDING * size + 1e-14 * abs(smoother.system.intercept[j]))
    return np.array(limits)[:, None]


def plant_fit(
    model: AnyModel, observed: Observations, outliers: Array
) -> tuple[Array, list[float | None]]:
    """Return the plant alone from its best initial states, and for each output its fit in percent.

    That is over the readings kept, with the output of a saturated one stopped at that reading.
    Within the dead time of a chunk's start the plant is NaN, since earlier inputs drove it there.
    """
    data, readings, _ = observed
    smoother = parts_of(model).smoother.plant_alone()
    plant = smoother(data.without(outliers), np.zeros_like(outliers)).plant
    unexplained = data.times < smoother.system.total_lags[:, None]
    plant = np.where(unexplained, np.nan, plant)
    clipped = np.where(np.isinf(data.upper), np.minimum(plant, readings), plant)
    clipped = np.where(np.isinf(data.lower), np.maximum(clipped, readings), clipped)
    rows = zip(readings, clipped, data.seen & ~outliers & ~unexplained, strict=True)
    return plant, [fit_percent(values[kept], output[kept]) for values, output, kept in rows]


def fit_percent(readings: Array, output: Array) -> float | None:
    """``100 * (1 - |z - yhat| / |z - mean z|)``, or None for constant readings."""
    if not len(readings) or not np.ptp(readings):
        return None
    return float(
        100 * (1 - np.linalg.norm(readings - output) / np.linalg.norm(readings - readings.mean()))
    )


def as_percent(fit: float | None) -> str:
    return "undefined for constant readings" if fit is None else f"{fit:.1f}%"
