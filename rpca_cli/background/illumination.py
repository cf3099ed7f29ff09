"""Per-frame illumination fit: the weights w of the basis images, and the gain field G.

On a coarse grid, w and G minimize the Geman-McClure loss of

    log frame − log G − log(plate + Σ wᵢ basisᵢ)

by iteratively reweighted least squares (IRLS). Normalized convolution keeps G smooth. The loss is not convex, so there
are two initializations: a constant gain and, if that fits poorly, Retinex (Horn, 1974), which integrates the gradients
of the log ratio after a median filter has removed the step edges of objects.

Intensities are biased by adding `NOISE_FLOOR`, so that noise does not dominate the ratio of two dark pixels.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.parameters import IlluminationParameters
from rpca_cli.imaging.constants import GAIN_TOLERANCE, NOISE_FLOOR, PATCH_SIZE
from rpca_cli.imaging.normalization import NormalizedFrames, compute_weighted_median
from rpca_cli.imaging.resizing import Size, get_size, resize_planes, resize_valid_mask


@dataclass(frozen=True)
class IlluminationConfig:
    """Illumination parameters, with the saturation and sensitivity of one clip."""

    parameters: IlluminationParameters = IlluminationParameters()
    saturation: float = np.inf  # intensity at which the sensor clips
    sensitivity: float = 1.0  # --sensitivity. Above 1, the gain absorbs less of a low-contrast difference.

    def with_gain_field(self, gain_field: bool) -> IlluminationConfig:
        return replace(self, parameters=replace(self.parameters, gain_field=gain_field))

    def compute_grid_size(self, size: Size) -> Size:
        """Return the gain grid's columns and rows for a frame of `size`. Cell sides are even, for fast averaging."""
        width, height = size
        ideal_side = (width * height / self.parameters.cell_count) ** 0.5
        side = 2 * max(round(ideal_side / 2), 1)
        return max(round(width / side), 2), max(round(height / side), 2)


@dataclass(frozen=True)
class IlluminationFit:
    """Illumination of a batch of frames."""

    weights: Array  # (frames, components): w
    gain: Array  # (frames, channels, rows, columns): G
    inliers: Array  # (frames, rows, columns): IRLS weight of each cell, from 0 to 1


@dataclass(frozen=True)
class _GridFrames:
    """A batch of frames averaged onto the gain grid."""

    values: Array  # (frames, channels, rows, columns), biased intensities
    valid: Array  # (frames, 1, rows, columns): 1 where the whole cell is valid, else 0
    confidence: Array  # same shape, from 0 to about 1: high where the frame has the background's texture

    def __getitem__(self, frames: Array) -> _GridFrames:
        return _GridFrames(self.values[frames], self.valid[frames], self.confidence[frames])


