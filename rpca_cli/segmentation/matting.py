"""Output mattes: binary masks at full size, and alpha matting along their boundaries for --soft.

The compositing equation is I = α F + (1 − α) B, where the background B is known and F is the nearest opaque color
inside the mask. α is the weighted least-squares solution of three terms (compare Chuang, Curless, Salesin and Szeliski,
2001):

    color     I − B = α (F − B), down-weighted where no α explains I
    texture   the high-frequency detail of B is attenuated by 1 − α, independently of F
    ramp      α is linear across the edge, a prior that dominates where F is similar to B

The depth at which colors are opaque depends on the edge width, so a first pass estimates that width and a second uses
it. B is darkened under shadows, since an object's edge is often in front of its own shadow. Only a band around
the boundary is solved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import NOISE_FLOOR
from rpca_cli.imaging.masks import KERNEL_3X3, dilate_mask
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.imaging.packed_region import COARSE_STEP, PackedRegion, average_blocks
from rpca_cli.imaging.resizing import Size, Window, WindowedImage, WindowReadable, get_size, get_window_size
from rpca_cli.segmentation.boundary_refinement import refine_mask
from rpca_cli.segmentation.detection import Detection
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.parameters import EdgeParameters, MatteParameters, ShadowParameters
from rpca_cli.segmentation.tiles import TileGrid, iter_tiles

_HALO_PIXELS = 24  # pixels around a tile
_MAX_EDGE_WIDTH = 24.0  # pixels
_FILTER_MARGIN = 8  # pixels at the boundary of a `PackedRegion` that the filters here make invalid
_NEAR_SIGMA = 0.45  # coarse samples: the middle scale of the foreground colors
_CELL_SIZE = 8  # pixels per side of the cells from which tiles are built
_DEPTH_WEIGHT_EXPONENT = 12  # Colors at the full depth outweigh all shallower ones.

# Returns (height, width, channels) at full size, in the input's units. Repeated calls are cheap.
LazyImage = Callable[[], WindowedImage]


class MixedPixels(NamedTuple):
    """Pixels of partial alpha, with the background unmixed from their colors."""

    rows: Array
    columns: Array
    colors: Array  # (pixels, channels) in the input's dtype


@dataclass(frozen=True)
class Matte:
    """Full-size alpha of the objects in one frame, and their colors."""

    alpha: Array  # uint8 (height, width)
    mixed_pixels: tuple[MixedPixels, ...] = ()  # one item per tile. All other pixels have the color of the frame.


@dataclass(frozen=True)
class MatteEstimator:
    """Converter of working-size detections to full-size mattes, according to the options of `masker`."""

    masker: Masker
    scale: IntensityScale
    parameters: EdgeParameters

    def estimate_matte(
        self,
        detection: Detection,
        get_pixels: LazyImage,
        get_background: Callable[[], WindowReadable],
        warp_to_frame: Callable[[Array], Array] = lambda plane: plane,
    ) -> Matte:
        """Return the matte of `detection`. `warp_to_frame` maps the detection's planes to frame coordinates.

        `get_pixels` and `get_background` are only called if boundaries are refined or soft.
        """
        masker = self.masker
        parameters = self.parameters
        if not cv2.hasNonZero(detection.objects):
            return Matte(np.zeros(masker.full_size[::-1], np.uint8))
        coverage = warp_to_frame(detection.coverage)
        should_refine = parameters.refine and masker.working_size != masker.full_size
        if not should_refine and not masker.soft_edges:
            return Matte(masker.upscale_mask(coverage))

        attenuation = warp_to_frame(_estimate_shadow_attenuation(detection, parameters.shadow))
        background = _ShadowedBackground(get_background(), masker.full_size, attenuation, self.scale)
        if should_refine:
            mask = masker.filter_mask(refine_mask(coverage, get_pixels(), background, self.scale, parameters.boundary))
        else:
            mask = masker.upscale_mask(coverage)
        if not masker.soft_edges:
            return Matte(mask)

        matte = estimate_soft_matte(mask, get_pixels(), background, self.scale, parameters.matte)
        if masker.ignore_mask is not None:
            matte.alpha[masker.ignore_mask] = 0
        return matte


def _estimate_shadow_attenuation(detection: Detection, parameters: ShadowParameters) -> Array:
    """Return the fraction of the illumination that shadows remove, as uint8 from 0 to 255 at the size of `detection`.

    It extends a few cells under the objects, since their true boundaries may be there.
    """
    attenuation = np.zeros_like(detection.objects)
    shadows = cv2.subtract(detection.occlusion_mask, detection.objects)
    shadows = cv2.morphologyEx(shadows, cv2.MORPH_OPEN, KERNEL_3X3)  # A thin rim is edge blur instead of shadow.
    if not cv2.hasNonZero(shadows):
        return attenuation
    dilated_mask = dilate_mask(shadows, parameters.dilation_radius)
    left, top, width, height = cv2.boundingRect(dilated_mask)
    box = slice(top, top + height), slice(left, left + width)

    def blur_masked(intensities: Array) -> Array:
        return cv2.GaussianBlur(intensities * is_background, (0, 0), parameters.blur_sigma)

    fit = detection.fit
    is_background = detection.coverage[box] < parameters.background_coverage
    brightness = blur_masked(np.maximum(fit.low_rank[:, *box].mean(axis=0), 0) + NOISE_FLOOR)
    brightness_loss = blur_masked(-fit.residual[:, *box].mean(axis=0))
    attenuation[box] = np.rint(255 * np.clip(brightness_loss / (brightness + 1), 0, 1)) * dilated_mask[box]
    return attenuation


@dataclass(frozen=True)
class _ShadowedBackground:
    """A `WindowReadable` background that is darkened by `attenuation`. Both are in frame coordinates."""

    background: WindowReadable  # in the input's units
    size: Size  # size of `background`
    attenuation: Array  # from `_estimate_shadow_attenuation`
    scale: IntensityScale

    def __getitem__(self, window: Window) -> Array:
        image = self.background[window]
        cell_attenuation = TileGrid(window, get_size(self.attenuation), self.size).resample_plane(self.attenuation)
        if not cv2.hasNonZero(cell_attenuation):
            return image
        attenuation = cv2.resize(cell_attenuation, get_window_size(window))
        attenuations = cv2.merge([attenuation] * image.shape[2])
        if image.dtype != np.uint8:
            image = image.astype(np.float32)
            attenuations = attenuations.astype(np.float32)
        black = self.scale.black_level - NOISE_FLOOR / self.scale.gain
        darkened_image = cv2.multiply(image, 255 - attenuations, scale=1 / 255)
        return np.atleast_3d(cv2.addWeighted(darkened_image, 1, attenuations, black / 255, 0))


def estimate_soft_matte(
    mask: Array, pixels: WindowedImage, background: WindowReadable, scale: IntensityScale, parameters: MatteParameters
) -> Matte:
    """Estimate alpha and foreground colors along the boundary of `mask`, which is 0 or 255.

    `pixels` and `background` are (height, width, channels) at the size of `mask`, in the input's units.
    """
    alpha = mask.copy()
    mixed_pixels = []
    for tile in iter_tiles(_find_boundary_cells(mask), get_size(mask), _HALO_PIXELS):
        band, depth = _find_band(_add_margin(mask[tile.window]), parameters)
        if not len(depth):
            continue
        frame, band_background = (
            scale.normalize_image(band.pack(_add_margin(image[tile.window]))) for image in (pixels, background)
        )
        is_missing = np.isnan(frame)
        np.copyto(frame, band_background, where=is_missing)
        band_alpha, foreground = _AlphaSolver(band, depth, frame, band_background, parameters).solve()

        rows = band.rows + (tile.window[0].start - _FILTER_MARGIN)
        columns = band.columns + (tile.window[1].start - _FILTER_MARGIN)
        (top, bottom), (left, right) = ((span.start, span.stop) for span in tile.inner_window)
        is_inner = (rows >= top) & (rows < bottom) & (columns >= left) & (columns < right)
        alpha_uint8 = np.rint(255 * band_alpha).astype(np.uint8)
        alpha[rows[is_inner], columns[is_inner]] = alpha_uint8[is_inner]

        mixed = np.flatnonzero(is_inner & (alpha_uint8 > 0) & (alpha_uint8 < 255) & ~is_missing.any(axis=0))
        samples = (values.take(mixed, axis=-1) for values in (band_alpha, frame, band_background, foreground))
        colors = _to_input_units(_unmix_foreground(*samples).T, scale, pixels.dtype)
        mixed_pixels.append(MixedPixels(rows[mixed], columns[mixed], colors))
    return Matte(alpha, tuple(mixed_pixels))


def _add_margin(image: Array) -> Array:
    """Mirror `image` at its borders, where the band ends although alpha may be partial."""
    return np.pad(image, [(_FILTER_MARGIN, _FILTER_MARGIN)] * 2 + [(0, 0)] * (image.ndim - 2), "reflect")


def _find_band(mask: Array, parameters: MatteParameters) -> tuple[PackedRegion, Array]:
    """Return the pixels on which alpha depends, and their distances from the boundary, negative outside `mask`."""
    inner_distance, outer_distance = (cv2.distanceTransform(plane, cv2.DIST_L2, 3) for plane in (mask, ~mask))
    max_inner_distance = parameters.opaque_depth * _MAX_EDGE_WIDTH + _FILTER_MARGIN
    max_outer_distance = parameters.max_outer_distance + _FILTER_MARGIN
    band = PackedRegion((inner_distance < max_inner_distance) & (outer_distance < max_outer_distance))
    depth = band.pack(inner_distance) - band.pack(outer_distance)
    return band, depth - np.sign(depth) / 2


class _AlphaSolver:
    """Alpha matting of the `band` of one tile. Images are (channels, pixels), in normalized intensity."""

    def __init__(
        self, band: PackedRegion, depth: Array, frame: Array, background: Array, parameters: MatteParameters
    ) -> None:
        self._parameters = parameters
        self._band = band
        self._signed_distance = depth
        self._inner_distance = np.maximum(depth + 0.5, 0)
        self._frame = frame
        self._background = background
        self._delta = frame - background
        self._squared_delta = _multiply_and_average(self._delta, self._delta)
        self._variance = self._estimate_variance()

        delta_highpass = self._delta - band.apply_gaussian(self._delta, 1)
        background_highpass = background - band.apply_gaussian(background, 1)
        self._delta_texture = _multiply_and_average(delta_highpass, delta_highpass)
        self._cross_texture = _multiply_and_average(delta_highpass, background_highpass)
        self._background_texture = _multiply_and_average(background_highpass, background_highpass)

    def solve(self) -> tuple[Array, Array]:
        """Return alpha from 0 to 1, and the nearest opaque foreground color."""
        parameters = self._parameters
        depth = self._signed_distance
        smooth_depth = self._band.apply_gaussian(depth, 1)
        ramp = np.clip(0.5 + smooth_depth / parameters.sharp_width, 0, 1)
        terms = self._build_normal_equations(self._estimate_foreground(parameters.initial_depth), ramp)
        initial_alpha = self._solve_alpha(terms, ramp, parameters.ramp_weight)

        width = self._estimate_edge_width(initial_alpha)
        ramp = np.clip(0.5 + smooth_depth / width, 0, 1)
        foreground = self._estimate_foreground(parameters.foreground_depth * width)
        terms = self._build_normal_equations(foreground, initial_alpha)
        terms = self._smooth_along_edge(terms, parameters.tangent_distance * width)
        opacity = self._inner_distance / (parameters.opaque_depth * width)
        alpha = self._solve_alpha(terms, ramp, parameters.ramp_weight * (1 + np.square(np.square(2 * opacity))))
        blur_weight = np.clip((width - parameters.sharp_width) / parameters.motion_blur_width, 0, 1)
        alpha += blur_weight * (self._band.apply_gaussian(alpha, parameters.motion_blur_sigma) - alpha)
        alpha[opacity > 1] = 1
        alpha[depth < -parameters.max_outer_distance] = 0
        return alpha, foreground

    def _estimate_variance(self) -> Array:
        """Return the variance of frame − background, estimated on nearby background pixels."""
        parameters = self._parameters
        background_mask = (self._signed_distance < -parameters.max_outer_distance / 2).astype(np.float32)
        error_sum, weight = (
            _average_over_halo(self._band.to_coarse(values))
            for values in (np.sqrt(self._squared_delta) * background_mask, background_mask)
        )
        mean_error = error_sum / (weight + 0.01)
        return self._band.from_coarse(np.square(parameters.noise_factor * mean_error + parameters.min_noise))

    def _estimate_foreground(self, depth: float | Array) -> Array:
        """Extrapolate the colors at `depth` pixels inside the mask by normalized convolution.

        It uses three scales, each of which only matters where the finer one has no support.
        """
        band = self._band
        weight = cv2.pow(np.minimum(self._inner_distance / depth, 1)[None], _DEPTH_WEIGHT_EXPONENT)
        premultiplied = np.concatenate([self._frame * weight, weight])
        total = band.apply_gaussian(premultiplied, self._parameters.color_sigma)
        for plane_total, coarse in zip(total, map(band.to_coarse, premultiplied), strict=True):
            near = cv2.GaussianBlur(coarse, (3, 3), _NEAR_SIGMA)
            plane_total += band.from_coarse(1e-2 * near + 1e-5 * _average_over_halo(coarse))
        return total[:-1] / (total[-1] + 1e-20)

    def _build_normal_equations(self, foreground: Array, alpha: Array) -> Array:
        """Return (2, pixels): the right-hand side and the weight of each pixel's normal equation for alpha."""
        parameters = self._parameters
        band = self._band
        contrast = foreground - self._background
        squared_contrast = _multiply_and_average(contrast, contrast)
        cross_term = _multiply_and_average(self._delta, contrast)
        projection = np.clip(cross_term / (squared_contrast + 1e-3), 0, 1)
        residual = self._squared_delta - projection * (2 * cross_term - projection * squared_contrast)
        color_weight = 1 / (self._variance + parameters.residual_factor * band.apply_box_3x3(np.abs(residual)))

        foreground_texture = self._delta_texture + alpha * (2 * self._cross_texture + alpha * self._background_texture)
        texture_weight = parameters.texture_weight / (self._variance + np.abs(band.apply_box_3x3(foreground_texture)))
        rhs = color_weight * cross_term - texture_weight * self._cross_texture
        weight = color_weight * squared_contrast + texture_weight * self._background_texture
        return band.apply_gaussian(np.stack([rhs, weight]), parameters.smoothing_sigma)

    def _solve_alpha(self, terms: Array, ramp: Array, ramp_weight: float | Array) -> Array:
        rhs, weight = terms
        alpha = (rhs + ramp_weight * ramp) / (weight + ramp_weight)
        clip_threshold = self._parameters.clip_threshold
        return np.clip((alpha - clip_threshold) / (1 - 2 * clip_threshold), 0, 1)

    def _estimate_edge_width(self, alpha: Array) -> Array:
        """Return the local edge width in pixels, as Σ s / Σ s² over the slopes s of `alpha`.

        The inner end of the ramp is less reliable, and is down-weighted.
        """
        parameters = self._parameters
        band = self._band
        gradient_x, gradient_y = band.compute_gradient(alpha)
        slope = np.sqrt(np.square(gradient_x) + np.square(gradient_y))
        slope *= (np.abs(self._signed_distance) < 4) * np.minimum(2 * (1 - alpha), 1)
        sigma = parameters.width_sigma / COARSE_STEP
        total = cv2.GaussianBlur(band.to_coarse(slope), (0, 0), sigma) + 1e-4
        squares = cv2.GaussianBlur(band.to_coarse(np.square(slope)), (0, 0), sigma) + 0.5e-4
        width_ratio = total / squares / (parameters.sharp_width + 1)
        width = parameters.sharp_width * width_ratio**parameters.width_exponent
        return band.from_coarse(np.clip(width, 1, _MAX_EDGE_WIDTH))

    def _smooth_along_edge(self, terms: Array, distance: Array) -> Array:
        """Average each pixel of `terms` with the two at ± `distance` along the boundary's tangent."""
        band = self._band
        gradient_x, gradient_y = band.compute_gradient(band.apply_gaussian(self._signed_distance, 2))
        x_step, y_step = -distance * gradient_y, distance * gradient_x
        return (terms + band.sample_shifted(terms, x_step, y_step) + band.sample_shifted(terms, -x_step, -y_step)) / 3


