"""Fitting of a `SceneModel` to one segment.

The steps are: normalize the sample frames, register them, drop duplicates, estimate the background and the noise, and
compute the full-size detail layer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.coherent_motion import estimate_coherent_motion
from rpca_cli.background.completion import SampledSolver, is_user_specified
from rpca_cli.background.detail import DetailLayer, DetailSource, select_covering_samples
from rpca_cli.background.duplicate_frames import select_unfrozen_samples
from rpca_cli.background.estimator import estimate_background
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.background.plate import fill_ignored_regions
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.background.view_similarity import estimate_reference_transform, is_different_view
from rpca_cli.core.settings import SolverSettings
from rpca_cli.errors import InputError
from rpca_cli.imaging.constants import COARSE_SAMPLES, EDGE_WIDTH, NOISE_FLOOR, MapFunction
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import FrameLike, IntensityScale, NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import Size, inpaint_planes
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.registration.camera import Camera
from rpca_cli.registration.segments import Segment
from rpca_cli.registration.stabilization import select_camera_model
from rpca_cli.registration.transforms import FrameTransform, warp_to_canvas
from rpca_cli.segmentation.mask_fusion import MaskReader
from rpca_cli.segmentation.masker import Masker


@dataclass(frozen=True)
class SceneOptions:
    """Options of a run that apply to the model of every segment."""

    masker: Masker
    settings: SolverSettings  # of the robust PCA problem
    stabilize: str  # "auto", "on" or "off"
    full_detail: bool = True  # whether to compute the detail layer, which a preview does not need
    reference_image: FrameLike | None = None  # image of the empty scene, from --background
    reference_name: str = "the background image"  # names `reference_image` in messages
    parameters: SceneParameters = SceneParameters()
    refined_masks: MaskReader | None = None  # from --refine


@dataclass(frozen=True)
class _RegisteredSamples:
    """Source images, with their normalized frames registered to the canvas."""

    images: list[FrameLike]
    scale: IntensityScale
    frames: NormalizedFrames
    transforms: list[FrameTransform]
    correction: FrameTransform | None = None  # additional transform on the canvas, already applied to `frames`

    def select_subset(self, indices: Array) -> _RegisteredSamples:
        if len(indices) == len(self.images):
            return self
        images = [self.images[k] for k in indices]
        transforms = [self.transforms[k] for k in indices]
        return _RegisteredSamples(images, self.scale, self.frames[indices], transforms)

    def build_detail_source(self, index: int, visible_mask: Array, camera: Camera, full_size: Size) -> DetailSource:
        transform = self.transforms[index].scale_to(full_size)
        pixels = camera.warp_image_to_canvas(self.images[index].get_pixels_with_nan(), transform)
        if self.correction:
            full_correction = self.correction.scale_to(pixels.shape[1::-1])
            pixels = np.atleast_3d(full_correction.to_canvas(pixels.astype(np.float32)))
        return DetailSource(pixels, self.scale, self.frames.values[index], visible_mask)


def fit_scene_model(
    segment: Segment,
    options: SceneOptions,
    entry_count: int | None = None,
    previous_model: SceneModel | None = None,
    mapper: MapFunction = map,
) -> SceneModel:
    """Fit a scene model to the sample frames of `segment`.

    `entry_count` is the size of the whole clip's matrix, if known. `previous_model` is the model of the preceding
    segment of the same view, whose canvas may be reused. Raise `InputError` if no pixel is valid.
    """
    masker = options.masker
    parameters = options.parameters
    camera, samples = _register_samples(segment, options, previous_model)
    if not samples.frames.valid.any():
        raise InputError("every pixel is missing (NaN or transparent) or ignored; check the input values and --ignore")

    config = IlluminationConfig(parameters.illumination, samples.scale.saturation, masker.options.sensitivity)
    unfrozen_indices = select_unfrozen_samples(samples.frames, config, parameters)
    samples = samples.select_subset(unfrozen_indices)
    reference = _register_reference(camera, samples.frames, options)
    similarity = parameters.view_similarity
    is_view_mismatch = reference is not None and is_different_view(reference.frames, samples.frames, similarity)
    if is_view_mismatch:
        reference = None

    if is_user_specified(options.settings):  # Only the user-specified problem models spatial variation.
        config = config.with_gain_field(False)
    frame_count, channels = samples.frames.values.shape[:2]
    entry_count = entry_count or frame_count * channels * math.prod(masker.full_size)
    solver = SampledSolver(options.settings, samples.scale, entry_count, parameters.completion)
    reference_plate = _fill_reference_gaps(reference.frames, samples.frames) if reference else None
    frames = samples.frames
    frame_indices = np.array(list(segment.samples))[unfrozen_indices]
    is_offline = frame_indices.min() >= segment.start  # An online model is applied to frames after its samples.
    motion = None
    if options.refined_masks:
        frames = _exclude_objects(samples, frame_indices.tolist(), options.refined_masks, camera, masker.working_size)
    elif is_offline and not (segment.camera or segment.camera_path or reference):
        motion = estimate_coherent_motion(frames, frame_indices, parameters.coherent_motion, mapper)
    if motion:
        frames = replace(frames, coherence=motion.interpolate_scores(frame_indices.tolist()))
    result = estimate_background(frames, solver, config, parameters, reference_plate, mapper)

    background = result.background
    observed_mask = result.visible_mask.any(axis=0)
    if options.refined_masks and not reference:  # Where an object is in every sample, there is nothing to fit.
        is_excluded = samples.frames.valid.any(axis=0) & ~frames.valid.any(axis=0)
        inpainted_images = inpaint_planes(background.images, valid=observed_mask)
        background = replace(background, images=np.where(is_excluded, inpainted_images, background.images))
    sources = _iter_detail_sources(samples, result.visible_mask, reference, camera, masker.full_size)
    if masker.ignore_mask is not None and not reference:
        subset = samples.select_subset(subsample_indices(len(samples.frames), COARSE_SAMPLES))
        ignore_mask = _compute_ignore_mask(subset, camera, masker) & ~observed_mask
        background, source_masks = fill_ignored_regions(background, subset.frames, ignore_mask)
        observed_mask |= ignore_mask
        indices = np.flatnonzero(source_masks.any(axis=(1, 2))).tolist()
        ignored_sources = (subset.build_detail_source(k, source_masks[k], camera, masker.full_size) for k in indices)
        sources = chain(sources, ignored_sources)

    needs_detail = options.full_detail and masker.working_size != masker.full_size
    return SceneModel(
        masker=masker,
        parameters=parameters,
        scale=samples.scale,
        camera=camera,
        background=background,
        noise=result.noise,
        observed_mask=observed_mask,
        inpainted_mask=samples.frames.valid.any(axis=0) & ~observed_mask & (reference is None),
        detail=DetailLayer.from_sources(sources) if needs_detail else None,
        solution=result.solution,
        is_reference_rejected=is_view_mismatch,
        refined_masks=options.refined_masks,
        motion=motion,
    )


def _exclude_objects(
    samples: _RegisteredSamples, frame_indices: list[int], masks: MaskReader, camera: Camera, size: Size
) -> NormalizedFrames:
    """Return the frames of `samples`, invalid on the objects that the pretrained model confirms and on their edges."""
    valid = samples.frames.valid.copy()
    for frame_valid, index, transform in zip(valid, frame_indices, samples.transforms, strict=True):
        mask = dilate_mask(masks.read_frame(index, size).model_mask, EDGE_WIDTH)
        frame_valid &= camera.warp_image_to_canvas(mask[..., None], transform)[..., 0] < 128
    return replace(samples.frames, valid=valid)


def _register_samples(
    segment: Segment, options: SceneOptions, previous_model: SceneModel | None
) -> tuple[Camera, _RegisteredSamples]:
    """Return the camera model of `segment`, and its sample frames registered to the canvas."""
    images = list(segment.samples.values())
    scale, frames = _normalize_images(images, options)
    camera = segment.camera or select_camera_model(
        frames,
        path=segment.camera_path,
        shaking_indices=segment.find_shaking_samples(),
        stabilize=options.stabilize,
        previous_camera=previous_model.camera if previous_model else None,
        parameters=options.parameters.camera,
    )
    registered = camera.register_samples(frames, list(segment.samples))
    return camera, _RegisteredSamples(images, scale, registered.frames, registered.transforms)


def _normalize_images(images: list[FrameLike], options: SceneOptions) -> tuple[IntensityScale, NormalizedFrames]:
    small_images = options.masker.downscale_frames(images)
    scale = options.masker.fit_intensity_scale(small_images, options.parameters.scale)
    return scale, options.masker.normalize_frames(small_images, scale)


def _register_reference(camera: Camera, samples: NormalizedFrames, options: SceneOptions) -> _RegisteredSamples | None:
    """Register `options.reference_image` to the canvas. Return None if there is none or `camera` cannot register it."""
    if options.reference_image is None:
        return None
    masker = options.masker
    small_images = masker.downscale_frames([options.reference_image])
    scale = masker.fit_intensity_scale(small_images, options.parameters.scale)  # Its units may differ from the clip's.
    registered = camera.register_stills(scale.normalize_frames(small_images))
    if registered is None:
        return None
    frames = registered.frames
    correction = estimate_reference_transform(samples, frames, options.parameters.camera.matching)
    if correction:
        frames = warp_to_canvas(frames, [correction])
    return _RegisteredSamples([options.reference_image], scale, frames, registered.transforms, correction)


def _compute_ignore_mask(samples: _RegisteredSamples, camera: Camera, masker: Masker) -> Array:
    """Return bool (height, width): canvas pixels that are ignored and finite in all `samples`."""
    assert masker.working_ignore_mask is not None
    masks = []
    for image, transform in zip(masker.downscale_frames(samples.images), samples.transforms, strict=True):
        frame_mask = np.isfinite(image).all(axis=2) & masker.working_ignore_mask
        masks.append(camera.warp_image_to_canvas(frame_mask[..., None] * np.uint8(255), transform)[..., 0] > 0)
    return np.logical_and.reduce(masks)


def _fill_reference_gaps(reference: NormalizedFrames, samples: NormalizedFrames) -> Array:
    """Return the intensities of `reference`, with invalid pixels filled by the gain-matched median of `samples`."""
    intensities = reference.values[0]
    valid = reference.valid[0]
    overlap = valid & samples.valid.any(axis=0)
    if valid.all() or not overlap.any():
        return intensities
    median = compute_masked_quantile(samples.values, 0.5, samples.valid) + NOISE_FLOOR
    gain = np.median((intensities[:, overlap] + NOISE_FLOOR) / np.maximum(median[:, overlap], 1), axis=1)
    return np.where(valid, intensities, gain[:, None, None] * median - NOISE_FLOOR)


def _iter_detail_sources(
    samples: _RegisteredSamples,
    visible_mask: Array,
    reference: _RegisteredSamples | None,
    camera: Camera,
    full_size: Size,
) -> Iterator[DetailSource]:
    """Yield detail sources lazily, since they are large. `reference` supplies pixels that no sample observes."""
    for k in select_covering_samples(visible_mask, camera.detail_samples):
        yield samples.build_detail_source(k, visible_mask[k], camera, full_size)
    if reference:
        yield reference.build_detail_source(0, ~visible_mask.any(axis=0), camera, full_size)
