"""The responses of the grid poles, which the paper's method combines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from .._support import Array
from ..poles import multiplicity
from .observations import Block, Observations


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
    Euclidean distance counts both of its poles.
    """

    modes: Array
    dynamic: Array  # (readings, slots, modes); a reading is Re sum(conj(dynamic) * coefficients)
    static: Array  # (readings, regressors): direct term and intercept, which cost nothing
    chunk: Array  # (readings,)
    n_chunks: int

    @classmethod
    def build(cls, modes: Array, data: Observations) -> Atoms:
        scale = hankel_scaling(modes, data.longest) * np.sqrt(multiplicity(modes))
        dynamic, static, chunk = [], [], []
        for block in data.blocks:
            forced, free = modal_responses(modes, block)
            row, time = np.nonzero(block.of(data.seen))
            slots = np.concatenate([forced[:, :, row, time], free[:, None, time]], axis=1)
            dynamic.append(slots.T.conj() * scale)
            static.append(block.static[:, row, time].T)
            chunk.append(block.chunks[row])
        stacked = (np.ascontiguousarray(np.concatenate(x)) for x in (dynamic, static, chunk))
        return cls(modes, next(stacked), next(stacked), next(stacked), data.n_chunks)

    @property
    def n_inputs(self) -> int:
        return self.dynamic.shape[1] - 1

    @property
    def n_groups(self) -> int:
        return self.n_inputs + self.n_chunks

    def groups(self) -> Array:
        """The group in each slot of each reading."""
        inputs = np.tile(np.arange(self.n_inputs), (len(self.chunk), 1))
        return np.column_stack([inputs, self.n_inputs + self.chunk])
