"""Models from files and pickles, of this release or an earlier one."""

from __future__ import annotations

from typing import Any

from .._utils.support import PathLike
from ..identification.curves.smoother import CurvedSmoother
from . import _model_file
from ._curved import HammersteinWienerModel
from ._linear import LinearModel
from ._parts import Parts, from_plain, migrate_format_1, migrate_format_2, migrate_format_3

AnyModel = LinearModel | HammersteinWienerModel


def model_of(parts: Parts, *labels: Any) -> AnyModel:
    curved = isinstance(parts.smoother, CurvedSmoother)
    return (HammersteinWienerModel if curved else LinearModel)(parts, *labels)


def model_in(estimator: Any) -> AnyModel:
    """Return a model itself, or that of a fitted estimator, Pipeline or search."""
    while not isinstance(estimator, AnyModel):
        if hasattr(estimator, "model_") or hasattr(estimator, "best_estimator_"):
            estimator = getattr(estimator, "model_", None) or estimator.best_estimator_
        elif hasattr(estimator, "steps"):
            estimator = estimator.steps[-1][1]
        elif hasattr(estimator, "fit"):
            from sklearn.utils.validation import check_is_fitted

            check_is_fitted(estimator)
            break
        else:
            break
    if not isinstance(estimator, AnyModel):
        raise TypeError(
            "estimator must be a model, one of this package's fitted estimators, or a Pipeline or "
            f"fitted search that ends in one; got {type(estimator).__name__}."
        )
    return estimator


def linear_part(model: AnyModel) -> LinearModel:
    return model if isinstance(model, LinearModel) else model.linear


def _from_versioned(version: int, content: dict[str, Any]) -> AnyModel:
    """Return the model for the content of any format version. Pickles name this function."""
    _model_file.check_version(version, "This model")
    if version == 1:
        content = migrate_format_1(content)
    if version <= 2:
        content = migrate_format_2(content)
    if version <= 3:
        content = migrate_format_3(content)
    labels = (content[name] for name in ("sample_time", "input_names", "output_names"))
    return model_of(from_plain(content), *labels)


_from_versioned.__module__ = __package__  # so that pickles do not depend on this file's name


def load_model(path: PathLike) -> AnyModel:
    """Read a model that its `save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The JSON file. A damaged one, or one from a newer release, raises ValueError.
    """
    version, content = _model_file.read(path)
    try:
        return _from_versioned(version, content)
    except (LookupError, TypeError, ValueError, ArithmeticError, AttributeError) as error:
        raise _model_file.damaged(path, f"{type(error).__name__}: {error}") from error
