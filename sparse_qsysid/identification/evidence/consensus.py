"""The final choice, made safe for plants that are not quite linear.

The likelihood judges predictions one sample ahead. Where no linear model is true, it gives up the
long run for the short, and no single candidate is as safe as the consensus of those that simulate
the record best. The choice then goes to the simplest one that reproduces that consensus.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..estimation.fit import outputs
from ..records import Records
from ..scaling import OUTPUT_RMS
from .candidate import Candidate
from .disturbance import leaves_white_noise, with_noise_alone_refitted
from .structure import StructureSearch

# By chance, a simulated drift let rivals cut the error 1.23 times, or by 2.5% of the variance.
_BETTER, _BETTER_SHARE = 1.25, 0.04
_LASTING = 0.4  # of the longest chunk; a slower mode can imitate any drift
_AS_LIKELY = 3.0  # nats
_NEXT_TO_NOTHING = 0.9  # of the readings' size, left unexplained by the plant
_PEERS = 1.1  # of the least error, within which candidates have a say in the consensus
_ALIKE = 0.2  # of the least error: a model this near the consensus reproduces it
_AT_ODDS = 2.5  # deviations; on most measured records, richer models stay within 1.3
_FORGOTTEN = 8  # the part of each chunk that is left out, since its initial state shows there


class Choice(NamedTuple):
    chosen: Candidate
    dissenters: list[Candidate]  # those that disagree for reasons that no likelihood weighs
    despite_feedback: bool = False  # chosen for its simulation, which feedback can bias


def choose(search: StructureSearch, feedback: bool) -> Choice:
    """The likeliest, unless its innovations are not white or others simulate far better."""
    likeliest, *others = search.ranked()
    radius = np.exp(-1 / (_LASTING * search.data.longest))
    pool = [likeliest, *(x for x in others if x.order and (np.abs(x.fit.modes) < radius).all())]
    slow = [x for x in others if x not in pool and x.criterion < likeliest.criterion + _AS_LIKELY]
    if slow and _simulation_error(search.data, _forced_response(likeliest)) > _NEXT_TO_NOTHING:
        pool += slow  # else all that a slow plant does would be put down to drift
    if len(pool) == 1 or not likeliest.order:
        return Choice(likeliest, [])
    white = leaves_white_noise(likeliest)
    if white and not likeliest.disturbance_order:
        return Choice(likeliest, [])
    responses = np.array([_forced_response(x) for x in pool])
    errors = np.array([_simulation_error(search.data, response) for response in responses])
    # Under feedback, the best simulation may be the controller's inverse. It is the lesser evil
    # only if the models that allow for feedback are at odds, and other inputs excite the plant.
    reckless = feedback and search.data.n_inputs > 1 and _at_odds(likeliest, others)
    if feedback and not reckless:
        errors[1:][[not x.disturbance_order for x in pool[1:]]] = np.inf
    outdone = (
        errors[0] > _BETTER * errors.min() and errors[0] ** 2 - errors.min() ** 2 > _BETTER_SHARE
    )
    if white and not (outdone and (reckless or not feedback)):
        return Choice(likeliest, [])
    peers = np.flatnonzero(errors <= _PEERS * errors.min())
    distances = (
        np.sqrt(((responses - responses[peers].mean(axis=0)) ** 2).mean(axis=(1, 2))) / OUTPUT_RMS
    )
    reach = max(1.001 * distances[peers].min(), _ALIKE * errors.min(), 1e-4)
    chosen = pool[
        min(peers[distances[peers] <= reach], key=lambda n: (pool[n].order, distances[n]))
    ]
    if distances[0] <= reach and chosen.order >= likeliest.order:
        chosen = likeliest
    dissenters = [
        x for x in dict.fromkeys([likeliest, *(pool[n] for n in peers)]) if x is not chosen
    ]
    if chosen.disturbance_order or not likeliest.disturbance_order:
        return Choice(chosen, dissenters)
    return Choice(with_noise_alone_refitted(chosen, likeliest.noises), dissenters, feedback)


def _at_odds(likeliest: Candidate, others: list[Candidate]) -> bool:
    """Whether higher orders with a disturbance differ from `likeliest` by more than its doubt."""
    richer = [x for x in others if x.disturbance_order and x.order > likeliest.order]
    gaussian, region, rng = likeliest.gaussian, likeliest.objective.region, np.random.RandomState(0)
    assert region is not None
    draws = (gaussian.draw(rng.normal(size=len(gaussian.root)), region) for _ in range(25))
    drawn = [
        likeliest.with_fit(replace(likeliest.fit, dynamics=x, gains=g, static=s))
        for x, g, s in draws
    ]
    own = _forced_response(likeliest)
    apart, doubt = (
        [np.linalg.norm(_forced_response(x) - own) for x in group] for group in (richer, drawn)
    )
    return bool(richer) and bool(np.median(apart) > _AT_ODDS * np.median(doubt))


def _later(data: Records) -> Array:
    return data.times >= np.repeat(data.lengths, data.lengths) // _FORGOTTEN


def _forced_response(candidate: Candidate) -> Array:
    """To the inputs' movements about their mean or their rest, with its own mean taken out."""
    data, fit = candidate.source.aligned(candidate.timings, skip=0), candidate.fit
    if not data.integrator and not data.at_rest:
        data = replace(data, inputs=data.inputs - data.inputs.mean(axis=0))
    rest = np.zeros((data.n_chunks, fit.order))
    response = outputs(fit.dynamics, fit.gains, fit.static, rest, data)[:, _later(data)]
    return response - response.mean(axis=1, keepdims=True)


def _simulation_error(data: Records, response: Array) -> float:
    """From the readings, at the best offset, over their size. Within an open cell there is none."""
    later = _later(data)
    lower, upper, middle = (x[:, later] for x in (data.lower, data.upper, data.typical_outputs()))
    closed = np.isfinite(upper - lower)
    for _ in range(8):
        errors = np.where(closed, middle, np.clip(response, lower, upper)) - response
        response = (
            response + (errors.sum(axis=1) / np.maximum(np.count_nonzero(errors, 1), 1))[:, None]
        )
    counts = np.maximum(data.seen[:, later].sum(axis=1), 1)
    return float(np.sqrt(np.mean((errors**2).sum(axis=1) / counts))) / OUTPUT_RMS
