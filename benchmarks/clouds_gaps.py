"""Benchmark the forecast of missing dates, the standard errors and ablations, by holding out pixels of real stacks.

    python -m benchmarks.clouds_gaps DATA [dates] [uncertainty] [ablations]

DATA is as for `benchmarks.clouds`. The model runs in memory, on at most 100 by 100 pixels of each stack.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.clouds import SPECTRAL_INDICES, compute_normalized_difference, interpolate_gaps
from benchmarks.tables import print_header, print_row
from rpca_cli.clouds.holdout import calibrate_uncertainty
from rpca_cli.clouds.model import fit_cloud_model
from rpca_cli.clouds.parameters import DEFAULT_CLOUD_PARAMETERS
from rpca_cli.clouds.restoration import restore_stack
from rpca_cli.geo.inputs import open_series

FOLD_COUNT = 5
CROP_SIZE = 100


def override_parameters(stage, **changes):
    """Return the default parameters with `changes` applied to the record named `stage`."""
    return replace(DEFAULT_CLOUD_PARAMETERS, **{stage: replace(getattr(DEFAULT_CLOUD_PARAMETERS, stage), **changes)})


ABLATIONS = {
    "No convex solve": override_parameters("surface", rpca_init=False),
    "One step of the refit": override_parameters("surface", em_iterations=1),
    "Both of those": override_parameters("surface", rpca_init=False, em_iterations=1),
    "One Gaussian process for all modes": override_parameters("temporal", mode_count=0),
    "No annual kernels": override_parameters("temporal", seasonal=False),
}


@dataclass(frozen=True)
class EvaluationStack:
    """A real stack with its cloud masks and ground truth."""

    name: str
    days: np.ndarray
    images: np.ndarray  # (dates, bands, height, width)
    masked: np.ndarray  # (dates, height, width), pasted clouds included.
    truth: np.ndarray  # The images without pasted clouds, and NaN under the provider's masks.

    @property
    def clear_dates(self):
        """The indices of the dates with at least 85% of the clearest date's ground truth, except the first and last."""
        counts = np.isfinite(self.truth[:, 0]).sum(axis=(1, 2))
        return 1 + np.flatnonzero(counts[1:-1] >= 0.85 * counts.max())

    def mask_pixels(self, held_out):
        """Return the images with NaN in the cloud masks and in the (dates, height, width) mask `held_out`."""
        return np.where((self.masked | held_out)[:, None], np.float32("nan"), self.images)

    def compute_errors(self, clean, held_out):
        """Return the (bands, values) absolute errors at the `held_out` pixels with ground truth and an estimate."""
        errors = np.abs(clean - self.truth).transpose(1, 0, 2, 3)[:, held_out]
        return errors[:, np.isfinite(errors).all(axis=0)]


