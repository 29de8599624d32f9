"""The data that a fit is given, checked, and the warning for readings that it leaves out."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import Array
from .._utils.wording import either
from ..exceptions import OutlierWarning
from ..model import AnyModel
from ..quantizer import Quantizer
from . import parameters, prediction
from .advice import Names, list_values


class Training(NamedTuple):
    """The arguments of `fit`, checked."""

    chunks: Chunks
    readings: Array  # (outputs, samples) over the runs
    sensors: list[Quantizer | None]
    names: Names
    output_names: Any

    def labelled(self, model: AnyModel) -> AnyModel:
        return replace(model, input_names=self.chunks.names, output_names=self.output_names)


def read_training(X: Any, y: Any, quantizer: Any) -> Training:
    chunks = Chunks.read(X)
    arrays = chunks.align("y", y)
    output_names = chunks.names_of(y)
    counts = chunks.arrays[0].shape[1], arrays[0].shape[1]
    parameters.check_counts(*counts)
    sensors = parameters.sensors_of(quantizer, counts[1])
    prediction.check_sensors(chunks, "y", arrays, sensors)
    readings = chunks.in_runs(arrays)
    names = Names.of(chunks.names, output_names, *counts)
    for name, row in zip(names.outputs, readings, strict=True):
        if np.isnan(row).all():
            raise ValueError(
                f"y has no readings{f' of {name}' * (len(readings) > 1)}: every one is "
                "missing, or has a missing input. Pass some."
            )
    chunks.warn_of_disorder(y)
    return Training(chunks, readings, sensors, names, output_names)


def warn_of_left_out(
    data: Training, outliers: Array, n_repeats: Array, remedy: str = "", stacklevel: int = 3
) -> None:
    """Warn of the readings that a fit did not use."""
    for j, name in enumerate(data.names.outputs):
        of = f" of {name}" * (len(outliers) > 1)
        if n_repeats[j]:
            warnings.warn(
                f"The sensor{of} is slower than the log, so {n_repeats[j]} readings that only "
                f"repeat another were left out.{remedy}",
                OutlierWarning,
                stacklevel=stacklevel,
            )
        if outliers[j].any():
            warnings.warn(
                f"Set aside {outliers[j].sum()} outlier(s){of}: "
                f"{list_values(data.readings[j, outliers[j]])}."
                f"{either(' outliers_ marks them.', '')}{remedy}",
                OutlierWarning,
                stacklevel=stacklevel,
            )
