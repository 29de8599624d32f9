"""Reasons why data cannot determine a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._support import Array
from ..records import Records

_PURE = 0.01  # relative misfit under which a signal counts as following a rule


def ambiguities(data: Records, names: Sequence[str]) -> Iterator[str]:
    """One message for each cause; `names` label the inputs."""
    if not np.ptp(data.lower[data.seen]) and not np.ptp(data.upper[data.seen]):
        yield (
            "The readings are constant, so they say nothing about the dynamics. Excite the plant "
            "more, or use a finer sensor."
        )
    elif data.hides_gain:
        cause = "an intercept can cancel it" if data.intercept else "it lies at zero"
        yield (
            f"The readings cross only one threshold and {cause}, so the gain cannot be identified; "
            "only the shape of the response can. Use a second threshold, or one away from zero "
            "with fit_intercept=False."
        )
    varying = []
    for column, name in enumerate(names):
        chunks = [chunk[:, column] for chunk in data.inputs]
        if not any(np.ptp(chunk) for chunk in chunks):
            yield (
                f"Input {name} is constant in every chunk, so its effect cannot be told from that "
                "of the initial states. Record it while it changes, with the samples before a step."
            )
            continue
        varying.append(column)
        if _is_single_tone(chunks):
            yield (
                f"Input {name} is a single tone (or a ramp), which fixes the response at one "
                "frequency only. Use steps, a sweep or a random input."
            )
    if len(varying) > 1 and data.n_samples > len(varying):
        inputs = np.concatenate(data.inputs)[:, varying]
        inputs -= inputs.mean(axis=0) * data.intercept
        inputs /= np.linalg.norm(inputs, axis=0)
        if np.linalg.eigvalsh(inputs.T @ inputs)[0] < 1e-12:
            yield (
                "Some inputs are linear combinations of the others, so their effects cannot be "
                "told apart. Leave the redundant ones out."
            )


def _is_single_tone(chunks: Sequence[Array]) -> bool:
    """A tone has u[k - h] + u[k + h] = a u[k] + b at every lag h, not only at short ones."""
    longest = max(map(len, chunks))
    if longest < 12:
        return False
    for lag in sorted({1, longest // 17 + 1, longest // 7 + 1}):
        long = [chunk for chunk in chunks if len(chunk) > 2 * lag]
        middle = np.concatenate([chunk[lag:-lag] for chunk in long])
        sides = np.concatenate([chunk[2 * lag :] + chunk[: -2 * lag] for chunk in long])
        middle, sides = middle - middle.mean(), sides - sides.mean()
        if (
            not middle.any()
            or (sides - middle * (middle @ sides) / (middle @ middle)).std() > _PURE * middle.std()
        ):
            return False
    return True
