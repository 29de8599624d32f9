"""The complete law, in closed loop with a known oven: in Python, in simple-pid and in C."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from simple_pid import PID
from truth import Oven, oven_model, run_c

from sparse_qsysid.pid import Controller, tune_pid

TARGETS = ["arduino", "simple-pid", "klipper", "marlin", "esphome", "wpilib"]


@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_from_cold_it_arrives_as_predicted_and_within_its_limits(kind):
    found = tune_pid(oven_model(), kind)
    outputs, inputs, _ = Oven().run(found.start().update, 50, 600)
    assert (inputs.min() >= 0, inputs.max()) == (True, 100)
    assert outputs.max() - 50 < 0.05 * 30
    settling = np.flatnonzero(np.abs(outputs - 50) > 0.05 * 30)[-1]
    assert settling == pytest.approx(found.settling_time, rel=0.2)
    assert found.feedforward(50) == pytest.approx(60, abs=1)


def test_it_takes_over_without_a_bump_holds_through_a_lost_reading_and_pickles():
    running = tune_pid(oven_model(), "PID").start(input=40)
    assert running.update(40, 40) == running.update(40, np.nan) == 40
    running.update(41, 40)
    for bad in np.inf, "40", [1, 2]:
        with pytest.raises(ValueError, match="reading must be one finite number"):
            pickle.loads(pickle.dumps(running)).update(41, bad)
    assert pickle.loads(pickle.dumps(running)).update(41, 40.5) == running.update(41, 40.5)
    with pytest.raises(ValueError, match="within the limits"):
        tune_pid(oven_model()).start(input=101)


def test_the_printed_law_is_the_one_that_runs():
    found = tune_pid(oven_model(), "PID")
    code = "\n".join(re.findall(r"^ +(\w = .*);$", str(found), re.MULTILINE))
    _, inputs, readings = Oven().run(found.start().update, 50, 200)
    scope = {"i": 0, "d": 0, "r": 50, "dr": 50 - readings[0], "clamp": np.clip}
    for k, (expected, reading) in enumerate(zip(inputs, readings, strict=True)):
        scope |= {"y": reading, "dy": reading - readings[max(k - 1, 0)]}
        exec(code, scope)
        assert scope["u"] == pytest.approx(expected, abs=0.01)
        scope["dr"] = 0


@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_the_pasted_line_makes_simple_pid_do_what_was_predicted(kind):
    found = tune_pid(oven_model(), kind, target="simple-pid")
    theirs = eval(re.search(r"pid = (PID\(.*\))", str(found))[1], {"PID": PID})
    theirs.setpoint = 50
    outputs, inputs, _ = Oven().run(lambda _, reading: theirs(reading, dt=1), 50, 600)
    np.testing.assert_allclose(Oven().run(found.start().update, 50, 600)[1], inputs, atol=0.01)
    assert (outputs.max() - 50) / 30 < found.overshoot + 0.02


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("target", [None, *TARGETS])
def test_the_header_follows_python(tmp_path, target):
    model = replace(oven_model(), input_names=["*/ #error ??/\\"], output_names=["°C\n/*"])
    found = tune_pid(model, "PID", target=target, period=1)
    readings = Oven().run(found.start().update, 50, 300)[2]
    readings[100:103] = np.nan
    running = found.start()
    expected = [running.update(50, x) for x in readings]
    code = "own_init(&s);", 'printf("%f\\n", (double) own_update(&s, 50, x[0]));'
    printed = run_c(tmp_path, found.to_c("own"), code, readings[:, None])
    np.testing.assert_allclose(printed, expected, atol=0.02)


@pytest.mark.parametrize("name", ["2x", "a-b", "", "é", "x;", None])
def test_a_name_that_is_no_identifier_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        tune_pid(oven_model()).to_c(name)


def test_a_pickle_from_before_the_limits_runs_its_plain_law():
    found, old = tune_pid(oven_model()), object.__new__(Controller)
    added = "limits overshoot settling_time feedforward period_in_samples set_point_weight"
    added += " tracking_time target"
    old.__dict__.update({key: x for key, x in vars(found).items() if key not in added.split()})
    assert old.start().update(1, 0) == pytest.approx(found.kp + found.ki)
    assert "parallel form" in str(old)
