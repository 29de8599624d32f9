"""Making chunks, and passing them through scikit-learn's transformers."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, Self

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._utils.arrays import PANDAS, as_pandas
from ._utils.chunks import Chunks
from ._utils.support import Array, check_number

__all__ = ["ChunkTransformer", "split_record"]


class ChunkTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Fit a row-wise transformer on all chunks together, and apply it to each.

    Rows with a missing input bypass the transformer and stay missing, so it need not accept NaN.

    Parameters
    ----------
    transformer : estimator
        Any scikit-learn transformer whose result for a row depends on that row alone.

    Attributes
    ----------
    transformer_ : estimator
        The fitted clone.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import StandardScaler
    >>> chunks = [np.array([0.0, 0.0, 4.0]), np.array([4.0])]
    >>> [chunk.ravel() for chunk in ChunkTransformer(StandardScaler()).fit_transform(chunks)]
    [array([-1., -1.,  1.]), array([1.])]
    """

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit on the rows of every chunk of `X`. The readings `y` are not used."""
        chunks = Chunks.read(X)
        validate_data(self, chunks.header, skip_check_array=True)
        self.transformer_ = clone(self.transformer).fit(self._complete_rows(chunks)[0])
        return self

    def transform(self, X: Any) -> Any:
        """Return each chunk transformed, in the form of `X`."""
        check_is_fitted(self)
        chunks = Chunks.read(X)
        validate_data(self, chunks.header, reset=False, skip_check_array=True)
        rows, complete = self._complete_rows(chunks)
        result = self.transformer_.transform(rows)
        values = result.toarray() if sparse.issparse(result) else np.asarray(result)
        table = np.full((len(complete), values.shape[1]), np.nan)
        table[complete] = values
        container = getattr(self, "_sklearn_output_config", {}).get("transform")
        container = container or get_config()["transform_output"]
        pieces = chunks.unstack(table)
        names = None
        if hasattr(self.transformer_, "get_feature_names_out"):
            names = self.get_feature_names_out()
        if container == "default":
            names = names if hasattr(self, "feature_names_in_") else None
            if names is None or all(
                isinstance(x, (np.ndarray, list, *PANDAS)) for x in chunks.originals
            ):
                return chunks.restore(pieces, names)
            container = "pandas"  # the names of another library's frames must not get lost
        labels = [f"x{n}" for n in range(table.shape[1])] if names is None else list(names)
        if container == "polars":
            columns = (dict(zip(labels, piece.T, strict=True)) for piece in pieces)
            return chunks.collect([nw.from_dict(x, backend="polars").to_native() for x in columns])
        indexes = (x.index if isinstance(x, PANDAS) else None for x in chunks.originals)
        return chunks.collect([pd.DataFrame(*x, labels) for x in zip(pieces, indexes, strict=True)])

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make each chunk of the result a "pandas" or "polars" frame; "default" keeps its form."""
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f'transform must be "default", "pandas" or "polars"; got {transform!r}.'
            )
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # the name that `clone` keeps
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names that the transformer gives its columns."""
        check_is_fitted(self)
        return self.transformer_.get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _complete_rows(self, chunks: Chunks) -> tuple[Any, Array]:
        table = np.concatenate(chunks.arrays)
        complete = ~np.isnan(table).any(axis=1)
        if not complete.any():
            raise ValueError("X has no row in which every input is present. Pass some.")
        names = getattr(self, "feature_names_in_", None)
        rows = table[complete]
        return rows if names is None else pd.DataFrame(rows, columns=names), complete


def split_record(
    X: Any, y: Any, *, length: int | None = None, n_chunks: int | None = None, run: Any = None
) -> tuple[list[Any], list[Any]]:
    """Cut one long record into chunks, for instance to cross-validate on it. No row is dropped.

    Parameters
    ----------
    X, y : array, Series or DataFrame
        The inputs and the readings, with rows as time.
    length : int, optional
        Samples in each chunk; the last may be shorter.
    n_chunks : int, optional
        Number of chunks, of nearly equal length.
    run : array-like or column name, optional
        A label for each row; a chunk ends where it changes. A column of `X` named here is left
        out of the inputs. Give exactly one of `length`, `n_chunks` and `run`.

    Returns
    -------
    chunks_u, chunks_z : lists of copies, pandas where a frame or a series went in

    Examples
    --------
    >>> import numpy as np
    >>> chunks_u, chunks_z = split_record(np.arange(5), np.arange(5), length=2)
    >>> [len(chunk) for chunk in chunks_u]
    [2, 2, 1]
    """
    if sum(option is not None for option in (length, n_chunks, run)) != 1:
        raise ValueError("Give exactly one of length, n_chunks and run.")
    X, y = (x if isinstance(x, PANDAS) else np.asanyarray(x) for x in map(as_pandas, (X, y)))
    if not X.ndim or not y.ndim or len(X) != len(y) or not len(X):
        raise ValueError(
            f"X and y must have the same number of rows; got shapes {X.shape} and {y.shape}."
        )
    if length is not None:
        check_number("length", length, "[1, inf)", whole=True)
        starts = np.arange(0, len(X), length)
    elif n_chunks is not None:
        check_number("n_chunks", n_chunks, f"[1, {len(X)}]", whole=True)
        starts = np.arange(n_chunks) * len(X) // n_chunks
    else:
        if np.ndim(run) == 0:
            if run not in (columns := list(getattr(X, "columns", []))):
                raise ValueError(f"run={run!r} is not a column of X, whose columns are {columns}.")
            run, X = X[run], X.drop(columns=run)
        if np.shape(run) != (len(X),) or pd.isna(np.asarray(run)).any():
            raise ValueError(f"run must hold a label for each of the {len(X)} rows, none missing.")
        starts = np.flatnonzero(np.diff(pd.factorize(np.asarray(run))[0], prepend=-1))
    spans = [slice(*ends) for ends in pairwise([*starts, len(X)])]
    inputs, readings = ([getattr(x, "iloc", x)[span].copy() for span in spans] for x in (X, y))
    return inputs, readings
