"""Tests of `--live`: output while the input pipe is open, and the results published after a signal."""

import io
import json
import os
import signal
import subprocess
import threading
from contextlib import contextmanager, suppress

import av
import numpy as np
import pytest

import rpca_cli
from rpca_cli.io.readers.factory import open_live_source
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.runtime.progress import Progress
from tests.synthetic_video import COMMAND, make_event_frames, write_recording

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs FIFOs and signals")


@pytest.fixture(scope="module")
def stream_bytes(tmp_path_factory):
    """MPEG-TS bytes with one event from 5 to 6 s, and another that starts at 8 s and is in progress at the end."""
    frames = make_event_frames()
    frames = np.concatenate([*[frames[:10]] * 4, frames[:54]])
    return write_recording(tmp_path_factory.mktemp("live") / "camera.ts", frames).read_bytes()


@contextmanager
def start_live_process(data, *arguments):
    """Run the command with `data` on a standard input that stays open. Kill it after a timeout of 180 s."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *map(str, arguments), "-", "--live"], bufsize=0, **pipes) as process:
        watchdog = threading.Timer(180, process.kill)
        watchdog.start()
        threading.Thread(target=process.stdin.write, args=[data], daemon=True).start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


@contextmanager
def create_fifo(directory, data):
    os.mkfifo(path := directory / "fifo")

    def write_data():
        with suppress(BrokenPipeError):
            path.write_bytes(data)

    (writer_thread := threading.Thread(target=write_data, daemon=True)).start()
    yield path
    writer_thread.join()


@pytest.mark.slow
def test_live_events_are_printed_while_pipe_is_open_and_end_on_sigint(stream_bytes):
    with start_live_process(stream_bytes, "events", "-o", "-", "--pad", 0, "--merge", 1) as process:
        lines = [json.loads(process.stdout.readline()) for _ in range(3)]
        process.send_signal(signal.SIGINT)
        lines += map(json.loads, process.stdout)
        assert process.wait() == 130
    assert [(line["state"], line["start"]) for line in lines] == [
        (state, start) for start in (5, 8) for state in ("started", "ended")
    ]


@pytest.mark.parametrize(("name", "codec"), [("mask", "ffv1"), ("foreground", "h264")])
@pytest.mark.slow
def test_live_separate_streams_video_while_pipe_is_open(stream_bytes, name, codec):
    with start_live_process(stream_bytes, "separate", "-o", "-", "--write", name) as process:
        output_bytes, frame_count = b"", 0
        while frame_count < 86:
            chunk = process.stdout.read(1 << 16)
            assert chunk
            output_bytes += chunk
            with suppress(av.FFmpegError), av.open(io.BytesIO(output_bytes)) as container:
                frame_count = sum(packet.size > 0 for packet in container.demux())
                actual_codec = container.streams[0].codec_context.name
    assert actual_codec == codec


def test_sigterm_publishes_partial_result(stream_bytes, tmp_path):
    class TerminatingProgress(Progress):
        def track_frames(self, frames, label, total):
            for index, frame in enumerate(frames):
                if label == "events" and index == 65:
                    signal.raise_signal(signal.SIGTERM)
                yield frame

    (path := tmp_path / "camera.ts").write_bytes(stream_bytes)
    report = rpca_cli.events(path, tmp_path / "out", live=True, threads=1, progress=TerminatingProgress())
    assert report["interrupted"]
    assert 65 <= report["input"]["frames"] < 94
    assert (tmp_path / "out/events.csv").read_text().splitlines()[1].startswith("1,4.0,")
    with pytest.raises(rpca_cli.InputError, match="was interrupted"):
        rpca_cli.events(path, tmp_path / "out", live=True, skip_existing=True)


def test_live_run_publishes_to_new_directory_on_output_conflict(tmp_path):
    class ConflictingProgress(Progress):
        def track_frames(self, frames, label, total):
            for index, frame in enumerate(frames):
                if index == 25:
                    (tmp_path / "out").mkdir()
                    (tmp_path / "out/events.csv").write_text("written by another process")
                    signal.raise_signal(signal.SIGINT)
                yield frame

    np.save(path := tmp_path / "a.npy", make_event_frames())
    report = rpca_cli.events(
        path, tmp_path / "out", live=True, clips=True, fps=10, threads=1, progress=ConflictingProgress()
    )
    assert (report["interrupted"], report["events"]["count"]) == (True, 1)
    assert str(tmp_path / "out-2") in report["warnings"][-1]
    assert report == json.loads((tmp_path / "out-2/report.json").read_text())
    assert "clips/001.mp4" in report["files"]
    assert (tmp_path / "out/events.csv").read_text() == "written by another process"


def test_live_source_reads_corrupt_fifo_without_temporary_file(stream_bytes, tmp_path, monkeypatch):
    monkeypatch.delattr("tempfile.TemporaryFile")
    monkeypatch.setattr("rpca_cli.io.readers.video.source._MAX_BACKLOG_SECONDS", -1)
    damage_offset = len(stream_bytes) // 376 * 188
    with (
        create_fifo(tmp_path, stream_bytes[:damage_offset] + stream_bytes[damage_offset + 376 :]) as path,
        open_live_source(InputSpec("fifo", "fifo", (path,)), FrameSelection(), 1, threading.Event()) as source,
    ):
        times = [frame.time for frame in source.iter_frames()]
    assert len(times) >= 92
    assert float(times[-1]) == 9.3
    assert source.damaged_frame_count
    assert any("no frame is dropped" in warning for warning in source.warnings)


@pytest.mark.parametrize(("data", "message"), [(b"", "is empty"), (b"text" * 999, "send MPEG-TS")])
def test_live_run_rejects_pipe_without_video(data, message, tmp_path):
    with create_fifo(tmp_path, data) as path, pytest.raises(rpca_cli.InputError, match=message):
        rpca_cli.events(path, tmp_path / "out", live=True)
    assert not (tmp_path / "out").exists()


def test_live_run_rejects_options_that_need_entire_input():
    with pytest.raises(rpca_cli.UsageError, match="exact=True needs every frame"):
        rpca_cli.separate("-", live=True, exact=True)
    with pytest.raises(rpca_cli.UsageError, match="record it first"):
        rpca_cli.events("-", live=True, clips=True)
