"""What a model is made of, and how that is written as plain values and read back."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._utils.support import Array, check_number
from ..curve import Curve
from ..identification.basis import realize
from ..identification.curves.shape import Shape, Shapes
from ..identification.curves.smoother import CurvedSmoother
from ..identification.estimation.covariance import Gaussian
from ..identification.estimation.dynamics import Dynamics
from ..identification.estimation.noise import Noise
from ..identification.estimation.states import StatePrior
from ..identification.kernels.state_space import MAX_LAGS
from ..identification.posterior import Ensemble, Posterior
from ..identification.reconstruction import Smoother
from ..identification.scaling import Scaling
from ..identification.structure import Timing
from ..identification.system import System, finite_array
from ..poles import PoleRegion, order_of
from ..quantizer import Quantizer, sensor_from_dict, sensor_to_dict

_MAX_LAG = 10**8
_KEYS = {"B": "gains", "C": "rows", "D": "direct"}  # in the file


class Quality(NamedTuple):
    """How well the model fitted the data that it came from."""

    fit_percents: tuple[float | None, ...]  # of the plant alone, for each output
    feedback: bool = False  # an input followed the readings
    richer_order: int | None = None  # of a model that fitted a little better
    richer_gain: float = 0.0  # by how many percentage points


class Constant(NamedTuple):
    """A physical constant of a grey-box model, with its 95% interval."""

    name: str
    estimate: float
    lower: float
    upper: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Parts:
    smoother: Smoother
    quantizers: tuple[Quantizer, ...]
    posterior: Posterior | Ensemble | None = None
    n_outliers: tuple[int, ...] | None = None  # of each output, in the data that it was fitted to
    reading: dict[str, Any] | None = None  # how the command line read the log
    input_ranges: Array | None = None  # (inputs, 2): the least and the most that each one was
    quality: Quality | None = None
    constants: tuple[Constant, ...] = ()

    @property
    def system(self) -> System:
        return self.smoother.system

    @property
    def usual_inputs(self) -> Array:
        """The middle of each input's range, or zeros if the ranges are not known."""
        ranges = self.input_ranges
        return np.zeros(len(self.system.timings)) if ranges is None else np.mean(ranges, axis=1)


def to_plain(parts: Parts) -> dict[str, Any]:
    system, smoother = parts.system, parts.smoother
    outputs = zip(
        parts.quantizers,
        smoother.noises,
        smoother.epsilons,
        smoother.outlier_fractions,
        strict=True,
    )
    content = _system_to_plain(system, smoother.prior) | {
        "curves": _curves_to_plain(smoother) if isinstance(smoother, CurvedSmoother) else None,
        "level_stds": smoother.levels,
        "outputs": [
            {
                "quantizer": sensor_to_dict(sensor),
                "epsilon": epsilon,
                "outlier_fraction": share,
                "noise_std": noise.white,
                "drive_std": noise.drive,
                "reflections": noise.reflections,
            }
            for sensor, noise, epsilon, share in outputs
        ],
        "posterior": parts.posterior and _posterior_to_plain(parts.posterior),
        "n_outliers": parts.n_outliers,
        "reading": parts.reading,
        "input_ranges": parts.input_ranges,
        "quality": parts.quality and parts.quality._asdict(),
        "constants": [constant._asdict() for constant in parts.constants],
    }
    return _plain(content)


def from_plain(content: dict[str, Any]) -> Parts:
    system, prior = _system_from_plain(content)
    outputs = content["outputs"]
    ranges = content["input_ranges"] or None
    if len(outputs) != len(system.C) or not outputs or not system.timings:
        raise ValueError("there must be an input, and a sensor for each output.")
    for output in outputs:
        check_number("epsilon", output["epsilon"], "[0, inf)")
        check_number("noise_std", output["noise_std"], "(0, inf)")
        check_number("drive_std", output["drive_std"], "[0, inf)")
        check_number("outlier_fraction", output["outlier_fraction"] or 0, "[0, 0.5)")
        check_number("the order of a disturbance", len(output["reflections"]), f"[0, {MAX_LAGS}]")
        for reflection in output["reflections"]:
            check_number("reflections", reflection, "(-1, 1)")
    noises = (
        Noise(float(x["noise_std"]), float(x["drive_std"]), tuple(map(float, x["reflections"])))
        for x in outputs
    )
    epsilons, shares = (tuple(x[key] for x in outputs) for key in ("epsilon", "outlier_fraction"))
    if (levels := content["level_stds"]) is not None:
        levels = tuple(finite_array("level_stds", levels, (len(outputs),)).tolist())
        for level, output in zip(levels, outputs, strict=True):
            check_number("level_stds", level, "(0, inf)" if output["reflections"] else "[0, inf)")
    if not isinstance((content["reading"] or {}).get("encoding", ""), str):
        raise ValueError("encoding must be a name.")
    smoother = Smoother(system, prior, tuple(noises), epsilons, shares, levels)
    posterior = content["posterior"] and _posterior_from_plain(content["posterior"], system)
    return Parts(
        _with_curves(smoother, content["curves"], posterior) if content["curves"] else smoother,
        tuple(sensor_from_dict(output["quantizer"]) for output in outputs),
        posterior,
        content["n_outliers"] and tuple(map(int, content["n_outliers"])),
        content["reading"] and dict(content["reading"]),
        ranges and finite_array("input_ranges", ranges, (len(system.timings), 2)),
        content["quality"] and _quality_from_plain(content["quality"], len(outputs)),
        tuple(map(_constant_from_plain, content["constants"])),
    )


