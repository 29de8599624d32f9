"""From runs in the user's units to a model in those units, and what that model meets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ._prediction import Runs, initial_states, simulate
from ._support import Array
from .chunks import Chunks
from .identification.admm.grid import check_grid_size
from .identification.admm.iteration import GridRun
from .identification.estimation.likelihood import measure_noise
from .identification.estimation.losses import bound_met
from .identification.records import Records
from .identification.scaling import Scaling
from .identification.selection.diagnosis import ambiguities
from .identification.selection.saturation import close_unsaturated
from .identification.selection.search import identify
from .identification.settings import Settings, trimmed_count
from .model import LinearModel
from .quantizer import Quantizer

_ROUNDING = 1e-9  # of the output's size: what "within epsilon" forgives


@dataclass(frozen=True)
class Outcome:
    """A fitted model, with all else measured by simulating it."""

    model: LinearModel
    states: Array
    outliers: list[Array]  # a mask for each run
    bound_met: float
    consistent: bool
    run: GridRun
    ambiguities: list[str]


def fit_model(
    chunks: Chunks,
    readings: Sequence[Array],
    quantizer: Quantizer,
    settings: Settings,
    *,
    delay: int,
    intercept: bool,
) -> Outcome:
    """Identify a model. `settings.epsilon` is in the user's units here."""
    epsilon = settings.epsilon
    data, scaling = _scaled(
        Runs.of(chunks, readings, quantizer), quantizer, settings, delay, intercept
    )
    unit = scaling.output_unit
    if epsilon is not None:
        settings = replace(settings, epsilon=max(epsilon / unit, _ROUNDING / 2))
    names = chunks.names or [str(column) for column in range(data.n_inputs)]
    doubts = [*ambiguities(data, names)]
    # The matrices are small or thin: more threads only wait for each other.
    with _thread_pools().limit(limits=1, user_api="blas"):
        fit, run = identify(data, settings)
        if quantizer._may_saturate and quantizer.step:
            data, fit, ends = close_unsaturated(data, fit, quantizer.step / unit, settings)
            quantizer = quantizer._with(_saturates=tuple(ends))
        noise = measure_noise(
            data, fit.output, trimmed_count(settings.outlier_fraction, data.n_readings)
        )[0]
        gains, direct, offset = scaling.system(data, fit)
        mean, spread = scaling.state_prior(data, fit, noise)
        model = LinearModel(
            _modes=fit.modes,
            _gains=gains,
            _direct=direct,
            intercept=offset,
            delay=delay,
            _quantizer=quantizer,
            _epsilon=epsilon or 0.0,
            _noise_std=noise * unit,
            _outlier_fraction=settings.outlier_fraction,
            _state_mean=mean,
            _state_spread=spread,
        )
        # From here on, only what `predict` will compute counts.
        runs = Runs.of(chunks, readings, quantizer)
        states = initial_states(model, runs, agree=epsilon is not None)
    distances = runs.distances(simulate(model, runs.inputs, states))
    n_trimmed = trimmed_count(settings.outlier_fraction, runs.n_readings)
    met = max(bound_met(np.concatenate(distances), n_trimmed), 0.0)
    if epsilon is None:
        model = replace(model, _epsilon=met)
    limit = model._epsilon + _ROUNDING * unit + 1e-14 * abs(offset)
    outliers = [distance > max(limit, met) for distance in distances]
    return Outcome(model, states, outliers, met, bool(met <= limit), run, doubts)


def _scaled(
    runs: Runs, quantizer: Quantizer, settings: Settings, delay: int, intercept: bool
) -> tuple[Records, Scaling]:
    runs = _without_dead_time(runs, delay)
    if not runs.inputs:
        raise ValueError(
            "y has no readings to fit: every one is missing, has a missing input, or comes before "
            "the delay lets an input act. Pass some readings."
        )
    if not settings.refine:
        size = sum(map(len, runs.inputs)), len(runs.inputs), runs.inputs[0].shape[1]
        check_grid_size(*size, settings.grid_size)
    scaling = Scaling.of(
        *map(np.concatenate, (runs.inputs, runs.lower, runs.upper)),
        intercept=intercept,
        fallback=_nominal_size(quantizer, settings.epsilon),
    )
    scaled = scaling.inputs(runs.inputs), scaling.outputs(runs.lower), scaling.outputs(runs.upper)
    return Records.pack(*scaled, direct=delay == 0, intercept=intercept), scaling


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _without_dead_time(runs: Runs, delay: int) -> Runs:
    """Line readings up with their inputs, and leave out the runs that then have no reading."""
    lag = max(delay - 1, 0)
    aligned = Runs([], [], [])
    for inputs, lower, upper in zip(runs.inputs, runs.lower, runs.upper, strict=True):
        if (np.isfinite(lower[lag:]) | np.isfinite(upper[lag:])).any():
            aligned.inputs.append(inputs[: len(inputs) - lag])
            aligned.lower.append(lower[lag:])
            aligned.upper.append(upper[lag:])
    return aligned


def _nominal_size(quantizer: Quantizer, epsilon: float | None) -> float:
    """A size for an output that shows none, having crossed one threshold at most."""
    if epsilon:
        return 7 * epsilon  # as in the paper's experiment
    levels = quantizer.levels
    return quantizer.step or (1.0 if levels is None else float(np.diff(levels).min()) / 2)
