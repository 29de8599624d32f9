"""From a model to a controller: which plants it must suit, and what limited it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._utils.support import check_number
from .._utils.threads import single_threaded_blas
from .._utils.wording import either, option, parameter, refine_advice
from ..estimator import model_in
from ..exceptions import IdentifiabilityWarning
from ..model import (
    AnyModel,
    HammersteinWienerModel,
    curve_draws,
    explains_little,
    gains_undetermined,
    labels_of,
    pair_of,
    parts_of,
)
from ..quantizer import EXACT
from ._controller import Controller
from ._curves import Stretches
from ._design import Design
from ._loop import Plant, margins_of

_DRAWS = 200
_AUTO_JUMP = 0.25  # of the range that the input covered
_COSTLY = 0.7  # of the integral gain that the estimate alone would allow
_BELOW_CROSSOVER = 20.0
_HOPELESS = 0.02


def tune_pid(
    model: Any,
    kind: str = "PI",
    *,
    max_sensitivity: float = 1.6,
    coverage: float = 0.95,
    max_jump: float | str = "auto",
    input: int | str = 0,
    output: int | str = 0,
) -> Controller:
    """The controller with the most integral action that is safe on the plausible models.

    Parameters
    ----------
    model : LinearModel, HammersteinWienerModel or fitted estimator
        With curves, the gains are safe over the whole range seen. For faster ones near one
        operating point, pass ``model.linearize(at)``.
    kind : {"PI", "PID"}, default="PI"
    max_sensitivity : float, default=1.6
        The largest peak of ``1 / |1 + loop|``. 1.4 is calm, and 2 is aggressive.
    coverage : float, default=0.95
        The share of `model.sample` on which that must hold. It always holds on the estimate.
    max_jump : float or "auto", default="auto"
        How far one level of the sensor, or its noise if that is more, may move the input at once.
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
    >>> tune_pid(model).sensitivity <= 1.6
    True
    """
    model = model_in(model)
    if not isinstance(kind, str) or (kind := kind.upper()) not in ("PI", "PID"):
        raise ValueError(f'kind must be "PI" or "PID"; got {kind!r}.')
    check_number("max_sensitivity", max_sensitivity, "(1, inf)")
    check_number("coverage", coverage, "(0, 1]")
    output, input = pair_of(model, output, input)
    labels, posterior = labels_of(model), parts_of(model).posterior
    names, period = (labels.inputs[input], labels.outputs[output]), model.sample_time or 1.0
    level = _sensor_level(model, output)
    max_gain = _max_jump(model, max_jump, input, output) / level
    stretches = _stretches(model, output, input)
    own = _plants(model, output, input, stretches)
    if not own[0].gain or (posterior is not None and posterior.undetermined[output, input]):
        raise _refusal(*names, "its gain")
    if (percent := explains_little(model, output)) is not None:
        raise ValueError(
            f"The plant explains only {percent:.0f}% of {names[1]}, too little to tune from. If "
            f"{names[1]} is a level or a position, fit with {option('integrator', True)}. "
            "Otherwise add the "
            f"inputs that are missing, or record steps of {names[0]} that move it further."
        )
    if stretches and stretches[0].reverses:
        raise ValueError(
            f"{names[1]} rises with {names[0]} in one part of the range seen and falls in another, "
            "so no gains suit all of it. Tune for one operating point, with "
            f"{either('linearize(at)', '--at')}."
        )
    if posterior is None:
        warnings.warn(
            "This model does not know how sure it is, so the gains suit its estimate alone and "
            f"may be too high for the plant. Fit it again, and {refine_advice()}.",
            IdentifiabilityWarning,
            stacklevel=2,
        )
    lowest = 0.02 / max(plant.slowest for plant in own)
    if own[0].system.has_integrator:
        lowest = min(lowest, 0.01 * max_gain * abs(own[-1].gain))
    exported = [Plant(x.system, x.factor, late=False) for x in own if x.feedthrough]
    with single_threaded_blas():
        draws = [] if posterior is None else model.sample(_DRAWS, random_state=0)
        groups = [own + exported, *(_plants(draw, output, input, stretches) for draw in draws)]
        limits = lowest, max_sensitivity, coverage, max_gain
        alone = Design.of(groups[:1], *limits)
        fastest = alone.pi() if kind == "PI" else alone.pid()
        # A loop does not feel what a model does far below its crossover.
        hoped = crossover = margins_of(own[0], alone.pi(), lowest).crossover
        floor, slowest = np.inf, _HOPELESS * min(hoped, 1 / own[0].slowest)
        while crossover < _BELOW_CROSSOVER / 2 * floor:
            floor = crossover / _BELOW_CROSSOVER
            design = Design.of(groups, *limits, floor)
            if (
                not (gains := design.pi()).ki
                or (crossover := margins_of(own[0], gains, lowest).crossover) < slowest
            ):
                raise _refusal(*names, "its sign and its speed")
        gains = gains if kind == "PI" else design.pid()
        speed = min(gains.ki / fastest.ki, 1.0)
        margins = [margins_of(plant, gains, lowest) for plant in groups[0]]
    peaks, gain_margins, phases, delays, crossovers = zip(*margins[: len(own)], strict=True)
    if not np.isfinite([x.sensitivity for x in margins]).all():
        raise _refusal(*names, "how it responds to quick changes")
    notes = _assumptions(model, stretches, names)
    if gains_undetermined(model)[output * model.n_inputs + input]:
        warnings.warn(
            f"The steady gain from {names[0]} to {names[1]} is not determined. The gains rest on "
            "the quicker response, which is. To confirm its sign, hold one step until it settles.",
            IdentifiabilityWarning,
            stacklevel=2,
        )
    if speed < _COSTLY:
        hold = np.pi * period / crossovers[0] * speed  # half a period of the loop that is hoped for
        unit = "s" if model.sample_time else "samples"
        notes.append(
            f"The model's uncertainty costs {1 - speed:.0%} of the integral gain. To win it back, "
            f"record more and larger steps of {names[0]}, about {hold:.3g} {unit} apart."
        )
    return Controller(
        kind=kind,
        kp=gains.kp,
        ki=gains.ki / period,
        kd=gains.kd * period,
        filter_time=gains.filter_time * period,
        sample_time=model.sample_time,
        sensitivity=max(peaks),
        gain_margin=min(gain_margins),
        phase_margin=min(phases),
        delay_margin=min(delays) * period,
        crossover=crossovers[0] / period,
        jump=gains.jump * level,
        limited_by="max_jump" if gains.jump > 0.98 * max_gain else "max_sensitivity",
        max_sensitivity=float(max_sensitivity),
        coverage=None if posterior is None else float(coverage),
        relative_speed=speed,
        input=input,
        output=output,
        input_name=names[0],
        output_name=names[1],
        notes=tuple(notes),
    )


def _stretches(model: AnyModel, output: int, column: int) -> tuple[Stretches, ...]:
    """Return those of the input's curve and of the output's; none for a linear model."""
    if not isinstance(model, HammersteinWienerModel):
        return ()
    curves, draws = model.input_curves + model.output_curves, curve_draws(model)
    return tuple(
        Stretches.of(curves[n], [x[n] for x in draws]) for n in (column, model.n_inputs + output)
    )


def _plants(
    model: AnyModel, output: int, column: int, stretches: tuple[Stretches, ...]
) -> list[Plant]:
    """With curves, at their steepest and their least steep: a load can pair any two slopes."""
    system = parts_of(model).system.channel(output, column)
    if not isinstance(model, HammersteinWienerModel):
        return [Plant(system)]
    into = stretches[0].extreme_slopes(model.input_curves[column])
    out = stretches[1].extreme_slopes(model.output_curves[output])
    return [Plant(system, x) for x in dict.fromkeys((into * out).tolist())]


def _sensor_level(model: AnyModel, output: int) -> float:
    """The widest step between two readings, or the noise's deviation if that is more."""
    parts = parts_of(model)
    sensor, noise = parts.quantizers[output], parts.smoother.noises[output].white
    step = sensor.step or (0.0 if sensor.levels is None else float(np.diff(sensor.levels).max()))
    return max(step, noise, 1e-100)