def _constant_from_plain(content: dict[str, Any]) -> Constant:
    numbers = [content[key] for key in ("estimate", "lower", "upper")]
    estimate, lower, upper = finite_array("a constant", numbers, (3,)).tolist()
    return Constant(str(content["name"]), estimate, lower, upper, str(content["unit"]))


def _quality_from_plain(content: dict[str, Any], n_outputs: int) -> Quality:
    percents = tuple(x if x is None else float(x) for x in content["fit_percents"])
    if len(percents) != n_outputs:
        raise ValueError("there must be a fit for each output.")
    order = content["richer_order"]
    return Quality(
        percents, bool(content["feedback"]), order and int(order), float(content["richer_gain"])
    )


def migrate_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Return format 2 from 1, which had one output, one delay, no disturbance or posterior."""
    check_number("delay", old["delay"], "[0, inf)", whole=True)
    modes = _modes(old["modes"])
    if not (np.abs(modes) < 1).all():
        raise ValueError("poles must lie inside the unit circle.")
    output = {key: old[key] for key in ("epsilon", "noise_std", "outlier_fraction")}
    output |= {"quantizer": old["quantizer"] | {"span": None}, "drive_std": 0.0, "reflections": []}
    same = "modes", "gains", "state_mean", "state_spread", "sample_time", "input_names"
    reading = {"time": old["time_name"], "run": old["run_name"]}
    return {key: old[key] for key in same} | {
        "rows": [realize(modes)[1].tolist()],
        "direct": [old["direct"]],
        "intercept": [old["intercept"]],
        "timings": [Timing.of(old["delay"])] * len(old["direct"]),
        "input_offset": None,
        "outputs": [output],
        "output_names": old["output_name"] and [old["output_name"]],
        "posterior": None,
        "n_outliers": None,
        "reading": reading if any(x is not None for x in reading.values()) else None,
    }


def migrate_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """Return format 3 from 2, which had no curves, ranges or deviations of a run's level."""
    return old | {"curves": None, "level_stds": None, "input_ranges": None}


