"""Tuned constants of every stage of video separation, collected in the frozen `SceneParameters`.

Lengths are in pixels at the working size unless a field says otherwise, and intensities are normalized to 0..255. No
command or public function exposes these constants. They travel as an argument, from `PipelineRequest.parameters` down
to each stage, and benchmarks and tests set that field.
"""

from collections.abc import Callable
from dataclasses import dataclass

from rpca_cli.core.decompose import decompose_matrix
from rpca_cli.core.solve import Decomposition
from rpca_cli.imaging.constants import EDGE_WIDTH, NOISE_FLOOR
from rpca_cli.imaging.normalization import IntensityScaleParameters
from rpca_cli.registration.parameters import CameraParameters, SegmentParameters
from rpca_cli.segmentation.network import NetworkDetector, ObjectDetector
from rpca_cli.segmentation.parameters import EdgeParameters, PropagationParameters
from rpca_cli.segmentation.shadows import UmbraParameters


@dataclass(frozen=True)
class IlluminationParameters:
    """Parameters of the per-frame illumination fit in `illumination`."""

    # If true, the gain varies over the frame and by channel, as under a cloud. Otherwise it is a scalar.
    gain_field: bool = True
    # Approximate number of cells in the gain grid: enough to resolve a light beam, and cheap to fit per frame.
    cell_count: int = 1200
    # Standard deviation, in cells, of the Gaussian that smooths the gain so that it cannot fit an object.
    smoothing_sigma: float = 2.5
    # IRLS iterations. The loss scale and the basis weights are updated in every second one.
    iterations: int = 5
    # Weight of the log ratio's gradient energy against the background's. Where it dominates, a cell is occluded.
    gradient_weight: float = 4.0
    # Fraction of the frame. The Retinex initialization is tried if this fraction looks like unmodeled illumination, and
    # is accepted if it raises the inlier fraction by as much. A smaller patch is more likely an object.
    min_improvement: float = 0.05
    # Fraction of a cell's weight that is added to keep the fit well-posed where there are no inliers.
    regularizer: float = 0.02
    # Cell weight, or gradient energy of the log ratio, below which the value is negligible.
    epsilon: float = 0.1
    # Fraction of the saturation intensity from which a pixel counts as clipped. Compression keeps it below 1.
    clip_fraction: float = 0.97


@dataclass(frozen=True)
class CoherentMotionParameters:
    """Parameters of `coherent_motion`. Lengths are in pixels at half the working size."""

    # Frames between the images that are compared. Water and foliage deform within it, and a slow object does not.
    frame_gap: int = 8
    # Maximum mean distance between sample frames, in frames. It excludes long segments.
    max_sample_spacing: float = 5.0
    # Minimum distance between scored frames, in frames. The scores of the frames between them are interpolated.
    min_score_spacing: int = 3
    # Length of the temporal closing, in scored frames. It bridges frames in which flow fails or an object pauses.
    closing_length: int = 5
    # Side of the patch over which errors are measured, and the variance that is added to each error.
    patch_size: int = 7
    variance_floor: float = 2.0
    # The score rises from 0 to 1 as ln(E₀ / E₁) rises from `min_log_ratio` by `log_ratio_range`.
    min_log_ratio: float = 0.5
    log_ratio_range: float = 2.5
    # The cue is needed where the score exceeds `min_probe_score` in `min_probe_fraction` of `probe_count` samples.
    probe_count: int = 5
    min_probe_score: float = 0.35
    min_probe_fraction: float = 0.6
    # Minimum number of such pixels, after an erosion by half a patch. A smaller object would get a halo from the cue.
    min_persistent_area: int = 16
    # Minimum median score of those pixels. A swaying branch deforms, so its score is lower than that of an object.
    min_median_score: float = 0.68
    # A probe counts only where the error to the adjacent sample is below this fraction of E₀, since the motion is slow.
    max_adjacent_error_ratio: float = 0.7
    # The cue is unused if this quantile of the scores, farther than `background_distance` from such pixels, exceeds
    # `max_background_score`. Flow then explains the background too, as on open water.
    background_quantile: float = 0.85
    background_distance: int = 14
    max_background_score: float = 0.08
    # Where more than `min_moving_fraction` of the samples move, the noise is at most this multiple of its median.
    max_noise_ratio: float = 1.5
    min_moving_fraction: float = 0.2


