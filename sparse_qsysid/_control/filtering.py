"""A model as one state for a live filter: the plant, the disturbances, and loads at the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._utils.support import Array
from ..curve import STRAIGHT, Curve
from ..identification.basis import realize, stein
from ..identification.estimation.noise import Noise
from ..identification.structure import Timing
from ..identification.system import System
from ..identification.time_scales import time_constants
from ..model import AnyModel, HammersteinWienerModel, parts_of
from ..model._parts import Parts
from ..quantizer import Quantizer
from .plant import matrix_power, resampled

_FIRST_LOAD, _FIRST_STATE = 3.0, 3.0  # times the deviations in the log, before the first reading
_LOAD_HORIZON = 50  # samples beyond the lags, after which an integrator's load is judged
_PRINTED = 0.05  # of the gap between levels, by which a reading may miss its level


class Filter(NamedTuple):
    """``x+ = A x + B v + w`` and ``y = C x + D v + intercept``, as `kernels.observer` takes them.

    v is each input after its curve and its delay. The loads are the last states. The curves have
    their knots in one row and their values in another.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array  # the covariance of w
    initial: Array  # the covariance of x before the first reading
    delays: Array
    sensors: Array  # a row for each output; the kernels name the columns
    levels: Array  # for each output, the upper edges of its cells, its levels and their leeway
    input_curves: Array
    output_curves: Array
    inverses: Array  # of the output curves


class State(NamedTuple):
    mean: Array
    covariance: Array
    past: Array  # (inputs, samples back): v before its delay, the present first
    misses: Array  # outliers in a row, of each output
    spare: Array

    @classmethod
    def of(cls, model: Filter, mean: Array) -> State:
        past = np.zeros((len(model.delays), model.delays.max() + 1))
        spare = np.zeros((len(mean) + 1, len(mean)))
        return cls(mean.copy(), model.initial.copy(), past, np.zeros(len(model.C)), spare)


def build_filter(
    model: AnyModel,
    loads: dict[int, float],
    *,
    pair: tuple[int, int] | None = None,
    ratio: float = 1.0,
) -> tuple[Filter, Array]:
    """Return the filter, and the mean of its state before the first reading.

    `loads` gives the deviation of each load's steps, by its input. With a `pair` of output and
    input, the filter has only that output, takes that input first, and begins at rest.
    """
    parts = parts_of(model)
    system, prior = parts.system, parts.smoother.prior
    rows, columns = list(range(model.n_outputs)), list(range(model.n_inputs))
    if pair is not None:
        rows, columns = [pair[0]], [pair[1], *(n for n in columns if n != pair[1])]
        system = _one_output(system, pair[0], columns)
    noises = [parts.smoother.noises[j] for j in rows]
    loaded = [columns.index(n) for n in loads]
    A, B, delays = resampled(system, ratio)
    scales = np.sqrt(np.sum((system.C @ prior.spread) ** 2, axis=1) + [x.variance for x in noises])
    scales = np.maximum(scales, [x.white for x in noises])

    drifts = [_disturbance(noise, ratio) for noise in noises]
    order, n_drifts = system.order, sum(len(x[0]) for x in drifts)
    size = order + n_drifts + len(loads)
    own = np.r_[:order, -len(loads) : 0]
    full_A = linalg.block_diag(A, *(x[0] for x in drifts), np.eye(len(loads)))
    full_A[:order, size - len(loads) :] = B[:, loaded]
    C = np.hstack([system.C, linalg.block_diag(*(x[1][None] for x in drifts)), system.D[:, loaded]])
    # Loads cannot move more outputs apart than there are loads, so the rest need noise to listen.
    listening = 1e-6 * (len(rows) > len(loads)) * prior.spread @ prior.spread.T
    Q = linalg.block_diag(
        listening,
        *(np.eye(len(x)) - x @ x.T for x, _ in drifts),
        np.diag(np.square([*loads.values()])),
    )
    initial = np.diag(np.r_[np.zeros(order), np.ones(n_drifts), np.zeros(len(loads))])
    root = _first_spread(parts, system, scales, [*loads], loaded, pair)
    initial[np.ix_(own, own)] = root @ root.T
    mean = np.r_[prior.mean, np.zeros(size - order)]

    into, out = _curves(model, columns, rows)
    offsets = np.zeros(len(columns)) if system.input_offset is None else system.input_offset
    sensors = [parts.quantizers[j] for j in rows]
    found = Filter(
        full_A,
        np.vstack([B, np.zeros((size - order, len(columns)))]),
        C,
        system.D,
        Q,
        initial,
        np.round(delays).astype(np.int64),
        np.array(
            [_sensor(*x) for x in zip(sensors, noises, scales, system.intercept, strict=True)]
        ),
        _levels(sensors),
        table_of(into) - np.multiply.outer(offsets, [[0], [1]]),
        table_of(out),
        table_of(out)[:, ::-1],
    )
    if model.n_outputs > 1:
        found, mean = _in_normal_basis(found, mean, parts.system)
    found, mean = _with_output_lags(found, mean, system.output_lags, len(loads))
    return Filter(*(np.array(x, order="C") for x in found)), mean


