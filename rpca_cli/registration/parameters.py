"""Tuned parameters of registration and temporal segmentation. Pixels are at the working size unless stated."""

from dataclasses import dataclass

from rpca_cli.imaging.constants import EDGE_WIDTH


@dataclass(frozen=True)
class MatchingParameters:
    """Parameters of `corner_matching.py`."""

    grid_size: int = 4  # cells per side of the grid that spreads the corners over the image
    corners_per_cell: int = 6  # default; time grows with it
    min_cell_size: int = 6  # pixels; a smaller cell cannot hold a corner
    min_cell_contrast: float = 1.5  # standard deviation of the local contrast up to which a cell is only noise
    corner_quality: float = 0.05  # minimum corner response, relative to the strongest in the cell
    corner_spacing: float = 1 / 6  # fraction of the cell's side between corners, so that they are independent
    window_size: int = 13  # side of the Lucas-Kanade window; a larger one includes passing objects
    inlier_threshold: float = 0.7  # RANSAC reprojection threshold in pixels
    min_cells: int = 7  # cells with inliers; fewer indicates one moving object instead of camera motion
    min_inlier_ratio: float = 0.25  # low, because few corners agree in a crowd or on water
    max_pixel_error: int = 16  # local contrast difference at which the alignment error is truncated


@dataclass(frozen=True)
class CameraMotionParameters:
    """Parameters of `camera_motion.py`. Distances are fractions of the frame's longer side."""

    moving_interval: int = 2  # frames between samples while the camera moves; short enough to track corners
    static_interval: int = 8  # frames between samples while it is static, the common case, which must be cheap
    warmup_samples: int = 4  # initial samples that always use `moving_interval`
    corners_per_cell: int = 4  # on a thumbnail, whose cells are small
    min_image_side: int = 32  # pixels required for the matcher's cells to hold corners
    min_inlier_ratio: float = 0.5  # rejects waves and crowds
    max_origin_misses: int = 12  # consecutive failures to match the origin view, after which it is replaced
    median_radius: int = 12  # frames; the running median is longer than a shake and shorter than a pan
    static_threshold: float = 0.004  # displacement below which the camera is static
    motion_threshold: float = 0.04  # sustained displacement of a moving camera; slow drift requires twice as much
    shake_factor: float = 3.0  # multiple of the shake's 90th percentile that is subtracted from that displacement
    check_interval: int = 8  # frames between verifications of apparent motion at the working size, which are slow
    check_corners_per_cell: int = 8  # for a verification; enough for a homography
    min_static_cells: int = 4  # static border cells at which a verification finds the camera static


@dataclass(frozen=True)
class StabilizationParameters:
    """Parameters of `stabilization.py`."""

    min_shake: float = 0.4  # pixels from which --stabilize auto compensates; below it, resampling does more harm
    # Fallback for a motion-blurred frame, whose corners are less precise.
    blurred_matching: MatchingParameters = MatchingParameters(window_size=25, inlier_threshold=2.5)
    shake_quantile: float = 0.85  # quantile over sample frames that is compared with `min_shake`; ignores a bad match
    min_frame_side: int = 48  # pixels; in a smaller frame, one object reaches the window of every corner
    margin_factor: float = 1.3  # canvas margin relative to the largest sample displacement; other frames may exceed it
    max_margin_fraction: float = 0.25  # of the shorter side; a larger displacement is not shake
    reuse_fraction: float = 0.8  # fraction of the next segment's sample frames that must fit, to reuse the canvas


@dataclass(frozen=True)
class CameraPathParameters:
    """Parameters of `moving_camera.py`."""

    corners_per_cell: int = 12  # a homography has eight unknowns, and its errors accumulate along the path
    max_anchors: int = 16  # earlier frames retained for registration; bounds the memory
    max_anchor_distance: float = 0.25  # fraction of the longer side; a more distant anchor overlaps too little
    anchor_inlier_factor: float = 0.6  # minimum inlier ratio relative to the previous frame's; lower implies parallax
    anchor_pyramid_levels: int = 1  # of Lucas-Kanade; the path predicts an anchor's position to a few pixels
    parallax_low: float = 0.17  # median residual flow in pixels up to which it is noise
    parallax_high: float = 0.3  # median residual flow in pixels from which it is parallax
    max_parallax: float = 1.0  # residual flow above which a frame is flagged: near background resembles objects
    border: int = EDGE_WIDTH  # unused border pixels, which are often darkened and move with the camera
    detail_samples: int = 2  # sample frames averaged per pixel of detail; more would blur it through misalignment


