"""Checks of a fitted model against data: residual tests, and a proof that no lower order agrees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._utils.chunks import Chunks
from ._utils.support import printable
from ._workflow.advice import Names, describe_departure, list_values
from ._workflow.prediction import (
    Observations,
    as_percent,
    model_readings,
    observations_for,
    plant_fit,
    tolerance,
)
from .identification.bounded import order_proof
from .identification.checks.feedback import find_feedback
from .identification.checks.linearity import Departure
from .identification.checks.residuals import CorrelationTest, correlation_test, innovations
from .identification.records import Records
from .identification.scaling import Scaling
from .identification.settings import trimmed_counts
from .identification.structure import Structure
from .model import AnyModel, LinearModel, gains_undetermined, parts_of

__all__ = [
    "CorrelationTest",
    "Departure",
    "OutputChecks",
    "ValidationReport",
    "order_lower_bound",
    "validate",
]

_LAGS, _MAX_LAGS = 25, 400


@dataclass(frozen=True)
class OutputChecks:
    """The tests of one output.

    Attributes
    ----------
    name : str
    fit_percent : float or None
        Of the plant alone, from its best initial states; None for constant readings.
    autocorrelation : CorrelationTest
    input_correlations : list of CorrelationTest
    """

    name: str
    fit_percent: float | None
    autocorrelation: CorrelationTest
    input_correlations: list[CorrelationTest]


@dataclass(frozen=True)
class ValidationReport:
    """What `validate` found. It prints as a few lines, each with its verdict.

    Attributes
    ----------
    outputs : list of OutputChecks
    feedback : bool
        Whether a controller seems to have made an input from the readings.
    doubts : list of str
        Each thing that speaks against the model, with what to do about it.
    departures : tuple of Departure
        From linearity, at most one for each output. Each is among the `doubts` too.
    """

    outputs: list[OutputChecks]
    feedback: bool
    doubts: list[str]
    departures: tuple[Departure, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.doubts

    def __str__(self) -> str:
        lines = []
        for output in self.outputs:
            lines += [f"{output.name}: fit of the plant alone {as_percent(output.fit_percent)}"]
            lines += [f"  residuals against their past: {output.autocorrelation}"]
            lines += [f"  residuals against {x.name}: {x}" for x in output.input_correlations]
        lines += ["Feedback was found, so only past inputs count."] * self.feedback
        return "\n".join(
            lines + (self.doubts or ["Verdict: nothing in these data speaks against the model."])
        )

    __repr__ = __str__


def validate(estimator: Any, X: Any, y: Any) -> ValidationReport:
    """Test a model on data, best on some that it was not fitted to.

    If the model is right, what it cannot predict of a reading is unrelated to earlier readings
    and to the inputs.

    Parameters
    ----------
    estimator : fitted estimator, or a Pipeline or search that ends in one
    X, y
        As for `fit`.
    """
    return validate_model(*_fitted(estimator, X), y)


def validate_model(model: AnyModel, chunks: Chunks, y: Any) -> ValidationReport:
    """Return the report of `validate`, for a model and inputs that are known to suit it."""
    observed = _observed(model, chunks, y)
    smoother, data = parts_of(model).smoother, observed.records
    found = smoother(data, observed.suspects, agree=True)
    outliers = found.outliers
    if any(smoother.outlier_fractions):
        outliers = outliers | (data.distance(found.output) > tolerance(smoother, observed))
    names = Names.of(model.input_names, model.output_names, model.n_inputs, model.n_outputs)
    labels = [name if model.input_names else f"input {name}" for name in names.inputs]
    # The first outputs of a chunk came from inputs that were not logged.
    ignored = outliers | (data.times < smoother.system.total_lags[:, None])
    feedback = (data.seen & ~ignored).any(axis=1).all() and bool(
        find_feedback(_scaled(data.without(ignored)), smoother.system.timings)
    )
    departures = smoother.departures(data, found._replace(outliers=outliers))
    data, found = smoother.linear_view(data, found)
    # The disturbance's level in each chunk is not part of its surprises.
    clean = data.without(ignored)
    plant = smoother.with_levels(data, found)
    radii = np.abs(model.poles)
    delay = max(model.delays) + max(model.output_delays)
    memory = delay - 2 / np.log(radii[radii < 1].max(initial=0.5))
    last = int(min(max(_LAGS, memory), max(_MAX_LAGS, delay + _LAGS), data.longest // 4))
    percents, checks = plant_fit(model, observed, outliers)[1], []
    for j, noise in enumerate(smoother.noises):
        residuals = innovations(clean.one_output(j), plant[j : j + 1], noise)
        own = correlation_test(
            "their past", residuals, residuals, data, np.arange(1, min(last, _LAGS) + 1), white=True
        )
        lags = np.arange(int(feedback), last + 1)
        centred = data.inputs - data.inputs.mean(axis=0)
        others = [
            correlation_test(label, residuals, column, data, lags, white=own.passed)
            for label, column in zip(labels, centred.T, strict=True)
        ]
        checks.append(OutputChecks(names.outputs[j], percents[j], own, others))
    doubts = [describe_departure(departure, model) for departure in departures]
    doubts += [
        x
        for j, output in enumerate(checks)
        for x in _doubts(output, observed.readings[j, outliers[j]])
    ]
    if any(flags := gains_undetermined(model)):
        unknown = map(printable, model.summary().index[np.flatnonzero(flags)])
        doubts.append(
            f"Not determined: {'; '.join(unknown)}. Hold the inputs for longer, or move them "
            "further."
        )
    return ValidationReport(checks, bool(feedback), doubts, tuple(departures))


def order_lower_bound(estimator: Any, X: Any, y: Any) -> int:
    """Return an order below which no model is within `epsilon_` of the readings.

    If it equals `order_`, that order is proven least. It allows for the estimator's intercept,
    delays and outliers. With several outputs it is the highest bound of any one. To limit the
    cost, it stops at 9 and uses at most 600 rows in each of up to 511 linear programs, for each
    output and each outlier allowed.

    Parameters
    ----------
    estimator : fitted estimator, or a Pipeline or search that ends in one
        Its model must have no disturbance, since `epsilon_` does not bound that.
    X, y
        As for `fit`.
    """
    model, chunks = _fitted(estimator, X)
    observed = _observed(model, chunks, y)
    if not isinstance(model, LinearModel):
        raise ValueError("order_lower_bound needs a linear model. Fit with curves=False.")
    if model.disturbance is not None:
        raise ValueError(
            "order_lower_bound needs a model without a disturbance, since epsilon_ does not bound "
            "that. Fit with a number for epsilon, or with disturbance=0."
        )
    smoother, data = parts_of(model).smoother, observed.records
    found = smoother(data, observed.suspects, agree=True)
    epsilon = np.array(smoother.epsilons)[:, None]
    n_trimmed = trimmed_counts(smoother.stated_fractions, data)
    data = data.without(found.outliers)  # those that were found are known, and need no allowance
    if not data.counts.any():
        return 0
    system = smoother.system
    structure = Structure(system.timings, bool(np.any(model.intercept)), system.has_integrator)
    scaling = Scaling.of(data, [1.0] * model.n_outputs, structure.intercept)
    widened = scaling.apply(replace(data, lower=data.lower - epsilon, upper=data.upper + epsilon))
    rounding = 1e-8 + 1e-13 * np.abs(scaling.output_offset / scaling.output_unit)
    widened = replace(widened, lower=widened.lower - rounding, upper=widened.upper + rounding)
    # A model that agrees needs no disproof. Otherwise the bound may lie above its order.
    agrees = (data.distance(found.output) > tolerance(smoother, observed)).sum(axis=1) <= n_trimmed
    top = min(model.order if agrees.all() else np.inf, order_proof.MAX_ORDER + 1)
    bound = 0
    for j, count in enumerate(n_trimmed.tolist()):
        single = widened.advanced(model.output_delays).one_output(j)
        while bound < top and order_proof.is_impossible(single, bound, structure, count):
            bound += 1
    return bound


def _fitted(estimator: Any, X: Any) -> tuple[AnyModel, Chunks]:
    from ._workflow.base import final_step, read_inputs  # the command does without scikit-learn

    fitted, X = final_step(estimator, X)
    return fitted.model_, read_inputs(fitted, X)


def _observed(model: AnyModel, chunks: Chunks, y: Any) -> Observations:
    readings = model_readings(model, chunks, "y", y)
    if np.isnan(readings).all(axis=1).any():
        raise ValueError("y has no readings of an output to check the model on. Pass some.")
    return observations_for(model, chunks, readings)


def _scaled(data: Records) -> Records:
    return Scaling.of(data, [1.0] * data.n_outputs, intercept=True).apply(data)


def _doubts(output: OutputChecks, outliers: Any) -> Iterator[str]:
    if output.fit_percent is not None and output.fit_percent < 0:
        yield f"The plant alone fits {output.name} worse than its mean. Look for a missing input."
    if failed := [test.name for test in output.input_correlations if not test.passed]:
        yield (
            f"The residuals of {output.name} follow {', '.join(failed)}, so the plant is not fully "
            "captured: it may be nonlinear, have changed, or need a higher order or another delay."
        )
    if not output.autocorrelation.passed:
        yield (
            f"The residuals of {output.name} are not white, so the disturbance is not fully "
            "captured and the bands may be too narrow. Try another order for disturbance."
        )
    if len(outliers):
        yield f"{len(outliers)} outlier(s) of {output.name} were left out: {list_values(outliers)}."