def _first_spread(
    parts: Parts,
    system: System,
    scales: Array,
    inputs: list[int],
    columns: list[int],
    pair: tuple[int, int] | None,
) -> Array:
    """Return a root of the covariance of the plant's states and the loads, before any reading.

    The loads are at these `inputs` of the model, which are these `columns` of `system`.
    """
    # How each load shows once the plant has settled under it, and how large it may be at first.
    shown = (lasting_effects(system)[:, columns] / scales[:, None]).max(axis=0)
    loads = _FIRST_LOAD / np.where(shown, shown, np.inf)
    if system.has_integrator and parts.input_ranges is not None:  # its level has no usual size
        loads = np.minimum(loads, np.ptp(parts.input_ranges[inputs], axis=1) / 2)
    settled = system.rest_states(np.eye(len(system.timings))[columns]).T
    spread = _FIRST_STATE * parts.smoother.prior.spread
    if pair is not None:  # the first reading gives an integrator's level
        known = max(parts.quantizers[pair[0]].step or 0, 0.01 * scales[0]) / scales[0]
        spread = known * spread * (np.arange(system.order) >= system.n_stable)[:, None]
    below = np.zeros((len(loads), system.order))
    return np.block([[spread, settled * loads], [below, np.diag(loads)]])


def lasting_effects(system: System) -> Array:
    """Return the largest value of each step response, (outputs, inputs); an integrator's, soon."""
    settling = 4 * time_constants(system.modes).max(initial=0)
    count = int(min(settling, 10_000)) + (_LOAD_HORIZON if system.has_integrator else 2)
    peaks = np.abs(system.markov_parameters(count).cumsum(axis=0)).max(axis=0)
    return peaks if system.has_integrator else np.maximum(peaks, np.abs(system.steady_gains))


def table_of(curves: Sequence[Curve]) -> Array:
    """Return the knots and values of curves, each continued to the length of the longest."""
    count = max(len(curve.knots) for curve in curves)
    longer = (
        np.append(x.knots, x.knots[-1] + np.ptp(x.knots) * np.arange(1, count + 1))[:count]
        for x in curves
    )
    return np.array([[knots, curve(knots)] for curve, knots in zip(curves, longer, strict=True)])


def _one_output(system: System, row: int, columns: list[int]) -> System:
    later, offset = system.output_lags[row], system.input_offset
    return replace(
        system,
        B=system.B[:, columns],
        C=system.C[[row]],
        D=system.D[[row]][:, columns],
        intercept=system.intercept[[row]],
        timings=tuple(
            Timing(system.lags[n] + later, system.timings[n].feedthrough) for n in columns
        ),
        input_offset=None if offset is None else offset[columns],
        output_lags=(),
    )


def _disturbance(noise: Noise, ratio: float) -> tuple[Array, Array]:
    """Return A and the output row, in the basis in which the stationary covariance is the identity.

    A companion matrix would not survive single precision.
    """
    if not noise.order:
        return np.zeros((0, 0)), np.zeros(0)
    poles = noise.poles * np.minimum(1, (1 - 1e-7) / np.maximum(np.abs(noise.poles), 0.5))
    A, row = realize(poles[poles.imag >= 0])
    response = row.astype(complex)
    for pole in poles:
        response = np.linalg.solve(np.eye(len(A)) - pole * A.T, response)
    row = response.real * np.sqrt(noise.variance) / np.linalg.norm(response)
    return matrix_power(A.T, ratio), row


