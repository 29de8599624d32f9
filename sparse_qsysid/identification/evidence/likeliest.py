"""The default fit: everything that was not stated is found from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..checks.feedback import Feedback, betrays_feedback, find_feedback
from ..checks.outliers import detect
from ..checks.saturation import Ends, Flags
from ..curves.search import search_curves
from ..records import Records
from ..settings import Settings
from ..solution import Solution
from .alternatives import try_alternatives
from .candidate import Candidate
from .long_records import search_any_length
from .plausible import by_evidence
from .search import Search
from .simulation import refitted_to_simulate

_WILD_COST = 15.0  # nats; about what a reading costs at the limit of being wild
_QUICK = 0.5  # the radius within which a pole's free response is little more than a spike
_HARMLESS = 0.02  # of the squared innovations
_CLEARER = 0.9  # of the noise: setting readings aside then changes what can be seen


def likeliest(data: Records, suspects: Array, ends: Ends, settings: Settings) -> Solution:
    """`suspects` are set aside at first; the model then judges every reading."""
    search, feedback, saturated = search_with_sensor(data, suspects, ends, settings)
    run, curved = search.challenge_by_admm(), None
    if any(settings.curves):
        search, curved = search_curves(search)
    leader, *others = search.ranked()
    best = leader.converged()
    plausible = [(1.0, best.gaussian), *by_evidence(leader, others)]
    # Under feedback, the best simulation of a single loop may be the controller's inverse.
    free = settings.disturbance is None and not (feedback and data.n_inputs == 1)
    refitted = refitted_to_simulate(best) if free else None
    if refitted is not None:  # no model is true, so evidence is no guide to the weights
        plausible = [(sum(weight for weight, _ in plausible), refitted.gaussian), *plausible]
    curves = None
    if curved is not None:
        gaussian, root = replace(curved, linear=refitted or best).gaussian()
        plausible[0], curves = (plausible[0][0], gaussian), (curved.shapes, root)
    return Solution(
        refitted or best,
        plausible,
        run,
        feedback,
        despite_feedback=bool(feedback and refitted),
        saturated=saturated,
        alternatives=try_alternatives(search),
        curves=curves,
    )


def search_with_sensor(
    data: Records, suspects: Array, ends: Ends, settings: Settings
) -> tuple[Search, Feedback, Flags]:
    """Search with the sensors' ends closed, and again with those open that may be saturated."""
    closed, feedback = _search_without_wild(data, suspects, settings)
    flags = ends.exceeded_by(closed.best())
    if np.any(flags):
        opened, its_feedback = _search_without_wild(ends.opened(data, flags), suspects, settings)
        if ends.favour(opened.best(), closed.best(), data):
            return opened, its_feedback, flags
    return closed, feedback, ()


def _search_without_wild(data: Records, wild: Array, settings: Settings) -> tuple[Search, Feedback]:
    feedback = find_feedback(data.without(wild))
    search = search_any_length(data.without(wild), settings, not feedback)
    for _ in range(2):
        best = search.best()
        found = _wild_readings(best, data, wild, settings)
        if best.occam.undriven and (np.abs(best.fit.modes) < _QUICK).any() and not best.is_large:
            found = _with_wild_heads(search, data, found)
        if (found == wild).all() or (best.is_large and _harmless(found & ~wild, best)):
            break
        wild = found
        search = Search.near(search.ranked()[:3], data.without(wild), settings, not feedback)
        # Wild readings can have hidden the plant altogether.
        if _noise(search.best()) < _CLEARER * _noise(best) and not data.is_long:
            search = search_any_length(data.without(wild), settings, not feedback)
    if not feedback and settings.timings is None and betrays_feedback(search.best()):
        return search_any_length(data.without(wild), settings, prompt=False), Feedback.PRESENT
    return search, feedback


def _wild_readings(best: Candidate, data: Records, suspects: Array, settings: Settings) -> Array:
    wild, later = suspects.copy(), data.times >= best.skip if best.skip else slice(None)
    shares = [settings.outlier_fraction] * data.n_outputs
    aligned = data.aligned(best.timings, best.skip)
    wild[:, later] = detect(aligned, best.fit.output, wild[:, later], best.noises, shares)
    return wild


def _with_wild_heads(search: Search, data: Records, wild: Array) -> Array:
    """The free state of a spare pole can imitate a glitch at a chunk's start.

    So those readings are judged by a model that was found without them.
    """
    best, how = search.best(), (search.settings, search.neighbours.prompt)
    heads = data.times < best.skip + best.order
    if 2 * heads.sum() > len(heads):
        return wild
    blind = Search.near([best], data.without(wild | heads), *how).best()
    found = wild | (heads & _wild_readings(blind, data, wild, search.settings))
    if count := np.sum(found & ~wild):
        trial = Search.near([blind], data.without(found), *how).best()
        if trial.cost + _WILD_COST * count < best.cost:
            return found
    return wild


def _harmless(wild: Array, best: Candidate) -> bool:
    """Whether these readings are too small a part of the misfit to be worth another fit."""
    terms = best.objective.terms(best.fit)
    squares = np.nan_to_num(best.spread_out(terms.gradient**2 * terms.variance))
    return bool(squares[wild].sum() < _HARMLESS * squares.sum())


def _noise(candidate: Candidate) -> float:
    return float(np.prod([np.hypot(x.white, x.drive) for x in candidate.noises]))
