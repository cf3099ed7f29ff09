"""Benchmark the time and peak memory of `rpca decloud` against scene area, and Dask against one process.

    python -m benchmarks.clouds_scale [--size 4096] [--memory 2G] [--directory SCRATCH]

The stacks are synthetic: 24 dates of 4 bands, with fields, seasons, clouds and shadows, and no masks.
Their side lengths are 1/4, 1/2 and 1 times --size, and Dask runs the second. --size 4096 needs 8 GB of disk space.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

import cv2
import numpy as np
import psutil
import rasterio

DATE_COUNT = 24
SOIL_SPECTRUM = np.float32([900, 1200, 1500, 2300])[:, None, None]
VEGETATION_SPECTRUM = np.float32([300, 600, 350, 4000])[:, None, None]


def generate_random_field(rng, size, cell_size, interpolation=cv2.INTER_CUBIC):
    """Return a (size, size) random field with a correlation length of about `cell_size` pixels."""
    coarse = rng.standard_normal((size // cell_size + 2,) * 2, np.float32)
    return cv2.resize(coarse, None, fx=cell_size, fy=cell_size, interpolation=interpolation)[:size, :size]


def generate_stack(directory, size):
    rng = np.random.default_rng(0)
    phase, vigor = (generate_random_field(rng, size, 24, cv2.INTER_NEAREST) for _ in range(2))
    texture = 1 + 0.06 * generate_random_field(rng, size, 3)
    profile = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 5.4e6), "nodata": 0}
    options = {"tiled": True, "compress": "deflate", "zlevel": 1, "predictor": 2}
    directory.mkdir()
    for date_index in range(DATE_COUNT):
        vegetation = np.clip(0.5 + 0.1 * vigor + 0.35 * np.sin(2 * np.pi * date_index / DATE_COUNT + 0.7 * phase), 0, 1)
        cloud = np.clip(
            generate_random_field(rng, size, 64) + 0.3 * generate_random_field(rng, size, 8) - rng.uniform(0, 1.8), 0, 1
        )
        illumination = 1 - np.minimum(2 * np.roll(cloud, (15, 20), (0, 1)), 0.6)
        surface = SOIL_SPECTRUM + vegetation * (VEGETATION_SPECTRUM - SOIL_SPECTRUM)
        image = surface * (texture * illumination * (1 - cloud)) + 7000 * cloud
        image += 25 * rng.standard_normal(image.shape, np.float32)
        path = directory / f"{date(2022, 1, 1) + timedelta(15 * date_index)}.tif"
        with rasterio.open(path, "w", "GTiff", size, size, 4, dtype="uint16", **profile, **options) as dataset:
            dataset.write(image.clip(1).astype(np.uint16))


def run_decloud(images, output, *flags):
    """Run the command and print its table row. Memory is the peak total RSS of the process and its children."""
    start_time, peak_bytes = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "rpca_cli", "decloud", images, "-o", output, "-q", *flags])
    while process.poll() is None:
        with suppress(psutil.Error):
            peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in [process, *process.children(True)]))
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, "rpca decloud")
    seconds = time.perf_counter() - start_time
    report = json.loads((output / "report.json").read_text())
    side, fit_seconds = report["input"]["width"], report["seconds"]["solve"]
    print(
        f"| {side} | {'Dask' if '--scheduler' in flags else 'threads'} | {seconds:.1f} | {fit_seconds:.1f} "
        f"| {(seconds - fit_seconds) / (side * side / 1e6):.1f} | {peak_bytes / 2**30:.2f} |",
        flush=True,
    )


def compute_max_difference(first_directory, second_directory):
    max_difference = 0
    for path in first_directory.rglob("*.tif"):
        with (
            rasterio.open(path) as first,
            rasterio.open(second_directory / path.relative_to(first_directory)) as second,
        ):
            max_difference = max(max_difference, np.abs(first.read().astype(np.int32) - second.read()).max())
    return max_difference


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--memory", default="2G")
    parser.add_argument("--directory", type=Path)
    options = parser.parse_args()
    print("| Side | Scheduler | Total seconds | Fit seconds | Other seconds per megapixel | Peak GB |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=options.directory) as scratch:
        images, local_output, cluster_output = (Path(scratch, name) for name in ("images", "local", "cluster"))
        for divisor in (4, 2, 1):
            generate_stack(images, options.size // divisor)
            run_decloud(images, local_output, "--memory", options.memory)
            if divisor == 2:
                run_decloud(images, cluster_output, "--memory", options.memory, "--scheduler", "local")
                difference = compute_max_difference(local_output, cluster_output)
            for directory in Path(scratch).iterdir():
                shutil.rmtree(directory)
    print(f"\nLargest difference between Dask and threads, in any file: {difference}")


if __name__ == "__main__":
    main()
