"""A black-box fit with its warnings. The command calls it too, and so needs no scikit-learn."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from .._utils.wording import either, option, parameter, refine_advice
from ..exceptions import IdentifiabilityWarning, InconsistentDataWarning, NonlinearityWarning
from ..identification.settings import Settings
from ..model import parts_of
from .advice import Names, describe_departure, describe_finding
from .fitting import FitResult, fit_model
from .parameters import DEFAULTS, resolve
from .training import Training, warn_of_left_out


def fit_black_box(data: Training, given: dict[str, Any], *, history: bool = True) -> FitResult:
    """Return the fit for the `given` parameters of `QuantizedSparseSysID`.

    Without `history`, ADMM runs only where it may change the model.
    """
    settings = resolve(DEFAULTS | given, len(data.names.inputs), len(data.names.outputs))
    settings = replace(settings, history=history)
    try:
        outcome = fit_model(data.chunks, data.readings, data.sensors, settings, data.names)
    finally:
        settings.progress.close()
    outcome = replace(outcome, model=data.labelled(outcome.model))
    _warn(outcome, data.names, settings)
    if settings.outlier_fraction is None:
        remedy = f" If they are real, pass {option('outlier_fraction', 0)}."
        warn_of_left_out(data, outcome.outliers, outcome.n_repeats, remedy, stacklevel=4)
    return outcome


def _warn(outcome: FitResult, names: Names, settings: Settings) -> None:
    for finding in outcome.findings:
        warnings.warn(describe_finding(finding, names), IdentifiabilityWarning, stacklevel=4)
    for departure in outcome.departures:
        message = describe_departure(departure, outcome.model)
        warnings.warn(message, NonlinearityWarning, stacklevel=4)
    bounds = parts_of(outcome.model).smoother.epsilons
    for j, name in enumerate(names.outputs):
        of = f" of {name}" * (len(bounds) > 1)
        if not outcome.consistent[j]:
            warnings.warn(
                f"No model was found within {option('epsilon', f'{bounds[j]:.4g}')} of the "
                f"readings{of}. The one returned, of order {outcome.model.order}, meets a bound of "
                f'{outcome.bounds_met[j]:.4g}. Raise {parameter("epsilon")} or use "auto"; if '
                f"a few readings are outliers, set {parameter('outlier_fraction')}.",
                InconsistentDataWarning,
                stacklevel=4,
            )
    # With refine=True, ADMM only proposes starting poles, and need not converge for that.
    if not settings.refine and outcome.run and not outcome.run.converged:
        from sklearn.exceptions import ConvergenceWarning  # slow to import

        warnings.warn(
            f"ADMM had not settled after {either('max_iter=', '')}{settings.max_iter} iterations "
            "(its residual is "
            f"{outcome.run.history['residual'][-1]:.3g}), so the order may be higher than it need "
            f"be. To avoid that, {either('raise max_iter or ', '')}{refine_advice()}.",
            ConvergenceWarning,
            stacklevel=4,
        )
