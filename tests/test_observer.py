"""The live filter against the smoother, SciPy's Kalman gain, known plants and its C header."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import linalg
from truth import Oven, default_fit, lags, oven_model, rounded, run_c, steps, wander

from sparse_qsysid import IdentifiabilityWarning, LinearModel, QuantizedSparseSysID, Quantizer
from sparse_qsysid.observer import Observer


@cache
def case(name):
    """A fitted model, with the inputs, readings and true outputs of its log."""
    rng = np.random.default_rng(0)
    u, options = steps(rng, 1500), {}
    y = lags(u, 15, 3, delay=4)
    if name == "two by two":
        u = np.c_[u, steps(rng, 1500)]
        y = np.c_[y + lags(u[:, 1], 15), lags(u[:, 0] - u[:, 1] / 2, 15)]
    elif name == "late output":
        y = np.c_[lags(u, 15), lags(u, 15, 3, delay=12)]
    elif name == "disturbance":
        y = y + wander(rng, 1500, 0.99, 0.3)
    elif name == "integrator":
        y, options = np.cumsum(y) / 40, {"integrator": True}
    elif name == "curves":
        y, options = lags(u - u.clip(-0.3, 0.3), 15), {"curves": True}
    z = rounded(y, 0.1, rng, 0.01)
    if name == "saturated":
        z = z.clip(-0.4, 0.4)
    elif name == "one bit":
        z = (y + 0.02 * rng.normal(size=1500) > 0.2) * 1.0
        options = {"quantizer": Quantizer([0, 1], [0.2]), "fit_intercept": False}
    return default_fit(u, z, **options)[0].model_, u, z, y


CASES = ["plain", "two by two", "late output", "disturbance", "integrator", "curves"]
CASES += ["saturated", "one bit"]


def follow(observer, inputs, readings):
    estimates = []
    for u, z in zip(inputs, readings, strict=True):
        estimates.append(observer.update(z))
        observer.predict(u)
    return [np.array(x) for x in zip(*estimates, strict=True)]


@pytest.mark.parametrize("name", CASES)
def test_it_is_nearer_than_the_readings_and_c_agrees(tmp_path, name):
    model, u, z, y = case(name)
    z = z.copy()
    z[500:520] = np.nan
    outputs, deviations, _, _ = follow(Observer(model), u, z)
    errors = (outputs - y)[100:]
    assert np.sqrt(np.mean(errors**2)) < (1.2 if name == "disturbance" else 0.6) * np.nanstd(z - y)
    assert np.mean(np.abs(errors) < 3 * deviations[100:]) > 0.9
    reading, first = ("x", "[0]") if model.n_outputs > 1 else ("x[0]", "")
    inputs = f"x + {model.n_outputs}" if model.n_inputs > 1 else f"x[{model.n_outputs}]"
    each = f'printf("%f\\n", (double) own_update(&s, {reading}).output{first});'
    code = "own_init(&s);", f"{each} own_predict(&s, {inputs});"
    printed = run_c(tmp_path, Observer(model).to_c("own"), code, np.c_[z, u])
    np.testing.assert_allclose(printed, outputs.reshape(1500, -1)[:, 0], atol=0.01)


def test_without_a_load_it_ends_where_predict_does():
    model, u, z, _ = case("plain")
    outputs = follow(Observer(model, load_rate=1e-9), u, z)[0]
    smoothed = QuantizedSparseSysID.from_model(model).predict([u], [z])[0]
    assert outputs[-1] == pytest.approx(smoothed[-1], abs=0.003)


def test_a_fine_sensor_gets_the_kalman_gain():
    rng = np.random.default_rng(0)
    u = steps(rng, 4000)
    model = default_fit(u, lags(u, 10) + 0.05 * rng.normal(size=4000))[0].model_
    observer = Observer(model, load_rate=0.1)
    follow(observer, np.zeros(500), np.full(500, model.intercept))
    gain = (observer.update(model.intercept + 0.01).output - model.intercept) / 0.01
    # A fine sensor's level is two deviations of its noise.
    pole = np.exp(-1 / 10)
    A, C = np.array([[pole, 1 - pole], [0, 1]]), np.array([[1.0, 0]])
    P = linalg.solve_discrete_are(A.T, C.T, np.diag([0, (0.1 * 2 * 0.05) ** 2]), [[0.05**2]])
    assert gain == pytest.approx(P[0, 0] / (P[0, 0] + 0.05**2), rel=0.03)


def test_it_ignores_an_outlier_follows_a_lasting_change_and_finds_a_load():
    readings = Oven(power=40).run(lambda *_: 40, 0, 1200, load=10)[2]
    readings[600], readings[800:] = 85, readings[800:] + 10
    outputs, _, slopes, loads = follow(Observer(oven_model()), np.full(1200, 40), readings)
    assert (loads[590], slopes[590]) == (pytest.approx(10, abs=1), pytest.approx(0, abs=0.01))
    assert np.ptp(outputs[595:610]) < 0.2
    assert outputs[870:] == pytest.approx(55, abs=0.6)


def test_a_long_run_leaves_the_deviation_as_it_was():
    observer, rng = Observer(oven_model()), np.random.default_rng(0)
    readings = rounded(np.full(200_000, 40.25), 0.5, rng, 0.05)
    deviations = follow(observer, np.full(len(readings), 40.5), readings)[1]
    assert deviations[-5000:].mean() == pytest.approx(deviations[1000:6000].mean(), rel=0.05)


def test_a_refused_update_changes_nothing_and_a_pickle_goes_on():
    model, u, z, _ = case("two by two")
    observer = Observer(model)
    follow(observer, u[:50], z[:50])
    copy = pickle.loads(pickle.dumps(observer))
    for bad in [0.1], [0.1, np.inf], [[0.1, 0.1]]:
        with pytest.raises(ValueError, match="reading must be"):
            observer.update(bad)
    with pytest.raises(ValueError, match="input must be"):
        observer.predict([0, np.nan])
    np.testing.assert_array_equal(*(follow(x, u[50:60], z[50:60])[0] for x in (observer, copy)))


def test_a_model_without_uncertainty_is_warned_of():
    with pytest.warns(IdentifiabilityWarning, match="does not know how sure"):
        Observer(LinearModel.from_residues([0.9], [0.1]))
