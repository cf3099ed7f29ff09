"""Standard errors and regular series, written as files and returned as xarray objects."""

import warnings
from datetime import date

import numpy as np
import pytest
import rasterio

from rpca_cli import InputError, UsageError, decloud, decloud_cube
from rpca_cli.commands.decloud.options import DateStep
from rpca_cli.commands.decloud.report import format_summary
from tests.synthetic_satellite import (
    TRANSFORM,
    make_cloudy_stack,
    make_date,
    read_raster,
    read_stack,
    write_raster,
    write_stack,
)

SCENE = make_cloudy_stack(date_count=11, height=20, width=24)
ACQUIRED_INDICES = [0, 1, 2, 4, 5, 6, 8, 9, 10]
EXTRA_OUTPUTS = {"uncertainty": True, "dates": "10D"}


@pytest.fixture(scope="module")
def decloud_run(tmp_path_factory):
    """A stack with two missing dates, its default result in plain/, and its result with EXTRA_OUTPUTS in out/."""
    directory = tmp_path_factory.mktemp("series")
    for step in ACQUIRED_INDICES:
        write_raster(directory / "in" / f"{make_date(step)}.tif", SCENE.cloudy[step], fields={"scales": [1e-4] * 4})
        write_raster(directory / "masks" / f"{make_date(step)}.tif", SCENE.cloud_mask[step])
    decloud(directory / "in", directory / "plain", mask=directory / "masks")
    report = decloud(directory / "in", directory / "out", mask=directory / "masks", **EXTRA_OUTPUTS)
    return directory, report


def test_extra_outputs_do_not_change_default_outputs(decloud_run):
    directory, _ = decloud_run
    for path in (directory / "plain").rglob("*.tif"):
        assert path.read_bytes() == (directory / "out" / path.relative_to(directory / "plain")).read_bytes()


def test_standard_errors_are_in_stored_units_and_zero_where_measured(decloud_run):
    directory, report = decloud_run
    errors = read_stack(directory / "out/uncertainty")
    filled = read_stack(directory / "out/filled") > 0
    absolute_errors = np.abs(read_stack(directory / "out/clean") - SCENE.truth[ACQUIRED_INDICES])
    assert errors.dtype == np.float32
    assert ((errors > 0) == filled).all()
    assert 0.8 < np.mean((absolute_errors < 1.645 * errors)[errors > 0]) < 0.99
    holdout = report["holdout"]
    assert holdout["error"] == pytest.approx(absolute_errors[errors > 0].mean(), rel=0.5)
    expected = (
        f"partial dates: {holdout['error']:.3g} stored units (linear interpolation: {holdout['interpolation']:.3g})"
    )
    assert expected in format_summary(report)


def test_regular_series_contains_clean_scenes_and_forecasts(decloud_run):
    directory, report = decloud_run
    assert report["series"] == [str(make_date(step)) for step in range(11)]
    series = read_stack(directory / "out/series")
    assert (series[ACQUIRED_INDICES] == read_stack(directory / "out/clean")).all()
    midpoints = (SCENE.truth[[2, 6]] + SCENE.truth[[4, 8]]) / 2
    assert np.abs(series - SCENE.truth)[[3, 7]].mean() < 0.8 * np.abs(midpoints - SCENE.truth[[3, 7]]).mean()
    errors = read_stack(directory / "out/series_uncertainty")
    assert (errors[ACQUIRED_INDICES] == read_stack(directory / "out/uncertainty")).all()
    assert (errors[[3, 7]] > 5).all()
    with rasterio.open(directory / "out/series" / f"{make_date(3)}.tif") as image:
        assert (image.transform, image.dtypes[0], image.scales[0]) == (TRANSFORM, "int16", 1e-4)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_png_input_with_secondary_band_gets_geotiff_errors_and_series(tmp_path):
    for step, image in enumerate(SCENE.truth[:6]):
        band_with_gaps = np.where(SCENE.cloud_mask[step] | (np.arange(24) < 6), 0, image[3])
        for name, band in (("B02", image[0]), ("B08", band_with_gaps)):
            write_raster(tmp_path / "in" / f"{make_date(step)}_{name}.png", band, "uint16", crs=None, transform=None)
    decloud(tmp_path / "in", tmp_path / "out", nodata=0, clouds="none", uncertainty=True, dates="5D")
    assert not read_raster(tmp_path / "out/uncertainty" / f"{make_date(0)}_B02.tif").any()
    errors = read_raster(tmp_path / "out/uncertainty" / f"{make_date(0)}_B08.tif")[0]
    assert ((errors > 0) == SCENE.cloud_mask[0])[:, 6:].all()
    forecast = read_raster(tmp_path / "out/series/2021-03-06.tif")
    assert np.abs(forecast - SCENE.truth[:2, [0, 3]].mean(axis=0))[..., 6:].mean() < 40


def test_monthly_step_preserves_day_of_month():
    dates = [DateStep.from_text("1M").advance_date(date(2023, 12, 31), step_count) for step_count in range(4)]
    assert [str(day) for day in dates] == ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"]


