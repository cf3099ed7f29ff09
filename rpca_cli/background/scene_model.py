"""The fitted model of one segment, separation of frames with it, and diagnosis of unreliable results.

A quality flag is the `cause` string of the report. `Camera.get_quality_flag` and `online.DriftDetector` produce further
flags.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.coherent_motion import CoherentMotion
from rpca_cli.background.completion import SampleSolution
from rpca_cli.background.detail import DetailLayer
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.parameters import DiagnosisParameters, SceneParameters
from rpca_cli.imaging.constants import MIN_VOTES
from rpca_cli.imaging.normalization import FrameLike, IntensityScale
from rpca_cli.imaging.resizing import Size, Window, get_full_window, get_size
from rpca_cli.registration.camera import Camera
from rpca_cli.registration.transforms import FrameTransform
from rpca_cli.segmentation.detection import BackgroundFit, Detection
from rpca_cli.segmentation.mask_fusion import MaskReader
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.noise import NoiseModel


@dataclass(frozen=True)
class RegisteredDetection:
    """The detection of one frame on the canvas, and the frame's position there."""

    detection: Detection  # It and its fit have the size of `window`.
    window: Window  # in canvas coordinates
    transform: FrameTransform  # maps `window` to the frame


@dataclass(frozen=True)
class SceneModel:
    """The immutable result of `fit_scene_model`. It holds no sample frames, and any thread or process may use it.

    Its masks and background images cover the camera's canvas at the working size.
    """

    masker: Masker
    parameters: SceneParameters
    scale: IntensityScale
    camera: Camera
    background: BackgroundModel
    noise: NoiseModel
    observed_mask: Array  # bool (height, width): the background is visible in at least one sample frame
    inpainted_mask: Array  # bool (height, width): occluded in every sample frame, and not given by a reference image
    detail: DetailLayer | None  # None if the working size is the full size, or `full_detail` is false
    solution: SampleSolution  # for the report
    is_reference_rejected: bool = False  # true if the reference image was unused because its view differs
    refined_masks: MaskReader | None = None  # from --refine; they replace the detector's objects
    motion: CoherentMotion | None = None  # set if slow objects occupy some pixels in most sample frames

    @property
    def canvas_size(self) -> Size:
        return get_size(self.background.plate)

    def separate_frames(self, frames: Sequence[FrameLike], first_index: int) -> Iterator[RegisteredDetection]:
        """Yield the detections of consecutive `frames`. `first_index` is the index of the first one in the clip."""
        normalized_frames = self.masker.normalize_frames(self.masker.downscale_frames(frames), self.scale)
        batch = self.camera.register_batch(normalized_frames, first_index)
        background = self.background
        noise = self.noise
        if batch.window != get_full_window(self.canvas_size):
            background = background.crop_window(batch.window)
            noise = noise.crop_window(batch.window)
        canvas_frames = batch.frames
        if self.motion:
            coherence = self.motion.interpolate_scores(range(first_index, first_index + len(frames)))
            canvas_frames = replace(canvas_frames, coherence=coherence[:, *batch.window])
        detections = self.detect_objects(background.fit(canvas_frames), noise)
        for index, (detection, transform) in enumerate(zip(detections, batch.transforms, strict=True), first_index):
            if self.refined_masks:
                coverage = self.refined_masks.read_frame(index, self.masker.working_size).coverage
                coverage = self.camera.warp_image_to_canvas(coverage[..., None], transform)[..., 0]
                objects = (coverage > 127).view(np.uint8)
                occlusion_mask = detection.occlusion_mask | objects
                detection = replace(detection, objects=objects, coverage=coverage, occlusion_mask=occlusion_mask)
            yield RegisteredDetection(detection, batch.window, transform)

    def detect_objects(self, fits: Iterable[BackgroundFit], noise: NoiseModel) -> Iterator[Detection]:
        """Run the detector on `fits` with the --sensitivity and --shadows options."""
        options = self.masker.options
        return self.parameters.detector.detect(fits, noise, options.sensitivity, options.shadows)


class UnobservedRegion(NamedTuple):
    """Bounding box of unobserved background, in full-size frame pixels."""

    x: int
    y: int
    width: int
    height: int


def diagnose_frame(model: SceneModel, registered: RegisteredDetection) -> str | None:
    """Return the quality flag of a separated frame, or None if the result is reliable.

    "unexplained" means that the background does not fit the frame. "unseen" means that objects occlude background that
    no sample frame observed.
    """
    parameters = model.parameters.diagnosis
    has_noise_model = len(model.solution.basis.vectors) >= MIN_VOTES  # An online run starts with one sample frame.
    is_noisy = has_noise_model and registered.detection.noise_factor > parameters.max_noise_factor
    if is_noisy or _is_poor_fit(registered.detection, parameters):
        return "unexplained"
    if model.camera.may_miss_background:
        objects = registered.detection.objects
        unobserved_area = np.count_nonzero(objects & ~model.observed_mask[registered.window])
        if unobserved_area > parameters.max_unobserved_fraction * objects.size:
            return "unseen"
    return None


def find_unobserved_regions(model: SceneModel) -> list[UnobservedRegion]:
    """Return the large regions whose background was never observed, in descending order of area.

    The list is empty if `camera.may_miss_background`, in which case `diagnose_frame` checks each frame instead.
    """
    camera = model.camera
    if camera.may_miss_background:
        return []
    mask = camera.warp_plane_to_frame(model.inpainted_mask.view(np.uint8), camera.get_transform())
    _, _, stats, _ = cv2.connectedComponentsWithStats(mask)
    scale_factors = np.tile(np.divide(model.masker.full_size, model.masker.working_size), 2)
    min_area = model.parameters.diagnosis.max_unobserved_fraction * mask.size
    regions = sorted(stats[1:], key=lambda region: -region[cv2.CC_STAT_AREA])
    large_regions = [region for region in regions if region[cv2.CC_STAT_AREA] > min_area]
    return [UnobservedRegion(*(region[:4] * scale_factors).round().astype(int).tolist()) for region in large_regions]


def _is_poor_fit(detection: Detection, parameters: DiagnosisParameters) -> bool:
    """Return whether outliers, occlusion or dropout cover too much of the frame."""
    probes = detection.fit.sample_probes()
    is_valid = probes.inliers > 0
    is_masked = detection.occlusion_mask.ravel()[probes.pixel_indices] > 0
    is_outlier = is_valid & ~is_masked & (probes.inliers < parameters.outlier_weight)
    valid_count = max(int(is_valid.sum()), 1)
    return bool(
        is_outlier.sum() > parameters.max_outlier_fraction * valid_count
        or is_masked.sum() > parameters.max_mask_fraction * valid_count
        or detection.dropout_rows > parameters.max_dropout_fraction * len(detection.objects)
    )
