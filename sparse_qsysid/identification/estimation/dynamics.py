"""The part of a model that its output is not linear in: the poles, and how outputs see them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ...poles import PoleRegion, confine, order_of, with_conjugates
from ..basis import direct_sum, identity, realize, stein
from .factors import Factors

# The output for a unit state of an integrator. Like a mode with a time constant of 800 samples,
# so that the priors on the states and on B suit both.
INTEGRATOR_SCALE = 0.05


class Tangents(NamedTuple):
    """What a small step in each coordinate of `Dynamics` does."""

    injections: Array  # (pole coordinates, order): A changes by injection @ probe
    in_span: Array  # (coordinates, order, order): the part that a change of B and x0 could imitate


class Dynamics:
    """A pair (A, C) with A'A + C'C = I, so that a state's squared norm is its output's energy.

    `mixing` is C in the basis of `modes`, and None for one output, which is that basis's own.
    `level` is the direction in which an integrator shows in the outputs; its state comes last.
    The coordinates are those of the poles' `Factors`, and then C if there are several outputs.
    """

    def __init__(self, modes: Array, mixing: Array | None = None, level: Array | None = None):
        self.modes, self.mixing, self.level = modes, mixing, level
        self.basis = A, probe = realize(modes)
        self.n_stable = size = len(probe)
        self.order = size + (level is not None)
        # `to_basis` takes a state to the basis of the modes; triangular, to keep A so.
        C, self.to_basis, self._from_basis = probe[None], None, None
        if mixing is not None:
            gramian = stein(A.T, mixing.T @ mixing, A)
            gramian += 1e-13 * np.trace(gramian) * np.eye(size) + 1e-300 * np.eye(size)
            root = self._from_basis = np.linalg.cholesky(gramian).T
            inverse = self.to_basis = np.linalg.inv(root)
            A, C, probe = root @ A @ inverse, mixing @ inverse, probe @ inverse
        self.stable = A, C
        if level is not None:
            A = direct_sum(A, identity(1))
            C = np.c_[C, INTEGRATOR_SCALE * level]
            probe = np.append(probe, 0)
        self.A, self.C, self.probe = A, np.ascontiguousarray(C), probe

    @classmethod
    def static(cls, n_outputs: int, integrator: bool) -> Dynamics:
        """Return the dynamics with no stable pole."""
        mixing = np.zeros((n_outputs, 0)) if n_outputs > 1 else None
        level = np.full(n_outputs, n_outputs**-0.5) if integrator else None
        return cls(np.zeros(0, dtype=complex), mixing, level)

    @classmethod
    def of_one_output(cls, modes: Array, integrator: bool) -> Dynamics:
        """Return the dynamics of these poles for a single output, which sees all of them."""
        return cls(modes, None, np.ones(1) if integrator else None)

    @property
    def n_coordinates(self) -> int:
        return self.n_stable + (0 if self.mixing is None else self.C.size)

    @property
    def n_free(self) -> int:
        """The coordinates that change the model: the scale of each state is B's as well."""
        return self.n_stable + (len(self.C) - 1) * self.order

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.modes)

    @cached_property
    def tangents(self) -> Tangents:
        (A, C), size = self.stable, self.n_stable
        injections, in_span = self.factors.slopes(*self.basis)
        if self.mixing is not None:
            # Projecting the changed free responses on the old ones is then a Stein equation.
            injections = self._own(injections)
            by_pole = injections.dot(A)[:, :, None] * self.probe[:size]
            by_row = C[:, None, :, None] * np.eye(self.order, size)[:, None]
            terms = np.concatenate([by_pole, by_row.reshape(self.C.size, size, size)])
            in_span = stein(A.T, terms, A)
        if self.level is not None:
            injections = direct_sum(injections, np.zeros((0, 1)))
            stable = in_span
            in_span = np.zeros((len(stable), self.order, self.order))
            in_span[:, :size, :size] = stable
            if self.mixing is not None:
                in_span[size + size :: self.order, -1, -1] = self.level / INTEGRATOR_SCALE
        return Tangents(injections, in_span)

    @cached_property
    def settling(self) -> Array:
        """The matrix from a held drive to the state that it settles at; 0 for an integrator."""
        size, settling = self.n_stable, np.zeros(self.A.shape)
        settling[:size, :size] = np.linalg.inv(identity(size) - self.stable[0])
        return settling

    @cached_property
    def without_zeros(self) -> Array:
        """The projection of B on the one direction that gives a constant numerator."""
        denominator = np.zeros(self.A.shape)
        for coefficient in np.poly(with_conjugates(self.modes)).real[::-1]:
            denominator = denominator @ self.A.T + coefficient * identity(self.order)
        direction = np.linalg.solve(denominator, self.probe)
        return np.outer(direction, direction) / (direction @ direction)

    @property
    def rescalings(self) -> Array:
        """Orthonormal rows: the changes of C that only rescale its modes, which B then undoes."""
        found, change = np.zeros((0, self.C.size)), self.C.ravel()
        for _ in range(self.order):  # Arnoldi's process on C, CA, CAA and so on
            for _ in range(2):
                change = change - found.T @ (found @ change)
            found = np.vstack([found, change / max(np.linalg.norm(change), 1e-300)])
            change = (found[-1].reshape(self.C.shape) @ self.A).ravel()
        return found

    def moved(self, step: Array, region: PoleRegion) -> Dynamics:
        size = self.n_stable
        modes = confine(region, self.factors.moved(step[:size]))
        if self.mixing is None:
            return Dynamics(modes, None, self.level)
        injection = self._own(self.factors.injection(*self.basis, step[:size]))
        C = self.C + step[size:].reshape(self.C.shape)
        probe = self.probe[:size]
        level = None if self.level is None else C[:, -1] / np.linalg.norm(C[:, -1])
        A = self.stable[0] + np.outer(injection, probe)
        return _through_probe(modes, A, C[:, :size], probe, level)

    def with_modes(self, modes: Array) -> Dynamics:
        """Other poles, each seen by the outputs as the nearest of the present ones are."""
        if self.mixing is None:
            return Dynamics(modes, None, self.level)
        A, row = realize(modes)
        overlap = stein(self.basis[0].T, np.outer(self.basis[1], row), A)
        return Dynamics(modes, self.mixing @ overlap, self.level)

    def extended(self, modes: Array, directions: Array) -> Dynamics:
        """Return the dynamics with more modes, which the outputs see along `directions`."""
        modes = np.concatenate([self.modes, modes])
        mixing = self.mixing
        if mixing is not None:
            A, row = realize(modes)
            for mode, direction in zip(modes[len(self.modes) :], directions, strict=True):
                size = mixing.shape[1]
                end = size + 1 + bool(mode.imag)
                shape = np.linalg.svd(A[:end, :end] - mode * np.eye(end))[2][-1].conj()
                wanted = direction * (row[:end] @ shape) - mixing @ shape[:size]
                known, right = (np.array([x.real, x.imag]) for x in (shape[size:], wanted))
                added = np.linalg.lstsq(known, right, rcond=None)[0].T
                # A pole that is already there has no shape of its own to be seen in.
                usable = np.linalg.norm(shape[size:]) > 1e-6
                mixing = np.c_[mixing, added if usable else np.outer(direction.real, row[size:end])]
        return Dynamics(modes, mixing, self.level)

    def truncated(self, directions: Array, region: PoleRegion) -> Dynamics:
        """Cut to orthonormal `directions` of the stable state. Stable, as A is a contraction."""
        A = directions.T @ self.stable[0] @ directions
        poles = np.linalg.eigvals(A).astype(complex)
        modes = confine(region, poles[poles.imag >= 0])
        if self.mixing is None:
            return Dynamics(modes, None, self.level)
        C, probe = self.stable[1] @ directions, self.probe[: self.n_stable] @ directions
        return _through_probe(modes, A, C, probe, self.level)

    def overlap(self, other: Dynamics) -> Array:
        """Return the matrix from a state of `other` to the one here with the nearest output."""
        (A, C), (other_A, other_C) = self.stable, other.stable
        stable = stein(A.T, C.T @ other_C, other_A)
        if self.level is None or other.level is None:
            return stable
        return direct_sum(stable, np.array([[self.level @ other.level]]))

    def distance(self, other: Dynamics) -> float:
        """Return the squared sines, summed, of the angles between the two's free responses."""
        overlap = self.overlap(other)
        return self.order - float(np.vdot(overlap, overlap))

    def _own(self, vectors: Array) -> Array:
        """States in the basis of the modes, as rows, in this pair's coordinates."""
        return vectors if self._from_basis is None else vectors @ self._from_basis.T


def leading_directions(residues: Array, modes: Array) -> Array:
    """Return the first singular vector of each mode's residues (outputs, signals)."""
    if residues.shape[1] == 1:
        return np.ones((len(modes), 1))
    directions = np.linalg.svd(residues, full_matrices=False)[0][..., 0]
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], 1)
    return directions * np.abs(largest) / largest  # real, where the residues are


def _through_probe(modes: Array, A: Array, C: Array, probe: Array, level: Array | None) -> Dynamics:
    """Return the pair (A, C), whose poles are near `modes` and all show in the output `probe`."""
    assert order_of(modes) == len(A)
    basis, row = realize(modes)
    to_basis = stein(basis.T, np.outer(row, probe), A)
    return Dynamics(modes, np.linalg.lstsq(to_basis.T, C.T, rcond=None)[0].T.copy(), level)
