"""The normalized image stack that the cloud modules operate on, its spatial filters, and its normalization."""

from dataclasses import dataclass, replace
from itertools import pairwise

import cv2
import numpy as np

from rpca_cli.arrays import Array

FILTER_RADIUS = 2  # Radius in pixels of every local statistic. A 5×5 window suffices to distinguish a patch from noise.
MIN_SPECTRAL_BANDS = 3  # With this many bands, values are treated as reflectance. Fewer bands may be a spectral index.
TINY = np.finfo(np.float32).tiny
_SQUARE_KERNEL = np.ones((2 * FILTER_RADIUS + 1,) * 2, np.uint8)
_DISK_KERNEL = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, _SQUARE_KERNEL.shape)
# Unlike the running sum of cv2.boxFilter, a convolution has rounding errors that do not depend on the block's origin.
_BOX_KERNEL = np.full(len(_SQUARE_KERNEL), 1 / len(_SQUARE_KERNEL), np.float32)


@dataclass(frozen=True)
class ImageStack:
    """A block or sample of the scene, with flattened spatial axes.

    The filters take a (pixels,) `plane` or (..., pixels) `planes`, and return the same shape unless stated.
    """

    values: Array  # (dates, bands, pixels) in band units, with clouds positive. Missing values are 0.
    valid: Array  # (dates, pixels) mask: every band was measured.
    units: Array  # (bands, 1): one band unit in input units, negative if clouds are dark.
    shape: tuple[int, int]  # Height and width.

    @classmethod
    def from_images(cls, images: Array, units: Array) -> ImageStack:
        """Build a stack by dividing (dates, bands, height, width) `images`, with NaN for missing, by `units`."""
        values = images.reshape(*images.shape[:2], -1) / units
        valid = np.empty((len(values), values.shape[2]), bool)
        for image, valid_row in zip(values, valid, strict=True):
            missing = np.isnan(image)
            np.copyto(image, 0, where=missing)
            valid_row[:] = ~missing.any(axis=0)
        return cls(values, valid, units, (images.shape[2], images.shape[3]))

    def mask_out(self, mask: Array) -> ImageStack:
        """Return a stack in which the observations in the (dates, pixels) `mask` are not valid."""
        return replace(self, valid=self.valid & ~mask)

    def apply_box_filter(self, planes: Array) -> Array:
        """Return the float32 mean over each window."""
        result = np.empty(planes.shape, np.float32)
        for plane, blurred in zip(planes.reshape(-1, *self.shape), result.reshape(-1, *self.shape), strict=True):
            cv2.sepFilter2D(plane.astype(np.float32, copy=False), -1, _BOX_KERNEL, _BOX_KERNEL, blurred)
        return result

    def apply_gaussian_filter(self, plane: Array, radius: int) -> Array:
        """Return the float32 Gaussian blur that is truncated at `radius` pixels, or two standard deviations."""
        kernel = cv2.getGaussianKernel(2 * radius + 1, radius / 2, cv2.CV_32F)
        return cv2.sepFilter2D(plane.astype(np.float32).reshape(self.shape), -1, kernel, kernel).ravel()

    def compute_local_mean(self, planes: Array, valid: Array) -> Array:
        """Return the mean over the `valid` pixels of each window, or 0 if it has none."""
        if valid.all():
            return self.apply_box_filter(planes)
        return self.apply_box_filter(planes * valid) / (self.apply_box_filter(valid) + TINY)

    def apply_high_pass(self, planes: Array, valid: Array) -> Array:
        """Return `planes` minus their local mean, and 0 where not `valid`."""
        return (planes - self.compute_local_mean(planes, valid)) * valid

    def compute_local_min(self, plane: Array, iterations: int = 1) -> Array:
        """Return the minimum within `iterations` × FILTER_RADIUS pixels (grayscale erosion)."""
        return cv2.erode(plane.reshape(self.shape), _SQUARE_KERNEL, iterations=iterations).ravel()

    def compute_local_max(self, plane: Array, iterations: int = 1) -> Array:
        """Return the maximum within `iterations` × FILTER_RADIUS pixels (grayscale dilation)."""
        return cv2.dilate(plane.reshape(self.shape), _SQUARE_KERNEL, iterations=iterations).ravel()

    def compute_gradients(self, plane: Array, valid: Array) -> Array:
        """Return (2, pixels) vertical and horizontal backward differences, or 0 unless both pixels are `valid`."""
        plane = plane.reshape(self.shape)
        valid = valid.reshape(self.shape)
        result = np.zeros((2, *self.shape), plane.dtype)
        result[0, 1:] = (plane[1:] - plane[:-1]) * (valid[1:] & valid[:-1])
        result[1, :, 1:] = (plane[:, 1:] - plane[:, :-1]) * (valid[:, 1:] & valid[:, :-1])
        return result.reshape(2, -1)

    def compute_max_gradient(self, plane: Array, valid: Array, iterations: int = 1) -> Array:
        """Return the maximum absolute backward difference within `iterations` × FILTER_RADIUS pixels."""
        return self.compute_local_max(np.maximum(*np.abs(self.compute_gradients(plane, valid))), iterations)

    def grow_seeds(self, seeds: Array, mask: Array, iterations: int) -> Array:
        """Return the geodesic dilation of the (pixels,) `seeds` within `mask`, by FILTER_RADIUS per iteration."""
        result = seeds.astype(np.uint8).reshape(self.shape)
        mask_image = mask.view(np.uint8).reshape(self.shape)
        for _ in range(iterations):
            result |= np.bitwise_and(cv2.dilate(result, _DISK_KERNEL), mask_image)
        return result.view(bool).ravel()


