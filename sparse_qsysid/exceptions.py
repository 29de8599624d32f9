"""The warnings that a fit can give, beside scikit-learn's ConvergenceWarning."""

__all__ = [
    "IdentifiabilityWarning",
    "InconsistentDataWarning",
    "NonlinearityWarning",
    "OutlierWarning",
    "RowOrderWarning",
]


class InconsistentDataWarning(UserWarning):
    """No model was found within `epsilon` of the readings; the closest one is returned."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine some part of the model; the message says which and why."""


class NonlinearityWarning(UserWarning):
    """The plant departs from the model's form, or a curve is used far beyond its range."""


class OutlierWarning(UserWarning):
    """Outliers were found and set aside; the message gives their values."""


class RowOrderWarning(UserWarning):
    """An index shows that the rows are not consecutive samples."""
