"""The flags, and the objects that they describe."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from .. import __version__
from ..estimator import QuantizedSparseSysID
from ..logs._stamps import TIME_UNITS
from ..poles import PoleRegion
from ..quantizer import Quantizer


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
    fit.add_argument("--sample-time", type=float, metavar="SECONDS", help="instead of measuring it")
    _add_sensor_flags(fit.add_argument_group("sensor (inferred if none of these is given)"))
    _add_model_flags(fit.add_argument_group("model"))
    results = fit.add_argument_group("results")
    results.add_argument("--save", metavar="MODEL.json", help="save the model")
    results.add_argument("--plot", metavar="FIT.png", help="plot the output against the readings")
    results.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else"
    )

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
    return parser


def _add_log_flags(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help="text files; each is a separate run")
    add = partial(
        parser.add_argument_group("columns (a name, or a number from 1)").add_argument,
        metavar="COL",
    )
    add("--input", action="append", required=required, help="an input; repeat it for several")
    add("--output", required=required, help="the readings")
    add("--time", help="time stamps; without them, dropped rows cannot be seen")
    add("--run", help="labels of separate runs")
    group = parser.add_argument_group("reading the log")
    group.add_argument(
        "--max-gap",
        type=int,
        default=10,
        metavar="N",
        help="most dropped samples kept as missing readings (10)",
    )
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
    group.add_argument("--step", type=float, help="the sensor rounds to this step")
    group.add_argument("--offset", type=float, help="with --step: one of the levels (0)")
    group.add_argument("--bits", type=int, help="the sensor has 2**BITS even levels")
    group.add_argument("--saturation", type=float, help="with --bits: the largest level")
    group.add_argument("--levels", type=float, nargs="+", metavar="LEVEL", help="every level")
    group.add_argument(
        "--thresholds",
        type=float,
        nargs="+",
        metavar="EDGE",
        help="with --levels: where it switches (midpoints)",
    )


def _add_model_flags(group: Any) -> None:
    group.add_argument("--epsilon", type=epsilon, help="bound on the noise, or auto (auto)")
    group.add_argument("--max-order", type=int, metavar="N", help="where the search gives up (20)")
    group.add_argument("--delay", type=int, metavar="N", help="samples before an input can act (0)")
    group.add_argument(
        "--outlier-fraction", type=float, metavar="SHARE", help="of wild readings (0)"
    )
    group.add_argument(
        "--no-intercept", action="store_false", dest="fit_intercept", help="no output offset"
    )
    group.add_argument(
        "--max-radius", type=float, default=1.0, metavar="R", help="of the poles (1)"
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


def epsilon(text: str) -> float | str:
    return text if text == "auto" else float(text)


def build_estimator(arguments: argparse.Namespace) -> QuantizedSparseSysID:
    """Flags that were not given keep the estimator's defaults."""
    region = PoleRegion(max_radius=arguments.max_radius, real_only=arguments.real_poles)
    estimator = QuantizedSparseSysID(_build_sensor(arguments), pole_region=region)
    given = {name: getattr(arguments, name, None) for name in estimator.get_params()}
    return estimator.set_params(
        **{name: value for name, value in given.items() if value is not None}
    )


def _build_sensor(arguments: argparse.Namespace) -> Quantizer | None:
    flags = ("step", "offset", "bits", "saturation", "levels", "thresholds")
    given = {flag for flag in flags if getattr(arguments, flag) is not None}
    if not given:
        return None
    if given - {"offset"} == {"step"}:
        return Quantizer.from_step(arguments.step, arguments.offset or 0.0)
    if given == {"bits", "saturation"}:
        return Quantizer.uniform(arguments.bits, arguments.saturation)
    if given - {"thresholds"} == {"levels"}:
        return Quantizer(arguments.levels, arguments.thresholds)
    raise ValueError(
        "Describe the sensor in one way: --step [--offset], or --bits with --saturation, or "
        "--levels [--thresholds]."
    )
