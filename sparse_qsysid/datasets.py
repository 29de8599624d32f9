"""Simulated problems with a known answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._utils.support import Array, as_generator, check_number
from .model import LinearModel
from .quantizer import Quantizer

__all__ = ["Experiment", "make_experiment"]

_INPUT_BOUND, _OUTPUT_STD = 5.0, 1.8


@dataclass(frozen=True)
class Experiment:
    """Simulated data, with the truth behind it. Each list has an array for each chunk.

    Attributes
    ----------
    inputs, readings : list of ndarray
        What `fit` takes.
    outputs : list of ndarray
        The system's noise-free output.
    sensor_inputs : list of ndarray
        That output plus the noise.
    system : LinearModel
    quantizer : Quantizer
    epsilon : float
    """

    inputs: list[Array]
    readings: list[Array]
    outputs: list[Array]
    sensor_inputs: list[Array]
    system: LinearModel
    quantizer: Quantizer
    epsilon: float


def make_experiment(
    order: int = 10,
    *,
    n_chunks: int = 4,
    length: int = 50,
    quantizer: Quantizer | None = None,
    epsilon: float = 0.25,
    missing: float = 0.1,
    state_std: float = 0.01,
    random_state: int | np.random.RandomState | None = None,
) -> Experiment:
    """Simulate a random stable system. The defaults are the experiment of Sleem and Lagoa.

    Inputs are uniform on [-5, 5], and the system is scaled to an output deviation of 1.8. The
    paper does not say how it draws systems; here radii are uniform on [0.4, 0.95].

    Parameters
    ----------
    order : int, default=10
        Number of poles.
    n_chunks, length : int, default=4, 50
        Number of chunks, and samples in each.
    quantizer : Quantizer, optional
        The sensor; by default 3 bits that saturate at 3.
    epsilon : float, default=0.25
        The noise is uniform on [-epsilon, epsilon].
    missing : float, default=0.1
        Share of each chunk's readings that are lost.
    state_std : float, default=0.01
        Deviation of the initial states.
    random_state : int, RandomState or None
        The seed. A seed draws the same system whatever the other arguments but `order`.

    Examples
    --------
    >>> data = make_experiment(random_state=0)
    >>> len(data.inputs), data.readings[0].shape, data.system.order
    (4, (50,), 10)
    """
    for name, value, least in ("order", order, 0), ("n_chunks", n_chunks, 1), ("length", length, 1):
        check_number(name, value, f"[{least}, inf)", whole=True)
    check_number("epsilon", epsilon, "[0, inf)")
    check_number("missing", missing, "[0, 1)")
    check_number("state_std", state_std, "[0, inf)")
    rng = as_generator(random_state)
    system = _random_system(order, rng)
    data = Experiment([], [], [], [], system, quantizer or Quantizer.uniform(3, 3.0), epsilon)
    for _ in range(n_chunks):
        data.inputs.append(rng.uniform(-_INPUT_BOUND, _INPUT_BOUND, length))
        data.outputs.append(system.simulate(data.inputs[-1], rng.normal(0, state_std, order)))
        data.sensor_inputs.append(data.outputs[-1] + rng.uniform(-epsilon, epsilon, length))
        data.readings.append(data.quantizer(data.sensor_inputs[-1]))
        data.readings[-1][rng.choice(length, int(missing * length), replace=False)] = np.nan
    return data


def _random_system(order: int, rng: np.random.RandomState) -> LinearModel:
    n_pairs = rng.binomial(order // 2, 0.8)
    n_real = order - 2 * n_pairs
    pairs = rng.uniform(0.4, 0.95, n_pairs) * np.exp(1j * rng.uniform(0.1, 3.0, n_pairs))
    real = rng.uniform(0.4, 0.95, n_real) * rng.choice([-1, 1], n_real)
    weights = rng.normal(0, 0.5, (n_pairs, 2)) @ [1, 1j]
    poles = np.concatenate([pairs, pairs.conj(), real])
    residues = np.concatenate([weights, weights.conj(), rng.normal(size=n_real)])
    residues *= np.sqrt(1 - np.abs(poles) ** 2)  # slow modes must not drown the others
    direct = rng.normal(0, 0.5)
    size = np.linalg.norm(LinearModel.from_residues(poles, residues, direct).impulse_response(500))
    gain = _OUTPUT_STD / (size * _INPUT_BOUND / np.sqrt(3))
    return LinearModel.from_residues(poles, gain * residues, gain * direct)
