import io
import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from truth import ROOT, lags, rounded, steps, wander

from sparse_qsysid import QuantizedSparseSysID, load_model
from sparse_qsysid.cli import main
from sparse_qsysid.logs import read_log

COLUMNS = ["--time", "time", "--input", "power", "--output", "temp"]
FIT = ["fit", "oven.csv", *COLUMNS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples/oven.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return run


def test_the_demo_prints_the_model_beside_the_truth(run):
    printed = run("demo").out
    assert printed.count("Linear model of order 4") == 2
    assert "Consistent with every reading: yes" in printed


def test_fit_finds_the_simulated_oven_and_predict_fills_its_gaps(run, folder):
    summary = json.loads(run(*FIT, "--json", "--save", "oven.json", "--plot", "oven.png").out)
    model = load_model("oven.json")
    assert (summary["order"], summary["consistent"], summary["step"]) == (2, True, 0.5)
    assert model.modes()["time_constant"].tolist() == pytest.approx([120, 20], rel=0.05)
    assert model.gain == pytest.approx(0.4, rel=0.02)
    assert (folder / "oven.png").read_bytes().startswith(b"\x89PNG")

    table = pd.read_csv(io.StringIO(run("predict", "oven.json", "oven.csv").out))
    assert (len(table), table.temp.isna().sum(), table.predicted.isna().sum()) == (575, 7, 0)
    z, output = table.dropna()[["temp", "predicted"]].to_numpy().T
    assert summary["fit_percent"] == pytest.approx(
        100 * (1 - np.linalg.norm(z - output) / np.linalg.norm(z - z.mean()))
    )
    assert summary["fit_percent"] > 97

    slow = pd.read_csv("oven.csv")
    slow.assign(time=4 * slow.index).to_csv("slow.csv", index=False)
    assert "sampled every 4" in run("predict", "oven.json", "slow.csv", status=2).err
    assert "overwrite" in run("predict", "oven.json", "oven.csv", "-o", "oven.json", status=2).err


def test_flags_reach_the_estimator_and_each_file_is_a_run(run):
    flags = ["--step", 0.5, "--epsilon", 0.01, "--max-order", 1, "--delay", 2]
    printed = run("fit", "oven.csv", "oven.csv", *COLUMNS, *flags)
    for text in "chunks: 4", "sensor (given)", "order 1", "delay 2", "0.01 (NOT met)":
        assert text in printed.out
    assert printed.err.startswith("warning: No model was found")


def test_text_from_a_log_stays_text(run):
    log = pd.read_csv("oven.csv").rename(columns={"power": "=cmd()", "temp": r"$\oops{$"})
    log.assign(batch="@SUM(A1)").to_csv("odd.csv", index=False)
    columns = ["--time", 1, "--input", 2, "--output", 3, "--run", 4]
    run("fit", "odd.csv", *columns, "--max-order", 1, "--save", "odd.json", "--plot", "odd.png")
    run("predict", "odd.json", "odd.csv", "-o", "out.csv")
    table = pd.read_csv("out.csv")
    assert "'=cmd()" in table.columns
    assert set(table["run"]) == {"'@SUM(A1)"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *COLUMNS], "absent.csv: No such file"),
        ([*FIT, "--input", "fan", "--save", "m.json"], "no column 'fan'"),
        ([*FIT, "--save", "./oven.csv"], "overwrite"),
        ([*FIT, "--save", "a.png", "--plot", "a.png"], "overwrite"),
        ([*FIT, "--save", "nowhere/m.json"], "folder that exists"),
        ([*FIT, "--save", "m.json", "--plot", "fit.docx"], "names its format"),
        ([*FIT, "--bits", "3"], "--saturation"),
        ([*FIT, "--step", "0.7"], "not a level"),
        ([*FIT, "--epsilon", "-1"], "epsilon must"),
        (["predict", "oven.csv", "oven.csv"], "damaged"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(arguments, message, run, folder):
    printed = run(*arguments, status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert [file.read_bytes() for file in folder.iterdir()] == [
        (ROOT / "examples/oven.csv").read_bytes()
    ]


@pytest.mark.parametrize(
    ("name", "columns", "step", "least_fit", "order"),
    [
        ("tclab_kelvin.csv", "--time 1 --input 2 --output 3", 0.32227, 95, 2),
        ("tclab_two_heaters.txt", "--time 1 --input 2 --input 3 --output 4", 0.03223, 97, 3),
        ("incubator.csv", "--time time --input heater_on --output t1", 0.0625, 86.5, 2),
        (
            "espresso_boiler.csv",
            "--time time --input heat_level --output boiler_temp_c",
            0.25,
            87,
            3,
        ),
    ],
)
def test_measured_heaters_get_a_low_order_and_a_positive_gain(
    name, columns, step, least_fit, order, measured, run
):
    """The fit is that of the plant alone, so what is put down to drift counts against it."""
    summary = json.loads(run("fit", measured / name, *columns.split(), "--json").out)
    assert summary["step"] == pytest.approx(step, abs=1e-5)
    assert summary["fit_percent"] > least_fit
    assert summary["order"] <= order
    assert summary["gains"][0] > 0
    assert not any("encountered in" in x for x in summary["warnings"])  # NumPy's own


def test_the_incubator_is_forecast_from_its_true_ambient(measured, run):
    """A free state could raise the fit to its training data, at the cost of both of these."""
    columns = "--time", "time", "--input", "heater_on", "--output", "t1"
    summary = json.loads(
        run("fit", measured / "incubator.csv", *columns, "--holdout", 0.5, "--json").out
    )
    assert summary["holdout_fit_percent"] > 70
    assert summary["intercept"] == pytest.approx(23.2, abs=1.5)  # the first readings


def test_a_measured_step_test_gives_the_plant_that_one_fits_by_hand(measured, run):
    columns = "--time", "Time", "--input", "Q1", "--output", "T1"
    summary = json.loads(
        run("fit", measured / "tclab_step.csv", *columns, "--holdout", 0.3, "--json").out
    )
    (process,) = summary["process_models"]
    assert process["gain"] == pytest.approx(0.70, rel=0.02)
    assert process["time_constants"] == pytest.approx([140, 20], rel=0.15)
    assert summary["holdout_too_flat"] == [True]
    assert summary["holdout_errors"][0] < 0.5


def test_fit_and_tune_give_the_same_gains(run, folder):
    first = json.loads(
        run(*FIT, "--tune", "pid", "--save", "m.json", "--plot", "a.png", "--json").out
    )
    second = json.loads(run("tune", "m.json", "--kind", "PID", "--input", 1, "--json").out)
    assert first["controller"] | {"warnings": []} == second
    assert second["ti"] == pytest.approx(second["kp"] / second["ki"])
    text = run("tune", "m.json", "--plot", "b.png", "--max-jump", 2).out
    assert re.search(r"decided by: the sensor, whose levels or noise may move power by \d", text)
    assert (folder / "b.png").stat().st_size > 10_000
    assert "--at is for a model with curves" in run("tune", "m.json", "--at", 3, status=2).err
    assert "Add --tune" in run(*FIT, "--max-jump", 3, status=2).err


def test_a_motors_dead_band_is_warned_of_then_fitted_and_tuned_for(run):
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 10, 40)
    speed = rounded(lags(u - u.clip(-0.3, 0.3), 8, 2), 0.02, rng, 0.01)
    pd.DataFrame({"volts": u, "speed": speed}).to_csv("motor.csv", index_label="t")
    fit = "fit", "motor.csv", "--time", "t", "--input", "volts", "--output", "speed"
    plain = run(*fit, "--plot", "plain.png")
    assert (plain.err.count("Pass --curves to fit"), "not linear" in plain.out) == (1, True)
    curved = run(*fit, "--curves", "--save", "m.json", "--tune", "--plot", "curved.png")
    width = re.search(r"dead band of volts, width: (\S+) \((\S+) to (\S+)\)", curved.out)
    assert float(width[2]) <= float(width[1]) == pytest.approx(0.6, abs=0.02)
    assert "not linear" not in curved.out + curved.err
    predicted = pd.read_csv(io.StringIO(run("predict", "m.json", "motor.csv").out)).predicted
    assert np.std(predicted - speed) < 0.015
    whole, local = (
        json.loads(run("tune", "m.json", "--json", *at).out) for at in ([], ["--at", 0.7])
    )
    assert 0 < whole["ki"] <= 1.02 * local["ki"]
    assert "do not determine" in run("tune", "m.json", "--at", 0, status=2).err


def test_warnings_name_flags_and_come_once(run):
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.exponential(1, 300) + 0.2)
    pd.DataFrame({"t": time, "u": 5.0, "z": 3 * (1 - np.exp(-time / 40))}).round(6).to_csv("a.csv")
    fit = "fit", "a.csv", "--time", "t", "--input", "u", "--output", "z"
    lines = run(*fit, "--holdout", 0.2).err.splitlines()
    assert sum("--rest" in line for line in lines) == 1
    assert not any("=" in line or "left out" in line for line in lines)


