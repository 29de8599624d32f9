"""Whole fits on plants whose answer is known, with bounded noise and nothing else amiss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import RESONANT, noise_needed, plant

from sparse_qsysid import (
    IdentifiabilityWarning,
    InconsistentDataWarning,
    QuantizedSparseSysID,
    Quantizer,
)
from sparse_qsysid.datasets import make_experiment

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FINE = {"levels": np.linspace(-4, 4, 128), "epsilon": 0.02}
PLANTS = {  # numerators, denominator, options, order, largest error
    "static": ([1], [1], {}, 0, 0.03),
    "double pole": ([0, 0, 1], np.poly([0.8] * 2), {}, 2, 0.04),
    "triple pole": ([0, 0, 0, 1], np.poly([0.7] * 3), FINE, 3, 0.01),
    "zero outside the circle": ([0, 1, -2], np.poly([0.7, 0.3]), {}, 2, 0.04),
    "pure delay": ([0, 0, 0, 0, 0, 1], [1], {}, 5, 0.04),
    "three inputs": ([[0, 1, 0.5], [0.3, -1, 1], [0, 0, 2]], RESONANT[1], {}, 2, 0.04),
    "oversampled": ([0, 0, 1], np.poly([0.997, 0.99]), {"lengths": [4000], "hold": 40}, 2, 0.06),
    "near-integrator": ([0, 1], [1, -0.9995], {"lengths": [800] * 2, "lead": 2000}, 1, 0.1),
    "tiny chunks": (*RESONANT, {"lengths": [5, 6] * 150, "lead": 30}, 2, 0.08),
    "ragged chunks": (*RESONANT, {"lengths": [300, 1, 2, 17, 60], "lead": 30}, 2, 0.04),
    "saturated": (*RESONANT, {"levels": [-0.75, -0.25, 0.25, 0.75]}, 2, 0.06),
    "no noise": (*RESONANT, {"epsilon": 0.0}, 2, 0.02),
}


@pytest.mark.parametrize("known_noise", [True, False], ids=["given", "auto"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_true_order_and_response_are_found(name, known_noise):
    numerators, denominator, options, order, error = PLANTS[name]
    data = plant(numerators, denominator, **options)
    estimator = data.fit() if known_noise else data.fit(epsilon="auto", delay=0)
    assert estimator.order_ == order
    assert data.error(estimator) < error
    assert estimator.consistent_
    if order:
        needed = noise_needed(estimator, data.inputs, data.readings, data.levels).max()
        assert needed <= estimator.epsilon_ + 1e-7
        assert known_noise or needed == pytest.approx(estimator.epsilon_, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_refining_gives_a_lower_order_that_is_still_consistent(seed):
    data = make_experiment(random_state=seed)
    estimator = QuantizedSparseSysID(data.quantizer, epsilon=0.25).fit(data.inputs, data.readings)
    assert (
        noise_needed(estimator, data.inputs, data.readings, data.quantizer.levels).max()
        <= 0.25 + 1e-8
    )
    assert estimator.order_ < estimator.history_["order"][-1]


@pytest.mark.parametrize(
    "options",
    [{}, {"refine": False, "max_iter": 400}, {"epsilon": "auto", "quantizer": None}],
    ids=str,
)
@pytest.mark.parametrize(("u_unit", "y_unit"), [(1e-6, 1e6), (1e6, 1e-6), (37.0, 1e-100)])
def test_results_do_not_depend_on_units(options, u_unit, y_unit):
    data = plant(*RESONANT, lengths=(60, 60))
    reference = data.fit(**options)
    data.inputs, data.readings = (
        [u * u_unit for u in data.inputs],
        [z * y_unit for z in data.readings],
    )
    data.levels, data.epsilon = data.levels * y_unit, data.epsilon * y_unit
    scaled = data.fit(**options)
    assert_allclose(scaled.poles_, reference.poles_, atol=1e-5)
    assert scaled.consistent_
    response = scaled.model_.impulse_response(30) * u_unit / y_unit
    assert_allclose(response, reference.model_.impulse_response(30), atol=1e-4)


def test_large_offsets_go_into_the_intercept():
    data = plant(*RESONANT, lead=50)
    data.inputs, data.readings = [u + 1e5 for u in data.inputs], [z - 1e6 for z in data.readings]
    data.levels = data.levels - 1e6
    estimator = data.fit()
    assert (estimator.order_, estimator.consistent_) == (2, True)
    assert data.error(estimator) < 0.04
    assert estimator.intercept_ + 1e5 * estimator.model_.gain == pytest.approx(-1e6, abs=0.03)


def test_without_an_intercept_there_is_none():
    assert plant(*RESONANT).fit(fit_intercept=False).intercept_ == 0


@pytest.mark.parametrize("delay", [1, 2, 6])
def test_a_delay_costs_no_order(delay):
    data = plant([0] * delay + [1], [1, -0.8], lengths=(150, 150, 3), lead=50)
    estimator = data.fit(delay=delay)
    assert estimator.order_ == 1
    assert_array_equal(estimator.model_.impulse_response(10)[:delay], 0)
    assert data.error(estimator) < 0.03
    assert noise_needed(estimator, data.inputs, data.readings, data.levels).max() <= 0.1 + 1e-8


def test_exact_readings_give_the_exact_system():
    data = plant(*RESONANT, lengths=[80])
    data.readings = data.outputs
    for epsilon in (0.0, "auto"):
        estimator = data.fit(quantizer=None, epsilon=epsilon)
        assert (estimator.order_, estimator.consistent_) == (2, True)
        assert data.error(estimator) < 1e-6


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"epsilon": "auto"}, {"refine": False}], ids=str)
def test_outliers_are_set_aside(options):
    data = plant(*RESONANT)
    outlying = [(0, 1), (0, 70), (1, 33), (2, 149)]
    for chunk, row in outlying:
        data.readings[chunk][row] = -3 * np.sign(data.readings[chunk][row])
    estimator = data.fit(outlier_fraction=0.02, **options)
    flagged = np.array(estimator.outliers_)
    assert estimator.consistent_
    assert all(flagged[place] for place in outlying)
    assert flagged.sum() <= 9
    needed = noise_needed(estimator, data.inputs, data.readings, data.levels)
    assert_array_equal(needed > estimator.epsilon_ + 1e-7, flagged.ravel())
    assert data.error(estimator) < 0.1


def test_too_small_a_bound_warns_with_the_bound_met_and_gives_a_usable_model():
    data = plant(*RESONANT, epsilon=0.4)
    with pytest.warns(InconsistentDataWarning) as caught:
        estimator = data.fit(epsilon=0.01)
    needed = noise_needed(estimator, data.inputs, data.readings, data.levels).max()
    assert f"meets a bound of {needed:.4g}" in str(caught[0].message)
    assert (estimator.consistent_, estimator.epsilon_) == (False, 0.01)
    assert estimator.order_ <= 5
    assert data.error(estimator) < 0.15


def test_the_search_gives_up_at_max_order():
    with pytest.warns(InconsistentDataWarning):
        assert plant(*RESONANT).fit(max_order=1).order_ <= 1


@pytest.mark.parametrize("seed", range(3))
def test_one_threshold_does_not_park_the_output(seed):
    data = plant(*RESONANT, lengths=(300,) * 3, levels=[0, 1], seed=seed)
    estimator = data.fit(fit_intercept=False)
    assert (estimator.order_, estimator.consistent_) == (2, True)
    assert data.error(estimator) < 0.1


@pytest.mark.parametrize(
    ("levels", "intercept", "cause"), [([0, 1], True, "intercept"), ([-1, 1], False, "zero")]
)
def test_a_hidden_gain_warns_and_the_poles_are_still_found(levels, intercept, cause):
    with pytest.warns(IdentifiabilityWarning, match=f"one threshold.*{cause}"):
        estimator = plant(*RESONANT, levels=levels).fit(fit_intercept=intercept, epsilon="auto")
    assert_allclose(np.poly(estimator.poles_).real, RESONANT[1], atol=0.05)


@pytest.mark.parametrize(
    "cause", ["readings are constant", "0 is constant", "single tone", "combinations"]
)
def test_data_that_cannot_determine_the_model_warns_with_the_cause(cause):
    noise, tone = np.random.default_rng(0).normal(size=100), np.sin(0.3 * np.arange(100))
    u, z = {
        "readings are constant": (noise, np.full(100, 2.5)),
        "0 is constant": (np.ones(100), np.round(10 * 0.9 ** np.arange(100))),
        "single tone": (np.round(3 + tone, 3), np.round(5 * np.sin(0.3 * np.arange(-2, 98)))),
        "combinations": (np.column_stack([noise, 2 * noise]), np.round(3 * noise)),
    }[cause]
    with pytest.warns(IdentifiabilityWarning, match=cause):
        estimator = QuantizedSparseSysID().fit([u], [z])
    assert np.abs(estimator.predict([u], readings=[z])[0] - z).max() < 1.5


def test_an_inferred_sensor_that_saturates_keeps_its_ends_open():
    data = plant(*RESONANT, levels=np.linspace(-1, 1, 6))
    estimator = data.fit(quantizer=None)
    assert data.error(estimator) < 0.05
    assert_allclose(estimator.quantizer_([-9, 9]), [-1, 1])


def test_a_plateau_at_the_lowest_reading_is_not_taken_for_saturation():
    u = np.repeat([0.0, 6, 2, 8, 1], 60)
    system = plant([0, 0, 1], np.poly([0.97, 0.85])).impulse[:300, 0]
    y = 20.2 + 3 * np.convolve(u, system / system.sum())[:300]
    z = Quantizer.from_step(0.5)(y + np.random.default_rng(0).uniform(-0.15, 0.15, 300))
    z[:60] = 20
    estimator = QuantizedSparseSysID().fit([u], [z])
    assert np.abs(estimator.predict([u], readings=[z])[0] - y).max() < 0.6


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("length", [1, 2, 40])
def test_the_least_data_still_gives_a_model(refine, length):
    u, z = np.cos(np.arange(length) ** 2), np.zeros(length)
    with pytest.warns(IdentifiabilityWarning):
        estimator = QuantizedSparseSysID(refine=refine).fit([u], [z])
    assert_allclose(estimator.predict([u], readings=[z])[0], 0, atol=1e-3)


def test_the_states_of_many_chunks_do_not_hide_a_weak_mode():
    data = make_experiment(6, n_chunks=100, random_state=0)
    estimator = QuantizedSparseSysID(data.quantizer, epsilon=0.25).fit(data.inputs, data.readings)
    found, truth = (model.impulse_response(1000) for model in (estimator.model_, data.system))
    assert np.linalg.norm(found - truth) < 0.015 * np.linalg.norm(truth)


def test_a_long_record_is_verified_on_every_reading():
    data = plant(*RESONANT, lengths=(85_000, 100))
    estimator = data.fit()
    assert (estimator.order_, estimator.consistent_) == (2, True)
    assert data.error(estimator) < 0.002
    data.readings[0][60_001] = -3 * np.sign(data.readings[0][60_001])
    with pytest.warns(InconsistentDataWarning):
        assert data.error(data.fit()) < 0.01


def test_a_mode_too_weak_for_any_sample_of_a_long_record_is_found():
    weak = [1, 0.6]
    numerator = np.convolve(RESONANT[0], weak) + 0.01 * np.convolve([0, 1], RESONANT[1])
    data = plant(numerator, np.convolve(RESONANT[1], weak), lengths=(200_000, 200_000), lead=50)
    estimator = data.fit()
    assert (estimator.order_, estimator.consistent_) == (3, True)
    assert estimator.poles_.real.min() == pytest.approx(-0.6, abs=0.1)
    assert noise_needed(estimator, data.inputs, data.readings, data.levels).max() <= data.epsilon


@pytest.mark.parametrize(("seed", "epsilon"), [(0, 0.09), (3, 0.095)])
def test_modes_that_only_made_a_sample_agree_are_dropped(seed, epsilon):
    data = plant(*RESONANT, lengths=(50_000, 50_000), seed=seed)
    with pytest.warns(InconsistentDataWarning):
        assert data.fit(epsilon=epsilon).order_ == 2


def test_the_same_seed_gives_the_same_model(data):
    def run(seed):
        estimator = QuantizedSparseSysID(data.quantizer, epsilon=0.25, random_state=seed)
        return estimator.fit(data.inputs, data.readings)

    first, again, other = run(1), run(1), run(2)
    assert first.model_ == again.model_
    assert first.history_["residual"][0] != other.history_["residual"][0]
