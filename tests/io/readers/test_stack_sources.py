"""Reading and round-tripping TIFF and .npy stacks."""

from fractions import Fraction

import numpy as np
import pytest
import tifffile

from rpca_cli.errors import InputError


def make_random_array(shape, dtype="uint16"):
    return np.random.default_rng(0).integers(0, 120, shape).astype(dtype)


@pytest.mark.parametrize(
    ("axes", "shape", "dtype", "options"),
    [
        ("TYX", (3, 6, 8), "int16", {"photometric": "minisblack"}),
        ("TYX", (5, 6, 3), "float64", {"photometric": "minisblack", "bigtiff": True, "byteorder": ">"}),
        ("TYXS", (5, 6, 8, 3), "uint16", {"compression": "zlib"}),
        ("TYXS", (5, 6, 8, 5), "uint8", {"photometric": "minisblack", "planarconfig": "contig"}),
        ("TZYX", (5, 2, 6, 8), "uint8", {"imagej": True}),
        ("TZYX", (5, 2, 6, 8), "uint16", {"imagej": True, "truncate": True}),
        ("TZCYX", (5, 2, 3, 6, 8), "float32", {"imagej": True, "compression": "zlib"}),
        ("TCZYX", (5, 2, 3, 6, 8), "int8", {"ome": True, "photometric": "minisblack"}),
        ("TCZYX", (5, 2, 3, 6, 8), "int32", {"photometric": "minisblack"}),
        ("TYXS", (5, 6, 8, 3), "uint8", {"ome": True}),
    ],
)
def test_tiff_round_trip_preserves_axes(tmp_path, open_input, copy_source, axes, shape, dtype, options):
    stack = make_random_array(shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": axes}, **options)
    source = open_input(tmp_path / "a.tif")
    assert (source.frame_count, source.dtype, source.height) == (shape[0], dtype, 6 * source.plane_count)
    assert np.array_equal(np.load(copy_source(source, "npy")), stack)
    with tifffile.TiffFile(copy_source(source, "tif")) as tiff:
        assert (tiff.series[0].axes, tiff.series[0].dtype) == (axes, dtype)
        assert np.array_equal(tiff.asarray(), stack)
    assert source.warnings == []


def test_tiff_time_axis_need_not_be_first(tmp_path, read_frames):
    stack = make_random_array((2, 5, 6, 8))
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "ZTYX"})
    assert np.array_equal(read_frames(tmp_path / "a.ome.tif"), stack.swapaxes(0, 1).reshape(5, 12, 8, 1))


def test_tiff_without_time_axis_uses_z_axis(tmp_path, open_input):
    tifffile.imwrite(tmp_path / "a.tif", make_random_array((5, 2, 6, 8)), imagej=True, metadata={"axes": "ZCYX"})
    source = open_input(tmp_path / "a.tif")
    assert (source.frame_count, source.plane_count) == (5, 2)
    assert "Z axis is read as time" in source.warnings[0]


@pytest.mark.parametrize("metadata", [{}, None])
@pytest.mark.parametrize("shape", [(3, 6, 8), (3, 1, 6, 8), (3, 6, 8, 3)])
def test_appended_tiff_pages_form_one_stack(tmp_path, read_frames, metadata, shape):
    stack = make_random_array(shape)
    for page in stack:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=metadata)
    assert np.array_equal(read_frames(tmp_path / "a.tif"), stack.reshape(3, 6, 8, -1))


@pytest.mark.parametrize("other_shape", [(7, 9), (16, 16)])
def test_tiff_with_mixed_page_sizes_is_rejected(tmp_path, read_frames, other_shape):
    for shape in [(32, 32), (32, 32), other_shape, other_shape]:
        tifffile.imwrite(tmp_path / "a.tif", make_random_array(shape), append=True, metadata=None)
    with pytest.raises(InputError, match="differ in size"):
        read_frames(tmp_path / "a.tif")


def test_imagej_calibration_is_preserved(tmp_path, open_input, copy_source):
    metadata = {"axes": "TYX", "finterval": 250, "tunit": "ms", "unit": "um"}
    tifffile.imwrite(
        tmp_path / "a.tif", make_random_array((6, 6, 8)), imagej=True, resolution=(4, 4), metadata=metadata
    )
    source = open_input(tmp_path / "a.tif", every=2, scale=0.5)
    assert source.frame_rate == 2
    with tifffile.TiffFile(copy_source(source, "tif")) as tiff:
        assert (tiff.imagej_metadata["finterval"], tiff.imagej_metadata["unit"]) == (0.5, "um")
        assert tiff.pages.first.resolution == (2, 2)
    assert [frame.time for frame in open_input(copy_source(source, "mp4")).iter_frames()] == [0, 0.5, 1]