def test_a_working_plant_is_reported_whole(run):
    rng = np.random.default_rng(0)
    u = steps(rng, 900)
    y = np.c_[lags(u, 12, delay=9) + wander(rng, 900, 0.99, 0.2), 2 * lags(u, 12, delay=9)]
    table = pd.DataFrame(rounded(20 + y, 0.0625, rng, 0.03), columns=["a", "b"]).assign(u=u)
    table.loc[[100, 800], "a"] = -127
    table.to_csv("rig.csv", index_label="t")
    flags = ["--time", "t", "--input", "u", "--output", "a", "--output", "b", "--step", 0.0625]
    summary = json.loads(
        run(
            "fit",
            "rig.csv",
            *flags,
            "--holdout",
            0.25,
            "--json",
            "--save",
            "m.json",
            "--plot",
            "m.svg",
        ).out
    )
    assert (summary["order"], summary["delays"], summary["outlier_values"]) == (
        1,
        [9],
        [[-127], []],
    )
    assert [x is None for x in summary["disturbance"]] == [False, True]
    assert summary["holdout_fit_percents"][1] > 90 > summary["holdout_fit_percents"][0] > 30
    assert summary["intervals"]["gain from u to b"] == pytest.approx([2] * 3, rel=0.02)
    found = pd.read_csv(io.StringIO(run("predict", "m.json", "rig.csv", "--interval").out))
    assert (
        0.85
        < np.mean((found["lower a"] < 20 + y[:, 0]) & (20 + y[:, 0] < found["upper a"]))
        < 0.995
    )


