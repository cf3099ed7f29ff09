"""Sparse image registration: Shi-Tomasi corners, Lucas-Kanade tracking and a RANSAC fit."""

from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import NOISE_FLOOR
from rpca_cli.imaging.resizing import get_size
from rpca_cli.registration.letterbox import find_content_window
from rpca_cli.registration.parameters import MatchingParameters
from rpca_cli.registration.transforms import IDENTITY, compute_corner_shifts, make_translation, warp_inverse

_ZERO_CONTRAST = 128  # midpoint of uint8
_CONTRAST_GAIN = 127  # a ratio of e spans half of the uint8 range
_LOCAL_MEAN_SIZE = (25, 25)  # pixels


def compute_local_contrast(gray: Array) -> Array:
    """Return the log of the normalized image `gray` minus its local mean, as uint8. It is invariant to illumination.

    Letterbox bars get zero contrast, because their edges move with the camera.
    """
    window = find_content_window(gray)
    log_image = cv2.log(np.maximum(gray[window], 0) + NOISE_FLOOR)
    local_mean = cv2.blur(log_image, _LOCAL_MEAN_SIZE)
    contrast = np.full(gray.shape, _ZERO_CONTRAST, np.uint8)
    gain = _CONTRAST_GAIN
    contrast[window] = cv2.addWeighted(log_image, gain, local_mean, -gain, _ZERO_CONTRAST, dtype=cv2.CV_8U)
    return contrast


@dataclass(frozen=True)
class CornerMatch:
    """An estimated transform and its support."""

    matrix: Array  # 3×3, from the reference to the image
    inlier_ratio: float  # fraction of the corners in view that are inliers
    static_cells: int  # border cells in which most corners did not move
    median_shift: float  # median displacement of the inliers, in pixels


@dataclass(frozen=True)
class _Corners:
    points: Array  # float32 (corners, 2): x and y
    cells: Array  # (corners,): flat index of each corner's grid cell

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, selection: Array) -> _Corners:
        return _Corners(self.points[selection], self.cells[selection])

    @property
    def cell_count(self) -> int:
        return len(set(self.cells))


class CornerMatcher:
    """An estimator of the similarity, or with `projective` the homography, from `reference` to images of its size.

    All images must be results of `compute_local_contrast`.
    """

    def __init__(
        self,
        reference: Array,
        parameters: MatchingParameters,
        corners_per_cell: int | None = None,
        projective: bool = False,
    ) -> None:
        self._reference = reference
        self._parameters = parameters
        self._projective = projective
        self._corners = _detect_corners(reference, corners_per_cell or parameters.corners_per_cell, parameters)
        self._has_enough_corners = self._corners.cell_count >= parameters.min_cells

    def estimate_transform(self, image: Array, initial_matrix: Array = IDENTITY) -> CornerMatch | None:
        """Return the transform to `image`, which may be far from `initial_matrix`, or None if no global one fits."""
        if not self._has_enough_corners:
            return None
        match = self.refine_transform(image, initial_matrix)
        if match is None:  # The displacement may exceed the range of Lucas-Kanade.
            offset, _ = cv2.phaseCorrelate(self._reference.astype(np.float32), image.astype(np.float32))
            match = self.refine_transform(image, make_translation(*offset))
        if match is None:
            return None
        if np.abs(compute_corner_shifts(match.matrix, get_size(image))).max() < 1:
            return match
        return match if improves_alignment(self._reference, image, match.matrix, self._parameters) else None

    def refine_transform(self, image: Array, initial_matrix: Array, pyramid_levels: int = 3) -> CornerMatch | None:
        """Return the transform to `image` near `initial_matrix`, or None if too few corners agree.

        `image` is first warped by the inverse of `initial_matrix`, so that rotation and zoom do not reduce the
        accuracy. Each of the `pyramid_levels` above the image doubles the search radius.
        """
        if not self._has_enough_corners:
            return None
        parameters, corners = self._parameters, self._corners
        if initial_matrix is not IDENTITY:
            predicted = _transform_points(corners.points, initial_matrix)
            corners = corners[((predicted >= 0) & (predicted < get_size(image))).all(axis=1)]
            image = warp_inverse(image, initial_matrix, fill_image=self._reference)
        visible_count = len(corners)
        if visible_count < parameters.min_cells:
            return None

        window = parameters.window_size, parameters.window_size
        points = corners.points
        tracked_points, status, _ = cv2.calcOpticalFlowPyrLK(
            self._reference, image, points, points.copy(), winSize=window, maxLevel=pyramid_levels
        )
        is_tracked = status.ravel() == 1
        corners, tracked_points = corners[is_tracked], tracked_points[is_tracked]
        if len(corners) <= parameters.min_cells:
            return None

        correction, inliers = self._fit_ransac(corners.points, tracked_points)
        if correction is None:
            return None
        inlier_corners = corners[inliers.ravel() == 1]
        inlier_ratio = len(inlier_corners) / visible_count
        if inlier_corners.cell_count < parameters.min_cells or inlier_ratio < parameters.min_inlier_ratio:
            return None
        matrix = initial_matrix @ correction
        tracked_points = _transform_points(tracked_points, initial_matrix)
        shifts = np.linalg.norm(tracked_points - corners.points, axis=1)[inliers.ravel() == 1]
        static_cells = self._count_static_cells(corners, tracked_points)
        return CornerMatch(matrix / matrix[2, 2], inlier_ratio, static_cells, median_shift=float(np.median(shifts)))

    def _fit_ransac(self, points: Array, tracked_points: Array) -> tuple[Array | None, Array]:
        """Return the 3×3 RANSAC transform, or None if there is none, and the inlier mask."""
        tolerance = self._parameters.inlier_threshold
        if self._projective:
            return cv2.findHomography(points, tracked_points, cv2.USAC_ACCURATE, tolerance)
        affine, inliers = cv2.estimateAffinePartial2D(points, tracked_points, ransacReprojThreshold=tolerance)
        return None if affine is None else np.vstack([affine, IDENTITY[2]]), inliers

    def _count_static_cells(self, corners: _Corners, tracked_points: Array) -> int:
        grid_size = self._parameters.grid_size
        is_static = np.abs(tracked_points - corners.points).max(axis=1) < self._parameters.inlier_threshold / 2
        static_counts = np.bincount(corners.cells, is_static, minlength=grid_size**2)
        corner_counts = np.bincount(corners.cells, minlength=grid_size**2)
        static_mask = (2 * static_counts > corner_counts).reshape(grid_size, grid_size)
        static_mask[1:-1, 1:-1] = False  # A subject that the camera follows is static in the central cells.
        return int(static_mask.sum())


