"""Convert a request to `SceneOptions`, reading the images of --ignore and --background."""

from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import SceneOptions
from rpca_cli.errors import InputError
from rpca_cli.imaging.constants import PATCH_SIZE
from rpca_cli.io.frame import ArrayFrame, Frame
from rpca_cli.io.geometry import resize_area
from rpca_cli.io.pixel_format import to_gray
from rpca_cli.io.source import Source
from rpca_cli.pipeline.outputs.specs import FULL_DETAIL
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.segmentation.masker import Masker

_WHITE_THRESHOLD = 0.95  # Fraction of the maximum brightness, with a margin for JPEG ringing.
_MAX_MIDTONE_FRACTION = 0.05  # Fraction of a mask that antialiased edges may cover.
_MAX_GRAY_LEVELS = 32  # Distinct midtones beyond which an image is a photo and not a label map.


def build_options(request: PipelineRequest, source: Source, reference: Frame | None = None) -> SceneOptions:
    """Return the model's options for `source`. `reference` replaces the image file of --background."""
    setup = request.setup
    ignore_mask = _read_ignore_mask(setup.ignore, source) if setup.ignore else None
    if setup.background:
        reference = _read_reference_background(setup.background, source)
    stabilize = setup.stabilize
    if stabilize == "auto" and source.plane_count > 1:
        stabilize = "off"  # Planes are stacked vertically, and do not move as one image.
    masker = Masker((source.width, source.height), request.masks, ignore_mask, request.soft)
    full_detail = bool(request.requirements & FULL_DETAIL)
    reference_name = str(setup.background or SceneOptions.reference_name)
    return SceneOptions(
        masker, request.settings, stabilize, full_detail, reference, reference_name, parameters=request.parameters
    )


def _read_ignore_mask(path: Path, source: Source) -> Array:
    """Return a (height, width) bool mask of the image's white pixels, repeated for each plane."""
    image = np.nan_to_num(_read_image(path, source, hint="draw it over one of its frames"))
    brightness = image.max(axis=2)
    is_white = brightness >= _WHITE_THRESHOLD * brightness.max()
    mask = brightness > brightness.max() / 2  # A mask may be colored or antialiased.
    if _is_annotated_frame(brightness, midtones=mask & ~is_white):
        mask = _remove_highlights(image.min(axis=2) >= _WHITE_THRESHOLD * brightness.max())
        source.add_warning(
            f"{path}: the --ignore image is not a binary mask, so only its white patches are ignored,"
            f" {mask.mean():.1%} of the frame; if that differs from the intended area, paint white on black"
        )
    plane_mask = cv2.resize(mask.view(np.uint8), source.plane_size, interpolation=cv2.INTER_NEAREST_EXACT)
    return np.tile(plane_mask.astype(bool), (source.plane_count, 1))


def _is_annotated_frame(brightness: Array, midtones: Array) -> bool:
    if midtones.mean() <= _MAX_MIDTONE_FRACTION:
        return False
    return len(np.unique(brightness[midtones])) > _MAX_GRAY_LEVELS


def _remove_highlights(white_mask: Array) -> Array:
    return cv2.morphologyEx(white_mask.view(np.uint8), cv2.MORPH_OPEN, np.ones(PATCH_SIZE, np.uint8)) > 0


def _read_reference_background(path: Path, source: Source) -> Frame:
    """Return the image at the frames' size and channel count. It keeps its own units, which may differ."""
    hint = "use an image from the same camera, such as the plate of another run"
    image = _read_image(path, source, hint)
    if source.plane_count > 1:
        raise InputError(f"{source.label}: has {source.plane_count} planes, and --background supports one; omit it")
    channels = image.shape[2]
    if channels < source.channels:
        raise InputError(f"{path}: is gray, but {source.label} is in color; use a color image, or --gray")
    if image.dtype != np.uint8:
        image = image.astype(np.float32)
    if channels > source.channels:
        image = to_gray(image)
    return ArrayFrame(resize_area(image, source.width, source.height), Fraction(0))


def _read_image(path: Path, source: Source, hint: str) -> Array:
    """Read an image that must have the size of one plane, before or after --scale."""
    from rpca_cli.io.readers.images import read_image

    image = read_image(path)
    height, width = image.shape[:2]
    if source.plane_size not in ((width, height), source.selection.scale_size(width, height)):
        raise InputError(f"{path}: is {width}x{height}, not the size of {source.label}; {hint}")
    return image