def estimate_cloud_sign(stack: ImageStack) -> int:
    """Return 1 if clouds are brighter than the surface, and -1 if they are darker.

    Clouds cause single-date spikes, which skew the spike distribution in their direction. If half of the dates are
    cloudy there is no skew, so the test also uses the direction of the spikes that lose the surface's spatial detail.
    """
    dates = stack.valid.any(axis=1)
    if stack.values.shape[1] >= MIN_SPECTRAL_BANDS or dates.sum() < 3:
        return 1
    valid = stack.valid[dates]
    intensity = stack.values[dates].mean(axis=1)
    intensity /= np.abs(intensity).max() + TINY

    before, current, after = intensity[:-2], intensity[1:-1], intensity[2:]
    spikes = current - np.clip(current, np.minimum(before, after), np.maximum(before, after))
    spikes *= valid[:-2] & valid[1:-1] & valid[2:]
    skew = (spikes**3).sum() / (np.abs(spikes**3).sum() + TINY)  # In [−1, 1].

    detail = stack.apply_high_pass(intensity, valid)
    covariance = stack.apply_box_filter(detail * np.median(detail, axis=0))  # Local covariance with the median detail.
    neighbor_mean = (covariance[:-2] + covariance[2:]) / 2
    detail_loss = (neighbor_mean - covariance[1:-1]) / (np.abs(neighbor_mean) + np.abs(covariance[1:-1]) + TINY)
    signed_loss = (spikes * np.abs(spikes) * detail_loss).sum() / ((spikes**2).sum() + TINY)  # In [−1, 1].
    return 1 if skew + signed_loss / 2 >= 0 else -1


def estimate_band_units(stack: ImageStack, clear: Array, min_unit: float) -> Array:
    """Return the (bands, 1) median absolute change of each band between consecutive dates, over `clear` pixels.

    Each unit is positive, and at least `min_unit` times the standard deviation of the band.
    """
    dates = np.flatnonzero(clear.any(axis=1))
    units = []
    for band in stack.values.transpose(1, 0, 2):
        changes = [np.zeros(1)]
        for earlier, later in pairwise(dates):
            changes.append(np.abs(band[later] - band[earlier])[clear[earlier] & clear[later]])
        clear_values = band[clear].astype(np.float64)
        unit = max(np.median(np.concatenate(changes)), min_unit * clear_values.std())
        units.append(unit or np.abs(clear_values).max() or 1)
    return np.array(units, np.float32)[:, None]