@pytest.mark.parametrize("format", ["mp4", "mkv"])
@pytest.mark.parametrize("interval", [0.0002, 0.0333337, 600.123456, 86400])
def test_any_frame_interval_can_be_written_as_video(tmp_path, open_input, copy_source, format, interval):
    metadata = {"axes": "TYX", "finterval": interval}
    tifffile.imwrite(tmp_path / "a.tif", make_random_array((6, 16, 16)), imagej=True, metadata=metadata)
    frames = list(open_input(copy_source(open_input(tmp_path / "a.tif"), format)).iter_frames())
    assert len(frames) == 6
    assert frames[-1].time == pytest.approx(5 * interval, abs=0.01)


def test_ome_calibration_is_preserved(tmp_path, open_input, copy_source):
    metadata = {"axes": "TYX", "TimeIncrement": 1.5, "TimeIncrementUnit": "min", "PhysicalSizeX": 0.2}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", make_random_array((6, 6, 8)), metadata=metadata | {"PhysicalSizeXUnit": "µm"}
    )
    output = open_input(copy_source(open_input(tmp_path / "a.ome.tif"), "tif"))
    assert output.frame_rate == Fraction(1, 90)
    assert output.calibration.fields == {"PhysicalSizeX": 0.2, "PhysicalSizeXUnit": "µm"}


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"compression": "zlib", "metadata": None}]
)
def test_truncated_tiff_fails_unless_damage_is_allowed(tmp_path, read_frames, open_input, capfd, options):
    path, stack = tmp_path / "a.tif", make_random_array((10, 40, 40))
    tifffile.imwrite(path, stack, **{"metadata": {"axes": "TYX"}} | options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=r"a\.tif.*truncated"):
        read_frames(path)
    if "compression" in options:
        source = open_input(path, allow_damaged=True)
        assert np.array_equal([frame.get_pixels()[..., 0] for frame in source.iter_frames()], stack[:6])
        assert source.damaged_frame_count > 0
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("shape", [(4, 6, 8), (4, 6, 8, 3), (4, 6, 8, 4), (4, 2, 6, 8), (4, 2, 3, 6, 8)])
@pytest.mark.parametrize(("dtype", "order"), [("uint8", "C"), (">f4", "C"), ("int64", "F")])
def test_npy_round_trip_preserves_shape(tmp_path, open_input, copy_source, shape, dtype, order):
    stack = np.asarray(make_random_array(shape, dtype), order=order)
    np.save(tmp_path / "a.npy", stack)
    assert np.array_equal(np.load(copy_source(open_input(tmp_path / "a.npy"), "npy")), stack)
    assert np.array_equal(tifffile.imread(copy_source(open_input(tmp_path / "a.npy"), "tif")), stack)


def test_planes_are_scaled_independently(tmp_path, read_frames):
    np.save(tmp_path / "a.npy", np.broadcast_to(np.int16([-5, 900])[:, None, None], (2, 2, 7, 9)))
    assert read_frames(tmp_path / "a.npy", scale=0.4)[0, :, 0, 0].tolist() == [-5] * 3 + [900] * 3


def test_nan_is_missing_and_infinity_is_rejected(tmp_path, open_input, read_frames):
    stack = np.ones((3, 4, 8), np.float32)
    stack[0, :2, :3] = np.nan
    np.save(tmp_path / "a.npy", stack)
    frame = next(open_input(tmp_path / "a.npy").iter_frames())
    np.testing.assert_array_equal(frame.get_downscaled(4, 2)[0, :, 0], [np.nan, 1, 1, 1])
    assert (frame.get_thumbnail(4, 2) == 1).all()
    stack[2, 0, 0] = np.inf
    np.save(tmp_path / "a.npy", stack)
    with pytest.raises(InputError, match=r"frame 2.*infinite"):
        read_frames(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("array", "reason"),
    [
        (np.zeros((4, 5)), "rpca solve"),
        (np.zeros((4, 0, 5)), "no pixels"),
        (np.zeros((0, 5, 5)), "no frames"),
        (np.zeros((2, 5, 5), complex), "complex"),
        (np.zeros((2, 5, 5), object), "object"),
    ],
)
def test_invalid_npy_stack_is_rejected(tmp_path, read_frames, array, reason):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=reason):
        read_frames(tmp_path / "a.npy")


def test_truncated_npy_fails_unless_damage_is_allowed(tmp_path, read_frames, open_input):
    path = tmp_path / "a.npy"
    np.save(path, make_random_array((5, 6, 8)))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_frames(path)
    source = open_input(path, allow_damaged=True)
    assert (len(list(source.iter_frames())), source.damaged_frame_count) == (3, 2)
