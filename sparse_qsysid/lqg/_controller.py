"""A tuned LQG controller, as a value and as text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._control.c_writer import header
from .._control.controller import BaseController
from .._utils.support import import_extra
from ..model import AnyModel, labels_of
from ._law import Law, RunningLQG


@dataclass(frozen=True, repr=False, kw_only=True)
class LQGController(BaseController):
    """A regulator on an observer that takes readings as intervals. Get one from `tune_lqg`.

    It has the limits, margins, predictions and notes of a `pid.Controller`, and these.

    Attributes
    ----------
    model : LinearModel or HammersteinWienerModel
    input_weight : float
        Of the squared input in the regulator's cost, beside the squared error.
    load_std : float
        The deviation of the load's change in one period.
    set_point_time : float
        The time constant of a filter on the set point, which keeps the overshoot within 5%. It is 0
        where none is needed, and does not change the answer to a load.
    integral_gain : float
        Of the feedback path, like a PID controller's `ki`.
    gain_over_pi : float
        That, over the integral gain of the PI controller under the same bounds. The error after a
        load is smaller by about this factor.
    """

    model: AnyModel
    input_weight: float
    load_std: float
    integral_gain: float
    gain_over_pi: float
    set_point_time: float = 0.0

    def start(self, input: float | None = None) -> RunningLQG:
        """Return a running controller, which takes over from `input` without a bump.

        The default is the input within the limits that is nearest zero. The plant is taken to be at
        rest at the first reading.
        """
        return RunningLQG(law_of(self), self._first_input(input))

    def to_c(self, name: str) -> str:
        """Return a C99 header with the same law as `start`, in single precision.

        It defines what a PID controller's does. With other inputs, ``name_update`` takes an array
        of them last.
        """
        comments = [f"{self._title}.", *self._law_lines(), *self.notes]
        return header(name, comments, law_of(self).in_c(self._first_input(None)))

    def to_control(self) -> Any:
        """Return the feedback path for a fine sensor, as a discrete ``control.StateSpace``.

        It goes from minus the reading to the input; with curves, between them.
        """
        matrices = law_of(self).state_space()
        return import_extra("control", "control").ss(*matrices, self.sample_time or True)

    def _law_lines(self) -> list[str]:
        others = [x for n, x in enumerate(labels_of(self.model).inputs) if n != self.input]
        lag = self.set_point_time
        return [
            f"every {self.period:.6g} {self._times}: u = steady input - load - K (x - steady "
            f"state), within {self.limits[0]:.6g} to {self.limits[1]:.6g}",
            *[f"the set point is filtered over {lag:.3g} {self._times}"] * bool(lag),
            f"weight of the input {self.input_weight:.3g}, steps of the load {self.load_std:.3g}",
            f"integral gain {self.integral_gain:.4g}, which is {self.gain_over_pi:.2g} times a PI "
            "controller's",
            *[f"it feeds forward, in this order: {', '.join(others)}"] * bool(others),
        ]


def law_of(controller: LQGController) -> Law:
    pair = controller.output, controller.input
    lag = controller.set_point_time
    return Law(
        controller.model,
        pair,
        controller.period_in_samples,
        controller.input_weight,
        controller.load_std,
        controller.limits,
        pole=lag / (controller.period + lag),
    )
