"""`decloud` on satellite products: each output preserves its input's extent, encoding and mask band."""

import numpy as np
import pytest
import rasterio

from rpca_cli import decloud
from tests.synthetic_satellite import (
    make_cloudy_stack,
    make_date,
    make_transform,
    read_raster,
    read_stack,
    write_raster,
    write_stack,
)

SCENE = make_cloudy_stack(date_count=8, height=32, width=36)


def test_decloud_preserves_per_scene_extent_offset_and_mask_band(tmp_path):
    classes = np.where(SCENE.cloud_mask, 9, 4)
    classes[:, 10, 10] = 8  # This pixel is masked on every date.
    cloudy = SCENE.cloudy.copy()
    cloudy[:, :, 10, 10] = 2000 + 900 * np.arange(8)[:, None]
    crops = [np.s_[..., index % 3 : index % 3 + 28, 2 * (index % 4) :] for index in range(8)]
    for index, crop in enumerate(crops):
        name = f"S2A_MSIL2A_{make_date(index):%Y%m%d}_N0{4 if index >= 4 else 3}00.tif"
        planes = np.concatenate([classes[index, None], cloudy[index] + 1000 * (index >= 4)])
        fields = {"descriptions": ["SCL", "B2", "B3", "B4", "B8"]}
        write_raster(
            tmp_path / "in" / name,
            planes[crop],
            "uint16",
            None,
            fields,
            transform=make_transform(2 * (index % 4), index % 3),
        )
    report = decloud(tmp_path / "in", tmp_path / "out", clouds="none", block_size=20)
    for index, (path, crop) in enumerate(zip(sorted(tmp_path.glob("in/*")), crops, strict=True)):
        with rasterio.open(path) as before, rasterio.open(tmp_path / "out/clean" / path.name) as after:
            assert (after.meta, after.offsets) == (before.meta, before.offsets)
            input_values, output_values = before.read(), after.read()
        filled = read_raster(tmp_path / "out/filled" / path.name)[0] > 0
        assert (output_values[0] == input_values[0]).all()
        assert (output_values == input_values)[:, input_values[0] == 4].all()
        assert (output_values[1:, input_values[0] == 8] == 0).all()
        assert not filled[input_values[0] != 9].any()
        assert report["scenes"][index]["filled"] == pytest.approx(filled.mean())
        assert report["scenes"][index]["offset"] == -1000 * (index >= 4)
        if filled.any():
            assert np.abs(output_values[1:] - 1000.0 * (index >= 4) - SCENE.truth[index][crop])[:, filled].mean() < 30
    assert read_raster(tmp_path / "out/composite.tif").shape == (4, 30, 36)


@pytest.mark.slow
def test_secondary_band_groups_use_clouds_of_primary_group(tmp_path):
    """There are no masks. Clouds are cold, and the thermal band has a gap on every date."""
    true_temperature = 40000 + SCENE.truth[:, 3] + 300 * np.cos(np.arange(8))[:, None, None]
    thermal = np.where(SCENE.cloud_mask, 30000, true_temperature)
    thermal[:, :6] = 0
    for index, image in enumerate(SCENE.cloudy + 7273):
        if index % 4 == 3:
            sensor, planes = "LE07", dict(zip(("SR_B1", "SR_B2", "SR_B3", "SR_B4"), image, strict=True))
        else:
            sensor, planes = "LC08", dict(zip(("SR_B2", "SR_B3", "SR_B4", "SR_B5"), image, strict=True))
            planes["SR_B1"] = image[0] - 50
        planes["ST_B6" if sensor == "LE07" else "ST_B10"] = thermal[index]
        for band, plane in planes.items():
            write_raster(
                tmp_path / "in" / f"{sensor}_L2SP_197026_{make_date(index):%Y%m%d}_{band}.TIF", plane, "uint16"
            )
    decloud(tmp_path / "in", tmp_path / "out")
    assert {path.name for path in tmp_path.glob("out/clean/*")} == {path.name for path in tmp_path.glob("in/*")}
    red, coastal, temperature = (
        read_raster(next(tmp_path.glob(f"out/clean/*{make_date(2):%Y%m%d}*_{band}.TIF")))[0]
        for band in ("B4", "B1", "B10")
    )
    assert np.median(np.abs(red - 7273.0 - SCENE.truth[2, 2])[SCENE.cloud_mask[2]]) < 40
    assert np.median(np.abs(coastal - 7223.0 - SCENE.truth[2, 0])[SCENE.cloud_mask[2]]) < 40
    assert np.median(np.abs(temperature - true_temperature[2])[6:][SCENE.cloud_mask[2, 6:]]) < 100
    assert (temperature[:6] == 0).all()
    assert (red[:6] > 7273).all()
    assert (read_raster(tmp_path / "out/composite.tif")[:, 6:] > 7273).all()


