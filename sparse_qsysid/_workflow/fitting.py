"""From readings in the user's units to a model in those units, and what that model meets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import Array
from .._utils.threads import single_threaded_blas
from ..identification.admm.grid import check_grid_size
from ..identification.admm.iteration import GridRun
from ..identification.checks.linearity import Departure
from ..identification.curves.smoother import CurvedSmoother, in_user_units
from ..identification.diagnosis.diagnose import diagnose, limited_order, worse_than_the_mean
from ..identification.diagnosis.findings import Finding
from ..identification.estimation.losses import bound_met
from ..identification.evidence.candidate import Candidate
from ..identification.evidence.simulation import noises_to_forecast_with
from ..identification.identify import identify
from ..identification.posterior import Posterior
from ..identification.reconstruction import Reconstruction, Smoother, level_deviation
from ..identification.records import Records
from ..identification.scaling import OUTPUT_RMS, Scaling
from ..identification.settings import Settings
from ..identification.solution import Solution
from ..model import AnyModel, gains_undetermined, model_of, parts_of, with_parts
from ..model._parts import Parts, Quality
from ..quantizer import Quantizer, finest_spacing, may_saturate, with_saturation
from .advice import Names
from .prediction import (
    ROUNDING,
    Observations,
    gather,
    plant_fit,
    screen_readings,
    tolerance,
)


@dataclass(frozen=True)
class FitResult:
    """A fitted model, with all else measured by running it as `predict` does."""

    model: AnyModel
    states: Array
    outliers: Array  # (outputs, samples) over the runs
    bounds_met: Array
    consistent: Array
    run: GridRun | None
    findings: list[Finding]
    departures: list[Departure]
    n_repeats: Array  # of each output


def fit_model(
    chunks: Chunks,
    readings: Array,
    given: Sequence[Quantizer | None],
    settings: Settings,
    names: Names,
) -> FitResult:
    """Identify a model. `settings.epsilon` is in the user's units here."""
    epsilon = settings.epsilon
    shares = (settings.outlier_fraction,) * len(readings)
    logged = readings
    readings, repeats, suspects, sensors = screened(chunks, logged, given, shares)
    observed, settings = _from_rest(gather(chunks, readings, sensors, suspects), settings)
    data, scaling = _scaled(observed, sensors, settings, names)
    ranges = observed.records.input_ranges
    if epsilon is not None:
        scaled_bound = np.maximum(epsilon / scaling.output_unit, ROUNDING / 2)
        settings = replace(settings, epsilon=scaled_bound)
    with single_threaded_blas():
        solution = identify(data, observed.suspects, [may_saturate(x) for x in sensors], settings)
        del data, observed  # a long record must not be held twice
        for j, ends in enumerate(solution.saturated):
            sensors[j] = with_saturation(sensors[j], *ends) if any(ends) else sensors[j]
        findings = [*diagnose(solution)]
        model = _model(solution, scaling, sensors, settings, epsilon, findings)
        default = solution.alternatives is not None
        run = solution.run
        feedback = solution.feedback
        limits = [*limited_order(solution)]
        richer_order, richer_gain = solution.richer or (None, 0.0)
        del solution

        settings.progress.note("checking the model on every reading")
        observed = gather(chunks, readings, sensors, suspects)
        smoother = parts_of(model).smoother
        found = _reconstruct(smoother, observed, settings)
        every = gather(chunks, logged, sensors, suspects) if repeats.any() else observed
        distance = every.records.distance(found.output)
        met = _bounds_met(distance, found.outliers, settings.n_trimmed(observed.records))
        if epsilon is None:
            smoother = replace(smoother, epsilons=tuple(met.ravel().tolist()))
        limit = tolerance(smoother, observed)
        outliers = distance > np.maximum(limit, met)
        n_outliers = tuple(outliers.sum(axis=1).tolist())
        model = with_parts(model, smoother=smoother, input_ranges=ranges, n_outliers=n_outliers)
        departures = []
        if default:
            percents = tuple(plant_fit(model, observed, outliers)[1])
            quality = Quality(percents, bool(feedback), richer_order, 100 * richer_gain)
            model = with_parts(model, quality=quality)
            findings = findings or _of_poor_fit(model, quality)
            departures = smoother.departures(observed.records, found)
        system = smoother.system
        inner, found = smoother.linear_view(observed.records, found)
        states = system.realization_states(system.deviations(inner), *found[:2])
    findings += limits
    return FitResult(
        model,
        states,
        outliers,
        met[:, 0],
        (met <= limit)[:, 0],
        run,
        findings,
        departures,
        repeats.sum(axis=1),
    )


def _bounds_met(distance: Array, outliers: Array, n_trimmed: Array) -> Array:
    """Return each output's largest distance from a cell, with `n_trimmed` outliers in all."""
    further = np.maximum(n_trimmed - outliers.sum(axis=1), 0)
    return np.maximum(bound_met(np.where(outliers, 0, distance), further), 0)


def _of_poor_fit(model: AnyModel, quality: Quality) -> list[Finding]:
    """Return a finding for each output that is mostly disturbance."""
    poor = [*worse_than_the_mean(quality.fit_percents)] if model.disturbance is not None else []
    # A controller that cancels a disturbance leaves this too, and the plant may be known.
    return poor if poor and (not quality.feedback or any(gains_undetermined(model))) else []


