"""One video's segments, distributed over a real local cluster."""

import os
import signal
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import rpca_cli
from benchmarks.tuned_runs import run_tuned_separate
from rpca_cli.choices import VIDEO_FORMATS
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.readers.video.seeking import SeekPoint, read_frame_range
from rpca_cli.io.selection import FrameSelection
from rpca_cli.pipeline.engines import offline
from rpca_cli.pipeline.engines.second_pass import SegmentBatch
from rpca_cli.pipeline.gop_scanner import BlockBuilder, GopScanner
from tests import synthetic_surveillance
from tests.synthetic_video import make_background, make_segment_parameters, make_video, write_recording

CLIP = make_video(200, plate=make_background(size=(48, 64)), side=10, gain=lambda t: 1 - t / 900)
SHORT_SEGMENTS = make_segment_parameters(32)
TIMES = [40 * t + 500 * (t > 90) for t in range(200)]


def read_content(path):
    if path.suffix[1:] not in VIDEO_FORMATS:
        return path.read_bytes()
    with av.open(str(path)) as container:
        frames = list(container.decode())
    video_frames = [frame for frame in frames if isinstance(frame, av.VideoFrame)]
    audio_frames = [frame for frame in frames if isinstance(frame, av.AudioFrame)]
    assert bool(audio_frames) == (path.stem in ("background", "removed"))
    return [(frame.time, frame.to_ndarray(format="rgb24")) for frame in video_frames] + [
        (frame.time, frame.to_ndarray()) for frame in audio_frames
    ]


@pytest.mark.parametrize("format", ["mp4", "npy", "tif", "png", "mov", "mkv"])
def test_concatenated_segments_equal_local_result(client, tmp_path, monkeypatch, format):
    video = write_recording(tmp_path / "in.mp4", CLIP.frames, times=TIMES, audio_codec="aac")
    options = {
        "write": "background,mask,plate",
        "format": format,
        "start": "0:00.12",
        "every": 2,
        "region": "0,0,40,48",
    }
    local = run_tuned_separate(video, tmp_path / "here", SHORT_SEGMENTS, **options)
    assert len(local["segments"]) == 3

    killed, second_passes = [], offline.OfflineEngine.iter_second_passes

    def kill_worker(*arguments):
        for number, second_pass in enumerate(second_passes(*arguments)):
            assert min(library["num_threads"] for library in threadpool_info()) == 1
            if number == 2 and format == "mkv":  # Both workers have a segment by now.
                killed.append(next(iter(client.run(os.getpid).values())))
                os.kill(killed[0], signal.SIGKILL)
            yield second_pass

    monkeypatch.setattr(offline.OfflineEngine, "iter_second_passes", kill_worker)
    monkeypatch.setattr(offline.OfflineEngine, "iter_tasks", None)  # No frame is separated in this process.
    remote = run_tuned_separate(
        video, tmp_path / "there", SHORT_SEGMENTS, scheduler=client.scheduler.address, **options
    )
    assert bool(killed) == (format == "mkv")
    assert {**remote, "seconds": 0, "options": 0} == {**local, "seconds": 0, "options": 0}
    for name in set(local["files"]) - {"report.json"}:
        expected, actual = (read_content(tmp_path / side / name) for side in ("here", "there"))
        if name.endswith("mp4"):  # Each part starts with a keyframe, so the compression errors differ.
            for (time, image), (other_time, other_image) in zip(expected, actual, strict=True):
                assert time == other_time
                assert np.abs(image.astype(int) - other_image).mean() < 2.5
        else:
            np.testing.assert_equal(actual, expected)


