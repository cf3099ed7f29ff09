"""Video decoding: orientation, pixel formats, color, stream selection, file names and pipes."""

import io
import os
import subprocess
import sys
import threading
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition
from PIL import Image

from rpca_cli.errors import InputError


def compute_mean_error(actual, expected):
    assert actual.shape == expected.shape
    return np.abs(actual.astype(float) - expected).mean()


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("quarter_turns", range(4))
def test_display_matrix_is_applied(encode_video, make_frames, open_input, quarter_turns, mirror):
    stack = make_frames(2)
    path = encode_video(
        "a.mp4", stack, prepare=lambda _, stream: stream.set_display_rotation(90 * quarter_turns, hflip=mirror)
    )
    expected = np.rot90(stack[0], quarter_turns)[:, :: -1 if mirror else 1]
    source = open_input(path)
    frame = next(source.iter_frames())
    assert (source.height, source.width) == expected.shape[:2]
    assert compute_mean_error(frame.get_pixels(), expected) < 1.5
    assert compute_mean_error(frame.get_downscaled(source.width // 2, source.height // 2), expected[::2, ::2]) < 2
    assert compute_mean_error(frame.get_thumbnail(source.width, source.height), expected @ [0.299, 0.587, 0.114]) < 1


@pytest.mark.parametrize("start", [0, 5000])
@pytest.mark.parametrize("format", ["mp4", "mkv"])
def test_variable_frame_rate_and_start_offset_are_preserved(
    encode_video, make_frames, open_input, copy_source, format, start
):
    times = [start + time for time in (0, 40, 50, 300, 333, 2000)]
    source = open_input(encode_video("a.mkv", make_frames(6), times=times))
    assert source.start_time * 1000 == start
    assert [frame.time * 1000 for frame in open_input(copy_source(source, format)).iter_frames()] == times


@pytest.mark.parametrize("name", ["a.h264", "a.avi", "a.ts", "a.flv", "a.mov"])
def test_frame_times_and_count_are_recovered_from_any_container(encode_video, make_frames, open_input, name):
    source = open_input(encode_video(name, make_frames(12)))
    assert set(np.diff([frame.time for frame in source.iter_frames()])) == {Fraction(1, 25)}
    assert source.frame_count == 12


@pytest.mark.parametrize("declared_count", [3, 500, 2**30])
def test_wrong_header_frame_count_is_ignored(encode_video, make_frames, read_frames, declared_count):
    path = encode_video("a.avi", make_frames(), "mpeg4")
    data = bytearray(path.read_bytes())
    offset = data.index(b"strh") + 40
    data[offset : offset + 4] = declared_count.to_bytes(4, "little")
    path.write_bytes(data)
    assert len(read_frames(path)) == 8


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [
        ("a.webm", "libvpx-vp9", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj422p"),
        ("a.nut", "rawvideo", "yuyv422"),
        ("a.nut", "rawvideo", "nv12"),
        ("a.mkv", "ffv1", "yuva420p"),
        ("a.mkv", "ffv1", "yuv411p"),
        ("a.mov", "png", "rgba"),
    ],
)
@pytest.mark.parametrize("size", [(48, 64), (49, 65)])
def test_pixel_formats_and_odd_sizes_are_decoded(encode_video, make_frames, read_frames, name, codec, pix_fmt, size):
    stack = make_frames(3, *size)
    assert compute_mean_error(read_frames(encode_video(name, stack, codec, pix_fmt)), stack) < 3


def test_hevc_is_decoded(encode_video, make_frames, read_frames):
    stack = make_frames(3, 64, 64)
    assert compute_mean_error(read_frames(encode_video("a.mp4", stack, "libx265", options={"crf": "10"})), stack) < 3


ENCODE_AV1_SCRIPT = """
import sys
import av, numpy as np

with av.open(sys.argv[2], "w") as container:
    stream = container.add_stream("libsvtav1", 25, {"crf": "10"}, width=64, height=64, pix_fmt="yuv420p")
    for pixels in np.load(sys.argv[1]):
        container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
    container.mux(stream.encode(None))
"""


def test_av1_is_decoded(tmp_path, make_frames, read_frames):
    stack = make_frames(3, 64, 64)
    np.save(tmp_path / "a.npy", stack)
    # Encode in a subprocess. When run as root, SVT-AV1 switches the calling thread to SCHED_FIFO priority 99 and
    # never restores it, so the pytest process would starve other processes for the rest of the session.
    subprocess.run([sys.executable, "-c", ENCODE_AV1_SCRIPT, tmp_path / "a.npy", tmp_path / "a.mp4"], check=True)
    assert compute_mean_error(read_frames(tmp_path / "a.mp4"), stack) < 3


@pytest.mark.parametrize("suffix", ["gif", "png"])
def test_animated_gif_and_png_are_read_as_video(tmp_path, make_frames, read_frames, suffix):
    stack = make_frames(4) // 32 * 32
    first, *rest = (Image.fromarray(pixels) for pixels in stack)
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=rest, duration=50, loop=0)
    assert np.array_equal(read_frames(tmp_path / f"a.{suffix}"), stack)


@pytest.mark.parametrize("is_full_range", [False, True])
@pytest.mark.parametrize(("matrix", "code"), [("ITU601", 6), ("ITU709", 1), ("BT2020", 9)])
def test_round_trip_has_no_color_shift(encode_video, open_input, read_frames, copy_source, matrix, code, is_full_range):
    stack = np.full((2, 32, 32, 3), (220, 40, 70), np.uint8)
    stack[1] = (10, 200, 240)

    def convert_frame(frame):
        return frame.reformat(format="yuv420p", dst_colorspace=matrix, dst_color_range=1 + is_full_range)

    path = encode_video("a.mp4", stack, convert=convert_frame, colorspace=code, color_range=1 + is_full_range)
    assert np.abs(read_frames(path) - stack.astype(int)).max() <= 2
    with av.open(path) as original, av.open(copy_source(open_input(path), "mp4")) as output:
        for input_frame, output_frame in zip(original.decode(video=0), output.decode(video=0), strict=True):
            assert (output_frame.colorspace, output_frame.color_range) == (code, 1 + is_full_range)
            assert np.abs(input_frame.to_ndarray().astype(int) - output_frame.to_ndarray()).max() <= 1


def test_10_bit_hdr_preserves_precision_and_tags(encode_video, open_input, read_frames, copy_source):
    ramp = np.linspace(0, 65535, 1024).astype(np.uint16)
    stack = np.ascontiguousarray(np.broadcast_to(ramp[:, None], (2, 16, 1024, 3)))
    path = encode_video("a.mkv", stack, "ffv1", "yuv420p10le", color_trc=16, color_primaries=9)
    source, pixels = open_input(path), read_frames(path)
    assert pixels.dtype == np.uint16
    assert compute_mean_error(pixels, stack) < 150
    assert len(np.unique(pixels)) > 800
    assert next(source.iter_frames()).get_downscaled(8, 4).dtype == np.float32
    assert "HDR" in source.warnings[0]
    assert np.array_equal(read_frames(copy_source(source, "mkv")), pixels)
    mp4_pixels = read_frames(copy_source(source, "mp4"))
    assert compute_mean_error(mp4_pixels, stack) < 150
    assert len(np.unique(mp4_pixels)) > 2 * 256
    assert {open_input(copy_source(source, format)).color_spec.transfer for format in ("mp4", "mkv")} == {16}
    assert b"cICP\x09\x10\0\1" in (copy_source(source, "png") / "000001.png").read_bytes()


@pytest.mark.parametrize(("pix_fmt", "bit_depth"), [("gray", 8), ("gray10le", 10)])
@pytest.mark.parametrize(("color_range", "expected"), [(1, [0, 128, 255]), (2, [16, 126, 235])])
def test_monochrome_hevc_follows_range_tag(encode_video, read_frames, pix_fmt, bit_depth, color_range, expected):
    luma = np.tile(np.repeat([16, 126, 235], 16) << (bit_depth - 8), (32, 1)).astype("u1" if bit_depth == 8 else "u2")
    path = encode_video(
        "a.mp4",
        [luma[..., None].repeat(3, axis=2)] * 2,
        "libx265",
        pix_fmt,
        convert=lambda _: av.VideoFrame.from_ndarray(luma, pix_fmt),
        options={"x265-params": "lossless=1:log-level=none"},
        color_range=color_range,
    )
    pixels = read_frames(path)
    assert 255 * (pixels[1, 0, ::16, 0] / np.iinfo(pixels.dtype).max) == pytest.approx(expected, abs=0.9)


@pytest.mark.parametrize("format", ["mp4", "mkv"])
def test_pixel_aspect_ratio_is_preserved(encode_video, make_frames, open_input, copy_source, format):
    def set_rotation(_, stream):
        stream.set_display_rotation(90)

    path = encode_video("a.mp4", make_frames(2), prepare=set_rotation, sample_aspect_ratio=Fraction(4, 3))
    with av.open(copy_source(open_input(path), format)) as container:
        frame = next(container.decode(video=0))
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add_buffer(None, frame.width, frame.height, frame.format, time_base=frame.time_base),
        graph.add("scale", "iw*sar:ih:eval=frame"),
        graph.add("buffersink"),
    ).configure()
    graph.vpush(frame)
    assert (frame.width, frame.height, graph.vpull().width) == (48, 64, 36)


