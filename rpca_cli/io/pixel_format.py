"""Pixel value conversions: YUV color matrices (ITU-T H.273), saturating casts and display ranges."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from numpy.typing import DTypeLike

from rpca_cli.io.missing_pixels import fill_missing_with_nan

UNSPECIFIED = 2
BT601, BT709, BT2020 = 6, 1, 9
HDR_TRANSFERS = {16: "PQ", 18: "HLG"}
_WIDE_GAMUT_PRIMARIES = (BT2020, 11, 12)  # The last two are DCI-P3 and Display P3.
# Luma coefficients (Kr, Kb), by H.273 matrix code.
LUMA_WEIGHTS = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    BT601: (0.299, 0.114),
    7: (0.212, 0.087),
    BT2020: (0.2627, 0.0593),
}
# Data that spans less than this fraction of its nominal range is contrast-stretched. Grayscale integers are raw
# sensor counts. Color and float data have intended tones, so they are stretched only if they would look flat.
_MIN_SENSOR_RANGE_FRACTION, _MIN_IMAGE_RANGE_FRACTION = 2 / 5, 1 / 16
_OUTLIER_MARGIN = 1 / 4  # Fraction of the range by which isolated pixels, such as dead ones, may widen it.
_MIN_SAMPLES_PER_SIDE = 256  # Pixels sampled along each axis of an image.


@dataclass(frozen=True)
class ColorSpec:
    """The color tags of a video, as H.273 codes. Outputs inherit them."""

    matrix: int = BT601
    full_range: bool = False
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED

    @property
    def is_hdr(self) -> bool:
        return self.transfer in HDR_TRANSFERS

    @property
    def is_extended(self) -> bool:
        """Whether it is HDR or has a wide gamut, so that an image without these tags has visibly wrong colors."""
        return self.is_hdr or (self.primaries in _WIDE_GAMUT_PRIMARIES and self.transfer != UNSPECIFIED)


@dataclass(frozen=True)
class IntensityCalibration:
    """The map from stored values to a signal that is proportional to the light: polarity · (value − zero_level)."""

    zero_level: float = 0.0  # The stored value of darkness.
    polarity: int = 1  # −1 if more light gives lower stored values.

    def to_signal(self, values: np.ndarray) -> np.ndarray:
        if self == IntensityCalibration():
            return values
        return self.polarity * np.subtract(values, self.zero_level, dtype=np.result_type(values, np.float32))

    def to_stored(self, signal: np.ndarray) -> np.ndarray:
        return signal if self == IntensityCalibration() else self.zero_level + self.polarity * signal


def get_default_color_matrix(width: int, height: int) -> int:
    """Return the matrix code that players assume for untagged video: BT.709 above standard definition, else BT.601."""
    return BT709 if width >= 1280 or height > 576 else BT601


@cache
def get_rgb_to_yuv_matrix(color_spec: ColorSpec, bit_depth: int = 8) -> np.ndarray:
    """Return the 3x4 affine map from RGB (0 to 255, or to 65535 above 8 bits) to YUV of `bit_depth` bits."""
    red_weight, blue_weight = LUMA_WEIGHTS[color_spec.matrix]
    luma = np.array([red_weight, 1 - red_weight - blue_weight, blue_weight])
    rows = np.array([luma, ([0, 0, 1] - luma) / (2 - 2 * blue_weight), ([1, 0, 0] - luma) / (2 - 2 * red_weight)])
    depth_scale = 2 ** (bit_depth - 8)
    ranges = np.full(3, 2**bit_depth - 1) if color_spec.full_range else np.array([219, 224, 224]) * depth_scale
    offsets = np.array([0 if color_spec.full_range else 16, 128, 128]) * depth_scale
    return np.column_stack([rows * ranges[:, None] / (255 if bit_depth == 8 else 65535), offsets])


@cache
def get_yuv_to_rgb_matrix(color_spec: ColorSpec, bit_depth: int) -> np.ndarray:
    """Return the 3x4 inverse of `get_rgb_to_yuv_matrix`. The array is cached: do not modify it."""
    return np.linalg.inv(np.vstack([get_rgb_to_yuv_matrix(color_spec, bit_depth), [0, 0, 0, 1]]))[:3]


def to_gray(pixels: np.ndarray) -> np.ndarray:
    """Return the float BT.601 luma (..., 1) of RGB `pixels` (..., 3)."""
    red_weight, blue_weight = LUMA_WEIGHTS[BT601]
    return (pixels @ np.array([red_weight, 1 - red_weight - blue_weight, blue_weight], np.float32))[..., None]


def saturate_cast(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Convert `values` to `dtype`. For an integer `dtype`, round and clip, and map NaN to 0."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f" or values.dtype == dtype:
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype.name)
    float_values = values.astype(np.float32 if dtype.itemsize <= 2 else np.float64, copy=False)
    max_value = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    rounded = np.rint(float_values)
    np.clip(rounded, limits.min, max_value, out=rounded)
    rounded[np.isnan(rounded)] = 0
    return rounded.astype(dtype)


def rescale_intensity(values: np.ndarray, low: float, high: float, dtype: DTypeLike) -> np.ndarray:
    """Map `values` linearly, so that `low` becomes 0 and `high` the maximum of the unsigned integer `dtype`."""
    max_value = np.iinfo(np.dtype(dtype).name).max
    if values.dtype == dtype and (low, high) == (0, max_value):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.MaskedArray(rescale_intensity(values.data, low, high, dtype), values.mask)
    gain = max_value / (high - low) if high > low else 0.0
    if values.dtype == np.uint16 and max_value == 255 and low == 0:
        return cv2.convertScaleAbs(values, alpha=gain).reshape(values.shape)
    return saturate_cast((values - np.result_type(values, np.float32).type(low)) * gain, dtype)


def compute_display_range(images: Iterable[np.ndarray], white_point: float | None = None) -> tuple[float, float]:
    """Return the values to display as black and white for the (H, W, C) `images`.

    This is the nominal range that contains the data, or the data's own range if it spans only a small fraction of that.
    `white_point` is the top of the nominal range, if the format defines one.
    """
    min_value = low = np.inf
    max_value = high = -np.inf
    for image in images:
        rows, columns, channels = image.shape
        row_step, column_step = (max(1, length // _MIN_SAMPLES_PER_SIDE) for length in (rows, columns))
        values = fill_missing_with_nan(image[::row_step, ::column_step]).astype(np.float32)
        if (nan_mask := np.isnan(values)).all():
            continue
        if nan_mask.any():
            values[nan_mask] = np.median(values[~nan_mask])
        filtered = cv2.medianBlur(values, 3)[1:-1, 1:-1] if min(rows, columns) > 2 else values
        min_value, max_value = min(min_value, float(values.min())), max(max_value, float(values.max()))
        low, high = min(low, float(filtered.min())), max(high, float(filtered.max()))
        is_integer = image.dtype.kind != "f"
        min_fraction = _MIN_SENSOR_RANGE_FRACTION if is_integer and channels == 1 else _MIN_IMAGE_RANGE_FRACTION
        if white_point and high - low >= min_fraction * white_point:
            return 0.0, white_point
    if min_value > max_value:
        return 0.0, white_point or 1.0
    nominal_range = (0.0, white_point) if white_point else _infer_nominal_range(min_value, max_value, is_integer)
    margin = _OUTLIER_MARGIN * (high - low) or np.inf
    low, high = max(min_value, low - margin), min(max_value, high + margin)
    return (low, high) if 0 < high - low < min_fraction * (nominal_range[1] - nominal_range[0]) else nominal_range


def _infer_nominal_range(low: float, high: float, is_integer: bool) -> tuple[float, float]:
    """Return the conventional range that contains `low` to `high`: a bit depth, or 1, 255 or 65535 for floats."""
    black_point = min(low, 0.0)
    if is_integer:
        return black_point, float(2 ** int(max(high, 1)).bit_length() - 1)
    for white_point in (1.0, 255.0, 65535.0):
        if white_point / 4 < high <= white_point:
            return black_point, white_point
    return black_point, high if high > black_point else black_point + 1
