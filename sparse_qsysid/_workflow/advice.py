"""The words of a fit's warnings: each names the cause, and a remedy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.support import Array, printable
from .._utils.wording import either, option, parameter, refine_advice
from ..identification.checks.linearity import Departure
from ..identification.diagnosis.findings import Cause, Finding
from ..model import AnyModel, LinearModel, labels_of

_SYMPTOMS = {
    "input curve": "the effect of {} is not in proportion to it, as with a dead band or a limit",
    "output curve": "the gain changes with the output's level, as with a curved sensor",
    "backlash": "the effect of {} depends on which way it last moved, as with backlash",
    "varying speed": "its speed changes with the output's level, as that of a draining tank does",
}

_SOME_FIT = 0.75  # the plant's error, over the output's movement


class Names(NamedTuple):
    """The names that messages give to the inputs and the outputs."""

    inputs: Sequence[str]
    outputs: Sequence[str]

    @classmethod
    def of(
        cls,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        n_inputs: int,
        n_outputs: int,
    ) -> Names:
        outputs = outputs or [f"output {n}" for n in range(n_outputs)]
        return cls(
            [*map(printable, inputs or map(str, range(n_inputs)))], [*map(printable, outputs)]
        )


def describe_finding(finding: Finding, names: Names) -> str:
    """Return the warning for a finding."""
    readings = "The readings" + f" of {names.outputs[finding.output]}" * (len(names.outputs) > 1)
    inputs = ", ".join(names.inputs[n] for n in finding.inputs)
    integrator = option("integrator", True)
    bound_poles = either("PoleRegion(settling_time=...)", "--max-radius")
    match finding.cause, finding.figures:
        case Cause.CONSTANT_READINGS, _:
            return (
                f"{readings} are constant, so they say nothing about the dynamics. Excite the "
                "plant more, or use a finer sensor."
            )
        case Cause.ONE_THRESHOLD, (intercept,):
            return (
                f"{readings} cross only one threshold and "
                f"{'an intercept can cancel it' if intercept else 'it lies at zero'}, so the gain "
                "cannot be identified; only the shape of the response can. Use a second threshold, "
                f"or one away from zero with {option('fit_intercept', False)}."
            )
        case Cause.REPEATED_READINGS, (count,):
            return (
                f"{readings} repeat the one before {count} times, though they otherwise move by "
                "many levels: an export has filled in rows, or a link froze. Repeats give false "
                "resonances and a wrong gain. Keep one row for each reading, or mark repeated "
                "readings, and inputs that froze with them, as missing (NaN)."
            )
        case Cause.WRAPPED_READINGS, _:
            return (
                f"{readings} jump across their whole range, as a count or an angle does when it "
                f"wraps. Unwrap them first{either(', with numpy.unwrap(z, period=...)', '')}; a "
                f"position then needs {integrator}."
            )
        case Cause.TOO_FEW_READINGS, (count, unknowns):
            return (
                f"There are only {count} readings for {unknowns} unknowns, which is too few to "
                "tell a plant from chance. Record for longer."
            )
        case Cause.CONSTANT_INPUT, _:
            return (
                f"Input {inputs} is constant in every chunk, so its effect cannot be told from "
                "that of the initial states. If it stepped just before the log began, pass its "
                f"earlier value as {option('rest')}. Otherwise record it while it changes."
            )
        case Cause.EARLY_STEP, (count,):
            return (
                f"Input {inputs} steps only once, after {count} reading(s): too few to tell its "
                "effect from that of the initial state. If the plant was at rest, pass "
                f"{option('rest', True)}; otherwise record for longer before the step."
            )
        case Cause.SINGLE_TONE, _:
            return (
                f"Input {inputs} is a single tone (or a ramp), which fixes the response at one "
                "frequency only. Use steps, a sweep or a random input."
            )
        case Cause.DEPENDENT_INPUTS, _:
            return (
                f"Inputs {inputs} are linear combinations of one another, so their effects cannot "
                "be told apart. Leave the redundant ones out."
            )
        case Cause.IDLE_INPUT, (error,) if error < _SOME_FIT:
            return (
                f"The effect of input {inputs} cannot be told from chance or from drift. Check "
                "that it is the right column; move it further and more often, or leave it out."
            )
        case Cause.IDLE_INPUT, _:
            return (
                f"Input {inputs} explains nothing of the readings. Check that it is the right "
                "column and that its clock is right; move it further, or leave it out."
            )
        case Cause.JITTERY_INPUT, _:
            return (
                f"Input {inputs} explains nothing of the readings. It looks like a constant with a "
                "little noise on it. Move it, in steps or at random."
            )
        case Cause.CYCLES, (period, feedback):
            physics = either("greybox.GreyBoxSysID", "--physics")
            return (
                f"Input {inputs} switches in cycles of about {period:.0f} samples. They cannot "
                "show a slower mode, so the gain may be off by more than its interval. Move the "
                "set point now and then, or hold the input for longer."
            ) + f" If you know the physics, as of a house, fit it with {physics}." * bool(feedback)
        case Cause.FIXED_SET_POINT, _:
            return (
                "An input is a fixed linear function of the readings: a controller held one set "
                "point. Then the data may not tell the plant from the controller's inverse. Move "
                "the set point, or add a test signal to the input."
            )
        case Cause.REFITTED_UNDER_FEEDBACK, _:
            return (
                "An input follows the readings, and no model that allows for such feedback fits "
                "them. This one reproduces the record best, but may partly describe what moves "
                "that input. Check it on a run in which every input is set freely."
            )
        case Cause.UNSTABLE, _:
            return (
                "The plant seems unstable, and held only by feedback. Models here are stable, so "
                "this one is wrong. Identify the closed loop instead, with the set point as the "
                "input."
            )
        case Cause.SHORTER_DELAY, delays:
            better = option("delay", list(delays) if len(delays) > 1 else delays[0])
            return (
                f"The readings answer sooner than {option('delay')} allows, so the model is "
                f'distorted. They fit far better with {better}: pass that, or "auto".'
            )
        case Cause.INTEGRATOR, _:
            return (
                "The readings fit clearly better if the plant never settles, so its gain is a "
                f"guess. If it is a level or a position, pass {integrator}; otherwise record for "
                "longer."
            )
        case Cause.ORDER_LIMIT, (order,):
            return (
                f"The search stopped at order {order}, its limit, and a higher one fits clearly "
                f"better. Raise {parameter('max_order')}, unless you want a simpler model than the "
                "data show."
            )
        case Cause.SLOW_MODE, (time_constant, longest, may_integrate):
            remedy = f"Record for longer, or bound it with {bound_poles}"
            if may_integrate:
                remedy = f"If the plant is a level or a position, pass {integrator}; otherwise "
                remedy += "record for longer"
            return (
                f"A time constant of {time_constant:.3g} samples is beyond the longest chunk, of "
                f"{longest}, so the response after that is a guess. {remedy}."
            )
        case Cause.RINGING_GRID, (longest,):
            return (
                f"The response rings on long after the longest chunk, of {longest} samples, so no "
                f"reading supports that part of it. Bound the poles with {bound_poles}, or "
                f"{refine_advice()}."
            )
        case Cause.WORSE_THAN_THE_MEAN, (percent,):
            return (
                f"{readings} are fitted worse by the plant alone than by their mean "
                f"({percent:.0f}%), so they are mostly disturbance. Check the columns, add the "
                "inputs that are missing, or move the input or the set point further."
            )
    raise AssertionError(finding)


def describe_departure(departure: Departure, model: AnyModel) -> str:
    """Return the warning for a departure from linearity: its place, its size and the remedy."""
    labels = labels_of(model)
    output = (
        printable(labels.outputs[departure.output])
        if model.output_names or model.n_outputs > 1
        else "the output"
    )
    source = "" if departure.input is None else printable(labels.inputs[departure.input])
    symptom = _SYMPTOMS[departure.kind].format(source)
    where = "" if isinstance(model, LinearModel) else " even between its curves"
    remedy = "No static curve describes that: keep the plant within a narrower range"
    if departure.kind == "backlash":
        remedy += ", approached from one side, or take up the slack"
    elif departure.is_static and isinstance(model, LinearModel):
        remedy = (
            f"Pass {option('curves', True)} to fit that too, or keep the plant within a narrower "
            "range"
        )
    elif departure.is_static:
        remedy = f"Allow all curves with {option('curves', True)}, or keep to a narrower range"
    return (
        f"The plant is not linear{where}: {symptom}. That explains "
        f"{as_share(departure.size)} of the movement of {output}, which the model and its bands "
        f"leave out. {remedy}."
    )


def as_share(size: float) -> str:
    """Return "about 30%", or "most" for a size whose estimate may pass 100%."""
    return f"about {size:.0%}" if size < 0.9 else "most"


def list_values(values: Array, most: int = 5) -> str:
    """Return the commonest values, with their counts."""
    distinct, counts = np.unique(values, return_counts=True)
    ranked = np.argsort(-counts, kind="stable")
    shown = [
        f"{distinct[n]:g}" + f" ({counts[n]} times)" * int(counts[n] > 1) for n in ranked[:most]
    ]
    return ", ".join(shown) + " and others" * (len(distinct) > most)
