"""`decloud` and `decloud_cube` on NetCDF, Zarr and xarray cubes: only cloudy values change."""

import sys

import numpy as np
import pytest
import rasterio
import rasterio.warp

from rpca_cli import InputError, UsageError, decloud, decloud_cube
from rpca_cli.geo.provenance import CLEAN_TAGS
from tests.synthetic_satellite import make_cloudy_stack, make_date, make_transform, read_stack, write_stack

xarray = pytest.importorskip("xarray")
pytest.importorskip("netCDF4")
pytest.importorskip("zarr")

SCENE = make_cloudy_stack(date_count=8, height=30, width=34)
BANDS = ["blue", "green", "red", "nir"]
DATES = np.array([make_date(index) for index in range(8)], "datetime64[ns]")
DIMS = ("time", "y", "x")


def make_dataset(scene=SCENE):
    """Return `scene` as a Dataset in the layout of odc-stac."""
    height, width = scene.cloud_mask.shape[1:]
    attrs = {"nodata": 0, "grid_mapping": "spatial_ref"}
    variables = {name: (DIMS, scene.cloudy[:, band].astype("uint16"), attrs) for band, name in enumerate(BANDS)}
    variables["scl"] = (DIMS, np.where(scene.cloud_mask, 9, 4).astype("uint8"), {"nodata": 0})
    coords = {"time": DATES, "y": 5_399_995.0 - 10 * np.arange(height), "x": 600_005.0 + 10 * np.arange(width)}
    coords["spatial_ref"] = ((), 32631, {"crs_wkt": rasterio.CRS.from_epsg(32631).to_wkt()})
    return xarray.Dataset(variables, coords, {"title": "fields"})


def to_stackstac_array(cube):
    """Convert the Dataset `cube` to a DataArray in the layout of stackstac."""
    array = cube.to_dataarray("band").astype(float).transpose("time", "band", ...).rename("stackstac-1f")
    extra_coords = {"id": ("time", [f"S2A_31UFQ_{index}_L2A" for index in range(8)]), "gsd": ("band", [10] * 4 + [20])}
    return array.assign_coords(**extra_coords, epsg=32631).assign_attrs(
        crs="epsg:32631", transform=make_transform(0, 0)
    )


def extract_images(cube):
    return cube[BANDS].to_dataarray("band").transpose("time", "band", "y", "x").to_numpy()


@pytest.fixture(scope="module")
def raster_result(tmp_path_factory):
    directory = tmp_path_factory.mktemp("rasters")
    write_stack(directory / "in", SCENE.cloudy, dtype="uint16", nodata=0)
    write_stack(directory / "masks", SCENE.cloud_mask)
    decloud(directory / "in", directory / "out", mask=directory / "masks")
    clean = read_stack(directory / "out/clean")
    assert SCENE.compute_masked_error(clean) < 20
    return clean


@pytest.mark.filterwarnings("ignore:(?s).*(consolidated metadata|V3 specification)")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cube.nc", {"unlimited_dims": ["acquired"], "encoding": {"red": {"zlib": True, "chunksizes": (5, 9, 3)}}}),
        ("cube.zarr", {"zarr_format": 2, "encoding": {"red": {"chunks": (5, 9, 3)}}}),
        ("store", {"zarr_format": 3}),
    ],
)
@pytest.mark.slow
def test_decloud_preserves_cube_structure_and_encoding(tmp_path, monkeypatch, raster_result, name, options):
    monkeypatch.setattr("rpca_cli.geo.cubes.writer._BLOCK_VALUE_COUNT", 1000)
    cube = make_dataset().assign(height=(("y", "x"), SCENE.truth[0, 0]), sza=(DIMS, SCENE.cloudy[:, 0]))
    cube["red"] = cube["red"].transpose("x", "y", "time")
    cube = cube.isel(time=[3, 0, 1, 2, 7, 6, 5, 4]).rename(time="acquired")
    (cube.to_netcdf if name == "cube.nc" else cube.to_zarr)(tmp_path / name, **options)
    report = decloud(tmp_path / name, tmp_path / "out")
    assert set(report["input"]["bands"]) == set(BANDS)
    engine = "netcdf4" if name == "cube.nc" else "zarr"
    before, after, filled, quality = (
        xarray.load_dataset(tmp_path / directory / name, engine=engine)
        for directory in ("", "out/clean", "out/filled", "out/quality")
    )
    xarray.testing.assert_identical(after.drop_vars(BANDS), before.drop_vars(BANDS).assign_attrs(CLEAN_TAGS))
    if engine == "zarr":
        for is_consolidated in (True, False):
            assert xarray.open_zarr(tmp_path / "out/clean" / name, consolidated=is_consolidated).attrs == after.attrs
    assert (quality["quality"] == 2).equals(before["scl"] == 9)
    assert (quality["quality"] > 0).equals(filled["filled"] > 0)
    xarray.testing.assert_identical(after["red"].copy(data=before["red"].data), before["red"])
    assert all(after["red"].encoding.get(key) == before["red"].encoding.get(key) for key in ("dtype", "chunks", "zlib"))
    assert np.abs(extract_images(after.rename(acquired="time").sortby("time")) - raster_result.astype(int)).max() <= 1
    assert (filled["filled"] > 0).equals((after[BANDS] != before[BANDS]).to_dataarray().any("variable"))
    with rasterio.open(tmp_path / "out/composite.tif") as composite:
        assert (composite.transform, composite.crs) == (make_transform(0, 0), "EPSG:32631")
    with pytest.raises(InputError, match="would replace this input"):
        decloud(tmp_path / "out/clean" / name, tmp_path / "out", overwrite=True)


