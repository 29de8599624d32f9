import json
import os
import pickle
import threading
from dataclasses import replace
from datetime import timedelta

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from truth import RESONANT, ROOT, plant, with_smoother

from sparse_qsysid import LinearModel, PoleRegion, QuantizedSparseSysID, load_model
from sparse_qsysid.model import _model_file, parts_of

PLANTS = {
    "order 0": ([1], [1], {}),
    "order 0, delayed": ([1], [1], {"delay": 3, "epsilon": 9.0}),
    "two inputs": ([[0, 1, 0.5], [0.3, -1, 1]], RESONANT[1], {}),
    "two inputs, delayed": ([[0, 0, 0, 1], [0, 0, 0, -2]], [1, -0.8], {"delay": 3}),
    "unlike delays": ([[0, 0, 0, 0, 0, 1], [0.5, -2, 0, 0, 0, 0]], [1, -0.8], {"delay": [5, 0]}),
    "triple pole": ([0, 0, 0, 1], np.poly([0.7] * 3), {"quantizer": None}),
}


@pytest.fixture(scope="module", params=PLANTS)
def case(request):
    *system, options = PLANTS[request.param]
    data = plant(*system, levels=np.linspace(-4, 4, 64), epsilon=0.03)
    estimator = data.fit(**options)
    if request.param == "triple pole":  # exactly repeated, as no fit returns it
        system = replace(parts_of(estimator.model_).system, modes=[0.7] * 3)
        estimator = QuantizedSparseSysID.from_model(with_smoother(estimator.model_, system=system))
    return data, estimator


def test_exports_simulate_to_the_prediction(case):
    data, estimator = case
    model, u = estimator.model_, data.inputs[0]
    expected = estimator.predict(u) - model.intercept
    assert_allclose(signal.dlsim(model.to_scipy(), u)[1][:, 0], expected, atol=1e-8)
    response = control.forced_response(model.to_control(0.5), 0.5 * np.arange(len(u)), u.T)
    assert_allclose(response.outputs.ravel(), expected, atol=1e-8)
    numerators, denominator = model.transfer_function()
    columns = zip(numerators.reshape(len(denominator), -1).T, u.T, strict=True)
    assert_allclose(sum(signal.lfilter(b, denominator, x) for b, x in columns), expected, atol=1e-8)


def test_responses_agree_with_scipy(case):
    model = case[1].model_
    pulses = np.column_stack([y[:, 0] for y in signal.dimpulse(model.to_scipy(), n=300)[1]])
    assert_allclose(model.impulse_response(300), pulses.squeeze(), atol=1e-10)
    assert_allclose(model.step_response(300)[-1], model.gain, atol=1e-8)
    spectrum = np.fft.rfft(pulses, axis=0).squeeze()
    assert_allclose(model.frequency_response(np.linspace(0, np.pi, 151)), spectrum, atol=1e-8)