@pytest.mark.parametrize("has_descriptions", [True, False])
def test_decloud_restores_geotiff_with_one_band_per_date(tmp_path, monkeypatch, has_descriptions):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rpca_cli.geo.rasters.writer._DATE_BATCH_SIZE", 3)
    order = [3, 0, 1, 2, 7, 6, 5, 4] if has_descriptions else list(range(8))
    names = [f"red_{make_date(index):%Y%m%d}" if has_descriptions else None for index in order]
    write_raster(tmp_path / "stack.tif", SCENE.cloudy[order, 2], fields={"descriptions": names})
    write_raster(tmp_path / "clouds.tif", SCENE.cloud_mask[order])
    report = decloud("stack.tif", mask="clouds.tif", clouds="none")
    with rasterio.open("stack_rpca/clean/stack.tif") as result:
        assert list(result.descriptions) == names
        assert np.abs(result.read() - SCENE.truth[order, 2])[SCENE.cloud_mask[order]].mean() < 25
    assert ((read_raster("stack_rpca/filled/stack.tif") > 0) == SCENE.cloud_mask[order]).all()
    assert (read_raster("stack_rpca/quality/stack.tif") == 2 * SCENE.cloud_mask[order]).all()
    assert report["scenes"][1]["date"] == (str(make_date(1)) if has_descriptions else None)
    assert bool(report["warnings"]) != has_descriptions


def test_decloud_writes_bands_in_requested_order(tmp_path):
    stack = np.concatenate([SCENE.cloudy, np.where(SCENE.cloud_mask, 9, 4)[:, None]], axis=1)
    write_stack(tmp_path / "in", stack, fields={"descriptions": [*"bgrn", "SCL"]})
    decloud(tmp_path / "in", tmp_path / "out", bands="n,SCL,b", clouds="none")
    clean = read_stack(tmp_path / "out/clean")
    assert ((clean == stack[:, [3, 4, 0]]).all(axis=1) == ~SCENE.cloud_mask).all()


def test_composite_excludes_pixels_outside_scene_extent(tmp_path):
    widths = [36 if index < 3 else 20 for index in range(8)]
    for index, width in enumerate(widths):
        write_raster(tmp_path / "in" / f"{make_date(index)}.tif", SCENE.truth[index, ..., :width])
    decloud(tmp_path / "in", tmp_path / "out", clouds="none")
    composite = read_raster(tmp_path / "out/composite.tif")
    assert (composite[..., 20:] == np.median(SCENE.truth[:3, ..., 20:], axis=0)).all()


def test_decloud_retains_mask_commission_errors_but_not_persistent_cloud(tmp_path):
    rng = np.random.default_rng(0)
    images = SCENE.cloudy.copy()
    masks = SCENE.cloud_mask.copy()
    roof = np.s_[..., 4:8, 4:9]
    summit = np.s_[..., 20:24, 20:24]
    images[roof] = 4500 + rng.normal(0, 30, images[roof].shape)
    images[2][roof] = 8000
    images[summit] = rng.permutation(np.linspace(2500, 9000, 8))[:, None, None, None]
    masks[roof] = masks[summit] = True
    write_stack(tmp_path / "in", images, nodata=-1)
    write_stack(tmp_path / "masks", masks)
    report = decloud(tmp_path / "in", tmp_path / "out", mask=tmp_path / "masks")
    clean = read_stack(tmp_path / "out/clean")
    changed = (clean != read_stack(tmp_path / "in"))[roof].any(axis=(1, 2, 3))
    assert np.flatnonzero(changed).tolist() == [2]
    assert np.abs(clean[roof] - 4500).max() < 200
    assert (clean[summit] == -1).all()
    assert any("retained as surface: 20 pixels" in line for line in report["warnings"])


@pytest.mark.parametrize("missing_fraction", [0.995, 0.5, 0.05])
@pytest.mark.slow
def test_gaps_in_one_band_preserve_measurements_in_other_bands(tmp_path, missing_fraction):
    missing_mask = np.random.default_rng(0).random((32, 36)) < missing_fraction
    layer = np.where(missing_mask, 0, SCENE.truth[:, :1])
    images = np.concatenate([SCENE.cloudy, layer], axis=1)
    write_stack(tmp_path / "in", images, nodata=0)
    write_stack(tmp_path / "masks", SCENE.cloud_mask)
    report = decloud(tmp_path / "in", tmp_path / "out", mask=tmp_path / "masks")
    clean = read_stack(tmp_path / "out/clean")
    assert (clean == images).all(axis=1)[~SCENE.cloud_mask].all()
    assert (clean[:, 4] == layer[:, 0]).all() == (missing_fraction > 0.9)
    assert any("mostly empty" in line for line in report["warnings"]) == (missing_fraction > 0.9)
    if missing_fraction > 0.1:
        assert SCENE.compute_masked_error(clean[:, :4]) < 20


@pytest.mark.parametrize("nodata", [None, 0])
def test_decloud_treats_constant_65535_date_as_fill(tmp_path, nodata):
    images = SCENE.truth.clip(1)
    images[3] = 65535
    write_stack(tmp_path / "in", images, dtype="uint16")
    report = decloud(tmp_path / "in", tmp_path / "out", clouds="none", nodata=nodata)
    assert "65535 appears to be untagged fill" in report["warnings"][0]
    assert np.abs(read_stack(tmp_path / "out/clean")[3] - SCENE.truth[3]).mean() < 30
