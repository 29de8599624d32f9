"""What a tuned controller does."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.support import check_number
from ..estimator import model_in
from ..model import parts_of
from ..pid import Controller
from ..pid._simulation import close_loop
from ._base import Display, legend, plain

_DRAWS, _MAX_SAMPLES = 20, 40_000


class LoopDisplay(Display):
    """The closed loop after a step of the set point, and then after a load at the plant's input.

    Parameters
    ----------
    set_points, loads : array-like of shape (n,)
    outputs, moves : array-like of shape (n, n_models)
        The plant's output and the controller's, as changes from rest. The estimate comes first.
    controller : Controller
    """

    def __init__(
        self,
        set_points: ArrayLike,
        loads: ArrayLike,
        outputs: ArrayLike,
        moves: ArrayLike,
        controller: Controller,
    ) -> None:
        self.set_points, self.loads = np.asarray(set_points), np.asarray(loads)
        self.outputs, self.moves = np.asarray(outputs), np.asarray(moves)
        self.controller = controller

    @classmethod
    def from_estimator(
        cls, estimator: Any, controller: Controller, *, n_samples: int | None = None, ax: Any = None
    ) -> Self:
        """Simulate `controller` on the estimate and on plausible models, through the sensor.

        The steps are sized to the experiment. The actuator has no limits here.
        """
        model = model_in(estimator)
        if controller.sample_time != model.sample_time:
            raise ValueError("controller was tuned for another sample time than this model's.")
        parts, period = parts_of(model), model.sample_time or 1.0
        settling = 10 / controller.crossover + 3 * controller.ti
        if n_samples is None:
            n_samples = int(np.clip(2 * settling / period, 60, _MAX_SAMPLES))
        check_number("n_samples", n_samples, "[2, inf)", whole=True)
        span = 1.0 if parts.input_ranges is None else np.ptp(parts.input_ranges[controller.input])
        gain = abs(parts.system.steady_gains[controller.output, controller.input])
        level = parts.quantizers[controller.output].step or 0.0
        step = 0.25 * span / max(abs(controller.kp), 1 / gain)
        step = level * max(round(step / level), 4) if level else step
        times = np.arange(n_samples)
        set_points = step * (times >= n_samples // 40)
        loads = -np.sign(controller.kp) * 0.2 * span * (times >= n_samples // 2)
        draws = [] if parts.posterior is None else model.sample(_DRAWS, random_state=0)
        signals = close_loop([model, *draws], controller, set_points, loads)
        return cls(set_points, loads, *signals, controller).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which is two axes, or on a new figure."""
        axes, controller = self._axes(ax, (8, 5), rows=2), self.controller
        times = (controller.sample_time or 1.0) * np.arange(len(self.loads))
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
