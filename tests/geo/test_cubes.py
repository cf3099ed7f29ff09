"""Identification of dimensions, bands, encodings and georeferencing in cubes."""

import numpy as np
import pytest

from rpca_cli.errors import InputError
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.cubes.in_memory import XarrayCube, attach_arrays
from rpca_cli.geo.inputs import open_series
from rpca_cli.geo.validation import validate_series
from tests.synthetic_satellite import make_transform

xarray = pytest.importorskip("xarray")

DATES = np.array(["2021-02-25", "2021-03-01", "2021-03-11"], "datetime64[ns]")


def test_open_series_merges_single_variable_cubes_and_rejects_truncated_cube(tmp_path):
    pytest.importorskip("netCDF4")
    latitude = (("y", "x"), np.ones((20, 20)))
    for name in ("a", "b"):
        cube = xarray.Dataset({name: (("time", "y", "x"), np.ones((3, 20, 20)))}, {"time": DATES, "lat": latitude})
        cube.to_netcdf(tmp_path / f"{name}.nc", format="NETCDF3_CLASSIC")
    series = open_series([tmp_path])
    assert (series.band_names, len(series.scenes)) == (("a", "b"), 3)
    (tmp_path / "b.nc").write_bytes((tmp_path / "b.nc").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"b\.nc: .*truncated"):
        open_series([tmp_path])


def write_header(path, sizes):
    """Write a cube that declares coordinates and one band, but stores no values."""
    arrays = {"red": tuple(sizes)} | {dim: (dim,) for dim in sizes}
    if path.suffix == ".nc":
        with pytest.importorskip("netCDF4").Dataset(path, "w") as file:
            for dim, size in sizes.items():
                file.createDimension(dim, size)
            for name, dims in arrays.items():
                file.createVariable(name, "f4", dims, chunksizes=[2] * len(dims))
        return
    group = pytest.importorskip("zarr").open_group(path, mode="w")
    for name, dims in arrays.items():
        shape = [sizes[dim] for dim in dims]
        group.create_array(name, shape=shape, dtype="f4", dimension_names=dims)


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"time": 10**9, "y": 4, "x": 4}, "1,000,000,000 dates are over the limit"),
        ({"lat": 4, "lon": 4, "step": 5000}, "5,000 dates are over the limit"),
        ({"time": 3, "y": 10**9, "x": 4}, "4x1000000000 pixels, over the limit"),
        ({"a": 10**9, "b": 4, "c": 4}, "over the limit"),
    ],
)
def test_oversized_cube_is_rejected_before_coordinates_are_read(tmp_path, monkeypatch, name, sizes, cause):
    write_header(tmp_path / name, sizes)
    monkeypatch.setattr(xarray, "open_dataset", lambda *_, **__: pytest.fail("opened"))
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        open_series([tmp_path / name])


def test_size_check_does_not_count_long_spatial_dimension_as_dates(tmp_path):
    pytest.importorskip("netCDF4")
    cube = xarray.DataArray(np.zeros((5000, 3, 2), "u1"), {"b": DATES}, ("a", "b", "c"), name="red")
    cube.to_netcdf(tmp_path / "cube.nc")
    assert open_series([tmp_path / "cube.nc"]).grid.height == 5000


def build_series(cube):
    return XarrayCube(cube, None, (), CloudMaskOptions()).series


@pytest.mark.parametrize(
    ("dims", "coords", "days"),
    [
        (("row", "when", "col"), {"when": DATES}, [0, 4, 14]),
        (("a", "b", "c"), {"taken": ("b", DATES)}, [0, 4, 14]),
        (("lon", "k", "lat"), {"k": ["2021-02-25", "2021-03-01", "2021-03-11"]}, [0, 4, 14]),
        (("y", "k", "x"), {"k": [20210225, 20210301, 20210311]}, [0, 4, 14]),
        (("a", "doy", "c"), {"doy": [56, 60, 70]}, [0, 4, 14]),
        (("y", "k", "x"), {"k": xarray.date_range("2021-02-28", periods=3, calendar="noleap")}, [0, 1, 2]),
        (("y", "k", "x"), {}, [0, 1, 2]),
    ],
)
def test_time_dimension_is_detected_under_any_name(dims, coords, days):
    assert build_series(xarray.DataArray(np.zeros((4, 3, 5)), coords, dims)).elapsed_days.tolist() == days


def test_stac_properties_determine_product_and_zero_point():
    coords = {"time": DATES, "band": ["B04", "B05", "B8A", "Fmask"]}
    cube = xarray.DataArray(np.zeros((3, 4, 2, 2)), coords, ("time", "band", "y", "x"))
    hls = build_series(cube.assign_coords(id=("time", ["HLS.S30.T31UFQ", "HLS.L30.T31UFQ", "HLS.S30.T31UFQ"])))
    assert [[layer.label for layer in scene.layers] for scene in hls.scenes[:2]] == [
        ["B04", "B8A", "B05"],
        ["B04", "B05"],
    ]
    sentinel = build_series(cube.assign_coords({"s2:processing_baseline": ("time", ["03.00", "04.00", "05.10"])}))
    assert [scene.layers[0].encoding.zero_point for scene in sentinel.scenes] == [0, 1000, 1000]


