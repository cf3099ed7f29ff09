"""Benchmark the error of `decloud` under clouds, and the fraction of clear pixels that it changes.

    python -m benchmarks.clouds DATA

The baseline is linear interpolation in time with masks, and the temporal median without.

DATA holds satellite/NAME/{images/, masks/, truth.npz}. truth.npz has the `names` of the dates with pasted clouds,
their `clear` images and the `hidden` mask. Spectral index stacks are derived from satellite/forest.
satellite/farmland is already cloud-masked and has no ground truth, so only its changed pixels are counted.

A second table gives the fraction of real land cover change that is replaced without masks: the snow of
satellite/winter, and floods, harvests and burn scars that are planted on single clear dates of that stack.
"""

import argparse
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

import rpca_cli

SPECTRAL_INDICES = {"NDVI": (3, 2), "NDMI": (3, 4), "NBR": (3, 5)}  # Indices into blue, green, red, NIR, SWIR1, SWIR2.
# Top-of-atmosphere reflectance × 10,000 in the same bands.
COVER_SPECTRA = {
    "flood": (800, 680, 500, 400, 140, 80),
    "harvest": (1200, 1250, 1500, 2450, 3000, 2100),
    "burn": (780, 620, 560, 950, 1400, 1300),
}


def read_rasters(directory, names):
    images = []
    for name in names:
        with rasterio.open(directory / name) as dataset:
            images.append(dataset.read())
    return np.stack(images)


def compute_normalized_difference(images, bands):
    first_band, second_band = (images[:, [band]].clip(1).astype(np.float32) for band in bands)
    return (first_band - second_band) / (first_band + second_band)


def write_index_stack(stack, bands, directory):
    """Write the normalized difference of two `bands` of `stack` to `directory`, with its masks and ground truth."""
    (directory / "images").mkdir(parents=True)
    (directory / "masks").symlink_to((stack / "masks").resolve())
    for path in (stack / "images").glob("*.tif"):
        with rasterio.open(path) as source:
            profile = source.profile | {"count": 1, "dtype": "float32", "nodata": None}
            with rasterio.open(directory / "images" / path.name, "w", **profile) as target:
                target.write(compute_normalized_difference(source.read()[None], bands)[0])
    truth = dict(np.load(stack / "truth.npz"))
    np.savez(directory / "truth.npz", **truth | {"clear": compute_normalized_difference(truth["clear"], bands)})
    return directory


def interpolate_gaps(images, masked, days):
    """Return `images` with the `masked` values interpolated linearly in `days`."""
    result = images.astype(float)
    for row, column in np.ndindex(masked.shape[1:]):
        is_valid = ~masked[:, row, column]
        for series in result[:, :, row, column].T:
            series[:] = np.interp(days, days[is_valid], series[is_valid]) if is_valid.any() else np.nan
    return result


def format_changed_fractions(images, clean, clear):
    """Format the fraction of `clear` pixels that changed: overall, and its maximum over dates over half clear."""
    changed, counts = ((clean != images).any(axis=1) & clear).sum(axis=(1, 2)), clear.sum(axis=(1, 2))
    is_mostly_clear = counts > clear[0].size / 2
    return f"{changed.sum() / counts.sum():.2%} | {(changed[is_mostly_clear] / counts[is_mostly_clear]).max():.0%}"


def score_stack(stack, with_masks):
    """Run `decloud` on the directory `stack`, and return its table row."""
    names = sorted(path.name for path in (stack / "images").glob("*.tif"))
    images, masked = read_rasters(stack / "images", names), read_rasters(stack / "masks", names)[:, 0] > 0
    truth = np.load(stack / "truth.npz")
    scored_indices = [names.index(name) for name in truth["names"]]
    if with_masks:
        days = np.array([date.fromisoformat(name[:10]).toordinal() for name in names])
        baseline = interpolate_gaps(images, masked, days)[scored_indices]
    else:
        baseline = np.median(images, axis=0)
    with tempfile.TemporaryDirectory() as directory:
        rpca_cli.decloud(stack / "images", directory, mask=stack / "masks" if with_masks else None)
        clean = read_rasters(Path(directory, "clean"), names)
        filled = read_rasters(Path(directory, "filled"), names)[:, 0] > 0
    assert (clean == images).all(axis=1)[~filled].all(), "a pixel outside the filled mask changed"
    pasted_mask = truth["hidden"]
    rpca_error, baseline_error = (
        np.abs(estimate - truth["clear"].astype(float)).mean(axis=1)[pasted_mask].mean()
        for estimate in (clean[scored_indices], baseline)
    )
    clear = ~masked & ~masked.any(axis=(1, 2), keepdims=True)
    clear[scored_indices] = ~masked[scored_indices]
    return (
        f"| {stack.name} | {'yes' if with_masks else 'no'} | {rpca_error:.3g} | {baseline_error:.3g} "
        f"| {rpca_error / baseline_error:.2f} | {filled[scored_indices][pasted_mask].mean():.0%} "
        f"| {format_changed_fractions(images, clean, clear)} |"
    )


