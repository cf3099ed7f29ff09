"""The singular value plot of `rpca inspect` and the convergence plot of `rpca solve`, rendered with Matplotlib."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rpca_cli.errors import UsageError

_FORMATS = ("png", "pdf", "svg")


def get_plot_format(path: Path) -> str:
    """Return the Matplotlib format that the suffix of `path` names, or raise UsageError."""
    format = path.suffix[1:].lower()
    if format not in _FORMATS:
        raise UsageError(f"--plot {path}: the file name must end in {', '.join(f'.{name}' for name in _FORMATS)}")
    return format


def render_history_figure(history: list[dict[str, float]], tol: float, format: str) -> bytes:
    """Plot each quantity of a `Decomposition.history` against the iteration, and return the file's content."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    labels = {
        "objective": "objective",
        "gap": "relative duality gap",
        "rank": "rank of L",
        "seconds": "elapsed seconds",
    }
    panels = dict(zip(labels, figure.subplots(2, 2, sharex=True).flat, strict=True))
    for name, axes in panels.items():
        axes.plot([record["iteration"] for record in history], [record[name] for record in history], ".-")
        axes.set_ylabel(labels[name])
    panels["gap"].axhline(tol, color="gray", linestyle="--", label=f"tolerance {tol:g}")
    panels["gap"].set_yscale("log")
    panels["gap"].legend()
    for axis in (panels["rank"].xaxis, panels["rank"].yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.supxlabel("iteration")
    return _encode_figure(figure, format)


def render_spectrum_figure(
    values: np.ndarray, report: dict[str, Any], images: tuple[np.ndarray, np.ndarray] | None, format: str
) -> bytes:
    """Plot the singular `values` and return the figure as a file in the Matplotlib format `format`.

    `images`, if given, holds the leading singular images of A and L, which are shown below with their difference.
    """
    figure = Figure(figsize=(11, 7.5 if images else 4), layout="constrained")
    grid = figure.add_gridspec(2 if images else 1, 3)
    _plot_spectrum(figure.add_subplot(grid[0, :]), values, report["spectrum"])
    if images:
        low, high = np.min(images), np.max(images)
        difference = images[0] - images[1]
        max_difference = float(np.abs(difference).max()) or 1.0
        panels = [
            ("leading singular image of A", images[0], "gray", low, high),
            ("leading singular image of L", images[1], "gray", low, high),
            ("difference", difference, "RdBu_r", -max_difference, max_difference),
        ]
        for column, (title, image, cmap, vmin, vmax) in enumerate(panels):
            axes = figure.add_subplot(grid[1, column], title=title, xticks=[], yticks=[])
            mappable = axes.imshow(image, cmap=cmap, vmin=vmin, vmax=vmax)
        figure.colorbar(mappable, ax=axes, shrink=0.7)
    return _encode_figure(figure, format)


def _encode_figure(figure: Figure, format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=format, dpi=110)
    return file.getvalue()


def _plot_spectrum(axes: Axes, values: np.ndarray, spectrum: dict[str, Any]) -> None:
    rank, index = spectrum["rank"], np.arange(1, len(values) + 1)
    values = np.maximum(values, 1e-8 * values[0] or 1e-8)
    axes.semilogy(index[:rank], values[:rank], "o", markersize=4, label=f"rank {rank}")
    axes.semilogy(index[rank:], values[rank:], ".", markersize=4, label=f"tail (norm {spectrum['tail']:.5g})")
    if spectrum["noise_edge"] > values[-1]:
        axes.axhline(spectrum["noise_edge"], color="gray", linestyle="--", label="upper edge of the noise spectrum")
    axes.set(xlabel="index", ylabel="singular value")
    axes.legend()
