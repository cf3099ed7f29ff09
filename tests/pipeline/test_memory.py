"""--memory is respected, and the estimate is close to the peak, as measured by tracemalloc."""

import re
import tracemalloc

import cv2
import numpy as np
import pytest

import rpca_cli
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES
from tests.synthetic_video import make_background

MEGABYTE = 2**20


def get_required_memory(path, memory, **options):
    """Return the required bytes and the message, from the error of a run with too little memory."""
    with pytest.raises(rpca_cli.InputError, match="use memory=") as refusal:
        rpca_cli.separate(path, path.parent / "out", memory=memory, threads=1, **options)
    return (int(re.search(r"needs (\d+)M", str(refusal.value))[1]) + 1) * MEGABYTE, str(refusal.value)


def measure_peak(path, memory, **options):
    """Return the peak bytes and the report, after a warm-up run that imports and compiles."""
    options |= {"memory": memory, "threads": 1, "overwrite": True}
    rpca_cli.separate(path, path.parent / "out", end=12, **options)
    tracemalloc.start()
    try:
        report = rpca_cli.separate(path, path.parent / "out", **options)
        return BASE_MEMORY_BYTES + tracemalloc.get_traced_memory()[1], report
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_moving_camera_fits_in_stated_memory(tmp_path):
    panorama = cv2.resize(make_background(size=(136, 600)).astype(np.uint8), None, fx=2, fy=2)
    np.save(path := tmp_path / "pan.npy", np.stack([panorama[:, 28 * t : 28 * t + 480] for t in range(26)]))
    fixed_camera_bytes, _ = get_required_memory(path, "100M", write="panorama")
    required_bytes, message = get_required_memory(path, fixed_camera_bytes, write="panorama")
    assert "the camera moves" in message

    peak, report = measure_peak(path, required_bytes, write="panorama")
    assert peak <= required_bytes
    assert any("panorama was reduced" in warning for warning in report["warnings"])
    height, width = cv2.imread(str(tmp_path / "out/panorama.png")).shape[:2]
    assert width / height == pytest.approx(1180 / 272, rel=0.1)


def test_low_memory_falls_back_to_coarse_edges_with_warning(tmp_path):
    np.save(path := tmp_path / "in.npy", np.stack([cv2.resize(make_background().astype(np.uint8), (1024, 768))] * 3))
    required_bytes, _ = get_required_memory(path, "100M", write="mask")
    for memory, warnings in ((required_bytes, 0), (required_bytes - 8 * MEGABYTE, 1)):
        report = rpca_cli.separate(path, tmp_path / "out", write="mask", memory=memory, threads=1, overwrite=True)
        assert sum("edges are enlarged" in warning for warning in report["warnings"]) == warnings


@pytest.mark.parametrize("write", ["mask", "background,foreground"])
@pytest.mark.slow
def test_estimate_for_large_stills_is_close_to_peak(tmp_path, write):
    (directory := tmp_path / "stills").mkdir()
    image = cv2.resize(make_background().astype(np.uint8), (1600, 1200))
    for number in range(5):
        cv2.imwrite(str(directory / f"{number}.bmp"), image)
    required_bytes, _ = get_required_memory(directory, "100M", write=write, format="npy")
    peak, _ = measure_peak(directory, required_bytes, write=write, format="npy")
    assert 0.5 < (peak - BASE_MEMORY_BYTES) / (required_bytes - BASE_MEMORY_BYTES) <= 1
