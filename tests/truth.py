"""Plants simulated with SciPy alone, and checks that share no code with the package."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

from sparse_qsysid import QuantizedSparseSysID, Quantizer

ROOT = Path(__file__).parent.parent
HORIZON = 2000
RESONANT = ([0, 1, 0.5], [1, -1.2, 0.7])


@dataclass
class Plant:
    inputs: list
    readings: list
    outputs: list
    impulse: np.ndarray
    levels: np.ndarray
    epsilon: float

    def fit(self, **options):
        options = {"quantizer": Quantizer(self.levels), "epsilon": self.epsilon} | options
        return QuantizedSparseSysID(**options).fit(self.inputs, self.readings)

    def error(self, estimator):
        found = estimator.model_.impulse_response(HORIZON).reshape(self.impulse.shape)
        return np.linalg.norm(found - self.impulse) / np.linalg.norm(self.impulse)


def plant(
    numerators, denominator, *, lengths=(150,) * 3, levels=None, epsilon=0.1, hold=1, lead=0, seed=0
):
    """A plant with unit output deviation; each chunk starts `lead` samples into its run."""
    rng = np.random.default_rng(seed)
    levels = np.linspace(-3, 3, 16) if levels is None else np.asarray(levels)
    numerators = np.atleast_2d(numerators)
    inputs, outputs = [], []
    for length in lengths:
        steps = rng.uniform(-1, 1, ((lead + length) // hold + 1, len(numerators)))
        u = np.repeat(steps, hold, axis=0)[: lead + length]
        y = sum(signal.lfilter(b, denominator, x) for b, x in zip(numerators, u.T, strict=True))
        inputs.append(u[lead:])
        outputs.append(y[lead:])
    gain = 1 / np.concatenate(outputs).std()
    outputs = [gain * y for y in outputs]
    noisy = [y + rng.uniform(-epsilon, epsilon, len(y)) for y in outputs]
    readings = [levels[np.abs(y[:, None] - levels).argmin(axis=1)] for y in noisy]
    pulse = np.eye(1, HORIZON)[0]
    impulse = gain * np.column_stack([signal.lfilter(b, denominator, pulse) for b in numerators])
    return Plant(inputs, readings, outputs, impulse, levels, epsilon)


def noise_needed(estimator, inputs, readings, levels):
    """How far SciPy's simulation of the fitted model strays from each reading's cell."""
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    distances = []
    for u, z, state in zip(inputs, readings, estimator.initial_states_, strict=True):
        y = signal.dlsim(estimator.model_.to_scipy(), u, x0=state)[1][:, 0] + estimator.intercept_
        cell = np.abs(np.nan_to_num(z)[:, None] - levels).argmin(axis=1)
        distances.append(np.where(np.isnan(z), 0, np.abs(y - y.clip(edges[cell], edges[cell + 1]))))
    return np.concatenate(distances)
