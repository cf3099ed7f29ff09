"""The activity model on synthetic recordings with known baselines and transients."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rpca_cli import separate_frames
from rpca_cli.calcium.baseline import PixelTraces, build_spline_basis
from rpca_cli.calcium.binning import TimeBins, bin_frames
from rpca_cli.calcium.model import estimate_activity_support
from rpca_cli.calcium.parameters import CalciumParameters
from rpca_cli.core.settings import SolverSettings
from tests.synthetic_calcium import CELLS, SIDE, make_calcium_recording

pytestmark = pytest.mark.filterwarnings("error")


def separate_activity(frames):
    return separate_frames(frames, activity=True)


@pytest.mark.parametrize(
    ("options", "min_fraction", "max_error"),
    [
        ({}, 0.97, 0.005),
        ({"amplitude": 0.1}, 0.9, 0.005),
        ({"decay": 70}, 0.95, 0.015),
        ({"event_count": 15}, 0.95, 0.012),
        ({"event_count": 10, "amplitude": 0.1}, 0.87, 0.008),
        ({"bleach_floor": 0.15, "bleach_rate": 8}, 0.97, 0.015),
        ({"bleach_rate": np.linspace(0.5, 5, SIDE)}, 0.97, 0.01),
        ({"frame_count": 40, "decay": 3, "event_count": 1}, 0.9, 0.015),
        ({"frame_count": 1500, "event_count": 10}, 0.98, 0.003),
    ],
    ids=["default", "faint", "slow", "dense", "faint-dense", "strong-bleaching", "uneven-bleaching", "short", "long"],
)
def test_model_recovers_transients_and_bleaching(options, min_fraction, max_error):
    recording = make_calcium_recording(**options)
    result = separate_activity(recording.frames)
    assert min_fraction < recording.compute_recovered_fraction(result.sparse) < 1.03
    assert recording.compute_baseline_error(result.background) < max_error


def test_global_rank_one_response_is_classified_as_activity():
    recording = make_calcium_recording(event_count=0)
    recording.activity = 0.3 * recording.baseline * (np.arange(400) % 50 > 25)[:, None, None]
    sparse = separate_activity(recording.frames + recording.activity).sparse
    assert recording.compute_recovered_fraction(sparse) == pytest.approx(1, abs=0.02)


def test_baseline_fits_outlying_bleaching_rate_of_inactive_cell():
    rates = np.full((SIDE, SIDE), 1.0)
    rates[CELLS[0][1:]] = 5
    recording = make_calcium_recording(event_count=0, bleach_rate=rates)
    assert np.abs(separate_activity(recording.frames).background / recording.baseline - 1)[CELLS[0]].max() < 0.03


@pytest.mark.parametrize(("photons", "max_bias"), [(500, 0.0005), (0.3, 0.06)])
def test_shot_noise_gives_unbiased_baseline_and_empty_mask(photons, max_bias):
    frames = np.random.default_rng(0).poisson(photons, (400, SIDE, SIDE)).astype(np.float32)
    result = separate_activity(frames)
    assert result.background.mean() == pytest.approx(frames.mean(), rel=max_bias)
    assert np.mean(result.mask > 0) < 1e-3


@pytest.mark.slow
def test_mean_dff_of_dim_cells_is_unbiased():
    rng = np.random.default_rng(0)
    traces = lfilter([1], [1, -np.exp(-1 / 45)], 0.5 * (rng.random((3000, 4, 4)) < 0.004), axis=0)
    expected = np.kron(traces, np.pad(np.ones((5, 5)), 2))
    dff = separate_frames(rng.poisson(13 * (1 + expected)), activity=True, stabilize="off").dff
    in_cell = expected.any(axis=0)
    assert 0.88 < dff[:, in_cell].mean() / expected[:, in_cell].mean() < 1.05


@pytest.mark.parametrize(("amplitude", "period", "axis"), [(3000, 40, 1), (600, 10, 1), (3000, 25, 2)])
@pytest.mark.slow
def test_stimulation_stripes_do_not_change_other_frames(amplitude, period, axis):
    frames = make_calcium_recording(200).frames
    is_stimulated = np.arange(200) % period < 3
    stripes = np.zeros_like(frames)
    stripes.swapaxes(1, axis)[is_stimulated, ::4] = amplitude
    result = separate_activity(frames + stripes)
    assert result.report["activity"]["striped_frames"] == is_stimulated.sum()
    assert np.abs(result.dff - separate_activity(frames).dff)[~is_stimulated].mean() < 0.002
    assert result.sparse[stripes > 0].mean() == pytest.approx(amplitude, rel=0.03)


def test_mask_marks_active_cells():
    recording = make_calcium_recording()
    recording.frames[100:110, 4:8, 4:8] += 300
    mask = separate_activity(recording.frames).mask
    assert (mask[100:110, 5:7, 5:7] == 255).all()
    assert not mask[:, 10:12, 10:12].any()


def test_activity_is_equivariant_to_gain_and_offset():
    frames = make_calcium_recording().frames.astype(np.float64)
    scaled = separate_activity(frames * 1e-6 + 1e-3).sparse * 1e6
    np.testing.assert_allclose(scaled, separate_activity(frames).sparse, atol=1.5)


def test_nan_values_propagate_without_biasing_baseline():
    recording = make_calcium_recording()
    frames = recording.frames
    frames[np.random.default_rng(0).random(frames.shape) < 0.2] = np.nan
    frames[150:190] = np.nan
    frames[:, 0, 0] = np.nan
    frames[::2, 0, 1] = np.nan
    with pytest.warns(UserWarning, match="1 pixels are NaN in every frame"):
        result = separate_activity(frames)
    assert recording.compute_baseline_error(result.background) < 0.008
    assert np.argwhere(np.isnan(result.plate)).tolist() == [[0, 0]]
    np.testing.assert_array_equal(np.isnan(result.dff), np.isnan(frames))
    assert not result.sparse[np.isnan(frames)].any()


@pytest.mark.parametrize(("dark_frames", "reported_range"), [(np.s_[:10], "0-12"), (np.s_[203], "200-205")])
def test_dark_frames_are_reported_and_excluded_from_baseline(dark_frames, reported_range):
    recording = make_calcium_recording()
    recording.frames[dark_frames] = 0
    with pytest.warns(UserWarning, match=f"frames {reported_range} are far darker"):
        result = separate_activity(recording.frames)
    assert recording.compute_baseline_error(result.background) < 0.008


@pytest.mark.parametrize("gain", [0.8, 1.25])
def test_illumination_step_emits_warning(gain):
    frames = make_calcium_recording().frames
    frames[200:] *= gain
    with pytest.warns(UserWarning, match="if the illumination or the focus changed"):
        separate_activity(frames)


def test_negative_baseline_emits_warning_and_nan_dff():
    recording = make_calcium_recording()
    with pytest.warns(UserWarning, match="ΔF/F is undefined"):
        result = separate_activity((recording.frames - 500).astype(np.int16))
    min_baseline = recording.baseline.min(axis=0) - 500
    assert np.isnan(result.dff[:, min_baseline < -10]).all()
    assert np.isfinite(result.dff[:, min_baseline > 20]).all()
    assert recording.compute_recovered_fraction(result.sparse) > 0.97


@pytest.mark.parametrize("shape", [(2, 5, 5), (12, 1, 1), (70, 1, 9), (30, 6, 6, 3)])
@pytest.mark.parametrize("noise", [0, 1])
def test_model_fits_tiny_and_constant_recordings(shape, noise):
    frames = 100 + noise * np.random.default_rng(0).standard_normal(shape)
    result = separate_activity(frames)
    np.testing.assert_allclose(result.background, 100, atol=1e-3 + 4 * noise)
    np.testing.assert_allclose(result.background + result.sparse, frames, atol=1e-3)


def test_bin_frames_matches_numpy_means_and_true_noise():
    frames = np.random.default_rng(0).normal(50, 3, (500, 200)) + np.linspace(0, 900, 500)[:, None]
    frames[77] = 0
    time_bins = TimeBins(500)
    means = {}
    noise = bin_frames(frames, time_bins, means.__setitem__)
    expected = [part.mean(axis=0) for part in np.split(frames, time_bins.edges[1:-1])]
    np.testing.assert_allclose(list(means.values()), expected)
    assert noise.mean() == pytest.approx(3, rel=0.03)


def test_long_recording_has_capped_bins_and_basis_spans_bleaching():
    time_bins = TimeBins(20_000)
    basis = build_spline_basis(time_bins, CalciumParameters())
    binned = time_bins.compute_bin_means(basis)
    assert binned.shape == (1024, 18)
    np.testing.assert_allclose(binned.T @ binned / 1024, np.eye(18), atol=1e-9)
    bleaching = np.exp(-np.arange(20_000) / 2000)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, bleaching, rcond=None)[0], bleaching, atol=1e-3)


def test_activity_support_matches_synthetic_bursts():
    rng = np.random.default_rng(0)
    bursts = rng.random((200, 60)) < 0.03
    values = np.outer(rng.uniform(50, 100, 200), np.linspace(1, 0.5, 60)) + rng.normal(size=(200, 60))
    traces = PixelTraces.from_values(values + 20 * bursts, np.ones(200))
    active, solution = estimate_activity_support(traces, SolverSettings(rank=12), max_bins=128)
    assert solution.formulation == "max"
    assert active[bursts].mean() > 0.95
    assert active[~bursts].mean() < 0.05
