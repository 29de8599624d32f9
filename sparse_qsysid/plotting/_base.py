"""What the displays share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._utils.support import check_number, import_extra, printable
from ..estimator import final_step
from ..model import AnyModel


class Display:
    """After `plot`, `ax_` and `figure_` hold the matplotlib objects."""

    def _axes(self, ax: Any, size: tuple[float, float], rows: int = 1) -> Any:
        """`ax`, or new axes; an array of them for several rows."""
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            ax = pyplot.subplots(rows, figsize=size, layout="constrained")[1]
        elif rows > 1 and len(ax if hasattr(ax, "__len__") else ()) != rows:
            raise ValueError(f"ax must be {rows} axes for this plot, as from subplots({rows}).")
        self.ax_, self.figure_ = ax, (ax if rows == 1 else ax[0]).figure
        return ax


def model_in(estimator: Any) -> AnyModel:
    """A model itself, or that of a fitted estimator, Pipeline or search."""
    return estimator if isinstance(estimator, AnyModel) else final_step(estimator)[0].model_


def legend(ax: Any, *twins: Any) -> None:
    handles = [handle for axes in (ax, *twins) for handle in axes.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)


def plain(text: str) -> str:
    """A name from the data, safe to draw: not read as mathematics, and not hidden from a legend."""
    return printable(text).replace("$", r"\$").replace("_", " _", text.startswith("_"))


def pick(what: str, key: int | str, names: Sequence[str] | None, count: int) -> int:
    """The number of an input or output that is given by number or by name."""
    if isinstance(key, str):
        if key not in (names or ()):
            raise ValueError(f"{what} must be a number or one of {list(names or ())}; got {key!r}.")
        return list(names or ()).index(key)
    check_number(what, key, f"[0, {count - 1}]", whole=True)
    return key