@dataclass(frozen=True)
class OpticalFlowParameters:
    """Parameters of the motion prior in `moving_camera.py`.

    The flow threshold of an object is the root sum of squares of three terms, set by `min_error`, `noise_factor` and
    `leakage_fraction`.
    """

    frame_gaps: tuple[int, ...] = (1, 4)  # ascending; the short gap suits fast objects, and the long one slow objects
    refinement_iterations: int = 2  # of DIS's variational refinement; the preset's five take 40% longer
    min_error: float = 0.4  # minimum flow error in pixels
    noise_factor: float = 4.0  # multiple of the frame's median flow, which estimates the noise
    leakage_fraction: float = 0.3  # fraction of the fastest object's flow that leaks into the background around it
    parallax_slope: float = 6.0  # multiple of the median flow gradient that is attributed to parallax


@dataclass(frozen=True)
class PhotoParameters:
    """Parameters of `handheld.py` and of the photos engine."""

    max_photos: int = 64  # more stills are treated as a video or a timelapse
    min_side: int = 120  # full-size pixels; a smaller image has too few features
    feature_pixels: int = 400_000  # pixels of the downscaled feature image; SIFT's time and memory grow with it
    max_features: int = 2000  # per photo; matching time is quadratic in it
    lowe_ratio: float = 0.8  # maximum ratio of the best to the second-best descriptor distance (Lowe, 2004)
    inlier_threshold: float = 1.5  # RANSAC reprojection threshold, in pixels of the feature image
    min_features: int = 15  # required inliers; fewer can agree by chance
    max_displacement: float = 0.6  # corner shift as a fraction of the longer side; beyond it, too little overlaps
    # At full size. A homography needs many corners, and a large photo needs a wide window. Half of a photo may be sky,
    # so few cells are required.
    refinement: MatchingParameters = MatchingParameters(
        corners_per_cell=24, window_size=25, inlier_threshold=1.0, min_cells=5
    )
    min_static_cells: int = 4  # static border cells at which the camera is static
    min_displacement: float = 0.7  # full-size pixels; a smaller median shift is attributed to noise and wind
    max_unmatched_fraction: float = 0.34  # with more unmatched photos, the set does not show one view
    max_anchors: int = 2  # photos tried as the anchor; each may cost one pass over the set
    min_moved_fraction: float = 0.25  # fewer moved photos indicates a bumped tripod or a false match
    min_video_frames: int = 10  # stills without camera metadata from which smooth motion indicates a video
    min_roughness: float = 1.0  # mean acceleration over mean step below which motion is smooth; a random walk has 1.4
    max_canvas_ratio: float = 4.0  # canvas area in frames; a larger one indicates a pan
    detail_samples: int = 2  # photos averaged for the detail behind an object; more would blur it


@dataclass(frozen=True)
class CameraParameters:
    """Parameters of all camera models."""

    matching: MatchingParameters = MatchingParameters()
    motion: CameraMotionParameters = CameraMotionParameters()
    stabilization: StabilizationParameters = StabilizationParameters()
    path: CameraPathParameters = CameraPathParameters()
    flow: OpticalFlowParameters = OpticalFlowParameters()
    photos: PhotoParameters = PhotoParameters()
    letterbox_asymmetry: float = 0.04  # fraction of the frame's side by which opposite bars may differ in width


