"""HDF5 movies, including NWB files, which are read according to their schema."""

import sys

import h5py
import numpy as np
import pytest

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.pixel_format import IntensityCalibration

MOVIE = np.random.default_rng(0).integers(0, 4000, (6, 3, 2, 6, 8), np.uint16)  # T, Z, C, Y, X
NWB_MOVIE = np.random.default_rng(0).integers(0, 255, (5, 3, 6, 8), np.uint8)  # T, Z, Y, X


def test_hdf5_is_read_lazily(tmp_path, open_input):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        movie = file.create_dataset("a/b", (10**6, 512, 512), ">i2", chunks=(4, 64, 64), compression="gzip")
        movie[7] = -5
        file["mean"], file["image"], file["rate"] = np.zeros((8, 8)), np.zeros((8, 8, 3)), 30.0
    source = open_input(tmp_path / "a.h5", start=6, end=9)
    assert [frame.get_pixels().min() for frame in source.iter_frames()] == [0, -5, 0]
    assert (source.dtype, source.default_format, source.to_report()["dataset"]) == (np.int16, "tif", "a/b")


def test_hdf5_dataset_option_selects_movie(tmp_path, read_frames):
    path, movie = tmp_path / "a.hdf5", MOVIE[:, 0, 0]
    with h5py.File(path, "w") as file:
        file["raw"], file["transposed/data"] = movie, movie.transpose(1, 2, 0)
        file["transposed/data"].dims[2].label = "t"
    for name in ("raw", "/transposed/data"):
        assert np.array_equal(read_frames(path, dataset=name)[..., 0], movie)
    for name in (None, "other"):
        with pytest.raises(InputError, match=r"--dataset among raw \(6, 6, 8\), transposed/data"):
            read_frames(path, dataset=name)
    np.save(tmp_path / "a.npy", movie)
    with pytest.raises(UsageError, match="--dataset"):
        read_frames(tmp_path / "a.npy", dataset="raw")


def test_hdf5_opens_no_other_file(tmp_path, read_frames):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["movie"] = MOVIE
    MOVIE.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "movie")
        file.create_dataset("stored", MOVIE.shape, "u2", external=[(tmp_path / "raw", 0, MOVIE.nbytes)])
    for name, reason in (("link", "no movie named"), ("stored", "other files")):
        with pytest.raises(InputError, match=reason):
            read_frames(tmp_path / "a.h5", dataset=name)


def test_hdf5_reports_oversize_truncation_and_missing_h5py(tmp_path, read_frames, monkeypatch):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("movie", (5, 10**5, 10**5), "u1", chunks=(1, 64, 64))
    with pytest.raises(InputError, match="the limit of"):
        read_frames(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_frames(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"rpca-cli\[cubes\]"):
        read_frames(path)


@pytest.fixture
def nwb_file(tmp_path):
    """An open NWB file with ROI masks and spike waveforms, but no movie."""
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.8.0"
        file["processing/ophys/ImageSegmentation/PlaneSegmentation/image_mask"] = np.zeros((9, 8, 6))
        add_series(file, "spikes", "SpikeEventSeries", np.zeros((9, 4, 30)))["timestamps"] = np.arange(5) / 4
        yield file


def add_series(file, name, kind, data):
    group = file.create_group(f"acquisition/{name}")
    group.attrs["neurodata_type"] = kind
    group["data"] = data
    return group


@pytest.mark.parametrize(
    ("kind", "stored", "expected", "axes"),
    [
        ("OnePhotonSeries", NWB_MOVIE[:, 0].transpose(0, 2, 1), NWB_MOVIE[:, 0], ""),
        ("TwoPhotonSeries", NWB_MOVIE.transpose(0, 3, 2, 1), NWB_MOVIE, "Z"),
        ("OpticalSeries", NWB_MOVIE.transpose(0, 3, 2, 1), NWB_MOVIE.transpose(0, 2, 3, 1), ""),
    ],
)
def test_nwb_series_defines_axes_and_frame_rate(nwb_file, open_input, tmp_path, kind, stored, expected, axes):
    group = add_series(nwb_file, "movie", kind, stored)
    group["starting_time"] = 0.0
    group["starting_time"].attrs["rate"] = 7.5
    nwb_file.close()
    source = open_input(tmp_path / "a.nwb")
    assert np.array_equal([source.layout.to_input_axes(frame.get_pixels()) for frame in source.iter_frames()], expected)
    assert (source.layout.axes, source.frame_rate, source.warnings) == (axes, 7.5, [])


@pytest.mark.parametrize(
    ("timestamps", "rate", "warning_count"),
    [
        (h5py.SoftLink("/acquisition/spikes/timestamps"), 4, 0),
        ([3.0, 3.5, 4.0, 9.0, 9.5], 2, 1),
        (h5py.ExternalLink("other.nwb", "/times"), None, 0),
    ],
)
def test_nwb_frame_rate_is_derived_from_timestamps(nwb_file, open_input, tmp_path, timestamps, rate, warning_count):
    add_series(nwb_file, "movie", "TwoPhotonSeries", NWB_MOVIE[:, 0])["timestamps"] = timestamps
    nwb_file.close()
    source = open_input(tmp_path / "a.nwb", dataset="acquisition/movie")
    assert (source.frame_rate, len(source.warnings)) == (rate, warning_count)


@pytest.mark.parametrize(
    ("attributes", "expected", "warning_count"),
    [
        ({}, IntensityCalibration(), 0),
        ({"conversion": 0.5, "offset": [-100.0]}, IntensityCalibration(200, 1), 0),
        ({"conversion": -2.0, "offset": 500.0}, IntensityCalibration(250, -1), 0),
        ({"conversion": np.nan}, IntensityCalibration(), 0),
        ({"conversion": 0.0, "offset": 5.0}, IntensityCalibration(), 1),
        ({"offset": "unknown"}, IntensityCalibration(), 1),
    ],
)
def test_nwb_conversion_and_offset_set_calibration(nwb_file, open_input, tmp_path, attributes, expected, warning_count):
    add_series(nwb_file, "movie", "TwoPhotonSeries", NWB_MOVIE[:, 0])["data"].attrs.update(attributes)
    nwb_file.close()
    source = open_input(tmp_path / "a.nwb")
    assert (source.intensity_calibration, len(source.warnings)) == (expected, warning_count)


def test_nwb_without_embedded_movie_is_rejected(nwb_file, open_input, tmp_path):
    add_series(nwb_file, "external", "TwoPhotonSeries", np.zeros((0, 0, 0)))
    nwb_file.close()
    with pytest.raises(InputError, match="no image series"):
        open_input(tmp_path / "a.nwb")