def test_interlaced_video_is_deinterlaced(encode_video, open_input):
    stack = np.full((6, 64, 128, 3), 30, np.uint8)
    for index, pixels in enumerate(stack):
        pixels[0::2, 20 * index : 20 * index + 10] = 220
        pixels[1::2, 20 * index + 10 : 20 * index + 20] = 220
    source = open_input(encode_video("a.mp4", stack, options={"crf": "8", "x264-params": "tff=1"}))
    frames = list(source.iter_frames())
    assert [frame.time * 25 for frame in frames] == list(range(6))
    assert np.abs(np.diff(frames[3].get_pixels().astype(int), axis=0)).mean() < 2
    assert len(source.warnings) == 1
    assert "interlaced" in source.warnings[0]


def add_audio(container, codec="aac"):
    stream = container.add_stream(codec, 8000, layout="mono")
    audio_frame = av.AudioFrame.from_ndarray(np.zeros((1, 16000), np.float32), "fltp", "mono")
    audio_frame.sample_rate, audio_frame.pts = 8000, 0
    return [*stream.encode(audio_frame), *stream.encode(None)]


def test_longer_audio_and_cover_art_are_ignored(encode_video, make_frames, read_frames, tmp_path):
    clip = encode_video("a.mp4", make_frames())
    with av.open(clip) as original, av.open(tmp_path / "b.mp4", "w") as output:
        video = output.add_stream_from_template(original.streams.video[0])
        cover = output.add_stream("mjpeg", width=128, height=128, pix_fmt="yuvj420p")
        cover.disposition = Disposition.attached_pic
        output.mux(add_audio(output))
        output.mux(cover.encode(av.VideoFrame.from_ndarray(np.zeros((128, 128, 3), np.uint8), "rgb24")))
        for packet in original.demux():
            if packet.size:
                packet.stream = video
                output.mux(packet)
    assert np.array_equal(read_frames(tmp_path / "b.mp4"), read_frames(clip))


