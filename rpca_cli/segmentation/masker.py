"""Conversion between full size and working size, and the mask filters --ignore, --min-area and --max-area."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.masks import ConnectedComponents
from rpca_cli.imaging.normalization import FrameLike, IntensityScale, IntensityScaleParameters, NormalizedFrames
from rpca_cli.imaging.resizing import MAX_WORKING_PIXELS, Size, reduce_size, resize_planes
from rpca_cli.options import MaskOptions


@dataclass(frozen=True)
class Masker:
    """Mask options for frames of one size, with the methods that downscale frames and upscale masks."""

    full_size: Size  # frame width and height
    options: MaskOptions = MaskOptions()
    ignore_mask: Array | None = None  # bool, at full size
    soft_edges: bool = False  # whether output mattes have partial alpha

    @cached_property
    def working_size(self) -> Size:
        return reduce_size(*self.full_size, MAX_WORKING_PIXELS * self.options.detail**2)

    @property
    def has_mask_filters(self) -> bool:
        """Whether `filter_mask` can change a mask."""
        return self.ignore_mask is not None or self._has_area_limits

    @property
    def _has_area_limits(self) -> bool:
        return self.options.min_area > 0 or self.options.max_area is not None

    @cached_property
    def working_ignore_mask(self) -> Array | None:
        if self.ignore_mask is None:
            return None
        return resize_planes(self.ignore_mask * np.uint8(255), self.working_size) > 0

    def downscale_frames(self, frames: Sequence[FrameLike]) -> list[Array]:
        """Return each frame as (height, width, channels) at the working size, in the input's units."""
        return [frame.get_downscaled(*self.working_size) for frame in frames]

    def fit_intensity_scale(self, images: Sequence[Array], parameters: IntensityScaleParameters) -> IntensityScale:
        """Fit an intensity scale to the pixels of working-size `images` that are not ignored."""
        ignore_mask = self.working_ignore_mask
        if ignore_mask is not None and not ignore_mask.all():
            images = [image[~ignore_mask] for image in images]
        return IntensityScale.from_images(images, parameters)

    def normalize_frames(self, images: Sequence[Array], scale: IntensityScale) -> NormalizedFrames:
        return scale.normalize_frames(images, self.working_ignore_mask)

    def upscale_mask(self, coverage: Array) -> Array:
        """Return the filtered full-size mask, 0 or 255, for a `coverage` in frame coordinates."""
        _, mask = cv2.threshold(resize_planes(coverage, self.full_size), 127, 255, cv2.THRESH_BINARY)
        return self.filter_mask(mask)

    def filter_mask(self, mask: Array) -> Array:
        """Clear ignored pixels and components outside the area limits from a full-size `mask`, possibly in place."""
        if self.ignore_mask is not None:
            mask[self.ignore_mask] = 0
        if self._has_area_limits:
            regions = ConnectedComponents(mask)
            is_above_min = regions.areas >= self.options.min_area
            is_below_max = regions.areas <= (self.options.max_area or mask.size)
            mask = regions.to_image(255 * (is_above_min & is_below_max))
        return mask