def test_decloud_restores_packed_single_date_files_with_mask_cube(tmp_path):
    cube = (make_dataset()[BANDS] / 1e4).rename(y="lat", x="lon").isel(lat=slice(None, None, -1))
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -1}
    (tmp_path / "in").mkdir()
    for index in range(8):
        path = tmp_path / "in" / f"part{7 - index}.nc"
        cube.isel(time=index).to_netcdf(path, format="NETCDF3_CLASSIC", encoding=dict.fromkeys(BANDS, packing))
    cube["red"].copy(data=SCENE.cloud_mask[:, ::-1]).to_dataset(name="bad").to_netcdf(tmp_path / "clouds.nc")
    decloud(tmp_path / "in", tmp_path / "out", mask=tmp_path / "clouds.nc", bands="red,nir", clouds="none")
    before, after = (xarray.load_dataset(tmp_path / directory / "part7.nc") for directory in ("in", "out/clean"))
    assert after["blue"].identical(before["blue"])
    assert after.attrs == before.attrs | CLEAN_TAGS
    quality = xarray.load_dataset(tmp_path / "out/quality/part7.nc")["quality"]
    assert (quality.to_numpy()[::-1] == 2 * SCENE.cloud_mask[0]).all()
    assert ((after["red"] != before["red"]).to_numpy()[::-1] == SCENE.cloud_mask[0]).all()
    assert np.abs(1e4 * after["red"].to_numpy()[::-1] - SCENE.truth[0, 2])[SCENE.cloud_mask[0]].mean() < 25


@pytest.mark.parametrize(
    ("units", "units_per_radian"), [("rad", 1), pytest.param("microradian", 1e6, marks=pytest.mark.slow)]
)
def test_composite_converts_geostationary_scanning_angles_to_meters(tmp_path, units, units_per_radian):
    """The reference point is the navigation example of the GOES-R Product User's Guide."""
    pytest.importorskip("pyproj")
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
    mapping |= {"semi_major_axis": 6378137.0, "semi_minor_axis": 6356752.31414, "longitude_of_projection_origin": -75.0}
    angles = {"x": -0.024052 + 56e-6 * np.arange(34), "y": 0.095340 - 56e-6 * np.arange(30)}
    coords = {dim: (dim, units_per_radian * values, {"units": units}) for dim, values in angles.items()}
    variables = {"red": (DIMS, SCENE.truth[:3, 2], {"grid_mapping": "projection"}), "projection": ((), 0, mapping)}
    xarray.Dataset(variables, {"time": DATES[:3], **coords}).to_netcdf(tmp_path / "cube.nc")
    decloud(tmp_path / "cube.nc", tmp_path / "out", clouds="none")
    with rasterio.open(tmp_path / "out/composite.tif") as composite:
        location = rasterio.warp.transform(composite.crs, "EPSG:4326", *composite.xy([0], [0]))
    assert np.ravel(location) == pytest.approx([-84.690932, 33.846162], abs=1e-3)


