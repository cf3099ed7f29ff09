"""Tests that clips contain the input's frames and audio for the requested time ranges."""

import errno
import threading
from fractions import Fraction

import av
import numpy as np
import pytest

from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_live_source, open_source
from rpca_cli.io.readers.video.container import to_fraction
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.writers.clips import write_clips
from rpca_cli.io.writers.remux import Remuxer
from rpca_cli.io.writers.video import Mp4Sink
from tests.io.recordings import (
    TAGS,
    assert_only_track_tags_kept,
    measure_tone_amplitudes,
    set_edit_list,
    write_aac_format_change,
    write_tone_recording,
)
from tests.synthetic_video import write_recording

FRAME_RANGES = [(13, 27), (28, 33), (45, 60)]  # (start, stop) frame indices.


def make_ramp_frames(first_index=0, frame_count=60, size=(32, 48)):
    """Return uniform frames whose intensity is 4 times the frame index."""
    return np.stack([np.full((*size, 3), 4 * (first_index + t), np.uint8) for t in range(frame_count)])


def extract_clips(paths, directory, frame_ranges=FRAME_RANGES, **selection):
    """Write clips, and return the (file name, frame indices, audio samples) of each and the warnings."""
    with open_source(
        group_inputs(list(map(str, paths)), join=len(paths) > 1)[0], FrameSelection(**selection)
    ) as source:
        times = [frame.time - source.start_time for frame in source.iter_frames()]
        times.append(times[-1] + Fraction(1, 10))
        write_clips(
            source, [(times[start], times[stop]) for start, stop in frame_ranges], directory / "clips", 1, lambda: None
        )
    return [read_clip(path) for path in sorted((directory / "clips").iterdir())], source.warnings


def read_clip(path):
    with av.open(str(path)) as container:
        frame_indices = [round(frame.to_ndarray(format="rgb24").mean() / 4) for frame in container.decode(video=0)]
    with av.open(str(path)) as container:
        samples = [frame.to_ndarray()[0] for frame in container.decode(audio=0)] if container.streams.audio else []
    return path.name, frame_indices, np.concatenate(samples or [[]])


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
@pytest.mark.parametrize("variable_rate", [False, True])
def test_copied_clip_starts_at_requested_frame_with_audio(name, variable_rate, tmp_path):
    times = np.cumsum([0, *[50, 150] * 30]).tolist() if variable_rate else list(range(0, 6100, 100))
    clips, warnings = extract_clips(
        [write_recording(tmp_path / name, make_ramp_frames(), times=times, audio_codec="aac")], tmp_path
    )
    assert not warnings
    for number, ((name, frames, samples), (start, stop)) in enumerate(zip(clips, FRAME_RANGES, strict=True), 1):
        assert name == f"00{number}.mp4"
        assert frames[: stop - start] == list(range(start, stop))
        assert len(frames) <= stop - start + 2
        assert len(samples) / 16000 == pytest.approx((times[stop] - times[start]) / 1000, abs=0.15)
        assert np.abs(samples[800:3200]).max() == pytest.approx((times[start] + 200) / 10000, abs=0.03)


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "pcm_s16le"), ("a.avi", "pcm_s16le"), ("a.mov", "pcm_alaw")])
def test_clip_keeps_input_container_if_mp4_lacks_audio_codec(name, codec, tmp_path):
    frame_ranges = [(13, 27), (32, 37), (45, 60)]  # Near enough to a keyframe for a stream copy.
    path = write_recording(tmp_path / name, make_ramp_frames(), audio_codec=codec)
    clips, _ = extract_clips([path], tmp_path, frame_ranges)
    for (clip, frames, samples), (start, stop) in zip(clips, frame_ranges, strict=True):
        assert clip[3:] == name[1:]
        assert set(range(start, stop)) <= set(frames) <= set(range(start - 10, stop + 8))
        assert len(samples) >= 1600 * (stop - start - 1)


@pytest.mark.parametrize("kind", ["mp4", "ts", "concatenated ts"])
def test_clip_spans_boundary_between_parts(kind, tmp_path):
    paths = [
        write_recording(tmp_path / f"{index}.{kind.split()[-1]}", make_ramp_frames(20 * index, 20), audio_codec="aac")
        for index in range(3)
    ]
    if kind == "concatenated ts":  # The timestamps restart in each part.
        (tmp_path / "all.ts").write_bytes(b"".join(path.read_bytes() for path in paths))
        paths = [tmp_path / "all.ts"]
    for (_, frames, samples), (start, stop) in zip(extract_clips(paths, tmp_path)[0], FRAME_RANGES, strict=True):
        assert frames[: stop - start] == list(range(start, stop))
        assert len(samples) / 1600 == pytest.approx(stop - start, abs=2)


