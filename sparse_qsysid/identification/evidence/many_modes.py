"""Starts several orders above a candidate, ranked by the BIC since that is cheap."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..estimation.dynamics import Dynamics
from ..estimation.proposals import Truncations, additions, refitted
from .candidate import Candidate

# Of log-likelihood for each reading, or about that share of the noise, that a pole must gain.
_WORTHWHILE = 0.004
_REFINED = 12  # up to this order, a start is improved before it is judged
_RUNG, _PATIENCE = 1.25, 2  # the ratio of the orders tried, and how many may bring nothing


def best_order(
    guide: Candidate, top: int, at: Callable[[int], Dynamics], simplify: bool
) -> Iterator[Candidate]:
    """Yield the start of the best BIC among those `at` rising orders."""
    guide = guide.with_zeros()
    order, best, least, misses = guide.order, None, np.inf, 0
    while order < top and misses < _PATIENCE:
        order = min(max(round(_RUNG * order), order + 1), top)
        for fit in refitted(guide.objective, [at(order)], guide.fit):
            start = guide.with_fit(fit).with_noises_near(guide.noises, steps=4)
            start = start.with_noises_simplified() if simplify else start
            if start.order <= _REFINED:
                start = start.improved(max_steps=2)
            criterion, misses = bic(start), misses + 1
            if criterion < least:
                guide, best, least, misses = start, start, criterion, 0
    if best is not None:
        yield _cut_at_gap(best) if best.order > _REFINED else best


def with_more_pairs(guide: Candidate, top: int) -> Candidate:
    """Return the start of the best BIC from adding one ringing mode after another."""
    best, misses = guide, 0
    while guide.order + 2 <= top and misses < _PATIENCE and not guide.is_large:
        pairs = additions(guide.objective, guide.fit, 2)[1]
        if not (fits := refitted(guide.objective, pairs, guide.fit)):
            break
        guide = guide.with_fit(fits[0]).improved(max_steps=6, rough=True)
        best, misses = (guide, 0) if bic(guide) < bic(best) else (best, misses + 1)
    return best


def bic(start: Candidate) -> float:
    """Return half the Bayesian information criterion, plus what each pole must gain."""
    count = start.aligned.n_readings
    return start.nll + np.log1p(count) * start.n_parameters / 2 + _WORTHWHILE * count * start.order


def _cut_at_gap(start: Candidate) -> Candidate:
    """Return `start` truncated where its Hankel singular values show a gap, if the BIC gains."""
    assert start.objective.region is not None
    truncations = Truncations(start.aligned, start.fit, start.objective.region)
    if (order := truncations.order_at_gap()) is None:
        return start
    cuts = refitted(start.objective, [truncations.at(order)], start.fit)
    return min([start, *(start.with_fit(x).improved(max_steps=2) for x in cuts)], key=bic)
