"""Tests that the pixels which an input's alpha hides are missing, and that their colors reach no output."""

from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import rpca_cli
from rpca_cli.io.writers.clips import write_clips

HIDDEN_COLOR = (255, 0, 255)


def make_rgba_frames(frame_count=3):
    """Return RGBA frames of a green texture. A square at a fixed position is transparent, and so is one that moves."""
    texture = cv2.GaussianBlur(np.random.default_rng(0).uniform(60, 200, (48, 64)), (0, 0), 2)
    frames = np.tile(np.dstack([texture / 2, texture, texture / 2, 255 + 0 * texture]), (frame_count, 1, 1, 1))
    for index, frame in enumerate(frames):
        frame[4:12, 4:12] = frame[24:36, 4 * index : 4 * index + 12] = (*HIDDEN_COLOR, 0)
    return frames.astype(np.uint8)


def write_stills(directory, frames, suffix="png", **options):
    directory.mkdir()
    for index, frame in enumerate(frames):
        image = frame if isinstance(frame, Image.Image) else Image.fromarray(frame)
        image.save(directory / f"{index}.{suffix}", **options)
    return directory


def write_video(path, frames, codec, pix_fmt):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 25, height=48, width=64, pix_fmt=pix_fmt)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgba")))
        container.mux(stream.encode())
    return path


def assert_missing_pixels(source, rgba_frames):
    """Assert that exactly the transparent pixels of `rgba_frames` are missing in `source`, and are read as black."""
    for frame, rgba in zip(source.iter_frames(), rgba_frames, strict=True):
        is_hidden = rgba[..., 3] < 128
        pixels = frame.get_pixels()
        assert pixels.dtype == source.dtype
        assert not np.nan_to_num(pixels[is_hidden]).any()
        assert pixels[~is_hidden].any(axis=1).all()
        assert np.array_equal(np.isnan(frame.get_pixels_with_nan()).any(axis=2), is_hidden)
        assert np.array_equal(np.isnan(frame.get_downscaled(32, 24)).any(axis=2), is_hidden[::2, ::2])
    assert ["treated as missing" in warning for warning in source.warnings] == [True]


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [("png", "RGBA"), ("png", "LA"), ("png", "P"), ("webp", "RGBA"), ("tga", "RGBA"), ("tif", "RGBA"), ("tif", "LA")],
)
def test_transparent_pixels_of_stills_are_missing(tmp_path, open_input, suffix, mode):
    frames = make_rgba_frames()
    images = [Image.fromarray(frame).convert(mode) for frame in frames]
    assert_missing_pixels(open_input(write_stills(tmp_path / "in", images, suffix, exact=True)), frames)


def test_16_bit_alpha_and_color_keys_of_png_are_applied(tmp_path, open_input):
    frames = make_rgba_frames()
    for index, frame in enumerate(frames):
        cv2.imwrite(tmp_path / f"{index}.png", frame * np.uint16(257))
    assert_missing_pixels(open_input(tmp_path), frames)
    assert_missing_pixels(
        open_input(write_stills(tmp_path / "rgb", frames[..., :3], transparency=HIDDEN_COLOR)), frames
    )
    gray_frames = frames[..., 0] * np.uint16(257)
    assert_missing_pixels(open_input(write_stills(tmp_path / "gray", gray_frames, transparency=65535)), frames)


@pytest.mark.parametrize(("dtype", "max_value"), [("uint8", 255), ("uint16", 65535), ("int16", 32767), ("float32", 1)])
def test_transparent_pixels_of_joined_tiff_stacks_are_missing(tmp_path, open_input, dtype, max_value):
    frames = make_rgba_frames(4)
    frames[0] = 255  # The first frame is opaque.
    paths = tmp_path / "a.tif", tmp_path / "b.tif"
    for path, part in zip(paths, np.split(frames, 2), strict=True):
        tifffile.imwrite(path, (part / 255 * max_value).astype(dtype), photometric="rgb", extrasamples=["unassalpha"])
    assert_missing_pixels(open_input(*paths, join=True), frames)


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [
        ("a.apng", "apng", "rgba"),
        ("a.mkv", "ffv1", "yuva420p"),
        ("a.mkv", "ffv1", "ya8"),
        ("a.mov", "prores_ks", "yuva444p10le"),
        ("a.webm", "libvpx-vp9", "yuva420p"),
    ],
)
def test_transparent_pixels_of_video_are_missing(tmp_path, open_input, name, codec, pix_fmt):
    frames = make_rgba_frames()
    assert_missing_pixels(open_input(write_video(tmp_path / name, frames, codec, pix_fmt)), frames)


def test_transparent_pixels_of_gif_are_missing(tmp_path, open_input):
    frames = make_rgba_frames()
    first_image, *other_images = map(Image.fromarray, frames)
    first_image.save(tmp_path / "a.gif", save_all=True, append_images=other_images, disposal=2, duration=40)
    assert_missing_pixels(open_input(tmp_path / "a.gif"), frames)


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"scale": 0.7, "soft": True}])
@pytest.mark.slow
def test_outputs_are_independent_of_hidden_colors(tmp_path, options):
    frames = make_rgba_frames(12)
    results = []
    for name in ("magenta", "white"):
        input_directory = write_stills(tmp_path / name, frames)
        output_directory = tmp_path / f"{name}_out"
        rpca_cli.separate(input_directory, output_directory, write="background,mask,removed,compare,plate", **options)
        results.append([path.read_bytes() for path in sorted(output_directory.rglob("*.png"))])
        frames[frames[..., 3] == 0] = (255, 255, 255, 0)
    assert results[0] == results[1]
    # The moving square is no object, and the background behind it is estimated from the other frames.
    assert not any(np.asarray(Image.open(path)).any() for path in (output_directory / "mask").iterdir())
    background = np.asarray(Image.open(output_directory / "background" / "5.png").resize((64, 48)))
    assert np.abs(background[24:36, 20:32] - frames[0, 24:36, 20:32, :3].astype(int)).mean() < 2


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"), [("a.mkv", "ffv1", "bgra"), ("a.mov", "prores_ks", "yuva444p10le")]
)
def test_clip_omits_hidden_colors(tmp_path, open_input, name, codec, pix_fmt):
    source = open_input(write_video(tmp_path / name, make_rgba_frames(), codec, pix_fmt))
    write_clips(source, [(Fraction(0), Fraction(1))], tmp_path / "clips", 1, lambda: None)
    (path,) = (tmp_path / "clips").iterdir()
    with av.open(path) as container:
        frames = np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])
    assert len(frames) == 3
    assert frames[:, 6:10, 6:10].max() < 40
