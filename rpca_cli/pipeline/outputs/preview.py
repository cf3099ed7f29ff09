"""preview.png: a few evenly spaced frames, each beside its background and foreground."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import reduce_size
from rpca_cli.io.geometry import resize_area
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.images import build_contact_sheet, to_rgb8, write_png
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.outputs.renderers import get_renderer
from rpca_cli.pipeline.outputs.specs import OUTPUTS, OutputSpec

_DEFAULT_COLUMNS = ("background", "foreground")  # Shown beside the input, whichever outputs are written.
_ROW_COUNT = 4
_FALLBACK_FRAME_COUNT = 1000  # Assumed if the source states no frame count.
_THUMBNAIL_PIXELS = 500_000

PreviewRow = list[Array]  # One frame's 8-bit RGB thumbnails.


def is_preview_frame(index: int, source: Source) -> bool:
    """Return whether `index` is the middle of one of `_ROW_COUNT` equal parts, or 0, in case the count is too high."""
    frame_count = source.frame_count or _FALLBACK_FRAME_COUNT
    midpoints = [frame_count * (2 * row + 1) // (2 * _ROW_COUNT) for row in range(_ROW_COUNT)]
    return index == 0 or index in midpoints


def render_preview_row(result: FrameResult, outputs: Sequence[OutputSpec], source: Source) -> PreviewRow:
    images = [(get_renderer(output)(result), output.content) for output in _select_columns(outputs)]
    return [_render_thumbnail(*item, source) for item in [(result.pixels, ContentType.IMAGE), *images]]


def write_preview(directory: Path, rows: list[PreviewRow], outputs: Sequence[OutputSpec]) -> None:
    visible_rows = rows[1:] or rows  # The first frame is only a fallback.
    titles = ["input", *(output.name for output in _select_columns(outputs))]
    write_png(directory / "preview.png", build_contact_sheet(visible_rows[:_ROW_COUNT], titles))


def _select_columns(outputs: Sequence[OutputSpec]) -> list[OutputSpec]:
    return [OUTPUTS[name] for name in _DEFAULT_COLUMNS] + [output for output in outputs if output.in_preview]


def _render_thumbnail(pixels: Array, content: ContentType, source: Source) -> Array:
    if content is ContentType.SIGNED:  # Centered on gray, and scaled so that faint activity is visible.
        magnitudes = np.abs(pixels)
        limit = float(np.quantile(magnitudes, 0.999)) or float(magnitudes.max()) or 1.0
        image = to_rgb8(pixels, -limit, limit)
    elif content is ContentType.MASK:
        image = to_rgb8(pixels, 0, 255)
    else:
        image = to_rgb8(pixels, *source.display_range)
    return resize_area(image, *reduce_size(source.width, source.height, _THUMBNAIL_PIXELS))