def _max_jump(model: AnyModel, given: Any, column: int, output: int) -> float:
    if not (isinstance(given, str) and given == "auto"):
        check_number('max_jump, unless it is "auto",', given, "(0, inf]")
        return float(given)
    parts = parts_of(model)
    if parts.input_ranges is not None and (span := np.ptp(parts.input_ranges[column])):
        return _AUTO_JUMP * float(span)
    if parts.posterior is not None or parts.quantizers[output] != EXACT:
        warnings.warn(
            "This model does not know what range its input covered, so nothing limits how far one "
            f"level of the sensor moves that input. Give {parameter('max_jump')}, or fit the model "
            "again.",
            stacklevel=3,
        )
    return np.inf


def _assumptions(
    model: AnyModel, stretches: tuple[Stretches, ...], names: tuple[str, str]
) -> list[str]:
    notes = []
    if model.n_inputs * model.n_outputs > 1:
        notes.append("All other loops count as open. Closing one of them can change this plant.")
    if stretches:
        into, out = stretches
        ranges = into.left_out(into.curve.knots), out.left_out(out.curve.values)
        gaps = [
            f"{name} from {a:.3g} to {b:.3g}"
            for name, own in zip(names, ranges, strict=True)
            for a, b in own
        ]
        notes.append(
            f"The gains do not cover {' or '.join(gaps)}, where the plant may not respond, or may "
            "respond the other way. Keep the loop out of there."
            if gaps
            else "The gains suit the whole range seen, so they are slow where the curves are flat."
        )
    return notes


def _refusal(source: str, target: str, what: str) -> ValueError:
    return ValueError(
        f"The data do not determine the plant from {source} to {target} well enough to tune it: "
        f"{what} could be far from the estimate. Record several large steps of {source}, up and "
        f"down, and hold each until {target} has settled or ramps steadily."
    )