def test_ancillary_variables_are_excluded_from_bands():
    plane = (("time", "y", "x"), np.zeros((3, 2, 2)))
    variables = {"sst": plane, "sst_error": plane, "view_zenith": plane, "kind": (*plane, {"flag_values": [0, 1]})}
    assert build_series(xarray.Dataset(variables, {"time": DATES})).band_names == ("sst",)


def test_zero_point_is_read_from_dask_coordinates_unless_already_applied():
    pytest.importorskip("dask")
    properties = {
        "s2:processing_baseline": ("time", ["03.00", "04.00", "05.10"]),
        "earthsearch:boa_offset_applied": ("time", [False, False, True]),
    }
    cube = xarray.DataArray(np.zeros((3, 2, 2)), {"time": DATES, **properties}, ("time", "y", "x"), name="B04")
    assert [scene.layers[0].encoding.zero_point for scene in build_series(cube.chunk()).scenes] == [0, 1000, 0]


def test_cloud_score_array_selects_zero_preset():
    cube = xarray.DataArray(np.zeros((3, 2, 2)), {"time": DATES}, ("time", "y", "x"))
    assert (
        XarrayCube(cube, cube.rename("cs"), (), CloudMaskOptions(threshold=0.6)).series.scenes[0].mask.preset == "zero"
    )


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.uint8([0, 250])},
        {"valid_max": np.uint8(250), "scale_factor": 0.004, "add_offset": -0.08},
        {"valid_range": [-0.08, 0.92], "scale_factor": 0.004, "add_offset": -0.08},
        {"flag_values": np.uint8([251, 252]), "flag_meanings": "missing cloud", "scale_factor": 0.004},
        {"flag_values": np.uint8([251, 252]), "flag_meanings": "missing cloud"},
    ],
)
def test_encoding_decodes_out_of_range_and_flag_values_as_nan(attrs, decoded):
    dims = ("time", "y", "x")
    stored = np.tile(np.uint8([[0, 250], [251, 252]]), (3, 1, 1))
    cube = xarray.Dataset({"index": (dims, stored, attrs), "other": (dims, stored)}, {"time": DATES})
    cube = xarray.decode_cf(cube) if decoded else cube
    series = build_series(cube)
    assert series.band_names == ("index", "other")
    values = series.scenes[0].layers[0].encoding.decode(cube["index"].to_numpy()[0])
    assert np.isnan(values).tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(("shift", "rows", "top"), [(0, slice(None), 0), (5, slice(None), 0), (0, slice(2, None), 2)])
def test_transform_attribute_identifies_corner_coordinates(shift, rows, top):
    coords = {"time": DATES, "y": 5_400_000.0 - shift - 10 * np.arange(5), "x": 600_000.0 + shift + 10 * np.arange(4)}
    cube = xarray.DataArray(np.zeros((3, 5, 4)), coords, ("time", "y", "x"), attrs={"transform": make_transform(0, 0)})
    assert build_series(cube.isel(y=rows)).grid.transform == make_transform(0, top)


def test_crs_is_read_from_grid_mapping_without_wkt():
    pytest.importorskip("pyproj")
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 52.0,
        "longitude_of_projection_origin": 10.0,
    }
    coords = {"time": DATES, "y": [1.5, 0.5], "x": ("x", [0.5, 1.5], {"units": "km"})}
    band = (("time", "y", "x"), np.zeros((3, 2, 2)), {"grid_mapping": "projection"})
    grid = build_series(xarray.Dataset({"red": band, "projection": ((), 0, mapping)}, coords)).grid
    assert grid.crs.to_dict().items() >= {"proj": "laea", "lat_0": 52, "lon_0": 10}.items()
    assert grid.transform[:6] == (1000, 0, 0, 0, -1000, 2000)


def test_cf_ancillary_variables_are_excluded_from_bands():
    plane = (("time", "y", "x"), np.zeros((3, 2, 2)))
    variables = {"sst": (*plane, {"ancillary_variables": "count sst_sd"}), "count": plane, "sst_sd": plane, "sd": plane}
    assert build_series(xarray.Dataset(variables, {"time": DATES})).band_names == ("sst", "sd")


@pytest.mark.parametrize(
    ("attrs", "is_measurement"),
    [({"valid_range": [-10000, 10000]}, True), ({"_FillValue": -32768}, True), ({"valid_max": 10000}, False)],
)
def test_declared_valid_range_overrides_guessed_fill(attrs, is_measurement):
    stored = np.tile(np.int16([[-10000, 6000], [5000, 7000]]), (3, 1, 1))
    series = build_series(xarray.DataArray(stored, {"time": DATES}, ("time", "y", "x"), attrs=attrs))
    series = attach_arrays(series, [stored], series.grid)
    sample = validate_series(series, lambda candidate: candidate.read(series.grid.full_window))[1]
    assert (sample[:, 0, 0, 0] == -10000).tolist() == [is_measurement] * 3
