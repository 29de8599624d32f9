"""Running a model on chunks, from states that readings may inform."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._support import Array
from .basis import filter_bank, impulse
from .chunks import Chunks
from .identification.estimation.states import estimate_states
from .identification.settings import trimmed_count
from .model import LinearModel
from .quantizer import Quantizer


@dataclass(frozen=True)
class Runs:
    """Stretches of known input, with the cell of each reading."""

    inputs: list[Array]
    lower: list[Array]
    upper: list[Array]

    @classmethod
    def of(cls, chunks: Chunks, readings: Sequence[Array], quantizer: Quantizer) -> Runs:
        # All at once, since what an inferred sensor leaves open depends on all the readings.
        lower, upper = map(chunks.unstack, quantizer.cells(np.concatenate(readings)))
        return cls(chunks.cut(chunks.arrays), chunks.cut(lower), chunks.cut(upper))

    @property
    def n_readings(self) -> int:
        cells = zip(self.lower, self.upper, strict=True)
        return sum(int(np.sum(np.isfinite(lower) | np.isfinite(upper))) for lower, upper in cells)

    def distances(self, outputs: Sequence[Array]) -> list[Array]:
        """How far each output lies outside its cell; negative inside."""
        cells = zip(outputs, self.lower, self.upper, strict=True)
        return [np.maximum(lower - output, output - upper) for output, lower, upper in cells]


def read_readings(
    chunks: Chunks, name: str, values: object, quantizer: Quantizer | None
) -> list[Array]:
    """Readings as one array for each chunk, checked against the sensor."""
    readings = chunks.align(name, values)
    if quantizer is not None and quantizer._rejects(np.concatenate(readings)).any():
        for number, chunk in enumerate(readings):
            quantizer._check_levels(chunk, chunks.label(name, number))
    return readings


def simulate(
    model: LinearModel, inputs: Sequence[Array], states: Array | None = None
) -> list[Array]:
    """The output of each run, from rest if no states are given."""
    if states is None:
        states = np.zeros((len(inputs), model.order + model._lag))
    by_length = defaultdict(list)
    outputs: dict[int, Array] = {}
    for number, run in enumerate(inputs):
        by_length[len(run)].append(number)
    for numbers in by_length.values():
        batch = model._respond(np.stack([inputs[n] for n in numbers]), states[numbers])
        outputs.update(zip(numbers, batch, strict=True))
    return [outputs[number] for number in range(len(inputs))]


def initial_states(model: LinearModel, runs: Runs, *, agree: bool) -> Array:
    """Each run's state, in the coordinates of `model.state_space`.

    Without `agree`, the model's noise bound plays no part.
    """
    rest = np.append(model._state_mean, np.zeros(model._lag))
    states = np.tile(rest, (len(runs.inputs), 1))
    if model.order and len(states):
        guesses = simulate(model, runs.inputs, states)
        states[:, : model.order] += _corrections(model, runs, guesses, agree)
    if model._lag:
        for state, lower, upper in zip(states, runs.lower, runs.upper, strict=True):
            state[model.order :] = _delay_line(model, state, lower, upper)
    return states


def _corrections(model: LinearModel, runs: Runs, guesses: list[Array], agree: bool) -> Array:
    """What the readings add to the mean state, whose outputs are `guesses`."""
    noise = model._noise_std
    # The cells left for the free response, in units of the noise. One more, a missing reading,
    # keeps a run no longer than the delay from being empty.
    lower, upper = (
        [
            np.append((x - guess)[model._lag :] / noise, end)
            for x, guess in zip(edges, guesses, strict=True)
        ]
        for edges, end in ((runs.lower, -np.inf), (runs.upper, np.inf))
    )
    responses = filter_bank(model._modes, impulse(max(map(len, lower))))
    deviations = estimate_states(
        model._state_spread.T @ responses / noise,
        lower,
        upper,
        robust=model._outlier_fraction > 0,
        bound=model._epsilon / noise if agree else None,
        n_trimmed=trimmed_count(model._outlier_fraction, runs.n_readings),
    )
    return deviations @ model._state_spread.T


def _delay_line(model: LinearModel, state: Array, lower: Array, upper: Array) -> Array:
    """The first outputs came from earlier inputs, so only their own readings tell of them."""
    lag = model._lag
    level = model.simulate(np.zeros((lag + 1, model.n_inputs)), state)[-1]
    waiting = np.full(lag, level)
    waiting[: len(lower)] = np.clip(level, lower[:lag], upper[:lag])
    return waiting[::-1] - model.intercept
