"""A tuned controller, as a value and as text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.support import import_extra, printable


@dataclass(frozen=True, repr=False)
class Controller:
    """``C(z) = kp + ki T / (1 - 1/z) + kd (1 - 1/z) / (T + filter_time (1 - 1/z))``.

    It acts on the set point less the reading. Get one from `tune_pid`. T is the sample time, or 1
    if that is unknown; times are then in samples, and otherwise in seconds.

    Attributes
    ----------
    kind : {"PI", "PID"}
    kp, ki, kd, filter_time : float
        The gains have the sign of the plant's.
    sample_time : float or None
    sensitivity : float
        The peak of ``1 / |1 + loop|``. This and the margins are on the estimate; with curves,
        where they are least.
    gain_margin, phase_margin, delay_margin : float
        As a factor, in degrees, and as a time.
    crossover : float
        Where the loop's gain first falls to 1, in radians for each unit of time.
    jump : float
        How far one level of the sensor, or its noise if that is more, moves the input at once.
    limited_by : {"max_sensitivity", "max_jump"}
        The limit that decided the gains.
    max_sensitivity : float
    coverage : float or None
        The share of plausible models on which `max_sensitivity` holds; None if there are none.
    relative_speed : float
        `ki` over what the estimate alone would allow. The rest is the price of uncertainty.
    input, output : int
        The numbers of the pair that it closes.
    input_name, output_name : str
    notes : tuple of str
        What the gains assume, and what would improve them.
    """

    kind: str
    kp: float
    ki: float
    kd: float
    filter_time: float
    sample_time: float | None
    sensitivity: float
    gain_margin: float
    phase_margin: float
    delay_margin: float
    crossover: float
    jump: float
    limited_by: str
    max_sensitivity: float
    coverage: float | None
    relative_speed: float
    input: int
    output: int
    input_name: str
    output_name: str
    notes: tuple[str, ...]

    @property
    def ti(self) -> float:
        """The integral time of the standard form, ``kp / ki``."""
        return self.kp / self.ki

    @property
    def td(self) -> float:
        """The derivative time of the standard form, ``kd / kp``."""
        return abs(self.kd / self.kp)

    def to_control(self) -> Any:
        """A discrete ``control.TransferFunction``, from the error to the plant's input."""
        period, change = self.sample_time or 1.0, np.array([1.0, -1.0])
        top, bottom = self.kp * change + [self.ki * period, 0], change
        if self.kd:
            lag = self.filter_time * change + [period, 0]
            top = np.convolve(top, lag) + self.kd * np.convolve(change, change)
            bottom = np.convolve(change, lag)
        return import_extra("control", "control").tf(top, bottom, self.sample_time or True)

    def __repr__(self) -> str:
        time, times = ("s", "s") if self.sample_time else ("sample", "samples")
        unit, period = f"{self.input_name} per {self.output_name}", self.sample_time or 1
        parallel = f"kp = {self.kp:.4g} [{unit}], ki = {self.ki:.4g} [{unit} per {time}]"
        standard = f"kp = {self.kp:.4g}, ti = {self.ti:.4g} {times}"
        law = ["e = set point - reading;  i = i + ki*T*e;  u = kp*e + i" + " + d" * bool(self.kd)]
        if self.kd:
            parallel += f", kd = {self.kd:.4g} [{unit}, times {time}]"
            standard += f", td = {self.td:.4g} {times}, filter tf = {self.filter_time:.4g} {times}"
            law.append("where d = (tf*d + kd*(e - last e)) / (T + tf)")
        where = (
            "the estimate"
            if self.coverage is None
            else f"{self.coverage:.0%} of the plausible models"
        )
        limit = (
            f"the sensor, one level of which may move {self.input_name} by {self.jump:.3g}"
            if self.limited_by == "max_jump"
            else f"a sensitivity of at most {self.max_sensitivity:g} on {where}"
        )
        lines = [
            f"{self.kind} controller that holds {self.output_name} by {self.input_name}",
            f"  parallel form: {parallel}",
            f"  standard form: {standard}",
            f"  every T = {period:.6g} {time}: " + ", ".join(law),
            f"  margins: sensitivity {self.sensitivity:.2f}, gain {self.gain_margin:.2f}, "
            f"phase {self.phase_margin:.0f} degrees, delay {self.delay_margin:.3g} {times}",
            f"  decided by: {limit}",
            *(f"  {note}" for note in self.notes),
        ]
        return "\n".join(map(printable, lines))
