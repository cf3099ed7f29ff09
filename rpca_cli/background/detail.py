"""Upscaling of the background from the working size to full size.

Illumination changes are smooth, so they are modeled at the working size. The high-frequency detail of the background is
one static ratio image, accumulated over the unoccluded pixels of a few sample frames:

    ratio = Σ full-size frame / Σ upscaled working-size frame

A full-size background is the upscaled working-size background times that ratio. All intensities are biased by adding
`NOISE_FLOOR`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import CELL_SIZE, NOISE_FLOOR
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.imaging.resizing import Size, Window, get_full_window
from rpca_cli.jit import jit_kernel
from rpca_cli.registration.transforms import crop_canvas

_MAX_SAMPLES = 16  # Each selected frame must be converted at full size.
_MAX_SAMPLES_PER_OBSERVATION = 4  # selected frames per requested observation of a pixel
_OBSERVATION_DISCOUNT = 0.125  # weight of a pixel's next observation, relative to the previous one


def select_covering_samples(visible_mask: Array, min_observations: int) -> list[int]:
    """Return the indices of a few sample frames that observe each pixel `min_observations` times, where possible.

    `visible_mask` is bool (samples, height, width). This is the greedy set cover algorithm.
    """
    visibility = visible_mask[:, ::CELL_SIZE, ::CELL_SIZE].reshape(len(visible_mask), -1).astype(np.float32)
    counts = np.zeros(visibility.shape[1], np.float32)
    indices: list[int] = []
    while len(indices) < min(len(visible_mask), _MAX_SAMPLES_PER_OBSERVATION * min_observations, _MAX_SAMPLES):
        pixel_weights = np.where(counts < min_observations, _OBSERVATION_DISCOUNT**counts, 0)
        sample_scores = visibility @ pixel_weights
        sample_scores[indices] = -1
        if indices and sample_scores.max() <= 0:
            break
        best_index = int(sample_scores.argmax())
        indices.append(best_index)
        counts += visibility[best_index]
    return indices


@dataclass(frozen=True)
class DetailSource:
    """One image registered to the canvas, at full size and at the working size."""

    pixels: Array  # (height, width, channels) at full size, in the input's units
    scale: IntensityScale  # maps the input's units to intensities
    intensities: Array  # (channels, height, width) at the working size
    visible_mask: Array  # bool (height, width) at the working size: true where the background is visible


@dataclass(frozen=True)
class DetailLayer:
    """High-frequency detail of the background, as a ratio to the upscaled working-size background."""

    ratio: Array  # (height, width, channels), covering the canvas at full size

    @classmethod
    def from_sources(cls, sources: Iterable[DetailSource]) -> DetailLayer:
        """Accumulate the ratio over the visible pixels of `sources`."""
        full_sum = upscaled_sum = np.zeros(0, np.float32)
        for source in sources:
            pixels, scale = source.pixels, source.scale
            if not full_sum.size:  # Equal initial values make the ratio 1 at unobserved pixels.
                full_sum = np.full(pixels.shape, 1e-3, np.float32)
                upscaled_sum = full_sum.copy()
            black = _get_biased_black(scale)
            min_value, max_value = scale.clip_range
            if pixels.dtype != np.uint8:
                with np.errstate(over="ignore"):  # Overflow only affects values outside the clip range.
                    pixels = np.subtract(pixels, black, dtype=np.float32)
                black, min_value, max_value = 0.0, min_value - black, max_value - black

            height, width, channels = pixels.shape
            small_height = len(source.visible_mask)
            rows = cv2.resize(_to_biased_image(source.intensities), (width, small_height))
            mask = source.visible_mask.view(np.uint8)
            mask_rows = cv2.resize(mask, (width, small_height), interpolation=cv2.INTER_NEAREST_EXACT)
            _accumulate_visible(
                _flatten_rows(np.ascontiguousarray(pixels)), black, scale.gain, min_value, max_value,
                _flatten_rows(rows), _flatten_rows(cv2.merge([mask_rows] * channels)),
                compute_source_rows(slice(0, height), height, small_height),
                _flatten_rows(full_sum), _flatten_rows(upscaled_sum),
            )  # fmt: skip
        full_sum /= upscaled_sum
        return cls(full_sum)

    @property
    def size(self) -> Size:
        return _get_image_size(self.ratio)

    def crop_window(self, window: Window, canvas_size: Size) -> DetailLayer:
        """Return the layer cropped to `window`. `window` and `canvas_size` are at the working size."""
        if window == get_full_window(canvas_size):
            return self
        return DetailLayer(crop_canvas(self.ratio, window, canvas_size))


class UpscaledBackground:
    """A full-size background that is computed lazily from a working-size one, for each window that is read."""

    def __init__(self, intensities: Array, detail: DetailLayer, scale: IntensityScale, dtype: np.dtype) -> None:
        """The output is in the input's units: uint8 if `dtype` is uint8, otherwise float32."""
        self._biased_image = _to_biased_image(intensities)
        self._ratio = detail.ratio
        self._scale = scale
        self._is_uint8 = dtype == np.uint8

    def to_array(self) -> Array:
        return self[get_full_window(_get_image_size(self._ratio))]

    def __getitem__(self, window: Window) -> Array:
        rows, columns = window
        height, _, channels = self._ratio.shape
        source_y = compute_source_rows(rows, height, len(self._biased_image))
        first_row = int(source_y[0])
        upscaled_rows, left = self._upscale_rows(self._biased_image[first_row : int(source_y[-1]) + 2], columns)

        black = _get_biased_black(self._scale)
        # The cast to uint8 truncates, so 0.5 is added to round.
        offset, min_value, max_value = (black + 0.5, 0.0, 255.0) if self._is_uint8 else (black, -np.inf, np.inf)
        shape = len(source_y), columns.stop - columns.start, channels
        pixels = np.empty(shape, np.uint8 if self._is_uint8 else np.float32)
        _apply_detail(
            _flatten_rows(upscaled_rows), (columns.start - left) * channels, source_y - first_row,
            _flatten_rows(self._ratio[rows]), columns.start * channels,
            1 / self._scale.gain, offset, min_value, max_value, _flatten_rows(pixels),
        )  # fmt: skip
        return pixels

    def _upscale_rows(self, small_rows: Array, columns: slice) -> tuple[Array, int]:
        """Upscale `small_rows` horizontally over at least `columns`, and return the result and its first column."""
        width, _ = _get_image_size(self._ratio)
        small_width, row_count = _get_image_size(small_rows)
        factor, remainder = divmod(width, small_width)
        if remainder:  # With a non-integer factor, a crop would be sampled at different positions than the full row.
            return cv2.resize(small_rows, (width, row_count)), 0
        first_column = max(columns.start // factor - 1, 0)
        crop = small_rows[:, first_column : columns.stop // factor + 2]
        return cv2.resize(crop, (factor * crop.shape[1], row_count)), factor * first_column


@jit_kernel
def _apply_detail(
    rows: Array, row_offset: int, source_y: Array, ratio: Array, ratio_offset: int,
    gain: float, offset: float, min_value: float, max_value: float, out: Array,
) -> None:  # fmt: skip
    """Interpolate `rows` vertically at `source_y`, multiply by `ratio` and `gain`, add `offset` and clip, in one pass.

    Each row of `rows` is read from `row_offset`, and each row of `ratio` from `ratio_offset`.
    """
    f32 = np.float32
    for y in range(len(out)):
        upper_row = int(source_y[y])
        upper = rows[upper_row, row_offset:]
        lower = rows[min(upper_row + 1, len(rows) - 1), row_offset:]
        ratios = ratio[y, ratio_offset:]
        lower_weight = f32(gain * (source_y[y] - upper_row))
        upper_weight = f32(gain) - lower_weight
        for x in range(out.shape[1]):
            value = upper_weight * upper[x] + lower_weight * lower[x]
            out[y, x] = min(max(value * ratios[x] + f32(offset), f32(min_value)), f32(max_value))


@jit_kernel
def _accumulate_visible(
    pixels: Array, black: float, gain: float, min_value: float, max_value: float,
    rows: Array, mask_rows: Array, source_y: Array, full_sum: Array, upscaled_sum: Array,
) -> None:  # fmt: skip
    """Add the intensities of `pixels` to `full_sum`, and `rows` interpolated at `source_y` to `upscaled_sum`.

    A value is skipped if it is outside the given range, or if the nearest row of `mask_rows` is 0 there.
    """
    f32 = np.float32
    for y in range(len(pixels)):
        upper_row = int(source_y[y])
        upper, lower = rows[upper_row], rows[min(upper_row + 1, len(rows) - 1)]
        mask = mask_rows[int(source_y[y] + 0.5)]
        lower_weight = f32(source_y[y] - upper_row)
        for x in range(pixels.shape[1]):
            value = f32(pixels[y, x])
            is_visible = (mask[x] != 0) & (value > f32(min_value)) & (value < f32(max_value))
            upscaled = upper[x] + lower_weight * (lower[x] - upper[x])
            full_sum[y, x] += (value - f32(black)) * f32(gain) if is_visible else f32(0)
            upscaled_sum[y, x] += upscaled if is_visible else f32(0)


def compute_source_rows(rows: slice, height: int, small_height: int) -> Array:
    """Return the working-size y coordinate of each of `rows` of an image with `height` rows."""
    return np.clip((np.arange(rows.start, rows.stop) + 0.5) * small_height / height - 0.5, 0, small_height - 1)


def _flatten_rows(image: Array) -> Array:
    return image.reshape(len(image), -1)


def _get_image_size(pixels: Array) -> Size:
    height, width = pixels.shape[:2]
    return width, height


def _get_biased_black(scale: IntensityScale) -> float:
    """Return the value in the input's units whose biased intensity is zero."""
    return scale.black_level - NOISE_FLOOR / scale.gain


def _to_biased_image(intensities: Array) -> Array:
    """Add `NOISE_FLOOR` and convert (channels, height, width) to (height, width, channels)."""
    return cv2.merge(list(np.maximum(intensities + NOISE_FLOOR, 1)))
