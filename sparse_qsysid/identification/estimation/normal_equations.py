"""Weighted least squares on fixed poles, with each chunk's initial state eliminated in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from ..._support import Array
from ...basis import filter_bank
from ...poles import order_of
from ..records import Records

_JITTER = 1e-13  # relative; keeps a singular system solvable
_SLAB = 8192  # samples weighted at a time: the copy stays small and in cache


@dataclass(frozen=True)
class Regressors:
    """What each linear parameter adds to the output, block by block.

    The shared parameters are an (order, inputs) matrix, row by row, then the static terms.
    """

    shared: list[Array]  # (parameters, chunks, time)
    free: list[Array]  # (order, time)

    @classmethod
    def build(cls, modes: Array, data: Records) -> Regressors:
        order = order_of(modes)
        shared, free = [], []
        for block in data.blocks:
            responses = filter_bank(modes, block.signals)
            n_forced = order * data.n_inputs
            columns = np.empty((n_forced + len(block.static), *block.shape))
            forced = responses[:, :-1]
            columns[:n_forced].reshape(forced.shape)[...] = forced
            columns[n_forced:] = block.static
            shared.append(columns)
            free.append(responses[:, -1].copy())
        return cls(shared, free)

    def output(self, data: Records, coefficients: Array, states: Array) -> Array:
        output = np.empty(len(data.lower))
        for block, shared, free in zip(data.blocks, self.shared, self.free, strict=True):
            forced = coefficients @ shared.reshape(len(shared), block.span.stop - block.span.start)
            output[block.span] = forced + (states[block.chunks] @ free).ravel()
        return output

    def forced_products(self, n_forced: int) -> Array:
        """The Gram matrix of the filtered inputs."""
        flat = (x[:n_forced].reshape(n_forced, x.shape[1] * x.shape[2]) for x in self.shared)
        return np.sum([x @ x.T for x in flat], axis=0)


@dataclass(frozen=True)
class NormalEquations:
    """The weighted products of columns, after the initial states have explained what they can."""

    gram: Array  # (columns, columns)
    explained: Array  # (chunks, order, columns): the states that best imitate each column
    state_hessians: Array  # (chunks, order, order)

    @classmethod
    def build(
        cls,
        data: Records,
        columns: Sequence[Sequence[Array]],
        free: Sequence[Array],
        weights: Array,
        state_ridge: float,
    ) -> NormalEquations:
        """`columns` holds, for each block, arrays of shape (some columns, chunks, time)."""
        size, order = sum(map(len, columns[0])), len(free[0])
        gram = np.zeros((size, size))
        products = np.zeros((data.n_chunks, size + order, order))
        for block, parts, responses in zip(data.blocks, columns, free, strict=True):
            root = np.sqrt(block.of(weights))
            n_chunks, length = block.shape
            height = max(_SLAB // length, 1)
            for top in range(0, n_chunks, height):
                for left in range(0, length, _SLAB):
                    rows, times = slice(top, top + height), slice(left, left + _SLAB)
                    scale = root[rows, times]
                    slab = np.empty((size + order, *scale.shape))
                    np.concatenate([part[:, rows, times] for part in parts], out=slab[:size])
                    slab[size:] = responses[:, None, times]
                    slab *= scale
                    flat = slab[:size].reshape(size, -1)
                    gram += flat @ flat.T
                    products[block.chunks[rows]] += slab.swapaxes(0, 1) @ slab[size:].transpose(
                        1, 2, 0
                    )
        cross, hessians = products[:, :size].swapaxes(1, 2), products[:, size:]
        hessians += (state_ridge + _JITTER * hessians.max(initial=0)) * np.eye(order)
        explained = np.linalg.solve(hessians, cross)
        gram -= cross.reshape(-1, size).T @ explained.reshape(-1, size)
        return cls(gram, explained, hessians)

    def states(self, coefficients: Array) -> Array:
        """The best states for these coefficients, if the last column is the target."""
        return self.explained[..., -1] - self.explained[..., :-1] @ coefficients


def solve_ridge(matrix: Array, ridge: Array | float, right: Array) -> Array:
    """Solve (matrix + diag(ridge)) x = right for a positive semidefinite matrix."""
    if not right.size:
        return right
    system = matrix.copy()
    diagonal = system.reshape(-1)[:: len(system) + 1]
    diagonal += ridge + _JITTER * diagonal
    _, solution, failed = dposv(system, right)
    return np.linalg.lstsq(system, right, rcond=None)[0] if failed else solution
