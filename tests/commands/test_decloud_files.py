"""The raster files that `decloud` writes: values, metadata, formats and names."""

import inspect

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp

from rpca_cli import decloud
from rpca_cli.commands.decloud.report import _format_dates, format_summary
from rpca_cli.geo.inputs import open_series
from rpca_cli.geo.provenance import CLEAN_TAGS
from tests.synthetic_satellite import (
    COARSE_TRANSFORM,
    TRANSFORM,
    make_cloudy_stack,
    make_date,
    read_raster,
    read_stack,
    write_raster,
    write_stack,
)

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

FIRST_FILE_NAME = f"{make_date(0)}.tif"
NO_GEOREFERENCE = {"crs": None, "transform": None}


@pytest.fixture(scope="module")
def scene():
    return make_cloudy_stack(date_count=8, height=32, width=37)


def test_decloud_preserves_metadata_and_applies_per_file_offset(tmp_path, scene):
    for index, image in enumerate(scene.cloudy):
        shift = 1000 * (index % 3 == 0)
        fields = {"descriptions": list("bgrn"), "scales": [1e-4] * 4, "offsets": [-shift * 1e-4] * 4}
        tags = {"SENSOR": "MSI", "AREA_OR_POINT": "Point"}
        write_raster(tmp_path / "in" / f"{make_date(index)}.tif", image + shift, "uint16", tags, fields, nodata=0)
    write_stack(tmp_path / "masks", scene.cloud_mask, dtype="uint8", nodata=0)
    report = decloud(tmp_path / "in", tmp_path / "out", mask=tmp_path / "masks")
    with (
        rasterio.open(tmp_path / "in" / FIRST_FILE_NAME) as before,
        rasterio.open(tmp_path / "out/clean" / FIRST_FILE_NAME) as after,
    ):
        for field in ("crs", "transform", "dtypes", "nodata", "descriptions", "scales", "offsets", "colorinterp"):
            assert getattr(after, field) == getattr(before, field)
        assert after.tags() == before.tags() | CLEAN_TAGS
    clean, filled = read_stack(tmp_path / "out/clean"), read_stack(tmp_path / "out/filled")[:, 0]
    assert ((clean == read_stack(tmp_path / "in")).all(axis=1) | (filled == 255)).all()
    assert [entry["filled"] for entry in report["scenes"]] == pytest.approx((filled > 0).mean(axis=(1, 2)))
    clean[::3] -= 1000
    assert scene.compute_masked_error(clean) < 20
    with rasterio.open(tmp_path / "out/composite.tif") as composite:
        assert (composite.transform, composite.descriptions) == (TRANSFORM, tuple("bgrn"))
        assert np.abs(composite.read() - 1000.0 - np.median(clean, axis=0)).max() <= 1
    assert report["converged"]
    assert report["gap"] <= 1e-3
    assert "every pixel" in report["certifies"]


@pytest.mark.parametrize("gap_encoding", ["nodata", "nan", "untagged", "flag", "mask", "alpha", "cloud"])
def test_decloud_fills_gaps_and_leaves_unobserved_pixels_missing(tmp_path, scene, gap_encoding):
    gaps = np.zeros_like(scene.cloud_mask)
    gaps[:, :4, :4] = gaps[0, 10:20, 10:20] = True
    fill_value = {"nodata": -1, "nan": np.nan, "untagged": -9999}.get(gap_encoding, 7)
    images = np.where(gaps[:, None], fill_value, scene.truth)
    options = {"nodata": {"nodata": -1}, "nan": {"dtype": "float32"}}.get(gap_encoding, {})
    if gap_encoding == "alpha":
        images[:, 3] = 65535 * ~gaps
        options = {"dtype": "uint16", "photometric": "rgb", "alpha": "yes"}
    for path, gap in zip(write_stack(tmp_path / "in", images, **options), gaps, strict=True):
        if gap_encoding == "mask":
            with rasterio.open(path, "r+") as dataset:
                dataset.write_mask(~gap)
    write_stack(tmp_path / "masks", gaps)
    keywords = {"flag": {"nodata": 7}, "cloud": {"mask": tmp_path / "masks"}}.get(gap_encoding, {})
    report = decloud(tmp_path / "in", tmp_path / "out", **keywords)
    for name in (f"clean/{FIRST_FILE_NAME}", "composite.tif"):
        with rasterio.open(tmp_path / "out" / name) as dataset:
            missing = np.ma.getmaskarray(np.ma.masked_invalid(dataset.read(1, masked=True)))
        assert (missing == gaps[1]).all()
    assert np.abs(read_raster(tmp_path / "out/clean" / FIRST_FILE_NAME) - scene.truth[0])[:3, 10:20, 10:20].mean() < 20
    assert ((read_raster(tmp_path / "out/filled" / FIRST_FILE_NAME)[0] > 0) == (gaps[0] & ~gaps[1])).all()
    assert (read_stack(tmp_path / "out/quality")[:, 0] == gaps * (2 if gap_encoding == "cloud" else 1)).all()
    assert any("untagged fill" in line for line in report["warnings"]) == (gap_encoding == "untagged")


