"""The camera interface, the fixed camera, and the base class of cameras that warp frames.

A camera has a canvas: a pixel grid on which the scene is static. Registering a frame means finding its `FrameTransform`
and warping it to the canvas. The background model is fitted and applied on the canvas, and its results are warped back
to the frame.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import COARSE_SAMPLES
from rpca_cli.imaging.normalization import IntensityScale, NormalizedFrames
from rpca_cli.imaging.resizing import Size, Window, get_full_window
from rpca_cli.registration.letterbox import Letterbox
from rpca_cli.registration.transforms import IDENTITY, FrameTransform, compute_canvas_window, warp_to_canvas


@dataclass(frozen=True)
class RegisteredFrames:
    """Frames warped to a window of the canvas."""

    frames: NormalizedFrames
    transforms: list[FrameTransform]  # from that window to each frame
    window: Window


class Camera(ABC):
    """The camera model of one segment. It is immutable and thread-safe."""

    warps_frames = True  # if set, the frames of a batch share a canvas window that grows with the batch
    # Whether a background is the frame with only its objects replaced, which is sharper than the warped canvas.
    inpaints_background = False
    may_miss_background = False  # whether the view can move on before an object has uncovered the background
    border_width = 0  # unused pixels at the frame border
    detail_samples = COARSE_SAMPLES  # number of sample frames to average for a pixel's detail

    @abstractmethod
    def register_samples(self, frames: NormalizedFrames, indices: Sequence[int]) -> RegisteredFrames:
        """Register sample frames with the clip `indices` on the whole canvas."""

    @abstractmethod
    def register_batch(self, frames: NormalizedFrames, first_index: int) -> RegisteredFrames:
        """Register consecutive frames from `first_index` on the canvas window that they cover."""

    @abstractmethod
    def register_stills(self, frames: NormalizedFrames) -> RegisteredFrames | None:
        """Register images from outside the clip on the whole canvas, or return None if that is not supported."""

    @abstractmethod
    def get_transform(self, index: int | None = None) -> FrameTransform:
        """Return the best transform of frame `index` that is known without its pixels, or a typical one for None."""

    @abstractmethod
    def warp_plane_to_frame(self, plane: Array, transform: FrameTransform) -> Array:
        """Warp a (height, width) canvas plane, such as a mask, to the frame."""

    @abstractmethod
    def warp_image_to_frame(self, image: Array, transform: FrameTransform, scale: IntensityScale) -> Array:
        """Warp a (height, width, channels) canvas image in input units to the frame, and draw any letterbox."""

    @abstractmethod
    def warp_image_to_canvas(self, image: Array, transform: FrameTransform) -> Array:
        """Warp a (height, width, channels) frame to the canvas."""

    @abstractmethod
    def has_same_canvas(self, other: Camera) -> bool:
        """Return whether the canvases of this camera and `other` coincide, given that they show the same view."""

    def try_reuse_canvas(self, samples: NormalizedFrames) -> Camera | None:
        """Return a camera with this canvas for the next segment's `samples`, or None if a new one is required."""
        return None

    def can_register(self, index: int) -> bool:
        """Return whether `register_batch` accepts frame `index`, which may be outside the segment."""
        return True

    def get_quality_flag(self, index: int) -> str | None:
        """Return the reason why the registration of frame `index` is unreliable, or None."""
        return None


class FixedCamera(Camera):
    """A static camera, whose canvas is the frame."""

    warps_frames = False

    def __init__(self, size: Size) -> None:
        self._transform = FrameTransform(IDENTITY, frame_size=size, canvas_size=size)

    def register_samples(self, frames: NormalizedFrames, indices: Sequence[int]) -> RegisteredFrames:
        return self.register_stills(frames)

    def register_batch(self, frames: NormalizedFrames, first_index: int) -> RegisteredFrames:
        return self.register_stills(frames)

    def register_stills(self, frames: NormalizedFrames) -> RegisteredFrames:
        return RegisteredFrames(frames, [self._transform] * len(frames), get_full_window(frames.size))

    def get_transform(self, index: int | None = None) -> FrameTransform:
        return self._transform

    def warp_plane_to_frame(self, plane: Array, transform: FrameTransform) -> Array:
        return plane

    def warp_image_to_frame(self, image: Array, transform: FrameTransform, scale: IntensityScale) -> Array:
        return image

    def warp_image_to_canvas(self, image: Array, transform: FrameTransform) -> Array:
        return image

    def has_same_canvas(self, other: Camera) -> bool:
        return isinstance(other, FixedCamera)


class WarpingCamera(Camera):
    """The base class of cameras that resample frames. The letterbox is fixed to the frame, and is not warped."""

    def __init__(self, letterbox: Letterbox) -> None:
        self._letterbox = letterbox

    def warp_plane_to_frame(self, plane: Array, transform: FrameTransform) -> Array:
        return transform.to_frame(plane, cv2.INTER_LINEAR)

    def warp_image_to_frame(self, image: Array, transform: FrameTransform, scale: IntensityScale) -> Array:
        image = np.atleast_3d(self._resample_image(image, transform.to_frame))
        self._letterbox.draw_bars(image, scale)
        return image

    def warp_image_to_canvas(self, image: Array, transform: FrameTransform) -> Array:
        if image.dtype != np.uint8:
            image = image.astype(np.float32)
        return np.atleast_3d(self._resample_image(image, transform.to_canvas))

    def _resample_image(self, image: Array, warp: Callable[[Array, int], Array]) -> Array:
        """Return `warp(image, interpolation)` with an interpolation that preserves sharpness."""
        return warp(image, cv2.INTER_CUBIC)

    def _warp_samples(self, frames: NormalizedFrames, transforms: list[FrameTransform]) -> RegisteredFrames:
        """Warp `frames` to the whole canvas, with the letterbox and border marked invalid."""
        frames = replace(frames, valid=frames.valid & self._letterbox.get_content_mask(self.border_width))
        warped = warp_to_canvas(frames, transforms)
        return RegisteredFrames(warped, transforms, get_full_window(warped.size))

    def _warp_batch(self, frames: NormalizedFrames, transforms: list[FrameTransform]) -> RegisteredFrames:
        """Warp `frames` to the canvas window that they cover, with the letterbox and border marked invalid.

        Bright pixels inside a bar stay valid, since they show that the bar is a dark part of the scene.
        """
        content_mask = self._letterbox.get_content_mask(self.border_width) | self._letterbox.find_bright_pixels(frames)
        frames = replace(frames, valid=frames.valid & content_mask)
        window = compute_canvas_window(transforms)
        transforms = [transform.crop_to(window) for transform in transforms]
        return RegisteredFrames(warp_to_canvas(frames, transforms), transforms, window)