@pytest.mark.filterwarnings("ignore:bands that are mostly empty")
@pytest.mark.parametrize("is_lazy", [False, True])
def test_decloud_cube_returns_quality_and_series_despite_unrestored_band(is_lazy):
    order = [3, 0, 1, 2, 7, 6, 5, 4]
    cube = make_dataset()
    cube["blue"] = cube["blue"].where(cube["x"] == cube["x"][0], 0)
    cube["red"][1, :4, :4] = 0
    cube = cube.isel(time=order)
    if is_lazy:
        pytest.importorskip("dask")
        cube = cube.chunk()
    result = decloud_cube(cube, clouds="none", quality=True, dates="35D")
    expected = 2 * SCENE.cloud_mask
    expected[1, :4, :4] = 1
    assert (result.quality.to_numpy() == expected[order]).all()
    assert result.quality.attrs["flag_meanings"] == "kept missing masked cloud shadow overcast"
    series = extract_images(result.series)[1]
    assert not series[0].any()
    assert np.abs(series - SCENE.truth[3:5].mean(axis=0))[1:].mean() < 40


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_decloud_reports_corrupt_cube_and_missing_extra(tmp_path, monkeypatch, name):
    (tmp_path / name).write_text("hello")
    with pytest.raises(InputError, match=f"{name}: damaged, truncated or not a"):
        decloud(tmp_path / name, tmp_path / "out")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=r"pip install 'rpca-cli\[cubes\]'"):
        decloud(tmp_path / name, tmp_path / "out")


def test_decloud_cube_matches_raster_result_without_mutating_input(raster_result):
    cube = make_dataset().rename(y="latitude", x="longitude")
    original = cube.copy(deep=True)
    clean = decloud_cube(cube)
    assert cube.identical(original)
    assert clean.copy(data=original.data_vars).identical(original)
    assert clean["scl"].identical(cube["scl"])
    assert clean["red"].dtype == "uint16"
    assert (extract_images(clean.rename(latitude="y", longitude="x")) == raster_result).all()


@pytest.mark.parametrize("convert_cube", [to_stackstac_array, lambda cube: cube], ids=["data-array", "dataset"])
@pytest.mark.slow
def test_decloud_cube_is_lazy_on_dask_and_matches_eager_result(monkeypatch, convert_cube):
    dask = pytest.importorskip("dask")
    monkeypatch.setattr("rpca_cli.commands.decloud.fitting._SAMPLE_PIXEL_RANGE", (1200, 1200))
    cube = convert_cube(make_dataset(make_cloudy_stack(date_count=8, height=170, width=24)))
    chunked = cube.chunk(time=1, y=64)

    def fail_on_compute(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=fail_on_compute):
        lazy = decloud_cube(chunked, mask_dilate=2, block_size=60)
    assert lazy.chunksizes == chunked.chunksizes
    eager = decloud_cube(cube, mask_dilate=2)
    assert not eager.equals(cube)
    xarray.testing.assert_allclose(lazy.compute().astype(float), eager.astype(float), atol=1)
    assert lazy.attrs == cube.attrs
    assert lazy.coords.identical(cube.coords)


@pytest.mark.parametrize(
    "make_mask",
    [
        lambda cube: cube.sel(band="scl"),
        lambda cube: cube.sel(band="scl").isin([3, 8, 9]).transpose("x", "time", "y").sortby("y"),
        lambda cube: SCENE.cloud_mask,
    ],
    ids=["classes", "transposed-boolean", "numpy"],
)
def test_decloud_cube_accepts_separate_mask_for_single_band(make_mask):
    cube = to_stackstac_array(make_dataset())
    red = cube.sel(band="red") + 1e-9
    clean = decloud_cube(red, make_mask(cube), clouds="none")
    assert ((clean != red) == SCENE.cloud_mask).all()
    assert np.abs(clean - SCENE.truth[:, 2]).to_numpy()[SCENE.cloud_mask].mean() < 25


@pytest.mark.parametrize(
    ("modify_cube", "options", "error", "message"),
    [
        (lambda cube: cube["red"].to_numpy(), {}, UsageError, "DataArray or Dataset"),
        (lambda cube: cube.isel(time=0), {}, InputError, "no time dimension"),
        (lambda cube: cube.isel(time=[0]), {}, InputError, "only scene"),
        (lambda cube: cube.isel(x=[]), {}, InputError, "is empty"),
        (lambda cube: cube.expand_dims(a=2, b=2), {}, InputError, "select along"),
        (lambda cube: cube, {"bands": ["swir"]}, InputError, "no band swir"),
        (lambda cube: cube, {"mask": "qa"}, InputError, "no band of cube"),
        (lambda cube: cube, {"mask": make_dataset()["scl"][1:]}, InputError, "lacks some of the cube's time"),
        (lambda cube: cube, {"mask": SCENE.cloud_mask[0]}, UsageError, "array of the sizes"),
    ],
)
def test_decloud_cube_rejects_invalid_input(modify_cube, options, error, message):
    with pytest.raises(error, match=message):
        decloud_cube(modify_cube(make_dataset()), **options)
