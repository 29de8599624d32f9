"""From flags to a controller, and what is reported of it."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from ..model import AnyModel, HammersteinWienerModel
from ..pid import Controller, tune_pid

_LIMITS = ("max_sensitivity", "coverage", "max_jump")


def check_tuning_flags(arguments: Namespace) -> None:
    for name in (*_LIMITS, "at", "loop"):
        if getattr(arguments, name) is not None and not arguments.tune:
            raise ValueError(f"--{name.replace('_', '-')} is for the controller. Add --tune.")


def tuned(
    arguments: Namespace, model: AnyModel, source: str | None = None, target: str | None = None
) -> tuple[AnyModel, Controller]:
    """The model that the controller is for, and that controller from `source` to `target`."""
    if arguments.at is not None and isinstance(model, HammersteinWienerModel):
        model = model.linearize(arguments.at)
    elif arguments.at is not None:
        raise ValueError("--at is for a model with curves. This one is the same everywhere.")
    limits = {name: x for name in _LIMITS if (x := getattr(arguments, name)) is not None}
    return model, tune_pid(
        model,
        arguments.tune,
        input=_channel("input", source, model.input_names, model.n_inputs),
        output=_channel("output", target, model.output_names, model.n_outputs),
        **limits,
    )


def as_object(controller: Controller) -> dict[str, Any]:
    """Channels go by name, since the command counts from 1 and Python from 0."""
    fields = asdict(controller) | {"ti": controller.ti, "td": controller.td}
    for side in "input", "output":
        fields[side] = fields.pop(f"{side}_name")
    return fields


def _channel(side: str, key: str | None, names: tuple[str, ...] | None, count: int) -> int:
    if key is None:
        return 0
    if key in (names or ()):
        return (names or ()).index(key)
    if key.isdecimal() and 1 <= int(key) <= count:
        return int(key) - 1
    known = f"one of {list(names)}, or " if names else ""
    raise ValueError(f"The {side} to tune must be {known}a number from 1 to {count}; got {key!r}.")
