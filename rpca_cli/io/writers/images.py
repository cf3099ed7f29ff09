"""Still images: PNG and JPEG encoding, the image sequence sink, contact sheets and bounding box overlays."""

import io
import zlib
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.io.frame import Frame
from rpca_cli.io.geometry import resize_area
from rpca_cli.io.metadata import ImageMetadata
from rpca_cli.io.pixel_format import rescale_intensity
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.sink import Sink

FONT = cv2.FONT_HERSHEY_SIMPLEX
# A colorblind-safe palette after Okabe and Ito, light enough for black labels.
_BOX_COLORS = np.array([(240, 228, 66), (86, 180, 233), (230, 159, 0), (0, 200, 146), (224, 141, 187)]) / 255
_PIXELS_PER_THICKNESS = 500  # Box outlines are 1 pixel thick per this many pixels of the image's longer side.

_CELL_SIDE_RANGE = (200, 480)  # Minimum and maximum of the longer side of a contact sheet cell, in pixels.
_CELL_SPACING, _TITLE_HEIGHT, _BACKGROUND_GRAY = 4, 26, 32

_JPEG_QUALITY = 95
_PREVIEW_JPEG_QUALITY = 88
_PNG_HEADER_BYTES = 33  # The signature and the IHDR chunk.
_NO_METADATA = ImageMetadata()


class ImageSequenceSink(Sink):
    """A directory of PNG or JPEG files, named after the input images or else numbered from 000001."""

    def __init__(self, path: Path, content: ContentType, source: Source, format: str) -> None:
        super().__init__(path, content, source)
        path.mkdir()
        self._directory = path
        self._format = format
        self._frame_count = 0

    def prepare_pixels(self, pixels: np.ndarray, frame: Frame) -> list[bytes]:
        """Return the content of one file for each plane."""
        metadata = self._source.read_metadata(frame.name) if self._content.has_color else _NO_METADATA
        stacked_planes = self._convert_pixels(pixels, allow_16bit=self._format == "png")
        plane_count = len(self._source.plane_names.get(frame.name or "", [""]))
        return [_ENCODERS[self._format](image, metadata) for image in np.split(stacked_planes, plane_count)]

    def write_prepared(self, prepared: list[bytes], frame: Frame) -> None:
        self._frame_count += 1
        stem = frame.name or f"{self._frame_count:06d}"
        for name, content in zip(self._source.plane_names.get(stem, [stem]), prepared, strict=True):
            (self._directory / f"{name}.{self._format}").write_bytes(content)

    def append_part(self, part_path: Path, times: Sequence[Fraction]) -> None:
        """Move the numbered files of the directory `part_path` to the end of this sequence."""
        for number in range(1, len(times) + 1):
            self._frame_count += 1
            destination = self._directory / f"{self._frame_count:06d}.{self._format}"
            (part_path / f"{number:06d}.{self._format}").rename(destination)


def write_image(path: Path, pixels: np.ndarray, metadata: ImageMetadata) -> None:
    """Write (H, W, C) `pixels` as JPEG if the suffix of `path` is .jpg, and otherwise as PNG."""
    path.write_bytes(_ENCODERS["jpg" if path.suffix == ".jpg" else "png"](pixels, metadata))


def write_png(path: Path, pixels: np.ndarray, metadata: ImageMetadata = _NO_METADATA) -> None:
    """Write gray, RGB or RGBA `pixels` of dtype uint8 or uint16. Raise OSError if the write fails."""
    path.write_bytes(_encode_png_file(pixels, metadata))


def _encode_png_file(pixels: np.ndarray, metadata: ImageMetadata) -> bytes:
    """Encode `pixels` with OpenCV and insert `metadata`. Pillow could embed it, but cannot write 16-bit color."""
    pixels = np.atleast_3d(pixels)
    if pixels.shape[2] > 1:
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR if pixels.shape[2] == 3 else cv2.COLOR_RGBA2BGRA)
    encoded = cv2.imencode(".png", pixels)[1].ravel().data
    chunks = []
    if (color_spec := metadata.color_spec).is_extended:  # The last two fields mean RGB and full range.
        chunks.append(_pack_png_chunk(b"cICP", bytes([color_spec.primaries, color_spec.transfer, 0, 1])))
    if profile := metadata.get_icc_profile(pixels.shape[2]):
        chunks.append(_pack_png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile)))
    if metadata.exif:
        chunks.append(_pack_png_chunk(b"eXIf", metadata.exif))
    return b"".join([encoded[:_PNG_HEADER_BYTES], *chunks, encoded[_PNG_HEADER_BYTES:]])


