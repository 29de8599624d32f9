"""LQG controllers against python-control's margins, known plants, PI control and their header."""

import pickle
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from truth import Oven, default_fit, lags, oven_model, rounded, run_c, steps, wander

from sparse_qsysid.lqg import tune_lqg
from sparse_qsysid.pid import tune_pid


@cache
def oven_controller():
    return tune_lqg(oven_model())


def test_the_loop_is_stable_and_has_the_margins_stated():
    found, omega = oven_controller(), np.geomspace(1e-4, np.pi, 4000)
    loop = found.to_control() * oven_model().to_control()
    assert np.abs(control.feedback(loop).poles()).max() < 1
    response = loop(np.exp(1j * omega))
    gain, phase, distance = control.stability_margins(control.frd(response, omega))[:3]
    expected = pytest.approx((gain, phase, 1 / distance), rel=0.01)
    assert (found.gain_margin, found.phase_margin, found.sensitivity) == expected
    assert found.sensitivity <= 1.6


def test_it_arrives_without_overshoot_and_chatters_less_than_pid():
    chatter = []
    for found in oven_controller(), tune_pid(oven_model(), "PID"):
        oven, running = Oven(), found.start()
        assert oven.run(running.update, 50.25, 400)[0].max() < 50.25 + 0.05 * 30
        outputs, inputs, _ = oven.run(running.update, 50.25, 800, load=-15)
        assert outputs[-200:].mean() == pytest.approx(50.25, abs=0.15)
        chatter.append(np.abs(np.diff(inputs)).mean())
    assert chatter[0] < chatter[1]


def test_a_filter_on_the_set_point_ends_the_overshoot_of_a_small_move(tmp_path):
    def plant(power):
        return 0.4 * lags(power, 60, 10)

    rng = np.random.default_rng(0)
    power = np.repeat(rng.uniform(0, 100, 12), 80)
    found = tune_lqg(default_fit(power, rounded(plant(power), 0.5, rng, 0.05))[0], limits=(0, 100))
    overshoots = []
    for controller in replace(found, set_point_time=0.0), found:
        running, (u, z) = controller.start(), np.zeros((2, 250))
        for k in range(250):
            z[k] = rounded(plant(u)[k], 0.5)
            u[k] = running.update(8, z[k])
        overshoots.append((plant(u).max() - 8.25) / 8)  # the sensor hides half a level
    assert overshoots[1] < 0.05 < 0.08 < overshoots[0]
    assert plant(u)[-50:] == pytest.approx(8, abs=0.25)
    each = 'printf("%f\\n", (double) own_update(&s, 8.0f, x[0]));'
    printed = run_c(tmp_path, found.to_c("own"), ("own_init(&s);", each), z[:, None])
    np.testing.assert_allclose(printed[:60], u[:60], atol=0.5)


def test_it_takes_over_without_a_bump_and_pickles():
    running = pickle.loads(pickle.dumps(oven_controller())).start(input=70)
    assert running.update(40, 40) == pytest.approx(70, abs=0.01)
    assert pickle.loads(pickle.dumps(running)).update(41, 40) == running.update(41, 40)


def test_it_runs_at_another_period_than_the_log():
    running, oven, outputs = tune_lqg(oven_model(), period=3).start(), Oven(), []
    for _ in range(200):
        power = running.update(50, oven.read())
        outputs += [*oven.run(lambda *_, held=power: held, 0, 3)[0]]
    assert (max(outputs) < 51.5, outputs[-1]) == (True, pytest.approx(50, abs=0.3))


PLANTS = {
    "other input": (lambda u, w: lags(u + 0.8 * w, 20, 4), {}),
    "integrator": (lambda u, w: np.cumsum(lags(u - 0.1, 4, delay=2)) / 40, {"integrator": True}),
    "dead band": (lambda u, w: lags(u - u.clip(-0.3, 0.3), 15, 3), {"curves": "input"}),
}


@pytest.mark.parametrize("name", PLANTS)
def test_it_holds_other_plants_and_c_agrees(tmp_path, name):
    (plant, options), rng, fed = PLANTS[name], np.random.default_rng(0), name == "other input"
    u, w = steps(rng, 1500), steps(rng, 1500)
    z = rounded(plant(u, w), 0.05, rng, 0.01)
    found = tune_lqg(default_fit(np.c_[u, w] if fed else u, z, **options)[0])
    running, u, w, z = found.start(), np.zeros(400), np.repeat([0, 0.5], 200), np.zeros(400)
    for k in range(400):
        z[k] = rounded(plant(u, w)[k], 0.05, rng, 0.01)
        u[k] = running.update(0.3, z[k], [w[k]] * fed)
    assert plant(u, w)[150:] == pytest.approx(0.3, abs=0.04)
    each = f'printf("%f\\n", (double) own_update(&s, 0.3f, x[0]{", x + 1" * fed}));'
    printed = run_c(tmp_path, found.to_c("own"), ("own_init(&s);", each), np.c_[z, w])
    np.testing.assert_allclose(printed[:60], u[:60], atol=0.02 * np.ptp(found.limits))


def test_it_refuses_what_the_pid_tuner_does_and_says_where_pi_would_do():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 40, 120)
    with pytest.raises(ValueError, match="Record several large steps"):
        tune_lqg(default_fit(u, wander(rng, 1500, 0.9, 0.05))[0])
    late = default_fit(u, rounded(lags(u, 2, delay=30), 0.02, rng, 0.01))[0]
    assert "gains little over a PI controller" in str(tune_lqg(late))
