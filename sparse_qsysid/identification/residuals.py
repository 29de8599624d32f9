"""Released pickles of a `ValidationReport` look for this class here."""

from .checks.residuals import CorrelationTest

__all__ = ["CorrelationTest"]
