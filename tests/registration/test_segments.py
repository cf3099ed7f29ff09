"""Tests of temporal segmentation, and of the background across segments."""

from fractions import Fraction

import numpy as np
import pytest

from rpca_cli.background.parameters import SceneParameters
from rpca_cli.io.frame import ArrayFrame
from rpca_cli.registration.camera_motion import MotionInterval
from rpca_cli.registration.segments import Segment, TemporalSegmenter
from tests.synthetic_video import (
    compute_background_error,
    compute_f_measure,
    make_background,
    make_segment_parameters,
    make_video,
    run_separate,
)

SHORT_SEGMENTS = make_segment_parameters(64)


def test_segment_samples_are_bounded_and_uniform():
    frame = ArrayFrame(np.zeros((8, 8, 1), np.float32), Fraction(0))
    segmenter = TemporalSegmenter((8, 8), 80, SceneParameters().segments, SceneParameters().camera)
    segments = list(segmenter.iter_segments([(frame, frame.get_thumbnail(8, 8))] * 7000, detect_motion=False))
    assert [(segment.start, segment.stop) for segment in segments] == [(0, 2048), (2048, 4096), (4096, 7000)]
    for segment in segments:
        assert 32 <= len(segment.samples) <= 80
        assert np.diff([segment.start, *segment.samples, segment.stop]).max() < 130
        assert {index % 2 for index in segment.samples} == {0, 1}


@pytest.mark.slow
def test_fast_pan_has_fewer_samples_than_frames():
    scene = make_background(size=(64, 400)).astype(np.uint8)
    frames = [ArrayFrame(scene[:, x : x + 96], Fraction(x)) for x in range(0, 300, 5)]
    segmenter = TemporalSegmenter((96, 64), 80, SceneParameters().segments, SceneParameters().camera)
    segment = Segment(0, len(frames), {}, "end", [MotionInterval("moving", 0, len(frames))])
    parts = list(segmenter.split_by_motion(segment, lambda start, stop: iter(frames[start:stop]), map))
    assert len(parts) > 2
    assert sum(len(part.samples) for part in parts) < 0.7 * len(frames)
    assert all(min(part.samples) < part.start and max(part.samples) >= part.stop for part in parts[1:-1])


@pytest.mark.slow
def test_object_stationary_for_whole_segment_stays_in_mask(tmp_path):
    clip = make_video(
        256, plate=make_background(size=(48, 64)), side=10, left=lambda t: 3 * (min(t, 55) + max(t - 140, 0))
    )
    report, background, mask = run_separate(tmp_path, clip.frames, parameters=SHORT_SEGMENTS)
    assert len(report["segments"]) == 4
    assert compute_f_measure(mask[64:128], clip.masks[64:128]) > 0.95
    assert compute_background_error(background, clip).max() < 15


@pytest.mark.slow
def test_background_absorbs_permanent_change_and_is_continuous_across_segments(tmp_path):
    clip = make_video(448, plate=make_background(size=(48, 64)), side=10, gain=lambda t: 1 - t / 900)
    clip.frames[50:, 34:46, 5:20] = clip.backgrounds[50:, 34:46, 5:20] = (20, 20, 200)
    _, background, mask = run_separate(tmp_path, clip.frames, parameters=SHORT_SEGMENTS)
    assert np.abs(np.diff(background[:, :28].astype(int), axis=0)).max() <= 4
    assert compute_background_error(background, clip)[320:, 34:46, 5:20].mean() < 5
    assert compute_f_measure(mask[320:], clip.masks[320:]) > 0.9


@pytest.mark.slow
def test_segmenter_handles_pan_starting_at_segment_boundary(tmp_path):
    scene = make_background(size=(96, 260)).astype(np.uint8)
    frames = np.stack([scene[:, x : x + 128] for x in 3 * np.clip(np.arange(110) - 66, 0, None)])
    report, background = run_separate(tmp_path, frames, "background", make_segment_parameters(60))
    assert [(interval["motion"], interval["first_frame"]) for interval in report["camera"]] == [
        ("fixed", 0),
        ("moving", 60),
    ]
    assert np.abs(background - frames.astype(int)).mean() < 1
