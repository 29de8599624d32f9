"""From flags to an estimator and to the arguments of `read_log`."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .._workflow.base import ModelEstimator
from ..estimator import QuantizedSparseSysID
from ..greybox import GreyBoxSysID
from ..greybox._templates import TEMPLATES
from ..logs import Log
from ..model import labels_of
from ..poles import PoleRegion
from ..quantizer import Quantizer, rejects
from .arguments import black_box_flags
from .files import as_table

_READING = (
    *("time", "date", "run", "sample_time", "max_gap", "time_unit", "dayfirst", "decimal"),
    *("encoding", "hold", "missing", "timezone", "names", "values"),
)
_SENSOR = ("step", "offset", "bits", "saturation", "levels", "thresholds")


def reading_options(arguments: Namespace, saved: dict[str, Any] | None = None) -> dict[str, Any]:
    """Those given, over those `saved` with a model. An empty flag cancels a saved one."""
    given: dict[str, Any] = {name: getattr(arguments, name) for name in _READING}
    options = {name: (saved or {}).get(name) if x is None else x for name, x in given.items()}
    return {name: x for name, x in options.items() if x not in (None, "")}


def log_arguments(options: dict[str, Any]) -> dict[str, Any]:
    rest = dict(options)
    columns = [rest.pop(name) for name in ("date", "time") if name in rest]
    return rest | {"time": columns or None}


def build_estimator(arguments: Namespace, log: Log) -> ModelEstimator:
    """Return the estimator that the flags ask for. Those not given keep its defaults."""
    region = PoleRegion(
        arguments.max_radius, real_only=arguments.real_poles, min_radius=arguments.min_radius
    )
    sensors = [
        _sensor(_flags_of(arguments, j), row) for j, row in enumerate(as_table(log.readings))
    ]
    quantizer = sensors if len(sensors) > 1 else sensors[0]
    if arguments.physics:
        _check_physics_flags(arguments, log)
        return GreyBoxSysID(arguments.physics, sample_time=log.sample_time, quantizer=quantizer)
    estimator = QuantizedSparseSysID(quantizer, pole_region=region, verbose=sys.stderr.isatty())
    given: dict[str, Any] = {
        name: getattr(arguments, name, None) for name in estimator.get_params()
    }
    for name, count in ("epsilon", len(arguments.output)), ("delay", len(arguments.input)):
        if given[name] and (len(given[name]) == 1 or count == 1):  # a repeat then overrides
            given[name] = given[name][-1]
    if (rest := given["rest"]) is not None:
        given["rest"] = rest if len(rest) > 1 else rest[0] if rest else True
    return estimator.set_params(**{name: x for name, x in given.items() if x is not None})


def input_roles(estimator: ModelEstimator) -> dict[str, str]:
    """Return what a template takes each input for; nothing for a black-box fit."""
    if not isinstance(estimator, GreyBoxSysID):
        return {}
    roles = TEMPLATES[str(estimator.system)].roles
    return dict(zip(labels_of(estimator.model_).inputs, roles, strict=False))


def _check_physics_flags(arguments: Namespace, log: Log) -> None:
    if flags := black_box_flags(arguments):
        raise ValueError(f"--physics fixes the model's form, so leave out {', '.join(flags)}.")
    if not log.sample_time:
        raise ValueError("--physics needs seconds. Give --time or --sample-time.")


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
