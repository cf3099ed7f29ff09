"""Reader for single images and image sequences, and extraction of their EXIF and ICC metadata."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from rpca_cli.errors import InputError
from rpca_cli.io.dates import parse_filename_datetime
from rpca_cli.io.geometry import Orientation, PlaneLayout
from rpca_cli.io.metadata import FrameOrigin, ImageMetadata, parse_exif_datetime
from rpca_cli.io.missing_pixels import (
    TRANSPARENCY_WARNING,
    concatenate_planes,
    fill_missing_with_nan,
    mask_transparent_pixels,
)
from rpca_cli.io.pixel_format import BT601, BT2020, ColorSpec, rescale_intensity
from rpca_cli.io.readers.exif import filter_exif
from rpca_cli.io.readers.filenames import group_plane_files, is_heic, is_tiff
from rpca_cli.io.readers.stack import StackSource, sanitize_pixels
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.timeline import CaptureTimeline
from rpca_cli.io.validation import MAX_PIXELS, CorruptDataError, check_size, require_file, wrap_parse_errors

# Pillow warns about malformed EXIF data, and about sizes that are within MAX_PIXELS.
warnings.filterwarnings("ignore", module=r"PIL\.")

_EXIF_SAMPLE_COUNT = 7  # Images that are tested for an EXIF time before all are read.
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "GIF", "WEBP", "TGA")
_MULTI_IMAGE_FORMATS = ("MPO", "HEIF")  # Their additional images, such as depth maps, are not an animation.


@dataclass(frozen=True)
class _DecodedImage:
    """The pixels of one image file, with the warnings from decoding it."""

    planes: np.ndarray  # (planes, H, W, C), upright.
    warnings: list[str]
    layout: PlaneLayout = field(default_factory=PlaneLayout)
    color_spec: ColorSpec = field(default_factory=ColorSpec)


def read_image(path: str | Path) -> np.ndarray:
    """Read an image as upright (H, W, C) grayscale or RGB, in its own dtype, or as floats with NaN if transparent."""
    planes = fill_missing_with_nan(_decode_image(Path(path)).planes)
    return np.ascontiguousarray(planes.reshape(-1, *planes.shape[2:]))


def is_animated(path: Path) -> bool:
    """Return whether `path` is an animated PNG or GIF."""
    with _open_image(path) as image:
        return image.format in ("PNG", "GIF") and getattr(image, "is_animated", False)


class ImageSequenceSource(StackSource):
    """A sequence of equally sized images. Files whose names differ by a channel or slice label form one frame."""

    kind = "stills"

    def __init__(self, input_spec: InputSpec, files: Sequence[Path], selection: FrameSelection) -> None:
        super().__init__(input_spec, files, selection)
        self.default_format = "tif" if all(map(is_tiff, files)) else "png"
        self._outer_layout, self._frame_paths = group_plane_files(files, min_time_points=2)
        self._name_by_path = {path: path.stem for path in files}
        if len({name.casefold() for name in self._name_by_path.values()}) < len(self._name_by_path):
            self._name_by_path = {path: f"{number:06d}_{path.stem}" for number, path in enumerate(files, 1)}
        self._path_by_name = {name: path for path, name in self._name_by_path.items()}
        if self._outer_layout.plane_count > 1:
            self.plane_names = {
                self._name_by_path[plane_paths[0]]: [self._name_by_path[path] for path in plane_paths]
                for plane_paths in self._frame_paths
            }
        self._reference_format: tuple[Path, tuple[int, ...], np.dtype] | None = None
        if len(files) == 1:
            _decode_image(files[0])  # Fail on a single invalid file even with --allow-damaged.
        if selection.has_timecodes and self.capture_timeline:
            self.selection = self.capture_timeline.resolve_timecodes(selection)
        self._init_stack(len(self._frame_paths))

    @cached_property
    def capture_timeline(self) -> CaptureTimeline | None:
        if self.selection.frame_rate:
            return None
        paths = [plane_paths[0] for plane_paths in self._frame_paths]
        # Pillow decodes a whole PNG to find that it has no EXIF, so a sample is tested first.
        has_exif_times = any(map(_read_exif_time, paths[:: len(paths) // _EXIF_SAMPLE_COUNT + 1]))
        read_time = _read_capture_time if has_exif_times else parse_filename_datetime
        timeline = CaptureTimeline.from_capture_times([read_time(path) for path in paths])
        if timeline and timeline.is_assumed:
            self.add_warning(f"{self.label}: all images have the same capture time, so --fps 1 is assumed")
        return timeline

    def get_origin(self, frame_number: int, seconds: Fraction) -> FrameOrigin:
        path = self._frame_paths[frame_number][0]
        return FrameOrigin(path, _read_capture_time(path))

    def read_metadata(self, name: str | None = None) -> ImageMetadata:
        if self.plane_count > 1:
            return ImageMetadata()
        first_path = self._frame_paths[self._indices[0]][0]
        with suppress(InputError), _open_image(self._path_by_name.get(name or "", first_path), "TIFF") as image:
            exif, icc_profile = image.getexif(), image.info.get("icc_profile") or b""
            allowed_exif = filter_exif(exif, (self.width, self.height), self.keep_location)
            return ImageMetadata(allowed_exif, icc_profile, Base.Make in exif, _get_color_spec(image))
        return ImageMetadata()  # Pillow cannot open every TIFF.

    def _compute_display_range(self) -> tuple[float, float]:
        if is_heic(self.files[0]):  # Its values span the dtype's range, however dark the photos are.
            return 0.0, float(np.iinfo(self.dtype).max)
        return super()._compute_display_range()

    def _get_frame_name(self, index: int) -> str:
        return self._name_by_path[self._frame_paths[index][0]]

    def _read_planes(self, index: int) -> np.ndarray:
        return concatenate_planes([self._read_file_planes(path) for path in self._frame_paths[index]])

    def _read_file_planes(self, path: Path) -> np.ndarray:
        """Decode `path` to (planes, H, W, C), and check its size and dtype against the first decoded image."""
        image = _decode_image(path)
        planes = image.planes
        for message in image.warnings:
            self.add_warning(f"{self.label}: {message}")
        if self._reference_format is None:
            # Image optimizers store the colorless images of a color sequence as grayscale.
            channels = 3 if any(map(_is_color_image, self.files)) else planes.shape[3]
            self._reference_format = path, (*planes.shape[:3], channels), planes.dtype
            self.layout = image.layout.nest_within(self._outer_layout)
            self._set_color_spec(image.color_spec)
        first_path, shape, dtype = self._reference_format
        if planes.shape[:3] != shape[:3]:
            sizes = f"{_format_size(planes.shape)}, but {first_path.name} is {_format_size(shape)}"
            raise InputError(f"{path}: the size is {sizes}; all images must have one size, so remove or resize it")
        if planes.dtype != dtype and planes.dtype.kind == dtype.kind == "u" and (is_heic(path) or is_heic(first_path)):
            # One camera may store some photos with 8 bits and others with 10.
            planes = rescale_intensity(planes, 0, np.iinfo(planes.dtype).max, dtype)
        if planes.dtype != dtype:
            raise InputError(f"{path}: is {planes.dtype}, but {first_path.name} is {dtype}; save all at one bit depth")
        if planes.shape[3] == shape[3] or self.selection.gray:
            return planes
        if planes.shape[3] == 3:
            raise InputError(f"{path}: is RGB, but {first_path.name} is grayscale; use --gray")
        return planes.repeat(3, axis=3)


def _read_capture_time(path: Path) -> datetime | None:
    return _read_exif_time(path) or parse_filename_datetime(path)


def _read_exif_time(path: Path) -> datetime | None:
    """Return the EXIF capture time of `path`, or None if it has none or is unreadable."""
    with suppress(InputError), _open_image(path, "TIFF") as image, wrap_parse_errors(path, "an image"):
        tags = image.getexif().get_ifd(IFD.Exif)
        return parse_exif_datetime(
            tags.get(Base.DateTimeOriginal), tags.get(Base.SubsecTimeOriginal), tags.get(Base.OffsetTimeOriginal)
        )
    return None


def _is_color_image(path: Path) -> bool:
    """Return whether the header of `path` declares color. Return False for a TIFF or an unreadable file."""
    with suppress(InputError):
        if not is_tiff(path):
            with _open_image(path) as image:
                return image.mode == "P" or len(image.getbands()) > 2
    return False


def _format_size(shape: tuple[int, ...]) -> str:
    return f"{shape[2]}x{shape[1]}" + (f" in {shape[0]} planes" if shape[0] > 1 else "")


def _decode_image(path: Path) -> _DecodedImage:
    return _decode_tiff(path) if is_tiff(path) else _decode_with_pillow(path)


def _decode_tiff(path: Path) -> _DecodedImage:
    from rpca_cli.io.readers.tiff.pages import PageFormat, is_stack, open_tiff

    with open_tiff(path) as tiff, wrap_parse_errors(path, "a TIFF"):
        if is_stack(tiff):
            raise InputError(f"{path}: is a multi-page stack, not one image; name it as a separate input")
        page_format = PageFormat(tiff.pages.first, path)
        planes = page_format.to_planes(tiff.pages.first.asarray(maxworkers=1), path)
        return _DecodedImage(planes, page_format.warnings, page_format.layout)


def _load_heic_decoder(path: Path) -> None:
    try:
        from pillow_heif import register_heif_opener
    except ImportError as error:
        raise InputError(
            f'{path}: HEIC needs pillow-heif; run pip install "rpca-cli[heic]", or export it as JPEG'
        ) from error
    register_heif_opener()


def _open_image(path: Path, *extra_formats: str) -> Image.Image:
    """Open `path` lazily with Pillow, allowing `extra_formats` in addition to `_PILLOW_FORMATS`."""
    require_file(path)
    if is_heic(path):
        _load_heic_decoder(path)
        extra_formats = (*extra_formats, "HEIF")
    with wrap_parse_errors(path, "an image"):
        try:
            return Image.open(path, formats=(*_PILLOW_FORMATS, *extra_formats))
        except Image.UnidentifiedImageError as error:
            raise CorruptDataError(f"{path}: damaged, or not a supported image format") from error
        except Image.DecompressionBombError as error:
            raise InputError(f"{path}: the header declares more than the limit of {MAX_PIXELS:,} pixels") from error


def _decode_with_pillow(path: Path) -> _DecodedImage:
    with _open_image(path) as image, wrap_parse_errors(path, "an image"):
        check_size(path, *image.size)
        if image.format not in _MULTI_IMAGE_FORMATS and getattr(image, "is_animated", False):
            raise InputError(f"{path}: is an animation, not one image; name it as a separate input")
        image.verify()  # Checks the checksums, which decoding skips. The image must then be reopened.
    with _open_image(path) as image, wrap_parse_errors(path, "an image"):
        pixels = _read_samples(image, path)
        orientation = Orientation.from_exif(image.getexif().get(Base.Orientation))
        color_spec = _get_color_spec(image)
    if pixels.shape[2] in (2, 4):
        pixels = mask_transparent_pixels(pixels[..., :-1], pixels[..., -1], np.iinfo(pixels.dtype).max)
    messages = [TRANSPARENCY_WARNING] if np.ma.isMaskedArray(pixels) else []
    return _DecodedImage(orientation.apply(sanitize_pixels(pixels, path))[None], messages, color_spec=color_spec)


def _read_samples(image: Image.Image, path: Path) -> np.ndarray:
    """Decode `image` to (H, W, C) grayscale or RGB at its own bit depth, with alpha last if it has transparency."""
    if image.format == "HEIF" and (bit_depth := image.info["bit_depth"]) > 8:
        from pillow_heif import open_heif

        samples = np.atleast_3d(np.asarray(open_heif(path, convert_hdr_to_8bit=False)))
        return samples | samples >> bit_depth  # The samples are left-aligned. This makes white 65535.
    is_deep_color = _has_deep_color(image)
    image.load()
    if is_deep_color:  # Pillow would keep only the top 8 bits.
        samples = np.asarray(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED))
        return samples[..., [2, 1, 0, 3][: samples.shape[2]]]
    if image.mode.startswith(("I", "F")):
        samples = np.array(image, np.float32 if image.mode == "F" else np.uint16)[..., None]
        if (color_key := image.info.get("transparency")) is None:
            return samples
        return np.dstack([samples, (samples != color_key) * np.uint16(65535)])
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))


def _get_color_spec(image: Image.Image) -> ColorSpec:
    """Return the HDR or wide-gamut tags in the nclx box of a HEIC `image`, or else the default."""
    if nclx := image.info.get("nclx_profile"):
        primaries, transfer = nclx["color_primaries"], nclx["transfer_characteristics"]
        color_spec = ColorSpec(BT2020 if primaries == BT2020 else BT601, primaries=primaries, transfer=transfer)
        if color_spec.is_extended:
            return color_spec
    return ColorSpec()


def _has_deep_color(image: Any) -> bool:
    """Return whether `image` has several channels of more than 8 bits. Call it before `image.load()`."""
    if image.format not in ("PNG", "PPM") or len(image.getbands()) == 1:
        return False
    *_, decoder_args = image.tile[0]
    return ";16" in decoder_args if isinstance(decoder_args, str) else decoder_args[-1] > 255