def _curves(
    model: AnyModel, columns: list[int], rows: list[int]
) -> tuple[list[Curve], list[Curve]]:
    if isinstance(model, HammersteinWienerModel):
        return [model.input_curves[n] for n in columns], [model.output_curves[j] for j in rows]
    return [STRAIGHT] * len(columns), [STRAIGHT] * len(rows)


def sensor_level(sensor: Quantizer, scale: float) -> float:
    """Return a sensor's widest closed cell; for one bit, half of the output's deviation `scale`."""
    if sensor.thresholds is None:
        return sensor.step or 0.0
    return float(np.diff(sensor.thresholds).max(initial=0)) or scale / 2


def _sensor(sensor: Quantizer, noise: Noise, scale: float, intercept: float) -> list[float]:
    step = 0.0 if _is_listed(sensor) else sensor.step or 0.0
    ends = sensor.quantize([-1e30, 1e30])
    lowest, highest = np.where(np.abs(ends) < 1e29, ends, [-np.inf, np.inf])
    return [noise.white**2, step, lowest, highest, sensor_level(sensor, scale), scale, intercept]


def _is_listed(sensor: Quantizer) -> bool:
    """Return whether a sensor's cells must be looked up, since its edges are no lattice."""
    if sensor.thresholds is None or sensor.levels is None:
        return False
    middles = (sensor.levels[1:] + sensor.levels[:-1]) / 2
    return not sensor.step or not np.allclose(sensor.thresholds, middles, 0, 1e-6 * sensor.step)


def _levels(sensors: Sequence[Quantizer]) -> Array:
    listed = [(x.thresholds, x.levels) if _is_listed(x) else (None, None) for x in sensors]
    table = np.zeros((len(sensors), 3, max(0 if x is None else len(x) for _, x in listed)))
    table[:, 2] = -1  # which no reading is within
    for rows, (thresholds, levels) in zip(table, listed, strict=True):
        if thresholds is not None and levels is not None:
            leeway = np.full(len(levels), _PRINTED * np.abs(np.diff(levels)).min())
            rows[:, : len(levels)] = np.append(thresholds, np.inf), levels, leeway
    return table


def _in_normal_basis(model: Filter, mean: Array, system: System) -> tuple[Filter, Array]:
    """Return the filter with the plant's states in output-normal form, as one output has them.

    Otherwise an output may be a small difference of large states, which single precision loses.
    """
    stable, change = slice(system.n_stable), np.eye(len(mean))
    A, C = system.A[stable, stable], system.C[:, stable]
    C = C / (np.linalg.norm(C, axis=1, keepdims=True) + 1e-300)
    energies, directions = np.linalg.eigh(stein(A.T, C.T @ C, A))
    change[stable, stable] = (directions * np.sqrt(np.maximum(energies, 1e-12))).T
    back = np.linalg.inv(change)
    Q, initial = (change @ x @ change.T for x in (model.Q, model.initial))
    A, B, C = change @ model.A @ back, change @ model.B, model.C @ back
    return model._replace(A=A, B=B, C=C, Q=Q, initial=initial), change @ mean


def _with_output_lags(
    model: Filter, mean: Array, lags: tuple[int, ...], n_loads: int
) -> tuple[Filter, Array]:
    """Return the filter with a shift register for each late output, before the loads."""
    size, extra = len(mean), sum(lags)
    if not extra:
        return model, mean
    A, Q = (np.pad(x, (0, extra)) for x in (model.A, model.Q))
    B = np.pad(model.B, ((0, extra), (0, 0)))
    C = np.pad(model.C, ((0, 0), (0, extra)))
    D = model.D.copy()
    held, first = np.eye(size + extra, size), size  # from a state to one whose outputs had held
    for j, lag in enumerate(lags):
        if lag:
            A[first], B[first], held[first : first + lag] = C[j], D[j], model.C[j]
            A[first + 1 : first + lag, first : first + lag - 1] = np.eye(lag - 1)
            C[j] = np.eye(1, size + extra, first + lag - 1)
            D[j] = 0
            first = first + lag
    order = np.r_[: size - n_loads, size : size + extra, size - n_loads : size]
    both = np.ix_(order, order)
    initial = held @ model.initial @ held.T
    longer = model._replace(
        A=A[both], B=B[order], C=C[:, order], D=D, Q=Q[both], initial=initial[both]
    )
    return longer, (held @ mean)[order]
