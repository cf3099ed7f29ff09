"""Check that common file formats are read correctly: python -m benchmarks.formats DATA_DIRECTORY

Every video in formats/videos.csv must have its listed frame count and upright size. For each image, this prints its
shape or the reason that it was rejected. The exit status is 1 if a video fails.
"""

import argparse
import csv
import sys
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.readers.filenames import is_image
from rpca_cli.io.readers.images import read_image
from rpca_cli.io.selection import FrameSelection


def check_video(path: Path, frame_count: int, width: int, height: int) -> tuple[bool, str]:
    """Return whether the video at `path` has the expected frame count and upright size, and a description."""
    try:
        with open_source(group_inputs([path])[0], FrameSelection()) as source:
            shapes = [frame.get_pixels().shape[:2] for frame in source.iter_frames()]
    except InputError as error:
        return False, str(error)
    description = f"{len(shapes)} frames of {source.width}x{source.height} {source.dtype}"
    if shapes == [(height, width)] * frame_count:
        return True, description
    return False, f"{description}, expected {frame_count} of {width}x{height}"


def describe_image(path: Path) -> str:
    """Describe the result of reading `path` as one image or, if that fails, as a stack."""
    try:
        pixels = read_image(path)
        return f"read     image of shape {pixels.shape}, {pixels.dtype}"
    except InputError:
        pass
    try:
        with open_source(group_inputs([path])[0], FrameSelection()) as source:
            frame_count = sum(1 for _ in source.iter_frames())
    except InputError as error:
        return f"rejected {str(error).removeprefix(f'{path}: ')}"
    size = f"{source.width}x{source.height // source.plane_count}"
    return f"read     stack of {frame_count} frames, {source.plane_count} x {size}, {source.dtype}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the directory that contains formats/")
    data = parser.parse_args().data
    with (data / "formats" / "videos.csv").open() as table:
        rows = list(csv.DictReader(table))
    correct_count = 0
    for row in rows:
        expected = (int(row[key]) for key in ("frames", "upright_width", "upright_height"))
        is_correct, description = check_video(data / "formats" / row["file"], *expected)
        correct_count += is_correct
        print(f"{row['file']:42}{'ok' if is_correct else 'FAILED':9}{description}")
    for path in sorted(filter(is_image, [*data.glob("formats/*"), *data.glob("microscopy/*")])):
        print(f"{path.name:42}{describe_image(path)}")
    print(f"{correct_count} of {len(rows)} videos correct")
    return int(correct_count < len(rows))


if __name__ == "__main__":
    sys.exit(main())