def test_a_saved_model_predicts_exactly_as_before(case, tmp_path):
    data, estimator = case
    estimator.model_.save(tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded == estimator.model_
    revived = QuantizedSparseSysID.from_model(loaded)
    for method in "predict", "predict_quantized":
        before, after = (
            getattr(e, method)(data.inputs, data.readings) for e in (estimator, revived)
        )
        assert_array_equal(after, before)


def test_poles_zeros_and_gain_of_a_known_system():
    numerator, denominator = 2 * np.poly([1.5, -0.2]), np.poly([0.5, 0.3 + 0.6j, 0.3 - 0.6j]).real
    residues, poles, _ = signal.residue(numerator, denominator)
    model = LinearModel.from_residues(poles, residues)
    assert_allclose(np.poly(model.poles), denominator)
    assert_allclose(model.zeros, [-0.2, 1.5])
    assert model.gain == pytest.approx(numerator.sum() / denominator.sum())


def test_the_table_gives_time_constant_frequency_and_damping():
    pole = np.exp(0.1 * (-0.6 + 0.8j) * 2 * np.pi)  # 1 Hz at a damping of 0.6
    model = LinearModel.from_residues([pole, pole.conjugate(), 0], [1, 1, 1]).with_sample_time(0.1)
    assert_allclose(model.modes().drop(columns="pole").iloc[0], [1 / (1.2 * np.pi), 1, 0.6])
    assert str(model).splitlines()[2].split()[-3:] == ["0.2653", "1", "0.6"]
    assert "left out of exports" in str(model)


def test_sampling_the_continuous_model_gives_the_model_back(case):
    model = case[1].model_
    continuous = model.to_continuous(0.2)
    assert continuous.dead_time == pytest.approx(0.2 * max(model.delay - 1, 0))
    if any(continuous.dead_times):
        omega = np.array([0.0, 0.3, 1.0])
        core = [
            continuous.C
            @ np.linalg.solve(1j * w * np.eye(model.order) - continuous.A, continuous.B)
            for w in omega
        ]
        exact = (core + continuous.D)[:, 0] * np.exp(-1j * np.outer(omega, continuous.dead_times))
        assert_allclose(continuous.to_control()(1j * omega, squeeze=False)[0].T, exact, atol=1e-7)
        assert len(continuous.to_scipy(pade_order=2).A) == model.order + 2 * np.count_nonzero(
            continuous.dead_times
        )
    elif model.order:
        for sampled in continuous.to_scipy().to_discrete(0.2), continuous.to_control().sample(0.2):
            assert_allclose(sampled.A, model.state_space()[0], atol=1e-9)
            assert_allclose(sampled.B, model.state_space()[1], atol=1e-9)


@pytest.mark.parametrize("pole", [-0.5, 0.0])
def test_some_poles_have_no_continuous_equivalent(pole):
    with pytest.raises(ValueError, match="no continuous-time equivalent"):
        LinearModel.from_residues([pole], [1]).to_continuous(1.0)


def test_a_model_cannot_be_changed(fitted):
    model = fitted.model_
    before = model.impulse_response(5)
    with pytest.raises(AttributeError):
        model.intercept = 1
    for array in model.poles, *model.state_space():
        array[...] = 0
    assert_array_equal(model.impulse_response(5), before)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a sparse-qsysid model"),
        (lambda text: text.replace('"drive_std": 0.0', '"drive_std": 1.0'), "checksum"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "newer.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(damage, message, fitted, tmp_path):
    path = tmp_path / "model.json"
    fitted.model_.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        load_model(path)


def test_a_reformatted_file_still_opens(fitted, tmp_path):
    path = tmp_path / "model.json"
    fitted.model_.save(path)
    text = json.dumps(json.loads(path.read_text()), sort_keys=True)
    path.write_text(text.replace("-3.0,", "-3,"), encoding="utf-8-sig")
    assert load_model(path) == fitted.model_


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("disk full")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="disk full"):
        fitted.model_.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_of_format_1_opens_whole():
    """Never regenerate this file: it stands for those that users have saved."""
    model = load_model(ROOT / "tests/data/model_format_1.json")
    expected = json.loads((ROOT / "tests/data/model_format_1_expected.json").read_text())
    assert (model.input_names, model.output_name) == (("heater", "fan"), "temp")
    assert (model.order, model.delay, model.sample_time) == (3, 2, 0.5)
    estimator = QuantizedSparseSysID.from_model(replace(model, input_names=None))
    u, z = np.array(expected["inputs"]), np.array(expected["readings"], dtype=float)
    assert_allclose(estimator.predict(u), expected["from_rest"], atol=1e-9)
    assert_allclose(estimator.predict(u, readings=z), expected["from_readings"], atol=1e-3)


def test_a_file_of_format_2_opens_whole():
    """Never regenerate this file either."""
    model = load_model(ROOT / "tests/data/model_format_2.json")
    expected = json.loads((ROOT / "tests/data/model_format_2_expected.json").read_text())
    assert (model.output_names, list(model.delays)) == (("level", "flow"), expected["delays"])
    estimator = QuantizedSparseSysID.from_model(replace(model, input_names=None))
    u, z = np.array(expected["inputs"]), np.array(expected["readings"], dtype=float)
    assert_allclose(estimator.predict(u), expected["from_rest"], atol=1e-9)
    assert_allclose(estimator.predict(u, readings=z), expected["from_readings"], atol=1e-3)
    assert_allclose(model.step_band(20), expected["step_band"], rtol=0.02, atol=1e-3)


def test_a_file_of_format_3_opens_whole():
    """Nor this one."""
    model = load_model(ROOT / "tests/data/model_format_3.json")
    expected = json.loads((ROOT / "tests/data/model_format_3_expected.json").read_text())
    estimator = QuantizedSparseSysID.from_model(model)
    u, z = np.array(expected["inputs"]), np.array(expected["readings"], dtype=float)
    assert_allclose(estimator.predict([u])[0], expected["from_rest"], atol=1e-9)
    assert_allclose(estimator.predict([u], readings=[z])[0], expected["from_readings"], atol=1e-3)
    assert_allclose(model.input_curves[0].knots, expected["knots"])
    width = model.summary().loc["dead band of input 0, width"]
    assert width.lower < 0.6 < width.upper < 0.9


def test_a_file_of_format_4_opens_whole():
    """It has an output with a dead time of its own, and a constant."""
    model = load_model(ROOT / "tests/data/model_format_4.json")
    expected = json.loads((ROOT / "tests/data/model_format_4_expected.json").read_text())
    assert_allclose(model.simulate(expected["inputs"]), expected["from_rest"], atol=1e-9)
    assert_allclose(model.summary()[:2], expected["summary"], rtol=1e-3)
    assert list(model.output_delays) == expected["output_delays"] != [0, 0]
    assert model.constants.loc["tau"].tolist() == [15, 14, 16]


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content["posterior"].update(components=[]),
        lambda content: content.update(reading={"encoding": 5}),
        lambda content: content.update(modes=[[0.5, 0]] * 100_000),
    ],
)
def test_nonsense_under_a_valid_checksum_is_damage(change, tmp_path):
    content = _model_file.read(ROOT / "tests/data/model_format_3.json")[1]
    change(content)
    _model_file.write(tmp_path / "model.json", content)
    with pytest.raises(ValueError, match="damaged"):
        load_model(tmp_path / "model.json")


