"""What each command does."""

from __future__ import annotations

import json
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._utils.files import STANDARD_STREAM, output_file
from .._utils.support import check_number, printable
from ..datasets import make_experiment
from ..estimator import QuantizedSparseSysID
from ..logs import read_log
from ..logs._timeline import SAME_RATE
from ..model import load_model, parts_of, with_parts
from ..plotting._page import draw_page
from ..validation import validate
from .files import blank_figure, check_targets, render, write_predictions
from .holdout import fit_on_the_rest, start_of
from .options import build_estimator, log_arguments, reading_options
from .summary import as_table, describe, summarise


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
    targets = [arguments.save, arguments.plot]
    check_targets([*targets, STANDARD_STREAM if arguments.json else None], arguments.logs)
    figure = blank_figure(arguments.plot) if arguments.plot else None
    options = reading_options(arguments)
    whole = read_log(arguments.logs, arguments.input, arguments.output, **log_arguments(options))
    log = whole if arguments.holdout is None else start_of(whole, arguments.holdout)
    estimator = build_estimator(arguments, log).set_params(verbose=sys.stderr.isatty())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(log.inputs, log.readings)
    messages = [str(warning.message) for warning in caught]
    if options.get("hold") and log.sample_time:  # another log may not show so fine a grid
        options["sample_time"] = log.sample_time
    estimator.model_ = with_parts(
        replace(estimator.model_, sample_time=log.sample_time), reading=options
    )
    checks = validate(estimator, log.inputs, log.readings)
    holdout = None if log is whole else fit_on_the_rest(estimator, whole, log)
    text = describe(estimator, log, checks, holdout)
    with ExitStack() as files:  # both files appear, or neither
        if figure is not None:
            page = "\n".join([text, *(f"warning: {message}" for message in messages)])
            draw_page(figure, estimator, log.inputs, log.readings, checks, page)
            image = render(figure, arguments.plot)
            files.enter_context(output_file(arguments.plot)).write(image)
        if arguments.save:
            estimator.model_.save(arguments.save)
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)
    if arguments.json:
        text = json.dumps(summarise(estimator, log, checks, holdout, messages), allow_nan=False)
    print(text, file=sys.stderr if STANDARD_STREAM in targets else sys.stdout)


def predict(arguments: Namespace) -> None:
    check_targets([arguments.save], [arguments.model, *arguments.logs])
    if arguments.interval is not None:
        check_number("--interval", arguments.interval, "(0, 1)")
    model = load_model(arguments.model)
    inputs = arguments.input or model.input_names or []
    outputs = [name for name in arguments.output or model.output_names or [] if name]
    for flag, given, count in (
        ("input", inputs, model.n_inputs),
        ("output", outputs, model.n_outputs),
    ):
        if len(given) != count and (given or flag == "input"):
            raise ValueError(f"The model has {count} {flag}(s). Give --{flag} once for each.")
    options = reading_options(arguments, parts_of(model).reading)
    log = read_log(arguments.logs, inputs, outputs, **log_arguments(options))
    if (
        log.sample_time
        and model.sample_time
        and abs(log.sample_time / model.sample_time - 1) > SAME_RATE
    ):
        raise ValueError(
            f"The log is sampled every {log.sample_time:g} s, but the model every "
            f"{model.sample_time:g} s. Resample the log, or fit a model at its rate."
        )
    if not outputs and arguments.start == "zero":
        warnings.warn(
            "No --output column, so each chunk is simulated from the zero state. For a plant that "
            "was already running, give --start steady.",
            stacklevel=1,
        )
    names = model.output_names or [str(n + 1) for n in range(model.n_outputs)]
    renamed = replace(model, input_names=tuple(log.inputs[0].columns), output_names=None)
    found = QuantizedSparseSysID.from_model(renamed).predict(
        log.inputs,
        log.readings if outputs else None,
        start=arguments.start,
        return_std=arguments.interval is not None,
    )
    if arguments.interval is None:
        results = {"predicted": as_table(found)}
    else:
        mean, half = as_table(found[0]), ndtri((1 + arguments.interval) / 2) * as_table(found[1])
        results = {"predicted": mean, "lower": mean - half, "upper": mean + half}
    write_predictions(arguments.save, log, results, names, "run" in options)
    print(log.report, file=sys.stderr)