@dataclass(frozen=True)
class ShotBoundaryParameters:
    """Parameters of `shot_boundaries.py`. A difference is the L1 distance between consecutive thumbnails."""

    confirmation_frames: int = 4  # a shorter change is a flash
    spike_ratio: float = 2.0  # factor by which a cut exceeds the differences before and after it, unlike motion
    max_duplicate_frames: int = 30  # frames for which a low-rate camera may repeat an image
    duplicate_ratio: float = 0.05  # an earlier difference below this fraction of the candidate is a re-encoded repeat
    gray_saturation: float = 0.01  # saturation, relative to the brightness, that is only noise
    color_factor: float = 5.0  # multiple of `gray_saturation` above which an image is in color
    grid: tuple[int, int] = (8, 6)  # columns and rows of the cells whose textures are compared
    min_contrast: float = 3.0  # local contrast below which a cell has no texture
    min_structure_ratio: float = 0.3  # deviation of cell means over that of pixels, below which an image is noise
    change_threshold: float = 0.12  # dissimilarity (1 − correlation) at which a static cell has changed
    dynamic_factor: float = 4.0  # multiple of a cell's frame-to-frame dissimilarity that is added to that threshold
    dynamic_limit: float = 0.3  # caps that addition at the dissimilarity plus this value, since it seldom exceeds 1
    min_changed_fraction: float = 1 / 6  # fraction of all cells that must change; fewer could be one object
    min_blank_fraction: float = 0.5  # minimum blank fraction of a presentation slide
    slide_scale: int = 4  # multiple of the thumbnail size at which glyphs are separate
    glyph_contrast: float = 0.2  # minimum difference of a changed glyph, as a fraction of the slide's value range
    min_glyphs: int = 12  # changed glyphs for a new slide; fewer may be a clock or a pointer
    glyph_factor: int = 3  # additional glyphs required per glyph that changes in the frames before or after
    shift_corners_per_cell: int = 3  # for the detection of a camera jolt on thumbnails
    shift_inlier_ratio: float = 0.6  # inlier ratio above which both frames show the same scene
    min_shift: float = 0.3  # thumbnail pixels; a smaller shift indicates a new slide with the same layout


@dataclass(frozen=True)
class SegmentParameters:
    """Parameters of `segments.py`."""

    length: int = 2048  # frames per model; the last segment of a shot has 0.5 to 1.5 times as many
    max_samples: int = 80  # sample frames per segment, if memory allows; they dominate memory and fitting time
    moving_sample_fraction: float = 0.4  # of `max_samples`, for a moving camera, whose canvas is larger
    # Limit of a moving camera's sample frames per frame of the segment. Without it, the short and overlapping segments
    # of a fast pan would fit every frame twice.
    moving_samples_per_frame: float = 0.5
    min_moving_samples: int = 8  # floor of that limit
    min_static_frames: int = 150  # frames for which a camera must be static between moves to get its own segment
    max_canvas_ratio: float = 3.0  # area of a moving camera's canvas in frames; registration errors grow with it
    max_path_frames: int = 600  # limit of a camera path, which stores a motion prior per frame
    shot_boundaries: ShotBoundaryParameters = ShotBoundaryParameters()


@dataclass(frozen=True)
class TranslationParameters:
    """Parameters of `translation.py`."""

    max_pixels: int = 256 * 256  # working size; downscaling averages the shot noise
    min_side: int = 28  # pixels; the tiles of a smaller image cover less than `min_area`
    blur_sigma: float = 1.0  # pixels; suppresses the shot noise
    local_mean_size: int = 11  # pixels; removes vignetting and uneven bleaching, which do not move with the sample
    max_contrast: float = 3.0  # clipping threshold of the texture, in multiples of its mean absolute value
    max_samples: int = 64  # frames in the template
    initial_fraction: float = 0.25  # of the samples, in the initial template
    template_iterations: int = 2  # rounds of aligning the samples and updating the template
    max_shift_fraction: float = 0.3  # search radius, as a fraction of the shorter side
    max_iterations: int = 5  # of Lucas-Kanade
    min_step: float = 0.05  # pixels; Lucas-Kanade stops after a smaller step
    grid_size: int = 8  # tiles per side
    min_tiles: float = 6.0  # effective number of tiles in a match; fewer may be one cell that matches another
    min_area: int = 400  # effective pixels in a match, since one cell spans many tiles of a small image
    min_score: float = 5.0  # z-score of a match; the correlation peak of pure noise is lower
    min_matched_fraction: float = 0.5  # of the frames; even in pure noise, the samples match their own template
    min_error: float = 0.04  # input pixels; the floor of a standard error, for the bias of interpolation
    max_still_rms: float = 1.8  # RMS shift of a still recording, in standard errors
    max_still_peak: float = 8.0  # largest shift of a still recording, in standard errors
