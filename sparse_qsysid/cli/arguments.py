"""The flags. This module loads no numerical library."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from .. import __version__
from .._utils.time_units import TIME_UNITS

_TARGETS = "arduino", "simple-pid", "klipper", "marlin", "esphome", "wpilib"
_OTHER_NAMES = {
    "fit_intercept": "--no-intercept",
    "refine": "--no-refine",
    "random_state": "--seed",
    "integrator": "--integrator",  # which `tune` advises for the fit
}
_KIND: dict[str, Any] = {"type": str.upper, "choices": ["PI", "PID", "LQG"]}


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a later flag could make one ambiguous.
    parser = argparse.ArgumentParser(
        prog="sparse-qsysid",
        description="Find the simplest stable linear system that agrees with coarse readings.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    command = partial(
        parser.add_subparsers(dest="command", required=True).add_parser, allow_abbrev=False
    )

    demo = command("demo", help="simulate a system, identify it, and print both")
    demo.add_argument("--seed", type=int, default=0, help="which system to draw")

    fit = command("fit", help="identify a model from logs")
    _add_log_flags(fit, required=True)
    _add_sensor_flags(
        fit.add_argument_group(
            "sensor (inferred if none of these is given; repeat each for unlike outputs)"
        )
    )
    model = fit.add_argument_group("model")
    model.add_argument(
        "--physics",
        choices=["room", "house", "heater"],
        help="fit this template's physical constants; it takes none of the flags below",
    )
    _add_model_flags(model)
    results = fit.add_argument_group("results")
    results.add_argument("--save", metavar="MODEL.json", help="save the model")
    results.add_argument(
        "--plot", metavar="FIT.png", help="draw a page: data, fit, step response, residuals"
    )
    results.add_argument(
        "--holdout", type=float, metavar="SHARE", help="fit the start, and judge on this last share"
    )
    results.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else"
    )

    control = fit.add_argument_group("controller")
    control.add_argument(
        "--tune", nargs="?", const="PI", **_KIND, help="also tune a controller (PI)"
    )
    control.add_argument(
        "--loop", nargs=2, metavar=("INPUT", "OUTPUT"), help="the pair to tune (the first of each)"
    )
    _add_tuning_flags(control)

    tune = command("tune", help="find a safe PI, PID or LQG controller for a saved model")
    tune.add_argument("model", metavar="MODEL.json", help="a model saved by fit")
    tune.add_argument("--kind", dest="tune", default="PI", **_KIND, help="of controller (PI)")
    for side in "input", "output":
        tune.add_argument(
            f"--{side}", metavar="NAME", help="a name, or a number from 1 (the first)"
        )
    _add_tuning_flags(tune)
    tune.add_argument("--plot", metavar="LOOP.png", help="draw a step of the set point, and a load")
    tune.add_argument("--json", action="store_true", help="print one JSON object, and nothing else")

    predict = command(
        "predict",
        help="reconstruct the output of logs, as CSV",
        description="Columns default to those of the fit. Give '' for one that this log lacks.",
    )
    predict.add_argument("model", metavar="MODEL.json", help="a model saved by fit")
    _add_log_flags(predict, required=False)
    predict.add_argument(
        "-o", "--save", metavar="OUT.csv", help="write here, not to standard output"
    )
    predict.add_argument(
        "--interval",
        type=float,
        nargs="?",
        const=0.95,
        metavar="COVERAGE",
        help="add lower and upper columns (0.95)",
    )
    predict.add_argument(
        "--start",
        choices=["zero", "steady"],
        default="zero",
        help="each chunk's state, without readings (zero)",
    )
    return parser


def flags_of(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the flag for each parameter that this command sets, for messages to name."""
    flags = {name: f"--{name.replace('_', '-')}" for name in vars(arguments)}
    return flags | _OTHER_NAMES


def black_box_flags(arguments: argparse.Namespace) -> list[str]:
    """Return the flags that were given and that only a black-box fit takes."""
    parser = argparse.ArgumentParser()
    _add_model_flags(parser)
    flags = flags_of(arguments)
    defaults = vars(parser.parse_args([]))
    return [flags[name] for name, x in defaults.items() if getattr(arguments, name) != x]


