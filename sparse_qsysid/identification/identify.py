"""The whole method: which search runs, and on which reading of an inferred sensor's ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._utils.support import Array
from .admm.proposal import check_size
from .bounded import search as bounded
from .default_fit import default_fit
from .estimation.fit import Fit
from .estimation.levenberg_marquardt import minimise
from .estimation.likelihood import likelihood_objective, measure_noise
from .estimation.losses import Likelihood
from .evidence.candidate import Candidate
from .evidence.plausible import beside_least_order
from .evidence.saturation import Ends
from .evidence.sensor import search_with_sensor
from .records import Records
from .settings import Settings
from .solution import Solution
from .structure import Aligned

_PILOT_SAMPLE = 8000


def identify(
    data: Records, suspects: Array, inferred: Sequence[bool], settings: Settings
) -> Solution:
    """Return the simplest model found for `data`, whose `inferred` sensors have closed ends."""
    check_size(data, settings)
    ends = Ends.of(data.without(suspects), inferred)
    if settings.epsilon is None and settings.refine:
        return default_fit(data, suspects, ends, settings)
    saturated: Sequence[tuple[bool, bool]] = ()
    if ends.worth_testing:
        # Dead time or drift must not pass for saturation, so the sensor is judged with both free.
        free = replace(
            settings, epsilon=None, timings=None, disturbance=None, outlier_fraction=None
        )
        sample = data.sample(_PILOT_SAMPLE, _PILOT_SAMPLE)
        free = replace(free, at_rest=bool(settings.for_part(sample).at_rest))
        none = np.zeros(sample.lower.shape, dtype=bool)
        saturated = search_with_sensor(sample, none, ends, free)[2]
    return _papers_problem(ends.opened(data, saturated), settings)._replace(saturated=saturated)


def _papers_problem(data: Records, settings: Settings) -> Solution:
    assert settings.timings is not None
    aligned = settings.structure(data.n_inputs).align(data).with_readings()
    if settings.refine:
        fit, run = bounded.least_order(aligned, settings)
        best = _as_candidate(aligned, fit, settings)
        return Solution(best, beside_least_order(best, settings.max_order), run)
    found = bounded.on_grid(aligned, settings)
    if found is None:  # ADMM needs a bound that can be met, and no outliers
        none = np.zeros(aligned.lower.shape, dtype=bool)
        lagged = tuple(timing._replace(lag=0) for timing in settings.timings)
        pilot = replace(settings, epsilon=None, solver="newton", timings=lagged)
        if settings.epsilon is not None and settings.outlier_fraction:
            guide = bounded.least_order(aligned, replace(settings, solver="newton"))[0]
            epsilon = settings.epsilon
        else:
            closed = Ends.of(aligned, [False] * aligned.n_outputs)
            guide = search_with_sensor(aligned, none, closed, pilot)[0].best().converged().fit
            epsilon = None
        found = bounded.on_grid_near(aligned, guide, replace(settings, epsilon=epsilon))
    return Solution(_as_candidate(aligned, found[0], settings), (), found[1])


def _as_candidate(data: Aligned, fit: Fit, settings: Settings) -> Candidate:
    """Return the same model under the white noise that it leaves, without the outliers."""
    n_trimmed = settings.n_trimmed(data)
    deviations = measure_noise(data, fit.output, n_trimmed)[0].ravel()
    if n_trimmed.any():
        data = bounded.cleaned(data, fit, n_trimmed, settings.epsilon)[0]
    objective = likelihood_objective(data, Likelihood.white(deviations), settings.region)
    return Candidate(data, objective, minimise(objective, fit, max_steps=0))
