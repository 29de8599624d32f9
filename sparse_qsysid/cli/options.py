"""From flags to the parameters of a fit and to the arguments of `read_log`."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .._workflow.parameters import DEFAULTS
from ..logs import Log
from ..poles import PoleRegion
from ..quantizer import Quantizer, rejects
from .files import as_table

_READING = (
    *("time", "date", "run", "sample_time", "max_gap", "time_unit", "dayfirst", "decimal"),
    *("encoding", "hold", "missing", "timezone", "names", "values", "sheet"),
)
_SENSOR = ("step", "offset", "bits", "saturation", "levels", "thresholds")


def reading_options(arguments: Namespace, saved: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the options given, over those `saved` with a model. An empty flag cancels one."""
    given: dict[str, Any] = {name: getattr(arguments, name) for name in _READING}
    options = {name: (saved or {}).get(name) if x is None else x for name, x in given.items()}
    return {name: x for name, x in options.items() if x not in (None, "", [""])}


def log_arguments(options: dict[str, Any]) -> dict[str, Any]:
    rest = dict(options)
    columns = [rest.pop(name) for name in ("date", "time") if name in rest]
    return rest | {"time": columns or None}


def sensors_of(arguments: Namespace, log: Log) -> list[Quantizer | None]:
    return [_sensor(_flags_of(arguments, j), row) for j, row in enumerate(as_table(log.readings))]


def model_parameters(arguments: Namespace) -> dict[str, Any]:
    """Return the parameters of the estimator that the flags set."""
    given: dict[str, Any] = {name: getattr(arguments, name, None) for name in DEFAULTS}
    given["verbose"] = sys.stderr.isatty()
    given["pole_region"] = PoleRegion(
        arguments.max_radius, real_only=arguments.real_poles, min_radius=arguments.min_radius
    )
    for name, count in ("epsilon", len(arguments.output)), ("delay", len(arguments.input)):
        if given[name] and (len(given[name]) == 1 or count == 1):  # a repeat then overrides
            given[name] = given[name][-1]
    if (rest := given["rest"]) is not None:
        given["rest"] = rest if len(rest) > 1 else rest[0] if rest else True
    return {name: x for name, x in given.items() if x is not None}


def _flags_of(arguments: Namespace, output: int) -> dict[str, Any]:
    flags, count = {}, len(arguments.output)
    for name in _SENSOR:
        if values := getattr(arguments, name):
            if len(values) not in (1, count) and count > 1:
                raise ValueError(
                    f"--{name} is given {len(values)} times for {count} outputs. Give it once for "
                    "all, or once for each."
                )
            flags[name] = values[output if len(values) == count else -1]
    return flags


def _sensor(flags: dict[str, Any], readings: Any) -> Quantizer | None:
    if not flags:
        return None
    if flags.keys() - {"offset"} == {"step"}:
        sensor = Quantizer.from_step(flags["step"], flags.get("offset", 0.0))
        if "offset" in flags or not rejects(sensor, readings).any():
            return sensor
        turns = np.nanmean(np.exp(2j * np.pi * readings / flags["step"]))
        return Quantizer.from_step(
            flags["step"], float(f"{np.angle(turns) / (2 * np.pi) * flags['step']:.6g}")
        )
    if flags.keys() == {"bits", "saturation"}:
        return Quantizer.uniform(flags["bits"], flags["saturation"])
    if flags.keys() - {"thresholds"} == {"levels"}:
        return Quantizer(flags["levels"], flags.get("thresholds"))
    raise ValueError(
        "Describe the sensor in one way: --step [--offset], or --bits with --saturation, or "
        "--levels [--thresholds]."
    )