class IlluminationFitter:
    """Estimator of the illumination of any frame relative to one background."""

    def __init__(self, images: Array, config: IlluminationConfig) -> None:
        """`images` is (rank, channels, height, width): the plate, then the basis images."""
        self._parameters = config.parameters
        self._min_loss_scale = (GAIN_TOLERANCE / max(config.sensitivity, 1)) ** 2
        self._grid_size = config.compute_grid_size(get_size(images))
        self._fine_grid_size = 2 * self._grid_size[0], 2 * self._grid_size[1]  # grid for texture comparison

        fine_plate = self._to_fine_grid(images[0])
        self._log_plate = np.log(fine_plate.mean(axis=0))
        self._texture = _compute_gradient_energy(self._log_plate)
        self._plate = resize_planes(fine_plate, self._grid_size)
        self._basis = resize_planes(images[1:], self._grid_size).reshape(len(images) - 1, self._plate.size)

    def fit(self, batch: NormalizedFrames) -> IlluminationFit:
        """Return the basis weights, gain field and inlier weights of each frame of `batch`."""
        parameters = self._parameters
        frames = self._to_fine_grid(batch.values)
        valid = resize_valid_mask(batch.valid, self._fine_grid_size)
        log_ratio = np.log(frames.mean(axis=1)) - self._log_plate

        # Where the background is visible, its texture cancels in the ratio, which is then smoother than the plate.
        gradient_energy = parameters.gradient_weight * _compute_gradient_energy(log_ratio) + GAIN_TOLERANCE**2 / 2
        visibility = resize_planes(np.square(self._texture / (self._texture + gradient_energy)), self._grid_size)
        valid_cells = resize_valid_mask(valid, self._grid_size)[:, None].astype(np.float32)
        confidence = (visibility[:, None] + parameters.regularizer) * valid_cells
        cells = _GridFrames(resize_planes(frames, self._grid_size), valid_cells, confidence)

        illumination, inlier_fraction = self._run_irls(cells, initial_gain=np.zeros_like(valid_cells))
        if not parameters.gain_field:
            return illumination

        # Unmodeled illumination produces outliers with less gradient energy than an object does.
        outliers = (illumination.inliers < parameters.epsilon) & (valid_cells[:, 0] > 0)
        missed_gain = outliers & (resize_planes(gradient_energy, self._grid_size) < parameters.epsilon)
        indices = np.flatnonzero(missed_gain.mean(axis=(1, 2)) > parameters.min_improvement)
        if len(indices):
            initial_gain = resize_planes(_solve_retinex(log_ratio[indices], valid[indices]), self._grid_size)
            retinex_fit, retinex_fraction = self._run_irls(cells[indices], initial_gain[:, None])
            is_better = retinex_fraction > inlier_fraction[indices] + parameters.min_improvement
            improved_indices = indices[is_better]
            illumination.weights[improved_indices] = retinex_fit.weights[is_better]
            illumination.gain[improved_indices] = retinex_fit.gain[is_better]
            illumination.inliers[improved_indices] = retinex_fit.inliers[is_better]
        return illumination

    def _to_fine_grid(self, planes: Array) -> Array:
        return np.maximum(resize_planes(planes, self._fine_grid_size), 0) + NOISE_FLOOR

    def _run_irls(self, cells: _GridFrames, initial_gain: Array) -> tuple[IlluminationFit, Array]:
        """Run IRLS from the log gain `initial_gain`, (frames, 1, rows, columns), plus a fitted constant.

        Return the fit, and the confidence-weighted inlier fraction of each frame.
        """
        frame_count, channels = cells.values.shape[:2]
        confidence = cells.confidence.reshape(frame_count, 1, -1)
        log_frames = np.log(cells.values)
        log_ratio = log_frames - np.log(self._plate)

        initial_residual = (log_ratio - initial_gain).reshape(frame_count, channels, -1)
        offset = compute_weighted_median(initial_residual, confidence)[..., None]
        if not self._parameters.gain_field:
            offset = offset.mean(axis=1, keepdims=True).repeat(channels, axis=1)
        log_gain = initial_gain + offset
        weights = np.zeros((frame_count, len(self._basis)), np.float32)

        for iteration in range(self._parameters.iterations):
            should_update = iteration % 2 == 0
            squares = _compute_mean_square(log_ratio - log_gain)
            if should_update:  # The loss scale shrinks with the residual, as in graduated non-convexity.
                median_square = compute_weighted_median(squares.reshape(frame_count, 1, -1), confidence)
                scale = np.maximum(2 * median_square, self._min_loss_scale)[..., None]
            inliers = _compute_geman_mcclure_weights(squares, scale, cells.valid)
            if should_update and len(self._basis):
                weights = self._solve_basis_weights(cells.values * np.exp(-log_gain), inliers)
                low_rank = self._plate + (weights @ self._basis).reshape(log_ratio.shape)
                log_ratio = log_frames - np.log(np.maximum(low_rank, NOISE_FLOOR / 2))
            log_gain += self._compute_gain_step(log_ratio - log_gain, inliers)

        squares = _compute_mean_square(log_ratio - log_gain)
        inliers = _compute_geman_mcclure_weights(squares, GAIN_TOLERANCE**2, cells.valid)
        cell_weights = cells.confidence + self._parameters.epsilon * cells.valid
        inlier_fraction = self._compute_weighted_mean(inliers, cell_weights)
        return IlluminationFit(weights, np.exp(log_gain), inliers[:, 0]), inlier_fraction

    def _solve_basis_weights(self, compensated_frames: Array, inliers: Array) -> Array:
        """Return the w that minimizes Σ inliers · ((frame / G − plate − w · basis) / plate)² plus a ridge penalty."""
        frame_count = len(compensated_frames)
        weighted_basis = (inliers / np.square(self._plate)).reshape(frame_count, 1, -1) * self._basis
        delta = (compensated_frames - self._plate).reshape(frame_count, -1, 1)
        ridge = self._parameters.regularizer * np.eye(len(self._basis), dtype=np.float32)
        return np.linalg.solve(weighted_basis @ self._basis.T + ridge, weighted_basis @ delta)[..., 0]

    def _compute_gain_step(self, residual: Array, inliers: Array) -> Array:
        """Return the inlier-weighted mean of the log `residual`: local for a gain field, otherwise per frame."""
        parameters = self._parameters
        if not parameters.gain_field:
            return self._compute_weighted_mean(residual, np.broadcast_to(inliers, residual.shape))[:, None, None, None]
        total = _apply_gaussian(inliers * residual, parameters.smoothing_sigma)
        weight = _apply_gaussian(inliers, parameters.smoothing_sigma)
        return total / (weight + parameters.epsilon)

    def _compute_weighted_mean(self, values: Array, weights: Array) -> Array:
        """Return the weighted mean of `values` for each frame."""
        total = (values * weights).sum(axis=(1, 2, 3))
        return total / (weights.sum(axis=(1, 2, 3)) + self._parameters.regularizer)