@pytest.mark.parametrize("suffix", ["mp4", "mp3", "wav"])
def test_audio_only_file_is_rejected(tmp_path, read_frames, suffix):
    with av.open(tmp_path / f"a.{suffix}", "w") as container:
        codec = {"mp4": "aac", "mp3": "mp3", "wav": "pcm_s16le"}[suffix]
        container.mux(add_audio(container, codec))
    with pytest.raises(InputError, match="only audio"):
        read_frames(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize(
    "name", ["a b'c\".mp4", "pipe:0.mp4", "concat:a|b.mp4", "f%03d.mp4", "[1].mp4", "-x.mp4", "видео 映像.MP4"]
)
def test_special_characters_in_file_names_are_literal(
    encode_video, make_frames, read_frames, tmp_path, monkeypatch, name
):
    encode_video("a.mp4", make_frames(3)).rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert len(read_frames(name)) == 3


@pytest.mark.parametrize(
    "text",
    ["ffconcat version 1.0\nfile a.ts\n", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.ts\n#EXT-X-ENDLIST\n"],
)
@pytest.mark.parametrize("name", ["list.m3u8", "list.mp4"])
def test_playlists_are_rejected(encode_video, make_frames, read_frames, tmp_path, monkeypatch, name, text):
    encode_video("a.ts", make_frames())
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="not a video"):
        read_frames(name)


def test_standard_input_supports_two_passes(encode_video, make_frames, open_input, read_frames, monkeypatch):
    path = encode_video("a.mp4", make_frames())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    source = open_input("-")
    assert (source.stem, source.files) == ("stdin", [])
    for _ in range(2):
        assert np.array_equal([frame.get_pixels() for frame in source.iter_frames()], read_frames(path))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_named_pipe_is_read(encode_video, make_frames, read_frames, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    data = encode_video("a.mkv", make_frames()).read_bytes()
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[data], daemon=True).start()
    assert len(read_frames(tmp_path / "pipe")) == 8
