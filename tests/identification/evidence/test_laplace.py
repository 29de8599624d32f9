"""Laplace's approximation against the integral that it stands for."""

import numpy as np
import pytest
from scipy import signal, special, stats

from sparse_qsysid.identification.estimation.dynamics import Dynamics
from sparse_qsysid.identification.estimation.levenberg_marquardt import minimise
from sparse_qsysid.identification.estimation.losses import Likelihood
from sparse_qsysid.identification.estimation.objective import Objective
from sparse_qsysid.identification.evidence.laplace import occam_factor
from sparse_qsysid.identification.evidence.priors import coefficient_prior, coordinate_spreads
from sparse_qsysid.identification.records import Records
from sparse_qsysid.identification.structure import Structure, Timing
from sparse_qsysid.poles import UNIT_DISK


@pytest.mark.parametrize(
    ("step", "noise", "length"), [(0.05, 0.5, 60), (1.0, 0.4, 150), (0.3, 1.0, 400)]
)
def test_the_evidence_of_one_lag_is_the_integral_over_its_pole_and_its_gain(step, noise, length):
    rng = np.random.default_rng(0)
    u = np.r_[0, 2.9 * rng.normal(size=length - 1)]

    def response(pole):  # to a unit of B, in the orthonormal basis
        return signal.lfilter([0, np.sqrt(1 - pole**2)], [1, -pole], u)

    z = step * np.round((0.5 * response(0.8) + noise * rng.normal(size=length)) / step)
    lower, upper = z - step / 2, z + step / 2
    data = Structure((Timing.of(1),), at_rest=True).align(Records.join([u[:, None]], lower, upper))
    objective = Objective(data, Likelihood.white([noise]), UNIT_DISK)
    start = objective.start(Dynamics(np.array([0.7 + 0j])), data.typical_outputs())
    fit = minimise(objective, start, tolerance=1e-6)
    approximate = -objective.terms(fit).total - occam_factor(objective, fit).penalty

    # The same priors: normal in B around zero, and in the pole's artanh around the estimate.
    (centre,), (spread,) = np.arctanh(fit.modes.real), coordinate_spreads(fit.dynamics, 1)
    precision, penalty = coefficient_prior(data, fit)
    places, sizes = (
        centre + np.linspace(-1, 1, 161),
        abs(fit.Bt.item()) + np.linspace(-0.3, 0.3, 161),
    )
    logs = []
    for place in places:
        y = sizes[:, None] * response(np.tanh(place))
        cells = special.ndtr((upper - y) / noise) - special.ndtr((lower - y) / noise)
        prior = stats.norm.logpdf(sizes, 0, precision.item() ** -0.5) + stats.norm.logpdf(
            place, centre, spread
        )
        logs.append(np.log(np.maximum(cells, 1e-300)).sum(axis=1) + prior)
    integral = special.logsumexp(logs) + np.log(np.diff(places)[0] * np.diff(sizes)[0])
    # Each reading counts by half as much again for confining the output, in both parameters.
    assert approximate + penalty + np.log(1.5) == pytest.approx(integral, abs=0.06)
