"""The motion gate skips quiet frames in `events`. The results must equal those of separating every frame."""

from dataclasses import dataclass, field, replace

import av
import cv2
import numpy as np
import pytest

from rpca_cli.errors import InputError
from rpca_cli.io.readers.video.gop import _GopDecoder
from rpca_cli.pipeline import memory_planning
from rpca_cli.pipeline.engines.second_pass import SegmentBatch
from rpca_cli.pipeline.motion_gate import MotionGateStage
from tests.synthetic_surveillance import (
    FRAME_COUNT,
    SPARSE_SAMPLING,
    draw_moving_square,
    make_static_frames,
    run_events,
    write_h264,
)

# Neither motion nor a large packet prevents skipping, as if every object were faint.
ALWAYS_SKIPPING = replace(
    SPARSE_SAMPLING,
    motion_gate=replace(SPARSE_SAMPLING.motion_gate, motion_threshold=np.inf, max_packet_size_ratio=np.inf),
)


@dataclass
class WorkLog:
    separated: set[int] = field(default_factory=set)  # Frame indices.
    decoded_count: int = 0  # Frames decoded by GOP.


@pytest.fixture
def compare_with_ungated(tmp_path, monkeypatch):
    """A function that asserts equal results with and without the gate, and returns them with the gated work."""

    def compare_runs(videos, **options):
        with monkeypatch.context() as patch:
            patch.setattr(MotionGateStage, "try_create", lambda *_: None)
            expected = run_events(videos, tmp_path / "ungated", **options)

        work = WorkLog()
        iter_results = SegmentBatch.iter_results
        decode = _GopDecoder.decode_packets

        def record_batch(batch):
            work.separated.update(range(batch.start, batch.start + len(batch.frames)))
            return iter_results(batch)

        def count_decoded(*arguments):
            for av_frame in decode(*arguments):
                work.decoded_count += 1
                yield av_frame

        monkeypatch.setattr(SegmentBatch, "iter_results", record_batch)
        monkeypatch.setattr(_GopDecoder, "decode_packets", count_decoded)
        assert run_events(videos, tmp_path / "gated", **options) == expected
        return expected, work

    return compare_runs


def get_frames_with_objects(results):
    return {int(line.split(",")[0]) for line in results["objects.csv"][1:]}


@pytest.fixture(scope="module")
def single_event_frames():
    frames = make_static_frames()
    draw_moving_square(frames, range(132, 144))
    return frames


@pytest.mark.slow
def test_gate_passes_small_brief_slow_and_faint_objects(compare_with_ungated, tmp_path):
    frames = make_static_frames()
    draw_moving_square(frames, range(12, 28), side=4)
    draw_moving_square(frames, range(57, 64))  # Between two keyframes.
    draw_moving_square(frames, range(105, 125), speed=0.1, top=40)
    draw_moving_square(frames, range(161, 178), color=frames[0].mean(axis=(0, 1)) + np.array([-25, 0, 25]))
    results, work = compare_with_ungated(write_h264(tmp_path / "in.mp4", frames))
    assert {20, 60, 115, 170} <= get_frames_with_objects(results)
    assert len(work.separated) <= 120


@pytest.mark.parametrize("b_frames", ["3", "0"])
@pytest.mark.slow
def test_quiet_frames_are_not_separated(compare_with_ungated, tmp_path, single_event_frames, b_frames):
    results, work = compare_with_ungated(write_h264(tmp_path / "in.mp4", single_event_frames, bf=b_frames))
    assert get_frames_with_objects(results) == set(range(132, 144))
    assert work.separated == set(range(130, 150))
    assert work.decoded_count < (1 if b_frames == "3" else 1.2) * FRAME_COUNT
    scene = cv2.imread(str(tmp_path / "gated/review/scene.jpg"))[..., ::-1]
    assert np.abs(scene - single_event_frames[0]).mean() < 5


@pytest.mark.parametrize("options", [{"min_duration": 0.05}, {"min_duration": 0}, {"objects": 1}], ids=str)
@pytest.mark.slow
def test_frame_skipping_keeps_shortest_valid_objects(compare_with_ungated, tmp_path, options):
    frames = make_static_frames()
    length = 2 if options.get("min_duration") else 1
    start_indices = {15, 36, 59, 83, 112, 169}  # At various positions among the B-frames and in their blocks.
    for start in start_indices:
        draw_moving_square(frames, range(start, start + length))
    results, _ = compare_with_ungated(write_h264(tmp_path / "in.mp4", frames), parameters=ALWAYS_SKIPPING, **options)
    assert start_indices <= get_frames_with_objects(results)


