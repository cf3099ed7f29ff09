"""Tests of the sinks of all output formats, the plate and the contact sheet."""

import errno
import io
import os
import sys

import av
import cv2
import numpy as np
import pytest
import tifffile

import rpca_cli
from rpca_cli.choices import FORMATS
from rpca_cli.errors import UsageError
from rpca_cli.io.readers.images import read_image
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.factory import check_frame_size, open_sink, write_plate
from rpca_cli.io.writers.images import build_contact_sheet, to_rgb8


@pytest.fixture
def open_array(tmp_path, open_input):
    """A function that opens an array as a source."""

    def open_stack(stack):
        np.save(tmp_path / "a.npy", stack)
        return open_input(tmp_path / "a.npy")

    return open_stack


def make_noise(shape, dtype):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


@pytest.mark.parametrize("format", ["mkv", "png", "tif", "npy"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(3, 21, 33, 1), (3, 21, 33, 3), (2, 1, 1, 3)])
def test_lossless_formats_round_trip_exactly(open_array, copy_source, read_frames, format, dtype, shape):
    stack = make_noise(shape, dtype)
    source = open_array(stack)
    assert np.array_equal(read_frames(copy_source(source, format)), stack)
    assert source.warnings == []


@pytest.mark.parametrize("size", [(48, 64), (49, 64), (48, 65), (1, 1), (2, 2)])
@pytest.mark.parametrize("channels", [1, 3])
def test_mp4_preserves_size_and_intensity(open_array, make_frames, copy_source, read_frames, size, channels):
    stack = make_frames(30, *size)[..., :channels]
    path = copy_source(open_array(stack), "mp4")
    pixels = read_frames(path)
    assert pixels.shape == (30, *size, 3)
    assert np.abs(pixels - stack.astype(int)).mean() < 1.5
    data = path.read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")


@pytest.mark.parametrize("format", ["mov", "webm"])
@pytest.mark.parametrize("size", [(48, 64), (49, 65)])
@pytest.mark.parametrize("channels", [1, 3])
def test_mov_and_webm_preserve_size_and_intensity(
    open_array, make_frames, copy_source, read_frames, format, size, channels
):
    stack = make_frames(4, *size)[..., :channels]
    pixels = read_frames(copy_source(open_array(stack), format))
    intensities = pixels / 257 if format == "mov" else pixels.astype(int)
    assert intensities.shape == (4, *size, 3)
    assert np.abs(intensities - stack).mean() < 1.5


