"""Object detection against precomputed backgrounds, such as those of --exact."""

from collections.abc import Sequence

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.occlusion import OcclusionDetector
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.background.removal import ObjectRemover, expand_occlusion_mask
from rpca_cli.segmentation.detection import BackgroundFit, Detection
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.matting import LazyImage, Matte, MatteEstimator
from rpca_cli.segmentation.noise import estimate_noise


class PrecomputedSeparator:
    """Producer of masks, mattes and object removers for frames whose backgrounds are already known.

    Each `frame` and `background` is (height, width, channels) at the working size, in the input's units.
    """

    def __init__(self, masker: Masker, pairs: Sequence[tuple[Array, Array]], parameters: SceneParameters) -> None:
        """Fit the intensity scale and the noise model to a few (frame, background) `pairs`."""
        self.masker = masker
        self._parameters = parameters
        frames = [frame for frame, _ in pairs]
        self._scale = masker.fit_intensity_scale(frames, self._parameters.scale)

        samples = masker.normalize_frames(frames, self._scale)
        fits = [self._build_fit(frame, background) for frame, background in pairs]
        sensitivity = masker.options.sensitivity
        detector = OcclusionDetector(samples, self._parameters.detector, sensitivity, self._parameters.region_labels)
        occlusion_mask = detector.detect_occlusion(fits, rank=1)
        self._noise = estimate_noise([fit.residual for fit in fits], samples.valid, ~occlusion_mask, leverage=0)

    def compute_mask(self, frame: Array, background: Array) -> Array:
        """Return the uint8 mask at full size: 255 on objects, otherwise 0."""
        return self.masker.upscale_mask(self._detect_objects(frame, background).coverage)

    def compute_matte(self, frame: Array, background: Array, get_pixels: LazyImage, get_background: LazyImage) -> Matte:
        """Return the matte, refined on the full-size images that `get_pixels` and `get_background` return."""
        estimator = MatteEstimator(self.masker, self._scale, self._parameters.edges)
        return estimator.estimate_matte(self._detect_objects(frame, background), get_pixels, get_background)

    def build_remover(self, frame: Array, background: Array, full_background: Array) -> ObjectRemover:
        """Return an `ObjectRemover` that replaces objects with `full_background`, the background at full size."""
        removal = self._parameters.removal
        detection = self._detect_objects(frame, background)
        mask = expand_occlusion_mask(detection, self._noise, removal)
        return ObjectRemover(detection.objects, mask, lambda: full_background, self.masker, self._scale, removal)

    def _detect_objects(self, frame: Array, background: Array) -> Detection:
        options = self.masker.options
        fit = self._build_fit(frame, background)
        (detection,) = self._parameters.detector.detect([fit], self._noise, options.sensitivity, options.shadows)
        return detection

    def _build_fit(self, frame: Array, background: Array) -> BackgroundFit:
        """Return a fit that uses `background` unchanged, with unit gain and every cell an inlier."""
        pair = self.masker.normalize_frames([frame, background], self._scale)
        intensities, low_rank = pair.values
        residual = (intensities - low_rank) * pair.valid[0]
        columns, rows = IlluminationConfig(self._parameters.illumination).compute_grid_size(pair.size)
        ones = np.ones((rows, columns), np.float32)
        return BackgroundFit(low_rank, residual, gain=ones[None], inliers=ones)