def test_clip_is_split_where_codec_parameters_change(tmp_path):
    paths = [
        write_recording(tmp_path / "1.mp4", make_ramp_frames(0, 20)),
        write_recording(tmp_path / "2.mp4", make_ramp_frames(20, 20, (16, 24))),
    ]
    clips = {name: frames for name, frames, _ in extract_clips(paths, tmp_path, [(13, 40)])[0]}
    assert clips == {"001.mp4": list(range(13, 20)), "001-2.mp4": list(range(20, 40))}


@pytest.mark.parametrize("name", ["a.npy", "a.h264", "a.mp4"])
def test_clip_is_encoded_if_stream_copy_is_impossible(name, tmp_path):
    path, is_retimed = tmp_path / name, name == "a.mp4"
    np.save(path, make_ramp_frames()) if name == "a.npy" else write_recording(
        path, make_ramp_frames(), audio_codec="aac" if is_retimed else None
    )
    clips, warnings = extract_clips([path], tmp_path, fps=5 if is_retimed else None)
    assert [frames for _, frames, _ in clips] == [list(range(start, stop)) for start, stop in FRAME_RANGES]
    assert any("re-encoded without audio" in warning for warning in warnings) == is_retimed


def read_video_stream(path):
    """Return the codec tag, the sample aspect ratio and the RGB frames of the video at `path`."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(stream)]
        return stream.codec_context.codec_tag, to_fraction(stream.sample_aspect_ratio), frames


def write_single_clip(source, directory):
    write_clips(source, [(Fraction(0), Fraction(1))], directory / "clips", 1, lambda: None)
    assert not source.warnings
    (path,) = (directory / "clips").iterdir()
    return path


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "tag"),
    [
        ("a.avi", "rawvideo", "gray", "Y800"),
        ("a.avi", "rawvideo", "yuyv422", "YUY2"),
        ("a.avi", "rawvideo", "bgr24", None),
        ("a.avi", "utvideo", "yuv422p", None),
        ("a.avi", "utvideo", "gbrp", None),
        ("a.mkv", "rawvideo", "gray", "Y800"),
        ("a.mov", "prores_ks", "yuv444p10le", None),
        ("a.mov", "libx265", "yuv420p", "hvc1"),
    ],
)
def test_copied_clip_preserves_codec_tag_and_frames(
    name, codec, pixel_format, tag, encode_video, make_frames, open_input, tmp_path
):
    options = {"x265-params": "log-level=none"} if codec == "libx265" else {}
    path = encode_video(
        name, make_frames(4), codec, pixel_format, options=options, **({"codec_tag": tag} if tag else {})
    )
    tag, _, frames = read_video_stream(path)
    copied_tag, _, copied_frames = read_video_stream(write_single_clip(open_input(path), tmp_path))
    assert copied_tag == tag
    assert np.array_equal(copied_frames, frames)


def test_clip_preserves_container_sample_aspect_ratio(encode_video, make_frames, open_input, tmp_path):
    mov = encode_video("a.mov", make_frames(4), "qtrle", "rgb24", sample_aspect_ratio=Fraction(4, 3))
    y4m = tmp_path / "a.y4m"
    y4m.write_bytes(b"YUV4MPEG2 W16 H16 F25:1 Ip A4:3 C420jpeg\n" + 3 * (b"FRAME\n" + bytes(range(128)) * 3))
    for path in (mov, y4m):
        (directory := tmp_path / path.suffix[1:]).mkdir()
        assert read_video_stream(write_single_clip(open_input(path), directory))[1] == Fraction(4, 3)


def test_clip_transcodes_unsupported_audio_codec(tmp_path):
    clips, warnings = extract_clips(
        [write_recording(tmp_path / "a.nut", make_ramp_frames(), audio_codec="g722")], tmp_path
    )
    assert not warnings
    for (name, frames, samples), (start, stop) in zip(clips, FRAME_RANGES, strict=True):
        assert name.endswith(".mp4")
        assert frames[: stop - start] == list(range(start, stop))
        assert len(samples) / 1600 == pytest.approx(stop - start, abs=2)
        assert np.abs(samples[800:3200]).max() == pytest.approx((start + 2) / 100, abs=0.03)


def open_without_edit_list(path):
    return av.open(str(path), container_options={"ignore_editlist": "1"} if path.suffix == ".mp4" else {})


def count_stored_frames(path):
    with open_without_edit_list(path) as container:
        return sum(packet.size > 0 for packet in container.demux(video=0))


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "aac"), ("a.ts", "aac"), ("a.mkv", "pcm_s16le")])
def test_clip_stores_at_most_one_second_outside_its_range(name, codec, tmp_path):
    path = write_tone_recording(tmp_path / name, 60, (codec, 16000, "mono", 0.2), gop_size=100)
    frame_ranges = [(5, 12), *FRAME_RANGES]
    clips, warnings = extract_clips([path], tmp_path, frame_ranges)
    assert not warnings
    for (name, frames, _), (start, stop) in zip(clips, frame_ranges, strict=True):
        clip_path = tmp_path / "clips" / name
        assert set(range(start, stop)) <= set(frames)
        assert count_stored_frames(clip_path) <= stop - start + 10
        with open_without_edit_list(clip_path) as container:
            assert sum(frame.samples for frame in container.decode(audio=0)) <= 1600 * (stop - start + 10)
        assert measure_tone_amplitudes(clip_path, 0.1, (stop - start - 1) / 10)[0, 0] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("codec", ["aac", "pcm_s16le"])
def test_encoded_clip_has_synchronized_audio(codec, tmp_path, monkeypatch):
    inject_error(monkeypatch, Remuxer, "add_packet", ValueError(), lambda _: True)
    clips, _ = extract_clips([write_recording(tmp_path / "a.mov", make_ramp_frames(), audio_codec=codec)], tmp_path)
    for (_, frames, samples), (start, stop) in zip(clips, FRAME_RANGES, strict=True):
        assert frames == list(range(start, stop))
        assert len(samples) / 1600 == pytest.approx(stop - start, abs=1)
        assert np.abs(samples[1600:3200]).max() == pytest.approx((start + 2) / 100, abs=0.012)


def test_encoded_clip_audio_ends_with_event_at_low_average_frame_rate(tmp_path, monkeypatch):
    inject_error(monkeypatch, Remuxer, "add_packet", ValueError(), lambda _: True)
    times = [*range(0, 3000, 100), *range(3000, 153_000, 5000)]
    path = write_recording(tmp_path / "a.mp4", make_ramp_frames(), times=times, audio_codec="aac")
    ((_, _, samples),), _ = extract_clips([path], tmp_path, [(13, 20)])
    assert len(samples) / 1600 == pytest.approx(7, abs=1)


def test_encoded_clip_ignores_analysis_options(tmp_path):
    path = write_tone_recording(tmp_path / "a.mp4", 40, gop_size=100)
    clips, _ = extract_clips([path], tmp_path, [(10, 15)], every=2, scale=0.5, gray=True)
    assert clips[0][1] == list(range(20, 30))
    assert read_video_stream(tmp_path / "clips/001.mp4")[2][0].shape == (32, 32, 3)


@pytest.mark.parametrize(
    ("pixel_format", "tags"),
    [("yuv420p10le", (9, 9, 18, 1)), ("yuv420p10le", (1, 1, 1, 1)), ("yuv420p", (6, 6, 6, 2))],
)
def test_encoded_clip_keeps_bit_depth_and_color_tags(pixel_format, tags, encode_video, make_frames, tmp_path):
    names = "colorspace", "color_primaries", "color_trc", "color_range"
    options = {"g": "100", "sc_threshold": "0"}
    path = encode_video(
        "a.mp4", make_frames(20), pix_fmt=pixel_format, rate=10, options=options, **dict(zip(names, tags, strict=True))
    )
    extract_clips([path], tmp_path, [(14, 19)])
    clip_path = tmp_path / "clips/001.mp4"
    assert count_stored_frames(clip_path) == 5
    with av.open(str(clip_path)) as container:
        frame = next(container.decode(video=0))
    assert frame.format.components[0].bits == av.VideoFormat(pixel_format).components[0].bits
    assert tuple(getattr(frame, name) for name in names) == tags
    assert np.abs(read_video_stream(clip_path)[2][0] - read_video_stream(path)[2][14].astype(int)).mean() < 4


@pytest.mark.parametrize("b_frame_count", [0, 3])
def test_clip_of_intra_refresh_video_has_all_frames(b_frame_count, encode_video, make_frames, tmp_path):
    frames = np.stack([np.roll(np.tile(make_frames(1)[0], (1, 4, 1)), t, axis=1) for t in range(60)])
    options = {"g": "12", "bf": str(b_frame_count), "x264-params": "scenecut=0:intra-refresh=1"}
    path = encode_video("a.mp4", frames, rate=10, options=options)
    extract_clips([path], tmp_path)
    expected = np.array(read_video_stream(path)[2], int)
    for clip_path, (start, stop) in zip(sorted(tmp_path.glob("clips/*")), FRAME_RANGES, strict=True):
        errors = np.abs(read_video_stream(clip_path)[2] - expected[start:stop])
        assert errors.mean(axis=(1, 2, 3)).max() < 4


@pytest.mark.parametrize("edits", [[(0, 16), (33, 60)], [(4, 12), (29, 60)], [(30, 50), (0, 20)]])
def test_clip_follows_edit_list(edits, tmp_path):
    path = set_edit_list(write_recording(tmp_path / "a.mp4", make_ramp_frames(), audio_codec="aac"), edits, 10)
    displayed = [index for edit in edits for index in range(*edit)]
    frame_ranges = [(2, 24), (28, 36)]
    clips, warnings = extract_clips([path], tmp_path, frame_ranges)
    assert not warnings
    for (_, frames, samples), (start, stop) in zip(clips, frame_ranges, strict=True):
        assert frames[: stop - start] == displayed[start:stop]
        assert len(samples) / 1600 == pytest.approx(stop - start, abs=2)
        last_samples = samples[1600 * (stop - start - 2) :][:1600]
        assert np.abs(last_samples).max() == pytest.approx(displayed[stop - 1] / 100, abs=0.02)


def test_copy_with_wrong_frames_is_replaced_by_encoding(tmp_path, monkeypatch):
    mux_packet = Remuxer._mux_packet

    def drop_frame_20(remuxer, packet):
        if packet.pts_time != 2:
            mux_packet(remuxer, packet)

    monkeypatch.setattr(Remuxer, "_mux_packet", drop_frame_20)
    path = write_recording(tmp_path / "a.mp4", make_ramp_frames())
    clips, _ = extract_clips([path], tmp_path)
    assert clips[0][1] == list(range(13, 27))
    assert [count_stored_frames(tmp_path / "clips" / name) for name in ("001.mp4", "003.mp4")] == [14, 20]


def test_interlaced_video_is_stream_copied(encode_video, make_frames, tmp_path):
    path = encode_video("a.mp4", make_frames(20), rate=10, options={"g": "10", "sc_threshold": "0", "flags": "+ildct"})
    extract_clips([path], tmp_path, [(12, 17)])
    assert np.array_equal(read_video_stream(tmp_path / "clips/001.mp4")[2][:5], read_video_stream(path)[2][12:17])


def test_clip_audio_survives_aac_format_change(tmp_path):
    path = write_aac_format_change(tmp_path / "a.ts", (48000, "stereo"), (16000, "mono"))
    extract_clips([path], tmp_path, [(12, 30), (31, 39)])
    for name, start in [("001.mp4", 0.1), ("001.mp4", 1.2), ("002.mp4", 0.1)]:
        amplitudes = measure_tone_amplitudes(tmp_path / "clips" / name, start, start + 0.5)
        assert amplitudes[0, 0] == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("name", ["a.mov", "a.mkv"])
def test_copied_and_encoded_clips_keep_only_language_and_title_tags(name, tmp_path):
    path = write_tone_recording(tmp_path / name, 20, ("aac", 16000, "mono", 0.2), tags=TAGS, gop_size=100)
    extract_clips([path], tmp_path, [(0, 5), (14, 19)])
    for clip_name in ("001.mp4", "002.mp4"):
        assert_only_track_tags_kept(tmp_path / "clips" / clip_name)


def inject_error(monkeypatch, owner, method, error, condition):
    """Patch `owner.method` to raise `error` on instances for which `condition` is true."""
    original = getattr(owner, method)

    def call_or_raise(self, *arguments):
        if condition(self):
            raise error
        return original(self, *arguments)

    monkeypatch.setattr(owner, method, call_or_raise)


def test_failed_copy_falls_back_to_encoding_then_to_warning(tmp_path, monkeypatch):
    disk_full_error = OSError(errno.ENOSPC, "No space left on device")
    inject_error(monkeypatch, Remuxer, "add_packet", disk_full_error, lambda remuxer: remuxer._end < 4)
    inject_error(monkeypatch, Mp4Sink, "write", disk_full_error, lambda sink: sink.path.stem == "002")
    clips, warnings = extract_clips([write_recording(tmp_path / "a.mp4", make_ramp_frames())], tmp_path)
    assert [(name, frames[0]) for name, frames, _ in clips] == [("001.mp4", 13), ("003.mp4", 45)]
    assert len(warnings) == 1
    assert "could not write clip 002 (no space left on device)" in warnings[0]


def test_stopped_live_run_writes_clips_until_second_signal(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", make_ramp_frames())
    inject_error(monkeypatch, Mp4Sink, "write", KeyboardInterrupt(), lambda sink: sink.path.stem == "003")
    stop_event = threading.Event()
    with open_live_source(
        group_inputs([str(tmp_path / "a.npy")], False)[0], FrameSelection(fps=1), 1, stop_event
    ) as source:
        stop_event.set()
        write_clips(source, FRAME_RANGES, tmp_path / "clips", 1, lambda: None)
    assert [read_clip(path)[1] for path in sorted(tmp_path.glob("clips/*"))] == [
        list(range(*frame_range)) for frame_range in FRAME_RANGES[:2]
    ]
    assert "clip 003 (interrupted)" in source.warnings[-1]
