"""Running a model on chunks, from states that readings may inform."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._support import Array
from .basis import filter_bank, impulse
from .chunks import Chunks
from .identification.settings import spare_readings
from .identification.states import estimate_states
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
    for number, chunk in enumerate(readings):
        if quantizer is not None:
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
    order, lag, noise = model.order, model._lag, model._noise_std
    states = np.tile(np.append(model._state_mean, np.zeros(lag)), (len(runs.inputs), 1))
    if order and len(states):
        # The cells that are left for the free response, in units of the noise. The padding gives
        # a run no longer than the delay something to hold.
        lower, upper = [], []
        for guess, low, high in zip(
            simulate(model, runs.inputs, states), runs.lower, runs.upper, strict=True
        ):
            lower.append(np.append((low - guess)[lag:] / noise, -np.inf))
            upper.append(np.append((high - guess)[lag:] / noise, np.inf))
        responses = model._state_spread.T @ filter_bank(model._modes, impulse(max(map(len, lower))))
        deviations = estimate_states(
            responses / noise,
            lower,
            upper,
            robust=model._outlier_fraction > 0,
            bound=model._epsilon / noise if agree else None,
            spare=spare_readings(model._outlier_fraction, runs.n_readings),
        )
        states[:, :order] += deviations @ model._state_spread.T
    # What waits in the delay line came from inputs before the run: only its own reading tells.
    for state, low, high in zip(
        states[: len(states) * bool(lag)], runs.lower, runs.upper, strict=False
    ):
        level = model.simulate(np.zeros((lag + 1, model.n_inputs)), state)[-1]
        waiting = np.full(lag, level)
        waiting[: len(low)] = np.clip(level, low[:lag], high[:lag])
        state[order:] = waiting[::-1] - model.intercept
    return states
