"""From a model and a tuner's arguments to the loop that is to be closed, or to a refusal."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.support import Array, as_seconds, check_number
from .._utils.wording import either, option, parameter, refine_advice
from ..exceptions import IdentifiabilityWarning
from ..model import (
    AnyModel,
    HammersteinWienerModel,
    curve_draws,
    explains_little,
    gains_undetermined,
    labels_of,
    pair_of,
    parts_of,
    plausible_models,
)
from ..quantizer import EXACT
from .plant import Margins, Plant, Response, margins_of
from .stretches import Stretches

_DRAWS = 200
_AUTO_JUMP = 0.25  # of the range that the input covered
_SWING = 5.0  # deviations from a noise's troughs to its peaks
_RATIOS = 1e-4, 1e4  # of the controller's period to the log's
_SAME_PERIOD = 1e-3


@dataclass(frozen=True, eq=False)
class Problem:
    """One pair of a model's input and output, with the bounds that its controller must keep."""

    model: AnyModel
    input: int
    output: int
    period: float  # of the controller: in seconds, or in samples if the sample time is unknown
    latency: float  # the periods by which it acts late
    limits: tuple[float, float]
    max_sensitivity: float
    coverage: float
    max_jump: float

    @classmethod
    def of(
        cls,
        model: AnyModel,
        input: int | str,
        output: int | str,
        *,
        limits: Any,
        period: Any,
        max_sensitivity: float,
        coverage: float,
        max_jump: Any,
        latency: float = 0.0,
    ) -> Problem:
        """Check the arguments, and raise ValueError if the model is too poor to tune from."""
        check_number("max_sensitivity", max_sensitivity, "(1, inf)")
        check_number("coverage", coverage, "(0, 1]")
        output, input = pair_of(model, output, input)
        bounds = float(max_sensitivity), float(coverage), _max_jump(model, max_jump, input, output)
        problem = cls(
            model,
            input,
            output,
            _period(model, period),
            latency,
            _limits(model, limits, input),
            *bounds,
        )
        problem._judge()
        if isinstance(limits, str) and problem.stretches:  # keep out of a reversal at either end
            problem = replace(problem, limits=problem.stretches[0].within(problem.limits))
        return problem

    @property
    def names(self) -> tuple[str, str]:
        """Those of the input and of the output."""
        labels = labels_of(self.model)
        return labels.inputs[self.input], labels.outputs[self.output]

    @property
    def ratio(self) -> float:
        """The controller's period, in the model's samples."""
        ratio = self.period / (self.model.sample_time or 1.0)
        return 1.0 if abs(ratio - 1) < _SAME_PERIOD else ratio

    @cached_property
    def draws(self) -> list[AnyModel]:
        """The plausible models; none if the model does not know how sure it is."""
        sure = parts_of(self.model).posterior is not None
        return list(plausible_models(self.model)[:_DRAWS]) if sure else []

    @cached_property
    def stretches(self) -> tuple[Stretches, ...]:
        """Those of the input's curve and of the output's; none for a linear model."""
        if not isinstance(model := self.model, HammersteinWienerModel):
            return ()
        curves = model.input_curves + model.output_curves
        draws = curve_draws(model)
        channels = self.input, model.n_inputs + self.output
        return tuple(Stretches.of(curves[n], [x[n] for x in draws]) for n in channels)

    @cached_property
    def own(self) -> list[Plant]:
        """The estimate, as `plants` gives it."""
        return self.plants(self.model)

    @property
    def exported(self) -> list[Plant]:
        """The estimate with its feedthrough at once, as a user's own simulation may have it."""
        return [replace(x, late_feedthrough=False) for x in self.own if x.feedthrough]

    @cached_property
    def groups(self) -> list[list[Plant]]:
        """The plants of the estimate, also as exported, and then those of each plausible model."""
        return [self.own + self.exported, *map(self.plants, self.draws)]

    def plants(self, model: AnyModel) -> list[Plant]:
        """Return the pair's plant; with curves, at their steepest and at their least steep."""
        plant = Plant(
            parts_of(model).system.channel(self.output, self.input),
            self.ratio,
            self.latency,
        )
        if not isinstance(model, HammersteinWienerModel):
            return [plant]
        into = self.stretches[0].extreme_slopes(model.input_curves[self.input])
        out = self.stretches[1].extreme_slopes(model.output_curves[self.output])
        return [replace(plant, factor=x) for x in dict.fromkeys((into * out).tolist())]

    @cached_property
    def lowest(self) -> float:
        """The frequency below which the plants only hold their gain, or integrate."""
        lowest = 0.02 / max(plant.slowest for plant in self.own)
        if self.own[0].system.has_integrator:
            return min(lowest, 0.01 * self.max_jump / self.level * abs(self.own[-1].gain))
        return lowest

    @cached_property
    def level(self) -> float:
        """The widest step between two readings, or the white noise's deviation if that is more."""
        parts = parts_of(self.model)
        sensor = parts.quantizers[self.output]
        noise = parts.smoother.noises[self.output].white
        step = sensor.step or (
            0.0 if sensor.levels is None else float(np.diff(sensor.levels).max())
        )
        return max(step, noise, 1e-100)

    def noise_swing(self, controller: Response, above: float) -> float:
        """Return how far all the noise above a frequency swings the input, from trough to peak.

        Below that frequency a disturbance is for the loop to reject.
        """
        omega, variances = self._noise_spectrum
        kept = omega > above
        return _SWING * float(np.sqrt(np.abs(controller(omega[kept])) ** 2 @ variances[kept]))

    def margins(self, controller: Response) -> Margins:
        """Return the least margins on the estimate, and the crossover where it is steepest."""
        found = [margins_of(plant, controller, self.lowest) for plant in self.own + self.exported]
        peaks, gains, phases, delays, crossovers = zip(*found[: len(self.own)], strict=True)
        stable = np.isfinite([x.sensitivity for x in found]).all()
        return Margins(
            max(peaks) if stable else np.inf, min(gains), min(phases), min(delays), crossovers[0]
        )

    def refusal(self, what: str) -> ValueError:
        source, target = self.names
        return ValueError(
            f"The data do not determine the plant from {source} to {target} well enough to tune "
            f"it: {what} could be far from the estimate. Record several large steps of {source}, "
            f"up and down, and hold each until {target} has settled or ramps steadily."
        )

    def assumptions(self) -> list[str]:
        """Return what any gains for this loop assume, as sentences."""
        notes = []
        if self.model.n_inputs * self.model.n_outputs > 1:
            notes.append(
                "All other loops count as open. Closing one of them can change this plant."
            )
        if self.stretches:
            into, out = self.stretches
            ranges = into.left_out(into.curve.knots), out.left_out(out.curve.values)
            gaps = [
                f"{name} from {a:.3g} to {b:.3g}"
                for name, own in zip(self.names, ranges, strict=True)
                for a, b in own
            ]
            notes.append(
                f"The gains do not cover {' or '.join(gaps)}, where the plant may not respond, or "
                "may respond the other way. Do not hold a set point there."
                if gaps
                else "The gains suit the whole range seen, and are slow where a curve is flat."
            )
        return notes

    @cached_property
    def _noise_spectrum(self) -> tuple[Array, Array]:
        """Frequencies in radians a period, and the variance of the output's noise near each."""
        noise = parts_of(self.model).smoother.noises[self.output]
        even = np.pi * (np.arange(100) + 0.5) / 100
        if not noise.order:
            return even, np.full(len(even), noise.white**2 / len(even))
        rates = np.log(noise.poles[noise.poles.imag >= 0] + 1e-9)[:, None]
        peaks = np.abs(rates.imag) - rates.real * np.tan(np.linspace(-1.55, 1.55, 60))
        edges = np.union1d(np.geomspace(1e-6, np.pi, 200), peaks.clip(1e-6, np.pi))
        omega = (edges[1:] + edges[:-1]) / 2
        density = (
            noise.drive**2 / np.abs(np.exp(1j * omega)[:, None] - noise.poles).prod(axis=1) ** 2
        )
        variances = np.append(
            np.full(len(even), noise.white**2 / len(even)), density * np.diff(edges) / np.pi
        )
        return np.append(even, omega * self.ratio), variances

    def _judge(self) -> None:
        """Refuse or warn, by the same judgements that the model's summary prints."""
        model, (source, target) = self.model, self.names
        posterior = parts_of(model).posterior
        if not self.own[0].gain or (posterior and posterior.undetermined[self.output, self.input]):
            raise self.refusal("its gain")
        if (percent := explains_little(model, self.output)) is not None:
            raise ValueError(
                f"The plant explains only {percent:.0f}% of {target}, too little to tune from. If "
                f"{target} is a level or a position, fit with {option('integrator', True)}. "
                f"Otherwise add the inputs that are missing, or record steps of {source} that move "
                "it further."
            )
        if self.stretches and self.stretches[0].reverses:
            raise ValueError(
                f"{target} rises with {source} in one part of the range seen and falls in another, "
                "so no gains suit all of it. Tune for one operating point, with "
                f"{either('linearize(at)', '--at')}."
            )
        if posterior is None:
            message = (
                "This model does not know how sure it is, so the gains suit its estimate alone and "
                f"may be too high for the plant. Fit it again, and {refine_advice()}."
            )
        elif gains_undetermined(model)[self.output * model.n_inputs + self.input]:
            message = (
                f"The steady gain from {source} to {target} is not determined, so the gains rest "
                "on the quicker response alone. To confirm its sign, hold one step until it "
                "settles."
            )
        else:
            return
        warnings.warn(message, IdentifiabilityWarning, stacklevel=4)


