"""The simplest stable linear system that agrees with coarse, fragmented readings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .continuous import ContinuousModel
    from .curve import Curve
    from .estimator import QuantizedSparseSysID
    from .exceptions import (
        IdentifiabilityWarning,
        InconsistentDataWarning,
        NonlinearityWarning,
        OutlierWarning,
        RowOrderWarning,
    )
    from .model import HammersteinWienerModel, LinearModel, ProcessModel, load_model
    from .poles import PoleRegion
    from .quantizer import Quantizer

__all__ = [
    "ContinuousModel",
    "Curve",
    "HammersteinWienerModel",
    "IdentifiabilityWarning",
    "InconsistentDataWarning",
    "LinearModel",
    "NonlinearityWarning",
    "OutlierWarning",
    "PoleRegion",
    "ProcessModel",
    "QuantizedSparseSysID",
    "Quantizer",
    "RowOrderWarning",
    "load_model",
]
__version__ = "0.4.0"

# Loaded on first use, so that the command's --help does not wait for scikit-learn and Numba.
_MODULES = ("exceptions", "poles", "quantizer", "curve", "continuous", "model", "estimator")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        modules = (import_module(f".{module}", __name__) for module in _MODULES)
        return next(getattr(module, name) for module in modules if name in module.__all__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
