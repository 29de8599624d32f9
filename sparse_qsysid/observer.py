"""Seeing between a sensor's levels in real time."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ._control.c_writer import header, literal
from ._control.controller import checked_signals
from ._control.filter_c import curve_call, filter_in_c, table
from ._control.filtering import Filter, State, build_filter, lasting_effects, sensor_level
from ._utils.support import WARNINGS_LOCK, check_number
from ._utils.wording import refine_advice
from .exceptions import IdentifiabilityWarning
from .identification.kernels import observer
from .model import AnyModel, labels_of, model_in, parts_of

__all__ = ["Estimate", "Observer"]

_NOISE_AS_LEVEL = 2.0  # deviations of a fine sensor's noise that count as one level


class Estimate(NamedTuple):
    """What an `Observer` knows after a reading. With several outputs or inputs these are arrays.

    Attributes
    ----------
    output, std : float
        The output before the sensor and its noise, and its deviation.
    slope : float
        The output's expected change in a second, or in a sample if the sample time is unknown.
    load : float
        The unmeasured input that has been inferred, which adds to the input after any curve.
    """

    output: Any
    std: Any
    slope: Any
    load: Any


class Observer:
    """A Kalman filter that takes each reading as an interval, one sample at a time.

    Call `update` with each reading, and then `predict` with the input that is applied until the
    next. Its state is the plant's, the disturbance's, and a load at each input that takes a random
    walk. A lone outlier is ignored, and a lasting one is taken for a change. It can be pickled.

    Parameters
    ----------
    model : LinearModel, HammersteinWienerModel or fitted estimator
    load_rate : float, default=0.03
        How far the effect of a load may move in each sample, in levels of the sensor. More follows
        a new load sooner, and less is smoother.

    Examples
    --------
    >>> from sparse_qsysid import QuantizedSparseSysID
    >>> from sparse_qsysid.datasets import make_experiment
    >>> data = make_experiment(order=1, random_state=0)
    >>> observer = Observer(QuantizedSparseSysID().fit(data.inputs, data.readings))
    >>> for u, z in zip(data.inputs[0], data.readings[0]):
    ...     estimate = observer.update(z)
    ...     observer.predict(u)
    >>> estimate.std < 1
    True
    """

    def __init__(self, model: Any, *, load_rate: float = 0.03) -> None:
        self.model = model = model_in(model)
        check_number("load_rate", load_rate, "(0, inf)")
        self.load_rate, parts = float(load_rate), parts_of(model)
        if parts.posterior is None:
            warnings.warn(
                "This model does not know how sure it is, nor perhaps how noisy its sensor is, so "
                "the observer's deviations may be too small. Fit it to data, and "
                f"{refine_advice()}.",
                IdentifiabilityWarning,
                stacklevel=2,
            )
        found, self._first_mean = build_filter(model, _load_steps(model, self.load_rate))
        self._filter, self._state = tuple(found), tuple(State.of(found, self._first_mean))
        self._n_past = int(found.delays.max()) + 1
        self._started = False
        self._results = np.zeros((3, model.n_outputs))
        self._period = model.sample_time or 1.0
        self._sizes = model.n_inputs, model.n_outputs
        self._usual = parts.usual_inputs
        observer.hold(self._filter, self._state, self._usual, self._n_past)

    def update(self, reading: Any, input: Any = None) -> Estimate:
        """Take in the reading of each output, and return the estimate. A NaN reading is lost.

        Where an input moves the reading of its own sample, as it may in a log, pass it as `input`.
        Otherwise the last one is taken to be acting still.
        """
        (n_inputs, n_outputs), results = self._sizes, self._results
        readings = checked_signals("reading", reading, n_outputs, may_be_lost=True)
        if input is not None:
            inputs = checked_signals("input", input, n_inputs)
            observer.hold(self._filter, self._state, inputs, 1 if self._started else self._n_past)
        observer.observe(self._filter, self._state, readings)
        observer.estimate(self._filter, self._state, results)
        output, std, change = results.copy() if n_outputs > 1 else results[:, 0].tolist()
        load = self._state[0][-n_inputs:]
        return Estimate(
            output, std, change / self._period, load.copy() if n_inputs > 1 else float(load[0])
        )

    def predict(self, input: Any) -> None:
        """Move on to the next sample, under the input or inputs that are applied until then."""
        inputs = checked_signals("input", input, self._sizes[0])
        if not self._started:  # earlier inputs are unknown, and most likely the same
            observer.hold(self._filter, self._state, inputs, self._n_past)
            self._started = True
        observer.advance(self._filter, self._state, inputs)

    def to_c(self, name: str) -> str:
        """Return a C99 header with a new observer of this model, in single precision.

        It defines ``name_state``, ``name_estimate``, ``name_init(&state)``,
        ``name_update(&state, reading)`` and ``name_predict(&state, input)``. Several readings or
        inputs are passed as arrays.
        """
        found = Filter(*self._filter)
        n_inputs, n_outputs = self._sizes
        labels, single = labels_of(self.model), n_outputs == 1

        def out(x: str) -> str:
            return curve_call("out", found.output_curves, "j", x)

        code = filter_in_c(found, {"out": found.output_curves}) + "\n"
        code += table("first_mean", self._first_mean) + table("usual", self._usual)
        code += _C.format(
            n=len(found.A),
            n_inputs=n_inputs,
            n_outputs=n_outputs,
            past=self._n_past,
            each="" if single else f"[{n_outputs}]",
            each_input="" if n_inputs == 1 else f"[{n_inputs}]",
            j="" if single else "[j]",
            i="" if n_inputs == 1 else "[j]",
            reading="float reading" if single else "const float *reading",
            readings="&reading" if single else "reading",
            input="float input" if n_inputs == 1 else "const float *input",
            inputs="&input" if n_inputs == 1 else "input",
            now=out("now"),
            high=out("now + deviation"),
            low=out("now - deviation"),
            later=out("later"),
            period=literal(self._period),
        )
        unit = "s" if self.model.sample_time else "sample"
        comments = [
            f"An observer of {', '.join(labels.outputs)}, driven by {', '.join(labels.inputs)}.",
            f"Every {self._period:.6g} {unit}, update it with the reading, and then predict.",
        ]
        return header(name, comments, code)

    def __getstate__(self) -> dict[str, Any]:
        # The filter is built anew from the model, whose file format lasts.
        mean, covariance, past, misses, _ = self._state
        state = mean, covariance, past, misses
        return {
            "model": self.model,
            "load_rate": self.load_rate,
            "state": state,
            "started": self._started,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        with WARNINGS_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore", IdentifiabilityWarning)  # it was given once
            Observer.__init__(self, saved["model"], load_rate=saved["load_rate"])
        for own, values in zip(self._state, saved["state"], strict=False):
            own[:] = values
        self._started = saved["started"]


def _load_steps(model: AnyModel, rate: float) -> dict[int, float]:
    """Return the deviation of each load's steps, so that all move no output by more than `rate`."""
    parts = parts_of(model)
    system, smoother = parts.system, parts.smoother
    scales = np.linalg.norm(system.C @ smoother.prior.spread, axis=1)
    channels = zip(parts.quantizers, smoother.noises, scales, strict=True)
    levels = np.array(
        [max(sensor_level(x, scale), _NOISE_AS_LEVEL * noise.white) for x, noise, scale in channels]
    )
    effects = (lasting_effects(system) / levels[:, None]).max(axis=0) * math.sqrt(model.n_inputs)
    return {n: rate / x if x else 0.0 for n, x in enumerate(effects.tolist())}


