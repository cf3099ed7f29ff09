"""Creation of sinks by output format, and the single-image outputs. PyAV and tifffile are imported on demand."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rpca_cli.choices import VIDEO_FORMATS
from rpca_cli.errors import UsageError
from rpca_cli.io.pixel_format import rescale_intensity, saturate_cast
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.images import ImageSequenceSink, to_rgb8, write_image, write_png
from rpca_cli.io.writers.npy import NpySink
from rpca_cli.io.writers.sink import Sink

if TYPE_CHECKING:
    from rpca_cli.io.readers.video.packets import AudioDemuxer

_MAX_SIDES = {"mp4": 16384, "webm": 16384, "mov": 65535, "jpg": 65500}  # Maximum width and height in pixels.


def check_frame_size(format: str, name: str, width: int, source: Source) -> None:
    """Raise UsageError if the output `name`, of size `width` x `source.height`, exceeds the limit of `format`."""
    max_side = _MAX_SIDES.get(format)
    if max_side and max(width, source.height) > max_side:
        raise UsageError(
            f"{source.label}: the {name} frame size {width}x{source.height} exceeds the {format} limit of {max_side}"
            " pixels per side; use --scale or another --format"
        )


def open_audio(source: Source) -> AudioDemuxer | None:
    """Return the audio demuxer of `source`, or None if it has no usable audio. Close it after the sinks."""
    if source.kind != "video":
        return None
    from rpca_cli.io.readers.video.packets import AudioDemuxer
    from rpca_cli.io.readers.video.source import VideoSource

    return AudioDemuxer.from_source(source) if isinstance(source, VideoSource) else None


def open_sink(
    directory: Path | None,
    name: str,
    content: ContentType,
    format: str,
    source: Source,
    *,
    threads: int,
    audio: AudioDemuxer | None = None,
) -> Sink:
    """Return a sink for the output `name` in `directory`, or on standard output if `directory` is None.

    Only video formats use `threads` and `audio`.
    """
    if format in VIDEO_FORMATS:
        from rpca_cli.io.writers.video import VIDEO_SINKS

        if directory is None and sys.stdout.isatty():
            raise UsageError("standard output is a terminal; pipe the video to a program or redirect it to a file")
        path = None if directory is None else directory / f"{name}.{format}"
        return VIDEO_SINKS[format](path, content, source, threads, audio)
    if directory is None:
        raise UsageError(f"--format {format} cannot be written to standard output; use --format mkv or --format mp4")
    if format in ("png", "jpg"):
        return ImageSequenceSink(directory / name, content, source, format)
    if format == "npy":
        return NpySink(directory / f"{name}.npy", content, source)
    from rpca_cli.io.writers.tiff import TiffSink

    return TiffSink(directory / f"{name}.tif", content, source)


def write_panorama(directory: Path, pixels: np.ndarray, valid_mask: np.ndarray, source: Source) -> Path:
    """Write (H, W, C) `pixels` as the RGBA panorama.png, transparent outside the bool (H, W) `valid_mask`.

    Source dtypes other than uint8 and uint16 are rescaled to 8 bits. Return the path.
    """
    fits_png = source.dtype in (np.uint8, np.uint16)
    pixels = saturate_cast(pixels, source.dtype) if fits_png else to_rgb8(pixels, *source.display_range)
    alpha = valid_mask * pixels.dtype.type(np.iinfo(pixels.dtype).max)
    image = np.dstack([np.broadcast_to(pixels, (*alpha.shape, 3)), alpha])
    write_png(directory / "panorama.png", image, replace(source.read_metadata(), exif=b""))
    return directory / "panorama.png"


def write_plate(
    directory: Path, pixels: np.ndarray, source: Source, format: str | None = None, frame_name: str | None = None
) -> Path:
    """Write (H, W, C) `pixels` as the plate, and return its path.

    If `format` is "jpg", the file is the 8-bit plate.jpg. Otherwise it is plate.png, or plate.tif if PNG cannot store
    the dtype or the planes. JPEG and PNG files inherit the metadata of the input image `frame_name`.
    """
    if format == "jpg":
        path, pixels = directory / "plate.jpg", rescale_intensity(pixels, *source.display_range, np.uint8)
    elif pixels.dtype in (np.uint8, np.uint16) and source.plane_count == 1:
        path = directory / "plate.png"
    else:
        from rpca_cli.io.writers.tiff import TiffSink

        with TiffSink(directory / "plate.tif", ContentType.IMAGE, source) as sink:
            sink.append_frame(pixels)
        return directory / "plate.tif"
    write_image(path, pixels, source.read_metadata(frame_name))
    return path
