"""Rasterization, warping and compositing with subpixel accuracy."""

import cv2
import numpy as np

from rpca_cli.arrays import Array

SCENE_SIZE = 192  # Width and height in pixels.
ROWS, COLUMNS = np.mgrid[:SCENE_SIZE, :SCENE_SIZE].astype(np.float32)
_CIRCLE_ANGLES = np.linspace(0, 2 * np.pi, 20, endpoint=False)
_UNIT_CIRCLE = np.stack([np.cos(_CIRCLE_ANGLES), np.sin(_CIRCLE_ANGLES)], axis=1)
_FRACTIONAL_BITS = 4  # Precision of the fixed-point coordinates passed to OpenCV (its `shift` parameter).


def make_empty_mask() -> Array:
    """Return an all-zero mask of the scene's size."""
    return np.zeros((SCENE_SIZE, SCENE_SIZE), np.float32)


def blur_image(image: Array, sigma: float) -> Array:
    """Apply a Gaussian blur of `sigma` pixels. Return `image` itself if `sigma` is below 0.25."""
    if sigma < 0.25:
        return image
    return cv2.GaussianBlur(image, (0, 0), sigma)


def to_rgb(plane: Array) -> Array:
    """Replicate `plane` into three channels. Arithmetic on the result is much faster than broadcasting."""
    return cv2.merge([plane, plane, plane])


def fill_image(color: Array, shape: tuple[int, ...] = (SCENE_SIZE, SCENE_SIZE)) -> Array:
    """Return an image of `shape` (height, width) filled with `color`."""
    return cv2.merge([np.full(shape, intensity, np.float32) for intensity in color])


def blend_over(top: Array, mask: Array, bottom: Array) -> Array:
    """Alpha-blend `top`, an image or a color, over the image `bottom`, with `mask` as alpha."""
    if top.ndim == 1:
        top = fill_image(top, mask.shape)
    return bottom + to_rgb(mask) * (top - bottom)


def merge_masks(first: Array, second: Array) -> Array:
    """Return the probabilistic union of two masks."""
    return first + second - first * second


def apply_ramp(field: Array, width: float) -> Array:
    """Return a mask that rises linearly from 0 to 1 as `field` goes from −`width` / 2 to `width` / 2."""
    return np.clip(0.5 + field / np.float32(width), 0, 1)


def shift_image(image: Array, offset: Array) -> Array:
    """Translate `image` by `offset` (x, y) pixels, with reflected borders."""
    matrix = np.array([[1, 0, offset[0]], [0, 1, offset[1]]], float)
    return cv2.warpAffine(image, matrix, image.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def warp_image(image: Array, displacement: Array) -> Array:
    """Sample `image` at each pixel's position plus `displacement`, which is (2, height, width), x first."""
    map_x = COLUMNS + displacement[0]
    map_y = ROWS + displacement[1]
    return cv2.remap(image, map_x, map_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def render_polygons(*outlines: Array) -> Array:
    """Return the anti-aliased mask of convex polygons, each of shape (vertices, 2)."""
    canvas = np.zeros((SCENE_SIZE, SCENE_SIZE), np.uint8)
    for outline in outlines:
        cv2.fillConvexPoly(canvas, _to_fixed_point(outline), 255, cv2.LINE_AA, _FRACTIONAL_BITS)
    return canvas / np.float32(255)


def render_polylines(paths: list[Array], width: int) -> Array:
    """Return the anti-aliased mask of open polylines, each of shape (points, 2) and `width` pixels wide."""
    canvas = np.zeros((SCENE_SIZE, SCENE_SIZE), np.uint8)
    cv2.polylines(canvas, [_to_fixed_point(path) for path in paths], False, 255, width, cv2.LINE_AA, _FRACTIONAL_BITS)
    return canvas / np.float32(255)


def make_ellipse(center: Array, radii: tuple[float, float], angle: float = 0.0) -> Array:
    """Return the vertices (20, 2) of an ellipse, rotated by `angle` radians."""
    points = _UNIT_CIRCLE * radii
    return center + (points @ make_rotation(angle) if angle else points)


def make_rectangle(left: float, top: float, width: float, height: float) -> Array:
    return np.array([left, top]) + np.array([[0, 0], [width, 0], [width, height], [0, height]])


def compute_hull(points: Array) -> Array:
    return cv2.convexHull(points.astype(np.float32))[:, 0]


def make_rotation(angle: float) -> Array:
    """Return the 2×2 matrix that rotates row vectors by `angle` radians: `points @ make_rotation(angle)`."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _to_fixed_point(points: Array) -> Array:
    return np.rint(points * 2**_FRACTIONAL_BITS).astype(np.int32)
