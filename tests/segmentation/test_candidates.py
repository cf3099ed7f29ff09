"""Candidate regions cover every significant residual and little else, and are cropped into network inputs."""

import numpy as np
import pytest

from rpca_cli.segmentation.candidates import (
    NETWORK_STRIDE,
    CandidateParameters,
    CropBox,
    DetectorInput,
    build_network_inputs,
    find_candidate_cells,
    find_candidates,
)


def find_regions(residual, noise=2.0):
    planes = np.float32([noise, noise, noise / 9, noise / 9, noise])[:, None, None] * np.ones_like(residual[0])
    inputs = DetectorInput(residual, residual, planes, 1.0, None)
    cells = find_candidate_cells(inputs, CandidateParameters())
    return find_candidates(cells, inputs, CandidateParameters())


def make_noise(seed, shape, sigma=2):
    return sigma * np.random.default_rng(seed).standard_normal((3, *shape), np.float32)


@pytest.mark.parametrize("sigma", [2, 20])
def test_noise_produces_no_candidates(sigma):
    assert find_regions(make_noise(0, (120, 160), sigma), sigma) == []


@pytest.mark.parametrize("seed", range(20))
def test_candidates_cover_every_small_object_within_their_boxes(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 200, 2))
    object_mask = rng.random(shape) < 10 ** rng.uniform(-4, -2)
    window_counts = np.zeros(shape, int)
    for (rows, columns), box in find_regions(make_noise(seed, shape) + np.float32(60) * object_mask):
        window_counts[rows, columns] += 1
        assert box.height % NETWORK_STRIDE == box.width % NETWORK_STRIDE == 0
        assert 0 <= box.top <= rows.start < rows.stop <= box.top + box.height
        assert 0 <= box.left <= columns.start < columns.stop <= box.left + box.width
    assert window_counts[object_mask].all()


def test_distant_objects_get_separate_boxes():
    residual = make_noise(0, (240, 320))
    residual[:, 20:40, 20:40] += 50
    residual[:, 200:220, 280:300] += 11  # Each pixel is below the per-pixel threshold.
    boxes = [box for _, box in find_regions(residual)]
    assert [(box.height, box.width) for box in boxes] == [(32, 32), (48, 48)]


@pytest.mark.parametrize(("change", "noise", "side"), [(100, 2, 48), (100, 20, 64), (30, 2, 64)])
def test_low_contrast_change_gets_larger_box(change, noise, side):
    residual = make_noise(0, (120, 160))
    residual[:, 32:72, 48:88] += change
    ((_, box),) = find_regions(residual, noise)
    assert (box.height, box.width) == (side, side)


@pytest.mark.parametrize(("change", "expected_count"), [(30, 0), (60, 1)])
def test_strong_change_is_candidate_despite_inflated_noise(change, expected_count):
    residual = make_noise(0, (120, 160))
    residual[:, 40:80, 64:80] -= change
    assert len(find_regions(residual, noise=90)) == expected_count


@pytest.mark.parametrize("channels", [1, 3])
def test_build_network_inputs_crops_box_and_pads_with_zeros(channels):
    rng = np.random.default_rng(0)
    background, residual = rng.random((2, channels, 15, 40), np.float32)
    noise = rng.random((6, 15, 40), np.float32)
    inputs = build_network_inputs(DetectorInput(background, residual, noise[:5], 2.0, noise[5]), CropBox(6, 10, 16, 16))
    (images,), (blocks,) = inputs["pictures"], inputs["blocks"]
    assert (images[:3, :9] == background[:, 6:, 10:26]).all()
    assert (images[3:, :9] == residual[:, 6:, 10:26]).all()
    assert (blocks[:6, :5] == noise[:, 6::2, 10:26:2] * np.float32([2, 2, 2, 2, 2, 1])[:, None, None]).all()
    assert blocks[6, :5].all()
    assert not images[:, 9:].any()
    assert not blocks[:, 5:].any()
