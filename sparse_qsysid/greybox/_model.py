"""From fitted equations to a `LinearModel`, with its plausible models and its constants."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg

from .._utils.support import Array
from ..identification.basis import realize, stein
from ..identification.estimation.noise import Noise
from ..identification.estimation.states import StatePrior
from ..identification.posterior import Ensemble
from ..identification.reconstruction import Smoother, level_deviation
from ..identification.structure import Timing
from ..identification.system import System
from ..model import LinearModel
from ..model._description import interval
from ..model._parts import Constant, Parts
from ..quantizer import Quantizer
from ._likelihood import Likelihood, Plant
from ._physics import PhysicsError

_N_MEMBERS, _N_DRAWS = 200, 4000  # behind the model's bands, and behind the constants' intervals
_FIRST_STATE = 3.0  # in sizes of the output, for a chunk that is yet to be seen
_NEGLIGIBLE = 0.01  # a disturbance's variance, over that of the white noise


def build_model(
    likelihood: Likelihood, centre: Array, covariance: Array, sensors: Sequence[Quantizer]
) -> LinearModel:
    """Return the model at the coordinates `centre`, with draws from the Laplace approximation."""
    plant = likelihood.plant(centre)
    data = likelihood.data
    physics = likelihood.physics
    count, usual = len(physics.unknowns), data.inputs.mean(axis=0)
    normal = np.random.RandomState(0).normal(size=(_N_DRAWS // 2, count))
    steps = normal @ np.linalg.cholesky(covariance[:count, :count]).T
    draws = centre[:count] + np.hstack([steps, -steps]).reshape(-1, count)
    members = [_in_basis(plant, usual)]
    for draw in draws[: _N_MEMBERS - 1]:
        with suppress(PhysicsError):
            members.append(_in_basis(likelihood.plant(np.append(draw, centre[count:])), usual))
    noises = tuple(_noise(plant, j) for j in range(data.n_outputs))
    levels = tuple(level_deviation(noise, data.n_samples) for noise in noises)
    smoother = Smoother(*members[0], noises, (0.0,) * len(noises), (None,) * len(noises), levels)
    best, drawn = (physics.report(physics.constants(x)) for x in (centre[:count], draws.T))
    constants = []
    for name, value in best.items():
        lower, upper = map(float, interval(value, drawn[name], 0.95))
        constants.append(Constant(name, float(value), lower, upper, physics.units.get(name, "")))
    parts = Parts(
        smoother,
        tuple(sensors),
        Ensemble(tuple(members), np.zeros(plant.D.shape, dtype=bool)),
        input_ranges=data.input_ranges,
        constants=tuple(constants),
    )
    return LinearModel(parts, likelihood.sample_time)


def _in_basis(plant: Plant, usual: Array) -> tuple[System, StatePrior]:
    """Return the same system in the orthonormal basis of its poles, where models are kept."""
    order, A, row = len(plant.A), plant.A, plant.C[0]
    if len(plant.C) > 1:
        # One row must show every state, so it is a generic one, and equal poles are parted.
        row = np.sqrt(np.arange(2, order + 2))
        A = A + 1e-7 * (np.eye(order) - A) * np.arange(order)
    poles = np.linalg.eigvals(A).astype(complex)
    modes = poles[poles.imag >= 0]
    matrix, own_row = realize(modes)
    change = stein(matrix.T, np.outer(own_row, row), A)
    C = own_row[None] if len(plant.C) == 1 else plant.C @ np.linalg.pinv(change)
    timings = tuple(Timing(0, bool(column.any())) for column in plant.D.T)
    system = System(modes, change @ plant.B, C, plant.D, plant.intercept, timings)
    return system, StatePrior(change @ plant.rest_states(usual), _FIRST_STATE * change)


def _noise(plant: Plant, output: int) -> Noise:
    """Return an output's noise, with that of the states as an autoregression (Yule-Walker)."""
    row, white = plant.C[output], float(plant.white[output])
    lagged = stein(plant.A, plant.Q, plant.A.T) @ row
    covariances = []
    for _ in range(min(len(plant.A), 2) + 1):
        covariances.append(float(row @ lagged))
        lagged = plant.A @ lagged
    if covariances[0] < _NEGLIGIBLE * white**2:
        return Noise(white)
    coefficients = linalg.solve_toeplitz(covariances[:-1], covariances[1:])
    return Noise(white).with_poles(np.roots([1, *-coefficients]), covariances[0])