@dataclass(frozen=True)
class PlateParameters:
    """Parameters of the initial plate estimate in `plate`."""

    # Bandwidth of the kernel density estimate, in intensity. Noise keeps identical patches about this far apart.
    bandwidth: float = 2.0
    # Samples within this multiple of the lower-quartile distance from the mode enter a median, which is less noisy than
    # the mode.
    distance_factor: float = 1.5
    # Fraction of the typical contrast below which a sample frame is underexposed or overexposed.
    min_contrast: float = 0.1
    # Stricter `min_contrast` for the initial plate, where dark frames would have the highest density.
    min_initial_contrast: float = 0.4
    # Upper limit of the plate's median intensity. The network was not trained on brighter backgrounds.
    max_median_intensity: float = 280.0
    # Whether to re-estimate the plate at pixels that are labeled occluded in every sample frame.
    fill_unobserved: bool = True


@dataclass(frozen=True)
class CompletionParameters:
    """Parameters of the low-rank matrix completion in `completion`."""

    # Robust PCA solver that is run on the pixel sample.
    decompose: Callable[..., Decomposition] = decompose_matrix
    # Values sampled from each frame, which is enough to estimate a few temporal components.
    values_per_frame: int = 3000
    # Multiple of the standard λ = 1/√n. Objects are already masked out, so L can fit more of the variation.
    lambda_factor: float = 2.0
    # RMS intensity below which a component is treated as noise.
    min_component_rms: float = 0.6
    # Maximum number of components, excluding the plate. Each costs one image multiplication per frame.
    max_components: int = 6
    # Multiplies `max_components` for a user-specified problem, in which no gain field models the illumination.
    user_problem_factor: int = 3
    # Minimum number of sample frames per component. With fewer, components would fit objects.
    samples_per_component: int = 3
    # Ridge penalty, in sample frames, that keeps a rarely observed pixel near the previous plate.
    plate_ridge: float = 0.02
    # Additional ridge penalty on a pixel's components for each sample frame in which it is occluded. It limits the
    # extrapolation of changes that only occur with an object, such as its shadow.
    occlusion_ridge: float = 0.04


@dataclass(frozen=True)
class RecurrenceParameters:
    """Parameters of `model.find_local_components`."""

    # Minimum number of separate occurrences. A pattern that occurs once or twice may be a parked car.
    min_occurrences: int = 3
    # Minimum fraction of the sample frames in which a pixel is occluded. It excludes paths that pass the region.
    min_frame_fraction: float = 0.08
    # Maximum fraction of the frame. The illumination model handles larger lamps, and a larger region may be an object.
    max_area_fraction: float = 0.02
    # Fraction of the region that must be occluded for a sample frame to count as active.
    min_coverage: float = 0.2
    # Fraction of a residual's energy that the common pattern must explain for the frame to agree with it.
    min_explained_energy: float = 0.85
    # Fraction of the active sample frames that must agree with the pattern.
    min_agreement: float = 0.85


@dataclass(frozen=True)
class UnoccludedRegionParameters:
    """Parameters of `plate.refine_occluded_plate`."""

    # Minimum area of an unobserved region, as a fraction of the frame. A smaller one may be an animal.
    min_unobserved_area: float = 0.004
    # Fraction of the sample frames that may be labeled visible in an unobserved region, due to false matches.
    false_match_rate: float = 0.12
    # Near an unobserved region, a pixel that is visible in a smaller fraction of the sample frames is uncertain.
    max_visible_fraction: float = 0.33
    # Maximum distance of an uncertain pixel from the unobserved region, in pixels.
    search_radius: int = 56
    # Radius of the morphological closing, in pixels. A smaller visible island is the interior of a stationary person.
    closing_radius: int = 8
    # Index offsets between the sample frames that are compared. In adjacent frames, slow pedestrians match too.
    lags: tuple[int, ...] = (2, 4, 8, 16)
    # Mean absolute log ratio below which two patches match: above the noise, and below the contrast of folds in cloth.
    tolerance: float = 0.05
    # Width of the known background around the uncertain region that is used for matching, in pixels.
    context_margin: int = 48
    # A sample frame is used at a pixel if its visible area within `visibility_radius` pixels is at least
    # `min_visibility_ratio` times that of the least occluded frame.
    visibility_radius: int = 16
    min_visibility_ratio: float = 0.7


