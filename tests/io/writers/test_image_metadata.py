"""Tests that image outputs preserve EXIF data and ICC profiles, and of HEIC input."""

import sys

import numpy as np
import pytest
from PIL import Image, ImageCms, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

import rpca_cli
from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.images import read_image
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.factory import write_plate
from rpca_cli.pipeline.outputs.request import RenderRequest

ICC_PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def write_photos(tmp_path, make_frames):
    """A function that writes two photos with EXIF orientation 6, 64x48 when upright, and returns their directory."""

    def write_directory(suffix):
        if suffix == "heic":
            pytest.importorskip("pillow_heif").register_heif_opener()
        directory = tmp_path / "photos"
        directory.mkdir()
        for number, pixels in enumerate(make_frames(2)):
            exif = Image.Exif()
            exif.update({Base.Make: "Maker", Base.Orientation: 6})
            exif[IFD.Exif] = {Base.ISOSpeedRatings: 100 + number}
            exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N"}
            Image.fromarray(np.rot90(pixels)).save(
                directory / f"IMG_{number}.{suffix}", exif=exif.tobytes(), icc_profile=ICC_PROFILE
            )
        return directory

    return write_directory


@pytest.mark.parametrize(("suffix", "format"), [("jpg", "png"), ("jpg", "jpg"), ("heic", "jpg"), ("tif", "png")])
def test_images_and_plate_preserve_exif_and_icc_profile(
    write_photos, open_input, copy_source, make_frames, tmp_path, suffix, format
):
    source = open_input(write_photos(suffix))
    source.keep_location = True
    plate = write_plate(tmp_path, make_frames(2)[1], source, format, frame_name="IMG_1")
    assert plate.name == f"plate.{format}"
    for path in (plate, copy_source(source, format) / f"IMG_1.{format}"):
        with Image.open(path) as image:
            assert np.abs(np.asarray(image) - make_frames(2)[1].astype(int)).mean() < 4
            assert image.info["icc_profile"] == ICC_PROFILE
            exif = image.getexif()
            assert (exif[Base.Make], exif[Base.Orientation]) == ("Maker", 1)
            assert exif.get_ifd(IFD.GPSInfo) == {GPS.GPSLatitudeRef: "N"}
            exif_ifd = exif.get_ifd(IFD.Exif)
            assert (exif_ifd[Base.ISOSpeedRatings], exif_ifd[Base.ExifImageWidth]) == (101, 64)


def write_private_photos(directory, frames, suffix):
    """Write photos with the text "PRIVATE" in every metadata field that is not allowed, and a GPS position."""
    directory.mkdir()
    exif = Image.Exif()
    exif.update(dict.fromkeys((Base.Artist, Base.Copyright, Base.ImageDescription, Base.HostComputer), "PRIVATE"))
    exif[Base.Make] = "Maker"
    text_tags = (Base.BodySerialNumber, Base.LensSerialNumber, Base.CameraOwnerName, Base.ImageUniqueID, 0xFDE8)
    binary_tags = dict.fromkeys((Base.MakerNote, Base.UserComment), b"PRIVATE")
    exif[IFD.Exif] = dict.fromkeys(text_tags, "PRIVATE") | binary_tags | {IFD.Interop: {1: "R03", 0x1000: "PRIVATE"}}
    exif[IFD.GPSInfo] = {GPS.GPSMapDatum: "LOCATION"}
    png_text = PngImagePlugin.PngInfo()
    png_text.add_text("Author", "PRIVATE")
    for index, pixels in enumerate(frames):
        fields = {"exif": exif.tobytes(), "xmp": b"<x>PRIVATE</x>", "comment": "PRIVATE", "pnginfo": png_text}
        Image.fromarray(pixels).save(directory / f"{index}.{suffix}", **fields)


@pytest.mark.parametrize(
    ("suffix", "format", "keep_location"), [("jpg", "png", False), ("png", "jpg", True), ("webp", "tif", False)]
)
def test_outputs_inherit_only_allowed_metadata(tmp_path, make_frames, suffix, format, keep_location):
    write_private_photos(tmp_path / "photos", make_frames(3), suffix)
    output_directory = tmp_path / "out"
    options = {"keep_location": True} if keep_location else {}
    rpca_cli.separate(tmp_path / "photos", output_directory, write="removed,plate", format=format, **options)
    contents = {path.name: path.read_bytes() for path in output_directory.rglob("*.*")}
    assert not [name for name, data in contents.items() if b"PRIVATE" in data]
    expected_names = {"0.jpg", "1.jpg", "2.jpg", "plate.jpg"} if keep_location else set()
    assert {name for name, data in contents.items() if b"LOCATION" in data} == expected_names
    with Image.open(next(output_directory.glob("plate.*"))) as plate:
        assert plate.getexif()[Base.Make] == "Maker"
        assert plate.getexif().get_ifd(IFD.Interop) == {1: "R03"}


def test_icc_profile_is_written_only_for_matching_color_space(write_photos, open_input, copy_source):
    directory = write_photos("jpg")
    gray_path = copy_source(open_input(directory, gray=True), "png") / "IMG_0.png"
    signed_path = copy_source(open_input(directory), "png", ContentType.SIGNED, np.float32) / "IMG_0.png"
    for path, profile in (
        (gray_path, None),
        (signed_path, None),
        (copy_source(open_input(directory), "tif"), ICC_PROFILE),
    ):
        with Image.open(path) as image:
            assert image.info.get("icc_profile") == profile


def test_10_bit_heic_preserves_depth_and_color_tags(tmp_path, open_input, copy_source):
    pillow_heif = pytest.importorskip("pillow_heif")
    ramp = np.tile(np.arange(512, dtype=np.uint16)[:, None] << 6, (64, 1, 3))  # Up to half of the range.
    tags = {"color_primaries": 9, "transfer_characteristics": 18, "matrix_coefficients": 9, "full_range_flag": 1}
    for name in ("a", "b"):
        pillow_heif.from_bytes("RGB;16", (512, 64), ramp.tobytes()).save(tmp_path / f"{name}.heic", quality=-1, **tags)
    Image.fromarray((ramp >> 8).astype(np.uint8)).save(tmp_path / "c.jpg")
    source = open_input(tmp_path)
    assert source.display_range == (0, 65535)
    directory = copy_source(source, "png")
    assert np.abs(read_image(directory / "b.png") - ramp.astype(int)).max() < 64
    assert np.abs(read_image(directory / "c.png") - ramp.astype(int)).mean() < 257
    assert b"cICP\x09\x12\0\1" in (directory / "b.png").read_bytes()
    assert b"cICP" not in (directory / "c.png").read_bytes()
    video = open_input(copy_source(source, "mp4"))
    assert (video.dtype, video.color_spec.primaries, video.color_spec.transfer) == (np.uint16, 9, 18)


def test_jpg_format_rejects_cutout():
    with pytest.raises(UsageError, match=r"jpg cannot hold the transparency of cutout; use .* png"):
        RenderRequest(write=("cutout",), format="jpg")


def test_heic_without_pillow_heif_reports_install_command(tmp_path, open_input, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    for name in ("a.HEIC", "b.HEIC"):
        (tmp_path / name).write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(InputError, match=r'a.HEIC: .* pip install "rpca-cli\[heic\]"'):
        open_input(tmp_path, allow_damaged=True)


def test_live_photo_directory_is_one_image_sequence(tmp_path):
    for name in ("a.HEIC", "a.MOV", "b.HEIC", "b.MOV"):
        (tmp_path / name).write_bytes(b"\0")
    assert [input.paths for input in group_inputs([str(tmp_path)], False)] == [(tmp_path,)]
