"""The innovations of whole signals. Only a fit with curves needs them apart from their products."""

from __future__ import annotations

from ..._utils.support import Array
from .compiling import kernel


@kernel
def whiten(
    autoregression: Array, moving_average: Array, starts: Array, raw: Array, white: Array
) -> None:
    """Fill each row of `white` from that of `raw`, as `accumulate_products` says."""
    for row in range(len(raw)):
        for chunk in range(len(starts) - 1):
            for t in range(starts[chunk], starts[chunk + 1]):
                total = raw[row, t] + 1e-100  # denormal numbers are many times slower
                for lag in range(min(len(autoregression), t - starts[chunk])):
                    past = t - 1 - lag
                    total += moving_average[lag, past] * white[row, past]
                    total -= autoregression[lag] * raw[row, past]
                white[row, t] = total
