"""Multi-file OME-TIFF datasets, ScanImage files, and channel and slice labels in file names."""

import struct
import tracemalloc
from itertools import product

import numpy as np
import pytest
import tifffile
from PIL import Image

from rpca_cli.errors import InputError
from rpca_cli.io.readers.tiff import pages

MOVIE = np.random.default_rng(0).integers(0, 4000, (6, 3, 2, 6, 8), np.uint16)  # T, Z, C, Y, X
OME_TEMPLATE = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'


@pytest.fixture
def round_trip(open_input, copy_source):
    """Return a function that writes an input back as a TIFF, and returns its axes, its values and the source."""

    def write_back(*names, **kwargs):
        source = open_input(*names, **kwargs)
        with tifffile.TiffFile(copy_source(source, "tif")) as tiff:
            return tiff.series[0].axes, tiff.asarray(), source

    return write_back


def make_image_xml(tiff_data="<TiffData/>", **sizes):
    sizes = {"X": 8, "Y": 6, "T": 6, "Z": 3, "C": 2} | sizes
    fields = " ".join(f'Size{axis}="{size}"' for axis, size in sizes.items())
    pixels = f'<Pixels DimensionOrder="XYCZT" Type="uint16" TimeIncrement="2" {fields}>{tiff_data}</Pixels>'
    return f"<Image>{pixels}</Image>"


def write_pages(path, planes, **options):
    with tifffile.TiffWriter(path, bigtiff=options.pop("bigtiff", False)) as writer:
        for plane in planes:
            writer.write(plane, metadata=None, contiguous=False, **options)


def write_ome_dataset(directory, get_file_number, header="every"):
    """Write MOVIE as an OME dataset, with each plane in the file numbered `get_file_number(t, z, c)`."""
    files, tiff_data = {}, ""
    for t, z, c in np.ndindex(MOVIE.shape[:3]):
        number = get_file_number(t, z, c)
        planes = files.setdefault(number, [])
        link = f'<UUID FileName="f{number}.ome.tif">urn:uuid:{number}</UUID>'
        tiff_data += f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="{len(planes)}">{link}</TiffData>'
        planes.append(MOVIE[t, z, c])
    header_name = {"last": f"f{max(files)}.ome.tif", "companion": "f.companion.ome"}.get(header)
    for number, planes in files.items():
        name = f"f{number}.ome.tif"
        content = (
            make_image_xml(tiff_data) if header_name in (None, name) else f'<BinaryOnly MetadataFile="{header_name}"/>'
        )
        write_pages(directory / name, planes, description=OME_TEMPLATE.format(f"urn:uuid:{number}", content))
    if header == "companion":
        (directory / header_name).write_text(OME_TEMPLATE.format("urn:uuid:all", make_image_xml(tiff_data)))


@pytest.mark.parametrize("header", ["every", "last", "companion"])
@pytest.mark.parametrize(
    "get_file_number",
    [
        lambda t, z, c: (6 * t + 2 * z + c) // 17,
        lambda t, z, c: 1 - c,
        lambda t, z, c: t,
        lambda t, z, c: 100 * c + 10 * z + t,
    ],
    ids=["size", "channel", "time", "plane"],
)
def test_multi_file_ome_dataset_is_reassembled(tmp_path, round_trip, get_file_number, header):
    write_ome_dataset(tmp_path, get_file_number, header)
    axes, values, source = round_trip(tmp_path, join=True)
    assert (axes, source.frame_rate, source.warnings) == ("TZCYX", 0.5, [])
    assert np.array_equal(values, MOVIE)


