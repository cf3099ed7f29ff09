"""Registration of handheld photos, whose viewpoints may differ widely from one photo to the next.

Each photo's homography is estimated from SIFT features of a downscaled image, then refined on corners at full size.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.normalization import NormalizedFrames
from rpca_cli.imaging.resizing import Size, Window, get_full_window, get_size, resize_planes
from rpca_cli.registration.camera import Camera, RegisteredFrames, WarpingCamera
from rpca_cli.registration.corner_matching import CornerMatch, CornerMatcher, compute_local_contrast, improves_alignment
from rpca_cli.registration.letterbox import Letterbox
from rpca_cli.registration.parameters import PhotoParameters
from rpca_cli.registration.transforms import (
    IDENTITY,
    FrameTransform,
    compute_corner_shifts,
    make_scaling,
    make_translation,
    transform_corners,
)


@dataclass(frozen=True)
class _Features:
    points: Array  # float32 (features, 2): x and y in the feature image
    descriptors: Array | None  # None if there are no features
    size: Size  # of the feature image


class PhotoMatcher:
    """An estimator of the homography from `anchor` to photos of its size. All images are gray and normalized."""

    def __init__(self, anchor: Array, parameters: PhotoParameters) -> None:
        self._parameters = parameters
        self._size = get_size(anchor)
        self._small_anchor = _make_feature_image(anchor, parameters)
        self._corner_matcher = CornerMatcher(compute_local_contrast(anchor), parameters.refinement, projective=True)

    def estimate_transform(self, photo: Array) -> Array | None:
        """Return the homography, the `IDENTITY` object if the camera is static, or None if `photo` does not match."""
        contrast = compute_local_contrast(photo)
        # Test for a static camera first, since a passing truck or clouds can have most of the features.
        if self._is_static(self._corner_matcher.refine_transform(contrast, IDENTITY)):
            return IDENTITY
        coarse_matrix = self._match_features(_make_feature_image(photo, self._parameters))
        if coarse_matrix is None:
            return None
        match = self._corner_matcher.refine_transform(contrast, coarse_matrix)
        if match is None:  # Parallax or a textureless scene can leave too few inlier corners.
            return coarse_matrix
        return IDENTITY if self._is_static(match) else match.matrix

    @cached_property
    def _anchor_features(self) -> _Features:
        """The anchor's SIFT features, computed on demand because photos from a tripod do not need them."""
        return _detect_sift_features(self._small_anchor, self._parameters)

    def _is_static(self, match: CornerMatch | None) -> bool:
        parameters = self._parameters
        if match is None:
            return False
        return match.static_cells >= parameters.min_static_cells or match.median_shift < parameters.min_displacement

    def _match_features(self, small_image: Array) -> Array | None:
        """Return the full-size homography by Lowe's ratio test and RANSAC, `IDENTITY` if negligible, or None."""
        parameters = self._parameters
        anchor = self._anchor_features
        target = _detect_sift_features(small_image, parameters)
        if anchor.descriptors is None or target.descriptors is None or len(target.points) < 2:
            return None
        knn_matches = cv2.BFMatcher().knnMatch(anchor.descriptors, target.descriptors, k=2)
        pairs = [best for best, second in knn_matches if best.distance < parameters.lowe_ratio * second.distance]
        if len(pairs) < parameters.min_features:
            return None
        anchor_points = anchor.points[[pair.queryIdx for pair in pairs]]
        target_points = target.points[[pair.trainIdx for pair in pairs]]
        threshold = parameters.inlier_threshold
        matrix, inliers = cv2.findHomography(anchor_points, target_points, cv2.USAC_ACCURATE, threshold)
        if matrix is None:
            return None

        inlier_points = anchor_points[inliers.ravel() == 1]
        cells = np.unique((inlier_points / anchor.size * parameters.refinement.grid_size).astype(int), axis=0)
        if len(inlier_points) < parameters.min_features or len(cells) < parameters.refinement.min_cells:
            return None
        if np.abs(compute_corner_shifts(matrix, anchor.size)).max() > parameters.max_displacement * max(anchor.size):
            return None
        # A fit to few features, or extrapolated beyond them, turns noise into motion, so test the measured shifts.
        shifts = np.linalg.norm(target_points - anchor_points, axis=1)[inliers.ravel() == 1]
        if np.median(shifts) < threshold:
            return IDENTITY
        if not improves_alignment(self._small_anchor, small_image, matrix, parameters.refinement):
            return IDENTITY
        return make_scaling(anchor.size, self._size) @ matrix @ make_scaling(self._size, anchor.size)