def load_stack(directory):
    has_truth = (directory / "truth.npz").exists()
    series = open_series([directory / "images"], mask=directory / "masks") if has_truth else open_series([directory])
    truth = series.read(series.grid.full_window)
    images = series.drop_masks().read(series.grid.full_window)
    masked = np.isnan(truth).any(axis=1)
    if has_truth:
        archive = np.load(directory / "truth.npz")
        names = [scene.relative_path.name for scene in series.scenes]
        truth[[names.index(name) for name in archive["names"]]] = archive["clear"]
    center_crop = (..., *(slice(max(side - CROP_SIZE, 0) // 2, (side + CROP_SIZE) // 2) for side in masked.shape[1:]))
    return EvaluationStack(
        directory.name, series.elapsed_days, images[center_crop], masked[center_crop], truth[center_crop]
    )


def load_stacks(root):
    stacks = [load_stack(root / name) for name in ("forest", "savanna", "farmland", "sea-temperature")]
    forest = stacks[0]
    for name, bands in SPECTRAL_INDICES.items():
        images, truth = (compute_normalized_difference(values, bands) for values in (forest.images, forest.truth))
        stacks.append(replace(forest, name=f"forest {name}", images=images, truth=truth))
    return sorted(stacks, key=lambda stack: stack.name)


def decloud_stack(stack, held_out, parameters=DEFAULT_CLOUD_PARAMETERS):
    images = stack.mask_pixels(held_out)
    model = fit_cloud_model(images, stack.days, masked=True, threads=1, parameters=parameters)
    return restore_stack(model, images).clean


def iter_whittaker_fits(images, masked, days):
    """Yield the result of the Whittaker smoother with second divided differences, for a range of penalties."""
    intervals = np.diff(days)
    first_difference = np.diff(np.eye(len(days)), axis=0) / intervals[:, None]
    second_difference = np.diff(first_difference, axis=0) / np.sqrt((intervals[1:] + intervals[:-1]) / 2)[:, None]
    roughness = second_difference.T @ second_difference * np.median(intervals) ** 3
    values = np.nan_to_num(images).reshape(*images.shape[:2], -1)
    patterns, groups = np.unique(~masked.reshape(len(days), -1), axis=1, return_inverse=True)
    for penalty in 10.0 ** np.arange(-2, 3.1, 0.5):
        result = np.full(values.shape, np.nan)
        for group, is_valid in enumerate(patterns.T):
            if is_valid.any():
                system = np.diag(is_valid) + penalty * roughness + 1e-9 * first_difference.T @ first_difference
                pixels = groups.ravel() == group
                result[..., pixels] = np.tensordot(np.linalg.inv(system) * is_valid, values[..., pixels], 1)
        yield result.reshape(images.shape)


def build_date_mask(stack, dates):
    held_out = np.zeros_like(stack.masked)
    held_out[dates] = True
    return held_out


def print_date_errors(stacks):
    """Print the errors when each clear date is held out in one fold. The smoother uses its best (oracle) penalty."""
    print_header("Stack", "Dates", "Error", "Interpolation", "Ratio", "Whittaker's ratio")
    for stack in stacks:
        errors = []
        for fold in range(min(FOLD_COUNT, len(stack.clear_dates))):
            held_out = build_date_mask(stack, stack.clear_dates[fold::FOLD_COUNT])
            gaps = stack.masked | held_out
            rpca_error = stack.compute_errors(decloud_stack(stack, held_out), held_out)
            linear_error = stack.compute_errors(interpolate_gaps(stack.images, gaps, stack.days), held_out)
            smoothed = [
                stack.compute_errors(values, held_out).sum()
                for values in iter_whittaker_fits(stack.images, gaps, stack.days)
            ]
            errors.append([rpca_error.size, rpca_error.sum(), linear_error.sum(), *smoothed])
        count, rpca_error, linear_error, *smoothed = np.sum(errors, axis=0)
        error_cells = [f"{rpca_error / count:.3g}", f"{linear_error / count:.3g}"]
        print_row(
            stack.name,
            [len(stack.clear_dates), *error_cells, rpca_error / linear_error, min(smoothed) / linear_error],
            digits=3,
        )


def print_uncertainty(stacks):
    """Print the calibration of the standard errors when random blobs mask part of every third clear date.

    Each cell has the coverage, and the ratio of the errors in the highest and lowest quintiles of standard error.
    """
    fractions = (0.4, 0.85, 1)
    print_header("Stack", *(f"{fraction:.0%} hidden" for fraction in fractions))
    for stack in stacks:
        rng = np.random.default_rng(0)
        cells = []
        for fraction in fractions:
            held_out = np.zeros_like(stack.masked)
            for date in stack.clear_dates[::3]:
                blobs = cv2.GaussianBlur(rng.normal(size=held_out.shape[1:]), (0, 0), 10)
                held_out[date] = blobs <= np.quantile(blobs, fraction)
            images = stack.mask_pixels(held_out)
            model = fit_cloud_model(images, stack.days, masked=True, threads=1)
            result = restore_stack(model, images, calibrate_uncertainty(model, images))
            held_out &= np.isfinite(stack.truth + result.clean).all(axis=1)
            errors = stack.compute_errors(result.clean, held_out)
            widths = result.errors.transpose(1, 0, 2, 3)[:, held_out]
            ranked = np.take_along_axis(errors / errors.mean(axis=1, keepdims=True), widths.argsort(axis=1), 1)
            quintiles = np.array_split(ranked, 5, axis=1)
            cells.append(f"{np.mean(errors <= 1.645 * widths):.2f}, {quintiles[-1].mean() / quintiles[0].mean():.1f}")
        print_row(stack.name, cells)


def print_ablations(stacks):
    """Print the errors under the pasted clouds and on every fifth clear date held out, from one run per ablation."""
    print_header("Model", *(f"{stack.name}: {kind}" for stack in stacks for kind in ("clouds", "dates")))
    for name, parameters in {"Full model": DEFAULT_CLOUD_PARAMETERS, **ABLATIONS}.items():
        cells = []
        for stack in stacks:
            held_out = build_date_mask(stack, stack.clear_dates[2::FOLD_COUNT])
            clean = decloud_stack(stack, held_out, parameters)
            cells += [
                f"{stack.compute_errors(clean, gaps).mean():.3g}" for gaps in (stack.masked & ~held_out, held_out)
            ]
        print_row(name, cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=["dates", "uncertainty", "ablations"])
    options = parser.parse_args()
    stacks = load_stacks(options.data.resolve() / "satellite")
    if "dates" in options.tables:
        print_date_errors(stacks)
    if "uncertainty" in options.tables:
        print_uncertainty([stack for stack in stacks if stack.name not in ("forest", "forest NBR")])
    if "ablations" in options.tables:
        print_ablations([stack for stack in stacks if stack.name in ("forest NDVI", "savanna")])


if __name__ == "__main__":
    main()
