"""The other structures that the data leave plausible, and how much weight each gets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..estimation.covariance import Gaussian
from ..estimation.proposals import additions, highest_order, refitted
from .candidate import Candidate, fit_structure
from .penalties import MODE_PENALTY

# No model is quite true, and so the evidence is surer of itself than it should be.
_TEMPERATURE = 2.0
_LEAST_WEIGHT, _MOST = 0.02, 24
_SAMPLE = 40_000

Plausible = list[tuple[float, Gaussian]]


def by_evidence(best: Candidate, others: Sequence[Candidate]) -> Plausible:
    """Return those `others` whose evidence comes near that of `best`, with weights up to 1."""
    costs = {x: x.criterion - MODE_PENALTY * len(x.fit.modes) for x in (best, *others)}
    nearest = sorted(others, key=costs.__getitem__)[: _MOST - 1]
    weights = (math.exp(min(costs[best] - costs[x], 0) / _TEMPERATURE) for x in nearest)
    return [(w, x.gaussian) for w, x in zip(weights, nearest, strict=True) if w > _LEAST_WEIGHT]


def beside_least_order(best: Candidate, max_order: int) -> Plausible:
    """Return `best`, and any plausible model with one more real pole or pair."""
    if best.order >= highest_order(best.aligned, max_order) - 1:
        return [(1.0, best.gaussian)]
    guide = best
    if best.aligned.n_samples > 2 * _SAMPLE:
        part = best.aligned.sample(_SAMPLE, _SAMPLE)
        lagged = tuple(x._replace(lag=0) for x in best.timings)  # the part is aligned already
        structure = part.structure._replace(timings=lagged)
        guide = fit_structure(part, structure, best).improved(max_steps=2)
    starts = [x for kind in additions(guide.objective, guide.fit, 1) for x in kind]
    richer = [
        guide.with_fit(x).improved(max_steps=2)
        for x in refitted(guide.objective, starts, guide.fit)
    ]
    if guide is not best:  # a sample's wider band is only worth having for a mode that it shows
        richer = [x for x in richer if x.criterion < guide.criterion]
    return [
        (1.0, best.gaussian),
        *((w, replace(x, timings=best.timings)) for w, x in by_evidence(guide, richer)),
    ]
