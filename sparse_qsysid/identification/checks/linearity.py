"""A score test of linearity: do the innovations follow what a plant that is not linear would add?

A disturbance soaks up such a departure, and leaves innovations that are white and unrelated to
the inputs. So the other tests of the residuals cannot see it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._utils.filters import lfilter
from ..._utils.support import Array
from ..basis import identity
from ..estimation.dynamics import Dynamics
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.normal_equations import Quadratic, linear_equations
from ..estimation.objective import Ridges
from ..records import Records
from ..structure import Aligned, Structure
from ..system import System

_KNOTS = np.array([0.2, 0.4, 0.6, 0.8])  # shares of a signal's range
_SIGNIFICANT, _EACH_COEFFICIENT = 10.0, 2.0  # of log evidence; innovations are seldom quite normal
_NEAR = 0.2  # of the gain of the best explanation
_MATTERS = 0.07  # of the output's deviation
_SAMPLE, _DRAWN = 16_000, 500


@dataclass(frozen=True, eq=False)
class Departure:
    """How one output departs from a linear model, significantly and by enough to matter.

    Attributes
    ----------
    kind : {"input curve", "output curve", "backlash", "varying speed"}
        What explains it best.
    output : int
    input : int or None
        The input that it lies at, if any.
    size : float
        Its deviation over that of the output.
    x, y : ndarray
        For a curve, points on it. Otherwise samples, and what it adds to the output at each.
    """

    kind: str
    output: int
    input: int | None
    size: float
    x: Array
    y: Array

    @property
    def is_static(self) -> bool:
        """Whether a curve can describe it."""
        return self.kind.endswith("curve")


class _Suspect(NamedTuple):
    kind: str
    input: int | None
    columns: Array  # (coefficients, outputs, samples): what each would add to the outputs


class _Explanation(NamedTuple):
    gain: float  # in log-likelihood
    suspect: _Suspect
    weights: Array


def find_departures(
    system: System, noises: tuple[Noise, ...], data: Records, plant: Array, prefer_curves: bool
) -> list[Departure]:
    """`plant` is the system's output for `data`, with any level that a chunk has for itself.

    A disturbance can distort a curve's signs, so with `prefer_curves` one that comes near the best
    explanation is named as the cause. That is for a model whose curves were not yet tried.
    """
    if any(system.output_lags):
        plant = data.delayed(plant, [-lag for lag in system.output_lags], np.nan)
        plant = np.where(np.isnan(plant), np.nanmean(plant, axis=1, keepdims=True), plant)
        data = data.advanced(system.output_lags)
    lag = system.lag
    lower = data.lower - plant
    upper = data.upper - plant
    # The plant's output goes along as further inputs, so that it is cut like them.
    left = replace(
        data,
        inputs=np.c_[data.lagged(system.lags, 0).inputs, plant.T],
        lower=lower,
        upper=upper,
    )
    left = left.windows(left.starts[:-1] + lag, np.maximum(left.lengths - lag, 0))
    if left.n_samples > _SAMPLE:
        begins = left.blocks(_SAMPLE // 4)
        lengths = np.diff(begins, append=left.n_samples)
        kept = slice(None, None, -(-left.n_samples // _SAMPLE))
        left = left.windows(begins[kept], lengths[kept])
    plant = np.ascontiguousarray(left.inputs[:, data.n_inputs :].T)
    left = replace(left, inputs=left.inputs[:, : data.n_inputs].copy())
    if left.n_samples < 2:
        return []
    suspects = [*_suspects(system, left, plant)]
    near = _NEAR if prefer_curves else 0.999
    found = (
        _test(system, noise, left, plant[j], suspects, j, near) for j, noise in enumerate(noises)
    )
    return [departure for departure in found if departure is not None]


def _suspects(system: System, data: Records, plant: Array) -> Iterator[_Suspect]:
    def respond(column: int, values: Array) -> Array:
        inputs = np.zeros(data.inputs.shape)
        inputs[:, column] = values
        states = system.rest_states(inputs[data.first_rows])
        return system.respond(replace(data, inputs=inputs), states) - system.intercept[:, None]

    for column, values in enumerate(data.inputs.T):
        if ((values.min() < values) & (values < values.max())).any():  # two levels show no curve
            hinges = _hinges(values, values)
            yield _Suspect(
                "input curve", column, np.array([respond(column, x - x.mean()) for x in hinges])
            )
            changes = np.diff(values, prepend=values[0]) * (data.times > 0)
            last = np.maximum.accumulate(np.arange(len(values)) * (changes != 0))
            yield _Suspect("backlash", column, respond(column, np.sign(changes[last]))[None])
    yield _Suspect("output curve", None, np.stack([_hinges(y, y) for y in plant], axis=1))
    if len(system.modes):
        squares = (plant - plant.mean(axis=1, keepdims=True)) ** 2
        lagged = lfilter([0, 1], [1, -np.abs(system.modes).max()], squares)
        yield _Suspect("varying speed", None, np.array([squares, lagged]))


def _hinges(values: Array, at: Array) -> Array:
    """Functions of `at` that bend once within the range of `values`, and vanish at its ends."""
    low, span = values.min(), np.ptp(values) or 1.0
    shares = (at - low) / span
    return span * (np.maximum(shares - _KNOTS[:, None], 0) - (1 - _KNOTS[:, None]) * shares)


def _test(
    system: System,
    noise: Noise,
    data: Records,
    plant: Array,
    suspects: list[_Suspect],
    j: int,
    near: float,
) -> Departure | None:
    best, *others = sorted(
        _explanations(system, noise, data, plant, suspects, j), key=lambda x: -x.gain
    )
    if not best.gain > _SIGNIFICANT:
        return None
    effect = best.weights @ best.suspect.columns[:, j]
    basis = np.c_[plant - plant.mean(), np.ones(len(plant))]
    effect -= basis @ np.linalg.lstsq(basis, effect, rcond=None)[0]
    outputs = plant + data.across_gaps(data.residuals(np.zeros(data.lower.shape)))[j]
    size = float(effect.std() / max(outputs.std(), plant.std(), noise.white))
    if size < _MATTERS:
        return None
    for _, (kind, column, _), weights in (
        x for x in (best, *others) if x.gain > max(_SIGNIFICANT, near * best.gain)
    ):
        if kind.endswith("curve"):
            values = plant if column is None else data.inputs[:, column]
            x = values.min() + np.ptp(values) * np.concatenate([[0], _KNOTS, [1]])
            return Departure(kind, j, column, size, x, x + weights @ _hinges(values, x))
    x = np.arange(len(effect))[:: -(-len(effect) // _DRAWN)]
    return Departure(best.suspect.kind, j, best.suspect.input, size, x, effect[x])


def _explanations(
    system: System, noise: Noise, data: Records, plant: Array, suspects: list[_Suspect], j: int
) -> Iterator[_Explanation]:
    columns = np.concatenate([x.columns[:, j] for x in suspects])
    scales = columns.std(axis=1) + 1e-300
    left, excess = _products_left(system, noise, data.one_output(j), columns / scales[:, None])
    # A weak prior: a column of the output's own size, in units of the noise.
    hessian = left[:-1, :-1] + identity(len(columns)) / (1 + plant.var() / noise.white**2)
    end = 0
    for suspect in suspects:
        own = slice(end, end := end + len(suspect.columns))
        weights = np.linalg.solve(hessian[own, own], left[own, -1])
        gain = weights @ left[own, -1] / (2 * excess) - _EACH_COEFFICIENT * len(weights)
        yield _Explanation(gain, suspect, weights * noise.white / scales[own])


def _products_left(
    system: System, noise: Noise, data: Records, columns: Array
) -> tuple[Array, float]:
    """Return the products of the whitened `columns` and the innovations, less their linear part.

    Also how many times the innovations' variance exceeds the model's, as on fresh data it may.
    """
    inputs = data.inputs - data.inputs.mean(axis=0)
    data = replace(
        data,
        inputs=inputs / (inputs.std(axis=0) + 1e-300),
        lower=data.lower / noise.white,
        upper=data.upper / noise.white,
    )
    data = Aligned.of(data, Structure(system.timings, True, system.has_integrator))
    zero = np.zeros(data.lower.shape)
    terms = Likelihood((noise.scaled(1 / noise.white),))(zero, data)
    # The mean curvature, since that of a single coarse reading may be next to nothing.
    weights = terms.curvature + 0.05 * terms.curvature.mean() + 1e-12
    problem = Quadratic(zero, weights * data.seen, -terms.gradient / weights, terms.passes)
    dynamics = Dynamics.of_one_output(system.modes, system.has_integrator)
    equations = linear_equations(dynamics, data, problem, columns.T)
    left = equations.reduced(1e-12, Ridges(1e-12).diagonal(dynamics, data))
    return left, max(float(np.sum(terms.gradient**2) / (terms.curvature.sum() + 1e-300)), 1.0)
