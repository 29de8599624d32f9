"""The simplest stable linear system that agrees with coarse, fragmented readings."""

from .continuous import ContinuousModel
from .estimator import QuantizedSparseSysID
from .exceptions import IdentifiabilityWarning, InconsistentDataWarning
from .model import LinearModel, load_model
from .poles import PoleRegion
from .quantizer import Quantizer

__all__ = [
    "ContinuousModel",
    "IdentifiabilityWarning",
    "InconsistentDataWarning",
    "LinearModel",
    "PoleRegion",
    "QuantizedSparseSysID",
    "Quantizer",
    "load_model",
]
__version__ = "0.1.0"
