"""Plants that are not linear: the warning, and curves against those that made the data."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from truth import default_fit, lags, relative_error, rounded, steps, under_control, wander

from sparse_qsysid import (
    Curve,
    HammersteinWienerModel,
    NonlinearityWarning,
    QuantizedSparseSysID,
    load_model,
)
from sparse_qsysid.plotting import CurveDisplay
from sparse_qsysid.preprocessing import ChunkTransformer
from sparse_qsysid.validation import validate


def dead_band(u):
    return u - np.clip(u, -0.3, 0.3)


def backlash(u):
    acting = np.zeros(len(u))
    for k, x in enumerate(u):
        acting[k] = np.clip(acting[k - 1], x - 0.25, x + 0.25)
    return acting


PLANTS = {
    "dead band": (lambda u: lags(dead_band(u), 10, 3, delay=4), "input curve"),
    "square law": (lambda u: lags((u + 1) ** 2 / 2, 10, 3), "input curve"),
    "curved sensor": (lambda u: np.exp(1.3 * lags(u, 10, 3)) / 2, "output curve"),
    "backlash": (lambda u: lags(backlash(u), 10, 3), "backlash"),
}


def record(plant, seed=0, length=1200):
    rng = np.random.default_rng(seed)
    u = steps(rng, length, 10, 50)
    return u, rounded(plant(u), 0.02, rng, 0.01)


@pytest.fixture(scope="module")
def motor():
    u, z = record(PLANTS["dead band"][0])
    z[200:230] = np.nan
    return default_fit(u, z, curves=True)[0], u, z


@pytest.mark.parametrize("name", PLANTS)
def test_a_departure_is_named_and_a_static_one_is_fitted(name):
    plant, kind = PLANTS[name]
    u, z = record(plant)
    linear, said = default_fit(u, z)
    report = validate(linear, [u], [z])
    assert ("narrower range" in said, report.passed) == (True, False)
    # Backlash looks partly like a curve, and is told from one once the curves are fitted.
    assert [x.kind for x in report.departures] == [kind] or kind == "backlash"
    curved, said = default_fit(u, z, curves=True)
    assert ("as with backlash" in said) if kind == "backlash" else not said
    fresh = steps(np.random.default_rng(9), 600, 10, 50).clip(u.min(), u.max())
    error = relative_error(curved.model_.simulate(fresh)[80:], plant(fresh)[80:])
    assert (error < 0.04) == (kind != "backlash")


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_plant_with_drift_is_not_warned_of_and_gets_straight_curves(seed):
    u, z = record(
        lambda u: lags(u, 10, 3) + wander(np.random.default_rng(seed), 1200, 0.99, 0.1), seed
    )
    (linear, said), (curved, _) = default_fit(u, z), default_fit(u, z, curves=True)
    model = curved.model_
    assert isinstance(model, HammersteinWienerModel)
    assert (said, [x.is_straight for x in model.input_curves + model.output_curves]) == (
        "",
        [True] * 2,
    )
    assert model.linear.gain == pytest.approx(linear.model_.gain, rel=1e-3)


def test_a_dead_band_has_its_size_and_the_tangent_has_the_local_gain(motor):
    model = motor[0].model_
    width = model.summary().loc["dead band of input 0, width"]
    assert width.lower - 0.005 < 0.6 < width.upper + 0.005 < 0.65
    local = model.linearize(0.7)
    assert (local.gain, local.delay) == (pytest.approx(1, rel=0.02), pytest.approx(4, abs=1))
    assert local.simulate(np.full(200, 0.7))[-1] == pytest.approx(0.4, abs=0.01)
    lower, upper = local.step_band(100)
    assert 0 < upper[-1] - lower[-1] < 0.1
    assert abs(model.linearize(0).gain) < 0.05


def test_it_is_saved_pickled_and_drawn_whole(motor, tmp_path):
    estimator, u, z = motor
    estimator.model_.save(tmp_path / "model.json")
    again = QuantizedSparseSysID.from_model(load_model(tmp_path / "model.json"))
    assert again.model_ == estimator.model_ == pickle.loads(pickle.dumps(estimator)).model_
    assert_allclose(*(x.predict([u], readings=[z], return_std=True) for x in (again, estimator)))
    local = estimator.model_.linearize(0.7)
    assert pickle.loads(pickle.dumps(local)).summary().equals(local.summary())
    x, lower, upper = CurveDisplay.from_estimator(again).band
    assert (
        np.mean((lower <= (y := again.model_.input_curves[0](x)) + 1e-9) & (y <= upper + 1e-9))
        > 0.95
    )
    with pytest.warns(NonlinearityWarning, match="range"):
        estimator.predict([5 * u])


def test_a_search_over_curves_in_a_pipeline_chooses_them(motor):
    u, z = (np.split(x, 4) for x in motor[1:])
    pipeline = make_pipeline(ChunkTransformer(StandardScaler()), QuantizedSparseSysID())
    with pytest.warns(NonlinearityWarning):
        search = GridSearchCV(
            pipeline, {"quantizedsparsesysid__curves": [False, "input"]}, cv=2
        ).fit(u, z)
    assert (search.best_index_, search.best_score_ > 0.99) == (1, True)


def two_by_two(u):
    inner = lags(np.c_[dead_band(u[:, 0]), u[:, 1]], 8) @ [[1, 0.5], [-0.5, 1]]
    return np.c_[inner[:, 0], np.exp(inner[:, 1])]


@pytest.mark.parametrize(
    ("plant", "n_inputs", "options"),
    [
        (two_by_two, 2, {}),
        (lambda u: np.cumsum(lags(dead_band(u), 3), axis=0) / 20, 1, {"integrator": True}),
        (lambda u: lags(dead_band(u), 10), 1, {"rest": 0}),
    ],
)
def test_curves_go_with_the_rest_of_the_default_fit(plant, n_inputs, options):
    rng = np.random.default_rng(0)
    u = np.column_stack([steps(rng, 1200, 10, 50) for _ in range(n_inputs)])
    y = plant(u)
    estimator, said = default_fit(u, rounded(y, 0.02, rng, 0.01), curves=True, **options)
    start = np.where(np.arange(1200)[:, None] < 100, rounded(y, 0.02), np.nan)
    forecast = estimator.predict([u], readings=[start])[0].reshape(y.shape)
    assert (relative_error(forecast, y) < 0.03, said) == (True, "")
    assert "dead band" in str(estimator.model_.input_curves[0])


def test_a_limit_is_found_under_feedback():
    rng = np.random.default_rng(0)
    targets, asked = steps(rng, 1500, 30, 80), []

    def control(k, reading):
        asked.append(targets[k] + 1.5 * (targets[k] - reading))
        return np.clip(asked[-1], -0.6, 0.6)

    z = under_control([0, 0.1], [1, -0.9], control, wander(rng, 1500, 0.9, 0.02), 0.02)[1]
    table = default_fit(np.array(asked), z, curves="input")[0].model_.summary().estimate
    assert [table[f"{end} limit of input 0"] for end in ("lower", "upper")] == pytest.approx(
        [-0.6, 0.6], abs=0.05
    )


def test_a_curve_goes_on_straight_and_has_an_inverse():
    curve = Curve([0, 1, 3], [0, 2, 3])
    assert_allclose(curve([-1, 0.5, 2, 5]), [-2, 1, 2.5, 4])
    assert_allclose(curve.inverse(curve([-1, 0.5, 5])), [-1, 0.5, 5])
    with pytest.raises(ValueError, match="not monotone"):
        _ = Curve([0, 1, 2], [0, 1, 0.5]).inverse


@pytest.mark.parametrize("options", [{"epsilon": 0.1}, {"refine": False}, {"curves": "both"}])
def test_curves_are_refused_where_nothing_is_inferred(options, data):
    with pytest.raises(ValueError, match="curves"):
        QuantizedSparseSysID(**{"curves": True} | options).fit(data.inputs, data.readings)


def test_curves_are_not_credited_with_what_further_poles_explain(measured):
    """No model of the house is true, and a jagged curve of the sun would spoil its forecast."""
    table = np.loadtxt(measured / "house.csv", delimiter=",", skiprows=1, usecols=range(1, 5))
    u, y = table[:, :3], table[:, 3]
    estimator = default_fit(u[:1100], y[:1100], curves=True)[0]
    forecast = estimator.predict([u], readings=[np.where(np.arange(len(y)) < 1100, y, np.nan)])[0]
    assert np.linalg.norm((forecast - y)[1100:]) < 0.5 * np.linalg.norm(y[1100:] - y[1100:].mean())
