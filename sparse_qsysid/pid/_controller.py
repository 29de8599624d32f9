"""A tuned PID controller, as a value and as text."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._control.c_writer import header
from .._control.controller import BaseController
from .._utils.support import import_extra
from ._law import Law, RunningController
from ._targets import TARGETS


@dataclass(frozen=True, repr=False, kw_only=True)
class Controller(BaseController):
    """A PI or PID controller with limits and anti-windup. Get one from `tune_pid`.

    Its feedback path is ``C(z) = kp + ki T / (1 - 1/z) + kd (1 - 1/z) / (T + filter_time (1 -
    1/z))``, where T is `period`. Times are in seconds, or in samples if the model's sample time is
    unknown.

    Attributes
    ----------
    kind : {"PI", "PID"}
    kp, ki, kd, filter_time : float
        The gains have the sign of the plant's. The derivative is that of the reading.
    set_point_weight : float
        The share of a move of the set point that the proportional term sees.
    tracking_time : float
        The time constant with which the integral gives up what the limits cut off. It is infinite
        for a target, whose own anti-windup acts instead.
    limits : (float, float)
        Of the input.
    target : str or None
        The firmware whose law it has.
    sample_time : float or None
        The controller's period in seconds, if the model's sample time is known.
    period_in_samples : float
        The same, in the model's samples.
    overshoot, settling_time : float
        Predicted on the estimate: the worst overshoot of small and large moves, as a share of the
        move, and the time in which a large move comes to stay within 5%.
    feedforward : Feedforward or None
        None with curves, or if the gain is not determined. The law does not apply it.
    sensitivity : float
        The peak of ``1 / |1 + loop|``. This and the margins are on the estimate; with curves,
        where they are least.
    gain_margin, phase_margin, delay_margin : float
        As a factor, in degrees, and as a time.
    crossover : float
        Where the loop's gain first falls to 1, in radians for each unit of time.
    jump : float
        How far one level of the sensor moves the input at once, or its noise if that is more.
    limited_by : {"max_sensitivity", "max_jump", "max_overshoot"}
        The limit that decided the gains.
    max_sensitivity : float
    coverage : float or None
        The share of plausible models on which `max_sensitivity` holds; None if there are none.
    relative_speed : float
        The integral gain that the plausible models allow, over what the estimate alone would.
    input, output : int
        The numbers of the pair that it closes.
    input_name, output_name : str
    notes : tuple of str
        What the gains assume, and what would improve them.
    """

    kp: float
    ki: float
    kd: float
    filter_time: float
    set_point_weight: float = 1.0
    tracking_time: float = math.inf
    target: str | None = None

    @property
    def ti(self) -> float:
        """The integral time of the standard form, ``kp / ki``."""
        return self.kp / self.ki

    @property
    def td(self) -> float:
        """The derivative time of the standard form, ``kd / kp``."""
        return abs(self.kd / self.kp)

    @property
    def settings(self) -> dict[str, float] | None:
        """The numbers to paste, under the target's own names and in its units; None without one."""
        if self.target is None:
            return None
        return TARGETS[self.target].settings((self.kp, self.ki, self.kd), self.limits)

    def start(self, input: float | None = None) -> RunningController:
        """Return a running controller, which takes over from `input` without a bump.

        The default is the input within the limits that is nearest zero. A first set point that
        differs from the first reading counts as a move from there.
        """
        return RunningController(law_of(self), self._first_input(input))

    def to_c(self, name: str) -> str:
        """Return a C99 header with the same law as `start`, in single precision.

        It defines ``name_state``, ``name_init(&state)``, ``name_start(&state, input)`` and
        ``name_update(&state, set_point, reading)``.
        """
        comments = [
            f"{self._title}.",
            f"Update it every {self.period:.6g} {self._times}.",
            *self.notes,
        ]
        return header(name, comments, law_of(self).in_c(self._first_input(None)))

    def to_control(self) -> Any:
        """Return the feedback path, as a discrete ``control.TransferFunction``."""
        period, change = self.period, np.array([1.0, -1.0])
        top, bottom = self.kp * change + [self.ki * period, 0], change
        if self.kd:
            lag = self.filter_time * change + [period, 0]
            top = np.convolve(top, lag) + self.kd * np.convolve(change, change)
            bottom = np.convolve(change, lag)
        return import_extra("control", "control").tf(top, bottom, self.sample_time or True)

    def _law_lines(self) -> list[str]:
        time = "s" if self.sample_time else "sample"
        times = self._times
        unit = f"{self.input_name} per {self.output_name}"
        parallel = f"kp = {self.kp:.4g} [{unit}], ki = {self.ki:.4g} [{unit} per {time}]"
        standard = f"kp = {self.kp:.4g}, ti = {self.ti:.4g} {times}"
        if self.kd:
            parallel += f", kd = {self.kd:.4g} [{unit}, times {time}]"
            standard += f", td = {self.td:.4g} {times}, filter tf = {self.filter_time:.4g} {times}"
        lines = [f"parallel form: {parallel}", f"standard form: {standard}"]
        if self.target is not None:
            target = TARGETS[self.target]
            pasted = target.lines(self.settings or {}, self.limits, self.period, self.kp < 0)
            return [*lines, f"for {target.title}:", *(f"    {line}" for line in pasted)]
        return [
            *lines,
            f"set point weight {self.set_point_weight:.2g}, tracking time {self.tracking_time:.3g} "
            f"{times}",
            f"every {self.period:.6g} {times}, for set point r and reading y, with changes dr and "
            "dy:",
            *(f"    {line}" for line in law_of(self).statements("{:.6g}".format)),
        ]


def law_of(controller: Controller) -> Law:
    """Return the law of a controller, with times in periods."""
    period = controller.period
    gains = controller.kp, controller.ki * period, controller.kd / period
    if controller.target is not None:
        return TARGETS[controller.target].law(*gains, period, controller.limits)
    pole = controller.filter_time / (period + controller.filter_time)
    tracking = period / controller.tracking_time
    return Law(*gains, pole, controller.set_point_weight, tracking, *controller.limits)
