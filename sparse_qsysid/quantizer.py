"""Sensors: from outputs to readings, and from readings back to cells."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._utils.arrays import as_numbers
from ._utils.lattice import find_lattice, printed_resolution
from ._utils.support import Array, check_number

__all__ = ["Quantizer"]

_MOST_UNEVEN = 200.0
_FEW_LEVELS = 32  # recurring values that lie on no lattice are taken as levels up to this many
_MAX_BITS = 32
_MAX_LISTED = 1024  # more even levels than this are kept as their ends and their count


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
    _span: tuple[float, float, int] | None = None  # in place of many even `_levels`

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
        span = float(values[0]), float(values[-1]), len(values)
        if (
            len(values) > _MAX_LISTED
            and np.array_equal(values, np.linspace(*span))
            and np.array_equal(edges, midpoints)
        ):
            self._assign(_span=span, step=step, offset=span[0])
            return
        even = len(values) > 2 and np.abs(np.diff(values) - step).max() <= 1e-6 * step
        lattice = {"step": step, "offset": float(values[0])} if even else {}
        self._assign(_levels=tuple(values.tolist()), _thresholds=tuple(edges.tolist()), **lattice)

    @classmethod
    def uniform(cls, bits: int, saturation: float) -> Self:
        """Return the paper's sensor: ``2**bits`` even levels from `-saturation` to `saturation`."""
        check_number("bits", bits, f"[1, {_MAX_BITS}]", whole=True)
        check_number("saturation", saturation, "(0, inf)")
        return cls._even(-float(saturation), float(saturation), 2 ** int(bits))

    @classmethod
    def from_step(cls, step: float, offset: float = 0.0) -> Self:
        """Rounding to the nearest ``offset + k * step``, with no saturation."""
        check_number("step", step, "(0, inf)")
        check_number("offset", offset, "(-inf, inf)")
        return cls._exact()._with(step=float(step), offset=float(offset))

    @classmethod
    def binary(cls, threshold: float, levels: ArrayLike = (0, 1)) -> Self:
        """Return a switch that reads ``levels[1]`` above `threshold`, and else ``levels[0]``."""
        check_number("threshold", threshold, "(-inf, inf)")
        if np.shape(levels) != (2,):
            raise ValueError(f"levels must be the two readings (off, on); got {levels!r}.")
        return cls(levels, [threshold])

    @classmethod
    def infer(cls, readings: Any) -> Self:
        """Return the sensor that `readings`, one array or a list of chunks, appear to come from.

        It is a lattice if there is one, even when printed to few decimals or with levels
        skipped; else a few uneven levels; else exact. The lowest and highest cells seen are
        open, as they may be saturated; a fit keeps an end open only on evidence.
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
        values = values[first]
        counts = np.add.reduceat(counts, np.flatnonzero(first))
        few = 2 <= len(values) <= _FEW_LEVELS and counts.sum() >= 3 * len(values)
        if lattice := find_lattice(values, every_level_seen=few):
            return cls._exact()._with(step=lattice[0], offset=lattice[1], _seen=seen)
        # Levels may be uneven, but not by so much: that is a fine sensor which mostly sat still.
        few = few and bool(np.diff(values).max() < _MOST_UNEVEN * np.diff(values).min())
        sensor = cls(values) if few or len(values) == 2 < counts.sum() else cls._exact()
        return sensor._with(_seen=seen)

    @property
    def levels(self) -> Array | None:
        if self._span is not None:
            return np.linspace(*self._span)
        return None if self._levels is None else np.array(self._levels)

    @property
    def thresholds(self) -> Array | None:
        if self._span is not None:
            levels = np.linspace(*self._span)
            return (levels[1:] + levels[:-1]) / 2
        return None if self._thresholds is None else np.array(self._thresholds)

    def quantize(self, outputs: ArrayLike) -> Array:
        """Return the reading for each output. NaN stays NaN."""
        values = as_numbers("outputs", outputs)
        if self._levels is not None:
            cell = np.searchsorted(np.array(self._thresholds), values)
            return np.where(np.isnan(values), np.nan, np.array(self._levels)[cell])
        if self._seen is not None and self._saturates is not None:
            values = np.clip(values, *np.where(self._saturates, self._seen, [-np.inf, np.inf]))
        return self._nearest_level(values)

    def __call__(self, outputs: ArrayLike) -> Array:
        """Return the same as `quantize`."""
        return self.quantize(outputs)

    def cells(self, readings: ArrayLike) -> tuple[Array, Array]:
        """Return the lower and upper bound on the output that each reading implies.

        A missing reading bounds nothing: its cell is the whole line. A reading that is not a
        level of a given sensor raises ValueError.
        """
        values = as_numbers("readings", readings)
        check_levels(self, values, "readings")
        sensor = admitting(self, values)
        if sensor._levels is not None:
            edges = np.array([-np.inf, *(sensor._thresholds or ()), np.inf])
            cell = _nearest_of(np.array(sensor._levels), values)
            lower, upper = edges[cell], edges[cell + 1]
        else:
            levels, half = as_levels(sensor, values), (self.step or 0) / 2
            lower, upper = levels - half, levels + half
            if ends := self._span or (may_saturate(self) and self._seen):
                open_below, open_above = sensor._saturates or (True, True)
                lower = np.where(open_below & (values < ends[0] + half), -np.inf, lower)
                upper = np.where(open_above & (values > ends[1] - half), np.inf, upper)
        missing = np.isnan(values)
        return np.where(missing, -np.inf, lower), np.where(missing, np.inf, upper)

    def __repr__(self) -> str:
        listed = self._levels or ()
        if self._span is not None or (self.step is not None and len(listed) > 4):
            low, high, count = self._span or (listed[0], listed[-1], len(listed))
            text = f"{count} levels from {low:g} to {high:g}, step {self.step:g}"
        elif self._levels is not None:
            levels, thresholds = (
                ", ".join(f"{value:g}" for value in values or ())
                for values in (self._levels, self._thresholds)
            )
            text = f"levels=[{levels}], thresholds=[{thresholds}]"
        elif self.step is None:
            text = "exact"
        else:  # in full, since a rounded step drifts off the levels when it is passed back
            text = f"step={self.step:.15g}, offset={self.offset:.15g}"
        return f"Quantizer({text})"

    @classmethod
    def _exact(cls) -> Self:
        return cls.__new__(cls)._assign()

    @classmethod
    def _even(cls, low: float, high: float, count: int) -> Self:
        if count <= _MAX_LISTED:
            return cls(np.linspace(low, high, count))
        step = (high - low) / (count - 1)
        return cls._exact()._with(_span=(low, high, count), step=step, offset=low)

    def _assign(self, **fields: Any) -> Self:
        blank = dict.fromkeys(self.__dataclass_fields__)
        self.__dict__.update(blank | fields)
        return self

    def _with(self, **fields: Any) -> Self:
        return type(self).__new__(type(self))._assign(**(self.__dict__ | fields))

    def _nearest_level(self, values: Array) -> Array:
        if self._levels is not None:
            levels = np.array(self._levels)
            return np.where(np.isnan(values), np.nan, levels[_nearest_of(levels, values)])
        if self.step is None or self.offset is None:
            return values.copy()
        index = np.ceil((values - self.offset) / self.step - 0.5)
        if self._span is not None:
            index = np.clip(index, 0, self._span[2] - 1)
        return self.offset + self.step * index

    def _strays(self, readings: Array) -> Array:
        """Mask of the readings that are no level, allowing for how they were printed."""
        if self._levels is None and self.step is None:
            return np.zeros(readings.shape, dtype=bool)
        spacing = self.step or float(np.diff(np.array(self._levels)).min())
        error = np.abs(readings - self._nearest_level(readings))
        strays = error > 1e-4 * spacing + np.minimum(2e-7 * np.abs(readings), 0.05 * spacing)
        if strays.any():
            values = np.unique(readings[~np.isnan(readings)])
            allowed = 0.6 * printed_resolution(values)
            allowed = min(allowed, (0.05 if self._seen is None else 0.3) * spacing)
            if self._seen is None and self.step and (error > allowed).any():
                # What inference would accept must be accepted when its result is passed back.
                own = find_lattice(values, every_level_seen=False)
                allowed = 0.3 * spacing if own and abs(own[0] / self.step - 1) < 1e-3 else allowed
            strays &= error > allowed
        return strays


def _nearest_of(levels: Array, values: Array) -> Array:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


# What the rest of the package needs of a sensor, kept out of its public members.

EXACT = Quantizer._exact()


def rejects(sensor: Quantizer, readings: Array) -> Array:
    """Mask of the readings that a given sensor cannot give; an inferred one accepts all."""
    return sensor._strays(readings) if sensor._seen is None else np.zeros(readings.shape, bool)


def check_levels(sensor: Quantizer, readings: Array, name: str) -> None:
    if (strays := rejects(sensor, readings)).any():
        raise ValueError(
            f"{name} holds {readings[strays][0]:.10g} at row {np.flatnonzero(strays)[0]}, "
            f"which is not a level of {sensor!r}. Check the sensor and the units, or leave "
            "the sensor to be inferred."
        )


def as_levels(sensor: Quantizer, readings: Array) -> Array:
    """Return each reading as the level that it stands for, and a stray one as itself."""
    return np.where(sensor._strays(readings), readings, sensor._nearest_level(readings))


def admitting(sensor: Quantizer, readings: Array) -> Quantizer:
    """Return an inferred sensor, corrected by readings that it was thought unable to give."""
    if sensor._seen is None or not len(present := readings[~np.isnan(readings)]):
        return sensor
    if sensor._levels is not None:
        new = present[sensor._strays(present)]
        if not len(new):
            return sensor
        return Quantizer(np.union1d(sensor._levels, new))._with(_seen=sensor._seen)
    half = (sensor.step or 0) / 2
    within = present.min() > sensor._seen[0] - half, present.max() < sensor._seen[1] + half
    if sensor._saturates is None and all(within):
        return sensor
    return with_saturation(sensor, *np.logical_and(sensor._saturates or True, within))


def may_saturate(sensor: Quantizer) -> bool:
    """Return whether this is an inferred lattice, whose ends are a guess."""
    return sensor._seen is not None and sensor._levels is None and sensor.step is not None


def with_saturation(sensor: Quantizer, below: bool, above: bool) -> Quantizer:
    return sensor._with(_saturates=(bool(below), bool(above)))


def finest_spacing(sensor: Quantizer) -> float | None:
    """Between two levels; None for an exact sensor."""
    return sensor.step or (None if sensor._levels is None else float(np.diff(sensor._levels).min()))


def sensor_to_dict(sensor: Quantizer) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in asdict(sensor).items()}


def sensor_from_dict(fields: dict[str, Any]) -> Quantizer:
    sensor = EXACT
    if fields["span"] is not None:
        low, high = _increasing("span", fields["span"][:2]).tolist()
        check_number("span", fields["span"][2], f"[2, {2**_MAX_BITS}]", whole=True)
        sensor = Quantizer._even(low, high, fields["span"][2])
    elif fields["levels"] is not None:
        sensor = Quantizer(fields["levels"], fields["thresholds"])
    elif fields["step"] is not None:
        sensor = Quantizer.from_step(fields["step"], fields["offset"])
    if fields["seen"] is not None:
        low, high = as_numbers("seen", fields["seen"]).tolist()
        sensor = sensor._with(_seen=(low, high))
    return sensor if fields["saturates"] is None else with_saturation(sensor, *fields["saturates"])


def _increasing(name: str, values: ArrayLike) -> Array:
    array = as_numbers(name, values)
    if array.ndim != 1 or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(
            f"{name} must be finite numbers in strictly increasing order; got {values!r}."
        )
    return array
