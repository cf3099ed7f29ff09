"""Camera model selection, and stabilization of a shaking camera by registering each frame to one reference image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import COARSE_SAMPLES
from rpca_cli.imaging.normalization import NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import Size
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.registration.camera import Camera, FixedCamera, RegisteredFrames, WarpingCamera
from rpca_cli.registration.corner_matching import CornerMatch, CornerMatcher, compute_local_contrast
from rpca_cli.registration.letterbox import Letterbox
from rpca_cli.registration.moving_camera import CameraPath, MovingCamera
from rpca_cli.registration.parameters import CameraParameters, MatchingParameters
from rpca_cli.registration.transforms import IDENTITY, FrameTransform, compute_corner_shifts, make_translation


@dataclass(frozen=True)
class _MedianView:
    """The median view, centered on a canvas."""

    matcher: CornerMatcher
    fallback_matcher: CornerMatcher  # for motion-blurred frames
    size: Size  # of a frame
    margin: int  # canvas pixels on each side of the frame

    def match_frames(self, frames: NormalizedFrames) -> list[CornerMatch | None]:
        return [
            self.matcher.estimate_transform(image) or self.fallback_matcher.estimate_transform(image)
            for image in _compute_contrasts(frames)
        ]

    def get_transform(self, motion: Array = IDENTITY) -> FrameTransform:
        """Return the transform of a frame, given the `motion` from the median view to that frame."""
        width, height = self.size
        canvas = width + 2 * self.margin, height + 2 * self.margin
        return FrameTransform(motion @ make_translation(-self.margin, -self.margin), self.size, canvas)

    def is_on_canvas(self, match: CornerMatch | None) -> bool:
        return match is not None and bool(np.abs(compute_corner_shifts(match.matrix, self.size)).max() <= self.margin)


class StabilizedCamera(WarpingCamera):
    """A camera that shakes about one position."""

    def __init__(self, reference: _MedianView, samples: NormalizedFrames, parameters: CameraParameters) -> None:
        super().__init__(Letterbox.from_frames(samples, parameters.letterbox_asymmetry))
        self._reference = reference
        self._parameters = parameters

    def register_samples(self, frames: NormalizedFrames, indices: Sequence[int]) -> RegisteredFrames:
        return self.register_stills(frames)

    def register_batch(self, frames: NormalizedFrames, first_index: int) -> RegisteredFrames:
        return self._warp_batch(frames, self._estimate_transforms(frames))

    def register_stills(self, frames: NormalizedFrames) -> RegisteredFrames:
        return self._warp_samples(frames, self._estimate_transforms(frames))

    def get_transform(self, index: int | None = None) -> FrameTransform:
        return self._reference.get_transform()

    def has_same_canvas(self, other: Camera) -> bool:
        return isinstance(other, StabilizedCamera) and other._reference is self._reference

    def try_reuse_canvas(self, samples: NormalizedFrames) -> Camera | None:
        matches = self._reference.match_frames(samples[subsample_indices(len(samples), COARSE_SAMPLES)])
        on_canvas_count = sum(self._reference.is_on_canvas(match) for match in matches)
        if on_canvas_count > self._parameters.stabilization.reuse_fraction * len(matches):
            return StabilizedCamera(self._reference, samples, self._parameters)
        return None

    def _estimate_transforms(self, frames: NormalizedFrames) -> list[FrameTransform]:
        """Return each frame's transform. An unmatched frame gets that of the median view."""
        matches = self._reference.match_frames(frames)
        return [self._reference.get_transform(match.matrix if match else IDENTITY) for match in matches]


def _build_reference(samples: NormalizedFrames, parameters: CameraParameters, force: bool) -> _MedianView | None:
    """Return the median view of `samples`, or None if they do not match, or are steady and `force` is not set."""
    stabilization = parameters.stabilization
    size = samples.size
    if min(size) < stabilization.min_frame_side:
        return None
    images, matrices = _match_to_anchor(_compute_contrasts(samples), parameters.matching)
    if not images:
        return None

    from_median = np.linalg.inv(np.median(matrices, axis=0))
    motions = [matrix @ from_median for matrix in matrices]
    distances = [np.abs(compute_corner_shifts(motion, size)).mean(axis=0).max() for motion in motions]
    if np.quantile(distances, stabilization.shake_quantile) < stabilization.min_shake and not force:
        return None

    # The median of the aligned frames is centered, and free of moving objects.
    aligned_images = [FrameTransform(motion, size, size).to_canvas(images[k]) for k, motion in enumerate(motions)]
    median_image = compute_masked_quantile(np.stack(aligned_images), 0.5).astype(np.uint8)
    margin = min(stabilization.margin_factor * max(distances) + 2, stabilization.max_margin_fraction * min(size))
    even_margin = 2 * int(margin / 2)  # allows fast downscaling by 2
    matcher = CornerMatcher(median_image, parameters.matching)
    fallback_matcher = CornerMatcher(median_image, stabilization.blurred_matching)
    return _MedianView(matcher, fallback_matcher, size, even_margin)


def _match_to_anchor(images: list[Array], parameters: MatchingParameters) -> tuple[list[Array], list[Array]]:
    """Return the `images` that match an anchor, and the matrices from the anchor to them.

    The anchor is the middle, the first or the last image. Both lists are empty unless a majority matches one of them.
    """
    for anchor in (len(images) // 2, 0, -1):
        matcher = CornerMatcher(images[anchor], parameters)
        matrices = {k: match.matrix for k, image in enumerate(images) if (match := matcher.estimate_transform(image))}
        if 2 * len(matrices) > len(images):
            return [images[k] for k in matrices], list(matrices.values())
    return [], []


def _compute_contrasts(frames: NormalizedFrames) -> list[Array]:
    return [compute_local_contrast(planes.mean(axis=0)) for planes in frames.values]


def select_camera_model(
    samples: NormalizedFrames,
    *,
    path: CameraPath | None,
    shaking_indices: Array,
    stabilize: str,
    previous_camera: Camera | None,
    parameters: CameraParameters,
) -> Camera:
    """Return a moving camera if `path` is set, a stabilized one if `samples` show shake, and otherwise a fixed one.

    `shaking_indices` are the indices in `samples` at which thumbnails showed shake. `stabilize` is "auto", "on" or
    "off". `previous_camera` is that of the previous segment, if it had the same view.
    """
    if path:
        return MovingCamera(path, Letterbox.from_frames(samples, parameters.letterbox_asymmetry), parameters)
    if stabilize == "off":
        return FixedCamera(samples.size)
    if previous_camera and (reused_camera := previous_camera.try_reuse_canvas(samples)):
        return reused_camera  # Segments on one canvas can share their backgrounds.

    # A brief shake could fall between evenly spaced samples.
    test_indices = np.union1d(
        subsample_indices(len(samples), 2 * COARSE_SAMPLES),
        shaking_indices[subsample_indices(len(shaking_indices), COARSE_SAMPLES)],
    )
    reference = _build_reference(samples[test_indices], parameters, force=stabilize == "on")
    return StabilizedCamera(reference, samples, parameters) if reference else FixedCamera(samples.size)
