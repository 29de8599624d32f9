"""Refitting a plant by output error, where no linear model is true.

The likelihood judges predictions one sample ahead. Where no model is true it gives up the long
run for the short, and the same structure can simulate the record far better than it does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation.dynamics import Dynamics
from ..estimation.levenberg_marquardt import minimise
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.normal_equations import Quadratic, linear_equations
from .candidate import Candidate

# Of the error. Fitting a true disturbance by the plant seldom gains as much.
_BETTER, _PROMISING = 0.8, 0.95
# The share of the disturbance's variance that is taken for white noise at each step. Going there
# at once can leave the valley of the likeliest model.
_WHITE_SHARES = (0.1, 0.5, 0.97)
_FINEST = 0.02  # of the disturbance's deviation
_DRAWS, _SAMPLE = 99, 20_000  # so that a true model is refuted once in a hundred times


def toward_white(best: Candidate) -> Iterator[Likelihood]:
    """Yield its noise, with ever more of the disturbance taken for white noise."""
    for share in _WHITE_SHARES:
        yield Likelihood(
            tuple(
                replace(
                    x,
                    white=np.sqrt(x.white**2 + share * x.variance),
                    drive=x.drive * np.sqrt(1 - share),
                )
                for x in best.noises
            )
        )


def noises_to_forecast_with(best: Candidate) -> tuple[Noise, ...]:
    """Return the noises of `best`, with a floor on the white part if the data contradict it.

    A very smooth disturbance infers a large level from the finest detail of a few readings, which
    is right only if the model is true.
    """
    noises = tuple(
        replace(x, white=max(x.white, _FINEST * np.sqrt(x.variance))) for x in best.noises
    )
    return noises if noises != best.noises and best.is_contradicted else best.noises


def is_much_nearer(trial: Candidate, best: Candidate) -> bool:
    return trial.error < _BETTER * best.error


def is_refuted(best: Candidate) -> bool:
    """Return whether the data show that what the plant leaves is not its model's disturbance."""
    return best.is_contradicted or (best.order > 0 and _disturbance_follows_inputs(best))


def refitted_to_simulate(best: Candidate) -> Candidate | None:
    """Return the same structure fitted by output error, or None if that promises little."""
    if not (best.order and best.disturbance_order):
        return None
    if best.is_large or not best.is_contradicted:  # B alone tells whether to go on
        share = best.with_disturbances([0] * len(best.noises)).error / (best.error or 1)
        if share > (_PROMISING if best.is_contradicted else _BETTER):
            return None
    trial, steps = best, best.affordable_steps // 3 + 1
    for loss in toward_white(best):
        objective = replace(trial.objective, loss=loss)
        trial = trial.with_fit(minimise(objective, trial.fit, max_steps=steps, tolerance=0.005))
    return trial.with_noises_near(best.noises)


def _disturbance_follows_inputs(best: Candidate) -> bool:
    """Return whether another B explains more of the residuals than of any disturbance like them.

    Those are drawn from the fitted noise, since a slow one is easily matched by chance.
    """
    data = best.aligned
    fit = best.fit
    rng = np.random.RandomState(0)
    rows = np.arange(min(data.n_samples, _SAMPLE))
    lengths = np.clip(len(rows) - data.starts[:-1], 0, data.lengths)
    dynamics = Dynamics.of_one_output(fit.modes, data.structure.integrator)
    for j, (noise, left) in enumerate(zip(best.noises, data.residuals(fit.output), strict=True)):
        single = data.one_output(j).windows(data.starts[:-1], lengths)
        if not noise.order or not single.n_readings:
            continue
        columns = np.c_[left[rows], noise.draws(len(rows), _DRAWS, rng)]
        columns -= columns[single.seen[0]].mean(axis=0)
        zero = np.zeros(single.lower.shape)
        ridges = best.objective.ridges(fit)
        equations = linear_equations(
            dynamics, single, Quadratic(zero, zero + single.seen, zero), columns
        )
        after = equations.reduced(ridges.states, ridges.diagonal(dynamics, single)).diagonal()[:-1]
        shares = after / (np.sum(columns[single.seen[0]] ** 2, axis=0) + 1e-300)
        if shares.argmin() == 0:
            return True
    return False
