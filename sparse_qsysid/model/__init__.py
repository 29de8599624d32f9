"""Identified models, as values, with their text and their file."""

from ._linear import (
    Disturbance,  # noqa: F401
    LinearModel,
    _from_versioned,  # noqa: F401
    load_model,
    parts_of,  # noqa: F401
    undetermined_gains,  # noqa: F401
    with_parts,  # noqa: F401
)

__all__ = ["LinearModel", "load_model"]
