"""Reading single images and image sequences."""

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from rpca_cli.errors import InputError
from rpca_cli.io.readers.images import read_image

PIXELS_16 = np.random.default_rng(0).integers(0, 65536, (12, 20, 4), np.uint16)
PIXELS_16[..., 3] |= 32768  # An opacity of at least 50% leaves the colors unchanged.
PIXELS_8 = (PIXELS_16 >> 8).astype(np.uint8)


@pytest.mark.parametrize(("name", "channels"), [("a.png", 1), ("a.png", 3), ("a.png", 4), ("a.pgm", 1), ("a.ppm", 3)])
def test_read_image_preserves_16_bit_depth(tmp_path, name, channels):
    cv2.imwrite(str(tmp_path / name), PIXELS_16[..., :channels])
    assert np.array_equal(read_image(tmp_path / name), PIXELS_16[..., : min(channels, 3)][..., ::-1])


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
@pytest.mark.parametrize("mode", ["P", "1", "L", "RGBA"])
def test_read_image_converts_pillow_modes(tmp_path, mode, suffix):
    image = Image.fromarray(PIXELS_8 if mode == "RGBA" else PIXELS_8[..., :3]).convert(mode)
    image.save(tmp_path / f"a.{suffix}")
    expected = np.atleast_3d(image.convert("L" if mode in "1L" else "RGB"))
    assert np.array_equal(read_image(tmp_path / f"a.{suffix}"), expected)


@pytest.mark.parametrize("code", range(1, 9))
def test_read_image_applies_orientation_tag(tmp_path, code):
    exif = Image.Exif()
    exif[274] = code
    Image.fromarray(PIXELS_8[..., :3]).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as image:
        stored, upright = np.array(image), np.array(ImageOps.exif_transpose(image))
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(274, "H", 1, code)])
    assert np.array_equal(read_image(tmp_path / "a.jpg"), upright)
    assert np.array_equal(read_image(tmp_path / "a.tif"), upright)


def test_read_image_handles_tiff_photometrics_and_nodata(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.moveaxis(PIXELS_16[..., :3], 2, 0), photometric="rgb", planarconfig="separate")
    assert np.array_equal(read_image(path), PIXELS_16[..., :3])
    tifffile.imwrite(path, PIXELS_8[..., 0], photometric="miniswhite")
    assert np.array_equal(read_image(path), 255 - PIXELS_8[..., :1])
    tifffile.imwrite(path, np.float32([[1, -9999]]), extratags=[(42113, "s", 0, "-9999")])
    assert np.isnan(read_image(path)).ravel().tolist() == [False, True]
    tifffile.imwrite(path, PIXELS_8, photometric="separated")
    with pytest.raises(InputError, match="SEPARATED"):
        read_image(path)


def save_images(directory, names, shape=(6, 8, 3)):
    for value, name in enumerate(names):
        (directory / name).parent.mkdir(exist_ok=True)
        Image.fromarray(np.full(shape, value, np.uint8)).save(directory / name)


@pytest.mark.parametrize("input_form", ["directory", "pattern", "shell"])
def test_sequence_is_naturally_sorted_without_system_files(tmp_path, open_input, input_form):
    directory = tmp_path / "take [1]"
    save_images(directory, ["frame1.png", "Frame2.PNG", "frame10.bmp"])
    for name in ("Thumbs.db", "._frame1.png", ".DS_Store", "notes.txt"):
        (directory / name).write_text("not an image")
    names = {"directory": [directory], "pattern": [directory / "*"], "shell": sorted(directory.iterdir())}[input_form]
    source = open_input(*names)
    frames = [(frame.name, frame.get_pixels().max()) for frame in source.iter_frames()]
    assert frames == [("frame1", 0), ("Frame2", 1), ("frame10", 2)]
    assert source.stem == "take [1]"


def test_images_with_same_stem_get_separate_outputs(tmp_path, open_input, copy_source, read_frames):
    save_images(tmp_path, ["day1/shot.png", "day2/shot.bmp", "day2/shot.png"])
    assert read_frames(copy_source(open_input(tmp_path / "day*" / "*"), "png"))[:, 0, 0, 0].tolist() == [0, 1, 2]


def test_transparency_warning_is_issued_once(tmp_path, open_input):
    save_images(tmp_path, ["a.png", "b.png"], (6, 8, 4))
    source = open_input(tmp_path)
    assert [frame.get_pixels().shape for frame in source.iter_frames()] == [(6, 8, 3)] * 2
    assert source.warnings == [f"{tmp_path}: pixels with an opacity below 50% are treated as missing"]


def test_sequence_rejects_mixed_sizes_and_bit_depths(tmp_path, read_frames):
    save_images(tmp_path, ["a.png", "b.png"])
    save_images(tmp_path, ["c.png"], (7, 8, 3))
    with pytest.raises(InputError, match=r"c\.png.*8x7.*a\.png is 8x6"):
        read_frames(tmp_path)
    cv2.imwrite(str(tmp_path / "c.png"), PIXELS_16[:6, :8, :3])
    with pytest.raises(InputError, match=r"c\.png.*uint16"):
        read_frames(tmp_path)


@pytest.mark.parametrize("gray_name", ["a.png", "b.png"])
def test_sequence_accepts_grayscale_image_among_color(tmp_path, read_frames, gray_name):
    save_images(tmp_path, ["a.png", "b.png"])
    save_images(tmp_path, [gray_name], (6, 8))
    assert read_frames(tmp_path, gray=True).shape == (2, 6, 8, 1)
    assert read_frames(tmp_path).shape == (2, 6, 8, 3)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize("position", [0, 2])
def test_truncated_image_fails_unless_damage_is_allowed(tmp_path, open_input, read_frames, capfd, suffix, position):
    paths = [tmp_path / f"{index}.{suffix}" for index in range(3)]
    for path in paths:
        Image.fromarray(PIXELS_8[..., :3]).save(path)
    paths[position].write_bytes(paths[position].read_bytes()[:-100])
    with pytest.raises(InputError, match=rf"{position}\.{suffix}.*--allow-damaged"):
        read_frames(tmp_path)
    source = open_input(tmp_path, allow_damaged=True)
    assert (len(list(source.iter_frames())), source.damaged_frame_count) == (2, 1)
    assert capfd.readouterr().err == ""
