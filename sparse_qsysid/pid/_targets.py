"""The PID laws of other people's firmware, and the lines that set their gains."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._utils.wording import parameter
from ._law import Law

Limits = tuple[float, float]
Settings = dict[str, float]

_SMOOTH_TIME = 1.0  # seconds: Klipper's default


@dataclass(frozen=True)
class Target:
    """All use the parallel form in seconds, and the backward integral."""

    title: str
    names: tuple[str, str, str]
    lines: Callable[[Settings, Limits, float, bool], list[str]]  # also of the period, and the sign
    period: float | None = None  # the usual one; None is the log's
    full_output: float | None = None  # that the limits stand for; None if it takes any units
    pole: Callable[[float], float] = lambda period: 0.0  # of the derivative's filter
    integral_below: float = 0.0  # how far the integral may go below the lower limit, in ranges
    freezes: bool = False
    band: float = math.inf
    of_error: bool = False
    latency: float = 0.0  # in periods
    tick: float = 0.0  # seconds, of which its period is a multiple
    takes_no_limits: bool = False
    negative: str = "allowed"  # or "reversed" by a setting, or "refused"

    def law(self, kp: float, ki: float, kd: float, period: float, limits: Limits) -> Law:
        """Return the law for gains in periods."""
        low, high = limits
        least = low - self.integral_below * (high - low) if self.integral_below else low
        pole = self.pole(period) if kd else 0.0
        return Law(
            kp,
            ki,
            kd,
            pole,
            1.0,
            0.0,
            low,
            high,
            least,
            high,
            self.freezes,
            self.band,
            self.of_error,
        )

    def settings(self, gains: tuple[float, float, float], limits: Limits) -> Settings:
        """Return the numbers to paste, for gains in seconds."""
        scale = self.full_output / (limits[1] - limits[0]) if self.full_output else 1.0
        values = (abs(x) if self.negative == "reversed" else x for x in gains)
        return {name: x * scale for name, x in zip(self.names, values, strict=True)}


def _arduino(x: Settings, limits: Limits, period: float, reverse: bool) -> list[str]:
    return [
        f"double Kp = {x['Kp']:.6g}, Ki = {x['Ki']:.6g}, Kd = {x['Kd']:.6g};",
        f"PID pid(&input, &output, &setpoint, Kp, Ki, Kd, {'REVERSE' if reverse else 'DIRECT'});",
        "// in setup():",
        f"pid.SetOutputLimits({limits[0]:.7g}, {limits[1]:.7g});",
        f"pid.SetSampleTime({round(1000 * period)});",
        "pid.SetMode(AUTOMATIC);",
    ]


def _simple_pid(x: Settings, limits: Limits, period: float, _: bool) -> list[str]:
    ends = ", ".join(f"{end:.7g}" if math.isfinite(end) else "None" for end in limits)
    gains = ", ".join(f"{name}={value:.6g}" for name, value in x.items())
    return [
        f"pid = PID({gains}, sample_time=None, output_limits=({ends}))",
        f"# call pid(reading) every {period:.6g} s",
    ]


def _klipper(x: Settings, limits: Limits, period: float, _: bool) -> list[str]:
    return [
        "control: pid",
        *(f"{name}: {value:.6g}" for name, value in x.items()),
        f"smooth_time: {_SMOOTH_TIME:g}",
        f"# for a reading every {period:.6g} s, and max_power 1 as an input of {limits[1]:.7g}",
    ]


def _marlin(x: Settings, limits: Limits, period: float, _: bool) -> list[str]:
    words = " ".join(f"{name}{value:.6f}".rstrip("0").rstrip(".") for name, value in x.items())
    return [
        f"M301 {words}",
        "; M304 for a bed, and M500 to keep it",
        f"; for PID_K1 0.95, PID_FUNCTIONAL_RANGE 10, PID_MAX 255 and a period of {period:.6g} s",
        f"; full power is taken as an input of {limits[1]:.7g}; Marlin's own logs show it as 127",
    ]


def _esphome(x: Settings, limits: Limits, period: float, _: bool) -> list[str]:
    # YAML takes a number with an exponent and no point for text.
    gains = (f"  {name}: {value:.6e}" for name, value in x.items())
    return [
        "control_parameters:",
        *gains,
        f"# for a sensor's update_interval of {period:.6g}s, no averaging and no dead band",
        f"# heat_output from 0 to 1 is taken as an input from {limits[0]:.7g} to {limits[1]:.7g}",
    ]


def _wpilib(x: Settings, limits: Limits, period: float, reverse: bool) -> list[str]:
    low, high = limits
    least, most = (-high + 0.0, -low + 0.0) if reverse else limits
    return [
        f"var pid = new PIDController({x['kP']:.6g}, {x['kI']:.6g}, {x['kD']:.6g}, {period:.6g});",
        f"pid.setIntegratorRange({least:.7g}, {most:.7g});",
        f"// in each period: MathUtil.clamp({'-' * reverse}pid.calculate(reading, setpoint), "
        f"{low:.7g}, {high:.7g})",
    ]


TARGETS = {
    "arduino": Target(
        "Arduino's PID_v1", ("Kp", "Ki", "Kd"), _arduino, 0.1, tick=1e-3, negative="reversed"
    ),
    "simple-pid": Target("simple-pid", ("Kp", "Ki", "Kd"), _simple_pid, takes_no_limits=True),
    "klipper": Target(
        "Klipper",
        ("pid_Kp", "pid_Ki", "pid_Kd"),
        _klipper,
        0.3,
        255.0,
        lambda period: max(1 - period / _SMOOTH_TIME, 0.0),
        freezes=True,
        latency=1.0,
        negative="refused",
    ),
    "marlin": Target(
        "Marlin",
        ("P", "I", "D"),
        _marlin,
        0.164,
        255.0,
        lambda period: 0.95,
        band=10.0,
        negative="refused",
    ),
    "esphome": Target("ESPHome", ("kp", "ki", "kd"), _esphome, None, 1.0, integral_below=1.0),
    "wpilib": Target(
        "WPILib", ("kP", "kI", "kD"), _wpilib, 0.02, of_error=True, negative="reversed"
    ),
}


def target_named(name: Any) -> Target:
    if not isinstance(name, str) or name not in TARGETS:
        raise ValueError(
            f"{parameter('target')} must be one of {', '.join(TARGETS)}; got {name!r}."
        )
    return TARGETS[name]
