"""The result of separating one frame, with lazy rendering of its full-size layers."""

from abc import ABC, abstractmethod
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.removal import ObjectRemover
from rpca_cli.background.renderer import Renderer
from rpca_cli.background.scene_model import RegisteredDetection
from rpca_cli.imaging.resizing import WindowedImage
from rpca_cli.io.frame import Frame
from rpca_cli.io.geometry import iter_nonzero_windows
from rpca_cli.io.pixel_format import saturate_cast
from rpca_cli.segmentation.instances import ObjectSelection
from rpca_cli.segmentation.matting import Matte


class FrameResult(ABC):
    """A frame with its background and mask. Layers are (height, width, channels) at full size.

    Rendering dominates the run time, so each layer is rendered on first access and then cached. An engine's subclass
    implements the `_render_*` methods.
    """

    quality_flag: str | None = None  # Why the result is unreliable, as report.json names the cause.
    region_mask: Array | None = None  # uint8, 255 where foreground is allowed. Set it before any layer is read.
    selection: ObjectSelection | None = None  # From --keep, --remove or --classes. Set it before any layer is read.

    def __init__(self, index: int, frame: Frame, dtype: np.dtype) -> None:
        self.index = index  # Position among the selected frames.
        self.frame = frame
        self.dtype = dtype  # The input's dtype.

    @abstractmethod
    def _render_background(self) -> Array:
        """Return the background in the input's units, in any dtype."""

    @abstractmethod
    def _render_mask(self) -> Array:
        """Return the (height, width) uint8 mask, 255 on objects."""

    def _render_soft_mask(self) -> Array:
        return self.mask[..., 0]

    def _render_matte(self) -> Matte:
        return Matte(self.mask[..., 0])

    @cached_property
    def pixels(self) -> Array:
        """The input frame. An integer dtype has no NaN, so its missing pixels are taken from the background."""
        pixels = self.frame.get_pixels_with_nan()
        if pixels.dtype == self.dtype:
            return pixels
        return saturate_cast(np.where(np.isnan(pixels), self.background, pixels), self.dtype)

    def get_lazy_pixels(self) -> WindowedImage:
        """Return `pixels`, converted per window where possible, since objects cover little of most frames."""
        return ("pixels" not in vars(self) and self.frame.get_lazy_pixels()) or self.pixels

    @cached_property
    def background(self) -> Array:
        """L, in the input's dtype."""
        return saturate_cast(self._render_background(), self.dtype)

    @cached_property
    def mask(self) -> Array:
        """The detected objects before edge refinement: uint8 with one channel, 0 or 255."""
        return self._clip_to_region(self._render_mask())[..., None]

    @property
    def soft_mask(self) -> Array:
        """The 2-D uint8 mask for blob extraction. It may have the working size, which is faster."""
        return self._render_soft_mask() if self.region_mask is None else self.mask[..., 0]

    @cached_property
    def matte(self) -> Matte:
        """The objects with their edges refined at full size."""
        matte = self._render_matte()
        alpha = self._clip_to_region(matte.alpha)
        if self.selection and not self.selection.keeps_untracked:
            alpha = self.selection.select_alpha(alpha, self.soft_mask)
        return Matte(alpha, matte.mixed_pixels)

    @property
    def alpha(self) -> Array:
        """The mask that is written: uint8 with one channel, and fractional at the edges with --soft."""
        return self.matte.alpha[..., None]

    @cached_property
    def foreground(self) -> Array:
        """The objects composited over 0."""
        foreground = self._copy_objects()
        for rows, columns, colors in self.matte.mixed_pixels:
            foreground[rows, columns] = saturate_cast(colors * (self.alpha[rows, columns] / 255), self.dtype)
        return foreground

    def render_cutout(self, alpha_table: Array) -> Array:
        """Return the objects' straight (not premultiplied) colors and `alpha_table[alpha]`, and 0 elsewhere."""
        cutout = self._copy_objects(alpha_table)
        for rows, columns, colors in self.matte.mixed_pixels:
            cutout[rows, columns, :-1] = np.where(self.alpha[rows, columns], colors, 0)
        return cutout

    @cached_property
    def sparse(self) -> Array:
        """S in floating point: the input minus the background, and 0 where the input is missing."""
        if self.dtype == np.uint8:
            return np.atleast_3d(cv2.subtract(self.pixels, self.background, dtype=cv2.CV_32F))
        sparse = np.subtract(self.pixels, self.background, dtype=np.result_type(self.dtype, np.float32))
        return np.nan_to_num(sparse, copy=False) if self.dtype.kind == "f" else sparse

    def _copy_objects(self, alpha_table: Array | None = None) -> Array:
        """Return the frame where alpha is nonzero, and 0 elsewhere. With `alpha_table`, append an alpha channel."""
        pixels = self.get_lazy_pixels()
        height, width, channels = pixels.shape
        image = np.zeros((height, width, channels + (alpha_table is not None)), self.dtype)
        for window in iter_nonzero_windows(self.alpha):
            alpha = self.alpha[window]
            colors = _apply_mask(pixels[window], alpha)
            if alpha_table is None:
                image[window] = colors
            else:
                for index, plane in enumerate([*colors.transpose(2, 0, 1), alpha_table.take(alpha[..., 0])]):
                    image[*window, index] = plane
        return image

    def _clip_to_region(self, mask: Array) -> Array:
        return mask if self.region_mask is None else mask & self.region_mask


class ModelFrameResult(FrameResult):
    """A frame that a `SceneModel` separated, offline or online."""

    def __init__(
        self, index: int, frame: Frame, dtype: np.dtype, renderer: Renderer, detection: RegisteredDetection
    ) -> None:
        super().__init__(index, frame, dtype)
        self._renderer = renderer
        self._detection = detection

    def build_remover(self) -> ObjectRemover:
        return self._renderer.build_remover(self._detection, self.dtype)

    def _render_background(self) -> Array:
        return self._renderer.render_background(self.frame, self._detection, self.dtype)

    def _render_mask(self) -> Array:
        return self._renderer.render_mask(self._detection)

    def _render_soft_mask(self) -> Array:
        return self._renderer.render_soft_mask(self._detection)

    def _render_matte(self) -> Matte:
        return self._renderer.render_matte(self._detection, self.dtype, self.get_lazy_pixels)


def _apply_mask(pixels: Array, alpha: Array) -> Array:
    """Return a copy of `pixels` that is 0 where `alpha` is 0."""
    return np.atleast_3d(cv2.copyTo(pixels, alpha)) if pixels.dtype == np.uint8 else np.where(alpha, pixels, 0)