def _add_log_flags(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="LOG",
        help="files, or - for standard input; separate runs, or signals to join by time",
    )
    add = partial(
        parser.add_argument_group("columns (a name, a number from 1, or FILE:COLUMN)").add_argument,
        metavar="COL",
    )
    add("--input", action="append", required=required, help="an input; repeat it for several")
    add("--output", action="append", required=required, help="the readings; repeat it for several")
    add("--time", help="time stamps; without them, dropped rows cannot be seen")
    add("--date", help="the date, where it has a column of its own")
    add("--run", help="labels of separate runs")
    add("--names", help="in a table in long format, the name of each row's signal")
    add("--values", help="with --names: its value")
    group = parser.add_argument_group("reading the log")
    group.add_argument(
        "--max-gap",
        type=int,
        metavar="N",
        help="most dropped samples kept as missing readings (10)",
    )
    group.add_argument(
        "--sample-time", type=float, metavar="SECONDS", help="instead of measuring it"
    )
    group.add_argument(
        "--hold", action="store_const", const=True, help="keep each input until it is next logged"
    )
    group.add_argument(
        "--missing",
        action="append",
        metavar="CODE",
        help="a code for a missing value, such as -127",
    )
    group.add_argument("--sheet", action="append", help="of a workbook; repeat it for more runs")
    group.add_argument("--timezone", metavar="ZONE", help="of local dates, such as Europe/Berlin")
    group.add_argument("--time-unit", choices=TIME_UNITS, help="unit of numeric time stamps")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark, . or ,")
    group.add_argument("--encoding", help="text encoding, such as cp1250")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    order.add_argument(
        "--monthfirst",
        action="store_const",
        const=False,
        dest="dayfirst",
        help="01/02 is 2 January",
    )


def _add_sensor_flags(group: Any) -> None:
    add = partial(group.add_argument, action="append", type=float)
    add("--step", help="the sensor rounds to this step")
    add("--offset", help="with --step: one of the levels (0, or that of the readings)")
    add("--bits", type=int, help="the sensor has 2**BITS even levels")
    add("--saturation", help="with --bits: the largest level")
    add("--levels", nargs="+", metavar="LEVEL", help="every level")
    add(
        "--thresholds",
        nargs="+",
        metavar="EDGE",
        help="with --levels: where it switches (midpoints)",
    )


def _add_model_flags(group: Any) -> None:
    group.add_argument(
        "--epsilon",
        type=number,
        action="append",
        help="bound on the noise, or one for each output (auto)",
    )
    group.add_argument(
        "--max-order",
        type=int,
        metavar="N",
        help="the highest order to try (as the data support, up to 60)",
    )
    group.add_argument(
        "--delay",
        type=integer,
        action="append",
        metavar="N",
        help="samples before an input can act, or one for each (auto)",
    )
    group.add_argument(
        "--disturbance",
        type=integer,
        metavar="ORDER",
        help="of its autoregression; 0 is none (auto)",
    )
    group.add_argument(
        "--rest",
        nargs="*",
        type=rest,
        metavar="VALUE",
        help="the plant was at rest as each log began: under its first inputs, or these (auto)",
    )
    group.add_argument(
        "--curves",
        nargs="?",
        const=True,
        choices=["input", "output"],
        help="also fit static curves, such as a dead band, at the inputs and outputs",
    )
    group.add_argument(
        "--integrator", action="store_true", help="the plant is a level or a position"
    )
    group.add_argument(
        "--outlier-fraction", type=number, metavar="SHARE", help="of outliers (auto)"
    )
    group.add_argument(
        "--no-intercept", action="store_false", dest="fit_intercept", help="no output offset"
    )
    group.add_argument(
        "--max-radius", type=float, default=1.0, metavar="R", help="of the poles (1)"
    )
    group.add_argument(
        "--min-radius", type=float, default=0.0, metavar="R", help="of the poles (0)"
    )
    group.add_argument("--real-poles", action="store_true", help="allow no oscillating modes")
    group.add_argument(
        "--no-refine", action="store_false", dest="refine", help="the paper's method alone"
    )
    group.add_argument("--p", type=float, help="ADMM's exponent (0.5)")
    group.add_argument("--grid-size", type=int, metavar="N", help="ADMM's grid poles (146)")
    group.add_argument(
        "--seed", type=int, dest="random_state", metavar="N", help="of ADMM's start (0)"
    )


def _add_tuning_flags(group: Any) -> None:
    add = partial(group.add_argument, type=float)
    add("--max-sensitivity", metavar="PEAK", help="1.4 is calm, and 2 aggressive (1.6)")
    add("--coverage", metavar="SHARE", help="of the plausible models that must meet it (0.95)")
    add(
        "--max-jump",
        type=number,
        metavar="SIZE",
        help="how far one level of the sensor may move the input (a quarter of its range)",
    )
    add("--limits", nargs=2, metavar=("LOW", "HIGH"), help="of the actuator (the range logged)")
    add("--max-overshoot", metavar="SHARE", help="of a move of the set point (0.05)")
    add("--period", metavar="SECONDS", help="of the controller (the log's, or the target's)")
    group.add_argument("--target", choices=_TARGETS, help="tune under the law of this firmware")
    group.add_argument(
        "--c-header", metavar="FILE.h", help="write the controller as C; FILE names it"
    )
    add("--at", nargs="+", metavar="VALUE", help="with curves: the steady inputs to tune for (all)")


def number(text: str) -> float | str:
    return text if text == "auto" else float(text)


def rest(text: str) -> float | str | bool:
    return False if text.lower() in ("no", "false") else number(text)


def integer(text: str) -> int | str:
    return text if text == "auto" else int(text)