@dataclass(frozen=True)
class OnlineParameters:
    """Parameters of `online.OnlineSeparator`."""

    # Sample frames per model. It is lower than in offline mode, because models are fitted far more often.
    max_samples: int = 48
    # Maximum number of frames between refits. Below it, the model is refitted each time the frame count doubles.
    max_refit_interval: int = 256
    # Delay until a new model is swapped in, as a fraction of the frames so far, so that early models apply soon.
    swap_delay_fraction: float = 1 / 2
    # Upper limit of that delay, in frames. Fitting runs concurrently, and takes as long as about 80 frames.
    max_swap_delay: int = 64
    # The same for a refit that drift triggered, and for any refit while frames have a quality flag.
    drift_swap_delay: int = 32
    urgent_swap_delay: int = 16
    # A fit is expected to take at most this multiple of the last one's time per sample. It only affects waiting.
    fit_time_margin: float = 2.0
    # Frames between drift checks.
    drift_check_interval: int = 8
    # Minimum number of frames before a drift-triggered refit, so that enough sample frames contain the change.
    min_refit_interval: int = 24
    # Refill interval of the token bucket that limits drift-triggered refits, in frames.
    frames_per_refit_token: int = 128
    # Capacity of that token bucket, which allows a burst of refits.
    max_refit_tokens: int = 4
    # Number of recent frames that are added to the samples after drift, since only they contain the new view.
    recent_sample_count: int = 4
    # Frames between recent samples, so that a moving object is at a different position in each.
    recent_sample_interval: int = 4
    # The history is reset after this many consecutive flagged frames. A passing truck takes fewer.
    reset_timeout_frames: int = 96


@dataclass(frozen=True)
class DriftParameters:
    """Parameters of `online.DriftDetector`."""

    # Residual intensity above which a pixel counts as changed, whether or not the detector labels it.
    residual_threshold: float = 18.0
    # Maximum intensity difference of a static thumbnail pixel between two checks.
    static_tolerance: float = 5.0
    # Changed fraction of the frame below which neither a refit nor a camera motion estimate is run.
    min_area_fraction: float = 0.005
    # Fraction of the frame above which a static residual is a scene change instead of an object.
    scene_change_fraction: float = 0.25
    # Maximum median gain. A model that was fitted to frames so much darker is mostly noise, and misses objects.
    max_gain: float = 4.0
    # Minimum camera displacement, in pixels. A smaller one causes no false edges in the mask.
    min_displacement: float = 0.5
    # Minimum fraction of corners that agree with the displacement. A single object has fewer.
    min_inlier_fraction: float = 0.5
    # Corners are matched only if, of this fraction of the pixels with the largest gradients, ...
    edge_fraction: float = 0.05
    # ... this fraction has at least the residual that half of `min_displacement` would cause.
    min_displaced_fraction: float = 1 / 3


@dataclass(frozen=True)
class EstimatorParameters:
    """Parameters of `estimator` and `duplicate_frames`."""

    # The alternation ends after `max_iterations`, or when the occlusion changes by at most this fraction of its area.
    max_iterations: int = 2
    tolerance: float = 0.1
    # Total pixel count of the sample frames above which the alternation runs at half the working size, for speed.
    max_pixels: int = 1_000_000
    # Maximum intensity difference of any cell between duplicate frames. It allows for re-encoding.
    duplicate_tolerance: float = NOISE_FLOOR / 2


@dataclass(frozen=True)
class RegionLabelParameters:
    """Parameters of the region labeling and ghost voting in `occlusion`."""

    # A sample frame with a higher noise factor is labeled fully occluded.
    max_noise_factor: float = 3.5
    # Fraction of the frame. A larger changed region that the detector ignores is an illumination change.
    small_area_fraction: float = 0.06
    # The detector is considered to ignore a region if detections cover less than this fraction of it.
    min_detection_overlap: float = 0.15
    # Intensity tolerance below which the background is low-noise. Foliage and glints must not be labeled occluded.
    low_noise_tolerance: float = 2 * NOISE_FLOOR
    # A small region is occluded regardless of the detector if its mean change exceeds this multiple of the tolerance.
    strong_change_factor: float = 1.6
    # Replaces `strong_change_factor` where the background is not low-noise.
    noisy_change_factor: float = 3.0
    # A region above this fraction of the frame can be an illumination change instead of a strong change.
    tiny_area_fraction: float = 0.005
    # Maximum mean change of an illumination change, as a fraction of the background's brightness.
    max_illumination_change: float = 0.3
    # Minimum number of contour pixels that are needed to classify a region.
    min_contour_length: int = 12
    # Ratio of edge strengths along a contour that attributes it to the background (ghost) or the frame (object).
    min_edge_ratio: float = 2.0
    # Minimum ratio of the background's edge strength along a ghost's contour to that just outside it.
    min_ring_edge_ratio: float = 1.2
    # Of the sample frames that match a replacement for the plate, the fraction that must vote for a ghost.
    min_vote_fraction: float = 0.4
    # Minimum ratio of frames that match the replacement to frames that match the plate. Passing cars can be similar.
    min_support_ratio: float = 0.1


