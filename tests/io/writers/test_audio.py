"""Tests that output videos contain the input's audio, synchronized with their frames."""

import io
import os
import sys
import threading
from contextlib import ExitStack
from fractions import Fraction

import av
import numpy as np
import pytest

from rpca_cli.choices import VIDEO_FORMATS
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_live_source
from rpca_cli.io.selection import FrameSelection
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.writer import open_sinks
from tests.io.recordings import (
    TAGS,
    assert_only_track_tags_kept,
    measure_tone_amplitudes,
    read_samples,
    write_aac_format_change,
    write_tone_recording,
)

FRAME_RATE = 10
FLASH_INDEX = 13  # Index of the white frame of each test video, which coincides with a beep.


def write_sync_video(path, codec="aac", frame_count=20, sample_rate=16000, audio_frame_count=None):
    """Write a dark video with one flash and beep. `audio_frame_count` limits the audio to that many video frames."""
    with av.open(str(path), "w") as container:
        video = container.add_stream("libx264", FRAME_RATE, width=32, height=32)
        audio = codec and container.add_stream(codec, sample_rate, layout="mono")
        samples_per_frame = sample_rate // FRAME_RATE
        for t in range(frame_count):
            image = np.full((32, 32, 3), 250 if t == FLASH_INDEX else 20, np.uint8)
            container.mux(video.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
            if audio and t < (audio_frame_count or frame_count):
                samples = np.sin(np.arange(samples_per_frame) * 6000 / sample_rate) * (
                    0.8 if t == FLASH_INDEX else 0.01
                )
                audio_frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), "fltp", "mono")
                audio_frame.sample_rate = sample_rate
                audio_frame.pts = samples_per_frame * t
                container.mux(audio.encode(audio_frame))
        container.mux(video.encode() + (audio.encode() if audio else []))
    return path


@pytest.fixture
def write_outputs(tmp_path):
    """A function that writes the frames of a source to each requested output, and returns the first path."""

    def write_frames(source, directory=tmp_path, write="background", **keywords):
        request = RenderRequest(write=tuple(write.split(",")), **keywords)
        with ExitStack() as exit_stack:
            sinks = list(open_sinks(exit_stack, request, source, directory, threads=1).values())
            for frame in source.iter_frames():
                for sink in sinks:
                    sink.write(frame.get_pixels(), frame)
        return sinks[0].path

    return write_frames


def find_flash_times(path):
    with av.open(str(path)) as container:
        return [frame.time for frame in container.decode(video=0) if frame.to_ndarray(format="gray").mean() > 128]


def measure_audio_times(path):
    """Return the audio's start time, beep times and end time, computed from sample counts as many players do."""
    with av.open(str(path)) as container:
        resampler = av.AudioResampler("fltp", "mono")
        chunks = [chunk for frame in container.decode(audio=0) for chunk in resampler.resample(frame)]
    samples = np.hstack([chunk.to_ndarray()[0] for chunk in chunks])
    times = chunks[0].time + np.arange(len(samples)) / chunks[0].sample_rate
    beep_times = times[np.abs(samples) > 0.3]
    return times[0], beep_times[np.diff(beep_times, prepend=-1) > 0.2].tolist(), times[-1]


def read_audio_packets(path):
    with av.open(str(path)) as container:
        streams = container.streams.audio
        return [bytes(packet) for packet in container.demux(streams) if packet.size] if streams else []


@pytest.mark.parametrize(
    ("name", "codec", "format"),
    [*(("a.mp4", "aac", format) for format in VIDEO_FORMATS), ("a.ts", "aac", "mkv"), ("a.mkv", "pcm_s16le", "mp4")],
)
@pytest.mark.parametrize("selection", [{}, {"start": "0:00.7", "end": 17, "every": 2}])
def test_audio_is_synchronized_and_trimmed_to_selection(
    tmp_path, open_input, write_outputs, format, name, codec, selection
):
    path = write_sync_video(tmp_path / name, codec)
    source = open_input(path, **selection)
    output = write_outputs(source, format=format)
    start, beeps, end = measure_audio_times(output)
    delay = measure_audio_times(path)[1][0] - find_flash_times(path)[0]
    assert find_flash_times(output) == pytest.approx([FLASH_INDEX / FRAME_RATE], abs=0.002)
    assert beeps == pytest.approx([FLASH_INDEX / FRAME_RATE + delay], abs=0.01)
    assert (start, end) == pytest.approx((0.7, 1.7) if selection else (0, 2), abs=0.11)
    assert not source.warnings


