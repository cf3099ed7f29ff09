"""Tuned constants of boundary refinement and matting. `python -m benchmarks.edges` evaluates them.

A cell is one pixel of the working size, and "pixels" are at full size. Boundary refinement scales its pixel radii up
when a cell's side is a multiple of `BoundaryParameters.reference_cell_size`, since larger frames have softer edges.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShadowParameters:
    """Parameters of the shadow attenuation in `matting`."""

    # Radius around a shadow in which the background is darkened, and blur of the attenuation, both in cells.
    dilation_radius: int = 3
    blur_sigma: float = 0.9
    # Coverage, out of 255, below which a cell is used to measure the attenuation.
    background_coverage: int = 100


@dataclass(frozen=True)
class BoundaryParameters:
    """Parameters of `boundary_refinement`."""

    reference_cell_size: int = 4
    # Coverage thresholds, out of 255. Above `min_coverage` a cell may contain a thin limb. Below `background_coverage`
    # it is used to estimate noise. The interior of a region of `confident_coverage` is always foreground.
    min_coverage: int = 30
    background_coverage: int = 100
    confident_coverage: int = 240
    # Cells by which the boundary may move outward from cells above `min_coverage`, and from the mask itself.
    search_radius: int = 2
    max_extension: int = 6
    # Radius of the noise average and standard deviation of the object color average, in cells.
    noise_radius: int = 8
    color_sigma: float = 0.45
    # The noise floor t₀ is `noise_factor` times the local noise, plus `min_difference` in intensity.
    noise_factor: float = 2.9
    min_difference: float = 3.6
    # A blurred edge is located at `edge_fraction` of the maximum difference within `edge_radius` pixels. The fraction
    # is below 0.5, because the maximum difference of a textured object exceeds the typical one.
    edge_fraction: float = 0.29
    edge_radius: int = 4
    # `edge_fraction` only applies within this many pixels of visible background. Deeper, a low difference is
    # camouflage.
    background_radius: int = 2
    # Contrast between object and background, in multiples of t₀, at which a negative score has half weight.
    half_weight_contrast: float = 1.1
    # Weight of the object color term, relative to the background difference term.
    color_weight: float = 0.6
    # Standard deviation of the score smoothing, in pixels. It keeps noise from moving a static edge.
    smoothing_sigma: float = 0.9
    # Score threshold at coverage 128, and the maximum amount by which the coverage shifts it.
    min_score: float = 0.05
    prior_weight: float = 0.2
    # Noise intensity above which `prior_weight` increases in proportion, as under parallax or a shadow.
    reference_noise: float = 2.0
    # Radius, in pixels, of the morphological closing in the interior of the working-size mask.
    closing_radius: int = 2
    # Areas in cells of at least `reference_cell_size`. Smaller islands and holes are removed if the coverage
    # contradicts them.
    max_speckle_area: float = 10.0
    max_hole_area: float = 2.0


@dataclass(frozen=True)
class MatteParameters:
    """Parameters of the alpha estimate in `matting`."""

    # Maximum distance outside the mask at which alpha can be nonzero, in pixels.
    max_outer_distance: float = 12.0
    # The noise standard deviation is `noise_factor` times the mean background error, plus `min_noise` in intensity.
    noise_factor: float = 1.5
    min_noise: float = 2.0
    # Multiple of the squared color residual that no alpha explains, which is added to a pixel's variance.
    residual_factor: float = 2.0
    # Weight of the texture term, relative to the color term.
    texture_weight: float = 6.0
    # Weight of the ramp term: the inverse variance of alpha around the ramp.
    ramp_weight: float = 4.0
    # Depth inside the mask from which colors are opaque in the first pass, in pixels.
    initial_depth: float = 7.0
    # Depths in the second pass, in edge widths, from which colors are opaque and from which alpha is set to 1.
    foreground_depth: float = 0.85
    opaque_depth: float = 1.2
    # Standard deviations, in pixels, of the smoothing of foreground colors, normal equations and edge widths.
    color_sigma: float = 1.6
    smoothing_sigma: float = 0.6
    width_sigma: float = 9.0
    # Width of a sharp edge, in pixels. Noise biases the estimate of wider edges low, which the exponent corrects.
    sharp_width: float = 3.0
    width_exponent: float = 2.2
    # Distance along the boundary, in edge widths, at which the normal equations are averaged on each side.
    tangent_distance: float = 0.4
    # Alpha is smoothed by `motion_blur_sigma` pixels, fully where an edge exceeds `sharp_width` by `motion_blur_width`.
    motion_blur_sigma: float = 1.3
    motion_blur_width: float = 4.0
    # Alpha within this distance of 0 or 1 is clipped, to suppress noise.
    clip_threshold: float = 0.08


@dataclass(frozen=True)
class EdgeParameters:
    """Parameters of `matting.MatteEstimator`."""

    # If false, masks are upscaled from the working size without boundary refinement.
    refine: bool = True
    shadow: ShadowParameters = ShadowParameters()
    boundary: BoundaryParameters = BoundaryParameters()
    matte: MatteParameters = MatteParameters()


@dataclass(frozen=True)
class PropagationParameters:
    """Parameters of `mask_propagation` and `mask_fusion`, for --refine."""

    # Side of the model's input in pixels, and the margin around an object in it, as a fraction of its longer side.
    input_size: int = 384
    crop_margin: float = 0.25
    # Frames that are in memory together, as JPEG images of up to `max_image_pixels`.
    chunk_frames: int = 128
    max_image_pixels: int = 1920 * 1080
    # A smaller mask, in cells, is no seed: it has too little detail for the model.
    min_seed_area: int = 100
    # Frames that are tried as a track's seed. A seed's score is its stability times its IoU with the detection, which
    # must be at least `min_seed_iou`. The search ends early at `good_seed_score`.
    seed_candidates: int = 3
    min_seed_iou: float = 0.5
    min_seed_score: float = 0.3
    good_seed_score: float = 0.7
    # A more stable mask from a prompt without a box replaces a seed if it covers this fraction of its detected pixels.
    min_expansion_recall: float = 0.9
    # A prompt is the box of the detection, and points that are spread over its parts.
    prompt_points: int = 6
    # A mask explains a detection if it covers `min_recall` of it. What remains of a track is seeded again, up to
    # `max_seeds` times in a chunk. An object ends where earlier ones cover `duplicate_recall` of it.
    min_recall: float = 0.5
    max_seeds: int = 3
    duplicate_recall: float = 0.8
    # Keyframes that the model attends to, besides the seed.
    recent_memories: int = 3
    # A mask's area is within this factor of the previous one's, unless it has `min_seed_iou` with the detection.
    max_area_ratio: float = 2.0
    # Detections support a mask if they cover `min_support` of it. Once `min_support_count` keyframes are supported,
    # an object is propagated for up to `max_gap` frames without support. Beyond its track, such a mask must have
    # `min_stability`, since a diffuse one drifts into the background.
    min_support: float = 1 / 3
    min_support_count: int = 4
    max_gap: int = 24
    min_stability: float = 0.8
    # Limit on an unsupported mask, relative to the largest supported area. Parallax displaces a near wall only in part.
    max_unsupported_growth: float = 1.5
    # The flow error is 1 - IoU of a keyframe's mask and the previous one's, warped by the optical flow of crops of side
    # `flow_size`. The stride of keyframes aims at `target_flow_error`, and a step above `max_flow_error` is retried.
    max_stride: int = 4
    flow_size: int = 192
    target_flow_error: float = 0.15
    max_flow_error: float = 0.25
    # The model's logits are clipped to ±`max_logit`. A coverage of 255 adds `detection_logit` to them, and one of 0
    # subtracts `miss_logit`, which is less since the detector misses what resembles the background.
    max_logit: float = 6.0
    detection_logit: float = 2.0
    miss_logit: float = 0.5
    # A detected part that the model omits is retained where its coverage is at least `confident_coverage`, if it is at
    # most 2 `thin_radius` cells wide, or has at least `large_part_fraction` of the area of the model's mask.
    confident_coverage: int = 240
    thin_radius: int = 2
    large_part_fraction: float = 0.25