def test_single_file_of_ome_dataset_yields_only_its_complete_time_points(tmp_path, round_trip):
    write_ome_dataset(tmp_path, lambda t, z, c: (6 * t + 2 * z + c) // 20)
    renamed = (tmp_path / "f1.ome.tif").rename(tmp_path / "renamed.tif")
    _, values, source = round_trip(renamed)
    assert np.array_equal(values, MOVIE[4:])
    assert ["--join" in source.warnings[0], "4 pages" in source.warnings[1]] == [True, True]
    assert np.array_equal(round_trip(tmp_path, join=True)[1], MOVIE)


def test_truncated_file_of_ome_dataset_is_reported(tmp_path, read_frames):
    write_ome_dataset(tmp_path, lambda t, z, c: t // 3)
    path = tmp_path / "f1.ome.tif"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"f1\.ome\.tif.*truncated"):
        read_frames(tmp_path, join=True)
    assert len(read_frames(tmp_path, join=True, allow_damaged=True)) == 4


@pytest.mark.parametrize(
    "second_image",
    [
        make_image_xml(T=10**9),
        make_image_xml(X=10**5, Y=10**5),
        make_image_xml('<TiffData FirstT="9000000"/>', T=10**7),
        make_image_xml('<TiffData PlaneCount="90000000"/>'),
    ],
)
def test_size_limits_apply_to_every_ome_image(tmp_path, read_frames, second_image):
    write_pages(
        tmp_path / "a.tif",
        MOVIE.reshape(-1, 6, 8),
        description=OME_TEMPLATE.format("a", make_image_xml() + second_image),
    )
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"the limit of|too short"):
            read_frames(tmp_path / "a.tif")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


SCANIMAGE_TAGS = {
    "3": {"description": "state.configPath=''\rstate.acq.numberOfChannelsSave=2\rstate.acq.frameRate=8\r"},
    "4": {"description": "Frame = 1\nscanimage.SI4.channelsSave = [1;2]\nscanimage.SI4.scanFrameRate = 8\n"},
    "5": {
        "description": "frameNumbers = 1\nscanimage.SI.hChannels.channelSave = [1 3]\n"
        "scanimage.SI.hRoiManager.scanFrameRate = 8\n" + 300 * " " + "\n"
    },
    "2020": {
        "software": "SI.hChannels.channelSave = [1;2]\nSI.hRoiManager.scanFrameRate = 16\n"
        "SI.hScan2D.logAverageFactor = 2\nSI.hStackManager.enable = false\nSI.hStackManager.numSlices = 11\n"
        "SI.hStackManager.framesPerSlice = Inf\n",
        "bigtiff": True,
    },
}


@pytest.mark.parametrize("version", SCANIMAGE_TAGS)
def test_scanimage_channels_are_deinterleaved(tmp_path, round_trip, version):
    movie = MOVIE.reshape(18, 2, 6, 8)
    write_pages(tmp_path / "a.tif", movie.reshape(-1, 6, 8), **SCANIMAGE_TAGS[version])
    axes, values, source = round_trip(tmp_path / "a.tif")
    assert (axes, source.frame_rate, source.warnings) == ("TCYX", 8, [])
    assert np.array_equal(values, movie)


def test_scanimage_volumes_span_files(tmp_path, round_trip):
    software = (
        "SI.hChannels.channelSave = [1;2]\nSI.hFastZ.enable = true\nSI.hFastZ.numFramesPerVolume = 3\n"
        "SI.hStackManager.numSlices = 2\nSI.hStackManager.framesPerSlice = 1\n"
        "SI.hRoiManager.scanFrameRate = 30"
    )
    for number, part in enumerate(np.split(MOVIE.reshape(-1, 6, 8)[:-2], [16])):
        write_pages(tmp_path / f"a_{number}.tif", part, software=software, bigtiff=True)
    axes, values, source = round_trip(tmp_path, join=True)
    assert (axes, source.frame_rate) == ("TZCYX", 10)
    assert np.array_equal(values, MOVIE[:-1])
    assert "4 pages" in source.warnings[0]


FAST_Z_SETTINGS = (
    "SI.hChannels.channelSave = [1;2]\nSI.hFastZ.enable = true\nSI.hFastZ.numFramesPerVolume = 3\n"
    "SI.hStackManager.numSlices = 3\n"
)


@pytest.mark.parametrize("average_factor", [1, 4])
@pytest.mark.parametrize(
    ("files", "volumes"),
    [
        ([range(7), range(8)], [0, 1, 0, 1]),
        ([range(4), range(4, 9)], [0, 1, 2]),
        ([range(4, 14)], [2, 3]),
        ([range(4), range(8, 15)], [0, 3, 4]),
        ([[0, 1, 2, 3, 5, 6, 7, 8]], [0, 2]),
    ],
    ids=["stopped", "split", "late-start", "missing-file", "dropped-frame"],
)
def test_scanimage_volumes_are_aligned_by_frame_number(tmp_path, round_trip, files, volumes, average_factor):
    software = FAST_Z_SETTINGS + f"SI.hScan2D.logAverageFactor = {average_factor}\n"
    for number, frames in enumerate(files):
        with tifffile.TiffWriter(tmp_path / f"a_{number}.tif", bigtiff=True) as writer:
            for frame, channel in product(frames, range(2)):
                text = f"frameNumbers = 77\nframeNumberAcquisition = {(frame + 1) * average_factor}\n"
                writer.write(MOVIE[*divmod(frame, 3), channel], software=software, description=text, metadata=None)
    assert np.array_equal(round_trip(tmp_path, join=True)[1], MOVIE[volumes])