def test_audio_is_stream_copied_to_all_outputs_except_sparse(tmp_path, open_input, write_outputs):
    path = write_sync_video(tmp_path / "a.mp4")
    write_outputs(open_input(path), write="background,foreground,sparse")
    assert read_audio_packets(tmp_path / "background.mp4") == read_audio_packets(path)
    assert read_audio_packets(tmp_path / "foreground.mp4") == read_audio_packets(path)
    assert not read_audio_packets(tmp_path / "sparse.mp4")


@pytest.mark.parametrize("format", ["mp4", "webm"])
def test_audio_stays_synchronized_across_parts_with_different_tracks(tmp_path, open_input, write_outputs, format):
    parts = [
        write_sync_video(tmp_path / "1.mp4", None, frame_count=10),
        write_sync_video(tmp_path / "2.mp4", audio_frame_count=16),
        write_sync_video(tmp_path / "3.mp4"),
        write_sync_video(tmp_path / "4.mkv", "pcm_s16le", sample_rate=44100),
    ]
    output = write_outputs(open_input(*parts, join=True), format=format)
    assert find_flash_times(output) == pytest.approx([2.3, 4.3, 6.3], abs=0.002)
    assert measure_audio_times(output)[1] == pytest.approx(find_flash_times(output), abs=0.01)


def test_gapless_audio_of_joined_parts_is_stream_copied(tmp_path, open_input, write_outputs):
    parts = [write_sync_video(tmp_path / f"{number}.mov", "pcm_s16le") for number in (1, 2)]
    output = write_outputs(open_input(*parts, join=True), format="mov")
    assert b"".join(read_audio_packets(output)) == b"".join(read_audio_packets(parts[0]) + read_audio_packets(parts[1]))


@pytest.mark.parametrize(("format", "live"), [("mp4", False), *((format, True) for format in VIDEO_FORMATS)])
def test_stdout_video_has_synchronized_audio(tmp_path, open_input, write_outputs, monkeypatch, format, live):
    path = write_sync_video(tmp_path / "a.ts")
    source = open_input(path)
    source.is_live = live
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO()))
    write_outputs(source, None, format=format, output="-")
    output = tmp_path / f"piped.{format}"
    output.write_bytes(sys.stdout.buffer.getvalue())
    delay = measure_audio_times(path)[1][0] - find_flash_times(path)[0]
    assert measure_audio_times(output)[1] == pytest.approx([find_flash_times(output)[0] + delay], abs=0.01)


@pytest.mark.parametrize("no_sound", [False, True])
def test_fps_override_drops_audio_with_warning(tmp_path, open_input, write_outputs, no_sound):
    source = open_input(write_sync_video(tmp_path / "a.mp4"), fps=Fraction(5))
    assert not read_audio_packets(write_outputs(source, no_sound=no_sound))
    assert ["--fps changes its times" in warning for warning in source.warnings] == [True] * (not no_sound)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a FIFO")
def test_live_pipe_drops_audio_with_warning(tmp_path, write_outputs):
    data = write_sync_video(tmp_path / "a.ts").read_bytes()
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[data], daemon=True).start()
    with open_live_source(group_inputs([str(pipe)], False)[0], FrameSelection(), 1, threading.Event()) as source:
        assert not read_audio_packets(write_outputs(source))
    assert "the output videos have no audio" in source.warnings[0]