def test_decloud_warns_about_untagged_zero_fill(tmp_path, scene):
    images = scene.truth.copy()
    images[2, :, :, :12] = 0
    write_stack(tmp_path / "in", images)
    assert "pass nodata=0" in decloud(tmp_path / "in", tmp_path / "out")["warnings"][0]


def test_decloud_clips_integers_and_avoids_nodata_value(tmp_path):
    ramp = np.tile(np.linspace(20, 200, 30), (30, 1))
    images = np.stack([ramp, ramp + 2, 1.5 * ramp, ramp + 1])
    write_stack(tmp_path / "in", np.minimum(images, 255), dtype="uint8", nodata=255)
    decloud(tmp_path / "in", tmp_path / "out", clouds="none")
    assert (read_stack(tmp_path / "out/clean")[2, 0, :, -3:] == 254).all()


def test_decloud_preserves_band_file_names_and_resolutions(tmp_path, scene):
    for index, image in enumerate(scene.cloudy):
        for band, name in enumerate(["B02", "B03", "B04"]):
            write_raster(tmp_path / "in" / str(make_date(index)) / f"{name}.tif", image[band])
        write_raster(
            tmp_path / "in" / str(make_date(index)) / "B8A.tif", image[3, ::2, ::2], transform=COARSE_TRANSFORM
        )
    decloud(tmp_path / "in", tmp_path / "out")
    before, clean, filled, quality = (
        read_stack(tmp_path / directory, "*/B8A.tif") for directory in ("in", "out/clean", "out/filled", "out/quality")
    )
    assert (np.isin(quality, [3, 4]) == (filled > 0)).all()
    truth = scene.truth[:, 3:, ::2, ::2]
    assert np.abs(clean - truth).mean() < 0.2 * np.abs(before - truth).mean()
    assert (clean == before)[filled == 0].all()
    assert read_raster(tmp_path / "out/composite.tif").shape == (4, 32, 37)


@pytest.mark.parametrize(
    ("suffix", "dtype", "tolerance"), [(".png", "uint16", 0), (".jp2", "uint16", 0), (".jpg", "uint8", 4)]
)
@pytest.mark.slow
def test_decloud_writes_input_format(tmp_path, scene, suffix, dtype, tolerance):
    images = scene.cloudy[:, :3] / (30 if dtype == "uint8" else 1)
    paths = write_stack(tmp_path / "in", images, suffix, dtype=dtype, **({} if suffix == ".jp2" else NO_GEOREFERENCE))
    decloud(tmp_path / "in", tmp_path / "out")
    assert sorted(path.name for path in tmp_path.glob(f"out/clean/*{suffix}")) == [path.name for path in paths]
    with rasterio.open(paths[0]) as before, rasterio.open(tmp_path / "out/clean" / paths[0].name) as after:
        assert (after.meta, after.colorinterp) == (before.meta, before.colorinterp)
        assert ColorInterp.alpha not in after.colorinterp
        difference = np.abs(after.read().astype(int) - before.read()).max(axis=0)
    filled = read_raster(tmp_path / "out/filled" / paths[0].name)[0] > 127
    quality = read_raster(tmp_path / "out/quality" / paths[0].name.replace(".jpg", ".tif"))[0]
    assert (np.isin(quality, [3, 4]) == filled).all()
    assert b"are estimates" in (tmp_path / "out/clean" / paths[0].name).read_bytes().lower()
    assert difference[~filled].max() <= tolerance
    assert filled[scene.cloud_mask[0]].mean() > 0.8


def test_decloud_handles_special_characters_in_paths(tmp_path, scene, monkeypatch):
    monkeypatch.chdir(tmp_path)
    directory = tmp_path / "zip:-a 'b' [1] 100%d #?!雲"
    for path in write_stack(tmp_path / "in", scene.cloudy):
        directory.mkdir(exist_ok=True)
        path.rename(directory / f'-"{path.stem}" [é]!.TIF')
    decloud(directory.name)
    assert len(list((tmp_path / f"{directory.name}_rpca" / "clean").glob("*é*.TIF"))) == 8


