"""Benchmark the wall time of `rpca decloud` with masks, against reading the stack and computing `numpy.nanmedian`.

    python -m benchmarks.clouds_speed DATA [--size 1024] [--runs 3]

The stack is DATA/satellite/savanna, padded by reflection to --size. Each time is the median over whole processes.
The commands are interleaved, after one warm-up run that JIT-compiles the kernels.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command

_MEDIAN_SCRIPT = """
import sys, pathlib, numpy, rasterio
images, masks = (
    numpy.stack([rasterio.open(path).read() for path in sorted(pathlib.Path(directory).iterdir())])
    for directory in sys.argv[1:]
)
numpy.nanmedian(numpy.where(masks > 0, numpy.float32("nan"), images), axis=0)
"""


def write_padded_stack(source, target, size):
    """Copy the rasters in `source` to `target`, padded by reflection to `size` × `size` pixels."""
    target.mkdir()
    for path in source.glob("*.tif"):
        with rasterio.open(path) as reader:
            layout = {"width": size, "height": size, "tiled": True, "blockxsize": 256, "blockysize": 256}
            margins = ((0, 0), (0, size - reader.height), (0, size - reader.width))
            with rasterio.open(target / path.name, "w", **reader.profile | layout) as writer:
                writer.write(np.pad(reader.read(), margins, "symmetric"))
    return target


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        images, masks = (
            write_padded_stack(options.data / "satellite/savanna" / name, Path(scratch, name), options.size)
            for name in ("images", "masks")
        )
        decloud = [*RPCA_COMMAND, "decloud", images, "--mask", masks, "-o", Path(scratch, "out"), "--overwrite", "-q"]
        commands = {
            "Reading and `numpy.nanmedian`": [sys.executable, "-c", _MEDIAN_SCRIPT, images, masks],
            "`decloud`": decloud,
            "`decloud --threads 1`": [*decloud, "--threads", "1"],
            "`decloud --scheduler local`": [*decloud, "--scheduler", "local"],
        }
        measure_command(decloud)
        runs = [[measure_command(command).seconds for command in commands.values()] for _ in range(options.runs)]
    print_header("Run", "Seconds", "Ratio")
    seconds = np.median(runs, axis=0)
    for name, elapsed in zip(commands, seconds, strict=True):
        print_row(name, [f"{elapsed:.1f}", elapsed / seconds[0]], digits=2)


if __name__ == "__main__":
    main()