def _period(model: AnyModel, given: Any) -> float:
    own = model.sample_time or 1.0
    period = own if given is None else as_seconds("period", given)
    if not _RATIOS[0] * own <= period <= _RATIOS[1] * own:
        raise ValueError(
            f"{parameter('period')} must be from {_RATIOS[0] * own:g} to {_RATIOS[1] * own:g}, for "
            f"a model that is sampled every {own:g}; got {period:g}."
        )
    return period


def _limits(model: AnyModel, given: Any, column: int) -> tuple[float, float]:
    if isinstance(given, str) and given == "auto":
        ranges = parts_of(model).input_ranges
        known = ranges is not None and np.ptp(ranges[column]) > 0
        return tuple(ranges[column].tolist()) if known and ranges is not None else (-np.inf, np.inf)
    try:
        low, high = given
        for end in low, high:
            check_number("limits", end, "[-inf, inf]")
        if low < high:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f'{parameter("limits")} must be "auto", or two numbers: the lowest input and a higher one; '
        f"got {given!r}."
    )


def _max_jump(model: AnyModel, given: Any, column: int, output: int) -> float:
    if not (isinstance(given, str) and given == "auto"):
        check_number(f'{parameter("max_jump")}, unless it is "auto",', given, "(0, inf]")
        return float(given)
    parts = parts_of(model)
    if parts.input_ranges is not None and (span := np.ptp(parts.input_ranges[column])):
        return _AUTO_JUMP * float(span)
    if parts.posterior is not None or parts.quantizers[output] != EXACT:
        warnings.warn(
            "This model does not know what range its input covered, so nothing limits how far one "
            f"level of the sensor moves that input. Give {parameter('max_jump')}, or fit the model "
            "again.",
            stacklevel=4,
        )
    return np.inf
