"""Rigid motion correction in `--activity`, on synthetic recordings with known shifts."""

import csv

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import rpca_cli
from rpca_cli.pipeline.outputs import calcium_preview

pytestmark = pytest.mark.filterwarnings("error")

SIDE = 48
FRAME_COUNT = 32


def make_shifts(amplitude, seed=0):
    shifts = np.random.default_rng(seed).uniform(-amplitude, amplitude, (FRAME_COUNT, 2))
    return shifts - shifts.mean(axis=0)


def render_frames(shifts, photons=200, seed=0):
    """Return Poisson frames of a random texture that is displaced by the (x, y) `shifts`, and the texture."""
    rng = np.random.default_rng(seed)
    texture = photons * np.exp(2 * ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5, mode="wrap"))
    frames = [ndimage.shift(texture, shift[::-1], mode="grid-wrap") for shift in shifts]
    return rng.poisson(frames).astype(np.uint16), texture


def test_outputs_are_aligned_to_mean_position():
    shifts = make_shifts(4)
    frames, texture = render_frames(shifts)
    result = rpca_cli.separate_frames(frames, activity=True)
    np.testing.assert_allclose(result.shifts, shifts, atol=0.15)
    assert np.abs(result.plate / texture - 1).mean() < 0.025
    assert np.nanstd(result.dff) < 0.085  # The shot noise is 0.07.
    index = shifts[:, 0].argmax()
    assert np.isnan(result.dff[index, :, -3:]).all()
    assert not result.sparse[index, :, -3:].any()

    uncorrected = rpca_cli.separate_frames(frames, activity=True, stabilize="off")
    assert uncorrected.shifts is None
    assert uncorrected.dff.std() > 0.2


def test_single_displaced_frame_is_corrected_despite_missing_pixels():
    shifts = np.zeros((FRAME_COUNT, 2))
    shifts[9] = 2, -1
    frames = render_frames(shifts, photons=20)[0].astype(np.float32)
    frames[np.random.default_rng(1).random(frames.shape) < 0.05] = np.nan
    result = rpca_cli.separate_frames(frames, activity=True)
    np.testing.assert_allclose(result.shifts[9], (shifts - shifts.mean(axis=0))[9], atol=0.3)
    assert np.isnan(result.dff).mean() < 0.06


@pytest.mark.parametrize("has_texture", [True, False])
def test_still_recording_with_active_cells_is_not_resampled(has_texture):
    frames = render_frames(np.zeros((FRAME_COUNT, 2)), photons=20)[0]
    if not has_texture:
        frames = np.random.default_rng(0).poisson(20, frames.shape)
    frames = frames.astype(np.float32)
    for index in range(FRAME_COUNT):
        row, column = 14 + 6 * (index % 3), 14 + 6 * (index % 2)
        frames[index, row : row + 5, column : column + 5] += 80
    result = rpca_cli.separate_frames(frames, activity=True)
    assert not result.shifts.any()
    np.testing.assert_allclose(result.background + result.sparse, frames, atol=1e-3)


def test_stabilize_on_applies_insignificant_shifts():
    frames = render_frames(np.zeros((8, 2)))[0]
    assert 0 < np.abs(rpca_cli.separate_frames(frames, activity=True, stabilize="on").shifts).max() < 0.15


@pytest.mark.slow
def test_shifts_are_per_slice_and_equal_across_channels(tmp_path, monkeypatch):
    monkeypatch.setattr(calcium_preview, "write_calcium_preview", lambda *_: None)
    shifts = make_shifts(2)
    stack = np.random.default_rng(0).poisson(5000, (FRAME_COUNT, 2, 2, SIDE, SIDE)).astype(np.uint16)
    stack[:, 0, 1] = render_frames(shifts)[0]
    stack[:, 1, 0] = render_frames(0 * shifts, seed=1)[0]
    stack[20, 0, 1] = np.random.default_rng(1).poisson(200, (SIDE, SIDE))
    shifts[20] = (shifts[19] + shifts[21]) / 2
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    report = rpca_cli.separate(tmp_path / "in.tif", tmp_path / "out", activity=True, start=2, write="dff")
    assert "does not match the template in 1 frames" in report["warnings"][0]
    assert report["activity"]["motion"]["resampled"]

    with (tmp_path / "out" / "shifts.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["frame", "plane", "x", "y", "measured"]
    table = np.array(rows, float).reshape(-1, 2, 5)
    assert table[:, 0, 0].tolist() == list(range(2, FRAME_COUNT))
    np.testing.assert_allclose(table[:, 0, 2:4], shifts[2:] - shifts[2:].mean(axis=0), atol=0.15)
    assert table[table[..., 4] == 0][:, :2].tolist() == [[20, 0]]
    is_out_of_view = np.isnan(tifffile.imread(tmp_path / "out" / "dff.tif"))
    assert is_out_of_view[:, 0].any()
    np.testing.assert_array_equal(is_out_of_view[:, 0, 0], is_out_of_view[:, 0, 1])
    assert not is_out_of_view[:, 1].any()
