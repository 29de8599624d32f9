"""From runs in the user's units to a model in those units, and what that model meets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ._prediction import Runs, initial_states, simulate
from ._support import Array
from .identification.admm import GridRun
from .identification.diagnosis import ambiguities
from .identification.grid import check_grid_size
from .identification.likelihood import measure_noise
from .identification.losses import bound_met
from .identification.observations import Observations
from .identification.scaling import Scaling
from .identification.search import identify
from .identification.settings import Settings, spare_readings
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
    runs: Runs,
    quantizer: Quantizer,
    settings: Settings,
    *,
    delay: int,
    intercept: bool,
    names: Sequence[str],
) -> Outcome:
    """Identify a model. `settings.epsilon` is in the user's units here."""
    aligned = _without_dead_time(runs, delay)
    if not aligned.inputs:
        raise ValueError(
            "y has no readings to fit: every one is missing, has a missing input, or comes before "
            "the delay lets an input act. Pass some readings."
        )
    if not settings.refine:
        check_grid_size(
            sum(map(len, aligned.inputs)), len(aligned.inputs), len(names), settings.grid_size
        )
    scaling = Scaling.of(
        *map(np.concatenate, (aligned.inputs, aligned.lower, aligned.upper)),
        intercept=intercept,
        fallback=_nominal_size(quantizer, settings.epsilon),
    )
    data = Observations.pack(
        scaling.inputs(aligned.inputs),
        scaling.outputs(aligned.lower),
        scaling.outputs(aligned.upper),
        direct=delay == 0,
        intercept=intercept,
    )
    unit, epsilon = scaling.output_unit, settings.epsilon
    scaled = None if epsilon is None else max(epsilon / unit, _ROUNDING / 2)
    # The matrices are small or thin: more threads only wait for each other.
    with _thread_pools().limit(limits=1, user_api="blas"):
        fit, run = identify(data, replace(settings, epsilon=scaled))
        spare = spare_readings(settings.outlier_fraction, data.n_readings)
        noise = measure_noise(data, fit.output, spare)[0]
        gains, direct, offset = scaling.system(data, fit)
        mean, spread = scaling.state_prior(data, fit, noise)
        reached = max(bound_met(data.distance(fit.output), spare), 0) * unit
        model = LinearModel(
            _modes=fit.modes,
            _gains=gains,
            _direct=direct,
            intercept=offset,
            delay=delay,
            _quantizer=quantizer,
            _epsilon=reached * 1.001 if epsilon is None else epsilon,
            _noise_std=noise * unit,
            _outlier_fraction=settings.outlier_fraction,
            _state_mean=mean,
            _state_spread=spread,
        )
        # From here on, only what `predict` will compute counts.
        states = initial_states(model, runs, agree=True)
    outputs = simulate(model, runs.inputs, states)
    distances = runs.distances(outputs)
    met = max(
        bound_met(
            np.concatenate(distances), spare_readings(settings.outlier_fraction, runs.n_readings)
        ),
        0.0,
    )
    epsilon = met if epsilon is None else epsilon
    limit = epsilon + _ROUNDING * unit + 1e-14 * abs(offset)
    consistent = met <= limit
    quantizer = quantizer._learning_saturation(np.concatenate(outputs), max(met, epsilon))
    outliers = [distance > max(limit, met) for distance in distances]
    model = replace(model, _epsilon=epsilon, _quantizer=quantizer)
    return Outcome(model, states, outliers, met, consistent, run, [*ambiguities(data, names)])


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
