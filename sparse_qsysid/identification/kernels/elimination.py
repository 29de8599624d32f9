"""Operations on normal equations, in place.

The first columns are the free responses. Each chunk has its own, so their products with all the
columns are in `by_chunk` (chunks, order, columns), and their rows of `gram` are not used.
"""

from __future__ import annotations

from ..._utils.support import Array
from .compiling import kernel, subroutine

_JITTER = 1e-13  # relative; keeps a singular system solvable


@kernel
def complete_tangents(
    gram: Array,
    by_chunk: Array,
    first: int,
    injections: Array,
    in_span: Array,
    Bt: Array,
    states: Array,
    weights: Array,
) -> None:
    """Make the columns from `first` on the derivatives by the coordinates of the dynamics.

    Each gets its injection of the probe, whose columns follow the free responses, and loses what
    B, which comes next, and the states could imitate. `weights` is scratch space.
    """
    order, size = states.shape[1], len(gram)
    n_sources = order * (len(Bt) + 2)
    for number in range(len(in_span)):
        new, own = first + number, 0.0
        for s in range(len(Bt) + 1):
            for i in range(order):
                weight = injections[number, i] if s == 0 and number < len(injections) else 0.0
                for k in range(order * (s > 0)):
                    weight -= in_span[number, i, k] * Bt[s - 1, k]
                source = order * (s + 1) + i
                weights[source] = weight
                for c in range(size):
                    gram[new, c] += weight * gram[source, c]
        for chunk in range(len(states)):
            for i in range(order):
                weight = 0.0
                for k in range(order):
                    weight -= in_span[number, i, k] * states[chunk, k]
                weights[i] = weight
                for c in range(size):
                    gram[new, c] += weight * by_chunk[chunk, i, c]
            for i in range(order):
                total = by_chunk[chunk, i, new]
                for c in range(n_sources):
                    total += weights[c] * by_chunk[chunk, i, c]
                by_chunk[chunk, i, new] = total
                own += weights[i] * total
        for c in range(size):
            own += weights[c] * gram[new, c] if order <= c < n_sources else 0.0
            gram[c, new] = gram[new, c]
        gram[new, new] += own


@subroutine
def _sweep(block: Array, pivot: int, rows: Array, begin: int) -> None:
    """Take a row of `block`, whose pivot is inverted already, out of `rows` from `begin` on."""
    begin = max(begin, 0)  # so that the compiler knows, and uses vector instructions
    for k in range(begin, len(rows)):
        weight = block[pivot, k] * block[pivot, pivot]
        for c in range(begin, rows.shape[1]):
            rows[k, c] -= weight * block[pivot, c]


@kernel
def eliminate(
    gram: Array,
    by_chunk: Array,
    first: int,
    state_ridge: float,
    ridges: Array,
    solution: Array,
    states: Array,
) -> None:
    """Gaussian elimination of each chunk's states, and of a column from `first` for each ridge.

    That leaves the products of the later columns' residuals in `gram`. `solution`, at first zero,
    gets the weights that best give the last column, and `states` those of as many chunks as it has.
    A column that rounding leaves nothing of gets no weight.
    """
    order, size, n_chunks = by_chunk.shape[1], len(gram), len(by_chunk)
    for chunk in range(n_chunks + 1):
        shared = chunk == n_chunks
        block = gram if shared else by_chunk[chunk]
        begin, end = (first, first + len(ridges)) if shared else (0, order)
        for i in range(begin, end):
            block[i, i] += (ridges[i - first] if shared else state_ridge) + _JITTER * block[i, i]
        for i in range(begin, end):
            block[i, i] = 1 / block[i, i] if block[i, i] > 0 else 0.0
            _sweep(block, i, block, i + 1)
            if not shared:
                _sweep(block, i, gram, first)
    solution[size - 1] = -1.0
    for chunk in range(-1, len(states)):
        block = gram if chunk < 0 else by_chunk[chunk]
        begin, end = (first, first + len(ridges)) if chunk < 0 else (0, order)
        for i in range(end - 1, begin - 1, -1):
            total = 0.0
            for c in range(max(i + 1, 0), size):
                total -= block[i, c] * solution[c]
            solution[i] = total * block[i, i]
            if chunk >= 0:
                states[chunk, i] = solution[i]