def _pack_png_chunk(chunk_type: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + chunk_type + data + zlib.crc32(chunk_type + data).to_bytes(4)


def _encode_jpeg_file(pixels: np.ndarray, metadata: ImageMetadata) -> bytes:
    """Encode uint8 `pixels` of shape (H, W, 1) or (H, W, 3), without chroma subsampling."""
    from PIL import Image

    channels = pixels.shape[2]
    encoded = io.BytesIO()
    Image.fromarray(pixels if channels == 3 else pixels[..., 0]).save(
        encoded,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling="4:4:4",
        exif=metadata.exif and b"Exif\0\0" + metadata.exif,
        icc_profile=metadata.get_icc_profile(channels),
    )
    return encoded.getvalue()


_ENCODERS = {"png": _encode_png_file, "jpg": _encode_jpeg_file}


def encode_jpeg(image: np.ndarray) -> bytes:
    """Return the uint8 RGB `image` as a JPEG file of preview quality."""
    bgr_image = cv2.cvtColor(image, cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", bgr_image, [cv2.IMWRITE_JPEG_QUALITY, _PREVIEW_JPEG_QUALITY])[1].tobytes()


def to_rgb8(pixels: np.ndarray, low: float, high: float) -> np.ndarray:
    """Convert (H, W), (H, W, 1) or (H, W, 3) `pixels` to uint8 RGB, mapping `low` and NaN to 0 and `high` to 255."""
    image = rescale_intensity(np.atleast_3d(pixels), low, high, np.uint8)
    return image.repeat(3, axis=2) if image.shape[2] == 1 else image


def build_contact_sheet(rows: list[list[np.ndarray]], titles: list[str]) -> np.ndarray:
    """Return a grid of the uint8 RGB images in `rows`, at the aspect ratio of the first, with `titles` by column."""
    shape = np.array(rows[0][0].shape[:2])
    height, width = np.maximum(1, shape * np.clip(shape.max(), *_CELL_SIDE_RANGE) // shape.max()).tolist()
    x_step = max(width, *(cv2.getTextSize(title, FONT, 0.5, 1)[0][0] for title in titles), 0) + _CELL_SPACING
    y_step = height + _CELL_SPACING
    sheet_shape = (_TITLE_HEIGHT + len(rows) * y_step, _CELL_SPACING + max(map(len, rows)) * x_step, 3)
    sheet = np.full(sheet_shape, _BACKGROUND_GRAY, np.uint8)
    for column, title in enumerate(titles):
        cv2.putText(sheet, title, (_CELL_SPACING + column * x_step, 18), FONT, 0.5, (235, 235, 235), 1, cv2.LINE_AA)
    for row_index, row in enumerate(rows):
        for column, image in enumerate(row):
            top, left = _TITLE_HEIGHT + row_index * y_step, _CELL_SPACING + column * x_step
            sheet[top : top + height, left : left + width] = resize_area(image, width, height)
    return sheet


def draw_boxes(
    pixels: np.ndarray,
    boxes: Mapping[int, np.ndarray],
    value_range: tuple[float, float],
    class_names: Mapping[int, str] = {},
) -> None:
    """Draw labeled bounding boxes in place on (H, W, C) `pixels` of any dtype.

    `boxes` maps track IDs to [[left, top], [right, bottom]]; the outline is drawn outside the box. `value_range` holds
    the pixel values of black and white.
    """
    height, width, channels = pixels.shape
    thickness = max(1, round(max(width, height) / _PIXELS_PER_THICKNESS))
    black, white = value_range
    for track_id, box in boxes.items():
        color = black + (white - black) * (_BOX_COLORS[(track_id - 1) % len(_BOX_COLORS)] if channels == 3 else 1)
        outer_box = np.add(np.rint(box), [[-thickness], [thickness]])
        (left, top), (right, bottom) = outer_box.clip(0, (width, height)).astype(int)
        roi = pixels[top:bottom, left:right]
        roi[:thickness] = roi[-thickness:] = roi[:, :thickness] = roi[:, -thickness:] = color
        label = _render_label(f"{track_id} {class_names.get(track_id, '')}".strip(), thickness)[:height, :width, None]
        y, x = max(0, top - len(label)), min(left, width - label.shape[1])
        pixels[y : y + len(label), x : x + label.shape[1]] = color + (black - color) * label


def _render_label(text: str, thickness: int) -> np.ndarray:
    """Return the antialiased (H, W) coverage of `text`, from 0 to 1."""
    scale = 0.15 + 0.25 * thickness
    width, height = cv2.getTextSize(text, FONT, scale, thickness)[0]
    label = np.zeros((height + 3 * thickness, width + 2 * thickness), np.uint8)
    cv2.putText(label, text, (thickness, height + thickness), FONT, scale, 255, thickness, cv2.LINE_AA)
    return label / 255
