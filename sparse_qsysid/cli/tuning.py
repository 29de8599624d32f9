"""From flags to a controller, and what is reported of it."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from .._control.c_writer import check_name
from .._control.controller import BaseController
from .._utils.files import STANDARD_STREAM
from ..lqg import tune_lqg
from ..model import AnyModel, HammersteinWienerModel
from ..pid import Controller, tune_pid

_SHARED = ("max_sensitivity", "coverage", "max_jump", "limits", "period")
_OF_PID = ("max_overshoot", "target")


def check_tuning_flags(arguments: Namespace) -> None:
    for name in (*_SHARED, *_OF_PID, "at", "loop", "c_header"):
        flag = f"--{name.replace('_', '-')}"
        if getattr(arguments, name, None) is None:
            continue
        if not arguments.tune:
            raise ValueError(f"{flag} is for the controller. Add --tune.")
        if name in _OF_PID and arguments.tune == "LQG":
            raise ValueError(f"{flag} is for a PI or PID controller. Leave it out for LQG.")
    if arguments.c_header:
        check_name(
            header_name(arguments.c_header), "The name of the --c-header file, less its ending,"
        )


def header_name(path: str) -> str:
    return "controller" if path == STANDARD_STREAM else Path(path).stem.replace("-", "_")


def tuned(
    arguments: Namespace, model: AnyModel, source: str | None = None, target: str | None = None
) -> tuple[AnyModel, BaseController]:
    """Return the model to tune for, and its controller from `source` to `target`."""
    if arguments.at is not None and isinstance(model, HammersteinWienerModel):
        model = model.linearize(arguments.at)
    elif arguments.at is not None:
        raise ValueError("--at is for a model with curves. This one is the same everywhere.")
    options = {name: x for name in _SHARED + _OF_PID if (x := getattr(arguments, name)) is not None}
    options["input"] = _channel("input", source, model.input_names, model.n_inputs)
    options["output"] = _channel("output", target, model.output_names, model.n_outputs)
    if arguments.tune == "LQG":
        return model, tune_lqg(model, **options)
    return model, tune_pid(model, arguments.tune, **options)


def as_object(controller: BaseController) -> dict[str, Any]:
    """Return the fields for JSON. Channels go by name, since the command counts from 1."""
    content = {x.name: getattr(controller, x.name) for x in fields(controller) if x.name != "model"}
    content |= {"period": controller.period}
    content["feedforward"] = controller.feedforward and asdict(controller.feedforward)
    if isinstance(controller, Controller):
        content |= {"ti": controller.ti, "td": controller.td, "settings": controller.settings}
    for side in "input", "output":
        content[side] = content.pop(f"{side}_name")
    return content


def _channel(side: str, key: str | None, names: tuple[str, ...] | None, count: int) -> int:
    if key is None:
        return 0
    if key in (names or ()):
        return (names or ()).index(key)
    if key.isdecimal() and 1 <= int(key) <= count:
        return int(key) - 1
    known = f"one of {list(names)}, or " if names else ""
    raise ValueError(f"The {side} to tune must be {known}a number from 1 to {count}; got {key!r}.")
