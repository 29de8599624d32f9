"""The residual tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from .._utils.support import pick
from .._workflow.base import final_step
from ..validation import CorrelationTest, validate
from ._base import Display, legend, plain


class ResidualDisplay(Display):
    """One output's residuals against their own past and against each input, on two axes.

    Parameters
    ----------
    autocorrelation : CorrelationTest
    input_correlations : list of CorrelationTest
        As in the report of `validation.validate`.
    """

    def __init__(
        self, autocorrelation: CorrelationTest, input_correlations: Sequence[CorrelationTest]
    ) -> None:
        self.autocorrelation, self.input_correlations = autocorrelation, input_correlations

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, output: int | str = 0, ax: Any = None
    ) -> Self:
        """Plot the tests of the output with this number or name."""
        model = final_step(estimator)[0].model_
        j = pick("output", output, model.output_names, model.n_outputs)
        checks = validate(estimator, X, y).outputs[j]
        return cls(checks.autocorrelation, checks.input_correlations).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on a new figure. Dotted lines are the limits."""
        axes = self._axes(ax, (7, 5.5), 2)
        for own, tests in zip(axes, ([self.autocorrelation], self.input_correlations), strict=True):
            for n, test in enumerate(tests):
                colour = f"C{n % 10}"
                verdict = "passes" if test.passed else "FAILS"
                label = f"{plain(test.name)}: {verdict}"
                own.plot(
                    test.lags,
                    test.values,
                    ".-",
                    color=colour,
                    markersize=4,
                    linewidth=0.8,
                    label=label,
                )
                for sign in 1, -1:
                    own.plot(test.lags, sign * test.limits, ":", color=colour, linewidth=0.9)
            own.axhline(0, color="0.7", linewidth=0.6)
            own.set(xlabel="lag [samples]", ylabel="residual correlation")
            legend(own)
        return self
