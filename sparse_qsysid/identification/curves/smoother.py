"""Running a fixed system between its curves, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..._utils.support import Array
from ...curve import Curve, slope_at
from ..reconstruction import Reconstruction, Smoother
from ..records import Records
from .shape import Shapes

_FAR = 0.2  # of a curve's range, by which data may go beyond it unremarked


@dataclass(frozen=True, eq=False)
class CurvedSmoother(Smoother):
    """Takes and gives what the sensors see; all that it inherits is about the linear part.

    `root` turns standard normal numbers into a step of the `shapes`. Its first columns take those
    that draw the linear model from the first component of its posterior.
    """

    shapes: Shapes = field(kw_only=True)
    root: Array = field(kw_only=True)

    @classmethod
    def around(cls, linear: Smoother, shapes: Shapes, root: Array) -> CurvedSmoother:
        return cls(*(getattr(linear, x.name) for x in fields(Smoother)), shapes=shapes, root=root)

    @cached_property
    def linear(self) -> Smoother:
        return Smoother(*(getattr(self, x.name) for x in fields(Smoother)))

    @cached_property
    def input_curves(self) -> tuple[Curve, ...]:
        return tuple(shape.curve for shape in self.shapes.channels[: self.shapes.n_inputs])

    @cached_property
    def output_curves(self) -> tuple[Curve, ...]:
        return tuple(
            Curve(*shape.points[::-1]) for shape in self.shapes.channels[self.shapes.n_inputs :]
        )

    def __call__(
        self,
        data: Records,
        suspects: Array,
        *,
        agree: bool = False,
        steady: bool = False,
        with_variance: bool = False,
    ) -> Reconstruction:
        # There is nothing to agree with: the bounds are those that this very reconstruction met.
        found = self.linear(
            self.shapes.apply(data), suspects, steady=steady, with_variance=with_variance
        )
        variance = (
            found.variance
            if found.variance is None
            else self._variance(found.output, found.variance)
        )
        return found._replace(
            plant=self._seen(found.plant), output=self._seen(found.output), variance=variance
        )

    def from_rest(
        self, data: Records, suspects: Array, before: Array, agree: bool
    ) -> Reconstruction:
        before = np.broadcast_to(before, (data.n_chunks, data.n_inputs))
        pairs = zip(self.input_curves, before.T, strict=True)
        before = np.column_stack([curve(column) for curve, column in pairs])
        found = self.linear.from_rest(self.shapes.apply(data), suspects, before, agree=False)
        return found._replace(plant=self._seen(found.plant), output=self._seen(found.output))

    def from_start(self, data: Records, steady: bool) -> tuple[Array, Array]:
        output, variance = self.linear.from_start(self.shapes.apply(data), steady)
        return self._seen(output), self._variance(output, variance)

    def linear_view(self, data: Records, found: Reconstruction) -> tuple[Records, Reconstruction]:
        shapes = self.shapes.channels[self.shapes.n_inputs :]
        plant, output = (
            np.array([shape(row) for shape, row in zip(shapes, rows, strict=True)])
            for rows in (found.plant, found.output)
        )
        return self.shapes.apply(data), found._replace(plant=plant, output=output)

    def drawn(self, linear: Smoother, shared: Array | None, rng: np.random.RandomState) -> Smoother:
        normal: Array = rng.normal(size=(self.root.shape[1],))
        if shared is not None:
            normal[: len(shared)] = shared
        return self.around(linear, self.shapes.moved(self.root @ normal), self.root[:, :0])

    def far_beyond(self, inputs: Array, outputs: Array) -> list[int]:
        far = []
        for n, (shape, values) in enumerate(
            zip(self.shapes.channels, (*inputs.T, *outputs), strict=True)
        ):
            margin = _FAR * (shape.high - shape.low)
            beyond = (values < shape.low - margin) | (values > shape.high + margin)
            if shape.size and beyond.any():
                far.append(n)
        return far

    def _seen(self, outputs: Array) -> Array:
        return np.array(
            [curve(row) for curve, row in zip(self.output_curves, outputs, strict=True)]
        )

    def _variance(self, outputs: Array, variances: Array) -> Array:
        pairs = zip(self.output_curves, outputs, strict=True)
        return variances * np.array([slope_at(curve, row) for curve, row in pairs]) ** 2


def in_user_units(shapes: Shapes, offsets: Array, units: Array) -> Shapes:
    """Return the shapes in the user's units. Only their ends change."""
    channels = (
        replace(x, low=float(offset + unit * x.low), high=float(offset + unit * x.high))
        for x, offset, unit in zip(shapes.channels, offsets, units, strict=True)
    )
    return replace(shapes, channels=tuple(channels))