def improves_alignment(reference: Array, image: Array, matrix: Array, parameters: MatchingParameters) -> bool:
    """Return whether warping `image` by the inverse of `matrix` reduces its mean truncated difference to `reference`.

    This rejects the motion of a large object that has most of the corners, but not most of the pixels.
    """
    smooth_reference = cv2.blur(reference, (3, 3))

    def compute_error(candidate: Array) -> float:
        difference = cv2.absdiff(cv2.blur(candidate, (3, 3)), smooth_reference)
        return float(np.minimum(difference, parameters.max_pixel_error).mean())

    return compute_error(warp_inverse(image, matrix, fill_image=image)) < compute_error(image)


def _transform_points(points: Array, matrix: Array) -> Array:
    return cv2.perspectiveTransform(points[None], matrix)[0]


def _detect_corners(image: Array, corners_per_cell: int, parameters: MatchingParameters) -> _Corners:
    """Detect Shi-Tomasi corners in each cell of a grid over the part of `image` that has contrast."""
    left, top, width, height = cv2.boundingRect((image != _ZERO_CONTRAST).view(np.uint8))
    cell_width, cell_height = width // parameters.grid_size, height // parameters.grid_size
    shorter_side = min(cell_width, cell_height)
    if shorter_side < parameters.min_cell_size:
        return _Corners(np.empty((0, 2), np.float32), np.empty(0, int))

    points: list[Array] = []
    cells: list[int] = []
    spacing = parameters.corner_spacing * shorter_side
    for cell in range(parameters.grid_size**2):
        row, column = divmod(cell, parameters.grid_size)
        x, y = left + column * cell_width, top + row * cell_height
        patch = image[y : y + cell_height, x : x + cell_width]
        if patch.std() <= parameters.min_cell_contrast:
            continue
        cell_corners = cv2.goodFeaturesToTrack(patch, corners_per_cell, parameters.corner_quality, spacing)
        if cell_corners is not None:
            points.extend(cell_corners.reshape(-1, 2) + np.array([x, y]))
            cells.extend([cell] * len(cell_corners))
    return _Corners(np.array(points, np.float32).reshape(-1, 2), np.array(cells))
