"""The warnings that a fit can give, beside scikit-learn's ConvergenceWarning."""

__all__ = ["IdentifiabilityWarning", "InconsistentDataWarning"]


class InconsistentDataWarning(UserWarning):
    """No model was found within `epsilon` of the readings; the closest one is returned."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine some part of the model; the message says which and why."""
