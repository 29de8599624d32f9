"""The default search on step tests, on many modes, and on records that go wrong."""

import numpy as np
import pytest
from scipy import signal
from truth import default_fit, lags, relative_error, rounded, steps, wander, warns

from sparse_qsysid import LinearModel, QuantizedSparseSysID, Quantizer
from sparse_qsysid.identification.checks.outliers import screen
from sparse_qsysid.identification.estimation.noise import Noise
from sparse_qsysid.identification.evidence.candidate import Candidate


def step_test(before, seed=0, length=600):
    rng = np.random.default_rng(seed)
    u = np.repeat([10.0, 60.0], [before, length - before])
    return u, rounded(
        21 + 0.7 * lags(u - 10, 130, 20) + wander(rng, length, 0.98, 0.15), 0.3, rng, 0.05
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("before", [1, 5, 60])
def test_one_step_under_drift_gives_the_plant(before, seed):
    estimator, said = default_fit(*step_test(before, seed))
    truth = 0.7 * lags(np.ones(500), 130, 20)
    assert (relative_error(estimator.model_.step_response(500), truth) < 0.025, said) == (True, "")


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.6}])
def test_a_step_before_the_log_needs_rest_and_the_warning_says_so(options):
    u, z = step_test(0)
    assert warns(default_fit(u, z, **options)[1], "rest=")
    estimator, said = default_fit(u, z, rest=10, **options)
    assert (estimator.model_.gain, said) == (pytest.approx(0.7, rel=0.03), "")


def test_a_plant_in_motion_gets_a_free_state_unless_rest_is_declared():
    rng = np.random.default_rng(0)
    u = np.repeat([1.0, 0.0, 1.0], [200, 70, 150])
    y = lags(u, 30)[200:]
    z = rounded(y, 0.02, rng, 0.01)
    assert default_fit(u[200:], z)[0].model_.gain == pytest.approx(1, rel=0.02)
    assert not default_fit(u[200:], z, rest=True, epsilon=0.05)[0].consistent_


@pytest.mark.parametrize("rest", ["yes", [1, 2], np.nan])
def test_a_bad_rest_is_named(rest):
    with pytest.raises(ValueError, match="rest"):
        default_fit(*step_test(5), rest=rest)


def test_the_trace_shows_each_candidate_and_a_failure_drops_only_that_one(monkeypatch, capsys):
    improved = Candidate.improved

    def failing(self, *arguments, **options):
        if self.order == 3:
            raise np.linalg.LinAlgError("made to fail")
        return improved(self, *arguments, **options)

    monkeypatch.setattr(Candidate, "improved", failing)
    assert default_fit(*step_test(20), verbose=2)[0].order_ == 2
    trace = capsys.readouterr().err
    assert (trace.count("log evidence") > 5, "dropped: made to fail" in trace) == (True, True)


def many_modes(count, length=6000):
    rng = np.random.default_rng(0)
    u = rng.normal(size=length)
    sections = [
        ([0, 0.1 * np.sin(w)], [1, -1.96 * np.cos(w), 0.98**2])
        for w in np.linspace(0.15, 2.9, count)
    ]
    y, pulse = (sum(signal.lfilter(*s, x) for s in sections) for x in (u, np.eye(1, 300)[0]))
    z = rounded(y, 0.2, rng, 0.02)
    z[rng.random(length) < 0.05] = np.nan
    return u, z, pulse


def test_twelve_modes_are_found_through_gaps_and_a_limit_that_binds_is_named():
    u, z, pulse = many_modes(12)
    estimator, said = default_fit(u, z)
    assert (estimator.order_, said) == (24, "")
    assert relative_error(estimator.model_.impulse_response(300), pulse) < 0.02
    assert warns(default_fit(u[:1500], z[:1500], max_order=6)[1], "max_order")


def test_a_stated_delay_may_be_very_long_and_one_too_long_is_named():
    rng = np.random.default_rng(0)
    u = steps(rng, 10_000)
    far = default_fit(u, rounded(lags(u, 12, delay=1100), 0.05, rng, 0.02), delay=1100)[0]
    assert far.model_.gain == pytest.approx(1, rel=0.01)
    z = rounded(lags(u[:800], 4, delay=3), 0.02, rng, 0.01)
    assert warns(default_fit(u[:800], z, delay=5)[1], "delay=")


