"""Starting poles for one order: from a smaller model by adding, from a larger one by cutting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._support import Array
from ...basis import realize, state_moments
from ...poles import PoleRegion, multiplicity
from ..admm.atoms import modal_responses
from ..estimation.levenberg_marquardt import Fit, Objective
from ..estimation.normal_equations import Regressors, solve_ridge
from ..records import Records

_BATCH = 2_000_000  # numbers held at a time for candidates' responses
_SEPARATION = 0.5  # pseudo-hyperbolic distance between the poles proposed


class Candidates:
    """A fixed spread of poles, ranked by how much of a model's misfit each would explain."""

    def __init__(self, data: Records, region: PoleRegion) -> None:
        self._data = data
        # Long chunks resolve slow and sharp modes that an even grid misses.
        rates = 0.25 * 0.5 ** np.arange(max(np.log2(data.longest / 2), 1))
        rim = 0.97 * np.exp(1j * np.linspace(0.05, 3.1, 40 * (data.longest > 100)))
        extra = np.concatenate([np.exp(-rates), np.exp(rates * (-0.3 + 1j)), rim])
        poles = np.concatenate([region.grid(100), extra[region.contains(extra)]])
        self.modes = poles[poles.imag >= 0][:: 5 if data.is_long else 1]
        batches = -(-2 * len(self.modes) * data.n_inputs * len(data.lower) // _BATCH)
        self._batches = np.array_split(self.modes, min(batches, len(self.modes)))
        self._cache = self._responses(self.modes) if batches == 1 else None

    def best(
        self, objective: Objective, fit: Fit, n_real: int, n_pairs: int
    ) -> list[list[complex]]:
        """The most promising real poles, and pairs, each apart from the others of its kind."""
        ranked = self.modes[np.argsort(-self._gains(objective, fit), kind="stable")]
        chosen = []
        for left, count in ((ranked[ranked.imag == 0], n_real), (ranked[ranked.imag > 0], n_pairs)):
            picks: list[complex] = []
            while len(left) and len(picks) < count:
                picks.append(pole := left[0])
                left = left[np.abs(left - pole) > _SEPARATION * np.abs(1 - left.conj() * pole)]
            chosen.append(picks)
        return chosen

    def _responses(self, modes: Array) -> list[tuple[Array, Array]]:
        """For each block, forced (chunks, columns, time) and free (modes, time) responses."""
        blocks = []
        for block in self._data.blocks:
            forced, free = modal_responses(modes, block)
            columns = np.concatenate([forced.real, forced.imag], axis=1).reshape(-1, *block.shape)
            blocks.append((np.ascontiguousarray(columns.swapaxes(0, 1)), free))
        return blocks

    def _gains(self, objective: Objective, fit: Fit) -> Array:
        """The fall in weighted squared error that each candidate gives, all else refitted."""
        data = self._data
        weights, target = objective.quadratic(fit.output, objective.terms(fit.output), 1.0)
        regressors = Regressors.build(fit.modes, data)
        equations = objective.normal_equations(regressors, weights, target)
        misfit = weights * (
            target - objective.regress(fit.modes, regressors, weights, target)[0].output
        )
        state_inverse = np.linalg.inv(equations.state_hessians)
        gains = []
        for modes in self._batches:
            size = (len(modes), 2 * data.n_inputs)
            own, pull = np.zeros((*size, size[1])), np.zeros(size)
            cross, by_state = np.zeros((pull.size, len(fit.coefficients))), np.zeros(len(modes))
            for block, (columns, free), shared, basis in zip(
                data.blocks,
                self._cache or self._responses(modes),
                regressors.shared,
                regressors.free,
                strict=True,
            ):
                weight, residual = block.of(weights)[:, None], block.of(misfit)
                by_free = columns @ (basis * weight).swapaxes(1, 2)
                rest = (columns - by_free @ state_inverse[block.chunks] @ basis) * weight
                split = (len(columns), *size, -1)
                own += (rest.reshape(split) @ columns.reshape(split).swapaxes(2, 3)).sum(axis=0)
                cross += (rest @ shared.transpose(1, 2, 0)).sum(axis=0)
                pull += (columns @ residual[..., None]).sum(axis=0).reshape(size)
                # A mode that shows only in the initial states, ignoring overlap with the rest.
                energy = weight[:, 0] @ np.abs(free.T) ** 2 / multiplicity(modes)
                by_state += (
                    np.abs(residual @ free.T) ** 2 / (energy + objective.state_ridge + 1e-9)
                ).sum(0)
            solved = solve_ridge(equations.gram[:-1, :-1], objective.gain_ridge, cross.T).T
            shape = (*size, cross.shape[1])
            ridge = objective.gain_ridge / (1 - np.abs(modes) ** 2) + 1e-9 * np.einsum(
                "kii->k", own
            )
            own -= cross.reshape(shape) @ solved.reshape(shape).swapaxes(1, 2)
            own += (ridge + 1e-12)[:, None, None] * np.eye(size[1])
            by_input = (pull * np.linalg.solve(own, pull[..., None])[..., 0]).sum(axis=1)
            gains.append(by_input + by_state)
        return np.concatenate(gains)


class Truncations:
    """The poles of a model cut down to the directions in which its state moves most.

    This is balanced truncation weighted by the data. It merges neighbouring poles and turns
    pairs into real poles as needed, and it is stable, because the state matrix is a contraction.
    """

    def __init__(self, data: Records, fit: Fit) -> None:
        regressors = Regressors.build(fit.modes, data)
        gains = fit.gains(data.n_inputs)
        moments = state_moments(fit.modes, gains, regressors.forced_products(gains.size))
        directions = np.linalg.eigh(moments + fit.states.T @ fit.states)[1][:, ::-1]
        self._matrix = directions.T @ realize(fit.modes)[0] @ directions

    def modes(self, order: int) -> Array:
        poles = np.linalg.eigvals(self._matrix[:order, :order]).astype(complex)
        return poles[poles.imag >= 0]


def prunings(modes: Array) -> Iterator[Array]:
    """`modes` without each one in turn, and with each pair turned into one real pole."""
    for index, mode in enumerate(modes):
        rest = np.delete(modes, index)
        yield rest
        if mode.imag:
            yield np.append(rest, mode.real)
