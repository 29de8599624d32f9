"""Starting points for one order: from a smaller model by adding, from a larger one by cutting."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..._utils.support import Array
from ...poles import PoleRegion, admits, confine, multiplicity
from ..basis import identity, modal_powers, modal_responses
from ..structure import Aligned
from .dynamics import Dynamics, leading_directions
from .fit import Fit
from .normal_equations import Quadratic, linear_equations
from .objective import Objective

_BATCH = 48  # columns tried in one pass; their products with each other are wasted
_LONG_CHUNK, _SLOW = 300, 0.3  # samples; variance of an input's changes over its own
_SEPARATION = 0.5  # pseudo-hyperbolic distance between the poles proposed
_MAX_ENTRIES = 4_000_000  # responses to rank on; beyond this the spread of poles is thinned

_GAP = 20.0  # between the energies of two directions of the state


def additions(objective: Objective, fit: Fit, count: int) -> tuple[list[Dynamics], list[Dynamics]]:
    """`fit`'s dynamics with each of the most promising real poles, and with each such pair."""
    data = objective.data
    assert objective.region is not None
    modes = _spread(objective.region, int(np.log2(max(data.longest, 2))), data.longest > 100)
    if (
        data.longest > _LONG_CHUNK
        and (np.var(np.diff(data.inputs, axis=0), 0) < _SLOW * data.inputs.var(0)).all()
    ):
        # Slow inputs hardly tell quick modes apart.
        modes = modes[(np.abs(1 - modes) < 0.35) | (np.arange(len(modes)) % 5 == 0)]
    modes = modes[:: min(-(-len(modes) * data.inputs.size // _MAX_ENTRIES), 5)]
    falls, residues = _explained(objective, fit, modes)
    chosen: tuple[list[Dynamics], list[Dynamics]] = [], []
    poles: tuple[list[complex], list[complex]] = [], []  # real, and paired
    ranking = np.argsort(-falls, kind="stable")
    for number, pole in zip(ranking.tolist(), modes[ranking].tolist(), strict=True):
        starts, taken = chosen[pole.imag > 0], poles[pole.imag > 0]
        if len(taken) < count and all(
            abs(pole - x) > _SEPARATION * abs(1 - pole.conjugate() * x) for x in taken
        ):
            best = slice(number, number + 1)
            direction = leading_directions(residues[best], modes[best])
            starts.append(fit.dynamics.extended(modes[best], direction))
            taken.append(pole)
    return chosen


@lru_cache(maxsize=64)
def _spread(region: PoleRegion, octaves: int, with_rim: bool) -> Array:
    """Modes to try. Long chunks resolve slow and sharp ones that an even grid misses."""
    rates = 0.25 * 0.5 ** np.arange(octaves)
    rim = 0.97 * np.exp(1j * np.linspace(0.05, 3.1, 40 * with_rim))
    extra = np.concatenate([np.exp(-rates), np.exp(rates * (-0.3 + 1j)), rim])
    poles = np.concatenate([region.grid(100), extra[region.contains(extra)]])
    return poles[poles.imag >= 0]


def _explained(objective: Objective, fit: Fit, modes: Array) -> tuple[Array, Array]:
    """Return the fall in weighted squared error that each mode gives, and its residues.

    Each output is taken on its own here; the search then makes them share the state.
    """
    data, ridges = objective.data, objective.ridges(fit)
    problem = objective.quadratic(fit, 1.0)
    dynamics, width = fit.dynamics, 2 * data.n_inputs
    singles = [(data.one_output(j), problem.one_output(j)) for j in range(data.n_outputs)]
    if data.n_outputs > 1:
        dynamics = Dynamics.of_one_output(fit.modes, data.structure.integrator)
    shape = data.n_outputs, len(modes), width
    own, pulls, scales = np.empty((*shape, width)), np.empty(shape), np.empty(shape)
    size = max(_BATCH // width, 1)
    ridge = ridges.diagonal(dynamics, singles[0][0])
    for batch in (slice(first, first + size) for first in range(0, len(modes), size)):
        responses = modal_responses(modes[batch], data.inputs, data.starts).swapaxes(1, 2)
        columns = np.ascontiguousarray(responses).view(float).reshape(data.n_samples, -1)
        count = responses.shape[1]
        for j, (single, part) in enumerate(singles):
            equations = linear_equations(dynamics, single, part, columns)
            scales[j, batch] = equations.gram.diagonal()[-1 - count * width : -1].reshape(count, -1)
            left = equations.reduced(ridges.states, ridge)
            own[j, batch] = left[:-1, :-1].reshape(count, width, count, width).diagonal(0, 0, 2).T
            pulls[j, batch] = left[:-1, -1].reshape(count, width)
    prior = ridges.coefficients / (1 - np.abs(modes) ** 2) + 1e-9 * scales.sum(axis=2) + 1e-12
    own += prior[..., None, None] * identity(width)
    solved = np.linalg.solve(own, pulls[..., None])[..., 0]
    falls = (pulls * solved).sum(axis=(0, 2))
    residues = solved.view(complex).conj().swapaxes(0, 1)
    if not any(len(x.autoregression) for x in problem.passes):
        falls += _explained_by_states(data, problem, modes, ridges.states)
    return falls, residues


def _explained_by_states(data: Aligned, problem: Quadratic, modes: Array, ridge: float) -> Array:
    """Return the fall in squared error from each mode's free response alone."""
    length = min(data.longest, 1000)
    powers, times = modal_powers(modes, length), data.times
    early = times < length
    chunks = np.repeat(np.arange(data.n_chunks), data.lengths)[early]
    pulls, weights = np.zeros((2, data.n_outputs, data.n_chunks, length))
    pulls[:, chunks, times[early]] = (problem.weights * problem.shift)[:, early]
    weights[:, chunks, times[early]] = problem.weights[:, early]
    energy = weights @ np.abs(powers) ** 2 / multiplicity(modes)
    return (np.abs(pulls @ powers) ** 2 / (energy + ridge + 1e-9)).sum(axis=(0, 1))


class Truncations:
    """A model cut down to the directions in which its state moves most.

    This is balanced truncation weighted by the data. It merges neighbouring poles and turns
    pairs into real poles as needed.
    """

    def __init__(self, data: Aligned, fit: Fit, region: PoleRegion) -> None:
        self._dynamics, self._region, size = fit.dynamics, region, fit.dynamics.n_stable
        moments = fit.forced_moments(data) + fit.states.T @ fit.states
        energies, directions = np.linalg.eigh(moments[:size, :size])
        self._energies = energies[::-1].clip(1e-12)
        self._directions = directions[:, ::-1]

    def order_at_gap(self) -> int | None:
        """Return the order after which the directions' energies fall most steeply, if they do."""
        ratios = self._energies[:-1] / self._energies[1:]
        ratios[self._energies[1:] < 1e-8 * self._energies[0]] = 0
        extra = self._dynamics.order - self._dynamics.n_stable
        return int(ratios.argmax()) + 1 + extra if ratios.max(initial=0) > _GAP else None

    def at(self, order: int) -> Dynamics:
        size = order - (self._dynamics.order - self._dynamics.n_stable)
        return self._dynamics.truncated(self._directions[:, :size], self._region)


def reductions(data: Aligned, fit: Fit, region: PoleRegion) -> Iterator[Dynamics]:
    """`fit` without each mode in turn, with each pair turned into one real pole, and truncated."""
    for index, mode in enumerate(fit.modes):
        rest = np.delete(fit.modes, index)
        yield fit.dynamics.with_modes(rest)
        if mode.imag:
            yield fit.dynamics.with_modes(confine(region, np.append(rest, mode.real)))
    if fit.dynamics.n_stable > 1:
        yield Truncations(data, fit, region).at(fit.order - 1)


def refitted(objective: Objective, starts: list[Dynamics], guide: Fit) -> list[Fit]:
    """Return the starts that the region allows, fitted to the outputs of `guide`; best first."""
    assert objective.region is not None
    problem = objective.quadratic(guide, 1.0)
    ridges = objective.ridges(guide)
    allowed = (x for x in starts if admits(objective.region, x.modes))
    return sorted((objective.regress(x, problem, ridges)[0] for x in allowed), key=lambda x: x.cost)


def highest_order(data: Aligned, max_order: int) -> int:
    """Return the highest order that leaves more readings than parameters."""
    spare = data.n_readings - 1 - data.n_outputs * data.static.shape[1]
    return min(max_order, spare // (data.n_outputs + data.n_inputs), data.longest - 1)
