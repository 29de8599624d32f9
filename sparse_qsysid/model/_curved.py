"""The identified model with static curves."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.arrays import as_numbers
from .._utils.support import Array, check_number, printable
from ..curve import Curve, describe_values, flats_of
from ..exceptions import NonlinearityWarning
from ..identification.curves.smoother import CurvedSmoother
from ..identification.curves.tangent import tangent
from ..identification.posterior import Ensemble
from ..quantizer import EXACT
from ._base import Model, checked_inputs, labels_of, parts_of, plausible_models
from ._description import interval, with_interval
from ._linear import LinearModel
from ._parts import Parts


@dataclass(frozen=True, eq=False, repr=False)
class HammersteinWienerModel(Model):
    """A linear system between static curves, as an immutable value.

    ``output = output curve(linear plant(input curve(u)) + disturbance)``. Get one from
    ``estimator.model_`` after a fit with `curves`, or from `load_model`. Its `order`, `poles`,
    `delays` and `disturbance` are those of `linear`.

    Attributes
    ----------
    sample_time : float or None
        Seconds between samples, if known. Where it is not, times are in samples.
    input_names, output_names : tuple of str or None
    """

    @cached_property
    def linear(self) -> LinearModel:
        """The part between the curves, in the user's units. Its bands count their uncertainty."""
        curves = zip(self._parts.quantizers, self.output_curves, strict=True)
        sensors = tuple(sensor if curve.is_straight else EXACT for sensor, curve in curves)
        return self._as_linear(
            replace(self._parts, smoother=self._smoother.linear, quantizers=sensors)
        )

    @property
    def input_curves(self) -> tuple[Curve, ...]:
        """One for each input; straight where the data call for none."""
        return self._smoother.input_curves

    @property
    def output_curves(self) -> tuple[Curve, ...]:
        """One for each output, from the linear part to what its sensor sees. They are monotone."""
        return self._smoother.output_curves

    def simulate(self, inputs: ArrayLike, initial_state: ArrayLike | None = None) -> Array:
        """Return the output for inputs of shape (n,) or (n, n_inputs).

        `initial_state` is that of `linear`, and zero by default.
        """
        columns = zip(self.input_curves, checked_inputs(self, inputs).T, strict=True)
        inner = self.linear.simulate(
            np.column_stack([curve(u) for curve, u in columns]), initial_state
        )
        rows = zip(self.output_curves, inner.reshape(len(inner), self.n_outputs).T, strict=True)
        return np.column_stack([curve(y) for curve, y in rows]).reshape(inner.shape)

    def linearize(self, at: ArrayLike) -> LinearModel:
        """Return the linear model around the steady input `at`: a number, or one for each input.

        Its bands count the uncertainty of the curves' slopes. An integrator has no steady output,
        so the slope of its output curve is taken in the middle of the range seen.
        """
        inputs = as_numbers("at", at).ravel()
        if len(inputs) not in (1, self.n_inputs) or not np.isfinite(inputs).all():
            raise ValueError(
                f"at must be a finite number, or {self.n_inputs}: one for each input; got {at!r}."
            )
        inputs = np.broadcast_to(inputs, self.n_inputs)
        parts = self._parts
        for channel in self._smoother.far_beyond(inputs[None], np.zeros((self.n_outputs, 0))):
            curve = self.input_curves[channel]
            name = printable(labels_of(self).inputs[channel])
            warnings.warn(
                f"{name} = {inputs[channel]:g} lies far beyond the range that its curve was fitted "
                f"on, {curve.knots[0]:.4g} to {curve.knots[-1]:.4g}, so this model and its "
                "intervals are a guess. Choose a point within that range, or record there.",
                NonlinearityWarning,
                stacklevel=2,
            )
        posterior = None
        if parts.posterior is not None:
            draws = (tangent(draw, inputs) for draw in self._draws)
            posterior = Ensemble(
                tuple((x.system, x.prior) for x in draws), parts.posterior.undetermined
            )
        return self._as_linear(
            replace(parts, smoother=tangent(self._smoother, inputs), posterior=posterior)
        )

    def summary(self, coverage: float = 0.95) -> pd.DataFrame:
        """Return the figures of `linear`, then each dead band and limit, with intervals."""
        check_number("coverage", coverage, "(0, 1)")
        table = self.linear.summary(coverage)
        best = dict(self._flats(self._smoother))
        if not best:
            return table
        estimate = np.array([*best.values()])
        draws = np.array([[value for _, value in self._flats(draw)] for draw in self._draws])
        flats = np.column_stack([estimate, *interval(estimate, draws, coverage)])
        return pd.concat([table, pd.DataFrame(flats, index=[*best], columns=table.columns)])

    def __repr__(self) -> str:
        labels = labels_of(self)
        lines = ["Static curves around this", repr(self.linear)]
        names = [*labels.inputs, *labels.outputs]
        curves = [*map(repr, self.input_curves), *map(describe_values, self.output_curves)]
        lines += [printable(f"  {name}: {x}") for name, x in zip(names, curves, strict=True)]
        if self._parts.posterior is not None:
            table = self.summary()
            for name, _ in self._flats(self._smoother):
                lines.append(printable(f"  {name}: {with_interval(*table.loc[name])}"))
        return "\n".join(lines)

    @property
    def _smoother(self) -> CurvedSmoother:
        assert isinstance(self._parts.smoother, CurvedSmoother)
        return self._parts.smoother

    @cached_property
    def _draws(self) -> list[Any]:
        return [parts_of(model).smoother for model in plausible_models(self)]

    def _as_linear(self, parts: Parts) -> LinearModel:
        return LinearModel(parts, self.sample_time, self.input_names, self.output_names)

    def _flats(self, draw: CurvedSmoother) -> Iterator[tuple[str, float]]:
        """This model's dead bands and limits, where the same knots lie in `draw`."""
        labels = labels_of(self)
        curves = self.input_curves + self.output_curves, draw.input_curves + draw.output_curves
        channels = zip((*labels.inputs, *labels.outputs), *curves, strict=True)
        for place, (channel, own, drawn) in enumerate(channels):
            # A limit is given as it shows in the log: before an input's curve, after an output's.
            logged = drawn.knots if place < self.n_inputs else drawn.values
            for number, (name, first, last) in enumerate(flats_of(own)):
                low, high = drawn.knots[[first, last]].tolist()
                if name == "dead band":
                    of = f"dead band{f' {number + 1}' * bool(number)} of {channel}"
                    yield from (
                        (f"{of}, from", low),
                        (f"{of}, to", high),
                        (f"{of}, width", high - low),
                    )
                else:
                    yield f"{name} of {channel}", float(logged[first or last])


def curve_draws(model: HammersteinWienerModel) -> list[tuple[Curve, ...]]:
    """Return the input curves and then the output curves of each plausible model, if any."""
    draws = [] if parts_of(model).posterior is None else model._draws
    return [draw.input_curves + draw.output_curves for draw in draws]
