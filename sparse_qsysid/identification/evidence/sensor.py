"""The search, repeated as it comes to judge feedback, outliers and saturation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..checks.feedback import Feedback, find_feedback
from ..checks.outliers import detect
from ..records import Records
from ..settings import Settings
from .candidate import Candidate
from .feedthrough import may_be_a_controller, opposes
from .long_records import search_any_length, search_from_stretch, stretch_of
from .saturation import Ends, Flags
from .search import Search

_OUTLIER_NLL = 15.0  # about that of a reading at the limit of being an outlier
_QUICK = 0.5  # the radius within which a pole's free response is little more than a spike
_HARMLESS = 0.02  # of the squared innovations
_CLEARER = 0.9  # of the noise: setting readings aside then changes what can be seen


def search_with_sensor(
    data: Records, suspects: Array, ends: Ends, settings: Settings
) -> tuple[Search, Feedback, Flags]:
    """Search with the sensors' ends closed, and again with those open that may be saturated."""
    closed, feedback = _search_without_outliers(data, suspects, settings)
    flags = ends.exceeded_by(closed.best())
    if np.any(flags):
        opened, its_feedback = _search_without_outliers(
            ends.opened(data, flags), suspects, settings
        )
        if ends.favour(opened.best(), closed.best(), data):
            return opened, its_feedback, flags
    return closed, feedback, ()


def _search_without_outliers(
    data: Records, outliers: Array, settings: Settings
) -> tuple[Search, Feedback]:
    search, feedback = _search_under_feedback(data.without(outliers), settings)
    settings = search.settings
    for _ in range(2):
        best = search.best()
        found = _outliers_of(best, data, outliers, settings)
        if best.occam.undriven and (np.abs(best.fit.modes) < _QUICK).any() and not best.is_large:
            found = _with_outlying_heads(search, data, found)
        if (found == outliers).all() or (best.is_large and _harmless(found & ~outliers, best)):
            break
        outliers = found
        search = Search.near(search.ranked()[:3], data.without(outliers), settings)
        # Outliers can have hidden the plant altogether.
        if _noise(search.best()) < _CLEARER * _noise(best) and not data.is_long:
            search = search_any_length(data.without(outliers), settings)
    return search, feedback


def _search_under_feedback(data: Records, settings: Settings) -> tuple[Search, Feedback]:
    """Return the search, and how far the inputs were found to follow the readings."""
    feedback = find_feedback(data)
    settings = replace(
        settings, feedthrough=feedback < Feedback.PRESENT, closed_loop=bool(feedback)
    )
    search = _search_without_inverse(data, settings, feedback)
    if feedback == Feedback.SUSPECTED:
        feedback = find_feedback(data, search.best().timings)
    return search, feedback


def _search_without_inverse(data: Records, settings: Settings, feedback: Feedback) -> Search:
    """Return the search, without feedthrough where that would be a controller's inverse."""
    if (stretch := stretch_of(data, settings)) is None:
        search = Search.from_scratch(data, settings)
    else:  # what the stretch rules out need not be searched at full length
        short = _search_without_inverse(stretch, settings.for_part(stretch), feedback)
        settings = replace(short.settings, at_rest=settings.at_rest)
        search = search_from_stretch(short.best(), data, settings)
    free = settings.feedthrough and settings.timings is None
    if free and may_be_a_controller(search.best(), feedback):
        later = search_any_length(data, replace(settings, feedthrough=False, closed_loop=True))
        return later if opposes(search.best(), later.best()) else search
    return search


def _outliers_of(best: Candidate, data: Records, suspects: Array, settings: Settings) -> Array:
    outliers = suspects.copy()
    later = data.times >= best.skip if best.skip else slice(None)
    shares = [settings.outlier_fraction] * data.n_outputs
    aligned = data.lagged(best.structure.lags, best.skip)
    outliers[:, later] = detect(aligned, best.fit.output, outliers[:, later], best.noises, shares)
    return outliers


def _with_outlying_heads(search: Search, data: Records, outliers: Array) -> Array:
    """Return `outliers` with any at the start of a chunk, judged by a model found without them.

    The free state of a spare pole can imitate a glitch there.
    """
    best, settings = search.best(), search.settings
    heads = data.times < best.skip + best.order
    if 2 * heads.sum() > len(heads):
        return outliers
    blind = Search.near([best], data.without(outliers | heads), settings).best()
    found = outliers | (heads & _outliers_of(blind, data, outliers, settings))
    if count := np.sum(found & ~outliers):
        trial = Search.near([blind], data.without(found), settings).best()
        if trial.criterion + _OUTLIER_NLL * count < best.criterion:
            return found
    return outliers


def _harmless(outliers: Array, best: Candidate) -> bool:
    """Return whether these readings are too small a part of the misfit to be worth another fit."""
    terms = best.objective.terms(best.fit)
    squares = np.nan_to_num(best.spread_out(terms.innovations**2))
    return bool(squares[outliers].sum() < _HARMLESS * squares.sum())


def _noise(candidate: Candidate) -> float:
    return float(np.prod([x.innovation for x in candidate.noises]))
