"""What a tuned controller does."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._control.controller import BaseController
from .._control.simulation import Bench
from .._utils.support import check_number
from ..lqg import LQGController
from ..lqg._controller import law_of as lqg_law
from ..model import model_in, parts_of
from ..pid import Controller
from ..pid._controller import law_of as pid_law
from ..pid._targets import TARGETS
from ._base import Display, legend, plain

_DRAWS, _MAX_SAMPLES = 20, 200_000
_LOAD = 0.15  # of the input's range


def _law_and_latency(controller: BaseController) -> tuple[Any, float]:
    if isinstance(controller, LQGController):
        return lqg_law(controller), 0.0
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must come from tune_pid or tune_lqg; got {controller!r}.")
    return pid_law(controller), TARGETS[controller.target].latency if controller.target else 0.0


class LoopDisplay(Display):
    """The closed loop after a large move of the set point, and then after a load at the input.

    Parameters
    ----------
    set_points, loads : array-like of shape (n,)
    outputs, moves : array-like of shape (n, n_models)
        The plant's output and the controller's, as changes from rest. The estimate comes first.
    controller : Controller or LQGController
    """

    def __init__(
        self,
        set_points: ArrayLike,
        loads: ArrayLike,
        outputs: ArrayLike,
        moves: ArrayLike,
        controller: BaseController,
    ) -> None:
        self.set_points, self.loads = np.asarray(set_points), np.asarray(loads)
        self.outputs, self.moves = np.asarray(outputs), np.asarray(moves)
        self.controller = controller

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        controller: BaseController,
        *,
        n_samples: int | None = None,
        ax: Any = None,
    ) -> Self:
        """Simulate `controller` on the estimate and on plausible models, through the sensor.

        The move is from cold to what 60% of the actuator's range would hold, within its limits.
        """
        model = model_in(estimator)
        ratio = controller.period_in_samples
        if abs(controller.period / (model.sample_time or 1.0) / ratio - 1) > 2e-3:
            raise ValueError("controller was tuned for another sample time than this model's.")
        law, latency = _law_and_latency(controller)
        bench = Bench(model, controller.input, controller.output, controller.limits, ratio, latency)
        crossover = controller.crossover * controller.period
        if n_samples is None:
            settling = (controller.settling_time or 0.0) / controller.period
            half = max(20 / crossover, 2 * settling if np.isfinite(settling) else 0)
            n_samples = int(np.clip(2 * half, 60, _MAX_SAMPLES))
        check_number("n_samples", n_samples, "[2, inf)", whole=True)
        move, times = bench.moves(crossover)[0], np.arange(n_samples)
        change = move.set_point - move.start
        set_points = move.start + change * (times >= n_samples // 40)
        gain = parts_of(model).system.lasting_gains[controller.output, controller.input]
        loads = -np.sign(gain * change) * _LOAD * np.ptp(bench.span) * (times >= n_samples // 2)
        draws = [] if parts_of(model).posterior is None else model.sample(_DRAWS, random_state=0)
        rigs = (bench.rig(x, move, sensor=True) for x in (model, *draws))
        outputs, moves = np.stack([law.run(rig, move.first, set_points, loads) for rig in rigs], -1)
        changes = set_points - move.start, loads, outputs - move.start, moves - move.first
        return cls(*changes, controller).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which is two axes, or on a new figure."""
        axes = self._axes(ax, (8, 5), rows=2)
        controller = self.controller
        times = controller.period * np.arange(len(self.loads))
        rows = (
            (self.outputs, self.set_points, "set point", controller.output_name),
            (self.moves, self.loads, "load", controller.input_name),
        )
        for row, (values, cause, label, name) in zip(axes, rows, strict=True):
            others = row.plot(times, values[:, 1:], color="C0", alpha=0.2, linewidth=0.7)
            row.plot(times, values[:, 0], color="C0", label="estimate")
            for line in others[:1]:
                line.set_label("plausible models")
            row.step(times, cause, "--", where="post", color="0.3", linewidth=0.9, label=label)
            row.set_ylabel(f"change of\n{plain(name)}", usetex=False)
            legend(row)
        axes[1].set_xlabel("time [s]" if controller.sample_time else "sample")
        return self