def test_an_integrator_is_a_flag_and_fits_into_json(run):
    u = steps(np.random.default_rng(0), 400)
    pd.DataFrame(
        {"t": 2 * np.arange(400), "u": u + 5, "z": rounded(np.cumsum(lags(u, 4)), 0.5)}
    ).to_csv("tank.csv")
    flags = ["--time", "t", "--input", "u", "--output", "z", "--integrator", "--disturbance", 0]
    summary = json.loads(run("fit", "tank.csv", *flags, "--json").out)
    assert summary["gains"] == [None]
    assert summary["slopes"] + summary["input_offsets"] == pytest.approx([0.5, 5], rel=0.01)


def test_predict_reads_a_log_as_fit_did(run):
    table = pd.read_csv("oven.csv")[:300]
    table.assign(time=2000 * np.arange(300), temp=table.temp.mask(table.index == 9, 85)).to_csv(
        "ms.csv"
    )
    run(
        "fit",
        "ms.csv",
        *COLUMNS,
        "--time-unit",
        "ms",
        "--missing",
        85,
        "--max-order",
        1,
        "--save",
        "m.json",
    )
    found = pd.read_csv(io.StringIO(run("predict", "m.json", "ms.csv", "-o", "-").out))
    assert (len(found), found.temp.isna().sum(), load_model("m.json").sample_time) == (300, 1, 2)