@pytest.mark.parametrize(
    ("first_format", "second_format", "format"),
    [
        ((48000, "stereo"), (48000, "5.1"), "mp4"),
        ((48000, "stereo"), (8000, "mono"), "mp4"),
        ((8000, "mono"), (44100, "stereo"), "mkv"),
    ],
)
def test_audio_survives_aac_format_change(tmp_path, open_input, write_outputs, first_format, second_format, format):
    path = write_aac_format_change(tmp_path / "a.ts", first_format, second_format)
    output = write_outputs(open_input(path), format=format)
    samples, rate = read_samples(output)
    assert samples.shape[1] / rate == pytest.approx(4, abs=0.2)
    for (_, layout), start in ((first_format, 0.3), (second_format, 2.4)):
        expected = 0.2 / (1 + 3 * 0.5**0.5) if layout == "5.1" else 0.2
        assert measure_tone_amplitudes(output, start, start + 1.4)[0, 0] == pytest.approx(expected, rel=0.15)


def test_codec_change_in_aac_track_gives_silence_and_warning(tmp_path, open_input, write_outputs):
    path = tmp_path / "a.ts"
    aac_part, ac3_part = (
        write_tone_recording(path, 20, (codec, 48000, "stereo", 0.2)).read_bytes() for codec in ("aac", "ac3")
    )
    path.write_bytes(5 * aac_part + ac3_part + 7 * aac_part)
    source = open_input(path, start=90, end=130)
    output = write_outputs(source)
    amplitudes = [measure_tone_amplitudes(output, start, start + 0.5)[0, 0] for start in (0.2, 1.7, 3.3)]
    assert amplitudes == pytest.approx([0.2, 0, 0.2], abs=0.02)
    assert "corrupt audio packets" in source.warnings[-1]


@pytest.mark.parametrize(
    ("name", "layout"), [("a.mkv", "3 channels"), ("a.mkv", "6 channels"), ("a.mkv", "10 channels"), ("a.mov", "5.1")]
)
def test_downmix_keeps_every_channel_without_clipping(tmp_path, open_input, write_outputs, name, layout):
    output = write_outputs(open_input(write_tone_recording(tmp_path / name, 6, ("pcm_s16le", 16000, layout, 0.9))))
    amplitudes = measure_tone_amplitudes(output, 0.1, 0.5, av.AudioLayout(layout).nb_channels)
    assert amplitudes.max(axis=0).min() > 0.15
    assert max(amplitudes[1, 0], amplitudes[0, 1]) < 0.02  # The first two channels stay on their sides.
    assert np.abs(read_samples(output)[0]).max() <= 1


def test_join_keeps_track_that_only_later_part_has(tmp_path, open_input, write_outputs):
    tracks = [("aac", 16000, "mono", amplitude) for amplitude in (0.2, 0.4)]
    parts = [write_tone_recording(tmp_path / f"{count}.mp4", 10, *tracks[:count]) for count in (1, 2)]
    output = write_outputs(open_input(*parts, join=True))
    amplitudes = [
        measure_tone_amplitudes(output, start, start + 0.6, track_index=index)[0, 0]
        for index in (0, 1)
        for start in (0.2, 1.2)
    ]
    assert amplitudes == pytest.approx([0.2, 0.2, 0, 0.4], abs=0.02)


@pytest.mark.parametrize(
    ("name", "format"), [*(("a.mkv", format) for format in VIDEO_FORMATS), ("a.mov", "mkv"), ("a.mp4", "mp4")]
)
def test_output_keeps_only_language_and_title_tags(tmp_path, open_input, write_outputs, name, format):
    path = write_tone_recording(tmp_path / name, 4, ("aac", 16000, "mono", 0.2), tags=TAGS)
    assert_only_track_tags_kept(write_outputs(open_input(path), format=format))


def test_no_sound_option_omits_audio(tmp_path, open_input, write_outputs):
    assert not read_audio_packets(write_outputs(open_input(write_sync_video(tmp_path / "a.mp4")), no_sound=True))
