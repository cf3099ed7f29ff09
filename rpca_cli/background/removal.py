"""Object removal: replacing objects with the background, matched to the surrounding illumination and grain.

    patch = background + offset + grain

The offset is frame − background around the patch, interpolated across it, as in seamless cloning (Pérez, Gangnet and
Blake, 2003). Grain is added because the background is an average of frames, and so has less noise than the frame. It is
random phase noise (Galerne, Gousseau and Morel, 2011): a sample of frame − background with randomized Fourier phases,
which keeps its power spectrum and color but not its structure.

Images are (height, width, channels) at full size, in the input's units. Masks are uint8 (height, width) at the working
size, 0 or 1.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.detail import compute_source_rows
from rpca_cli.background.parameters import RemovalParameters
from rpca_cli.imaging.constants import NOISE_SIGMAS, PATCH_SIZE
from rpca_cli.imaging.masks import KERNEL_3X3, dilate_mask
from rpca_cli.imaging.normalization import IntensityScale, compute_magnitude
from rpca_cli.imaging.resizing import Size, Window, WindowReadable, get_size, inpaint_planes, resize_planes
from rpca_cli.jit import jit_kernel
from rpca_cli.segmentation.detection import Detection
from rpca_cli.segmentation.instances import ObjectSelection, compute_distance_map, select_components
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.noise import BRIGHTNESS, NoiseModel

_MIN_GRAIN_PIXELS = 64  # minimum sample size of a variance estimate
_GRAIN_CLIP_FACTOR = 4.5  # multiple of the median absolute value: three standard deviations of Gaussian noise


class RemovalPatch(NamedTuple):
    """Replacement pixels for one window of a frame."""

    window: Window  # in full-size frame coordinates
    mask: Array  # uint8 (height, width): nonzero on the pixels of the window that change
    values: Array  # (height, width, channels), valid on `mask`: uint8 for uint8 input, and otherwise float32


class _PatchRegion(NamedTuple):
    """A patch and its context. `alpha` and `context_mask` cover `window` at the working size."""

    window: Window  # at full size
    alpha: Array  # float32 opacity of the patch, from 0 to 1
    context_mask: Array  # bool: pixels at which the background is visible


@dataclass(frozen=True)
class ObjectRemover:
    """Generator of the patches that remove objects from one frame."""

    objects: Array
    occlusion_mask: Array  # objects, their shadows and their low-contrast edges
    render_background: Callable[[], WindowReadable]  # called only if there is a patch
    masker: Masker
    scale: IntensityScale
    parameters: RemovalParameters

    def iter_patches(
        self, pixels: Array, soft_mask: Array, region: Array | None, selection: ObjectSelection | None, seed: int
    ) -> Iterator[RemovalPatch]:
        """Yield the patches for the frame's `pixels`. `seed` seeds the grain.

        Objects that are absent from `soft_mask` or that `selection` keeps are preserved with their shadows. Pixels that
        are ignored, or at which `region` is 0, do not change.
        """
        if not self.occlusion_mask.any():
            return
        background = self.render_background()
        rng = np.random.default_rng(seed)
        dtype = np.uint8 if pixels.dtype == np.uint8 else np.float32
        for window, alpha, context_mask in self._iter_regions(self._compute_keep_mask(soft_mask, selection)):
            frame: Array = pixels[window].astype(dtype, order="C")
            patch = background[window]
            if patch.dtype != dtype:
                patch = np.clip(patch + 0.5, 0, 255) if dtype == np.uint8 else patch
            patch = np.ascontiguousarray(patch, dtype)
            size = get_size(frame[..., 0])
            visible_mask = resize_planes(context_mask * np.uint8(255), size) == 255
            if pixels.dtype.kind == "f":
                min_value, max_value = self.scale.clip_range
                valid = ((frame > min_value) & (frame < max_value)).all(axis=2)
                frame[~valid] = patch[~valid]
                visible_mask &= valid

            mask = resize_planes((alpha > 0) * np.uint8(255), size)
            if region is not None:
                mask = mask & region[window]
            if self.masker.ignore_mask is not None:
                mask = mask * ~self.masker.ignore_mask[window]
            offset = self._interpolate_offset(frame, patch, context_mask)
            _blend_patch(frame, patch, offset, self._sample_grain(frame, patch, visible_mask, rng), alpha)
            yield RemovalPatch(window, mask, frame)

    def _compute_keep_mask(self, soft_mask: Array, selection: ObjectSelection | None) -> Array:
        output_mask = (resize_planes(soft_mask, get_size(self.objects)) > 0).view(np.uint8)
        keep_mask = self.objects & ~dilate_mask(output_mask, 1)
        if selection:
            keep_mask |= _select_kept_objects(self.objects, self.occlusion_mask, selection, self.masker.full_size)
        removed_objects = self.objects & ~keep_mask
        if keep_mask.any():
            keep_mask = assign_shadows(keep_mask, self.objects, self.occlusion_mask)
        if selection:  # A shadow that adjoins no removed object may be an undetected part of a kept one.
            nearby_mask = dilate_mask(self.occlusion_mask, self.parameters.margin)
            detached_mask = self.occlusion_mask & ~select_components(nearby_mask, removed_objects)
            if not selection.keeps_untracked:
                neighborhood = selection.draw_neighborhood(get_size(self.objects), self.masker.full_size)
                detached_mask = select_components(detached_mask, neighborhood)
            keep_mask |= detached_mask
        return keep_mask

    def _iter_regions(self, keep_mask: Array) -> Iterator[_PatchRegion]:
        """Yield the regions to patch. Patches whose contexts touch are merged into one region."""
        parameters = self.parameters
        half_feather = parameters.feather_width // 2
        remove_mask = self.occlusion_mask & ~keep_mask
        dilated_mask = dilate_mask(remove_mask, parameters.margin + half_feather).astype(np.float32)
        alpha = cv2.blur(dilated_mask, (2 * half_feather + 1, 2 * half_feather + 1)) * (1 - keep_mask)
        visible_mask = dilate_mask(self.occlusion_mask, parameters.margin) == 0
        extent = dilate_mask(remove_mask, parameters.margin + parameters.context_margin)

        scale_x, scale_y = np.divide(self.masker.full_size, get_size(remove_mask))
        label_count, labels, stats, _ = cv2.connectedComponentsWithStats(extent)
        for label in range(1, label_count):
            left, top, width, height, _ = stats[label].tolist()
            window = slice(top, top + height), slice(left, left + width)
            rows = slice(round(top * scale_y), round((top + height) * scale_y))
            columns = slice(round(left * scale_x), round((left + width) * scale_x))
            component = labels[window] == label
            yield _PatchRegion((rows, columns), alpha[window] * component, visible_mask[window] & component)

    def _interpolate_offset(self, frame: Array, background: Array, context_mask: Array) -> Array:
        """Return frame − background, measured on `context_mask`, interpolated elsewhere and smoothed, at its size."""
        if not context_mask.any():
            return np.zeros((*context_mask.shape, frame.shape[2]), np.float32)
        small_frame, small_background = (
            np.atleast_3d(_downscale_image(image, get_size(context_mask))) for image in (frame, background)
        )
        difference = np.subtract(small_frame, small_background, dtype=np.float32).transpose(2, 0, 1).copy()
        median = np.median(difference[:, context_mask], axis=1)[:, None, None]
        deviation = difference - median
        is_inlier = np.abs(deviation).max(axis=0) * self.scale.gain < self.parameters.max_offset_deviation
        inlier_mask = context_mask & is_inlier
        offset = median + inpaint_planes(deviation * inlier_mask, inlier_mask)
        return cv2.GaussianBlur(cv2.merge(list(offset)), (0, 0), self.parameters.margin)

    def _sample_grain(self, frame: Array, background: Array, visible_mask: Array, rng: np.random.Generator) -> Array:
        """Return one tile of grain, sampled from the tile with the most visible pixels."""
        tile_size = self.parameters.grain_tile_size
        height, width = frame.shape[:2]
        windows = [
            (slice(max(bottom - tile_size, 0), bottom), slice(max(right - tile_size, 0), right))
            for bottom in [*range(tile_size, height, tile_size), height]
            for right in [*range(tile_size, width, tile_size), width]
        ]
        best_window = max(windows, key=lambda window: np.count_nonzero(visible_mask[window]))
        frame, background = (image[best_window].astype(np.float32) for image in (frame, background))
        # Where the background does not fit, as when flare lifts, the difference is texture instead of grain.
        bias = np.abs(np.atleast_3d(cv2.blur(frame - background, (15, 15)))).max(axis=2)
        is_fitted = bias * self.scale.gain < self.parameters.max_offset_deviation / 2
        return synthesize_grain(frame, background, visible_mask[best_window] & is_fitted, rng)


def _downscale_image(image: Array, size: Size) -> Array:
    """Resize by area averaging. Halving first is several times faster."""
    while image.shape[1] >= 2 * size[0] and image.shape[0] >= 2 * size[1]:
        image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def _blend_patch(frame: Array, background: Array, offset: Array, grain: Array, alpha: Array) -> None:
    """Blend background + offset + grain into `frame`. `offset` and `alpha` are upscaled, and `grain` is tiled."""
    height, width, channels = frame.shape
    offset_rows, alpha_rows = (
        cv2.resize(image, (width, len(image))).reshape(len(image), -1)
        for image in (offset, cv2.merge([alpha.astype(np.float32)] * channels))
    )
    grain_rows = np.tile(grain.reshape(len(grain), -1), math.ceil(width / grain.shape[1]))
    source_y = compute_source_rows(slice(0, height), height, len(alpha))
    # The cast to uint8 truncates, so 0.5 is added to round.
    limits = (0.5, 0.0, 255.0) if frame.dtype == np.uint8 else (0.0, -np.inf, np.inf)
    images = frame.reshape(height, -1), background.reshape(height, -1)
    _blend_rows(*images, offset_rows, np.ascontiguousarray(grain_rows), alpha_rows, source_y, *limits)


@jit_kernel
def _blend_rows(
    frame: Array, background: Array, offset: Array, grain: Array, alpha: Array, source_y: Array,
    rounding: float, min_value: float, max_value: float,
) -> None:  # fmt: skip
    """Run `_blend_patch` on flattened rows, with `offset` and `alpha` interpolated at `source_y`."""
    f32 = np.float32
    for y in range(len(frame)):
        upper = int(source_y[y])
        lower = min(upper + 1, len(alpha) - 1)
        weight = f32(source_y[y] - upper)
        noise = grain[y % len(grain)]
        for x in range(frame.shape[1]):
            patch = f32(background[y, x]) + offset[upper, x] + weight * (offset[lower, x] - offset[upper, x]) + noise[x]
            opacity = alpha[upper, x] + weight * (alpha[lower, x] - alpha[upper, x])
            value = f32(frame[y, x]) + opacity * (patch - f32(frame[y, x]))
            frame[y, x] = min(max(value + f32(rounding), f32(min_value)), f32(max_value))


def expand_occlusion_mask(detection: Detection, noise: NoiseModel, parameters: RemovalParameters) -> Array:
    """Return the mask of objects and shadows, grown by hysteresis thresholding into adjacent low-contrast change."""
    occlusion_mask = detection.occlusion_mask
    if not occlusion_mask.any():
        return occlusion_mask
    tolerance = parameters.hysteresis_threshold + NOISE_SIGMAS * detection.noise_factor * noise.sigmas[BRIGHTNESS]
    change_mask = (compute_magnitude(detection.fit.residual) > tolerance).view(np.uint8) | occlusion_mask
    for _ in range(parameters.hysteresis_radius):
        occlusion_mask = cv2.dilate(occlusion_mask, KERNEL_3X3) & change_mask
    return occlusion_mask


def _select_kept_objects(objects: Array, occlusion_mask: Array, selection: ObjectSelection, full_size: Size) -> Array:
    """Return the pixels of `objects` that `selection` keeps.

    In a blob that a kept and a removed object share, the kept one's whole box stays, so that no patch cuts into it. An
    untracked blob that `occlusion_mask` connects to a tracked object is treated as its shadow.
    """
    kept, removed = selection.split_objects(objects, full_size)
    kept_boxes = selection.draw_kept_boxes(get_size(objects), full_size)
    kept = kept | (kept_boxes & select_components(objects, kept))
    is_retained = select_components(occlusion_mask, kept)
    if selection.keeps_untracked:
        is_retained |= 1 - select_components(occlusion_mask, removed)
    return kept | (objects & ~removed & is_retained)


def assign_shadows(keep_mask: Array, objects: Array, occlusion_mask: Array) -> Array:
    """Return `keep_mask`, a subset of `objects`, extended by the pixels of `occlusion_mask` that belong to it.

    Each pixel is assigned to the nearest object by geodesic distance within `occlusion_mask`. A shadow that touches no
    object is assigned by Euclidean distance.
    """
    remove_mask: Array = objects & ~keep_mask
    while True:
        unassigned_mask: Array = occlusion_mask & ~(keep_mask | remove_mask)
        keep_frontier = cv2.dilate(keep_mask, KERNEL_3X3) & unassigned_mask
        remove_frontier = cv2.dilate(remove_mask, KERNEL_3X3) & unassigned_mask & ~keep_frontier
        if not (keep_frontier.any() or remove_frontier.any()):
            break
        keep_mask = keep_mask | keep_frontier
        remove_mask |= remove_frontier
    is_nearer = compute_distance_map(keep_mask) < compute_distance_map(remove_mask)
    return dilate_mask(keep_mask | (unassigned_mask & is_nearer), 1) & ~remove_mask


def synthesize_grain(frame: Array, background: Array, visible_mask: Array, rng: np.random.Generator) -> Array:
    """Return tileable noise that raises the grain of `background` to that of `frame`, measured on `visible_mask`.

    The images are float32 (height, width, channels), and `visible_mask` is bool (height, width).
    """
    if np.count_nonzero(visible_mask) < 2 * _MIN_GRAIN_PIXELS:
        return np.zeros_like(frame)
    frame = np.where(visible_mask[..., None], frame, background)
    frame_highpass = _apply_highpass(frame)
    background_highpass = _apply_highpass(background)

    # At edges the difference is model error instead of grain, so only the less textured half is sampled.
    texture = cv2.blur(np.abs(frame_highpass + background_highpass).sum(axis=2), PATCH_SIZE)
    flat_mask = visible_mask & (texture <= np.median(texture[visible_mask]))
    sample = (frame_highpass - background_highpass) * flat_mask[..., None]
    limit = _GRAIN_CLIP_FACTOR * np.median(np.abs(sample[flat_mask]))
    sample = sample.clip(-limit, limit)

    sample_variance = np.square(sample[flat_mask]).mean()
    missing_variance = np.square(frame_highpass[flat_mask]).mean() - np.square(background_highpass[flat_mask]).mean()
    if min(sample_variance, missing_variance) <= 0:
        return np.zeros_like(frame)
    power = min(missing_variance / sample_variance, 1) / flat_mask.mean()
    return (np.sqrt(power) * _randomize_phases(sample, rng)).astype(np.float32)


def _apply_highpass(image: Array) -> Array:
    return image - np.atleast_3d(cv2.blur(image, (9, 9)))


def _randomize_phases(sample: Array, rng: np.random.Generator) -> Array:
    """Randomize the Fourier phases of `sample`, identically in all channels to preserve their correlation."""
    shape = sample.shape[:2]
    phases = np.sign(np.fft.rfft2(rng.standard_normal(shape).astype(np.float32)))  # z / |z|
    spectrum = np.fft.rfft2(sample, axes=(0, 1)) * phases[..., None]
    return np.fft.irfft2(spectrum, shape, axes=(0, 1))
