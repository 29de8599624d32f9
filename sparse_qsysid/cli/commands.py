"""What each command does."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._control.controller import BaseController
from .._utils.chunks import Chunks
from .._utils.files import STANDARD_STREAM, output_file
from .._utils.support import check_number, printable
from ..datasets import make_experiment
from ..exceptions import RowOrderWarning
from ..logs import read_log
from ..logs._timeline import SAME_RATE
from ..model import load_model, parts_of, with_parts
from ..validation import validate_model
from .files import as_table, blank_figure, check_targets, render, write_predictions
from .fitting import fit_log, predictor
from .holdout import judge_the_rest, start_of
from .options import log_arguments, reading_options
from .summary import as_json, describe, process_models, summarise
from .tuning import as_object, check_tuning_flags, header_name, tuned


def demo(arguments: Namespace) -> None:
    from ..estimator import QuantizedSparseSysID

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
    targets = [arguments.save, arguments.plot, arguments.c_header]
    check_targets([*targets, STANDARD_STREAM if arguments.json else None], arguments.logs)
    check_tuning_flags(arguments)
    figure = blank_figure(arguments.plot) if arguments.plot else None
    options = reading_options(arguments)
    whole = read_log(arguments.logs, arguments.input, arguments.output, **log_arguments(options))
    log = whole if arguments.holdout is None else start_of(whole, arguments.holdout)
    with _collected_warnings() as messages:
        fitted = fit_log(arguments, log)
        if options.get("hold") and log.sample_time:  # another log may not show so fine a grid
            options["sample_time"] = log.sample_time
        model = with_parts(fitted.model.with_sample_time(log.sample_time), reading=options)
        checks = validate_model(model, Chunks.read(log.inputs), log.readings)
        holdout = None if log is whole else judge_the_rest(model, whole, log)
        loop = refusal = None
        try:
            loop = tuned(arguments, model, *arguments.loop or ()) if arguments.tune else None
        except ValueError as error:  # the fit is still worth having
            refusal = error
    results = fitted._replace(model=model), log, checks, holdout, process_models(model)
    text = describe(*results) + (f"\n\n{loop[1]}" if loop else "")
    with ExitStack() as files:  # all files appear, or none
        if figure is not None:
            from ..plotting._page import draw_page

            estimator = predictor(model)
            page = _with_warnings(text, messages)
            shown = holdout and holdout.shown
            draw_page(figure, estimator, whole.inputs, whole.readings, checks, page, shown, loop)
            _write(files, arguments.plot, render(figure, arguments.plot))
        if loop and arguments.c_header:
            _write(files, arguments.c_header, _header(arguments, loop[1]))
        if arguments.save:
            model.save(arguments.save)
    if arguments.json:
        extra = {"controller": loop and as_object(loop[1]), "warnings": messages}
        text = as_json(summarise(*results) | extra)
    _report(text, messages, targets)
    if refusal is not None:
        raise refusal


def tune(arguments: Namespace) -> None:
    targets = [arguments.plot, arguments.c_header]
    check_targets([*targets, STANDARD_STREAM if arguments.json else None], [arguments.model])
    check_tuning_flags(arguments)
    figure = blank_figure(arguments.plot) if arguments.plot else None
    with _collected_warnings() as messages:
        pair = arguments.input, arguments.output
        model, controller = tuned(arguments, load_model(arguments.model), *pair)
    with ExitStack() as files:  # both files appear, or neither
        if figure is not None:
            from ..plotting._page import draw_loop_page

            draw_loop_page(figure, model, controller, _with_warnings(str(controller), messages))
            _write(files, arguments.plot, render(figure, arguments.plot))
        if arguments.c_header:
            _write(files, arguments.c_header, _header(arguments, controller))
    content = as_object(controller) | {"warnings": messages}
    _report(as_json(content) if arguments.json else str(controller), messages, targets)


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
    found = predictor(renamed).predict(
        log.inputs,
        log.readings if outputs else None,
        start=arguments.start,
        return_std=arguments.interval is not None,
    )
    if arguments.interval is None:
        results = {"predicted": as_table(found)}
    else:
        mean = as_table(found[0])
        half = ndtri((1 + arguments.interval) / 2) * as_table(found[1])
        results = {"predicted": mean, "lower": mean - half, "upper": mean + half}
    write_predictions(arguments.save, log, results, names, "run" in options)
    print(log.report, file=sys.stderr)


def _write(files: ExitStack, path: str, content: bytes) -> None:
    """Write a file that takes its place when `files` closes without an error."""
    files.enter_context(output_file(path)).write(content)


def _header(arguments: Namespace, controller: BaseController) -> bytes:
    return controller.to_c(header_name(arguments.c_header)).encode("ascii")


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """The list is filled as the block ends, with each message once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", RowOrderWarning)  # the reader has placed every row
        yield messages
    messages.extend(dict.fromkeys(str(warning.message) for warning in caught))


def _with_warnings(text: str, messages: list[str]) -> str:
    return "\n".join([text, *(f"warning: {message}" for message in messages)])


def _report(text: str, messages: list[str], targets: list[str | None]) -> None:
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)
    print(text, file=sys.stderr if STANDARD_STREAM in targets else sys.stdout)