def read_rgba_frames(path):
    """Decode a video to RGBA. Of FFmpeg's two VP9 decoders, only libvpx supports alpha."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        if path.suffix == ".webm":
            assert {key.lower(): value for key, value in stream.metadata.items()}["alpha_mode"] == "1"
            decoder = av.CodecContext.create("libvpx-vp9", "r")
        else:
            decoder = stream.codec_context
            assert decoder.codec_tag == "ap4h"
        frames = [frame for packet in container.demux(stream) for frame in decoder.decode(packet)]
    return np.stack([frame.to_ndarray(format="rgba") for frame in frames])


@pytest.mark.parametrize("format", ["mov", "webm"])
def test_mov_and_webm_preserve_straight_alpha_across_appended_parts(
    open_array, make_frames, copy_source, tmp_path, format
):
    stack = make_frames(3)
    source = open_array(stack)
    alpha = np.broadcast_to(np.repeat(np.uint8([0, 60, 190, 255]), 16), (48, 64))
    part = copy_source(source, format, ContentType.WITH_ALPHA, lambda pixels: np.dstack([pixels, alpha]))
    with open_sink(tmp_path, "joined", ContentType.WITH_ALPHA, format, source, threads=1) as sink:
        for start_index in (0, 3):
            sink.append_part(part, [source.time_base * (start_index + t) for t in range(3)])
    part_frames = read_rgba_frames(part)
    assert np.abs(part_frames[..., 3] - alpha.astype(int)).max() <= 2
    assert np.abs(part_frames[..., :3] - stack.astype(int)).mean() < 2
    assert np.array_equal(read_rgba_frames(sink.path), np.concatenate([part_frames, part_frames]))


@pytest.mark.parametrize("format", FORMATS)
def test_sinks_store_mask_and_signed_values(open_array, copy_source, read_frames, format):
    source = open_array(np.zeros((2, 16, 48), np.uint8))
    stripes = np.repeat([0, 1, 2], 16)[None, :, None].repeat(16, axis=0)
    depth_scale = 257 if format == "mov" else 1  # 10-bit ProRes is decoded to 16 bits.
    mask = (
        read_frames(copy_source(source, format, ContentType.MASK, lambda _: np.uint8([0, 255, 0])[stripes]))
        / depth_scale
    )
    assert mask[1, 8, 8::16, 0].tolist() == [0, 255, 0]
    sparse = (
        read_frames(copy_source(source, format, ContentType.SIGNED, lambda _: np.float32([-50, 0, 50])[stripes]))
        / depth_scale
    )
    expected = np.array([-50, 0, 50]) + (0 if format in ("tif", "npy") else 128)
    assert np.abs(sparse[1, 8, 8::16, 0] - expected).max() <= (format in ("mp4", "mov", "webm", "jpg"))


def read_gray_frames(path):
    with av.open(path) as container:
        return np.stack([frame.to_ndarray(format="gray") for frame in container.decode(video=0)])


@pytest.mark.parametrize("format", ["mp4", "webm"])
@pytest.mark.parametrize("content", [ContentType.MASK, ContentType.MATTE])
@pytest.mark.parametrize("size", [(48, 64), (49, 65)])
def test_mask_video_decodes_exactly(open_array, copy_source, read_frames, format, content, size):
    masks = make_noise((12, *size, 1), np.uint8)
    if content is ContentType.MASK:  # The density ranges from isolated pixels to isolated holes.
        masks = (masks > np.linspace(1, 253, 12)[:, None, None, None]) * np.uint8(255)
    path = copy_source(open_array(masks), format, content)
    assert np.array_equal(read_gray_frames(path), masks[..., 0])
    assert np.array_equal(read_frames(path), masks.repeat(3, axis=3))
    if (format, content, size) == ("mp4", ContentType.MASK, (48, 64)):
        with av.open(path) as container:
            assert container.streams.video[0].profile == "Constrained Baseline"


def test_soft_mask_in_mp4_equals_lossless_mask(tmp_path, make_frames):
    frames = make_frames(1).repeat(8, axis=0)
    for index, frame in enumerate(frames):
        cv2.circle(frame, (8 + 7 * index, 28), 7, (250, 20, 20), cv2.FILLED, cv2.LINE_AA)
    np.save(tmp_path / "a.npy", frames)
    for format in ("mp4", "npy"):
        rpca_cli.separate(tmp_path / "a.npy", tmp_path / format, write="mask", soft=True, format=format)
    expected = np.load(tmp_path / "npy" / "mask.npy")
    assert len(np.unique(expected)) > 2
    assert np.array_equal(read_gray_frames(tmp_path / "mp4" / "mask.mp4"), expected)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_lossless_formats_preserve_alpha(open_array, copy_source, channels, dtype):
    cutout = make_noise((10, 12, channels + 1), dtype)
    rgba = cutout[..., [0, 0, 0, 1]] if channels == 1 else cutout
    source = open_array(np.stack([cutout[..., :-1]] * 2))
    paths = {format: copy_source(source, format, ContentType.WITH_ALPHA, lambda _: cutout) for format in FORMATS[1:]}
    assert np.array_equal(np.load(paths["npy"])[1], cutout)
    assert np.array_equal(tifffile.imread(paths["tif"])[1], cutout)
    png = cv2.imread(str(paths["png"] / "000002.png"), cv2.IMREAD_UNCHANGED)
    assert np.array_equal(png[..., [2, 1, 0, 3]], rgba)
    with av.open(paths["mkv"]) as container:
        frame = next(container.decode(video=0))
        assert np.array_equal(frame.to_ndarray(format="rgba" if dtype == np.uint8 else "rgba64le"), rgba)


@pytest.mark.parametrize(("dtype", "mid_value"), [("float32", 0.5), ("float64", 127.5), ("int16", 2048)])
@pytest.mark.parametrize("format", ["mp4", "mkv", "png"])
def test_unsupported_dtype_is_rescaled_with_warning(open_array, copy_source, read_frames, dtype, mid_value, format):
    source = open_array(np.full((2, 16, 16), mid_value, dtype))
    pixels = read_frames(copy_source(source, format))
    assert pixels.mean() / np.iinfo(pixels.dtype).max == pytest.approx(0.5, abs=0.01)
    assert "were rescaled to" in source.warnings[0]


def test_oversized_frame_and_png_on_stdout_are_rejected(open_array):
    source = open_array(np.zeros((2, 2, 6000), np.uint8))
    with pytest.raises(UsageError, match="18000x2"):
        check_frame_size("mp4", "compare", 3 * source.width, source)
    with pytest.raises(UsageError, match="standard output"):
        open_sink(None, "mask", ContentType.MASK, "png", source, threads=1)


@pytest.mark.parametrize(
    ("shape", "dtype", "name"),
    [((6, 8, 3), "uint16", "plate.png"), ((6, 8), "float32", "plate.tif"), ((2, 6, 8), "uint8", "plate.tif")],
)
def test_write_plate_selects_format_by_dtype_and_plane_count(open_array, tmp_path, shape, dtype, name):
    stack = make_noise((2, *shape), np.uint8).astype(dtype)
    source = open_array(stack)
    path = write_plate(tmp_path, next(source.iter_frames()).get_pixels(), source)
    assert path.name == name
    assert np.array_equal((read_image if name == "plate.png" else tifffile.imread)(path), stack[0])


def write_to_stdout(source, format):
    with open_sink(None, "background", ContentType.IMAGE, format, source, threads=1) as sink:
        for frame in source.iter_frames():
            sink.write(frame.get_pixels(), frame)


@pytest.mark.parametrize("format", ["mp4", "mkv"])
def test_stdout_video_preserves_frame_times(encode_video, make_frames, open_input, tmp_path, capsysbinary, format):
    times = [2000 + 100 * index for index in range(29)] + [6000]
    write_to_stdout(open_input(encode_video("a.mkv", make_frames(30), times=times)), format)
    (tmp_path / "piped").write_bytes(capsysbinary.readouterr().out)
    assert [frame.time * 1000 for frame in open_input(tmp_path / "piped").iter_frames()] == times


@pytest.mark.parametrize("format", ["mp4", "mkv"])
def test_closed_stdout_raises_broken_pipe_error(open_array, make_frames, monkeypatch, capfd, format):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w")) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with pytest.raises(BrokenPipeError):
            write_to_stdout(open_array(make_frames()), format)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("size_fraction", [0.01, 0.5, 0.999])
def test_failed_write_raises_os_error(open_array, copy_source, format, size_fraction):
    resource = pytest.importorskip("resource")
    source = open_array(make_noise((6, 64, 64, 3), np.uint8))
    complete_path = copy_source(source, format)
    size = (complete_path / "000001.png" if format == "png" else complete_path).stat().st_size
    original_limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size_fraction * size), original_limits[1]))
    try:
        with pytest.raises(OSError) as error_info:
            copy_source(source, format)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, original_limits)
    assert error_info.value.errno == errno.EFBIG


def test_to_rgb8_and_contact_sheet_produce_expected_pixels():
    image = to_rgb8(np.float32([[-1, 0.5, np.nan, 9]])[..., None], 0, 1)
    assert image[0].tolist() == [[0] * 3, [128] * 3, [0] * 3, [255] * 3]
    red_image = np.full((720, 1280, 3), (255, 0, 0), np.uint8)
    sheet = build_contact_sheet([[red_image, red_image]] * 3, ["input", "background"])
    assert (sheet == (255, 0, 0)).all(axis=2).sum() == 6 * 480 * 270