def test_scanimage_slice_major_pages_are_reordered(tmp_path, round_trip):
    settings = SCANIMAGE_TAGS["3"]["description"] + "state.acq.numberOfZSlices=3\rstate.acq.numberOfFrames=6\r"
    write_pages(tmp_path / "a.tif", MOVIE.swapaxes(0, 1).reshape(-1, 6, 8), description=settings)
    assert np.array_equal(round_trip(tmp_path / "a.tif")[1], MOVIE)


@pytest.mark.parametrize("has_overflow", [False, True])
def test_old_scanimage_file_is_complete_unless_truncated(tmp_path, read_frames, monkeypatch, has_overflow):
    path, movie = tmp_path / "a.tif", MOVIE.reshape(-1, 6, 8)
    write_pages(path, movie, description="state.acq.numberOfChannelsSave=1\r")
    if has_overflow:
        monkeypatch.setattr(pages, "_SCANIMAGE_OVERFLOW_BYTES", 0)
    with tifffile.TiffFile(path, is_scanimage=False) as tiff:
        pointer = tiff.pages.next_page_offset
    data = bytearray(path.read_bytes())
    for next_offset in (0, len(data)):
        data[pointer : pointer + 4] = struct.pack("<I", next_offset)
        path.write_bytes(data)
        assert np.array_equal(read_frames(path)[..., 0], movie)
    path.write_bytes(data[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_frames(path)


@pytest.mark.parametrize(
    "name",
    [
        "TSeries-001_Cycle00001_Ch{c}_{t:06}",
        "Chan{letter}_001_001_001_{t:03}",
        "img_channel00{c}_position000_time{t:09}_z000",
        "Series012_t{t}_ch0{c}",
        "cellsT{t:02}C{c}",
        "C{c}-cells{t:04}",
        "well_w{c}{dye}_s1_t{t}",
        "img_{t:09}_{dye}_000",
        "ch{c}_{t}_{serial}msec",
    ],
)
def test_channel_labels_in_file_names_form_channel_axis(tmp_path, round_trip, name):
    for t, c in product(range(6), range(2)):
        name_fields = {"t": t + 7, "c": c + 1, "letter": "AB"[c], "dye": ["DAPI", "GFP"][c], "serial": 20 * t + c}
        tifffile.imwrite(tmp_path / f"{name.format(**name_fields)}.tif", MOVIE[t, 0, c])
    axes, values, _ = round_trip(tmp_path)
    assert axes == "TCYX"
    assert np.array_equal(values, MOVIE[:, 0])


def test_slice_labels_form_z_axis_and_outputs_keep_file_names(tmp_path, round_trip, copy_source):
    for t, z, c in np.ndindex(MOVIE.shape[:3]):
        Image.fromarray(MOVIE[t, z, c]).save(tmp_path / f"a_ch{c}_z{z + 9}_t{t}.png")
    axes, values, source = round_trip(tmp_path)
    assert axes == "TZCYX"
    assert np.array_equal(values, MOVIE)
    outputs = copy_source(source, "png")
    for path in tmp_path.iterdir():
        assert np.array_equal(Image.open(outputs / path.name), Image.open(path))
    (tmp_path / "a_ch1_z9_t5.png").unlink()
    with pytest.raises(InputError, match=r"6 files to z9 ch0 but 5 to z9 ch1"):
        round_trip(tmp_path)


@pytest.mark.parametrize("name", ["c{}", "ch{}", "z{}", "march{half}_{}", "ch1_{}", "a_c{half}_{}", "DSC{}"])
def test_label_like_file_names_form_no_axis(tmp_path, open_input, name):
    for index in range(6):
        tifffile.imwrite(tmp_path / f"{name.format(index, half=index // 3)}.tif", MOVIE[index, 0, 0])
    source = open_input(tmp_path)
    assert (source.frame_count, source.plane_count) == (6, 1)
