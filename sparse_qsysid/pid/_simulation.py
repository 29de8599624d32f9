"""A closed loop in time, on several models at once and through the real sensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._utils.support import Array
from ..model import AnyModel, HammersteinWienerModel, parts_of
from ._controller import Controller


def operating_point(model: AnyModel, controller: Controller) -> tuple[Array, float]:
    """Inputs in the middle of the ranges seen, and the tuned output of the linear part there."""
    parts, row = parts_of(model), controller.output
    system, ranges = parts.system, parts.input_ranges
    inputs = np.zeros(model.n_inputs) if ranges is None else np.mean(ranges, axis=1)
    if system.has_integrator:
        return inputs, float(system.C[row] @ parts.smoother.prior.mean + system.intercept[row])
    acting = inputs
    if isinstance(model, HammersteinWienerModel):
        acting = np.array([curve(x) for curve, x in zip(model.input_curves, inputs, strict=True)])
    return inputs, float(system.steady_outputs(acting)[row])


def close_loop(
    models: Sequence[AnyModel], controller: Controller, set_points: Array, loads: Array
) -> tuple[Array, Array]:
    """The outputs and the controller's moves, each (samples, models), as changes from rest.

    The loads add to the plant's input. All models rest at the operating point of the first.
    """
    pair, period = (controller.output, controller.input), controller.sample_time or 1.0
    systems = [parts_of(model).system.channel(*pair) for model in models]
    size, each = max(system.order for system in systems), np.arange(len(models))
    matrices, (gains, rows) = np.zeros((len(each), size, size)), np.zeros((2, len(each), size))
    for n, x in enumerate(systems):
        matrices[n, : x.order, : x.order] = x.A
        gains[n, : x.order], rows[n, : x.order] = x.B[:, 0], x.C[0]
    lags, direct = np.array([x.lag for x in systems]), np.array([x.D.item() for x in systems])
    inputs, level = operating_point(models[0], controller)
    into = _changes(models, "input_curves", controller.input, inputs[controller.input])
    out = _changes(models, "output_curves", controller.output, level)
    if isinstance(models[0], HammersteinWienerModel):
        level = float(models[0].output_curves[controller.output](level))
    sensor = parts_of(models[0]).quantizers[controller.output]
    level = float(sensor.quantize(level))

    outputs, moves = np.zeros((2, len(loads), len(each)))
    acting = np.zeros((len(loads) + lags.max() + 1, len(each)))  # its end stands for the past
    state, (integral, derivative, last) = np.zeros(gains.shape), np.zeros((3, len(each)))
    for k, (set_point, load) in enumerate(zip(set_points, loads, strict=True)):
        outputs[k] = out((rows * state).sum(axis=1) + direct * acting[k - lags.clip(1), each])
        error = level + set_point - sensor.quantize(level + outputs[k])
        integral = integral + controller.ki * period * error
        derivative = controller.filter_time * derivative + controller.kd * (error - last)
        derivative, last = derivative / (period + controller.filter_time), error
        moves[k] = controller.kp * error + integral + derivative
        acting[k] = into(moves[k] + load)
        state = np.einsum("nij,nj->ni", matrices, state) + gains * acting[k - lags, each, None]
    return outputs, moves


def _changes(
    models: Sequence[AnyModel], side: str, number: int, rest: float
) -> Callable[[Array], Array]:
    """How far each model's curve moves, for a change of its argument from `rest`."""
    curves = [getattr(x, side)[number] for x in models if isinstance(x, HammersteinWienerModel)]
    if all(curve.is_straight for curve in curves):
        return lambda changes: changes
    resting = np.array([curve(rest) for curve in curves])
    return lambda changes: [f(rest + x) for f, x in zip(curves, changes, strict=True)] - resting