def _compute_sharpness(photo: Array) -> float:
    """Return the mean absolute second difference of the gray `photo`, along the more blurred axis."""
    step = max(min(photo.shape) // 256, 1)  # A subset of the lines is sufficient.
    dxx = np.diff(photo[::step], n=2, axis=1)
    dyy = np.diff(photo[:, ::step], n=2, axis=0)
    return float(min(np.abs(dxx).mean(), np.abs(dyy).mean()))


def _make_feature_image(photo: Array, parameters: PhotoParameters) -> Array:
    """Return the local contrast of `photo`, downscaled for feature detection."""
    width, height = get_size(photo)
    scale = min((parameters.feature_pixels / (width * height)) ** 0.5, 1)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    return compute_local_contrast(resize_planes(photo, size))


def _detect_sift_features(small_image: Array, parameters: PhotoParameters) -> _Features:
    sift = cv2.SIFT.create(parameters.max_features)
    keypoints, descriptors = sift.detectAndCompute(small_image, None)
    points = np.array([keypoint.pt for keypoint in keypoints], np.float32).reshape(-1, 2)
    return _Features(points, descriptors, get_size(small_image))


class _RegisteredPhoto(NamedTuple):
    matrix: Array  # 3×3 at full size, from the anchor photo to this one
    sharpness: float
    working_image: Array  # (height, width): gray and normalized, at the working size


class HandheldCamera(WarpingCamera):
    """A camera whose canvas is the pixel grid of a reference photo, extended to cover all other photos."""

    inpaints_background = True
    may_miss_background = True

    def __init__(self, photos: Mapping[int, _RegisteredPhoto], full_size: Size, parameters: PhotoParameters) -> None:
        """Create the camera from the registered `photos`, by index. Other photos get the reference's transform."""
        self.reference_index = _select_reference(photos, full_size)  # the photo that the plate is aligned with
        self._reference_image = photos[self.reference_index].working_image
        self._size = get_size(self._reference_image)
        super().__init__(Letterbox(get_full_window(self._size), self._size, intensity=0.0))
        self.detail_samples = parameters.detail_samples
        self._parameters = parameters

        to_first = np.linalg.inv(photos[self.reference_index].matrix)
        # By index: 3×3 at full size, from the reference to each photo.
        self.homographies = {index: photo.matrix @ to_first for index, photo in photos.items()}
        self._motions = {
            index: make_scaling(full_size, self._size) @ matrix @ make_scaling(self._size, full_size)
            for index, matrix in self.homographies.items()
        }
        corners = np.vstack([transform_corners(np.linalg.inv(motion), self._size) for motion in self._motions.values()])
        # Even margins allow fast downscaling by 2.
        self._left, self._top = (2 * np.ceil(-corners.min(axis=0) / 2)).astype(int).tolist()
        right, bottom = (2 * np.ceil(corners.max(axis=0) / 2)).astype(int).tolist()
        self.canvas_size: Size = self._left + right, self._top + bottom

    @property
    def canvas_ratio(self) -> float:
        """The canvas area divided by the frame area."""
        return float(np.prod(np.divide(self.canvas_size, self._size)))

    @property
    def reference_window(self) -> Window:
        """The canvas window that the reference photo covers."""
        width, height = self._size
        return slice(self._top, self._top + height), slice(self._left, self._left + width)

    def register_samples(self, frames: NormalizedFrames, indices: Sequence[int]) -> RegisteredFrames:
        return self._warp_samples(frames, [self.get_transform(index) for index in indices])

    def register_batch(self, frames: NormalizedFrames, first_index: int) -> RegisteredFrames:
        return self._warp_batch(frames, [self.get_transform(first_index + k) for k in range(len(frames))])

    def register_stills(self, frames: NormalizedFrames) -> RegisteredFrames:
        """Register `frames` to the reference photo. An unmatched image gets the reference's transform, like a plate."""
        matcher = PhotoMatcher(self._reference_image, self._parameters)
        motions = [matcher.estimate_transform(planes.mean(axis=0)) for planes in frames.values]
        transforms = [self._build_transform(IDENTITY if motion is None else motion) for motion in motions]
        return self._warp_samples(frames, transforms)

    def get_transform(self, index: int | None = None) -> FrameTransform:
        return self._build_transform(self._motions.get(self.reference_index if index is None else index, IDENTITY))

    def has_same_canvas(self, other: Camera) -> bool:
        return other is self

    def get_quality_flag(self, index: int) -> str | None:
        return None if index in self._motions else "unregistered"

    def _build_transform(self, motion: Array) -> FrameTransform:
        return FrameTransform(motion @ make_translation(-self._left, -self._top), self._size, self.canvas_size)


def detect_handheld_camera(
    read_photos: Callable[[], Iterable[Array]],
    photo_count: int,
    working_size: Size,
    has_camera_metadata: bool,
    parameters: PhotoParameters,
) -> HandheldCamera | None:
    """Return the camera of a set of photos, or None for a tripod, video frames or photos of different views.

    Each call of `read_photos` yields the `photo_count` photos as normalized gray images at full size.
    `has_camera_metadata` tells whether their metadata identifies them as photos.
    """
    max_unmatched = int(parameters.max_unmatched_fraction * photo_count)
    for anchor in range(min(max_unmatched + 1, parameters.max_anchors)):  # The first photo may be an outlier.
        photos, full_size = _register_photos(read_photos(), anchor, working_size, max_unmatched, parameters)
        if photos:
            break
    moved_count = sum(photo.matrix is not IDENTITY for photo in photos.values())
    if not photos or moved_count < parameters.min_moved_fraction * len(photos):
        return None
    if not has_camera_metadata and _is_smooth_motion(photos, full_size, parameters):
        return None
    camera = HandheldCamera(photos, full_size, parameters)
    return camera if camera.canvas_ratio <= parameters.max_canvas_ratio else None


def _register_photos(
    images: Iterable[Array], anchor: int, working_size: Size, max_unmatched: int, parameters: PhotoParameters
) -> tuple[dict[int, _RegisteredPhoto], Size]:
    """Return the photos that match photo `anchor`, or none if over `max_unmatched` fail, and their full size."""
    photos: dict[int, _RegisteredPhoto] = {}
    for index, image in enumerate(images):
        matrix: Array | None = None
        if index == anchor:
            matcher = PhotoMatcher(image, parameters)
            matrix = IDENTITY
        elif index > anchor:
            matrix = matcher.estimate_transform(image)
        if matrix is not None:
            photos[index] = _RegisteredPhoto(matrix, _compute_sharpness(image), resize_planes(image, working_size))
        if index + 1 - len(photos) > max_unmatched:
            return {}, get_size(image)
    return photos, get_size(image)


def _compute_positions(photos: Mapping[int, _RegisteredPhoto], size: Size) -> Array:
    """Return the (photos, 8) displacements of the four image corners."""
    return np.array([compute_corner_shifts(photo.matrix, size).ravel() for photo in photos.values()])


def _is_smooth_motion(photos: Mapping[int, _RegisteredPhoto], size: Size, parameters: PhotoParameters) -> bool:
    """Return whether consecutive steps are similar, as in a video, for which optical flow is also usable."""
    if len(photos) < parameters.min_video_frames:
        return False
    steps = np.diff(_compute_positions(photos, size), axis=0)
    accelerations = np.diff(steps, axis=0)
    return bool(np.abs(accelerations).mean() < parameters.min_roughness * np.abs(steps).mean())


def _select_reference(photos: Mapping[int, _RegisteredPhoto], size: Size) -> int:
    """Return the index of the sharpest photo among the half that is nearest to the median position."""
    positions = _compute_positions(photos, size)
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    central_indices = np.array(list(photos))[distances <= np.median(distances)].tolist()
    return max(central_indices, key=lambda index: photos[index].sharpness)
