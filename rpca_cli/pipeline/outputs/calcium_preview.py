"""preview.png for --activity: the mean baseline, a map of peak activity, and traces over time."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import reduce_size
from rpca_cli.io.geometry import resize_area
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.base import Engine
from rpca_cli.pipeline.engines.calcium import CalciumEngine

_MONTAGE_PIXELS = 300_000
_DISPLAY_PERCENTILES = (0.1, 99.9)  # Displayed as black and white.


def write_calcium_preview(directory: Path, engine: Engine, source: Source) -> None:
    assert isinstance(engine, CalciumEngine)
    summary = engine.activity_summary
    figure = Figure(figsize=(10, 9), layout="constrained")
    layout = [["baseline", "peaks"], ["spots", "spots"], ["mean", "mean"]]
    axes = figure.subplot_mosaic(layout, height_ratios=[4, 2.5, 1.5])  # type: ignore[arg-type]
    _draw_planes(axes["baseline"], summary.baseline, "mean baseline", "gray")
    _draw_planes(axes["peaks"], summary.peaks, "where: highest ΔF above the noise", "inferno")

    frame_numbers = source.selection.get_indices()
    bin_edges = frame_numbers.start + frame_numbers.step * summary.bin_edges
    _draw_traces(axes["spots"], summary.peak_traces, bin_edges)
    bin_centers = (bin_edges[:-1] + bin_edges[1:]) / 2
    axes["mean"].plot(bin_centers, summary.mean_brightness, label="input", linewidth=1)
    axes["mean"].plot(bin_centers, summary.mean_baseline, label="baseline")
    axes["mean"].set(xlabel="frame", ylabel="mean of all pixels", xlim=(bin_edges[0], bin_edges[-1]))
    axes["mean"].legend(loc="upper right", ncols=2)
    figure.savefig(directory / "preview.png", dpi=100)


def _draw_planes(axes: Axes, planes: Array, title: str, colormap: str) -> None:
    """Draw `planes`, (plane_count, height, width), as a grid."""
    plane_count, height, width = planes.shape
    columns = math.ceil(math.sqrt(plane_count))
    rows = math.ceil(plane_count / columns)
    padded = np.full((rows * columns, height, width), np.nan, np.float32)
    padded[:plane_count] = planes
    montage = padded.reshape(rows, columns, height, width).swapaxes(1, 2).reshape(rows * height, -1, 1)
    downscaled = resize_area(montage, *reduce_size(columns * width, rows * height, _MONTAGE_PIXELS))
    low, high = np.nanpercentile(planes, _DISPLAY_PERCENTILES)
    if high <= low:  # Almost all pixels are equal.
        high = np.nanmax(planes)
    image = axes.imshow(downscaled[..., 0], cmap=colormap, vmin=low, vmax=high)
    axes.set(title=title, xticks=[], yticks=[])
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _draw_traces(axes: Axes, traces: Array, bin_edges: Array) -> None:
    """Draw one row for each of `traces`, (location_count, bin_count), scaled to its own peak."""
    title = f"when: ΔF at the {len(traces)} most active spots, each scaled to its peak"
    axes.set(title=title if len(traces) else "no activity", xlim=(bin_edges[0], bin_edges[-1]), yticks=[])
    if len(traces):
        scaled = traces / np.nanmax(traces, axis=1, keepdims=True)
        axes.pcolormesh(bin_edges, -np.arange(len(traces) + 1), scaled, cmap="inferno", vmin=0, vmax=1)