def migrate_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Return format 4 from 3, which had no dead times of outputs, no fit and no constants."""
    added: dict[str, Any] = {"output_lags": []}
    if (posterior := old["posterior"]) and "members" in posterior:
        posterior = posterior | {"members": [x | added for x in posterior["members"]]}
    return old | added | {"posterior": posterior, "quality": None, "constants": []}


def _system_to_plain(system: System, prior: StatePrior) -> dict[str, Any]:
    matrices = {_KEYS.get(x.name, x.name): getattr(system, x.name) for x in fields(system)}
    return matrices | {"state_mean": prior.mean, "state_spread": prior.spread}


def _system_from_plain(content: dict[str, Any]) -> tuple[System, StatePrior]:
    linear = (content[name] for name in ("gains", "rows", "direct", "intercept"))
    timings = _timings(content["timings"])
    lags = tuple(timing.lag for timing in _timings([(x, False) for x in content["output_lags"]]))
    system = System(_modes(content["modes"]), *linear, timings, content["input_offset"], lags)  # type: ignore[call-arg]
    return system, StatePrior(
        finite_array("state_mean", content["state_mean"], (system.order,)),
        finite_array("state_spread", content["state_spread"], (system.order, system.order)),
    )


def _curves_to_plain(smoother: CurvedSmoother) -> dict[str, Any]:
    return {"shapes": [*map(asdict, smoother.shapes.channels)], "root": smoother.root}


def _with_curves(
    linear: Smoother, content: dict[str, Any], posterior: Posterior | Ensemble | None
) -> CurvedSmoother:
    n_outputs, n_inputs = linear.system.D.shape
    if len(content["shapes"]) != n_inputs + n_outputs:
        raise ValueError("there must be a curve for each input and each output.")
    channels = []
    for number, x in enumerate(content["shapes"]):
        numbers = [x[name] for name in ("low", "high", "spread", "after")]
        low, high, spread, after = finite_array("a curve's ends", numbers, (4,)).tolist()
        places, bends = (
            finite_array(name, x[name], (len(x["places"]),)) for name in ("places", "bends")
        )
        channels.append(
            Shape(low, high, number >= n_inputs, places, bends, spread, bool(x["corners"]), after)
        )
        Curve(*channels[-1].points)  # checks the knots
    shapes = Shapes(tuple(channels), n_inputs)
    width = (
        len(posterior.components[0].root) + shapes.size if isinstance(posterior, Posterior) else 0
    )
    return CurvedSmoother.around(
        linear, shapes, finite_array("root", content["root"], (shapes.size, width))
    )


def _posterior_to_plain(posterior: Posterior | Ensemble) -> dict[str, Any]:
    if isinstance(posterior, Ensemble):
        members = [_system_to_plain(*member) for member in posterior.members]
        return {"members": members, "undetermined": posterior.undetermined}
    components = [
        {
            "weight": weight,
            **{name: getattr(x.dynamics, name) for name in ("modes", "mixing", "level")},
            "gains": x.Bt,
            "static": x.static,
            "timings": x.timings,
            "root": x.root[np.tril_indices(len(x.root))],
        }
        for weight, x in zip(posterior.weights, posterior.components, strict=True)
    ]
    return {
        "components": components,
        "scaling": asdict(posterior.scaling),
        "region": asdict(posterior.region),
        "state_size": posterior.state_size,
        "undetermined": posterior.undetermined,
    }


def _posterior_from_plain(content: dict[str, Any], system: System) -> Posterior | Ensemble:
    n_outputs, n_inputs = system.D.shape
    undetermined = finite_array("undetermined", content["undetermined"], system.D.shape) != 0
    if not content.get("members") and not content["components"]:
        raise ValueError("a posterior must have a component.")
    if "members" in content:
        members = tuple(map(_system_from_plain, content["members"]))
        if any(member.D.shape != system.D.shape for member, _ in members):
            raise ValueError("each member of a posterior must have the model's inputs and outputs.")
        return Ensemble(members, undetermined)
    components = []
    for x in content["components"]:
        modes, mixing, level = _modes(x["modes"]), None, None
        if n_outputs > 1:
            mixing = finite_array("mixing", x["mixing"], (n_outputs, order_of(modes)))
        if system.has_integrator:
            level = finite_array("level", x["level"], (n_outputs,))
        dynamics = Dynamics(modes, mixing, level)
        Bt = finite_array("gains", x["gains"], (n_inputs + system.has_integrator, dynamics.order))
        static = finite_array("static", x["static"], (n_outputs, len(x["static"][0])))
        size = Bt.size + static.size + dynamics.n_coordinates
        lower = finite_array("root", x["root"], (size * (size + 1) // 2,))  # before it takes memory
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = lower
        check_number("weight", x["weight"], "(0, inf)")
        components.append(Gaussian(dynamics, Bt, static, _timings(x["timings"]), root))
    shapes = (n_inputs,), (n_inputs,), (n_outputs, 1), (n_outputs, 1)
    names = (field.name for field in fields(Scaling))
    scaling = (
        finite_array(n, content["scaling"][n], s) for n, s in zip(names, shapes, strict=True)
    )
    check_number("state_size", content["state_size"], "(0, inf)")
    return Posterior(
        tuple(components),
        np.array([x["weight"] for x in content["components"]], dtype=float),
        Scaling(*scaling),
        PoleRegion(**content["region"]),
        content["state_size"],
        undetermined,
        system.output_lags,
    )


def _modes(pairs: Any) -> Array:
    return np.array([complex(real, imaginary) for real, imaginary in pairs], dtype=complex)


def _timings(pairs: Any) -> tuple[Timing, ...]:
    for lag, _ in pairs:
        check_number("lag", lag, f"[0, {_MAX_LAG}]", whole=True)
    return tuple(Timing(int(lag), bool(direct)) for lag, direct in pairs)


def _plain(value: Any) -> Any:
    """Return `value` as JSON would give it back. A complex number becomes its two parts."""
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        return np.column_stack([value.real, value.imag]).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