def _unmix_foreground(alpha: Array, frame: Array, background: Array, foreground: Array) -> Array:
    """Solve the compositing equation for F on a list of pixels. Colors are (channels, pixels).

    A small `alpha` would amplify noise, so the result is regularized toward `foreground` there.
    """
    residual = frame - alpha * foreground - (1 - alpha) * background
    return foreground + residual * alpha / (alpha**2 + 0.1 * (1 - alpha))


def _find_boundary_cells(mask: Array) -> Array:
    """Return a coarse grid that is nonzero on the cells that may have partial alpha."""
    return cv2.morphologyEx(average_blocks(mask, _CELL_SIZE), cv2.MORPH_GRADIENT, KERNEL_3X3, iterations=2)


def _average_over_halo(coarse: Array) -> Array:
    """Apply a box filter of the halo's width to a result of `PackedRegion.to_coarse`."""
    side = _HALO_PIXELS // COARSE_STEP
    kernel = np.convolve(np.ones(side), [0.5, 0.5]) / side  # An even box needs half taps at its ends to be centered.
    return cv2.sepFilter2D(coarse, -1, kernel, kernel)


def _to_input_units(intensities: Array, scale: IntensityScale, dtype: np.dtype) -> Array:
    """Convert `intensities` to the input's units, rounded and clipped if `dtype` is an integer type."""
    values = intensities.astype(np.float64) / scale.gain + scale.black_level
    if dtype.kind != "f":
        limits = np.iinfo(dtype.name)
        values = np.clip(np.rint(values), limits.min, limits.max)
    return values.astype(dtype)


def _multiply_and_average(first: Array, second: Array) -> Array:
    """Return the mean of first · second over the channels."""
    product = np.einsum("cp,cp->p", first, second)
    product *= 1 / len(first)
    return product
