"""What the displays share."""

from __future__ import annotations

from typing import Any

from .._utils.support import import_extra, printable

_LONGEST_NAME = 22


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


def legend(ax: Any, *twins: Any) -> None:
    handles = [handle for axes in (ax, *twins) for handle in axes.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)


def plain(name: str) -> str:
    """Return a name from the data, safe to draw, and so short that it leaves room for the axes."""
    half = _LONGEST_NAME // 2
    return inert(name if len(name) <= _LONGEST_NAME else f"{name[: half - 2]}...{name[1 - half :]}")


def inert(text: str) -> str:
    """Return text that matplotlib neither reads as mathematics nor hides from a legend."""
    return printable(text).replace("$", r"\$").replace("_", " _", text.startswith("_"))
