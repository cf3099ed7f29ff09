"""Micro-Manager stacks: each plane is read once, and only from the files that were named."""

import json
import struct

import numpy as np
import pytest
import tifffile

from rpca_cli.io.readers.tiff import pages

MOVIE = np.random.default_rng(0).integers(0, 4000, (6, 2, 2, 6, 8), np.uint16)  # T, position, C, Y, X
SUMMARY = {"MicroManagerVersion": "2", "Frames": 6, "Channels": 2, "Positions": 2, "Interval_ms": 500}


def write_stack(path, planes, variant="index", description=None, elapsed_ms=None):
    """Write one page per (time, position, channel) in `planes`, with the Micro-Manager header of this `variant`.

    `elapsed_ms` has the `ElapsedTime-ms` of each time point.
    """
    summary = json.dumps(SUMMARY).encode().ljust(128)
    with path.open("w+b") as file:
        with tifffile.TiffWriter(file, byteorder="<") as writer:
            file.write(bytes(32 + len(summary)))
            for time, position, channel in planes:
                axes = {"time": time, "position": position, "channel": ["DAPI", "GFP"][channel]}
                fields = {"Axes": axes} if variant == "ndtiff" else {"Camera": "A"}
                if elapsed_ms:
                    fields["ElapsedTime-ms"] = elapsed_ms[time]
                tag = (51123, "s", 0, json.dumps(fields), False)
                writer.write(MOVIE[time, position, channel], extratags=[tag], description=description, metadata=None)
        file.seek(0)
        with tifffile.TiffFile(file) as tiff:
            offsets = [page.offset for page in tiff.pages]
        index = np.array([(c, 0, t, p, offset) for (t, p, c), offset in zip(planes, offsets, strict=True)], "<u4")
        end = file.seek(0, 2)
        file.write(struct.pack("<2I", 3453623, len(index)) + index.tobytes())
        file.seek(8)
        if variant == "index":
            file.write(struct.pack("<8I", 54773648, end, 0, 0, 0, 0, 2355492, len(summary)) + summary)
        elif variant != "damaged":
            file.write(struct.pack("<5I", 483729, 3, 0, 2355492, len(summary)) + summary)
    return path


def list_planes(times, positions):
    return [(time, position, channel) for time in times for position in positions for channel in range(2)]


def read_array(source):
    return np.stack([source.layout.to_input_axes(frame.get_pixels()) for frame in source.iter_frames()])


@pytest.fixture
def opened_names(monkeypatch):
    """The names of the files that tifffile opens."""
    names, original_init = set(), tifffile.TiffFile.__init__

    def record_init(self, file, *args, **kwargs):
        original_init(self, file, *args, **kwargs)
        names.add(self.filename)

    monkeypatch.setattr(pages.tifffile.TiffFile, "__init__", record_init)
    return names


@pytest.mark.parametrize("variant", ["index", "ndtiff"])
def test_stage_position_is_joined_from_two_files(tmp_path, open_input, opened_names, variant):
    for position in range(2):
        planes = list_planes(range(6), [position])
        first = write_stack(tmp_path / f"a_MMStack_Pos{position}.ome.tif", planes[:7], variant)
        second = write_stack(tmp_path / f"a_MMStack_Pos{position}_1.ome.tif", planes[7:], variant)
    opened_names.clear()
    source = open_input(first, second, join=True)
    assert np.array_equal(read_array(source), MOVIE[:, 1])
    assert (source.layout.axes, source.frame_rate, source.warnings) == ("C", 2, [])
    assert opened_names == {first.name, second.name}

    part = open_input(second)
    assert np.array_equal(read_array(part), MOVIE[4:, 1])
    assert "2 of the 6 time points" in part.warnings[-1]


@pytest.mark.parametrize("variant", ["index", "ndtiff"])
@pytest.mark.parametrize(
    ("elapsed_ms", "expected_rate", "warning_count"),
    [
        ([0, 790, 1610, 2400, 3190, 4000], 1.25, 0),
        (["50", "850", None, "2450", "3250", "4050"], 1.25, 0),
        ([0, 800, 1600, 9000, 9800, 10600], 1.25, 1),
        ([0] * 6, 2, 0),
    ],
    ids=["jitter", "strings", "pause", "constant"],
)
def test_elapsed_time_overrides_planned_interval(
    tmp_path, open_input, variant, elapsed_ms, expected_rate, warning_count
):
    path = write_stack(tmp_path / "a_MMStack.ome.tif", list_planes(range(6), [0]), variant, elapsed_ms=elapsed_ms)
    source = open_input(path)
    assert (source.frame_rate, len(source.warnings)) == (expected_rate, warning_count)


def test_stage_positions_in_one_file_become_planes(tmp_path, open_input, copy_source):
    source = open_input(write_stack(tmp_path / "a_MMStack.ome.tif", list_planes(range(6), range(2))))
    assert np.array_equal(tifffile.imread(copy_source(source, "tif")), MOVIE)


def test_two_acquisitions_are_concatenated_in_time(tmp_path, open_input):
    for name, count in (("a", 6), ("b", 2)):
        write_stack(tmp_path / f"{name}_MMStack.ome.tif", list_planes(range(count), [0]))
    assert np.array_equal(read_array(open_input(tmp_path, join=True)), MOVIE[[*range(6), 0, 1], 0])


def test_ome_header_without_uuid_locates_planes_if_index_is_missing(tmp_path, open_input):
    files = {"a_MMStack.ome.tif": range(4), "a_MMStack_1.ome.tif": range(4, 6)}
    tiff_data = "".join(
        f'<TiffData FirstT="{times[0]}" PlaneCount="{2 * len(times)}"><UUID FileName="{name}">urn:uuid:{name}'
        "</UUID></TiffData>"
        for name, times in files.items()
    )
    sizes = 'SizeX="8" SizeY="6" SizeC="2" SizeZ="1" SizeT="6"'
    image = f'<Image><Pixels DimensionOrder="XYCZT" {sizes}>{tiff_data}</Pixels></Image>'
    xml = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{image}</OME>'
    for name, times in files.items():
        write_stack(tmp_path / name, list_planes(times, [0]), "damaged", xml)
    assert np.array_equal(read_array(open_input(tmp_path, join=True)), MOVIE[:, 0])


def test_ndtiff_without_page_axes_warns(tmp_path, open_input):
    source = open_input(write_stack(tmp_path / "a_NDTiffStack.tif", list_planes(range(6), [0]), "bare ndtiff"))
    assert "each page is read as a time point" in source.warnings[0]