def test_cluster_removal_with_keep_equals_local_result(client, tmp_path):
    frames = CLIP.frames[:70].copy()
    for t in range(25, 45):
        frames[t, 36:46, 2 * t - 45 : 2 * t - 35] = 20, 20, 240
    video = write_recording(tmp_path / "in.mp4", frames, audio_codec="aac")
    options = {"write": "removed", "keep": 2, "format": "mkv"}
    run_tuned_separate(video, tmp_path / "here", SHORT_SEGMENTS, **options)
    run_tuned_separate(video, tmp_path / "there", SHORT_SEGMENTS, scheduler=client.scheduler.address, **options)
    local, remote = (read_content(tmp_path / side / "removed.mkv") for side in ("here", "there"))
    np.testing.assert_equal(remote, local)
    assert [t for t in range(70) if remote[t][1][..., 1].min() < 40] == list(range(25, 45))


def test_cluster_events_use_every_worker_and_equal_local_tables(client, tmp_path, monkeypatch):
    frames = synthetic_surveillance.make_static_frames()
    # This shot's sample frames stay on the workers.
    frames[171:] = synthetic_surveillance.make_static_frames(seed=1)[171:]
    for first in (30, 112):
        synthetic_surveillance.draw_moving_square(frames, range(first, first + 15))
    video = synthetic_surveillance.write_h264(tmp_path / "in.mp4", frames)
    local = synthetic_surveillance.run_events(video, tmp_path / "here", region="0,0,60,64")
    assert len(local["events.csv"]) == 1 + 2
    assert local["segments"][-1]["first_frame"] == 171

    scan_workers = set()
    record_block = GopScanner._record_block

    def kill_worker(scanner, block, is_demuxed):
        """Kill a worker once the first block has returned, when both have others in flight."""
        assert is_demuxed
        if block.start == 0:
            scan_workers.update(
                worker for worker, tasks in client.run(count_tasks).items() if tasks > initial_counts[worker]
            )
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        record_block(scanner, block, is_demuxed)

    def count_tasks(dask_worker):
        return dask_worker.state.executed_count + len(dask_worker.state.executing)

    initial_counts = client.run(count_tasks)
    monkeypatch.setattr(GopScanner, "_record_block", kill_worker)
    monkeypatch.setattr(BlockBuilder, "_scan_frame", None)  # This process scans no frame.
    monkeypatch.setattr(SegmentBatch, "iter_results", None)  # It separates none either.
    address = client.scheduler.address
    assert synthetic_surveillance.run_events(video, tmp_path / "there", region="0,0,60,64", scheduler=address) == local
    assert len(scan_workers) == 2
    for image in (tmp_path / "here/review").iterdir():
        assert (tmp_path / "there/review" / image.name).read_bytes() == image.read_bytes()


def test_short_quiet_video_gets_empty_scene_image(client, tmp_path):
    """Most of its sample frames stay on the workers."""
    frames = synthetic_surveillance.make_static_frames()[:20]
    video = synthetic_surveillance.write_h264(tmp_path / "in.mp4", frames)
    report = rpca_cli.events(video, tmp_path / "out", scheduler=client.scheduler.address)
    assert report["events"]["count"] == 0
    scene = cv2.imread(str(tmp_path / "out/review/scene.jpg"))[..., ::-1]
    assert np.abs(scene - frames[0]).mean() < 5


@pytest.mark.parametrize(("extension", "seeks"), [("mp4", True), ("mkv", True), ("ts", False)])
def test_frame_range_is_reread_by_seek_points(tmp_path, extension, seeks):
    video = write_recording(tmp_path / f"in.{extension}", CLIP.frames[:60])
    with open_source(group_inputs([str(video)])[0], FrameSelection()) as source:
        frames = list(source.iter_frames())[37:50]
        seek_points = list(map(SeekPoint.from_frame, frames))
        invalid_points = [*seek_points[:5], *(SeekPoint(Fraction(0), point.pts, 0) for point in seek_points[5:])]
        assert list(map(SeekPoint.from_frame, read_frame_range(source, 37, invalid_points))) == seek_points
        if seeks:
            source.iter_frames = None
        for actual_frame, frame in zip(read_frame_range(source, 37, seek_points), frames, strict=True):
            assert np.array_equal(actual_frame.get_pixels(), frame.get_pixels())
