"""Maximum likelihood, with the noise level and the spread of initial states taken from the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # its slow subpackages load on first use

from ..._utils.support import Array
from ...poles import PoleRegion
from ..records import Records
from ..structure import Aligned
from .factors import rim_penalty
from .fit import Fit
from .levenberg_marquardt import minimise
from .losses import Likelihood, Loss, trimmed
from .normal_equations import linear_equations
from .objective import Objective

SMALLEST_NOISE = 1e-7  # of scaled data; the normal equations resolve no less
_OUTLIER = 3.0  # deviations beyond which a reading may be set aside
_NOISE_SAMPLE = 50_000  # readings, which fix a deviation to a third of a percent
_RIDGE_POWERS = np.linspace(0, 1, 80)


def likelihood_objective(data: Aligned, loss: Loss, region: PoleRegion) -> Objective:
    """`loss`, with a weak prior against poles that outlive what the data can show.

    It is stronger with one threshold, where such a pole's states act as an offset in each chunk
    and so free the gain.
    """
    return Objective(data, loss, region, rim_weight=2.0 if data.has_one_threshold else 0.5)


def gaussian(deviations: Array, n_trimmed: Array) -> Loss:
    return trimmed(Likelihood.white(deviations), n_trimmed, _OUTLIER * deviations)


def noise_floors(data: Records) -> Array:
    """Below these, the likelihood of readings that are all reproduced only gets steeper."""
    return np.maximum(0.03 * data.finest_cells, SMALLEST_NOISE)


def measure_noise(data: Records, output: Array, n_trimmed: Array) -> tuple[Array, float]:
    """Return the most likely white noise around `output`, and minus the log likelihood there."""
    deviations, nll = np.ones((data.n_outputs, 1)), 0.0
    for j, floor in enumerate(noise_floors(data)):
        if not data.counts[j]:
            continue
        rows = np.flatnonzero(data.seen[j])[:: -(-data.counts[j] // _NOISE_SAMPLE)]
        share = len(rows) / data.counts[j]
        sample = Records.join([np.zeros((len(rows), 0))], data.lower[j, rows], data.upper[j, rows])
        deviations[j], least = _likeliest_noise(
            sample, output[j, rows][None], (n_trimmed[j : j + 1] * share).astype(int), floor
        )
        nll += least / share
    return deviations, nll


def _likeliest_noise(
    data: Records, output: Array, n_trimmed: Array, floor: float
) -> tuple[float, float]:
    ceiling = 2 * max(data.distance(output).max(), floor)
    best = scipy.optimize.minimize_scalar(
        lambda x: gaussian(np.exp([[x]]), n_trimmed)(output, data).total,
        bounds=np.log([floor, ceiling]),
        options={"xatol": 0.01},
    )
    return float(np.exp(best.x)), float(best.fun)


def aic_penalty(data: Records, fit: Fit) -> float:
    """Return half of the AIC's penalty, corrected for few readings."""
    count = fit.n_parameters + fit.states.size
    return count * data.n_readings / max(data.n_readings - count - 1, 1)


def bic_penalty(objective: Objective, fit: Fit) -> float:
    """Return the BIC's penalty for the shared parameters, plus the states' Occam factor.

    The second is what exposes a slow pole whose large states pose as an offset in each chunk.
    """
    count = fit.n_parameters - (fit.order - 1) * objective.data.structure.all_pole
    shared = count * np.log(objective.data.n_readings + 1) / 2
    shared += objective.rim_weight * rim_penalty(fit.modes)
    if not fit.order or objective.data.structure.at_rest:
        return shared
    # Well inside a cell the curvature is zero, and yet the cell confines the state.
    data, terms = objective.data, objective.terms(fit)
    least = 1 / (terms.variance + (data.upper - data.lower) ** 2 / 12)
    ridges, information, _ = _state_information(objective, fit, least)
    occam = np.log1p(information / ridges).sum(axis=0) + ridges * np.vdot(fit.states, fit.states)
    return shared + max(occam.min() / 2, fit.states.size)


def maximise_likelihood(
    data: Aligned, region: PoleRegion, fit: Fit, n_trimmed: Array, noise: Array | None = None
) -> tuple[Objective, Fit]:
    """Return the most likely model near `fit` under white noise, which is measured unless given."""

    def deviations(fit: Fit) -> Array:
        return measure_noise(data, fit.output, n_trimmed)[0] if noise is None else noise

    current = deviations(fit)

    def next_loss(fit: Fit) -> Loss:
        nonlocal current
        previous, current = current, deviations(fit)
        settled = np.abs(np.log(current / previous)).max() < 0.05
        return fit.loss if settled else gaussian(current, n_trimmed)

    return converge(
        likelihood_objective(data, gaussian(current, n_trimmed), region), fit, next_loss
    )


def converge(
    objective: Objective, fit: Fit, next_loss: Callable[[Fit], Loss] = lambda fit: fit.loss
) -> tuple[Objective, Fit]:
    """Minimise closely, re-estimating in turn the prior on the states and the loss."""
    # The states of a few long chunks have no bearing on the rest.
    rounds = 1 if objective.data.n_readings > 1000 * (fit.states.size + 10) else 6
    rounds, max_steps, tolerance = (
        (min(rounds, 2), 5, 0.03) if objective.data.is_long else (rounds, 30, 0.003)
    )
    for left in reversed(range(rounds)):
        fit = minimise(objective, fit, max_steps=max_steps, tolerance=tolerance, damping=3e-3)
        objective = replace(objective, loss=fit.loss)
        if not left:
            break
        ridge = likeliest_state_ridge(objective, fit)
        loss = next_loss(fit)
        if loss is fit.loss and abs(np.log(ridge / objective.ridges(fit).states)) < 0.7:
            break
        objective = replace(objective, loss=loss, state_ridge=ridge)
    return objective, fit


def likeliest_state_ridge(objective: Objective, fit: Fit) -> float:
    """Return the prior precision of the initial states under which the readings are most likely.

    Chunks that start at rest then stop spending their first readings on a state.
    """
    if not fit.order or objective.data.structure.at_rest:
        return objective.ridges(fit).states
    ridges, information, pulls = _state_information(objective, fit)
    evidence = pulls**2 / (information + ridges) - np.log1p(information / ridges)
    return float(ridges[evidence.sum(axis=0).argmax()])


def _state_information(
    objective: Objective, fit: Fit, least_weights: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Prior precisions to try, and the data's precision and pull on each state direction."""
    terms = objective.terms(fit)
    problem = objective.quadratic(fit, 1e-9, terms)
    np.maximum(problem.weights, least_weights, out=problem.weights)
    equations = linear_equations(fit.dynamics, objective.data, problem)
    hessians, targets = equations.for_states(fit.coefficients)
    precisions, directions = np.linalg.eigh(hessians)
    information = np.maximum(precisions, 0)
    pulls = (targets[:, None] @ directions)[:, 0]
    least = min(1e-9, 1 / (1 + np.vdot(fit.states, fit.states)))
    ridges = least * (10 / terms.variance.min() / least) ** _RIDGE_POWERS
    return ridges, information.reshape(-1, 1), pulls.reshape(-1, 1)
