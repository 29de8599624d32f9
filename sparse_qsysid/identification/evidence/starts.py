"""Where the search begins: with no plant, with one lag, and with many modes at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ...poles import confine
from ..admm.iteration import GridRun
from ..admm.proposal import grid_proposal
from ..estimation.dynamics import Dynamics
from ..estimation.likelihood import likelihood_objective, noise_floors
from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..estimation.proposals import Truncations, additions, highest_order, refitted
from ..records import Records
from ..settings import Settings
from ..structure import Timing
from .candidate import Candidate
from .dead_time import scan_lags
from .disturbance import highest_disturbance
from .head import Heads
from .many_modes import best_order
from .neighbours import Starts

_NOMINAL_NOISE = 0.15  # where only the ratio of gain to noise shows
_FINEST = 1e-5  # of scaled outputs; no plant is linear in finer detail, which only buys false modes
_SLACK = 0.1  # of scaled outputs, whose size is 1.8
_REDUNDANT = 0.05  # variance of an output's changes over its own; ADMM then needs 1 reading in 3


def without_poles(data: Records, settings: Settings, trend: bool = False) -> list[Candidate]:
    """Return two baseline models with no poles: without a disturbance, and with one."""
    floors = np.where(
        data.hides_gain(settings.intercept), _NOMINAL_NOISE, noise_floors(data).clip(_FINEST)
    )
    loss = Likelihood(tuple(Noise(max(1.0, 2 * x), floor=x) for x in floors), learnt=True)
    aligned = settings.structure(data.n_inputs)._replace(trend=trend).align(data)
    objective = likelihood_objective(aligned, loss, settings.region)
    dynamics = Dynamics.static(data.n_outputs, settings.integrator)
    white = Candidate(data, objective, objective.start(dynamics, aligned.typical_outputs()))
    starts = [white.improved(rough=True)]
    order = (
        min(2, highest_disturbance(data)) if settings.disturbance is None else settings.disturbance
    )
    if order:
        starts.append(starts[0].with_disturbances([order] * data.n_outputs).improved(rough=True))
        if settings.disturbance is None:
            starts[1] = starts[1].with_noises_simplified()
    heads = Heads.of(data, starts[-1].noises) if settings.timings is None else None
    return [replace(start, heads=heads) for start in starts]


def with_one_lag(baseline: Candidate, settings: Settings) -> Iterator[Candidate]:
    """Yield the best single lag and dead time, under the noise of `baseline`."""
    data, fit = baseline.data, baseline.fit
    if highest_order(baseline.aligned, settings.max_order) <= baseline.order:
        return
    lags, pole = scan_lags(
        baseline.with_fit(replace(fit, static=0 * fit.static)), range(data.n_inputs)
    )
    options = [settings.timings or tuple(Timing(lag, False) for lag in lags)]
    if settings.timings is None and len(lags) > 1 and any(lags):  # each was scanned on its own
        options.append((Timing(0, False),) * len(lags))
    starts = (
        (False, True)
        if settings.at_rest is None and not baseline.is_large
        else (baseline.structure.at_rest,)
    )
    for timings, at_rest in product(options, starts):
        if data.n_outputs == 1:
            modes = confine(settings.region, np.array([pole], dtype=complex))
            yield baseline.edited(
                fit.dynamics.extended(modes, np.ones((1, 1))), timings=timings, at_rest=at_rest
            )
        else:  # how the outputs see the pole must be found too
            guide = baseline.edited(timings=timings, at_rest=at_rest)
            real = additions(guide.objective, guide.fit, 1)[0]
            yield from map(guide.with_fit, refitted(guide.objective, real, guide.fit))


def from_admm(leader: Candidate, settings: Settings) -> tuple[GridRun, Starts]:
    """Return the paper's method's run at about the bound of `leader`, and starts from its poles."""
    data, output = leader.aligned, leader.fit.output
    # A bound that the model only just meets would take a grid many more poles and steps.
    bound = np.maximum(data.distance(output).max(axis=1, keepdims=True), 0) + _SLACK
    changes = np.diff(output, prepend=output[:, :1])
    smooth = changes.var(axis=1) < _REDUNDANT * output.var(axis=1)
    thinned = data.without(smooth[:, None] & (np.cumsum(data.seen, axis=1) % 3 != 1))
    run, dynamics = grid_proposal(
        replace(thinned, structure=leader.structure._replace(at_rest=False)), bound, settings
    )
    return run, _cut_down(dynamics, leader, settings)


def _cut_down(rich: Dynamics, leader: Candidate, settings: Settings) -> Starts:
    objective = replace(
        leader.objective,
        data=replace(leader.aligned, structure=leader.structure._replace(all_pole=False)),
    )
    for fit in refitted(objective, [rich], leader.fit):
        penalty = np.log1p(objective.data.n_readings) * abs(fit.order - leader.order)
        if fit.cost < leader.fit.cost - penalty:
            top = min(fit.order, highest_order(objective.data, settings.max_order))
            cuts = Truncations(objective.data, fit, settings.region)
            yield from best_order(leader, top, cuts.at, simplify=settings.disturbance is None)