def test_outputs_with_one_name_each_keep_their_gains():
    model = load_model(ROOT / "tests/data/model_format_2.json")
    alike = replace(model, output_names=("a", "a"))
    assert_allclose(alike.summary(), model.summary())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot read the pickles of NumPy 2")
def test_an_estimator_pickled_with_format_1_opens_predicts_and_fits_again():
    estimator, u, z, expected = pickle.loads(
        (ROOT / "tests/data/estimator_format_1.pickle").read_bytes()
    )
    u, z = np.array(u), np.array(z)
    assert_allclose(estimator.predict(u, readings=z), expected, atol=1e-3)
    with pytest.raises(ValueError, match="how sure"):
        estimator.model_.step_band(10)
    assert "delay=3" in repr(estimator)
    assert estimator.fit(u, z).order_ == 1


@pytest.mark.parametrize(
    "key", ["intercept", "gains", "timings", "sample_time", "outputs", "posterior"]
)
def test_a_number_beyond_all_range_in_a_file_is_damage(key, fitted, tmp_path):
    fitted.model_.save(tmp_path / "model.json")
    content = _model_file.read(tmp_path / "model.json")[1]
    huge = 10**400
    content[key] = {"intercept": [huge], "gains": [[huge], [1]], "timings": [[huge, True]]}.get(
        key, huge
    )
    _model_file.write(tmp_path / "model.json", content)
    with pytest.raises(ValueError, match="damaged"):
        load_model(tmp_path / "model.json")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_saving_writes_into_a_pipe_and_leaves_a_read_only_file_alone(fitted, tmp_path):
    pipe, locked, received = tmp_path / "pipe", tmp_path / "locked.json", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    fitted.model_.save(pipe)
    reader.join(10)
    assert (json.loads(received[0])["version"], pipe.is_fifo()) == (4, True)
    locked.write_text("old")
    locked.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fitted.model_.save(locked)
    assert locked.read_text() == "old"


@pytest.mark.parametrize(
    "duration", [np.timedelta64(2_000_000_000, "ns"), timedelta(seconds=2), pd.Timedelta("2s")]
)
def test_a_duration_is_a_sample_time_in_seconds(duration, fitted):
    assert (
        fitted.model_.with_sample_time(duration).sample_time
        == fitted.model_.to_scipy(duration).dt
        == 2
    )


@pytest.mark.parametrize("imaginary", [1e-12, 1e-9, 1e-6, 1e-3, 0.3])
def test_near_the_negative_axis_an_export_is_right_or_refused(imaginary):
    model = LinearModel.from_residues([-0.7 + imaginary * 1j, -0.7 - imaginary * 1j], [1, 1])
    try:
        again = model.to_continuous(0.1).to_scipy().to_discrete(0.1)
    except ValueError:
        assert imaginary < 1e-3
    else:
        assert_allclose(
            signal.dimpulse(again, n=20)[1][0][:, 0], model.impulse_response(20), atol=1e-6
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("denominator", [np.poly([-0.7, -0.7]), [1, 0.5], [1, 0, 0]])
def test_the_advice_of_a_refused_export_leads_to_one(denominator):
    data = plant([0, 1, 0.5], denominator)
    with pytest.raises(ValueError, match=r"angle_range=\(0, 2\), min_radius=0.05"):
        LinearModel.from_residues([-0.5], [1]).to_continuous(1)
    model = data.fit(
        pole_region=PoleRegion(angle_range=(0, 2), min_radius=0.05), max_order=4
    ).model_
    assert_allclose(np.poly(np.exp(model.to_continuous(1).poles)), np.poly(model.poles), atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 5, 8])
def test_dead_time_becomes_the_pade_approximant(order):
    model = plant([0, 0, 0, 0, 1], [1, -0.8]).fit(delay=4).model_
    continuous, s = model.to_continuous(0.5), 1j * np.geomspace(0.1, 30, 9)
    core = control.ss(continuous.A, continuous.B, continuous.C, continuous.D)
    assert_allclose(
        continuous.to_control(order)(s),
        core(s) * control.tf(*control.pade(1.5, order))(s),
        rtol=1e-8,
    )


def test_polynomials_that_cannot_hold_the_poles_are_warned_of():
    model = LinearModel.from_residues(1 - 1e-4 * np.arange(1, 7), np.ones(6))
    with pytest.warns(signal.BadCoefficients, match="state_space"):
        model.transfer_function()


def test_simulate_heeds_the_names_of_a_frame():
    data = plant([[0, 1, 0.5], [0.3, -1, 1]], RESONANT[1])
    frame = pd.DataFrame(data.inputs[0], columns=["a", "b"])
    model = replace(data.fit().model_, input_names=("a", "b"))
    assert_array_equal(model.simulate(frame), model.simulate(data.inputs[0]))
    with pytest.raises(ValueError, match="that order"):
        model.simulate(frame[["b", "a"]])
