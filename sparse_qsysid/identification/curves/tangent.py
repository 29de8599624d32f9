"""The linear system that a system with curves is, near a steady input."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ...curve import slope_at
from ..estimation.states import StatePrior
from ..reconstruction import Smoother
from .smoother import CurvedSmoother


def tangent(curved: CurvedSmoother, at: Array) -> Smoother:
    """Return the linear model at `at`. An integrator's output curves are taken in their middle."""
    system = curved.system
    pairs = list(zip(curved.input_curves, at, strict=True))
    acting, into = np.array([(curve(x), slope_at(curve, x)) for curve, x in pairs]).T
    if system.input_offset is None:
        steady, offset = system.steady_outputs(acting), None
        # The intercept moves to keep the steady output, and the states to keep their distance.
        intercept = steady - system.steady_gains @ (into * at)
        shift = system.rest_states((into * at - acting)[None])[0]
    else:
        steady = np.array([curve.knots[[0, -1]].mean() for curve in curved.output_curves])
        offset = at - (acting - system.input_offset) / np.where(into, into, np.inf)
        intercept, shift = system.intercept, np.zeros(system.order)
    pairs = list(zip(curved.output_curves, steady, strict=True))
    seen, out = np.array([(curve(y), slope_at(curve, y)) for curve, y in pairs]).T
    system = replace(
        system,
        B=system.B * into,
        C=system.C * out[:, None],
        D=system.D * into * out[:, None],
        intercept=seen + out * (intercept - steady),
        input_offset=offset,
    )
    return replace(
        curved.linear,
        system=system,
        prior=StatePrior(curved.prior.mean + shift, curved.prior.spread),
        noises=tuple(x.scaled(slope) for x, slope in zip(curved.noises, out.tolist(), strict=True)),
        levels=curved.levels and tuple((out * curved.levels).tolist()),
    )
