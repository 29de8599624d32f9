"""The final choice, made safe for plants that are not quite linear.

The likelihood judges predictions one sample ahead. Where no linear model is true, it can hand to
the disturbance much that the inputs would explain, and so give up the long run for the short. The
sign of that is other candidates that simulate the record far better. The choice then goes to the
one nearest their consensus.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support import Array
from ..estimation.fit import outputs
from ..records import Records
from ..scaling import OUTPUT_RMS
from .candidate import Candidate
from .disturbance import with_noise_alone_refitted
from .structure import StructureSearch

# By chance, a simulated drift let rivals cut the error 1.23 times, or by 2.5% of the variance.
_BETTER, _BETTER_SHARE = 1.25, 0.04
_LASTING = 0.3  # of the longest chunk; a slower mode can imitate any drift
_PEERS = 1.15  # of the least error, within which candidates have a say in the consensus
_FORGOTTEN = 8  # the part of each chunk that is left out, since its initial state shows there


def choose(search: StructureSearch, feedback: bool) -> tuple[Candidate, list[Candidate]]:
    """The model to return, and those that disagree with it for reasons that no likelihood weighs.

    Under feedback the best simulation is the controller's inverse, so the likelihood stands.
    """
    ranked = search.ranked()
    likeliest = ranked[0]
    radius = np.exp(-1 / (_LASTING * search.data.longest))
    rivals = [x for x in ranked[1:] if (np.abs(x.fit.modes) < radius).all()]
    if feedback or not likeliest.disturbance_order or not rivals:
        return likeliest, []
    responses = [_forced_response(x) for x in (likeliest, *rivals)]
    own, *errors = (_simulation_error(search.data, response) for response in responses)
    if own < _BETTER * min(errors) or own**2 - min(errors) ** 2 < _BETTER_SHARE:
        return likeliest, []
    peers = [n for n, error in enumerate(errors) if error <= _PEERS * min(errors)]
    consensus = np.median([responses[n + 1] for n in peers], axis=0)
    distances = {n: np.linalg.norm(responses[n + 1] - consensus) for n in peers}
    near = [n for n in peers if distances[n] <= 1.5 * min(distances.values()) + 1e-9]
    chosen = rivals[min(near, key=lambda n: rivals[n].order)]
    others = [likeliest, *(rivals[n] for n in peers if rivals[n] is not chosen)]
    if not chosen.disturbance_order:
        chosen = with_noise_alone_refitted(chosen, likeliest.noises)
    return chosen, others


def _later(data: Records) -> Array:
    return data.times >= np.repeat(data.lengths, data.lengths) // _FORGOTTEN


def _forced_response(candidate: Candidate) -> Array:
    """To the inputs' movements about their mean, and with its own mean taken out."""
    data, fit = candidate.source.aligned(candidate.timings, skip=0), candidate.fit
    if not data.integrator:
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