@pytest.mark.slow
def test_gate_handles_noise_illumination_change_and_shot_boundary(compare_with_ungated, tmp_path):
    frames = make_static_frames(noise_sigma=5)
    frames[50:] *= np.linspace(1, 0.7, FRAME_COUNT - 50, dtype=np.float32)[:, None, None, None]
    frames[83:] *= 0.8
    frames[161:] = make_static_frames(noise_sigma=5, seed=1)[161:]
    draw_moving_square(frames, range(75, 90))
    draw_moving_square(frames, range(180, 190))
    results, _ = compare_with_ungated(write_h264(tmp_path / "in.mp4", frames, crf="24"))
    assert {85, 185} <= get_frames_with_objects(results)
    assert results["segments"][-1]["first_frame"] == 161


@pytest.mark.slow
def test_gate_handles_flash_and_onset_of_camera_motion(compare_with_ungated, tmp_path, single_event_frames):
    frames = single_event_frames.copy()
    frames[15] = 255  # On a B-frame, whose packet size reveals it.
    for t in range(165, FRAME_COUNT):
        frames[t] = np.roll(frames[t], (t - 165) // 2, axis=1)
    results, work = compare_with_ungated(write_h264(tmp_path / "in.mp4", frames))
    assert results["camera"][-1]["motion"] == "moving"
    assert work.separated & set(range(100)) == set(range(10, 20))


@pytest.mark.slow
def test_object_stationary_for_a_whole_segment_is_detected(compare_with_ungated, tmp_path):
    """Ghost removal changes that segment's plate after the gate has found its blocks quiet."""
    frames = make_static_frames()
    draw_moving_square(frames, range(103), speed=0, side=16)
    results, _ = compare_with_ungated(write_h264(tmp_path / "in.mp4", frames))
    assert 50 in get_frames_with_objects(results)


@pytest.mark.slow
def test_gate_handles_joined_variable_rate_files_without_cache(
    compare_with_ungated, tmp_path, single_event_frames, monkeypatch
):
    monkeypatch.setattr(memory_planning, "_SHORT_CLIP_CACHE_BYTES", 0)
    frames = single_event_frames.copy()
    draw_moving_square(frames, [36])  # It lasts for half a second.
    times = [40 * t + 500 * (t > 36) for t in range(75)]
    videos = [write_h264(tmp_path / "a.mkv", frames[:75], times=times), write_h264(tmp_path / "b.ts", frames[75:])]
    selection = {"join": True, "start": "0:00.5", "end": 190, "region": "0,0,60,64"}
    results, work = compare_with_ungated(videos, parameters=ALWAYS_SKIPPING, **selection)
    assert {36, 140} <= get_frames_with_objects(results)
    assert len(work.separated) <= 40


def test_gate_handles_single_gop_and_ignored_timestamp(compare_with_ungated, tmp_path, single_event_frames):
    frames = single_event_frames.copy()
    frames[:, 52:60, 68:84] = np.random.default_rng(0).uniform(0, 255, (FRAME_COUNT, 1, 1, 1))
    ignore_mask = np.zeros(frames.shape[1:3], np.uint8)
    ignore_mask[49:63, 65:87] = 255
    cv2.imwrite(str(tmp_path / "clock.png"), ignore_mask)
    video = write_h264(tmp_path / "in.mp4", frames, g="1000")
    results, work = compare_with_ungated(video, every=2, ignore=tmp_path / "clock.png", gray=True)
    assert 140 in get_frames_with_objects(results)
    assert work.separated == set(range(60, 80))


@pytest.mark.slow
def test_gate_handles_damaged_packet(compare_with_ungated, tmp_path, single_event_frames):
    video = write_h264(tmp_path / "in.mp4", single_event_frames)
    with av.open(str(video)) as container:
        offset, size = [(packet.pos, packet.size) for packet in container.demux(video=0)][75]
    data = video.read_bytes()
    video.write_bytes(data[: offset + size // 2] + bytes(size - size // 2) + data[offset + size :])
    with pytest.raises(InputError, match="damaged near frame 7"):
        run_events(video, tmp_path / "refused")
    results, _ = compare_with_ungated(video, allow_damaged=True)
    assert results["input"]["damaged_frames"]
    assert 140 in get_frames_with_objects(results)
