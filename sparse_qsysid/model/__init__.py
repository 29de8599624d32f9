"""Identified models, as values, with their text and their file."""

# ruff: noqa: F401  (the other names are for the rest of the package, and for pickles)
from ._base import (
    Disturbance,
    explains_little,
    gains_undetermined,
    labels_of,
    pair_of,
    parts_of,
    plausible_models,
    with_parts,
)
from ._curved import HammersteinWienerModel, curve_draws
from ._linear import LinearModel, process_of
from ._loading import AnyModel, _from_versioned, linear_part, load_model, model_in, model_of
from ._process import ProcessModel

__all__ = ["HammersteinWienerModel", "LinearModel", "ProcessModel", "load_model"]
