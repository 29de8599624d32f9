"""Fitting the start of a log, and judging the model on the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import check_number
from .._workflow.prediction import fit_percent, screen_readings
from .._workflow.scoring import WARMUP
from ..logs import Log
from ..model import AnyModel, parts_of
from .files import as_table
from .fitting import predictor

_FLAT = 0.2  # the deviation of the part held out, over that of the whole


def start_of(log: Log, share: float) -> Log:
    """Return the log without the last `share` of its samples."""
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


class Holdout(NamedTuple):
    """A forecast that knows the inputs, and the readings only as far as they were fitted."""

    shown: list[Any]  # the readings, blanked where they are held out
    fit_percents: list[float | None]
    errors: list[float | None]  # root mean square, in the units of each output
    too_flat: list[bool]


def judge_the_rest(model: AnyModel, log: Log, start: Log) -> Holdout:
    known = [len(chunk) for chunk in start.inputs]
    known += [int(WARMUP * len(chunk)) for chunk in log.inputs[len(known) :]]
    shown = [chunk.copy() for chunk in log.readings]
    for chunk, count in zip(shown, known, strict=True):
        chunk.iloc[count:] = np.nan
    readings = as_table(log.readings)
    forecast = as_table(predictor(model).predict(log.inputs, readings=shown))
    shares = parts_of(model).smoother.outlier_fractions
    fresh, _, suspects = screen_readings(Chunks.read(log.inputs), readings, shares)
    usable = ~np.isnan(fresh) & ~suspects
    judged = usable & np.isnan(as_table(shown))
    result = Holdout(shown, [], [], [])
    for z, y, rows, every in zip(readings, forecast, judged, usable, strict=True):
        result.fit_percents.append(fit_percent(z[rows], y[rows]))
        result.errors.append(float(np.sqrt(np.mean((z - y)[rows] ** 2))) if rows.any() else None)
        result.too_flat.append(bool(rows.any() and z[rows].std() < _FLAT * z[every].std()))
    return result
