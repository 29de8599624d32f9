"""What `fit` reports: an object for --json, and text for people."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .._utils.support import Array, printable
from .._workflow.advice import as_share, list_values
from .._workflow.prediction import as_percent
from ..curve import Curve
from ..logs import Log
from ..model import (
    AnyModel,
    LinearModel,
    ProcessModel,
    gains_undetermined,
    linear_part,
    parts_of,
    process_of,
)
from ..validation import ValidationReport
from .files import as_table
from .fitting import Fitted
from .holdout import Holdout

_MAX_LISTED = 1000  # values of outliers
_MAX_PROCESSES = 4


def process_models(model: AnyModel) -> list[ProcessModel]:
    """Return the process models that are determined and close, if there are few channels."""
    if not isinstance(model, LinearModel) or model.n_inputs * model.n_outputs > _MAX_PROCESSES:
        return []
    pairs = zip(np.ndindex(model.n_outputs, model.n_inputs), gains_undetermined(model), strict=True)
    found = (process_of(model, None, *pair) for pair, unknown in pairs if not unknown)
    return [process for process in found if process.is_close] if model.order else []


def summarise(
    fitted: Fitted,
    log: Log,
    checks: ValidationReport,
    holdout: Holdout | None,
    processes: list[ProcessModel],
) -> dict[str, Any]:
    """Return the object for --json. With several outputs, each one's figures form a list."""
    whole, sensors = fitted.model, parts_of(fitted.model).quantizers
    model = linear_part(whole)
    percents = [output.fit_percent for output in checks.outputs]
    outliers = fitted.outliers

    def each(values: Any) -> Any:
        return list(values) if model.n_outputs > 1 else values[0]

    def by_input(values: Any) -> Any:
        return each(np.reshape(values, (model.n_outputs, model.n_inputs)).tolist())

    disturbances = [
        {"poles": _pairs(noise.poles), "std": math.sqrt(noise.variance)} if noise.order else None
        for noise in parts_of(model).smoother.noises
    ]
    integrates = model.input_offset is not None
    sure = parts_of(model).posterior is not None
    return {
        "order": model.order,
        "epsilon": each(parts_of(whole).smoother.epsilons),
        "consistent": fitted.meets_bound is not False,
        "fit_percent": _mean(percents),
        "fit_percents": percents,
        "holdout_fit_percent": holdout and _mean(holdout.fit_percents),
        "holdout_fit_percents": holdout and holdout.fit_percents,
        "holdout_errors": holdout and holdout.errors,
        "holdout_too_flat": holdout and holdout.too_flat,
        "poles": _pairs(model.poles),
        "gains": by_input(model.gain),
        "slopes": by_input(model.slope) if integrates else None,
        "input_offsets": np.atleast_1d(model.input_offset).tolist() if integrates else None,
        "integrator": integrates,
        "intercept": each(np.atleast_1d(model.intercept).tolist()),
        "delay": model.delay,
        "delays": list(model.delays),
        "output_delays": list(model.output_delays),
        "richer_model": {"order": quality.richer_order, "points_better": quality.richer_gain}
        if (quality := parts_of(model).quality) and quality.richer_order
        else None,
        "disturbance": each(disturbances),
        "feedback": checks.feedback,
        "intervals": {name: row for name, *row in whole.summary().itertuples()} if sure else None,
        "sample_time": log.sample_time,
        "step": each([sensor.step for sensor in sensors]),
        "offset": each([sensor.offset for sensor in sensors]),
        "outliers": int(outliers.sum()),
        "outlier_values": each(
            [
                z[mask][:_MAX_LISTED].tolist()
                for z, mask in zip(as_table(log.readings), outliers, strict=True)
            ]
        ),
        "validation": {"passed": checks.passed, "doubts": checks.doubts},
        "nonlinearity": [
            {"kind": x.kind, "output": x.output, "input": x.input, "size": x.size}
            for x in checks.departures
        ],
        "curves": None
        if isinstance(whole, LinearModel)
        else {"inputs": _points(whole.input_curves), "outputs": _points(whole.output_curves)},
        "constants": {x.name: x._asdict() for x in parts_of(model).constants} or None,
        "input_roles": fitted.roles or None,
        "log": asdict(log.report),
        "process_models": [*map(asdict, processes)],
    }


def describe(
    fitted: Fitted,
    log: Log,
    checks: ValidationReport,
    holdout: Holdout | None,
    processes: list[ProcessModel],
) -> str:
    model = fitted.model
    names = [printable(f" of {x.name}") * (model.n_outputs > 1) for x in checks.outputs]
    origin = "given" if fitted.sensor_is_given else "inferred"
    lines = [str(log.report)]
    lines += [
        f"sensor{of} ({origin}): {x}"
        for of, x in zip(names, parts_of(model).quantizers, strict=True)
    ]
    lines += [printable(f"taking {name} for {x}") for name, x in fitted.roles.items()]
    lines += ["feedback: an input follows the readings"] * checks.feedback + [f"\n{model}\n"]
    lines += [f"{process}\n" for process in processes]
    bounds = ", ".join(f"{bound:.4g}" for bound in parts_of(model).smoother.epsilons)
    if fitted.meets_bound is None:
        lines.append(f"largest distance from a reading's cell: {bounds}")
    else:
        lines.append(f"noise bound: {bounds} ({'met' if fitted.meets_bound else 'NOT met'})")
    for j, (of, output) in enumerate(zip(names, checks.outputs, strict=True)):
        lines.append(f"fit{of}: {as_percent(output.fit_percent)}")
        if holdout:
            line = f"fit{of} on the part held out: {as_percent(holdout.fit_percents[j])}"
            error = holdout.errors[j]
            line += "" if error is None else f", with an rms error of {error:.3g}"
            lines.append(
                line + " (that part is too flat to judge by its percentage)" * holdout.too_flat[j]
            )
        if (outliers := fitted.outliers[j]).any():
            lines.append(
                f"outliers{of} set aside: {outliers.sum()}: "
                f"{list_values(as_table(log.readings)[j, outliers])}"
            )
        failed = [
            test.name
            for test in (output.autocorrelation, *output.input_correlations)
            if not test.passed
        ]
        lines.append(
            f"residuals{of}: "
            + (f"correlated with {', '.join(failed)}" if failed else "pass the tests")
        )
        lines += [
            f"not linear{of}: {x.kind}, {as_share(x.size)} of the output's movement"
            for x in checks.departures
            if x.output == j
        ]
    return "\n".join(lines)


def _mean(values: list[float | None]) -> float | None:
    known = [x for x in values if x is not None]
    return sum(known) / len(known) if known else None


def _points(curves: tuple[Curve, ...]) -> list[dict[str, Any]]:
    return [
        {"knots": x.knots.tolist(), "values": x.values.tolist(), "straight": x.is_straight}
        for x in curves
    ]


def _pairs(poles: Array) -> list[list[float]]:
    return [[pole.real, pole.imag] for pole in poles.tolist()]


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(_finite(content), allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an integrator's gain or an open interval is null."""
    if isinstance(value, dict):
        return {key: _finite(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