@dataclass(frozen=True)
class GhostRemovalParameters:
    """Parameters of `ghost_removal`."""

    # Neighboring segments used on each side. An object that is stationary for longer becomes background.
    neighbor_count: int = 3
    # Pixels around a ghost that are also replaced, since its edge is blurred.
    margin: int = 2 * EDGE_WIDTH


@dataclass(frozen=True)
class ViewSimilarityParameters:
    """Parameters of `view_similarity.is_different_view`."""

    # Columns and rows of cells.
    grid_size: tuple[int, int] = (8, 6)
    # Side of a downscaled cell, in pixels. At this size noise averages out, and a 1° rotation is under a pixel.
    cell_size: int = 12
    # Standard deviations of the difference-of-Gaussians filter, in downscaled pixels.
    bandpass_sigmas: tuple[float, float] = (0.7, 2.5)
    # Maximum offset of the reference image, in downscaled pixels.
    max_shift: int = 3
    # Standard deviation of the log intensity below which a cell is textureless.
    min_contrast: float = 0.01
    # Normalized cross-correlation above which two cells match. Unrelated cells rarely reach it.
    min_correlation: float = 0.6
    # Fraction of the comparable cells that must match in the same view. The rest may be parked cars or new shadows.
    min_match_fraction: float = 0.3
    # Fraction of all cells that must mismatch in a different view. Fewer could be one object in front of a blank wall.
    min_mismatch_fraction: float = 0.25


@dataclass(frozen=True)
class RemovalParameters:
    """Parameters of object removal in `removal`."""

    # Maximum distance, in pixels, by which a patch grows into a low-contrast change such as a penumbra.
    hysteresis_radius: int = 8
    # Intensity above the noise from which a patch grows into a change. Feathering hides weaker changes.
    hysteresis_threshold: float = NOISE_FLOOR / 3
    # Pixels around an object that are also replaced, since blur and compression spread its edge.
    margin: int = EDGE_WIDTH
    # Pixels beyond `margin` over which the patch is blended into the frame.
    feather_width: int = 2 * EDGE_WIDTH
    # Width of the context around a patch in which the intensity offset and the grain are measured, in pixels.
    context_margin: int = 3 * EDGE_WIDTH
    # Context pixels whose intensity offset deviates more from the median are excluded as undetected objects.
    max_offset_deviation: float = 2 * NOISE_FLOOR
    # Side of the grain sample, in full-size pixels. It is tiled, and a shorter period would be visible.
    grain_tile_size: int = 96


@dataclass(frozen=True)
class DiagnosisParameters:
    """Parameters of `scene_model.diagnose_frame` and `scene_model.find_unobserved_regions`."""

    # A cell with a lower weight in the illumination fit is an outlier.
    outlier_weight: float = 0.03
    # Fraction of the frame. More outliers outside the mask indicate a wrong background instead of a missed object.
    max_outlier_fraction: float = 0.3
    # Fraction of the frame. A larger mask leaves too little background for the illumination fit.
    max_mask_fraction: float = 0.7
    # Maximum fraction of the rows that are lost to recorder dropout. Objects in those rows are not detected.
    max_dropout_fraction: float = 0.1
    # Maximum noise standard deviation of a frame, as a multiple of the model's.
    max_noise_factor: float = 3.5
    # Fraction of the frame above which unobserved background behind objects is reported.
    max_unobserved_fraction: float = 0.005


