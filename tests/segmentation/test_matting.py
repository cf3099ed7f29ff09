"""Boundary refinement and matting from a coarse coverage and the true background, independent of the network."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from benchmarks.edges import compute_boundary_error, compute_boundary_f, extract_boundary
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.segmentation import tiles
from rpca_cli.segmentation.boundary_refinement import refine_mask
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.matting import MatteEstimator, estimate_soft_matte
from rpca_cli.segmentation.parameters import BoundaryParameters, EdgeParameters, MatteParameters
from tests.segmentation.figures import FIGURE_COLOR, iter_matte_samples

SIZE = (203, 222)  # not a multiple of the cell size
UNIT_SCALE = IntensityScale(black_level=0.0, gain=1.0)


def make_coarse_coverage(alpha, cell_size=4):
    """Return `alpha` at the working size, shifted by two pixels and blurred until the arm is below threshold."""
    blurred_alpha = cv2.GaussianBlur(np.roll(alpha, (2, -2), axis=(0, 1)), (0, 0), 3.5)
    return cv2.resize(blurred_alpha, [-(-length // cell_size) for length in SIZE], interpolation=cv2.INTER_AREA)


def refine_sample(sample, cell_size=4):
    return refine_mask(
        make_coarse_coverage(sample.alpha, cell_size), sample.frame, sample.background, UNIT_SCALE, BoundaryParameters()
    )


def estimate_sample_matte(sample):
    return estimate_soft_matte(refine_sample(sample), sample.frame, sample.background, UNIT_SCALE, MatteParameters())


def get_unmixed_colors(matte, frame):
    colors = frame.copy()
    for rows, columns, mixed_colors in matte.mixed_pixels:
        assert mixed_colors.dtype == frame.dtype
        colors[rows, columns] = mixed_colors
    return colors


@pytest.mark.parametrize("cell_size", [2, 4, 8])
@pytest.mark.parametrize("left", [90, 12])
def test_refine_mask_recovers_true_boundary(cell_size, left):
    (sample,) = iter_matte_samples(SIZE, [left])
    mask = refine_sample(sample, cell_size)
    assert set(np.unique(mask)) == {0, 255}
    assert compute_boundary_f([cv2.resize(make_coarse_coverage(sample.alpha, cell_size), SIZE)], [sample.alpha]) < 0.75
    assert compute_boundary_f([mask], [sample.alpha]) > (0.9 if cell_size == 8 else 0.93)


def test_refine_mask_recovers_thin_limb():
    (sample,) = iter_matte_samples(SIZE, [90])
    arm = np.s_[:, 122:136]
    assert cv2.resize(make_coarse_coverage(sample.alpha), SIZE)[arm].max() < 128
    mask = refine_sample(sample)
    assert mask[arm][sample.alpha[arm] > 200].all()
    assert cv2.connectedComponents(mask)[0] == 2


def test_refine_mask_keeps_static_edge_stable_in_noise():
    first, second = iter_matte_samples(SIZE, [90, 90], noise_sigma=4)
    changed_count = np.count_nonzero(refine_sample(first) != refine_sample(second))
    assert changed_count < 0.12 * extract_boundary(first.alpha).sum()


def test_refine_mask_fills_camouflage_and_keeps_true_hole():
    (sample,) = iter_matte_samples(SIZE, [90])
    patch = np.s_[125:135, 83:93]
    sample.frame[patch] = sample.background[patch]
    assert refine_sample(sample)[patch].all()
    sample.alpha[patch] = 0
    assert not refine_sample(sample)[patch][2:-2, 2:-2].any()


@pytest.mark.parametrize("patch", [np.s_[129:132, 76:104], np.s_[129:133, 86:91]], ids=["crack", "pinhole"])
def test_refine_mask_fills_small_camouflage_at_uncertain_coverage(patch):
    (sample,) = iter_matte_samples(SIZE, [90])
    sample.frame[patch] = sample.background[patch]
    uncertain_coverage = np.minimum(make_coarse_coverage(sample.alpha), 170)
    assert refine_mask(uncertain_coverage, sample.frame, sample.background, UNIT_SCALE, BoundaryParameters())[
        patch
    ].all()


def test_refine_mask_excludes_detached_speckle():
    (sample,) = iter_matte_samples(SIZE, [90])
    small_object = np.s_[130:134, 54:58]
    sample.frame[small_object] = FIGURE_COLOR
    assert not refine_sample(sample)[small_object].any()


def test_refine_mask_tolerates_misaligned_background():
    (sample,) = iter_matte_samples(SIZE, [90])
    sample.background = np.roll(sample.background, 5, axis=1)
    false_positives = refine_sample(sample) & ~cv2.dilate(sample.alpha, np.ones((9, 9), np.uint8))
    assert np.count_nonzero(false_positives > 127) < 20


@pytest.mark.parametrize(("motion_blur", "max_error"), [(1, 6), (9, 9)])
def test_soft_matte_recovers_alpha_and_unmixes_background_color(motion_blur, max_error):
    (sample,) = iter_matte_samples(SIZE, [90], motion_blur)
    matte = estimate_sample_matte(sample)
    assert compute_boundary_error([matte.alpha], [sample.alpha], [sample.alpha]) < max_error
    is_mixed = (sample.alpha > 80) & (sample.alpha < 180) & (matte.alpha > 0)
    assert np.abs(sample.frame[is_mixed].mean(axis=0) - FIGURE_COLOR).max() > 30
    colors = get_unmixed_colors(matte, sample.frame)
    assert np.abs(colors[is_mixed].mean(axis=0) - FIGURE_COLOR).max() < 12
    np.testing.assert_array_equal(colors[matte.alpha == 255], sample.frame[matte.alpha == 255])


def test_matte_uses_shadowed_background_next_to_shadow():
    (sample,) = iter_matte_samples(SIZE, [90])
    shadow = cv2.blur(np.roll(sample.alpha, (10, -28), axis=(0, 1)), (7, 7)) / 255 * (1 - sample.alpha / 255)
    frame = cv2.convertScaleAbs(sample.frame * (1 - 0.45 * shadow[..., None]))
    masker = Masker(SIZE, soft_edges=True)
    coverage = make_coarse_coverage(sample.alpha)
    masker.__dict__["working_size"] = coverage.shape[::-1]
    small_frame, small_background = (
        np.float32(cv2.resize(image, masker.working_size, interpolation=cv2.INTER_AREA)).transpose(2, 0, 1)
        for image in (frame, sample.background)
    )
    fit = SimpleNamespace(low_rank=small_background, residual=small_frame - small_background)
    objects = np.uint8(coverage > 127)

    def compute_error(shadows):
        detection = SimpleNamespace(fit=fit, objects=objects, coverage=coverage, occlusion_mask=objects | shadows)
        estimator = MatteEstimator(masker, UNIT_SCALE, EdgeParameters())
        matte = estimator.estimate_matte(detection, lambda: frame, lambda: sample.background)
        return compute_boundary_error([matte.alpha], [sample.alpha], [sample.alpha])

    assert compute_error(cv2.resize(shadow, masker.working_size) > 0.1) < 0.6 * compute_error(False)


def test_soft_matte_has_no_tile_seams(monkeypatch):
    (sample,) = iter_matte_samples(SIZE, [90], motion_blur=5)
    untiled_alpha = estimate_sample_matte(sample).alpha
    monkeypatch.setattr(tiles, "MAX_TILE_SIZE", 48)
    assert compute_boundary_error([estimate_sample_matte(sample).alpha], [untiled_alpha], [untiled_alpha]) < 1


@pytest.mark.parametrize(("dtype", "black", "step"), [("u2", 1000, 200), ("i2", -900, 7), ("f8", 5e6, 0.01)])
def test_gray_matte_of_any_dtype_matches_uint8(dtype, black, step):
    (sample,) = iter_matte_samples(SIZE, [90], motion_blur=5)
    sample.frame, sample.background = sample.frame[..., 2:], sample.background[..., 2:]
    frame, background = (
        (black + step * image.astype(float)).astype(dtype) for image in (sample.frame, sample.background)
    )
    if dtype == "f8":
        frame[::20, 50] = np.nan
    scale = IntensityScale(black, 1 / step)
    mask = refine_mask(make_coarse_coverage(sample.alpha), frame, background, scale, BoundaryParameters())
    matte = estimate_soft_matte(mask, frame, background, scale, MatteParameters())
    expected = estimate_sample_matte(sample)
    assert compute_boundary_error([matte.alpha], [expected.alpha], [sample.alpha]) < 1
    colors = (get_unmixed_colors(matte, frame) - float(black)) / step
    assert np.nanmean(np.abs(colors - get_unmixed_colors(expected, sample.frame))) < 0.2
