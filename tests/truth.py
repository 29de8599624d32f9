"""Plants simulated with SciPy alone, and checks that share no code with the package."""

import shutil
import subprocess
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from sparse_qsysid import QuantizedSparseSysID, Quantizer
from sparse_qsysid.identification.records import Records
from sparse_qsysid.identification.structure import Structure, Timing
from sparse_qsysid.model import parts_of, with_parts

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


def steps(rng, length, shortest=20, longest=80):
    count = length // shortest + 1
    return np.repeat(rng.uniform(-1, 1, count), rng.integers(shortest, longest, count))[:length]


def lags(u, *time_constants, delay=1):
    """Lags in series with unit gain; the output first moves `delay` samples after the input."""
    denominator = np.poly(np.exp(-1 / np.array(time_constants, dtype=float)))
    return signal.lfilter(np.r_[np.zeros(delay), denominator.sum()], denominator, u, axis=0)


def wander(rng, length, pole, deviation):
    drive = deviation * np.sqrt(1 - pole**2) * rng.normal(size=length + 5000)
    return signal.lfilter([1], [1, -pole], drive)[5000:]


def rounded(outputs, step, rng=None, noise=0.0):
    return step * np.round(
        (outputs + (noise and noise * rng.normal(size=np.shape(outputs)))) / step
    )


def under_control(numerator, denominator, control, disturbance, step):
    """The inputs and readings of a loop. `control` gets the sample's number and its reading."""
    u, z = np.zeros((2, len(disturbance)))
    state = np.zeros(max(len(numerator), len(denominator)) - 1)
    for k, added in enumerate(disturbance):
        z[k] = rounded(state[0] + added, step)
        u[k] = control(k, z[k])
        state = signal.lfilter(numerator, denominator, u[k : k + 1], zi=state)[1]
    return u, z


def default_fit(inputs, readings, *sensor, **options):
    """The estimator, and all that it warned of as one text, each warning after its class."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = QuantizedSparseSysID(*sensor, **options).fit([inputs], [readings])
    return estimator, "\n".join(f"{x.category.__name__}: {x.message}" for x in caught)


def warns(said, words, category="IdentifiabilityWarning"):
    """Whether a warning of that class, in the text from `default_fit`, has the words."""
    return any(line.startswith(category) and words in line for line in said.splitlines())


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def records(inputs, lower, upper, **terms):
    """The package's container, with direct terms and an intercept unless told otherwise."""
    timings = terms.pop("timings", [Timing(0, True)] * inputs[0].shape[1])
    return Structure(tuple(timings), **{"intercept": True} | terms).align(
        Records.join(inputs, lower, upper)
    )


def with_smoother(model, **changes):
    return with_parts(model, smoother=replace(parts_of(model).smoother, **changes))


class Oven:
    """Two lags and a dead time from 0 to 100% of power, read in half degrees."""

    numerator, denominator = np.array([0, 0, 0, 0, 0.002]), np.poly([0.98, 0.8])

    def __init__(self, seed=0, power=0.0):
        self.rng, self.output = np.random.default_rng(seed), 20 + power / 2
        self.state = power * signal.lfilter_zi(self.numerator[1:], self.denominator)

    def read(self):
        return float(rounded(self.output, 0.5, self.rng, 0.05))

    def step(self, power):
        y, self.state = signal.lfilter(self.numerator[1:], self.denominator, [power], zi=self.state)
        self.output = 20 + y[0]

    def run(self, update, set_point, count, load=0.0):
        """The outputs, inputs and readings under a controller."""
        rows = []
        for _ in range(count):
            reading = self.read()
            rows.append((self.output, update(set_point, reading), reading))
            self.step(rows[-1][1] + load)
        return np.transpose(rows)


@cache
def oven_model():
    power = np.repeat([0, 100, 30, 80, 0, 60, 100, 10, 50, 90, 20, 70.0], 90)
    pending = iter(power)
    readings = Oven().run(lambda *_: next(pending), 0, len(power))[2]
    return default_fit(power, readings)[0].model_.with_sample_time(1)


def run_c(folder, header, statements, rows):
    """What C prints when `statements` run on each row `x`. It must compile as C++ too."""
    if not (shutil.which("cc") and shutil.which("c++")):
        pytest.skip("no C and C++ compilers are on the path")
    before, each = statements
    (folder / "own.h").write_text(header, encoding="ascii")
    (folder / "main.c").write_text(
        f'#include <stdio.h>\n#include "own.h"\n#include "own.h"\n'
        f"int main(void) {{ float x[8]; int n; own_state s; {before}\n"
        f'for (;;) {{ for (n = 0; n < {len(rows[0])}; n++) if (scanf("%f", x + n) != 1) return 0;\n'
        f"{each} }} }}\n"
    )
    strict = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "main.c", "-o", "main", "-lm"]
    for compiler in ["c++", "-x", "c++"], ["cc", "-std=c99"]:
        subprocess.run([*compiler, *strict], cwd=folder, check=True)
    text = "\n".join(" ".join(map(str, row)) for row in rows)
    done = subprocess.run([folder / "main"], input=text, text=True, capture_output=True, check=True)
    return np.loadtxt(done.stdout.splitlines())
