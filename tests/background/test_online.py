"""Online mode reports camera shifts and illumination changes, and recovers from them."""

from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

from rpca_cli.background import online
from tests.synthetic_video import compute_f_measure, make_background, make_video, run_separate

CHANGE_INDEX = 40
PLATE = make_background(size=(64, 96))
LAMP_GAIN = np.where(abs(np.arange(96)[:, None] - 48) < 18, (0.6, 0.45, 0.3), 1.0)


@pytest.mark.parametrize(
    ("old_plate", "new_plate", "expected_causes", "max_recovery_frames"),
    [
        (PLATE, np.roll(PLATE, 2, axis=1), {"unexplained"}, 32),
        (PLATE, PLATE * LAMP_GAIN, {"changed", "unexplained"}, 128),  # "unexplained" if no object is detected
        (PLATE * 0.1, PLATE, {"changed"}, 40),
    ],
    ids=["camera shift", "lamp", "lights on"],
)
@pytest.mark.slow
def test_online_mode_reports_scene_change_and_recovers(
    old_plate, new_plate, expected_causes, max_recovery_frames, tmp_path
):
    clip = make_video(max_recovery_frames + 16, plate=new_plate, side=12)
    empty_frames = old_plate + np.random.default_rng(0).normal(0, 1, (CHANGE_INDEX, *old_plate.shape))
    all_frames = np.concatenate([empty_frames.clip(0, 255).astype(np.uint8), clip.frames])
    report, mask = run_separate(tmp_path, all_frames, "mask", live=True, threads=1)
    (entry,) = report["unreliable"]
    assert entry["cause"] in expected_causes
    assert CHANGE_INDEX <= entry["first_frame"] < CHANGE_INDEX + 16
    assert entry["last_frame"] < CHANGE_INDEX + max_recovery_frames
    assert f"from about frame {entry['first_frame']}," in report["warnings"][0]
    assert compute_f_measure(mask[-16:], clip.masks[-16:]) > 0.9


@pytest.mark.slow
def test_online_mode_keeps_stopped_object_for_any_thread_count(tmp_path):
    clip = make_video(100, plate=PLATE, left=lambda t: 7 * min(t, 60))
    report, mask = run_separate(tmp_path, clip.frames, "mask", live=True, threads=1)
    assert not report["warnings"]
    assert compute_f_measure(mask[60:], clip.masks[60:]) > 0.95
    np.testing.assert_array_equal(run_separate(tmp_path, clip.frames, "mask", live=True, threads=2)[1], mask)


def test_wait_for_slow_fit_is_spread_over_frames(monkeypatch):
    clock = SimpleNamespace(now=10.0)
    timeouts = []

    def advance_clock(futures, timeout):
        timeouts.append(timeout)
        clock.now += timeout

    monkeypatch.setattr(online, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(online, "wait", advance_clock)
    pending = online._PendingModel(107, SimpleNamespace(start=100), Future(), clock.now, expected_seconds=8.0)
    for index, frame_seconds in enumerate([0, 0.25, 0.25, 2, 0.25, 0.25, 0.25], 100):
        clock.now += frame_seconds
        pending.wait_for_progress(index)
    assert timeouts == [1, 0.75, 0.75, 0, 0, 0.5, 0.75]
