"""From a model to a PID controller."""

from __future__ import annotations

import math
import warnings
from typing import Any

from .._control.controller import shared_fields
from .._control.problem import Problem
from .._utils.support import as_seconds, check_number
from .._utils.threads import single_threaded_blas
from .._utils.wording import either, parameter
from ..model import AnyModel, model_in
from ._controller import Controller
from ._design import Design, Gains
from ._law import Law
from ._overshoot import own_laws, without_overshoot
from ._targets import Target, target_named

_BACK_OFF, _MOST_BACK_OFFS = (0.9, 0.6), 80  # of the proportional and the integral gain


def tune_pid(
    model: Any,
    kind: str = "PI",
    *,
    limits: tuple[float, float] | str = "auto",
    max_overshoot: float = 0.05,
    period: Any = None,
    target: str | None = None,
    max_sensitivity: float = 1.6,
    coverage: float = 0.95,
    max_jump: float | str = "auto",
    input: int | str = 0,
    output: int | str = 0,
) -> Controller:
    """Return the controller with the most integral action that is safe on the plausible models.

    Parameters
    ----------
    model : LinearModel, HammersteinWienerModel or fitted estimator
        With curves, the gains are safe wherever those surely rise, and a note names the rest. For
        faster ones near one operating point, pass ``model.linearize(at)``.
    kind : {"PI", "PID"}, default="PI"
    limits : (float, float) or "auto", default="auto"
        The actuator's lowest and highest input. "auto" is the range that the input covered.
    max_overshoot : float, default=0.05
        Of a move of the set point, small or large, as a share of it. Infinity sets no limit.
        Under Klipper's law it holds for a large move from cold, and a note gives the rest.
    period : float or duration, optional
        The controller's period, if it is neither the log's nor the target's usual one.
    target : {"arduino", "simple-pid", "klipper", "marlin", "esphome", "wpilib"}, optional
        Tune under the law of that controller. `limits` then stands for its full output.
    max_sensitivity : float, default=1.6
        The largest peak of ``1 / |1 + loop|``. 1.4 is calm, and 2 is aggressive.
    coverage : float, default=0.95
        The share of `model.sample` on which that must hold. It always holds on the estimate.
    max_jump : float or "auto", default="auto"
        How far one level of the sensor may move the input at once, and how far noise may swing it.
        "auto" is a quarter of the range that the input covered, and infinity sets no limit.
    input, output : int or str, default=0
        The pair to tune, by number or by name. All other loops count as open.

    Raises
    ------
    ValueError
        If the data do not determine the plant well enough. It says what to record.

    Examples
    --------
    >>> from sparse_qsysid import QuantizedSparseSysID
    >>> from sparse_qsysid.datasets import make_experiment
    >>> data = make_experiment(order=1, random_state=0)
    >>> model = QuantizedSparseSysID().fit(data.inputs, data.readings).model_
    >>> controller = tune_pid(model, limits=(-5, 5))
    >>> controller.sensitivity <= 1.6, controller.start().update(set_point=0.0, reading=0.0)
    (True, 0.0)
    """
    model = model_in(model)
    if not isinstance(kind, str) or (kind := kind.upper()) not in ("PI", "PID"):
        raise ValueError(f'kind must be "PI" or "PID"; got {kind!r}.')
    check_number("max_overshoot", max_overshoot, "[0, inf]")
    firmware = None if target is None else target_named(target)
    with single_threaded_blas():
        problem = Problem.of(
            model,
            input,
            output,
            limits=limits,
            period=period if firmware is None else _period_for(firmware, model, period),
            max_sensitivity=max_sensitivity,
            coverage=coverage,
            max_jump=max_jump,
            latency=firmware.latency if firmware else 0.0,
        )
        filter_time = None
        if firmware is not None:
            _check_target(firmware, problem)
            pole = firmware.pole(problem.period)
            filter_time = pole / (1 - pole)

        def laws(gains: Gains) -> list[Law]:
            if firmware is None:
                return own_laws(gains, problem.limits)
            return [firmware.law(*gains[:3], problem.period, problem.limits)]

        design = Design.of(problem)
        robust, fastest = (
            x.pi() if kind == "PI" else x.pid(filter_time) for x in (design, design.first(1))
        )
        safe = _within_sensitivity(problem, robust)
        gains, law, overshoot, settling, unheld = without_overshoot(
            design, safe, max_overshoot, laws
        )
        margins = problem.margins(gains.response)

    if overshoot > max_overshoot + 0.002:
        warnings.warn(
            f"No gains keep the overshoot within {max_overshoot:.0%} under this law: these give "
            f"{overshoot:.0%} on the worst move. Ramp the set point, or raise "
            f"{parameter('max_overshoot')}.",
            stacklevel=2,
        )
    notes = []
    if unheld > max_overshoot:
        notes.append(
            "The overshoot is that of heating from cold to 60% of the range. This law has no set "
            f"point weight, so a smaller move may overshoot by {unheld:.0%} of its size."
        )
    limited_by = "max_jump" if design.jump(safe) > 0.98 * problem.max_jump else "max_sensitivity"
    return Controller(
        kind=kind,
        kp=gains.kp,
        ki=gains.ki / problem.period,
        kd=gains.kd * problem.period,
        filter_time=gains.filter_time * problem.period,
        set_point_weight=law.weight,
        tracking_time=problem.period / law.tracking if law.tracking else math.inf,
        target=target,
        overshoot=overshoot,
        settling_time=settling * problem.period,
        jump=design.jump(gains),
        limited_by=limited_by if abs(gains.ki) > 0.5 * abs(safe.ki) else "max_overshoot",
        **shared_fields(problem, margins, min(robust.ki / fastest.ki, 1.0), notes),
    )


def _within_sensitivity(problem: Problem, gains: Gains) -> Gains:
    """Return the gains, backed off if a finer grid shows a peak that the design's missed."""
    for _ in range(_MOST_BACK_OFFS):
        if problem.margins(gains.response).sensitivity <= problem.max_sensitivity:
            return gains
        gains = gains.scaled(*_BACK_OFF)
    raise ValueError(
        f"No gains were found that keep the sensitivity within {problem.max_sensitivity:g}. Raise "
        f"{parameter('max_sensitivity')}."
    )


def _period_for(firmware: Target, model: AnyModel, given: Any) -> float:
    if model.sample_time is None:
        raise ValueError(
            f"{firmware.title} takes its gains in seconds, but the model has no sample time. "
            + either("Pass model.with_sample_time(seconds).", "Fit with --time or --sample-time.")
        )
    period = firmware.period or model.sample_time if given is None else as_seconds("period", given)
    if firmware.tick and abs(period / firmware.tick - round(period / firmware.tick)) > 1e-3:
        raise ValueError(
            f"{parameter('period')} must be a whole number of milliseconds for {firmware.title}; "
            f"got {period:g} s."
        )
    return period


def _check_target(firmware: Target, problem: Problem) -> None:
    if not firmware.takes_no_limits and not all(map(math.isfinite, problem.limits)):
        raise ValueError(
            f"{firmware.title} needs finite {parameter('limits')}: the inputs at its lowest and "
            "its highest output."
        )
    if firmware.negative == "refused" and problem.own[0].gain < 0:
        raise ValueError(
            f"{problem.names[1]} falls as {problem.names[0]} rises, and {firmware.title} only "
            f"drives heaters. Check the columns, or choose another {parameter('target')}."
        )
