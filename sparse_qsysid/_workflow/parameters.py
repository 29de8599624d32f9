"""The estimator's parameters, checked and resolved for the data at hand."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.progress import Progress
from .._utils.support import Array, as_generator, check_number
from .._utils.wording import option, parameter
from ..identification.kernels.state_space import MAX_LAGS
from ..identification.settings import Settings
from ..identification.structure import Timing
from ..poles import PoleRegion
from ..quantizer import Quantizer

SOLVERS = ("newton", "ecos", "clarabel")
MAX_ORDER = 60  # unless the user gives another
# A pass costs the square of the inputs, and the search makes passes for each input and output.
MAX_INPUTS, MAX_OUTPUTS, MAX_CHANNELS = 50, 20, 200
# Those of the estimator, for the command. A test holds the two equal.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("quantizer", "pole_region", "max_order")),
    **dict.fromkeys(("epsilon", "delay", "disturbance", "rest", "outlier_fraction"), "auto"),
    **dict.fromkeys(("curves", "integrator", "verbose"), False),
    **dict.fromkeys(("refine", "fit_intercept"), True),
    **{"p": 0.5, "rho": 20.0, "grid_size": 146, "max_iter": 100, "tol": 1e-2},
    **{"solver": "newton", "random_state": 0},
}


def check_counts(n_inputs: int, n_outputs: int) -> None:
    if n_inputs > MAX_INPUTS or n_outputs > MAX_OUTPUTS or n_inputs * n_outputs > MAX_CHANNELS:
        raise ValueError(
            f"There are {n_inputs} input(s) and {n_outputs} output(s), and the limits are "
            f"{MAX_INPUTS} inputs, {MAX_OUTPUTS} outputs and {MAX_CHANNELS} pairs of the two. Keep "
            "those that matter, or fit groups of outputs apart. Rows are time: is X transposed?"
        )


def sensors_of(quantizer: Any, n_outputs: int) -> list[Quantizer | None]:
    """Return the sensor of each output, or None where it is to be inferred."""
    sensors = _each("quantizer", quantizer, n_outputs, "output")
    if not all(isinstance(sensor, Quantizer | None) for sensor in sensors):
        raise ValueError(
            f"quantizer must be a Quantizer or None, or a list of them; got {quantizer!r}."
        )
    return sensors


def resolve(parameters: dict[str, Any], n_inputs: int, n_outputs: int) -> Settings:
    """Return the settings that the estimator's parameters stand for."""
    if parameters["max_order"] is None:
        parameters = parameters | {"max_order": MAX_ORDER}
    _check_plain(parameters)
    epsilon, delay, disturbance, share = (
        _stated(name, parameters[name])
        for name in ("epsilon", "delay", "disturbance", "outlier_fraction")
    )
    if epsilon is not None:
        epsilon = _each("epsilon", epsilon, n_outputs, "output")
        for bound in epsilon:
            check_number("epsilon", bound, "[0, inf)")
    curves = _curves(parameters["curves"])
    at_rest, rest_input = _rest(parameters["rest"], n_inputs)
    if epsilon is not None or not parameters["refine"]:  # the paper's problem: "auto" means none
        if any(curves):
            raise ValueError(
                f"{parameter('curves')} must be off with a number for {parameter('epsilon')}, or "
                f"with {option('refine', False)}: those pose the linear problem of the paper, in "
                "which nothing else is inferred."
            )
        if disturbance:
            raise ValueError(
                f'{parameter("disturbance")} must be 0 or "auto" with a number for '
                f"{parameter('epsilon')}, or with {option('refine', False)}: those bound all that "
                "the plant does not explain."
            )
        delay, disturbance, share = (0 if x is None else x for x in (delay, disturbance, share))
        at_rest = bool(at_rest)
    if delay is not None:
        delay = _each("delay", delay, n_inputs, "input")
        for samples in delay:
            check_number("delay", samples, "[0, 1e8]", whole=True)
    if disturbance is not None:
        check_number("disturbance", disturbance, f"[0, {MAX_LAGS}]", whole=True)
    if share is not None:
        check_number("outlier_fraction", share, "[0, 0.5)")
    return Settings(
        epsilon=epsilon and np.array(epsilon, dtype=float)[:, None],
        timings=delay and tuple(Timing.of(int(samples)) for samples in delay),
        disturbance=None if disturbance is None else int(disturbance),
        outlier_fraction=None if share is None else float(share),
        curves=curves,
        at_rest=at_rest,
        rest_input=rest_input,
        integrator=bool(parameters["integrator"]),
        intercept=bool(parameters["fit_intercept"]),
        p=float(parameters["p"]),
        rho=float(parameters["rho"]),
        grid_size=int(parameters["grid_size"]),
        refine=bool(parameters["refine"]),
        solver=parameters["solver"],
        region=parameters["pole_region"] or PoleRegion(),
        max_order=int(parameters["max_order"]),
        max_iter=int(parameters["max_iter"]),
        tol=float(parameters["tol"]),
        rng=as_generator(parameters["random_state"]),
        progress=Progress(int(parameters["verbose"])),
    )