def test_a_dash_is_standard_input_and_output(run, folder, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO((folder / "oven.csv").read_bytes()))
    )
    printed = run("fit", "-", *COLUMNS, "--max-order", 1, "--save", "-")
    assert json.loads(printed.out)["format"] == "sparse-qsysid model"
    assert [file.name for file in folder.iterdir()] == ["oven.csv"]


def test_control_characters_reach_neither_terminal_nor_svg(run):
    pd.read_csv("oven.csv").rename(columns={"power": "a\x1b[2Jb", "temp": "c\x07"}).to_csv(
        "odd.csv", index=False
    )
    printed = run(
        "fit",
        "odd.csv",
        "--time",
        1,
        "--input",
        2,
        "--output",
        3,
        "--max-order",
        1,
        "--plot",
        "odd.svg",
    )
    assert r"a\x1b[2Jb" in printed.out
    assert not {"\x1b", "\x07"} & set(printed.out + printed.err)
    assert ElementTree.parse("odd.svg").getroot().tag.endswith("svg")


def test_files_that_cannot_be_written_give_one_line(run, folder, monkeypatch):
    (folder / "loop").symlink_to("loop")
    (folder / "locked").touch(0o444)
    monkeypatch.setenv("PATH", "")  # no TeX
    for flags, message in (
        (["--save", "loop"], "loop"),
        (["--save", "locked"], "read-only"),
        (["--plot", "x.pgf"], "cannot be drawn"),
    ):
        assert message in run(*FIT, *flags, status=2).err


def test_help_and_version_load_no_numerical_library():
    code = (
        "import sys, contextlib, sparse_qsysid.cli as c\nwith contextlib.suppress(SystemExit): "
        "c.main(['fit', '--help'])\n"
    )
    code += "sys.exit(bool({'numpy', 'sklearn', 'numba'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode
        == 0
    )


def test_the_command_and_the_estimator_give_the_same_model(run):
    run(*FIT, "--save", "m.json")
    log = read_log("oven.csv", "power", "temp", "time")
    model = QuantizedSparseSysID().fit(log.inputs, log.readings).model_
    pd.testing.assert_frame_equal(
        load_model("m.json").summary(), model.with_sample_time(log.sample_time).summary()
    )


def test_lines_for_a_sketch_and_an_lqg_header(run, folder):
    sketch = run(*FIT, "--tune", "--limits", 0, 100, "--target", "arduino", "--save", "m.json").out
    assert "pid.SetOutputLimits(0, 100);" in sketch
    flags = "--kind", "LQG", "--json", "--plot", "loop.png", "--c-header", "oven.h"
    assert json.loads(run("tune", "m.json", *flags).out)["gain_over_pi"] > 1
    assert "oven_update(" in (folder / "oven.h").read_text()
    assert "for a PI or PID" in run(*FIT, "--tune", "LQG", "--target", "marlin", status=2).err


def test_physics_gives_constants_with_units_and_says_what_it_took(run):
    done = run(*FIT, "--physics", "heater", "--save", "m.json", "--plot", "a.png", "--tune")
    assert ("taking power for the heater's power in W" in done.out, done.err) == (True, "")
    constants = json.loads(run(*FIT, "--physics", "heater", "--json").out)["constants"]
    assert constants["loss"]["estimate"] == load_model("m.json").constants.estimate["loss"]
    assert (constants["loss"]["estimate"], constants["loss"]["unit"]) == (
        pytest.approx(2.5, rel=0.01),
        "W/K",
    )
    assert "leave out --curves" in run(*FIT, "--physics", "heater", "--curves", status=2).err
