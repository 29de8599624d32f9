"""Grey-box models: the physical constants of a known structure, from coarse readings."""

from ._estimator import GreyBoxSysID

__all__ = ["GreyBoxSysID"]
