"""Tests of the layout of canvases in a panorama."""

import numpy as np

from rpca_cli.registration.panorama import PanoramaStitcher
from rpca_cli.registration.transforms import FrameTransform

FRAME_SIZE, CANVAS_SIZE = (80, 60), (160, 60)


def compute_column_heights(tile_count, perspective):
    """Return the column heights of a panorama of canvases one frame apart, with a `perspective` error per link."""
    stitcher = PanoramaStitcher(FRAME_SIZE)
    first = FrameTransform(np.eye(3), FRAME_SIZE, CANVAS_SIZE)
    to_center = np.array([[1, 0, -40], [0, 1, -30], [0, 0, 1.0]])
    tilt = np.linalg.inv(to_center) @ np.array([[1, 0, 0], [0, 1, 0], [perspective, 0, 1]]) @ to_center
    last = FrameTransform(tilt @ np.array([[1, 0, -80], [0, 1, 0], [0, 0, 1.0]]), FRAME_SIZE, CANVAS_SIZE)
    for _ in range(tile_count):
        stitcher.add_segment(
            np.ones((60, 160, 3), np.uint8), np.ones((60, 160), bool), first, last, 10, ends_shot=False
        )
    return stitcher.stitch_tiles()[1].sum(axis=0)


def test_panorama_does_not_accumulate_perspective_errors():
    column_heights = compute_column_heights(21, perspective=-1e-4)
    assert abs(len(column_heights) - 22 * 80) < 20
    assert column_heights[5:-5].min() >= 58


def test_panorama_uses_planar_layout_for_small_rotation():
    column_heights = compute_column_heights(3, perspective=1e-3)
    assert column_heights.max() > 1.1 * column_heights[len(column_heights) // 2]