def screened(
    chunks: Chunks, readings: Array, given: Sequence[Quantizer | None], shares: Sequence[Any]
) -> tuple[Array, Array, Array, list[Quantizer]]:
    """Return the readings without repeats, the repeats, the suspected outliers and the sensors."""
    readings, repeats, suspects = screen_readings(chunks, readings, shares)
    sensors = [
        sensor or Quantizer.infer(row[~outliers])
        for sensor, row, outliers in zip(given, readings, suspects, strict=True)
    ]
    closed = [with_saturation(x, False, False) if may_saturate(x) else x for x in sensors]
    return readings, repeats, suspects, closed


def _from_rest(observed: Observations, settings: Settings) -> tuple[Observations, Settings]:
    """Return both, with the input at rest added as one more sample before each chunk."""
    if (before := settings.rest_input) is None:
        return observed, settings
    data, readings, suspects = observed
    if settings.timings is not None:  # a constant input's feedthrough is only a second intercept
        pairs = zip(settings.timings, np.ptp(data.inputs, axis=0), strict=True)
        timings = tuple(
            x._replace(feedthrough=x.feedthrough and bool(span or x.lag)) for x, span in pairs
        )
        settings = replace(settings, timings=timings)
    places = data.starts[:-1]
    readings = np.insert(readings, places, np.nan, axis=1)
    suspects = np.insert(suspects, places, False, axis=1)
    return Observations(data.after(before), readings, suspects), settings


def _reconstruct(smoother: Smoother, observed: Observations, settings: Settings) -> Reconstruction:
    """Return the outputs as `predict` gives them, but from rest if that was declared."""
    data, _, suspects = observed
    if not settings.at_rest:
        return smoother(data, suspects, agree=settings.epsilon is not None)
    before = data.inputs[data.first_rows] if settings.rest_input is None else settings.rest_input
    return smoother.from_rest(data, suspects, before, agree=settings.epsilon is not None)


def _scaled(
    observed: Observations, sensors: list[Quantizer], settings: Settings, names: Names
) -> tuple[Records, Scaling]:
    data = observed.records
    clean = data.without(observed.suspects)
    counts = (settings.structure(data.n_inputs).align(clean) if settings.timings else clean).counts
    if not counts.all():
        which = f" of {names.outputs[int(counts.argmin())]}" * (len(counts) > 1)
        raise ValueError(
            f"y has no readings{which} to fit: every one is missing, has a missing input, or comes "
            "before the delay lets an input act. Pass some readings."
        )
    if not settings.refine:
        sizes = data.n_samples * data.n_outputs, data.n_chunks * data.n_outputs
        check_grid_size(*sizes, data.n_inputs, settings.grid_size)
    bounds = np.zeros(len(sensors)) if settings.epsilon is None else settings.epsilon.ravel()
    fallbacks = [_nominal_size(*pair) for pair in zip(sensors, bounds, strict=True)]
    scaling = Scaling.of(
        clean.with_readings(), fallbacks, settings.intercept, bool(settings.at_rest)
    )
    return scaling.apply(data), scaling


def _nominal_size(sensor: Quantizer, epsilon: float) -> float:
    """Return a size for an output that shows none, having crossed one threshold at most."""
    if epsilon:
        return 7 * epsilon  # as in the paper's experiment
    return sensor.step or (finest_spacing(sensor) or 2.0) / 2


def _model(
    solution: Solution,
    scaling: Scaling,
    sensors: list[Quantizer],
    settings: Settings,
    epsilon: Array | None,
    findings: list[Finding],
) -> AnyModel:
    best = solution.best
    if epsilon is None:
        scaling = replace(scaling, output_unit=scaling.output_unit * _shrinkage(best))
    system = scaling.system(best.fit.dynamics, best.fit.Bt, best.fit.static, best.timings)
    system = replace(system, output_lags=solution.output_lags)
    noises = noises_to_forecast_with(best)
    least_noise = min(noise.white for noise in noises)
    prior, state_size = scaling.state_prior(best.aligned, best.fit, system, least_noise)
    units = scaling.output_unit.ravel().tolist()
    noises = tuple(
        replace(x, floor=0.0).scaled(unit) for x, unit in zip(noises, units, strict=True)
    )
    bounds = np.zeros(len(sensors)) if epsilon is None else epsilon.ravel()
    shares = (settings.outlier_fraction,) * len(sensors)
    levels = tuple(level_deviation(noise, best.aligned.n_samples) for noise in noises)
    smoother = Smoother(system, prior, noises, tuple(bounds.tolist()), shares, levels)
    posterior = None
    if solution.plausible:
        undetermined = np.zeros(system.D.shape, dtype=bool)
        for finding in findings:
            undetermined[finding.undetermined] = True
        weights = np.array([weight for weight, _ in solution.plausible])
        components = tuple(component for _, component in solution.plausible)
        posterior = Posterior(
            components,
            weights,
            scaling,
            settings.region,
            state_size,
            undetermined,
            system.output_lags,
        )
    if solution.curves is not None:
        offsets = np.append(scaling.input_offset, scaling.output_offset)
        shapes = in_user_units(solution.curves[0], offsets, np.append(scaling.input_unit, units))
        smoother = CurvedSmoother.around(smoother, shapes, solution.curves[1])
    return model_of(Parts(smoother, tuple(sensors), posterior))


def _shrinkage(best: Candidate) -> Array:
    """Return the factors that bring a model with a hidden gain to the size of the readings."""
    data = best.aligned
    size = np.sqrt((best.fit.output**2).sum(axis=1, where=data.seen) / np.maximum(data.counts, 1))
    factors = OUTPUT_RMS / np.maximum(size, OUTPUT_RMS)
    return np.where(data.hides_gain(best.structure.intercept), factors, 1.0)[:, None]
