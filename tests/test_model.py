import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from truth import RESONANT, ROOT, plant

from sparse_qsysid import LinearModel, QuantizedSparseSysID, load_model

PLANTS = {
    "order 0": ([1], [1], {}),
    "order 0, delayed": ([1], [1], {"delay": 3, "epsilon": 9.0}),
    "two inputs": ([[0, 1, 0.5], [0.3, -1, 1]], RESONANT[1], {}),
    "two inputs, delayed": ([[0, 0, 0, 1], [0, 0, 0, -2]], [1, -0.8], {"delay": 3}),
    "triple pole": ([0, 0, 0, 1], np.poly([0.7] * 3), {"quantizer": None}),
}


@pytest.fixture(scope="module", params=PLANTS)
def case(request):
    *system, options = PLANTS[request.param]
    data = plant(*system, levels=np.linspace(-4, 4, 64), epsilon=0.03)
    estimator = data.fit(**options)
    if request.param == "triple pole":  # exactly repeated, as no fit returns it
        estimator = QuantizedSparseSysID.from_model(replace(estimator.model_, _modes=[0.7] * 3))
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
    if continuous.dead_time:
        with pytest.raises(ValueError, match="dead time"):
            continuous.to_control()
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
        (lambda text: text.replace('"delay": 0', '"delay": 1'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer.*Upgrade"),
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
    def full_disk(self, *_, **__):
        self.write_bytes(b"{")
        raise OSError("disk full")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_text", full_disk)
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
