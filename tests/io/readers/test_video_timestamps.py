"""Frame rates, timestamp normalization and --fps."""

from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile

from rpca_cli.errors import UsageError
from rpca_cli.io.selection import FrameSelection


def read_frame_times(path):
    """Return the presentation times in seconds of the video at `path`, decoded directly with PyAV."""
    with av.open(path) as container:
        return [frame.time for frame in container.decode(video=0)]


@pytest.mark.parametrize(
    ("name", "codec", "rate", "kwargs"),
    [
        ("a.h264", "libx264", 7, {}),
        ("a.h264", "libx264", Fraction(60000, 1001), {}),
        ("a.hevc", "libx265", 12, {}),
        ("a.m2v", "mpeg2video", 50, {"max_b_frames": 2}),
        ("a.m1v", "mpeg1video", 30, {}),
        ("a.m4v", "mpeg4", 10, {"format": "m4v"}),
    ],
)
def test_elementary_streams_use_declared_frame_rate(
    encode_video, make_frames, open_input, copy_source, name, codec, rate, kwargs
):
    source = open_input(encode_video(name, make_frames(12), codec, rate=rate, **kwargs))
    assert (source.frame_rate, source.frame_count, source.warnings) == (rate, 12, [])
    assert read_frame_times(copy_source(source, "mp4")) == pytest.approx(np.arange(12) / float(rate), abs=1e-4)


def test_stream_without_frame_rate_warns(encode_video, make_frames, open_input):
    path = encode_video("a.mjpeg", make_frames(), "mjpeg", "yuvj420p")
    assert "--fps" in open_input(path).warnings[0]
    assert open_input(path, fps=5).warnings == []


@pytest.mark.parametrize("format", ["mp4", "mkv"])
@pytest.mark.parametrize(
    ("name", "seconds"),
    [("a.ts", 3), ("a.ts", 95_443), ("a.flv", 50_000), ("a.asf", 900), ("a.mp4", 7200), ("a.mkv", 1.7e9)],
)
def test_recorder_clock_offset_is_removed(encode_video, make_frames, open_input, copy_source, name, seconds, format):
    times = np.array([0, 40, 80, 200, 240, 800, 840, 880])  # The second case crosses the 33-bit pts wraparound.
    codec = "wmv2" if name == "a.asf" else "libx264"
    source = open_input(encode_video(name, make_frames(), codec, times=(int(1000 * seconds) + times).tolist()))
    assert source.frame_count == 8
    assert read_frame_times(copy_source(source, format)) == pytest.approx(times / 1000)


@pytest.mark.parametrize(
    ("name", "jump", "is_preserved"),
    [("a.ts", 5, True), ("a.ts", 4000, False), ("a.mkv", 4000, True), ("a.mkv", 1_700_000_000, False)],
)
def test_short_gap_is_preserved_and_discontinuity_is_removed(
    encode_video, make_frames, open_input, copy_source, name, jump, is_preserved
):
    times = [40 * index + 1000 * jump * (index >= 50) for index in range(60)]
    source = open_input(encode_video(name, make_frames(60), times=times, options={"bf": "0"}))
    assert read_frame_times(copy_source(source, "mp4"))[-1] == pytest.approx(59 * 0.04 + jump * is_preserved, abs=0.05)
    assert ["timestamps jump" in warning for warning in source.warnings] == [True] * (not is_preserved)


@pytest.mark.parametrize(("fps", "rate"), [(10, 10), ("30000/1001", 30000 / 1001), ("0.5", 0.5)])
@pytest.mark.parametrize("kind", ["mkv", "tif", "npy"])
def test_fps_overrides_input_timing(encode_video, make_frames, tmp_path, open_input, copy_source, kind, fps, rate):
    encode_video("a.mkv", make_frames(6), times=[5000, 5040, 5050, 5300, 5333, 7000])
    tifffile.imwrite(tmp_path / "a.tif", make_frames(6), imagej=True, metadata={"axes": "TYXS", "finterval": 9})
    np.save(tmp_path / "a.npy", make_frames(6))
    source = open_input(tmp_path / f"a.{kind}", fps=fps, every=2)
    assert read_frame_times(copy_source(source, "mp4")) == pytest.approx(np.array([0, 2, 4]) / rate)
    with tifffile.TiffFile(copy_source(source, "tif")) as tiff:
        assert tiff.imagej_metadata["finterval"] == pytest.approx(2 / rate)


@pytest.mark.parametrize("fps", [0, -1, "fast", "1/0", float("nan"), float("inf"), 1e12, [25]])
def test_invalid_fps_is_rejected(fps):
    with pytest.raises(UsageError, match="--fps"):
        FrameSelection(fps=fps)


def test_imagej_playback_fps_is_not_used_as_frame_rate(tmp_path, make_frames, open_input, copy_source):
    tifffile.imwrite(tmp_path / "a.tif", make_frames(), imagej=True, metadata={"axes": "TYXS", "fps": 7})
    source = open_input(tmp_path / "a.tif")
    with tifffile.TiffFile(copy_source(source, "tif")) as tiff:
        assert (source.frame_rate, tiff.imagej_metadata.get("finterval"), tiff.imagej_metadata["fps"]) == (
            None,
            None,
            7,
        )


@pytest.mark.parametrize("format", ["mp4", "mkv"])
@pytest.mark.parametrize("interval", [3600, 3600.0173, 3599.99987, 86400.37, 7 * 86400])
def test_time_lapse_intervals_are_preserved_in_video(tmp_path, make_frames, open_input, copy_source, interval, format):
    metadata = {"axes": "TYXS", "finterval": interval}
    tifffile.imwrite(tmp_path / "a.tif", make_frames(100, 16, 16), imagej=True, metadata=metadata)
    source = open_input(tmp_path / "a.tif")
    assert read_frame_times(copy_source(source, format)) == pytest.approx(interval * np.arange(100), rel=1e-6)
    assert "--fps" in source.warnings[0]
