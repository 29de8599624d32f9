"""Several outputs on shared states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from truth import default_fit, lags, relative_error, rounded, steps, wander

from sparse_qsysid import PoleRegion, QuantizedSparseSysID, Quantizer, load_model, metrics
from sparse_qsysid.preprocessing import ChunkTransformer, split_record

A = np.array([[0.7, 0.4, 0], [-0.4, 0.7, 0], [0, 0, 0.9]])
SYSTEM = (
    A,
    np.array([[0.5, 0], [0.2, -0.5], [0.2, 0.3]]),
    np.array([[1, 0, 1], [3, -8, 6.0]]),
    np.zeros((2, 2)),
    1,
)
IMPULSE = np.stack(signal.dimpulse(SYSTEM, n=100)[1], axis=-1)
SENSORS, BOUNDS, OFFSETS = (
    [Quantizer.from_step(0.05), Quantizer(np.linspace(92, 108, 4))],
    [0.05, 0.5],
    [0, 100],
)


@pytest.fixture(scope="module")
def rig():
    rng, inputs, readings = np.random.default_rng(0), [], []
    for length in 150, 100:
        u = rng.normal(size=(length + 50, 2))
        y = signal.dlsim(SYSTEM, u)[1] + OFFSETS + rng.uniform(-1, 1, (len(u), 2)) * BOUNDS
        z = np.column_stack([sensor(x) for sensor, x in zip(SENSORS, y.T, strict=True)])
        z[::2, 1] = np.nan  # read at half the rate
        inputs.append(pd.DataFrame(u[50:], columns=["heat", "fan"]))
        readings.append(pd.DataFrame(z[50:], columns=["fine", "coarse"]))
    return inputs, readings


@pytest.fixture(scope="module")
def joint(rig):
    return QuantizedSparseSysID(SENSORS).fit(*rig)


@pytest.mark.parametrize("epsilon", ["auto", BOUNDS], ids=["auto", "given"])
def test_the_order_is_minimal_and_a_fine_sensor_sharpens_a_coarse_one(epsilon, rig):
    together = QuantizedSparseSysID(SENSORS, epsilon=epsilon).fit(*rig)
    alone = QuantizedSparseSysID(SENSORS[1], epsilon=epsilon if epsilon == "auto" else 0.5)
    alone.fit(rig[0], [z["coarse"] for z in rig[1]])
    assert (together.order_, together.consistent_) == (3, True)
    assert_allclose(together.intercept_, OFFSETS, atol=0.3)
    found = together.model_.impulse_response(100)
    assert relative_error(found[:, 0], IMPULSE[:, 0]) < 0.02
    assert relative_error(found[:, 1], IMPULSE[:, 1]) < 0.7 * relative_error(
        alone.model_.impulse_response(100), IMPULSE[:, 1]
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_papers_method_shares_its_grid_poles(rig):
    estimator = QuantizedSparseSysID(SENSORS, epsilon=[0.15, 0.6], refine=False).fit(*rig)
    assert estimator.consistent_
    assert np.isin(estimator.poles_, PoleRegion().grid(146)).all()
    assert relative_error(estimator.model_.impulse_response(100), IMPULSE) < 0.3


def test_exports_saving_and_frames_keep_every_output(joint, rig, tmp_path):
    model, (u, _), (z, _) = joint.model_, *rig
    predicted = joint.predict([u], readings=[z])[0]
    assert (
        list(predicted)
        == list(joint.outliers_[0])
        == list(model.output_names)
        == ["fine", "coarse"]
    )
    assert_allclose(
        signal.dlsim(model.to_scipy(), u, x0=joint.initial_states_[0])[1] + model.intercept,
        predicted,
        atol=1e-7,
    )
    assert_allclose(model.step_response(400)[-1], model.gain, atol=1e-8)
    assert_allclose(model.to_continuous(1).to_control().dcgain(), model.gain)
    numerators, denominator = model.transfer_function()
    assert_allclose(
        signal.lfilter(numerators[:, 1, 0], denominator, np.eye(1, 50)[0]),
        model.impulse_response(50)[:, 1, 0],
        atol=1e-9,
    )
    assert_allclose(np.sort_complex(np.roots(numerators[1:, 1, 0])), model.zeros[1][0], atol=1e-6)
    model.save(tmp_path / "model.json")
    assert load_model(tmp_path / "model.json") == model
    lower, upper = model.step_band(30)
    assert np.mean((lower <= IMPULSE[:30].cumsum(0)) & (IMPULSE[:30].cumsum(0) <= upper)) > 0.7
    assert "gain from fan to coarse" in str(model)


def test_the_score_is_the_mean_over_outputs(joint, rig):
    inputs, readings = rig
    each = [
        joint.score(inputs, readings, [np.outer(np.ones(len(z)), [1, 1]) for z in readings]),
        joint.score(*rig),
    ]
    assert each[0] == pytest.approx(each[1])
    predicted = joint.predict_quantized(inputs, readings)
    singles = [
        metrics.consistency_score([z[c] for z in readings], [y[c] for y in predicted])
        for c in readings[0]
    ]
    assert metrics.consistency_score(readings, predicted) == pytest.approx(np.mean(singles))
    assert singles[0] != singles[1]


def test_a_pipeline_is_searched_over_lists_of_bounds(rig):
    pipeline = make_pipeline(ChunkTransformer(StandardScaler()), QuantizedSparseSysID(SENSORS))
    grid = {"quantizedsparsesysid__epsilon": [[3.0, 9.0], BOUNDS]}
    search = GridSearchCV(
        pipeline, grid, cv=2, scoring=metrics.quantized_consistency_scorer, refit=False
    )
    assert search.fit(*split_record(rig[0][0], rig[1][0], n_chunks=2)).best_index_ == 1


def test_each_output_has_its_own_disturbance_under_a_shared_delay():
    rng = np.random.default_rng(0)
    u = steps(rng, 1200)
    y = np.c_[lags(u, 12, delay=15), -3 * lags(u, 12, delay=15) + wander(rng, 1200, 0.99, 1.0)]
    estimator = default_fit(u, rounded(y, 0.05, rng, 0.03))[0]
    model = estimator.model_
    assert (model.order, model.delay, model.gain.shape) == (1, 15, (2, 1))
    assert_array_equal(model.disturbance.std > 0, [False, True])
    assert_allclose(model.gain[:, 0], [1, -3], rtol=0.08)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda e, u, z: QuantizedSparseSysID(SENSORS * 2).fit(u, z), "quantizer.*4 for 2 output"),
        (
            lambda e, u, z: QuantizedSparseSysID(epsilon=[1, 2, 3]).fit(u, z),
            "epsilon.*3 for 2 output",
        ),
        (lambda e, u, z: QuantizedSparseSysID(delay=[1]).fit(u, z), "delay.*1 for 2 input"),
        (
            lambda e, u, z: QuantizedSparseSysID().fit(u, [z[0], z[1]["fine"]]),
            "chunk 1, has 1 outputs",
        ),
        (
            lambda e, u, z: QuantizedSparseSysID().fit(u, [x.assign(coarse=np.nan) for x in z]),
            "no readings of coarse",
        ),
        (lambda e, u, z: e.score(u, [x["fine"] for x in z]), "1 column.*2 output"),
        (lambda e, u, z: e.score(u, [x.set_axis(["a", "b"], axis=1) for x in z]), "that order"),
        (
            lambda e, u, z: QuantizedSparseSysID().fit(np.ones((300, 200)), np.ones(300)),
            "200 input.*limits",
        ),
        (
            lambda e, u, z: QuantizedSparseSysID().fit(np.ones((300, 1)), np.ones((300, 30))),
            "30 output.*limits",
        ),
    ],
)
def test_counts_that_do_not_match_are_named(act, message, joint, rig):
    with pytest.raises(ValueError, match=message):
        act(joint, *rig)
