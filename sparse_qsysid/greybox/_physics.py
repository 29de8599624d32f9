"""A user's equations, and a prior on their constants."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .._utils.support import Array

_DECADE = math.log(10)
_LOGISTIC = 1.7  # the deviation of a normal variable whose logistic function is nearly uniform


class PhysicsError(ValueError):
    """The equations gave no stable plant for some constants."""


class Unknown(NamedTuple):
    """A constant, as a function of a standard normal coordinate."""

    name: str
    centre: float
    scale: float
    sign: float  # of a constant whose logarithm is fitted, and otherwise 0
    bounded: bool = False

    @classmethod
    def of(cls, name: Any, guess: Any) -> Unknown:
        """Return a log-normal prior for a rough value, and a nearly flat one for (low, high)."""
        numbers = list(guess) if isinstance(guess, tuple | list | np.ndarray) else [guess]
        if isinstance(name, str) and all(isinstance(x, Real) and math.isfinite(x) for x in numbers):
            match [float(x) for x in numbers]:
                case [value] if value:
                    return cls(name, math.log(abs(value)), _DECADE, math.copysign(1, value))
                case [low, high] if 0 < low < high:
                    return cls(name, math.log(low), math.log(high / low), 1.0, bounded=True)
                case [low, high] if low < high:
                    return cls(name, low, high - low, 0.0, bounded=True)
        raise ValueError(
            f"guess[{name!r}] must be a number other than 0, or (low, high) with low < high; got "
            f"{guess!r}. To fix a constant, write it into the function."
        )

    def share(self, coordinate: Any) -> Any:
        """Return how far a bounded constant is from its lower bound to its upper one."""
        return expit(_LOGISTIC * coordinate)

    def value(self, coordinate: Any) -> Any:
        linear = self.centre + self.scale * (self.share(coordinate) if self.bounded else coordinate)
        return self.sign * np.exp(linear) if self.sign else linear


@dataclass(frozen=True)
class Physics:
    """``dx/dt = A x + B u`` and ``y = C x + D u + intercept``, as functions of the unknowns.

    The last of `unknowns` are the intercepts, if there are any.
    """

    function: Callable[..., Any]
    unknowns: tuple[Unknown, ...]
    shape: tuple[int, int]  # of D
    n_intercepts: int = 0
    units: Mapping[str, str] = field(default_factory=dict)
    report: Callable[[dict[str, Any]], dict[str, Any]] = dict  # adds what follows from constants
    starts_cold: bool = False  # at rest under no input, rather than under a chunk's first

    def constants(self, coordinates: Array) -> dict[str, Any]:
        """Return each unknown's value, or its values for a row of coordinates."""
        pairs = zip(self.unknowns, coordinates, strict=True)
        return {unknown.name: unknown.value(x) for unknown, x in pairs}

    def matrices(self, coordinates: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return A, B, C, D and the intercepts, or raise a `PhysicsError`."""
        values = [(name, float(x)) for name, x in self.constants(coordinates).items()]
        split = len(values) - self.n_intercepts
        try:
            A, B, C, D = _checked(self.function(**dict(values[:split])), *self.shape)
        except Exception as error:  # a user's function may raise anything
            given = ", ".join(f"{name}={x:.4g}" for name, x in values[:split])
            kind = f"{type(error).__name__}: " * (not isinstance(error, PhysicsError))
            raise PhysicsError(f"system({given}) failed. {kind}{error}") from error
        return A, B, C, D, np.array([x for _, x in values[split:]] or [0.0] * len(C))


def _checked(result: Any, n_outputs: int, n_inputs: int) -> list[Array]:
    if not isinstance(result, tuple | list) or len(result) not in (3, 4):
        raise PhysicsError("It must return the matrices A, B, C and perhaps D.")
    if any(np.iscomplexobj(x) for x in result):
        raise PhysicsError("Its matrices must be real.")
    matrices = [np.array(x, dtype=float) for x in (*result, np.zeros((n_outputs, n_inputs)))[:4]]
    order = len(np.atleast_1d(matrices[0]))
    shapes = (order, order), (order, n_inputs), (n_outputs, order), (n_outputs, n_inputs)
    for name, matrix, shape in zip("ABCD", matrices, shapes, strict=True):
        is_vector = matrix.ndim < 2 and 1 in shape and matrix.size == math.prod(shape)
        if not order or (matrix.shape != shape and not is_vector):
            raise PhysicsError(
                f"{name} has the shape {matrix.shape}, and must have {shape} for {order} "
                f"state(s), {n_inputs} input(s) and {n_outputs} output(s)."
            )
        if not np.isfinite(matrix).all():
            raise PhysicsError(f"{name} holds NaN or infinity.")
    matrices = [x.reshape(shape) for x, shape in zip(matrices, shapes, strict=True)]
    poles = np.linalg.eigvals(matrices[0])
    if not poles.real.max() < -1e-13 * np.abs(poles).max():
        raise PhysicsError(
            "The plant is not stable: each eigenvalue of A must have a negative real part. Check "
            "the signs, and give an integrator a small leak."
        )
    return matrices