@dataclass(frozen=True)
class GapFillingParameters:
    """Parameters of `gap_filling`. Lengths and areas are in candidate cells."""

    # Every `anchor_stride`-th frame is an anchor. A frame uses those within `max_distance` frames, so a gap of up to
    # `max_distance` − `anchor_stride` + 1 frames has an anchor beyond each end. With 0, no gap is filled.
    anchor_stride: int = 4
    max_distance: int = 12
    # Within `area_radius` of a gap, there are at least `min_cells` unexplained cells, and an anchor has `min_cells`
    # more object area than `min_area_ratio` times the frame's.
    area_radius: int = 4
    min_cells: int = 2
    min_area_ratio: float = 1.4
    # Distances from a gap within which objects are matched, and within which pixels are restored.
    search_radius: int = 5
    fill_radius: int = 3
    # Coverage, out of 255, from which an anchor is certain of an object. Misclassified shadows are usually below it.
    min_coverage: int = 215
    # Minimum correlation of a matched silhouette, and the pixels by which the object may extend beyond it.
    min_correlation: float = 0.45
    deformation_radius: int = 8
    # Minimum fraction of changed pixels under a match.
    min_changed_fraction: float = 0.33
    # Maximum fraction of changed pixels around a match. A higher one indicates a shadow, snow or a change of light.
    max_surrounding_change: float = 0.11
    # A match of which the frame has detected a larger fraction needs no restoration.
    max_detected_fraction: float = 0.8
    # Fraction of the usual residual threshold that a restored pixel must exceed.
    tolerance_factor: float = 0.7


@dataclass(frozen=True)
class MotionGateParameters:
    """Parameters of `motion_gate`, and of the GOP scan that builds its blocks of frames."""

    # Maximum number of frames per `TemporalMinMax`. Larger blocks include more noise and illumination change.
    block_size: int = 50
    # Multiplies the residual bound, since the illumination of each frame is fitted separately.
    safety_factor: float = 1.1
    # Columns and rows of the grid whose mean intensities approximate the illumination.
    gain_grid_size: tuple[int, int] = (8, 6)
    # One frame in this many is never skipped or left on a worker. Long shots draw their sample frames from these.
    sample_stride: int = 16
    # Fraction of the mean intensity. After any value has changed by more, no frame of the GOP is skipped.
    motion_threshold: float = 0.5
    # Leading frames of a GOP that are always decoded, so that motion is detected before any frame is skipped.
    first_skippable_index: int = 5
    # A packet above this multiple of the median skippable packet size has new content, such as a flash.
    max_packet_size_ratio: float = 2.0


@dataclass(frozen=True)
class MontageParameters:
    """Parameters of `photomontage`."""

    # A pixel is background if its intensity distance from the plate is at most `tolerance`, the contrast of a faint
    # shadow, plus `distance_factor` times the typical distance there, which is high on foliage and sharp edges.
    tolerance: float = 4.0
    distance_factor: float = 2.0
    # Pixels around an object that are also replaced, to cover its blurred edge and the seam.
    margin: int = 3


@dataclass(frozen=True)
class SceneParameters:
    """Parameters of all stages, in processing order."""

    segments: SegmentParameters = SegmentParameters()
    scale: IntensityScaleParameters = IntensityScaleParameters()
    camera: CameraParameters = CameraParameters()
    view_similarity: ViewSimilarityParameters = ViewSimilarityParameters()
    coherent_motion: CoherentMotionParameters = CoherentMotionParameters()
    plate: PlateParameters = PlateParameters()
    unoccluded_regions: UnoccludedRegionParameters = UnoccludedRegionParameters()
    illumination: IlluminationParameters = IlluminationParameters()
    completion: CompletionParameters = CompletionParameters()
    recurrence: RecurrenceParameters = RecurrenceParameters()
    estimator: EstimatorParameters = EstimatorParameters()
    region_labels: RegionLabelParameters = RegionLabelParameters()
    ghost_removal: GhostRemovalParameters = GhostRemovalParameters()
    umbra: UmbraParameters = UmbraParameters()
    detector: ObjectDetector = NetworkDetector()
    gap_filling: GapFillingParameters = GapFillingParameters()
    motion_gate: MotionGateParameters = MotionGateParameters()
    diagnosis: DiagnosisParameters = DiagnosisParameters()
    edges: EdgeParameters = EdgeParameters()
    propagation: PropagationParameters = PropagationParameters()
    montage: MontageParameters = MontageParameters()
    removal: RemovalParameters = RemovalParameters()
    online: OnlineParameters = OnlineParameters()
    drift: DriftParameters = DriftParameters()