@pytest.mark.parametrize(
    ("masked_dates", "warning"),
    [
        (range(8), None),
        ([0, 2, 6], f"missed cloud on {make_date(4)} (1 in total)"),
        ([], "replaced measurements in {:.1%} of the pixels as cloud or shadow"),
    ],
    ids=["all-masks", "one-empty-mask", "no-masks"],
)
@pytest.mark.slow
def test_report_separates_gaps_from_replaced_measurements(tmp_path, scene, masked_dates, warning):
    masks = scene.cloud_mask & np.isin(np.arange(8), masked_dates)[:, None, None]
    write_stack(tmp_path / "in", scene.cloudy)
    write_stack(tmp_path / "masks", masks, dtype="uint8")
    report = decloud(tmp_path / "in", tmp_path / "out", mask=tmp_path / "masks" if masked_dates else None)
    filled = read_stack(tmp_path / "out/filled")[:, 0] > 0
    gaps, detected = (np.array([entry[key] for entry in report["scenes"]]) for key in ("gaps", "detected"))
    assert gaps == pytest.approx(masks.mean(axis=(1, 2)))
    assert detected == pytest.approx((filled & ~masks).mean(axis=(1, 2)))
    assert (
        f"gaps in {gaps.mean():.1%} of the pixels, and replaced measurements in {detected.mean():.1%}"
        in format_summary(report)
    )
    replacement_warnings = [line for line in report["warnings"] if "replaced" in line]
    assert [warning.format(detected.mean()) in line for line in replacement_warnings] == ([True] if warning else [])
    quality = read_stack(tmp_path / "out/quality")[:, 0]
    assert ((quality == 2) == masks).all()
    assert (np.isin(quality, [3, 4]) == (filled & ~masks)).all()


def test_warning_lists_every_date(tmp_path):
    dates = np.arange(40) % 3 == 0
    write_stack(tmp_path, np.ones((40, 1, 2, 2)))
    expected = ", ".join(str(make_date(index)) for index in range(0, 40, 3))
    assert _format_dates(open_series([tmp_path]), dates) == f"{expected} (14 in total)"


def test_relative_input_leaves_no_absolute_path_in_outputs(tmp_path, scene, monkeypatch):
    write_stack(tmp_path / "in", scene.cloudy[:4])
    write_stack(tmp_path / "masks", scene.cloud_mask[:3])
    monkeypatch.chdir(tmp_path / "in")
    report = decloud(".", mask="../masks", clouds="none")
    assert report["input"]["path"] == "."
    assert set(report["options"]) == set(inspect.signature(decloud).parameters) - {"inputs", "progress"}
    assert (report["options"]["mask"], report["options"]["mask_dilate"]) == ("../masks", 0)
    files = [path for path in (tmp_path / "in/in_rpca").rglob("*") if path.is_file()]
    assert len(files) == 15
    assert not [path for path in files if tmp_path.name.encode() in path.read_bytes()]


@pytest.mark.parametrize("is_declared", [True, False])
def test_cloud_optimized_geotiff_keeps_layout_and_gets_clean_overviews(tmp_path, scene, is_declared):
    layout = {"driver": "COG", "blocksize": 16} if is_declared else {"tiled": True, "blockxsize": 16, "blockysize": 16}
    for path in write_stack(
        tmp_path / "in", np.where(scene.cloud_mask[:, None], 0, scene.truth)[:4], nodata=0, **layout
    ):
        if not is_declared:
            with rasterio.open(path, "r+") as dataset:
                dataset.build_overviews([2, 4])
    decloud(tmp_path / "in", tmp_path / "out", clouds="none")
    assert len(list(tmp_path.glob("out/clean/*"))) == 4
    with (
        rasterio.open(tmp_path / "in" / FIRST_FILE_NAME) as before,
        rasterio.open(tmp_path / "out/clean" / FIRST_FILE_NAME) as after,
    ):
        assert after.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (after.meta, after.block_shapes) == (before.meta, before.block_shapes)
        assert after.overviews(1) == before.overviews(1) != []
        assert after.tags() == before.tags() | CLEAN_TAGS
        assert (after.read() == before.read())[:, ~scene.cloud_mask[0]].all()
        assert (before.read(out_shape=(4, 16, 19)) == 0).any()
        assert after.read(out_shape=(4, 16, 19)).all()


def test_series_files_are_tagged_with_their_date(tmp_path, scene):
    write_stack(tmp_path / "in", scene.truth[:4, :1])
    report = decloud(tmp_path / "in", tmp_path / "out", clouds="none", dates="2W")
    for index, path in enumerate(sorted(tmp_path.glob("out/series/*"))):
        with rasterio.open(path) as dataset:
            assert "estimate" in dataset.tags()["rpca_decloud"]
        path.rename(path.with_name(f"{'cba'[index]}.tif"))
    assert [entry.label for entry in open_series([tmp_path / "out/series"]).scenes] == report["series"]
