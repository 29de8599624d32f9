"""The default fit: everything that was not stated is found from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ...poles import UNIT_DISK, confine
from ..admm.iteration import GridRun
from ..admm.proposal import grid_proposal
from ..checks.feedback import Feedback, betrays_feedback, find_feedback
from ..checks.outliers import detect
from ..estimation.dynamics import Dynamics
from ..records import Records, Timing
from ..settings import Settings
from ..solution import Solution
from .candidate import Candidate
from .consensus import choose
from .doubt import by_dissent, by_evidence
from .lags_in_series import try_lags_in_series
from .structure import StructureSearch

_FULL_SEARCH, _LOCAL_SEARCH = 4_000, 40_000  # samples, or up to twice as many
_SMOOTH = 0.8  # correlation of readings one decimated sample apart
_CLEARER = 0.9  # of the noise: setting readings aside then changes what can be seen
_FEW_MOVES = 5  # of each input in each chunk
_WILD_COST = 15.0  # nats; about what a reading costs at the limit of being wild
_SLACK = 0.1  # of scaled outputs, whose size is 1.8
_REDUNDANT = 0.05  # variance of an output's changes over its own; ADMM then needs 1 reading in 3
_DECISIVE = 20.0  # nats


def likeliest(data: Records, suspects: Array, settings: Settings) -> Solution:
    """`suspects` are set aside at first; the model then judges every reading."""
    wild, feedback = suspects, find_feedback(data.without(suspects))
    search, run = _search(data.without(wild), settings, not feedback)
    for _ in range(2):
        best, found = search.best(), _wild_readings(search, data, wild)
        if (found == wild).all():
            break
        wild = found
        search.set_aside(replace(data.without(wild), at_rest=best.source.at_rest))
        # Wild readings can have hidden the plant altogether.
        if _noise(search.best()) < _CLEARER * _noise(best) and not data.is_long:
            search, run = _search(data.without(wild), settings, not feedback)
    if not feedback and settings.timings is None and betrays_feedback(search.best()):
        feedback = Feedback.PRESENT
        search, run = _search(data.without(wild), settings, prompt=False)
    if feedback and settings.timings is None:
        _try_direct_terms(search)
    try_lags_in_series(search)
    best, dissenters, biased = choose(search, bool(feedback))
    if dissenters:
        return Solution(best, by_dissent(best, dissenters), run, feedback, biased)
    others = [x for x in (*search.ranked(), *search.also_rans) if x is not best]
    best = search.thin_disturbances(best)
    final = best if data.is_long else best.converged()
    return Solution(final, [(1.0, final.gaussian), *by_evidence(best, others)], run, feedback)


def _wild_readings(search: StructureSearch, data: Records, suspects: Array) -> Array:
    """By the leader, or a simpler model: spare poles can imitate a glitch at a chunk's start."""
    best, shares = search.best(), [search.settings.outlier_fraction] * data.n_outputs
    data = replace(data, at_rest=best.source.at_rest)

    def found_by(guide: Candidate, ignored: Array) -> Array:
        wild, later = ignored.copy(), data.times >= guide.skip if guide.skip else slice(None)
        aligned = data.aligned(guide.timings, guide.skip)
        wild[:, later] = detect(aligned, guide.fit.output, wild[:, later], guide.noises, shares)
        return wild

    def settled(guide: Candidate, wild: Array) -> tuple[float, Array]:
        """A glitch bends the fit, so its neighbours look wild too until it is refitted."""
        guide = guide.with_readings(data.without(wild)).improved()
        return guide.criterion + _WILD_COST * (again := found_by(guide, wild)).sum(), again

    found = found_by(best, suspects)
    guides = (search.table.get((best.order - n, best.disturbance_order)) for n in (1, 2))
    rivals = [(x, wild) for x in guides if x and ((wild := found_by(x, suspects)) & ~found).any()]
    if not rivals:
        return found
    return min((settled(*pair) for pair in [(best, found), *rivals]), key=lambda x: x[0])[1]


def _noise(candidate: Candidate) -> float:
    return float(np.prod([np.hypot(x.white, x.drive) for x in candidate.noises]))