_C = """
typedef struct {{
    float output{each}, std{each}, slope{each}, load{each_input};
}} ${{name}}_estimate;

static inline void ${{name}}_init(${{name}}_state *s) {{
    int i;
    ${{name}}_reset(s);
    for (i = 0; i < {n}; i++) s->mean[i] = ${{name}}_first_mean[i];
    ${{name}}_hold(s, ${{name}}_usual, {past});
}}

static inline ${{name}}_estimate ${{name}}_update(${{name}}_state *s, {reading}) {{
    ${{name}}_estimate found;
    float next[{n}], spare[{n}];
    int j;
    ${{name}}_observe(s, {readings});
    ${{name}}_next_mean(s, next);
    for (j = 0; j < {n_outputs}; j++) {{
        float now = ${{name}}_output(s, s->mean, j, 0), later = ${{name}}_output(s, next, j, 1);
        float deviation = sqrtf(${{name}}_variance(j, s->covariance[0], spare));
        found.output{j} = {now};
        found.std{j} = 0.5f * (({high}) - ({low}));
        found.slope{j} = ({later} - found.output{j}) / {period};
    }}
    for (j = 0; j < {n_inputs}; j++) found.load{i} = s->mean[{n} - {n_inputs} + j];
    return found;
}}

static inline void ${{name}}_predict(${{name}}_state *s, {input}) {{
    ${{name}}_hold(s, {inputs}, s->started ? 1 : {past});
    s->started = 1;
    ${{name}}_advance(s);
}}
"""
