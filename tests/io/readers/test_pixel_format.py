"""Interpretation of pixel values: white-is-zero, untagged color, display ranges and float limits."""

import av
import numpy as np
import pytest
import tifffile

from rpca_cli.errors import InputError
from rpca_cli.io.writers.content_type import ContentType


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("is_sequence", [False, True])
def test_imagej_white_is_zero_is_not_inverted(tmp_path, read_frames, open_input, dtype, is_sequence):
    stack = np.random.default_rng(0).integers(0, 200, (5, 6, 8), dtype)
    for number, part in enumerate(stack if is_sequence else [stack]):
        description = "ImageJ=1.54f\n" + ("" if is_sequence else "images=5\nframes=5\n")
        tifffile.imwrite(
            tmp_path / f"{number}.tif", part, photometric="miniswhite", description=description, metadata=None
        )
    assert np.array_equal(read_frames(tmp_path)[..., 0], stack)
    tifffile.imwrite(tmp_path / "scan.tif", stack, photometric="miniswhite")
    assert "inverted" in open_input(tmp_path / "scan.tif").warnings[0]


def test_signed_tiff_output_is_float32(tmp_path, open_input, copy_source):
    np.save(tmp_path / "a.npy", np.full((2, 6, 8), -1.5))
    sparse = tifffile.imread(copy_source(open_input(tmp_path / "a.npy"), "tif", ContentType.SIGNED))
    assert (sparse.dtype, sparse.max()) == (np.float32, -1.5)


@pytest.mark.parametrize(
    ("size", "matrix"),
    [((720, 1280), "ITU709"), ((1280, 720), "ITU709"), ((544, 1280), "ITU709"), ((576, 720), "ITU601")],
)
def test_untagged_video_uses_default_matrix_for_its_size(
    encode_video, open_input, read_frames, copy_source, size, matrix
):
    def convert_untagged(frame):
        planes = frame.reformat(format="yuv420p", dst_colorspace=matrix, dst_color_range=1).to_ndarray()
        return av.VideoFrame.from_ndarray(planes, "yuv420p")

    color = np.array([20, 200, 60])
    path = encode_video("a.y4m", np.full((2, *size, 3), color, np.uint8), "rawvideo", convert=convert_untagged)
    assert np.abs(read_frames(path, scale=0.05) - color).max() <= 2
    with av.open(
        copy_source(open_input(path, scale=0.05), "mp4")
    ) as container:  # The downscaled output needs an explicit tag.
        assert next(container.decode(video=0)).colorspace == {"ITU709": 1, "ITU601": 6}[matrix]


@pytest.mark.parametrize("kind", ["video", "uint16", "int16", "float32"])
@pytest.mark.parametrize("offset", [1700, 29_000])
def test_narrow_range_is_contrast_stretched_and_reported(
    tmp_path, encode_video, open_input, read_frames, copy_source, kind, offset
):
    stack = np.tile(offset + 4 * np.arange(64), (20, 32, 1)).astype("uint16" if kind == "video" else kind)
    stack[-1, 8:16, 8:16] = offset + 300  # A bright object in the last frame only.
    stack[:, 20, 20], stack[:, 24, 40] = 0, 32_000  # A dead pixel and a hot pixel.
    if kind == "video":
        planes = iter(stack)
        blank = np.zeros((20, 32, 64, 3), np.uint8)

        def make_gray_frame(_):
            return av.VideoFrame.from_ndarray(next(planes), "gray16le")

        source = open_input(encode_video("a.mkv", blank, "ffv1", "gray16le", convert=make_gray_frame))
    else:
        np.save(tmp_path / "a.npy", stack)
        source = open_input(tmp_path / "a.npy")
    displayed = read_frames(copy_source(source, "mp4"))[-1, ..., 0].astype(int)
    low, high = source.to_report()["display_range"]
    assert np.abs(displayed[2] - 255 * (stack[-1, 2] - low) / (high - low)).max() < 3
    assert displayed[2, 0] + 120 < displayed[2, -1] < displayed[12, 12] - 20
    assert f"from {low:g} to {high:g}" in source.warnings[0]
    if stack.dtype == np.uint16:
        assert np.array_equal(read_frames(copy_source(source, "mkv"))[..., 0], stack)


def test_10_bit_color_video_is_not_contrast_stretched(encode_video, make_frames, open_input, read_frames, copy_source):
    low_contrast = make_frames()[:, 8:].astype(np.uint16) * 257
    source = open_input(encode_video("a.mkv", low_contrast, "ffv1", "yuv420p10le"))
    assert np.abs(read_frames(copy_source(source, "mp4")) - low_contrast / 257).mean() < 2
    assert source.warnings == []


@pytest.mark.parametrize(("value", "reason"), [(1e36, "beyond"), (-1e300, "beyond"), (1e-60, "too small")])
@pytest.mark.parametrize("save", [np.save, tifffile.imwrite])
def test_values_outside_float32_range_are_rejected(tmp_path, read_frames, save, value, reason):
    stack, path = np.zeros((5, 6, 8)), tmp_path / ("a.npy" if save is np.save else "a.tif")
    stack[3, :5] = value
    save(path, stack)
    with pytest.raises(InputError, match=reason):
        read_frames(path)


def test_pixels_that_are_always_nan_cause_warning(tmp_path, open_input):
    stack = np.ones((4, 6, 8), np.float32)
    stack[:, 0, :3] = stack[1:, 1] = np.nan
    np.save(tmp_path / "a.npy", stack)
    source = open_input(tmp_path / "a.npy")
    assert len(list(source.iter_frames())) == 4
    assert ["3 pixels are NaN in every frame" in warning for warning in source.warnings] == [True]
