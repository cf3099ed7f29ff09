"""Frame selection with timecodes for `--start` and `--end`."""

import os
import threading

import numpy as np
import pytest

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_live_source
from rpca_cli.io.selection import FrameSelection

TIMES_MS = [500, 540, 580, 1500, 1540, 2500, 2540, 2580, 61500, 61540]


def read_frame_numbers(source):
    """Recover the frame numbers from the `make_frames` brightness, and check them against the resolved selection."""
    selected_numbers = source.selection.get_indices()
    frame_numbers = [round((int(frame.get_pixels()[-1, -1, 2]) - 90) / 8) for frame in source.iter_frames()]
    assert frame_numbers == list(selected_numbers[: len(frame_numbers)])
    return frame_numbers


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"start": "0:01", "end": "0:02.04"}, [3, 4, 5]),
        ({"start": "0:00.1", "every": 3}, [3, 6, 9]),
        ({"start": 6, "end": "0:01:01.01"}, [6, 7, 8]),
        ({"start": "0:02", "end": 7}, [5, 6]),
        ({"start": "0:01", "end": "0:02", "fps": 2}, [2, 3]),
    ],
)
def test_timecodes_use_video_timestamps_relative_to_first_frame(
    encode_video, make_frames, open_input, selection, expected
):
    source = open_input(encode_video("a.mkv", make_frames(10), times=TIMES_MS), **selection)
    assert read_frame_numbers(source) == read_frame_numbers(source) == expected


def test_timecodes_span_joined_parts(encode_video, make_frames, open_input):
    parts = encode_video("1.mp4", make_frames(10)[:5], rate=5), encode_video("2.mp4", make_frames(10)[5:], rate=1)
    assert read_frame_numbers(open_input(*parts, join=True, start="0:00.8", end="0:03")) == [4, 5, 6]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a FIFO")
def test_live_pipe_accepts_timecodes(encode_video, make_frames, tmp_path):
    data = encode_video("a.ts", make_frames(10), rate=5).read_bytes()
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[data], daemon=True).start()
    (input_spec,) = group_inputs([str(tmp_path / "pipe")], False)
    with open_live_source(input_spec, FrameSelection(start="0:01", end="0:01.6"), 1, threading.Event()) as source:
        assert read_frame_numbers(source) == [5, 6, 7]


def test_timecodes_on_stack_without_frame_rate_warn(tmp_path, make_frames, open_input):
    np.save(tmp_path / "a.npy", make_frames(10))
    timed = open_input(tmp_path / "a.npy", start="0:01", end="0:02.1", fps=2)
    assert (read_frame_numbers(timed), timed.warnings) == ([2, 3, 4], [])
    untimed = open_input(tmp_path / "a.npy", start="0:00.28")
    assert read_frame_numbers(untimed) == [7, 8, 9]
    assert "assume 25 frames per second" in untimed.warnings[0]


def test_start_past_end_of_input_reports_duration(encode_video, make_frames, read_frames):
    with pytest.raises(InputError, match=r"it has 10 frames \(0.4 s\), so give an earlier --start"):
        read_frames(encode_video("a.mp4", make_frames(10)), start="1:00")


@pytest.mark.parametrize("start", ["1.5", "30s", "1:75", "-0:05", "1:61:00", "0:", 1.5])
def test_invalid_timecode_error_gives_example(start):
    with pytest.raises(UsageError, match="such as 0:30"):
        FrameSelection(start=start)


def test_end_timecode_must_follow_start():
    with pytest.raises(UsageError, match="--end must be above --start"):
        FrameSelection(start="1:00:00", end="59:59.9")
