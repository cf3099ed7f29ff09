"""Contract tests that every kind of `Source` must pass."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.selection import FrameSelection

FORMATS = {"h264": "mp4", "ffv1": "mp4", "png": "png", "tiff": "tif", "npy": "npy", "hdf5": "tif"}


@pytest.fixture(params=FORMATS)
def kind(request):
    return request.param


@pytest.fixture
def stack(make_frames):
    return make_frames()


@pytest.fixture
def path(kind, stack, encode_video, tmp_path):
    if kind == "h264":
        return encode_video("clip.mp4", stack)
    if kind == "ffv1":
        return encode_video("clip.mkv", stack, "ffv1", "bgr0")
    if kind == "png":
        (tmp_path / "clip").mkdir()
        for index, pixels in enumerate(stack):
            Image.fromarray(pixels).save(tmp_path / "clip" / f"frame{5 * index}.png")
        return tmp_path / "clip"
    if kind == "hdf5":
        with h5py.File(tmp_path / "clip.h5", "w") as file:
            file["movie"] = stack
        return tmp_path / "clip.h5"
    path = tmp_path / f"clip.{FORMATS[kind]}"
    (tifffile.imwrite if kind == "tiff" else np.save)(path, stack)
    return path


def compute_mean_error(actual, expected):
    assert actual.shape == expected.shape
    return np.abs(actual.astype(float) - expected).mean()


def average_blocks(stack, side):
    count, height, width, channels = stack.shape
    return stack.reshape(count, height // side, side, width // side, side, channels).mean(axis=(2, 4))


def test_source_reports_shape_and_format(path, kind, open_input):
    source = open_input(path)
    assert (source.frame_count, source.height, source.width, source.channels, source.plane_count) == (8, 48, 64, 3, 1)
    assert (source.dtype, source.stem, source.default_format) == (np.uint8, "clip", FORMATS[kind])
    assert json.loads(json.dumps(source.to_report()))["frames"] == 8
    assert all(file.is_file() for file in source.files)
    assert pickle.loads(pickle.dumps(group_inputs([path]))) == group_inputs([path])


def test_retained_frames_convert_on_any_thread(path, kind, stack, open_input):
    source = open_input(path)
    frames = list(source.iter_frames())
    with ThreadPoolExecutor(2) as pool:
        arrays = list(pool.map(lambda frame: frame.get_pixels(), frames))
    assert compute_mean_error(np.stack(arrays), stack) <= (1.5 if kind == "h264" else 0)
    assert all(array.flags.c_contiguous and array.dtype == np.uint8 for array in arrays)
    assert [frame.time * 25 for frame in frames] == list(range(8))
    assert frames[0].nbytes >= 48 * 64
    assert (source.warnings, source.damaged_frame_count) == ([], 0)


def test_downscaled_frame_and_thumbnail_match_pixels(path, open_input):
    frame = next(open_input(path).iter_frames())
    expected = average_blocks(frame.get_pixels()[None], 4)[0]
    assert compute_mean_error(frame.get_downscaled(16, 12), expected) < 1
    assert (frame.get_downscaled(21, 13).shape, frame.get_downscaled(21, 13).dtype) == ((13, 21, 3), np.uint8)
    assert compute_mean_error(frame.get_thumbnail(16, 12), expected @ [0.299, 0.587, 0.114]) < 1
    assert frame.get_thumbnail(100, 7).dtype == np.float32


def test_source_supports_concurrent_passes(path, open_input):
    source = open_input(path)
    pairs = list(zip(source.iter_frames(), source.iter_frames(), strict=True))
    assert len(pairs) == 8
    assert all(np.array_equal(first.get_pixels(), second.get_pixels()) for first, second in pairs)


def test_source_applies_selection(path, stack, open_input, read_frames):
    selection = {"start": 1, "end": 7, "every": 2, "scale": 0.5, "gray": True}
    source = open_input(path, **selection)
    assert (source.frame_count, source.height, source.width, source.channels) == (3, 24, 32, 1)
    assert [frame.time * 25 for frame in source.iter_frames()] == [1, 3, 5]
    assert (
        compute_mean_error(
            read_frames(path, **selection), average_blocks(stack[1:7:2], 2) @ [[0.299], [0.587], [0.114]]
        )
        < 1
    )


@pytest.mark.parametrize("selection", [{"start": 7}, {"start": 99}, {"end": 1}, {"every": 8}])
def test_source_rejects_fewer_than_two_frames(path, read_frames, selection):
    with pytest.raises(InputError, match=r"clip.*2 are needed"):
        read_frames(path, **selection)


@pytest.mark.parametrize(
    "selection", [{"start": -1}, {"start": 3, "end": 3}, {"every": 0}, {"scale": 0}, {"scale": float("nan")}]
)
def test_frame_selection_rejects_invalid_values(selection):
    with pytest.raises(UsageError):
        FrameSelection(**selection)
