"""Homographies, and warping between a frame and the canvas (the grid on which the scene is static).

A homography is a 3×3 matrix that acts on column vectors (x, y, 1). Pixel centers have integer coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.normalization import NormalizedFrames
from rpca_cli.imaging.resizing import Size, Window, get_size, get_window_size, scale_size

IDENTITY: Array = np.eye(3)
_VALID_THRESHOLD = 160  # out of 255: weight of valid source pixels above which a warped pixel is valid


def make_translation(x: float, y: float) -> Array:
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def make_scaling(old_size: Size, new_size: Size) -> Array:
    """Return the transform from an image of `old_size` to the same image at `new_size`, aligning the outer edges."""
    scale_x = new_size[0] / old_size[0]
    scale_y = new_size[1] / old_size[1]
    return np.array([[scale_x, 0, (scale_x - 1) / 2], [0, scale_y, (scale_y - 1) / 2], [0, 0, 1]])


def transform_corners(matrix: Array, size: Size) -> Array:
    """Return the (4, 2) transformed corners of an image of `size`. A corner behind the horizon maps far away."""
    width, height = size
    points = np.array([[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]]) @ matrix.T
    return points[:, :2] / np.maximum(points[:, 2:], 1e-6)


def compute_corner_shifts(matrix: Array, size: Size) -> Array:
    """Return the (4, 2) displacements of the corners of an image of `size` under `matrix`."""
    return transform_corners(matrix, size) - transform_corners(IDENTITY, size)


def warp_inverse(image: Array, matrix: Array, fill_image: Array) -> Array:
    """Warp the gray `image` by the inverse of `matrix`, taking uncovered pixels from `fill_image`."""
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(image, matrix, get_size(image), fill_image.copy(), flags, cv2.BORDER_TRANSPARENT)


@dataclass(frozen=True)
class FrameTransform:
    """The position of one frame on a canvas. Images are (height, width) or (height, width, channels)."""

    matrix: Array  # 3×3, from the canvas to the frame
    frame_size: Size
    canvas_size: Size

    def scale_to(self, frame_size: Size) -> FrameTransform:
        """Return the equivalent transform for frames of `frame_size`, with the canvas scaled by the same factor."""
        canvas_size = scale_size(self.canvas_size, self.frame_size, frame_size)
        matrix = make_scaling(self.frame_size, frame_size) @ self.matrix @ make_scaling(canvas_size, self.canvas_size)
        return FrameTransform(matrix, frame_size, canvas_size)

    def crop_to(self, window: Window) -> FrameTransform:
        """Return the equivalent transform whose canvas is `window` of this canvas."""
        rows, columns = window
        matrix = self.matrix @ make_translation(columns.start, rows.start)
        return FrameTransform(matrix, self.frame_size, get_window_size(window))

    def to_canvas(self, image: Array, flags: int = cv2.INTER_CUBIC, border_mode: int = cv2.BORDER_REPLICATE) -> Array:
        """Warp `image` from the frame to the canvas. `flags` selects the OpenCV interpolation.

        Only the window that the frame covers is warped, and then padded, because OpenCV takes two to three times as
        long for a pixel outside the frame as for one inside.
        """
        rows, columns = window = compute_canvas_window([self])
        cropped = self.crop_to(window)
        flags |= cv2.WARP_INVERSE_MAP
        warped = cv2.warpPerspective(image, cropped.matrix, cropped.canvas_size, flags=flags, borderMode=border_mode)
        width, height = self.canvas_size
        padding = rows.start, height - rows.stop, columns.start, width - columns.stop
        return cv2.copyMakeBorder(warped, *padding, border_mode) if any(padding) else warped

    def to_frame(self, image: Array, flags: int = cv2.INTER_CUBIC) -> Array:
        """Warp `image` from the canvas to the frame. `flags` selects the OpenCV interpolation."""
        return cv2.warpPerspective(image, self.matrix, self.frame_size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def warp_to_canvas(frames: NormalizedFrames, transforms: Sequence[FrameTransform]) -> NormalizedFrames:
    """Warp `frames` to the canvas of `transforms`. Pixels that a frame does not cover are invalid."""
    frame_count, channels = frames.values.shape[:2]
    width, height = transforms[0].canvas_size
    values = np.empty((frame_count, channels, height, width), np.float32)
    valid = np.empty((frame_count, height, width), bool)
    for k, transform in enumerate(transforms):
        warped = transform.to_canvas(cv2.merge(list(frames.values[k])))
        values[k] = np.atleast_3d(warped).transpose(2, 0, 1)
        valid_mask = frames.valid[k].view(np.uint8) * np.uint8(255)
        valid[k] = transform.to_canvas(valid_mask, cv2.INTER_LINEAR, cv2.BORDER_CONSTANT) > _VALID_THRESHOLD
    if frames.motion_prior is None:
        return NormalizedFrames(values, valid)
    priors = [transform.to_canvas(frames.motion_prior[k], cv2.INTER_LINEAR) for k, transform in enumerate(transforms)]
    return NormalizedFrames(values, valid, np.stack(priors))


def compute_canvas_window(transforms: Sequence[FrameTransform]) -> Window:
    """Return the canvas window that the frames cover, padded by 2 pixels and aligned to even coordinates."""
    corners = np.vstack([transform_corners(np.linalg.inv(item.matrix), item.frame_size) for item in transforms])
    canvas_size = np.array(transforms[0].canvas_size)
    start = np.clip(2 * np.floor(corners.min(axis=0) / 2) - 2, 0, np.maximum(canvas_size - 2, 0)).astype(int)
    stop = np.clip(2 * np.ceil(corners.max(axis=0) / 2) + 2, start + 2, canvas_size).astype(int)
    return slice(start[1], stop[1]), slice(start[0], stop[0])


def crop_canvas(image: Array, window: Window, canvas_size: Size) -> Array:
    """Crop a (height, width, channels) canvas `image` of any resolution to `window`, given at `canvas_size`."""
    rows, columns = window
    height, width = image.shape[:2]
    working_size = get_window_size(window)
    output_size = scale_size(working_size, canvas_size, (width, height))
    from_window = make_scaling(canvas_size, (width, height)) @ make_translation(columns.start, rows.start)
    to_image = from_window @ make_scaling(output_size, working_size)
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    crop = cv2.warpAffine(image, to_image[:2], output_size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return np.atleast_3d(crop)
