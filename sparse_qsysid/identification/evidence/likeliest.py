"""The default fit: everything that was not stated is found from the data."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..checks.feedback import Feedback, find_feedback, may_be_a_controller, opposes
from ..checks.outliers import detect
from ..checks.saturation import Ends, Flags
from ..curves.search import search_curves
from ..curves.shape import Shapes
from ..records import Records
from ..scaling import OUTPUT_RMS
from ..settings import Settings
from ..solution import Solution
from .alternatives import try_alternatives
from .candidate import Candidate
from .long_records import search_any_length
from .output_lags import propose_output_lags
from .plausible import Plausible, by_evidence
from .search import Search
from .simplest import earns_its_curves, hums, simple_plants, simplest

_WILD_COST = 15.0  # nats; about what a reading costs at the limit of being wild
_QUICK = 0.5  # the radius within which a pole's free response is little more than a spike
_HARMLESS = 0.02  # of the squared innovations
_CLEARER = 0.9  # of the noise: setting readings aside then changes what can be seen
_FAR_NEARER = 0.35
_RIVAL = 0.1
_LARGEST_FLAW = 0.025


class _Outcome(NamedTuple):
    search: Search
    best: Candidate
    plausible: Plausible
    refitted: bool
    curves: tuple[Shapes, Array] | None = None
    richer: tuple[int, float] | None = None


def likeliest(data: Records, suspects: Array, ends: Ends, settings: Settings) -> Solution:
    """`suspects` are set aside at first; the model then judges every reading."""
    search, feedback, saturated = search_with_sensor(data, suspects, ends, settings)
    lags = propose_output_lags(data.without(suspects), settings, search.neighbours.prompt)
    if lags:
        moved = data.delayed(suspects, [-lag for lag in lags], False)
        other = search_with_sensor(data.advanced(lags), moved, ends, settings)
        if _is_better(other[0].best(), search.best()):
            search, feedback, saturated = other
        else:
            lags = ()
    run = search.challenge_by_admm()
    # Under feedback, the best simulation of a single loop may be the controller's inverse.
    may_refit = settings.disturbance is None and not (feedback and data.n_inputs == 1)
    outcome = _linear_outcome(search, may_refit)
    if any(settings.curves):
        outcome = _curved_outcome(outcome, may_refit)
    return Solution(
        outcome.best.with_trend_as_disturbance(),
        outcome.plausible,
        run,
        feedback,
        despite_feedback=bool(feedback and outcome.refitted),
        saturated=saturated,
        alternatives=try_alternatives(outcome.search),
        curves=outcome.curves,
        richer=outcome.richer,
        output_lags=lags,
    )


def _is_better(shifted: Candidate, plain: Candidate) -> bool:
    """Compare their evidence for each reading, since moving readings earlier loses a few."""
    return shifted.cost / shifted.source.n_readings < plain.cost / plain.source.n_readings


def _linear_outcome(search: Search, may_refit: bool) -> _Outcome:
    simple = simple_plants(search)
    search.challenge(simple)
    leader, *others = search.ranked()
    best = leader.converged()
    plant, reference, rivals = simplest(search, best, simple, may_refit)
    if not leader.is_large:
        others += search.neighbours.slower_lags(leader)
        others += search.neighbours.slower_disturbance(leader)
    plausible = [(1.0, best.gaussian), *by_evidence(leader, others)]
    if plant is not best:  # no model is true, so evidence is no guide to the weights
        if (hums(leader) and not hums(plant)) or plant.error < _FAR_NEARER * best.error:
            plausible = []
        plausible.insert(0, (sum(weight for weight, _ in plausible) or 1.0, plant.gaussian))
    total = sum(weight for weight, _ in plausible)
    plausible += [(_RIVAL * total, x.gaussian) for x in rivals]
    flaw = min(min(x.variance for x in plant.noises) ** 0.5 / OUTPUT_RMS, _LARGEST_FLAW)
    plausible = [(weight, x.with_gain_error(flaw)) for weight, x in plausible]
    richer = min(best, reference, key=lambda x: x.error)
    gain = plant.error - richer.error
    return _Outcome(
        search,
        plant,
        plausible,
        reference is not best,
        None,
        (richer.order, gain) if richer.order > plant.order and gain > 0 else None,
    )


def _curved_outcome(linear: _Outcome, may_refit: bool) -> _Outcome:
    search, curved = search_curves(linear.search)
    straight = curved.shapes.straight(), np.zeros((0, len(linear.plausible[0][1].root)))
    if not curved.shapes.size:
        return linear._replace(curves=straight)
    leader, *others = search.ranked()
    curved = replace(curved, linear=leader.converged())
    doubtful = may_refit and curved.linear.is_contradicted
    refitted = curved.refitted_to_simulate() if doubtful else None
    best = refitted or curved
    if (
        refitted is None
        and (plant := simplest(search, curved.linear, [], False).plant) is not curved.linear
    ):
        best = curved.around(plant)
    # A curve can gain evidence by evening out the noise alone, so it must also explain the output.
    if not earns_its_curves(best.linear, linear.best, doubtful):
        return linear._replace(curves=straight)
    gaussian, root = best.gaussian()
    # The other structures were fitted between the curves as they were before any refit.
    plausible = [(1.0, gaussian), *([] if refitted else by_evidence(leader, others))]
    return _Outcome(search, best.linear, plausible, refitted is not None, (best.shapes, root))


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
    prompt = feedback < Feedback.PRESENT
    data = replace(data, feedback=bool(feedback))
    search = search_any_length(data.without(wild), settings, prompt)
    if prompt and settings.timings is None and may_be_a_controller(search.best(), feedback):
        later = search_any_length(replace(data, feedback=True).without(wild), settings, False)
        if opposes(search.best(), later.best()):
            search, prompt, data = later, False, replace(data, feedback=True)
    if feedback == Feedback.SUSPECTED:
        feedback = find_feedback(data.without(wild), search.best().timings)
    for _ in range(2):
        best = search.best()
        found = _wild_readings(best, data, wild, settings)
        if best.occam.undriven and (np.abs(best.fit.modes) < _QUICK).any() and not best.is_large:
            found = _with_wild_heads(search, data, found)
        if (found == wild).all() or (best.is_large and _harmless(found & ~wild, best)):
            break
        wild = found
        search = Search.near(search.ranked()[:3], data.without(wild), settings, prompt)
        # Wild readings can have hidden the plant altogether.
        if _noise(search.best()) < _CLEARER * _noise(best) and not data.is_long:
            search = search_any_length(data.without(wild), settings, prompt)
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
