"""Sensors: from outputs to readings, and from readings back to cells."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._lattice import find_lattice, printed_resolution
from ._support import Array, check_number
from .chunks import as_numbers

__all__ = ["Quantizer"]

_FEW_LEVELS = 32
_MAX_BITS = 20


@dataclass(frozen=True, init=False, repr=False)
class Quantizer:
    """A monotone sensor, as an immutable value.

    Parameters
    ----------
    levels : array-like of shape (n_levels,)
        The readings that the sensor can give, in increasing order.
    thresholds : array-like of shape (n_levels - 1,), optional
        The outputs at which it switches from one level to the next; by default the midpoints.
        The end cells are open, and an output on a threshold reads as the lower level.

    Attributes
    ----------
    levels, thresholds : ndarray or None
        As above. None for a sensor that rounds without limit, and for an exact one.
    step, offset : float or None
        The levels are ``offset + k * step``. None unless they are evenly spaced.

    Examples
    --------
    >>> sensor = Quantizer([-1, 0, 2])
    >>> sensor.quantize([-5.0, 0.3, 1.2])
    array([-1.,  0.,  2.])
    >>> sensor.cells([0, 2])
    (array([-0.5,  1. ]), array([ 1., inf]))
    """

    _levels: tuple[float, ...] | None
    _thresholds: tuple[float, ...] | None
    step: float | None
    offset: float | None
    _seen: tuple[float, float] | None  # the extreme readings, if the sensor was inferred from them
    _saturates: tuple[bool, bool] | None  # whether it stops at each of those, once a fit has told

    def __init__(self, levels: ArrayLike, thresholds: ArrayLike | None = None) -> None:
        values = _increasing("levels", levels)
        if len(values) < 2:
            raise ValueError(f"levels must hold at least 2 values; got {len(values)}.")
        midpoints = (values[1:] + values[:-1]) / 2
        edges = midpoints if thresholds is None else _increasing("thresholds", thresholds)
        if len(edges) != len(midpoints):
            raise ValueError(
                f"thresholds must hold one value fewer than levels, {len(midpoints)}; "
                f"got {len(edges)}."
            )
        step = float(values[-1] - values[0]) / len(midpoints)
        even = len(values) > 2 and np.abs(np.diff(values) - step).max() <= 1e-6 * step
        lattice = {"step": step, "offset": float(values[0])} if even else {}
        self._assign(_levels=tuple(values.tolist()), _thresholds=tuple(edges.tolist()), **lattice)

    @classmethod
    def uniform(cls, bits: int, saturation: float) -> Self:
        """The paper's sensor: ``2**bits`` even levels from `-saturation` to `saturation`."""
        check_number("bits", bits, f"[1, {_MAX_BITS}]", whole=True)
        check_number("saturation", saturation, "(0, inf)")
        return cls(np.linspace(-saturation, saturation, 2 ** int(bits)))

    @classmethod
    def from_step(cls, step: float, offset: float = 0.0) -> Self:
        """Rounding to the nearest ``offset + k * step``, with no saturation."""
        check_number("step", step, "(0, inf)")
        check_number("offset", offset, "(-inf, inf)")
        return cls._exact()._with(step=float(step), offset=float(offset))

    @classmethod
    def binary(cls, threshold: float, levels: ArrayLike = (0, 1)) -> Self:
        """A switch that reads ``levels[1]`` above `threshold` and ``levels[0]`` otherwise."""
        check_number("threshold", threshold, "(-inf, inf)")
        if np.shape(levels) != (2,):
            raise ValueError(f"levels must be the two readings (off, on); got {levels!r}.")
        return cls(levels, [threshold])

    @classmethod
    def infer(cls, readings: Any) -> Self:
        """The sensor that `readings`, one array or a list of chunks, appear to come from.

        It is a lattice if there is one, even when printed to few decimals or with levels
        skipped; else a few uneven levels; else exact. The lowest and highest cells seen are
        open, as they may be saturated; a fit closes each that proves not to be.
        Levels that were not seen are accepted later.

        Examples
        --------
        >>> Quantizer.infer([20.25, 20.5, 21.25, 20.75, 22.0]).step
        0.25
        """
        chunks = readings if isinstance(readings, list | tuple) else [readings]
        values = np.concatenate(
            [as_numbers("readings", c).ravel() for c in chunks] or [np.zeros(0)]
        )
        values, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if not len(values) or np.isinf(values).any():
            raise ValueError("readings must hold at least one number, and no infinity.")
        seen = float(values[0]), float(values[-1])
        # Values that differ by rounding alone are one level.
        first = np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values).max()
        values, counts = values[first], np.add.reduceat(counts, np.flatnonzero(first))
        few = 2 <= len(values) <= _FEW_LEVELS and counts.sum() >= 3 * len(values)
        if lattice := find_lattice(values, every_level_seen=few):
            return cls._exact()._with(step=lattice[0], offset=lattice[1], _seen=seen)
        sensor = cls(values) if few or len(values) == 2 < counts.sum() else cls._exact()
        return sensor._with(_seen=seen)

    @property
    def levels(self) -> Array | None:
        return None if self._levels is None else np.array(self._levels)

    @property
    def thresholds(self) -> Array | None:
        return None if self._thresholds is None else np.array(self._thresholds)

    def quantize(self, outputs: ArrayLike) -> Array:
        """The reading for each output. NaN stays NaN."""
        values = as_numbers("outputs", outputs)
        if self._levels is not None:
            cell = np.searchsorted(np.array(self._thresholds), values)
            return np.where(np.isnan(values), np.nan, np.array(self._levels)[cell])
        if self._seen is not None and self._saturates is not None:
            values = np.clip(values, *np.where(self._saturates, self._seen, [-np.inf, np.inf]))
        return self._nearest_level(values)

    def __call__(self, outputs: ArrayLike) -> Array:
        """The same as `quantize`."""
        return self.quantize(outputs)

    def cells(self, readings: ArrayLike) -> tuple[Array, Array]:
        """The lower and upper bound on the output that each reading implies.

        A missing reading bounds nothing: its cell is the whole line. A reading that is not a
        level of a given sensor raises ValueError.
        """
        values = as_numbers("readings", readings)
        self._check_levels(values, "readings")
        sensor = self._admitting(values)
        levels = sensor._as_levels(values)
        if sensor._levels is not None:
            edges = np.array([-np.inf, *(sensor._thresholds or ()), np.inf])
            cell = np.searchsorted(np.array(sensor._levels[:-1]), levels)
            lower, upper = edges[cell], edges[cell + 1]
        else:
            half = (self.step or 0) / 2
            lower, upper = levels - half, levels + half
            if self._may_saturate and self._seen is not None:
                open_below, open_above = sensor._saturates or (True, True)
                lower = np.where(open_below & (values < self._seen[0] + half), -np.inf, lower)
                upper = np.where(open_above & (values > self._seen[1] - half), np.inf, upper)
        missing = np.isnan(values)
        return np.where(missing, -np.inf, lower), np.where(missing, np.inf, upper)

    def __repr__(self) -> str:
        if self._levels is not None and self.step is not None and len(self._levels) > 4:
            text = f"{len(self._levels)} levels from {self._levels[0]:g} to {self._levels[-1]:g}"
            text += f", step {self.step:g}"
        elif self._levels is not None:
            levels, thresholds = (
                ", ".join(f"{value:g}" for value in values or ())
                for values in (self._levels, self._thresholds)
            )
            text = f"levels=[{levels}], thresholds=[{thresholds}]"
        else:
            text = (
                "exact" if self.step is None else f"step={self.step:.5g}, offset={self.offset:.5g}"
            )
        return f"Quantizer({text})"

    @classmethod
    def _exact(cls) -> Self:
        return cls.__new__(cls)._assign()

    def _assign(self, **fields: Any) -> Self:
        blank = dict.fromkeys(self.__dataclass_fields__)
        self.__dict__.update(blank | fields)
        return self

    def _with(self, **fields: Any) -> Self:
        return type(self).__new__(type(self))._assign(**(self.__dict__ | fields))

    def _nearest_level(self, values: Array) -> Array:
        if self._levels is not None:
            levels = np.array(self._levels)
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
            return np.where(np.isnan(values), np.nan, nearest)
        if self.step is None or self.offset is None:
            return values.copy()
        return self.offset + self.step * np.ceil((values - self.offset) / self.step - 0.5)

    def _strays(self, readings: Array) -> Array:
        """Mask of the readings that are no level, allowing for how they were printed."""
        if self._levels is None and self.step is None:
            return np.zeros(readings.shape, dtype=bool)
        spacing = self.step or float(np.diff(np.array(self._levels)).min())
        error = np.abs(readings - self._nearest_level(readings))
        strays = error > 1e-4 * spacing + np.minimum(2e-7 * np.abs(readings), 0.05 * spacing)
        if strays.any():
            rounding = printed_resolution(np.unique(readings[~np.isnan(readings)]))
            strays &= error > min(0.6 * rounding, (0.05 if self._seen is None else 0.3) * spacing)
        return strays

    def _rejects(self, readings: Array) -> Array:
        """Mask of the strays, if this sensor was given; an inferred one accepts all."""
        return self._strays(readings) & (self._seen is None)

    def _check_levels(self, readings: Array, name: str) -> None:
        if (strays := self._rejects(readings)).any():
            raise ValueError(
                f"{name} holds {readings[strays][0]:.10g} at row {np.flatnonzero(strays)[0]}, "
                f"which is not a level of {self!r}. Check the sensor and the units, or leave "
                "the sensor to be inferred."
            )

    def _as_levels(self, readings: Array) -> Array:
        """Each reading as the level that it stands for; a stray one as itself."""
        return np.where(self._strays(readings), readings, self._nearest_level(readings))

    def _admitting(self, readings: Array) -> Quantizer:
        """An inferred sensor, corrected by readings that it was thought unable to give."""
        present = readings[~np.isnan(readings)]
        if self._seen is None or not len(present):
            return self
        if self._levels is not None:
            new = present[self._strays(present)]
            return (
                Quantizer(np.union1d(self._levels, new))._with(_seen=self._seen)
                if len(new)
                else self
            )
        half = (self.step or 0) / 2
        within = present.min() > self._seen[0] - half, present.max() < self._seen[1] + half
        if self._saturates is None and all(within):
            return self
        return self._with(
            _saturates=tuple(np.logical_and(self._saturates or True, within).tolist())
        )

    @property
    def _may_saturate(self) -> bool:
        """Whether this is an inferred lattice, whose ends are a guess."""
        return self._seen is not None and self._levels is None and self.step is not None

    def _to_dict(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in asdict(self).items()}

    @classmethod
    def _from_dict(cls, fields: dict[str, Any]) -> Quantizer:
        if fields["levels"] is not None:
            sensor = cls(fields["levels"], fields["thresholds"])
        elif fields["step"] is not None:
            sensor = cls.from_step(fields["step"], fields["offset"])
        else:
            sensor = cls._exact()
        if fields["seen"] is not None:
            low, high = as_numbers("seen", fields["seen"]).tolist()
            sensor = sensor._with(_seen=(low, high))
        if fields["saturates"] is not None:
            low, high = map(bool, fields["saturates"])
            sensor = sensor._with(_saturates=(low, high))
        return sensor


def _increasing(name: str, values: ArrayLike) -> Array:
    array = as_numbers(name, values)
    if array.ndim != 1 or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(
            f"{name} must be finite numbers in strictly increasing order; got {values!r}."
        )
    return array