def score_masked_stack(stack):
    """Run `decloud` on a cloud-masked `stack` without ground truth, and return its table row."""
    paths = sorted(stack.glob("*/*.tif"))
    with tempfile.TemporaryDirectory() as directory:
        rpca_cli.decloud(stack, directory)
        clean = read_rasters(Path(directory, "clean"), [path.name for path in paths])
    images = read_rasters(stack, paths)
    fractions = format_changed_fractions(images, clean, np.isfinite(images).all(axis=1))
    return f"| {stack.name} | as gaps | | | | | {fractions} |"


def plant_cover_changes(images, date_indices):
    """Plant one patch per cover type on each of `date_indices` in place. Return their (dates, height, width) masks."""
    rng, shape = np.random.default_rng(0), images.shape[2:]
    rows, columns = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    regions = {name: np.zeros((len(images), *shape), bool) for name in COVER_SPECTRA}
    for date_index in date_indices:
        centers = rng.permutation([(0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)])
        for (name, spectrum), (row, column) in zip(COVER_SPECTRA.items(), centers, strict=False):
            distance = np.hypot(rows - row, columns - column) + ndimage.gaussian_filter(rng.normal(0, 0.25, shape), 4)
            opacity = ndimage.gaussian_filter(1.0 * (distance < rng.uniform(0.06, 0.16)), 1)
            cover = np.reshape(spectrum, (-1, 1, 1)) * rng.normal(1, 0.04, shape)
            images[date_index] = (1 - opacity) * images[date_index] + opacity * cover
            regions[name][date_index] = opacity > 0.9
    return regions


def score_cover_changes(stack):
    """Run `decloud` without masks on `stack` with planted changes, and yield one table row per type of change."""
    names = sorted(path.name for path in (stack / "images").glob("*.tif"))
    images, masked = read_rasters(stack / "images", names), read_rasters(stack / "masks", names)[:, 0] > 0
    snow_index = compute_normalized_difference(images, (1, 4))[:, 0]
    is_clear = ~masked.any(axis=(1, 2))
    snow = (snow_index > 0.4) & (images[:, 1] > 2500) & is_clear[:, None, None]
    planted = plant_cover_changes(images, np.flatnonzero(is_clear & ~snow.any(axis=(1, 2)))[::2])
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "images").mkdir()
        for name, image in zip(names, images, strict=True):
            with (
                rasterio.open(stack / "images" / name) as source,
                rasterio.open(Path(directory, "images", name), "w", **source.profile) as target,
            ):
                target.write(image)
        rpca_cli.decloud(Path(directory, "images"), Path(directory, "output"))
        changed = (read_rasters(Path(directory, "output", "clean"), names) != images).any(axis=1)
    for name, region in ({"real snow": snow} | {f"planted {name}": mask for name, mask in planted.items()}).items():
        fractions = [changed[index][mask].mean() for index, mask in enumerate(region) if mask.any()]
        yield f"| {name} | {len(fractions)} | {changed[region].mean():.1%} | {max(fractions):.0%} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    root = parser.parse_args().data.resolve() / "satellite"
    stacks = sorted(path.parent for path in root.glob("*/truth.npz"))
    if not stacks:
        parser.error(f"{root}: no */truth.npz found")
    print("| Stack | Masks | Error | Baseline | Ratio | Cloud recall | Clear pixels changed | Worst date |")
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        if (forest := root / "forest") in stacks:
            stacks += [
                write_index_stack(forest, bands, Path(scratch, f"forest {name}"))
                for name, bands in SPECTRAL_INDICES.items()
            ]
        for stack in stacks:
            for with_masks in (True, False):
                print(score_stack(stack, with_masks), flush=True)
    if (root / "farmland").is_dir():
        print(score_masked_stack(root / "farmland"))
    if (root / "winter").is_dir():
        print("\n| Change | Dates | Replaced | Worst date |\n|---|---|---|---|")
        print(*score_cover_changes(root / "winter"), sep="\n")


if __name__ == "__main__":
    main()
