"""Render the README figure, docs/example.jpg, from the sample data: python -m sample_data.readme_figure"""

import tempfile
from pathlib import Path

import cv2
import numpy as np
import rasterio

import rpca_cli
from benchmarks.video_utils import read_video
from rpca_cli.io.writers.images import build_contact_sheet, to_rgb8

SAMPLE_DIRECTORY = Path(__file__).parent
FRAME_INDEX = 110
DATE = "2023-04-28"


def read_true_color(path):
    with rasterio.open(path) as dataset:
        return to_rgb8(np.moveaxis(dataset.read((1, 2, 3)), 0, 2), 0, 2600)


def composite_over_checkerboard(cutout):
    rows, columns = np.indices(cutout.shape[:2]) // 12
    board = np.where((rows + columns) % 2, 255, 225)[..., None]
    alpha = cutout[..., 3:] / 255
    return np.uint8(alpha * cutout[..., :3] + (1 - alpha) * board)


def main():
    video = SAMPLE_DIRECTORY / "street.mp4"
    frame = next(image for index, image in enumerate(read_video(video)) if index == FRAME_INDEX)
    with tempfile.TemporaryDirectory() as temporary_directory:
        output_directory = Path(temporary_directory, "street")
        output_names = "background", "cutout", "removed", "boxes"
        rpca_cli.separate(video, output_directory, write=output_names, format="npy", soft=True)
        outputs = {
            name: np.array(np.load(output_directory / f"{name}.npy", mmap_mode="r")[FRAME_INDEX])
            for name in output_names
        }
        rpca_cli.decloud(
            SAMPLE_DIRECTORY / "clouds/images",
            Path(temporary_directory, "clouds"),
            mask=SAMPLE_DIRECTORY / "clouds/masks",
        )
        cloud_images = [
            read_true_color(directory / f"{DATE}.tif")
            for directory in (SAMPLE_DIRECTORY / "clouds/images", Path(temporary_directory, "clouds/clean"))
        ]

    clouds = cv2.resize(np.hstack(cloud_images), frame.shape[1::-1])
    top_row = [frame, outputs["background"], composite_over_checkerboard(outputs["cutout"])]
    bottom_row = [outputs["removed"], outputs["boxes"], clouds]
    sheets = [
        build_contact_sheet([top_row], ["input", "background", "cutout"]),
        build_contact_sheet([bottom_row], ["passers-by removed", "tracks", "cloudy and clean"]),
    ]
    path = SAMPLE_DIRECTORY.parent / "docs/example.jpg"
    cv2.imwrite(str(path), np.vstack(sheets)[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 88])


if __name__ == "__main__":
    main()