def _search(data: Records, settings: Settings, prompt: bool) -> tuple[StructureSearch, GridRun]:
    """In full on short data. Long data starts from the better of a stretch and a slower clock."""
    if data.n_samples <= 2 * _FULL_SEARCH:
        return _full_search(data, settings, prompt)
    size = _LOCAL_SEARCH if data.n_samples > 2 * _LOCAL_SEARCH else _FULL_SEARCH
    lag = max((timing.lag for timing in settings.timings or ()), default=0)
    sample = data.sample(max(size, 8 * lag), size, max(size // 2, 4 * lag))
    search, run = _search(sample, settings, prompt)
    settings.progress.stage(0.5 if data.n_samples <= 2 * _LOCAL_SEARCH else 0.9)
    settings.progress.note(f"checking order {search.best().order} on {data.n_readings} readings")
    best = choose(search, not prompt).chosen
    start = best.moved_to(data, best.timings).improved()
    if (slower := _from_slower_clock(data, settings, start)) is not None:
        start = min(start, slower.improved(goal=start.nats), key=lambda x: x.criterion)
    return _continued(start, settings, prompt), run


def _full_search(
    data: Records, settings: Settings, prompt: bool
) -> tuple[StructureSearch, GridRun]:
    """After a step or two, a free initial state can stand in for much of the response.

    So where such a test seems to begin at rest, that is tried as well.
    """
    variants = [data, replace(data, at_rest=True)] if _seems_at_rest(data) else [data]
    results = [_from_scratch(variant, settings, prompt) for variant in variants]
    return min(results, key=lambda result: result[0].best().criterion)


def _seems_at_rest(data: Records) -> bool:
    moved = np.cumsum(np.abs(data.inputs).max(axis=1) > 0)
    before = moved == np.repeat(np.append(0, moved)[data.starts[:-1]], data.lengths)
    few = (
        np.count_nonzero(np.diff(data.inputs, axis=0).any(axis=1))
        <= _FEW_MOVES * data.n_inputs * data.n_chunks
    )
    if not (few or (data.inputs.min(axis=0) == 0).any()):  # or an input was off
        return False
    for values, seen, cell in zip(
        data.typical_outputs(), data.seen, data.finest_cells, strict=True
    ):
        values = values[seen & before]
        if len(values) < 2 or values.var() > np.mean(np.diff(values) ** 2) + cell**2 / 4:
            return False
    return bool(before[data.starts[:-1][data.lengths > 0]].all())


def _from_scratch(
    data: Records, settings: Settings, prompt: bool
) -> tuple[StructureSearch, GridRun]:
    settings.progress.stage(0.3)
    search = StructureSearch(data, settings, prompt)
    search.begin()
    search.climb()
    rival, leader = search.without_dead_time(), search.best()
    if rival and rival.best().criterion_beside(leader) < leader.criterion:
        search = rival
    best = search.best()
    # A bound that the model only just meets would take a grid many more poles and steps.
    bound = np.maximum(best.data.distance(best.fit.output).max(axis=1, keepdims=True), 0) + _SLACK
    changes = np.diff(best.fit.output, prepend=best.fit.output[:, :1])
    smooth = changes.var(axis=1) < _REDUNDANT * best.fit.output.var(axis=1)
    thinned = best.data.without(smooth[:, None] & (np.cumsum(best.data.seen, axis=1) % 3 != 1))
    run, dynamics = grid_proposal(thinned, bound, settings)
    if search.challenge(dynamics):
        search.climb()
    while search.claim_ringing():
        search.climb()
    search.prune()
    return search, run


def _continued(start: Candidate, settings: Settings, prompt: bool) -> StructureSearch:
    """Search near a model that came from other data, unless there are too many to afford it."""
    search = StructureSearch(start.source, settings, prompt)
    if start.source.is_long:
        search.take_in([start])
    else:
        search.continue_from(start)
    return search


def _from_slower_clock(data: Records, settings: Settings, guide: Candidate) -> Candidate | None:
    """An oversampled plant shows little of itself in any short stretch."""
    factor = -(-data.n_samples // _FULL_SEARCH)
    slow = data.decimated(factor)
    if slow.longest < 50 or not slow.counts.all():
        return None
    signals = [*slow.interpolated(), *slow.inputs.T]
    smooth = [np.var(np.diff(x)) < 2 * (1 - _SMOOTH) * np.var(x) for x in signals]
    # Where the inputs average out, only a disturbance is left to be smooth.
    lasting = slow.inputs.var(axis=0) > 0.3 * data.inputs.var(axis=0)
    if not any(smooth[: data.n_outputs]) or not lasting.any():
        return None
    timings = settings.timings and tuple(
        Timing(x.lag // factor, x.direct) for x in settings.timings
    )
    slower = replace(settings, timings=timings, region=UNIT_DISK)
    found = _full_search(slow, slower, prompt=False)[0].best()
    kept = found.fit.modes[(found.fit.modes.imag > 0) | (found.fit.modes.real > 0)]
    if not len(kept) and not data.integrator:
        return None
    dynamics = found.fit.dynamics.with_modes(kept)
    modes = confine(settings.region, kept ** (1 / factor))
    lags = (max((x.lag - x.direct / 2) * factor, 0) for x in found.timings)
    timings = settings.timings or tuple(Timing(int(lag), False) for lag in lags)
    return guide.moved_to(data, timings, Dynamics(modes, dynamics.mixing, dynamics.level))


def _try_direct_terms(search: StructureSearch) -> None:
    """Negative feedback fakes a direct term against the plant's gain, but never one with it."""
    for column in range(search.data.n_inputs):
        best = search.best()
        if best.timings[column] != Timing(0, False) or best.source.is_long:
            continue
        timings = (*best.timings[:column], Timing(0, True), *best.timings[column + 1 :])
        trial = best.moved_to(best.source, timings).improved(max_steps=5)
        direct = trial.fit.static[:, np.flatnonzero(trial.data.direct == column)[0]]
        early = best.step_responses(max(best.data.longest // 20, 3))[-1, :, column]
        if trial.criterion < best.criterion - _DECISIVE and direct @ early > 0:
            search.take_in([trial.improved()])
