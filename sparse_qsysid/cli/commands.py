"""What each command does."""

from __future__ import annotations

import json
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support import atomic_path, import_extra
from ..datasets import make_experiment
from ..estimator import QuantizedSparseSysID
from ..logs import Log, read_log
from ..logs._log import SAME_RATE
from ..model import load_model
from ..plotting import OutputDisplay
from .arguments import build_estimator
from .files import check_targets, write_predictions


def demo(arguments: Namespace) -> None:
    data = make_experiment(order=4, length=100, random_state=arguments.seed)
    estimator = QuantizedSparseSysID(data.quantizer, epsilon=data.epsilon)
    model = estimator.fit(data.inputs, data.readings).model_
    truth = data.system.impulse_response(1000)
    error = np.linalg.norm(model.impulse_response(1000) - truth) / np.linalg.norm(truth)
    print(f"Simulated 4 chunks of 100 samples, with noise up to {data.epsilon} and 10% missing.")
    print(f"Sensor: {data.quantizer}\n\nTrue system\n{data.system}\n\nIdentified\n{model}\n")
    print(f"Consistent with every reading: {'yes' if estimator.consistent_ else 'no'}")
    print(f"Impulse response error: {error:.1%}")


def fit(arguments: Namespace) -> None:
    check_targets([arguments.save, arguments.plot], arguments.logs)
    estimator = build_estimator(arguments).set_params(verbose=sys.stderr.isatty())
    figure = _blank_figure(arguments.plot) if arguments.plot else None  # fail before the work
    columns = arguments.input, arguments.output, arguments.time, arguments.run
    log = _read(arguments, *columns, sample_time=arguments.sample_time)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(log.inputs, log.readings)
    messages = [str(warning.message) for warning in caught]
    estimator.model_ = replace(
        estimator.model_,
        sample_time=log.sample_time,
        _time_name=arguments.time,
        _run_name=arguments.run,
    )
    summary = _summary(estimator, log) | {"warnings": messages}
    with ExitStack() as files:  # both files appear, or neither
        if figure is not None:
            OutputDisplay.from_estimator(estimator, log.inputs, log.readings, ax=figure.subplots())
            figure.savefig(files.enter_context(atomic_path(arguments.plot)), dpi=150)
        if arguments.save:
            estimator.model_.save(arguments.save)
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)
    print(
        json.dumps(summary, allow_nan=False)
        if arguments.json
        else _describe(estimator, log, summary)
    )


def predict(arguments: Namespace) -> None:
    check_targets([arguments.save], [arguments.model, *arguments.logs])
    model = load_model(arguments.model)
    inputs = arguments.input or model.input_names or []
    if len(inputs) != model.n_inputs:
        raise ValueError(f"The model has {model.n_inputs} input(s). Give --input once for each.")
    output, time, run = (
        (saved if given is None else given) or None
        for given, saved in (
            (arguments.output, model.output_name),
            (arguments.time, model._time_name),
            (arguments.run, model._run_name),
        )
    )
    log = _read(arguments, inputs, output, time, run)
    if (
        log.sample_time
        and model.sample_time
        and abs(log.sample_time / model.sample_time - 1) > SAME_RATE
    ):
        raise ValueError(
            f"The log is sampled every {log.sample_time:g} s, but the model every "
            f"{model.sample_time:g} s. Resample the log, or fit a model at its rate."
        )
    if output is None:
        warnings.warn("No --output column, so each chunk is simulated from rest.", stacklevel=1)
    estimator = QuantizedSparseSysID.from_model(
        replace(model, input_names=tuple(log.inputs[0].columns))
    )
    outputs = estimator.predict(log.inputs, readings=log.readings if output else None)
    write_predictions(arguments.save, log, outputs, run)
    print(log.report, file=sys.stderr)


def _read(arguments: Namespace, *columns: Any, sample_time: float | None = None) -> Log:
    options = ("max_gap", "time_unit", "dayfirst", "decimal", "encoding")
    given = {option: getattr(arguments, option) for option in options}
    return read_log(arguments.logs, *columns, sample_time=sample_time, **given)


def _blank_figure(path: str) -> Any:
    figure = import_extra("matplotlib.figure", "plot").Figure((11, 4.5), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise ValueError(
            f"--plot {path} needs an ending that names its format, such as .png or .pdf."
        )
    return figure


def _summary(estimator: QuantizedSparseSysID, log: Log) -> dict[str, Any]:
    readings = np.concatenate(log.readings)
    outputs = np.concatenate(estimator.predict(log.inputs, readings=log.readings))
    fitted = ~np.isnan(readings) & ~np.concatenate(estimator.outliers_)
    readings, outputs = readings[fitted], outputs[fitted]
    percent = None
    if np.ptp(readings):
        percent = float(
            100
            * (1 - np.linalg.norm(readings - outputs) / np.linalg.norm(readings - readings.mean()))
        )
    model = estimator.model_
    return {
        "order": model.order,
        "epsilon": estimator.epsilon_,
        "consistent": bool(estimator.consistent_),
        "fit_percent": percent,
        "poles": [[pole.real, pole.imag] for pole in model.poles.tolist()],
        "gains": np.atleast_1d(model.gain).tolist(),
        "intercept": model.intercept,
        "delay": model.delay,
        "sample_time": log.sample_time,
        "step": estimator.quantizer_.step,
        "outliers": int(np.concatenate(estimator.outliers_).sum()),
        "log": asdict(log.report),
    }


def _describe(estimator: QuantizedSparseSysID, log: Log, summary: dict[str, Any]) -> str:
    fit = summary["fit_percent"]
    lines = [
        str(log.report),
        f"sensor ({'given' if estimator.quantizer else 'inferred'}): {estimator.quantizer_}",
        f"\n{estimator.model_}\n",
        f"noise bound: {estimator.epsilon_:.4g} ({'met' if estimator.consistent_ else 'NOT met'})",
        f"fit: {'undefined for constant readings' if fit is None else f'{fit:.1f}%'}",
    ]
    if summary["outliers"]:
        lines.append(f"outliers set aside: {summary['outliers']}")
    return "\n".join(lines)
