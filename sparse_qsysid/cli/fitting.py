"""From flags and a log to a model, black-box or physical."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

from .._utils.support import Array
from .._workflow.black_box import fit_black_box
from .._workflow.training import read_training
from ..logs import Log
from ..model import AnyModel, labels_of
from .arguments import black_box_flags
from .files import as_table
from .options import model_parameters, sensors_of

if TYPE_CHECKING:
    from ..estimator import QuantizedSparseSysID


class Fitted(NamedTuple):
    model: AnyModel
    outliers: Array  # (outputs, samples)
    sensor_is_given: bool
    meets_bound: bool | None  # None if no bound was stated
    roles: dict[str, str]  # what a template took each input for


def fit_log(arguments: Namespace, log: Log) -> Fitted:
    sensors = sensors_of(arguments, log)
    if arguments.physics:
        return _fit_physics(arguments, log, sensors)
    given = model_parameters(arguments)
    found = fit_black_box(read_training(log.inputs, log.readings, sensors), given, history=False)
    met = None if given.get("epsilon", "auto") == "auto" else bool(found.consistent.all())
    return Fitted(found.model, found.outliers, any(sensors), met, {})


def _fit_physics(arguments: Namespace, log: Log, sensors: list[Any]) -> Fitted:
    from ..greybox import GreyBoxSysID
    from ..greybox._templates import TEMPLATES

    if flags := black_box_flags(arguments):
        raise ValueError(f"--physics fixes the model's form, so leave out {', '.join(flags)}.")
    if not log.sample_time:
        raise ValueError("--physics needs seconds. Give --time or --sample-time.")
    found = GreyBoxSysID(arguments.physics, sample_time=log.sample_time, quantizer=sensors)
    model = found.fit(log.inputs, log.readings).model_
    roles = dict(zip(labels_of(model).inputs, TEMPLATES[arguments.physics].roles, strict=False))
    return Fitted(model, as_table(found.outliers_), any(sensors), None, roles)


def predictor(model: AnyModel) -> QuantizedSparseSysID:
    """Return an estimator for `model`. Only now is scikit-learn imported, which is slow."""
    from ..estimator import QuantizedSparseSysID

    return QuantizedSparseSysID.from_model(model)