def _check_plain(parameters: dict[str, Any]) -> None:
    for name, interval in ("p", "(0, 1]"), ("rho", "(0, inf)"), ("tol", "[0, inf)"):
        check_number(name, parameters[name], interval)
    for name, least in ("grid_size", 2), ("max_iter", 1):
        check_number(name, parameters[name], f"[{least}, inf)", whole=True)
    check_number("max_order", parameters["max_order"], "[0, inf)", whole=True)
    for name, kinds, wanted in (
        ("pole_region", PoleRegion | None, "a PoleRegion or None"),
        ("refine", bool | np.bool_, "True or False"),
        ("fit_intercept", bool | np.bool_, "True or False"),
        ("integrator", bool | np.bool_, "True or False"),
        ("verbose", int | np.bool_ | np.integer, "True, False or 2"),
        ("random_state", int | np.integer | np.random.RandomState | None, "a seed or None"),
    ):
        if not isinstance(parameters[name], kinds):
            raise ValueError(f"{name} must be {wanted}; got {parameters[name]!r}.")
    if parameters["solver"] not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}; got {parameters['solver']!r}.")
    if parameters["integrator"] and not all(
        parameters[name] for name in ("refine", "fit_intercept", "max_order")
    ):
        raise ValueError(
            f"{parameter('integrator')} must be off with {option('refine', False)}, "
            f"{option('fit_intercept', False)} or {option('max_order', 0)}: the paper's grid has "
            "no pole at 1, an integrator's level is an intercept, and it is a pole."
        )


def _curves(value: Any) -> tuple[bool, bool]:
    if isinstance(value, bool | np.bool_):
        return bool(value), bool(value)
    if not isinstance(value, str) or value not in ("input", "output"):
        raise ValueError(f'curves must be False, True, "input" or "output"; got {value!r}.')
    return value == "input", value == "output"


def _rest(value: Any, n_inputs: int) -> tuple[bool | None, Array | None]:
    """Return whether chunks begin at rest, or None for "auto"; and the input at rest."""
    if isinstance(value, bool | np.bool_):
        return bool(value), None
    if value is None or isinstance(value, str):
        if value == "auto":
            return None, None
        raise ValueError(
            f'rest must be "auto", True, False, or the input before the log began; got {value!r}.'
        )
    inputs = _each("rest", value, n_inputs, "input")
    for number in inputs:
        check_number("rest", number, "(-inf, inf)")
    return True, np.array(inputs, dtype=float)


def _stated(name: str, value: Any) -> Any:
    """Return the value of a parameter, or None for "auto"."""
    if value is None or (isinstance(value, str) and value != "auto"):
        raise ValueError(f'{name} must be "auto" or a number >= 0; got {value!r}.')
    return None if isinstance(value, str) else value


def _each(name: str, value: Any, count: int, what: str) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must be one value, or one for each {what}: it has {len(value)} for {count} "
            f"{what}(s)."
        )
    return list(value)
