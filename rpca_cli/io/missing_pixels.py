"""Missing pixels inside the readers: NaN in a float array, and the mask of a masked array for an integer dtype.

The data under a mask is 0, so code that ignores the mask cannot reveal the pixel's color.
"""

from collections.abc import Sequence

import numpy as np

TRANSPARENCY_WARNING = "pixels with an opacity below 50% are treated as missing"


def mask_transparent_pixels(pixels: np.ndarray, alpha: np.ndarray, max_alpha: float) -> np.ndarray:
    """Return (H, W, C) `pixels` with those missing whose (H, W) `alpha` is below half of `max_alpha`.

    The threshold is not 0, because lossy codecs decode a transparent pixel with a small alpha.
    """
    is_transparent = alpha[..., None] < max_alpha / 2
    if not is_transparent.any():
        return pixels
    if pixels.dtype.kind == "f":
        return np.where(is_transparent, np.nan, pixels)
    return np.ma.MaskedArray(np.where(is_transparent, 0, pixels), is_transparent.repeat(pixels.shape[2], axis=2))


def fill_missing_with_nan(pixels: np.ndarray) -> np.ndarray:
    """Return a masked array as floats with NaN, and any other array unchanged."""
    if isinstance(pixels, np.ma.MaskedArray):
        return np.ma.filled(pixels.astype(np.result_type(pixels.dtype, np.float32)), np.nan)
    return pixels


def concatenate_planes(planes: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate the (planes, H, W, C) arrays `planes`, preserving their masks."""
    if len(planes) == 1:
        return planes[0]
    return np.ma.concatenate(planes) if any(map(np.ma.isMaskedArray, planes)) else np.concatenate(planes)
