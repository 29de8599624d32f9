import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from truth import ROOT

from sparse_qsysid import load_model
from sparse_qsysid.cli import main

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

    pd.read_csv("oven.csv")[::2].to_csv("slow.csv", index=False)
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
    ("name", "columns", "step", "least_fit"),
    [
        ("tclab_kelvin.csv", "--time 1 --input 2 --output 3", 0.32227, 97),
        ("tclab_two_heaters.txt", "--time 1 --input 2 --input 3 --output 4", 0.03223, 97),
        ("incubator.csv", "--time time --input heater_on --output t1", 0.0625, 91),
        ("espresso_boiler.csv", "--time time --input heat_level --output boiler_temp_c", 0.25, 87),
    ],
)
def test_measured_heaters_get_a_low_order_and_a_positive_gain(
    name, columns, step, least_fit, measured, run
):
    summary = json.loads(run("fit", measured / name, *columns.split(), "--json").out)
    assert summary["step"] == pytest.approx(step, abs=1e-5)
    assert summary["fit_percent"] > least_fit
    assert summary["order"] <= 3
    assert summary["gains"][0] > 0
