"""Maximum likelihood, with the noise level and the spread of initial states taken from the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from ..._support import Array
from ...poles import PoleRegion
from ..records import Records
from .factors import rim_penalty
from .levenberg_marquardt import Fit, Objective, minimise
from .losses import Likelihood, Loss, trimmed
from .normal_equations import Regressors

SMALLEST_NOISE = 1e-7
_WILD = 3.0  # deviations beyond which a reading may be set aside
_NOISE_SAMPLE = 50_000


def likelihood_objective(data: Records, loss: Loss, region: PoleRegion) -> Objective:
    """`loss`, with a weak prior against poles that outlive what the data can show.

    It is stronger with one threshold, where such a pole's states act as an offset in each chunk
    and so free the gain.
    """
    return Objective(data, loss, region, rim_weight=2.0 if len(data.edges) == 1 else 0.5)


def gaussian(noise: float, n_trimmed: int) -> Loss:
    return trimmed(Likelihood(noise), n_trimmed, _WILD * noise)


def measure_noise(data: Records, output: Array, n_trimmed: int) -> tuple[float, float]:
    """The most likely noise deviation around `output`, and minus the log likelihood there."""
    rows = np.flatnonzero(data.seen)[:: -(-data.n_readings // _NOISE_SAMPLE)]
    share = len(rows) / data.n_readings
    arguments = output[rows], data.lower[rows], data.upper[rows]
    # Below this, the likelihood of readings that are all reproduced only gets steeper.
    floor = max(0.03 * data.finest_cell, SMALLEST_NOISE)
    ceiling = 2 * max(data.distance(output).max(), floor)
    best = minimize_scalar(
        lambda x: gaussian(np.exp(x), int(n_trimmed * share))(*arguments).value.sum(),
        bounds=np.log([floor, ceiling]),
        options={"xatol": 0.01},
    )
    return float(np.exp(best.x)), float(best.fun / share)


def aic_penalty(data: Records, fit: Fit) -> float:
    """The nats that the parameters would gain from noise alone, corrected for few readings."""
    count = fit.order + len(fit.coefficients) + fit.states.size
    return count * data.n_readings / max(data.n_readings - count - 1, 1)


def bic_penalty(objective: Objective, fit: Fit) -> float:
    """Schwarz's price for the shared parameters, and the prior's Occam factor for the states.

    The second is what exposes a slow pole whose large states pose as an offset in each chunk.
    """
    shared = (fit.order + len(fit.coefficients)) * np.log(objective.data.n_readings + 1) / 2
    shared += objective.rim_weight * rim_penalty(fit.modes)
    if not fit.order:
        return shared
    ridges, information, _ = _state_information(objective, fit)
    occam = np.log1p(information / ridges).sum(axis=0) + ridges * np.vdot(fit.states, fit.states)
    return shared + max(occam.min() / 2, fit.states.size)


def maximise_likelihood(
    data: Records, region: PoleRegion, fit: Fit, n_trimmed: int, noise: float | None = None
) -> tuple[Objective, Fit]:
    """The most likely model near `fit`; the noise deviation is measured unless it is given."""

    def noise_model(fit: Fit) -> Loss:
        return gaussian(noise or measure_noise(data, fit.output, n_trimmed)[0], n_trimmed)

    return settle(likelihood_objective(data, noise_model(fit), region), fit, noise_model)


def settle(
    objective: Objective,
    fit: Fit,
    noise_model: Callable[[Fit], Loss] | None = None,
) -> tuple[Objective, Fit]:
    """Slide, re-estimating in turn the prior on the states and, if given a way, the noise."""
    # The states of a few long chunks have no bearing on the rest.
    rounds = 1 if objective.data.n_readings > 1000 * (fit.states.size + 10) else 6
    for left in reversed(range(rounds)):
        fit = minimise(objective, fit, tolerance=0.003, damping=3e-3)
        if not left:
            break
        ridge = _likeliest_ridge(objective, fit)
        loss = noise_model(fit) if noise_model else objective.loss
        changes = np.abs(np.log([ridge / objective.state_ridge, loss.scale / objective.loss.scale]))
        if (changes < [0.7, 0.05]).all():
            break
        objective = replace(objective, loss=loss, state_ridge=ridge)
    return objective, fit


def _likeliest_ridge(objective: Objective, fit: Fit) -> float:
    """The prior precision of the initial states under which the readings are most likely.

    Chunks that start at rest then stop spending their first readings on a state.
    """
    if not fit.order:
        return objective.state_ridge
    ridges, information, pulls = _state_information(objective, fit)
    evidence = pulls**2 / (information + ridges) - np.log1p(information / ridges)
    return float(ridges[evidence.sum(axis=0).argmax()])


def _state_information(objective: Objective, fit: Fit) -> tuple[Array, Array, Array]:
    """Prior precisions to try, and the data's precision and pull on each state direction."""
    weights, target = objective.quadratic(fit.output, objective.terms(fit.output), 1e-9)
    regressors = Regressors.build(fit.modes, objective.data)
    equations = objective.normal_equations(regressors, weights, target)
    precisions, directions = np.linalg.eigh(equations.state_hessians)
    pulls = precisions * (equations.states(fit.coefficients)[:, None] @ directions)[:, 0]
    information = np.maximum(precisions - objective.state_ridge, 0)
    ridges = np.geomspace(1e-9, 10 / objective.loss.scale**2, 80)
    return ridges, information.reshape(-1, 1), pulls.reshape(-1, 1)
