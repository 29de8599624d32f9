"""Simulated plants at work: with dead time, drift, hum, feedback, glitches or an integrator."""

from typing import NamedTuple

import numpy as np
from scipy import signal

LENGTH, HORIZON, STEP = 800, 150, 0.05
KINDS = ["quiet", "dead time", "step test", "drift", "hum", "PI loop", "thermostat", "glitches"]
KINDS += ["integrator"]


class Run(NamedTuple):
    inputs: np.ndarray
    readings: np.ndarray
    step_response: np.ndarray


def make_run(kind, seed):
    """Two lags of 10 to 25 and 2 to 6 samples with a gain of 1, read in steps of `STEP`."""
    rng = np.random.default_rng(seed)
    poles = np.exp(-1 / rng.uniform([10, 2], [25, 6]))
    denominator = np.poly(poles)
    numerator = np.r_[
        np.zeros(rng.integers(8, 30) if kind == "dead time" else 1), denominator.sum()
    ]
    if kind == "integrator":
        numerator = np.array([0, (1 - poles[1]) / 20])
        denominator = np.poly([1, poles[1]])
    inputs = np.repeat(rng.uniform(-1, 1, LENGTH), rng.integers(15, 60, LENGTH))[:LENGTH]
    added = 0.02 * rng.normal(size=LENGTH)
    if kind in ("drift", "PI loop", "thermostat"):
        size = 0.02 if kind != "thermostat" else 0.01
        added += signal.lfilter([size], [1, -0.99], rng.normal(size=LENGTH))
    if kind == "hum":
        added += 0.2 * np.sin(rng.uniform(0.5, 2) * np.arange(LENGTH))
    if kind == "step test":
        inputs, added = np.repeat([0.0, 1.0], [20, 130]), added[:150]
    if kind in ("PI loop", "thermostat"):
        inputs = _controlled(numerator, denominator, inputs / 2, added, relay=kind == "thermostat")
    readings = STEP * np.round((signal.lfilter(numerator, denominator, inputs) + added) / STEP)
    if kind == "glitches":
        readings[rng.choice(LENGTH, 5, replace=False)] = -127
    return Run(inputs, readings, signal.lfilter(numerator, denominator, np.ones(HORIZON)))


def _controlled(numerator, denominator, targets, added, relay):
    """The inputs that a PI controller gives to follow `targets`, or a relay to stay near 0."""
    inputs, state, integral = np.ones(LENGTH), np.zeros(2), 0.0
    for k in range(LENGTH):
        reading = STEP * np.round((state[0] + added[k]) / STEP)
        if relay:
            inputs[k] = -np.sign(reading) if abs(reading) > 0.22 else inputs[k - 1]
        else:
            integral += 0.06 * (targets[k] - reading)
            inputs[k] = 1.2 * (targets[k] - reading) + integral
        state = signal.lfilter(numerator, denominator, inputs[k : k + 1], zi=state)[1]
    return inputs