def test_an_undeclared_integrator_is_advised():
    rng = np.random.default_rng(0)
    u = steps(rng, 800)
    assert (
        "integrator=True" in default_fit(u, rounded(np.cumsum(lags(u, 4)) / 20, 0.05, rng, 0.02))[1]
    )


def test_a_square_wave_does_not_silence_other_advice():
    rng = np.random.default_rng(0)
    pulses = np.tile(np.repeat([0.0, 1.0], [160, 40]), 7)
    charge = rounded(lags(pulses, 20) + np.cumsum(pulses) / 200, 0.01, rng, 0.003)
    assert warns(default_fit(pulses, charge)[1], "integrator=True")
    u = np.c_[np.arange(800) // 3 % 2, steps(rng, 800)]
    said = default_fit(u, rounded(lags(u[:, 0], 4), 0.02, rng, 0.01))[1]
    assert warns(said, "switches in cycles")
    assert warns(said, "Input 1 explains nothing")


def test_repeated_rows_and_too_few_readings_are_warned_of_and_a_static_plant_is_not():
    rng = np.random.default_rng(0)
    u = rng.normal(size=400)
    z = rounded(lags(u, 2), 0.01, rng, 0.01)
    assert warns(default_fit(np.repeat(u, 2), np.repeat(z, 2))[1], "repeat")
    assert default_fit(u[:8], rng.normal(size=8))[1]
    estimator, said = default_fit(u, 2 * u)
    assert (estimator.model_.gain, said) == (pytest.approx(2), "")


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_inputs_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    u = np.c_[steps(rng, 700), steps(rng, 700)]
    z = rounded(
        np.c_[lags(u[:, 0], 15), lags(u[:, 1], 5, delay=3)] @ [[1, 0.4], [-0.5, 1]], 0.05, rng, 0.02
    )
    first, second = (default_fit(x, z)[0].model_ for x in (u, u[:, ::-1]))
    assert first.order == second.order == 2
    np.testing.assert_allclose(first.gain, second.gain[:, ::-1], atol=0.005)


def test_a_heavy_tail_is_kept_and_a_glitch_beyond_it_is_not():
    rng = np.random.default_rng(0)
    u = steps(rng, 5000)
    z = lags(u, 10) + 0.01 * rng.laplace(size=5000) * rng.exponential(size=5000) ** 0.5
    z[3000] += 3
    outlying = np.flatnonzero(default_fit(u, z)[0].outliers_[0])
    assert (3000 in outlying, len(outlying) <= 4) == (True, True)


def test_readings_under_a_quick_disturbance_leave_no_lasting_level():
    rng = np.random.default_rng(0)
    u = steps(rng, 6000)
    z = lags(u, 10) + wander(rng, 6000, 0.9, 0.2)
    estimator = QuantizedSparseSysID().fit([u], [z])
    shown = np.where(np.arange(600) < 30, lags(u[:600], 10) + 0.3, np.nan)
    forecast = estimator.predict([u[:600]], readings=[shown])[0]
    assert abs(np.mean(forecast[300:] - lags(u[:600], 10)[300:])) < 0.05


@pytest.mark.parametrize("seed", range(2))
def test_close_modes_in_a_short_record_are_not_left_to_a_disturbance(seed):
    rng = np.random.default_rng(seed)
    poles = 0.98 * np.exp(1j * (0.4 + np.cumsum(rng.uniform(0.06, 0.12, 6))))
    residues = np.exp(2j * np.pi * rng.random(6))
    plant = LinearModel.from_residues(np.r_[poles, poles.conj()], np.r_[residues, residues.conj()])
    u = rng.normal(size=250)
    u /= plant.simulate(u).std()
    model = default_fit(u, rounded(plant.simulate(u), 0.3, rng, 0.03))[0].model_
    assert model.disturbance is None
    assert relative_error(model.impulse_response(300), plant.impulse_response(300)) < 0.15


@pytest.mark.parametrize("options", [{}, {"curves": True}, {"rest": True}], ids=str)
def test_a_ramp_beside_coloured_noise_is_neither_a_mode_nor_lost(options):
    rng = np.random.default_rng(0)
    u, ramp = steps(rng, 900), np.linspace(0, 1, 900)
    y = lags(u - u[0], 15) + ramp + wander(rng, 900, 0.7, 0.03)
    z = rounded(y, 0.02, rng, 0.01)
    estimator, said = default_fit(u, z, **options)
    model = estimator.model_.linear if options.get("curves") else estimator.model_
    assert (model.order, said) == (1, "")
    assert model.gain == pytest.approx(1, rel=0.02)
    assert model.disturbance.std > 0.2
    assert np.std(estimator.predict([u], readings=[z])[0] - y) < 0.02


def test_the_band_allows_for_a_disturbance_that_is_slower_than_it_looks():
    """One step takes up most of a slow disturbance, which then seems quick and small."""
    held = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        u = np.repeat([0.0, 1.0], [80, 420])
        z = rounded(lags(u, 60) + wander(rng, 500, 0.98, 0.12), 0.03, rng, 0.02)
        _, lower, upper = default_fit(u, z)[0].model_.summary().iloc[0]
        held.append(lower < 1 < upper < lower + 2)
    assert sum(held) >= 11


def test_a_coarse_reading_that_skips_a_level_is_an_outlier_and_one_that_flickers_is_not():
    rng = np.random.default_rng(0)
    u = steps(rng, 2000, 100, 300)
    sensor = Quantizer([-0.6, -0.2, 0.2, 0.6])
    z = sensor(lags(u, 60) + 0.003 * rng.normal(size=2000))
    steady = np.flatnonzero([np.all(z[k - 10 : k + 10] == 0.2) for k in range(10, 1990)]) + 10
    z[steady[[0, -1]]] = -0.6, -0.2
    assert np.flatnonzero(screen(u[:, None], z)).tolist() == [steady[0]]


def test_draws_of_a_noise_have_its_covariances_from_their_first_sample():
    noise = Noise(0.3).with_poles(np.array([0.95 + 0.1j, 0.95 - 0.1j, 0.5]), 2.0)
    response = signal.lfilter([noise.drive], np.poly(noise.poles).real, np.eye(1, 2000)[0])
    expected = [response @ response + 0.09, response[:-5] @ response[5:]]
    draws = noise.draws(6, 20_000, np.random.RandomState(0))
    assert [np.mean(draws[0] ** 2), np.mean(draws[0] * draws[5])] == pytest.approx(expected, 0.04)


@pytest.mark.parametrize("seed", range(3))
def test_further_poles_do_not_take_up_the_ramp_under_a_step_test(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat([0.0, 1.0, 0.0], [30, 135, 135])
    y = lags(u, 40, 18, delay=9) - np.linspace(0, 0.3, 300)
    model = default_fit(u, rounded(y, 0.01, rng, 0.003))[0].model_
    assert model.order == 2
    assert model.gain == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(
    ("hold", "lead", "warns"), [(15, 300, True), (150, 300, False), (15, 0, False)]
)
def test_a_square_wave_is_warned_of_only_if_it_could_hide_a_slow_mode(hold, lead, warns):
    """That is when it never lets the plant settle, and the log does not begin at rest."""
    rng = np.random.default_rng(0)
    u = np.r_[np.zeros(5), np.resize(np.repeat([1.0, 0.0], hold), 1800)]
    z = rounded(lags(u, 20), 0.01, rng, 0.005)
    assert ("switches in cycles" in default_fit(u[lead:], z[lead:])[1]) == warns


def test_a_thermostat_under_a_large_drift_is_not_wrong_in_silence():
    """The drift makes the cycles uneven, and they still tell little of the gain."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        drift, (u, z), (slow, quick) = wander(rng, 900, 0.99, 0.2), np.zeros((2, 900)), (0, 0)
        z[0] = round(drift[0], 2)
        for k in range(1, 900):
            quick += (u[k - 1] - quick) / 8
            slow += (quick - slow) / 30
            z[k] = round(slow + drift[k] + 0.01 * rng.normal(), 2)
            u[k] = 1 if z[k] < -0.2 else -1 if z[k] > 0.2 else u[k - 1] or 1
        estimator, said = default_fit(u, z)
        assert "switches in cycles" in said or estimator.model_.gain == pytest.approx(1, rel=0.2)
