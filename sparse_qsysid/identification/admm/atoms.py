"""The responses of the grid poles, which the paper's method combines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.signal import lfilter

from ..._support import Array
from ...poles import multiplicity
from ..records import Block, Records

_FEW_GROUPS = 12


def hankel_scaling(poles: Array, length: int) -> Array:
    """The paper's alpha, (1 - |q|^2) / (1 - |q|^(2N + 2)), with its limit at the rim."""
    square = np.abs(poles) ** 2
    limit = np.full(len(poles), 1 / (length + 1))
    return np.divide(1 - square, 1 - square ** (length + 1), out=limit, where=square < 1)


def modal_responses(modes: Array, block: Block) -> tuple[Array, Array]:
    """Forced (modes, inputs, chunks, time) and free (modes, time) response of each mode alone."""
    signals = block.signals.astype(complex)
    responses = np.array([lfilter([1], [1, -pole], signals) for pole in modes])
    return responses[:, :-1].reshape(len(modes), -1, *block.shape), responses[:, -1]


@dataclass(frozen=True)
class Atoms:
    """The linear map from coefficients to the output at each reading.

    Coefficients form a complex (groups, modes) array with one group for each input and then one
    for each chunk's initial state. A reading depends on the inputs and on its own chunk only:
    these are its *slots*. A pair's coefficients are stored times sqrt(2), so that plain
    Euclidean distance counts both of its poles. The real vector w holds them, real and imaginary
    parts in turn, and then the static terms.
    """

    modes: Array
    # An output is Re sum(conj(atom) * coefficient) over the slots, plus the static terms.
    forced: Array  # (readings, inputs, modes)
    free: Array  # (time, modes), the same for every chunk
    static: Array  # (readings, regressors): direct term and intercept, which cost nothing
    chunk: Array  # (readings,)
    time: Array  # (readings,)
    n_groups: int

    @classmethod
    def build(cls, modes: Array, data: Records) -> Atoms:
        scale = hankel_scaling(modes, data.longest) * np.sqrt(multiplicity(modes))
        parts, tables = [], []
        for block in data.blocks:
            forced, free = modal_responses(modes, block)
            row, time = np.nonzero(block.of(data.seen))
            parts.append(
                (forced[:, :, row, time].T, block.static[:, row, time].T, block.chunks[row], time)
            )
            tables.append(free.T)
        forced, static, chunk, time = map(np.concatenate, zip(*parts, strict=True))
        forced, free = (np.ascontiguousarray(x.conj() * scale) for x in (forced, tables[0]))
        return cls(modes, forced, free, static, chunk, time, data.n_inputs + data.n_chunks)

    @property
    def size(self) -> int:
        """The length of w."""
        return 2 * self.n_groups * len(self.modes) + self.static.shape[1]

    def coefficients(self, w: Array) -> Array:
        """The complex (groups, modes) view of w."""
        return w[: len(w) - self.static.shape[1]].view(complex).reshape(self.n_groups, -1)

    def slots(self, rows: Array) -> tuple[Array, Array]:
        """For some readings, the atoms (rows, slots, modes) and the group in each slot."""
        n_inputs = self.forced.shape[1]
        groups = np.empty((len(rows), n_inputs + 1), dtype=int)
        groups[:, :-1], groups[:, -1] = np.arange(n_inputs), n_inputs + self.chunk[rows]
        return np.concatenate([self.forced[rows], self.free[self.time[rows], None]], axis=1), groups

    def matrix(self, rows: Array) -> Any:
        """Some rows of the map from w to the outputs: dense if small, since that is quicker."""
        dynamic, groups = self.slots(rows)
        width, real, static = 2 * len(self.modes), dynamic.view(float), self.static[rows]
        if self.n_groups < _FEW_GROUPS:
            dense = np.zeros((len(rows), self.n_groups, width))
            dense[np.arange(len(rows))[:, None], groups] = real
            return np.concatenate([dense.reshape(len(rows), self.n_groups * width), static], axis=1)
        starts = np.arange(len(rows) + 1) * groups.shape[1]
        blocks = real.reshape(-1, 1, width), groups.ravel(), starts
        dynamic = sparse.bsr_array(blocks, shape=(len(rows), self.n_groups * width))
        return sparse.hstack([dynamic.tocsr(), sparse.csr_array(static)], format="csr")

    def output(self, w: Array) -> Array:
        """The output at every reading."""
        n_inputs, width = self.forced.shape[1], 2 * len(self.modes)
        forced = self.forced.view(float).reshape(-1, n_inputs * width).dot(w[: n_inputs * width])
        states = w[n_inputs * width : self.n_groups * width].reshape(-1, width)
        free = states.dot(self.free.view(float).T)[self.chunk, self.time]
        return forced + free + self.static.dot(w[self.n_groups * width :])