def test_dates_option_rejects_invalid_step_and_undated_scenes(tmp_path):
    for step in ("10", "0D", "1.5M", 10):
        with pytest.raises(UsageError, match=r"^dates must be a step"):
            decloud(tmp_path, tmp_path / "out", dates=step)
    for path, name in zip(write_stack(tmp_path / "in", SCENE.truth[:2]), "ab", strict=True):
        path.rename(path.with_stem(name))
    with pytest.raises(InputError, match=": dates requires acquisition dates, but the scenes have none"):
        decloud(tmp_path / "in", tmp_path / "out", dates="10D")


@pytest.fixture
def cube():
    """A DataArray in the layout of stackstac, with a mask band and its dates in reverse order."""
    xarray = pytest.importorskip("xarray")
    planes = np.concatenate([np.where(SCENE.cloud_mask, 9, 4)[:, None], SCENE.cloudy], axis=1).astype("int16")
    coords = {
        "time": np.array([make_date(step) for step in range(11)], "datetime64[ns]"),
        "band": ["scl", "blue", "green", "red", "nir"],
        "y": 5_399_995.0 - 10 * np.arange(20),
        "id": ("time", [f"scene {step}" for step in range(11)]),
    }
    return xarray.DataArray(planes, coords, ("time", "band", "y", "x"), "values")[ACQUIRED_INDICES[::-1]]


def assert_matches_files(actual, path):
    assert actual.dims == ("time", "band", "y", "x")
    assert actual["band"].to_numpy().tolist() == ["blue", "green", "red", "nir"]
    np.testing.assert_allclose(actual.sortby("time"), read_stack(path), atol=1)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.slow
def test_decloud_cube_extra_outputs_match_files(decloud_run, cube, lazy):
    directory, report = decloud_run
    if lazy:
        pytest.importorskip("dask")
    result = decloud_cube(cube.chunk(time=1) if lazy else cube, filled=True, **EXTRA_OUTPUTS)
    outputs = [result.filled, result.uncertainty, result.series, result.series_uncertainty, result.holdout]
    if lazy:
        assert result.series.chunks
        outputs = pytest.importorskip("dask").compute(*outputs)
    filled, uncertainty, series, series_uncertainty, holdout = outputs
    assert (filled.sortby("time") == read_stack(directory / "out/filled")[:, 0]).all()
    assert_matches_files(uncertainty, directory / "out/uncertainty")
    assert_matches_files(series, directory / "out/series")
    assert_matches_files(series_uncertainty, directory / "out/series_uncertainty")
    assert holdout["error"] == pytest.approx(report["holdout"]["error"], rel=0.01)


@pytest.mark.filterwarnings("ignore:(?s).*(consolidated metadata|V3 specification)")
@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
@pytest.mark.slow
def test_decloud_writes_extra_outputs_as_cubes(decloud_run, cube, tmp_path, name):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4" if name == "cube.nc" else "zarr")
    directory, _ = decloud_run
    cube = cube.assign_attrs(_FillValue=np.int16(-1)).to_dataset()
    (cube.to_netcdf if name == "cube.nc" else cube.to_zarr)(tmp_path / name)
    decloud(tmp_path / name, tmp_path / "out", **EXTRA_OUTPUTS)
    for output in ("uncertainty", "series", "series_uncertainty"):
        output_array = xarray.load_dataset(tmp_path / "out" / output / name)["values"]
        assert_matches_files(output_array, directory / "out" / output)
        assert output_array["y"].equals(cube["y"])
        assert output_array.encoding["dtype"] == ("int16" if output == "series" else "float32")


def test_single_date_cubes_produce_one_series_cube(cube, tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")
    (tmp_path / "in").mkdir()
    for step in range(4):
        cube.to_dataset("band")[["red", "scl"]].isel(time=step).to_netcdf(tmp_path / "in" / f"{step}.nc")
    decloud(tmp_path / "in", tmp_path / "out", clouds="none", **EXTRA_OUTPUTS)
    series = xarray.load_dataset(tmp_path / "out/series/series.nc")["red"]
    assert series.sizes == {"time": 5, "y": 20, "x": 24}
    assert (series[-1] == xarray.load_dataset(tmp_path / "out/clean/0.nc")["red"]).all()
    assert xarray.load_dataset(tmp_path / "out/uncertainty/0.nc")["red"].dims == ("y", "x")


@pytest.mark.parametrize("lazy", [False, True])
def test_decloud_cube_emits_command_warnings(cube, lazy):
    if lazy:
        pytest.importorskip("dask")
    cube = cube.sel(band="red").astype(float)
    cube[3] = cube[:, :2, :3] = np.nan
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        decloud_cube(cube.chunk() if lazy else cube, clouds="none").compute()
    text = " | ".join(str(record.message) for record in records)
    assert f"overcast dates, filled from adjacent dates: {make_date(6)}" in text
    assert "not observed on any date, so written as nodata: 6 pixels" in text
