"""A function `render_<name>` for each output in `specs`. The output's `OutputKind` determines its parameters.

Images are (height, width, channels), in the input's dtype unless the output's `ContentType` says otherwise.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.io.frame import Frame
from rpca_cli.io.pixel_format import saturate_cast
from rpca_cli.io.source import Source
from rpca_cli.io.writers.factory import write_panorama, write_plate
from rpca_cli.io.writers.images import draw_boxes
from rpca_cli.pipeline.engines.base import Engine
from rpca_cli.pipeline.frame_result import FrameResult, ModelFrameResult
from rpca_cli.pipeline.outputs.specs import OutputSpec
from rpca_cli.tracking.tracker import Observation

if TYPE_CHECKING:
    from rpca_cli.pipeline.engines.calcium import CalciumFrameResult
    from rpca_cli.pipeline.engines.exact import ExactFrameResult
    from rpca_cli.pipeline.engines.offline import TwoPassEngine


def get_renderer(output: OutputSpec) -> Callable[..., Any]:
    """Return this module's function for `output`."""
    return globals()[f"render_{output.name}"]


def render_background(result: FrameResult) -> Array:
    return result.background


def render_foreground(result: FrameResult) -> Array:
    return result.foreground


def render_sparse(result: FrameResult) -> Array:
    return result.sparse


def render_dff(result: CalciumFrameResult) -> Array:
    return result.compute_dff()


def render_mask(result: FrameResult) -> Array:
    return result.alpha


def render_cutout(result: FrameResult) -> Array:
    """Return the objects' unmixed colors with the mask as straight alpha."""
    dtype = result.dtype
    max_alpha = 1 if dtype.kind == "f" else np.iinfo(dtype.name).max
    alpha_table = saturate_cast(np.linspace(0, float(max_alpha), 256), dtype)
    alpha_table[-1] = max_alpha  # float64 cannot represent the largest 64-bit integer.
    return result.render_cutout(alpha_table)


def render_removed(result: ModelFrameResult | ExactFrameResult) -> Array:
    """Return the input with its objects and their shadows patched out. All other pixels are unchanged."""
    output = result.pixels.copy()
    remover = result.build_remover()
    selection = result.selection and result.selection.to_removal()
    for patch in remover.iter_patches(result.pixels, result.soft_mask, result.region_mask, selection, result.index):
        values = saturate_cast(patch.values, result.dtype)
        cv2.copyTo(values.view(np.uint8), patch.mask, output[patch.window].view(np.uint8))  # As bytes, for any dtype.
    return output


def render_compare(result: FrameResult) -> Array:
    return np.hstack([result.pixels, result.background, result.foreground])


def render_boxes(frame: Frame, observations: Sequence[Observation], source: Source) -> Array:
    """Return the frame with each object's box, id and class drawn on every plane."""
    pixels = frame.get_pixels().copy()
    boxes_by_id = {observation.id: observation.box for observation in observations}
    class_names = {observation.id: observation.label.name for observation in observations if observation.label}
    for plane in np.split(pixels, source.plane_count):
        draw_boxes(plane, boxes_by_id, source.display_range, class_names)
    return pixels


def render_plate(directory: Path, engine: Engine, source: Source, format: str | None) -> Path:
    return write_plate(directory, saturate_cast(engine.get_plate(), source.dtype), source, format, engine.plate_name)


def render_panorama(directory: Path, engine: TwoPassEngine, source: Source, format: str | None) -> Path:
    """Write the panorama, as PNG whatever `format` is, since it has transparency."""
    pixels, coverage = engine.get_panorama()
    return write_panorama(directory, pixels, coverage, source)