def _compute_mean_square(residual: Array) -> Array:
    """Return the mean square over the channel axis, which is kept."""
    return np.square(residual).mean(axis=1, keepdims=True)


def _compute_geman_mcclure_weights(squares: Array, scale: Array | float, valid_cells: Array) -> Array:
    return valid_cells / np.square(1 + squares / scale)


def _compute_gradient_energy(planes: Array) -> Array:
    """Return the sum of the squared differences between each pixel and its four neighbors."""
    dx = np.square(np.diff(planes, axis=-1))
    dy = np.square(np.diff(planes, axis=-2))
    total = np.zeros_like(planes)
    total[..., 1:] += dx
    total[..., :-1] += dx
    total[..., 1:, :] += dy
    total[..., :-1, :] += dy
    return total


def _solve_retinex(log_ratio: Array, valid: Array) -> Array:
    """Return the smooth, zero-mean component u of `log_ratio`, (frames, rows, columns).

    This solves Poisson's equation Δu = div median(∇ log_ratio) in a cosine basis, in which Δ is diagonal.
    """
    dx = _remove_step_edges(np.diff(log_ratio, axis=2) * (valid[..., 1:] & valid[..., :-1]))
    dy = _remove_step_edges(np.diff(log_ratio, axis=1) * (valid[:, 1:] & valid[:, :-1]))
    divergence = np.diff(dx, axis=2, prepend=0, append=0) + np.diff(dy, axis=1, prepend=0, append=0)

    y_vectors, y_eigenvalues = _build_cosine_basis(log_ratio.shape[1])
    x_vectors, x_eigenvalues = _build_cosine_basis(log_ratio.shape[2])
    eigenvalues = y_eigenvalues[:, None] + x_eigenvalues
    eigenvalues[0, 0] = np.inf  # The equation does not determine the mean, which is set to zero.
    spectrum = y_vectors @ divergence.astype(np.float32) @ x_vectors.T
    return y_vectors.T @ (spectrum / eigenvalues) @ x_vectors


def _remove_step_edges(gradients: Array) -> Array:
    """Median-filter `gradients`, which removes the thin lines that object edges produce."""
    return np.stack([cv2.medianBlur(plane, PATCH_SIZE[0]) for plane in gradients])


@lru_cache(16)
def _build_cosine_basis(length: int) -> tuple[Array, Array]:
    """Return the eigenvectors (as rows) and eigenvalues of the second difference with Neumann boundaries."""
    angles = np.pi * np.arange(length) / length
    vectors = np.cos(angles[:, None] * (np.arange(length) + 0.5))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    eigenvalues = 2 * np.cos(angles) - 2
    return vectors.astype(np.float32), eigenvalues.astype(np.float32)


def _apply_gaussian(planes: Array, sigma: float) -> Array:
    """Apply a Gaussian filter by matrix multiplication, which processes a batch of small planes in one call."""
    rows, columns = planes.shape[-2:]
    filtered_rows = planes.reshape(-1, columns) @ _build_gaussian_matrix(columns, sigma)
    return _build_gaussian_matrix(rows, sigma).T @ filtered_rows.reshape(planes.shape)


@lru_cache(16)
def _build_gaussian_matrix(length: int, sigma: float) -> Array:
    """Return a matrix whose columns are Gaussian kernels that sum to 1, truncated at four standard deviations."""
    positions = np.arange(length)
    distance = np.abs(positions[:, None] - positions) / sigma
    kernels = np.exp(-np.square(distance) / 2) * (distance < 4)
    return (kernels / kernels.sum(axis=0)).astype(np.float32)
