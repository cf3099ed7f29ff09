"""Discovery, reading and validation of raster inputs by `open_series`."""

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.inputs import open_series
from tests.synthetic_satellite import COARSE_TRANSFORM, write_raster, write_stack

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

ONES = np.ones((8, 8))
FULL_WINDOW = Window(0, 0, 8, 8)
VRT = """<VRTDataset rasterXSize="8" rasterYSize="8"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>
<SourceFilename>{}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


def test_directory_per_scene_is_read_with_mixed_resolutions(tmp_path):
    for scene in ("S2B_20200101", "S2A_20200111"):
        write_raster(tmp_path / scene / "R10m" / "B02_10m.tif", 2 * ONES)
        write_raster(tmp_path / scene / "R20m" / "B02_20m.tif", ONES[:4, :4], transform=COARSE_TRANSFORM)
        write_raster(tmp_path / scene / "R20m" / "B11_20m.tif", np.arange(16).reshape(4, 4), transform=COARSE_TRANSFORM)
        write_raster(tmp_path / scene / "R20m" / "SCL_20m.tif", np.diag([5, 0, 0, 5]) + 4, transform=COARSE_TRANSFORM)
        write_raster(tmp_path / scene / "TCI.tif", [ONES] * 3)
        (tmp_path / scene / "._B02_10m.tif").write_text("left by a file manager")
    series = open_series([tmp_path], mask=tmp_path)
    assert [scene.label for scene in series.scenes] == ["2020-01-01", "2020-01-11"]
    assert series.band_names == ("B02", "B11")
    assert len(set(series.get_output_names().values())) == 4
    values = series.read(Window(1, 1, 4, 2))[0]
    np.testing.assert_array_equal(values, [[[np.nan, 2, 2, 2], [2] * 4], [[np.nan, 1, 1, 2], [4, 5, 5, 6]]])
    assert open_series([tmp_path], ["b11", "B2"]).scenes[0].layers[1].source.relative_path.name == "B02_10m.tif"
    assert "--mask" in open_series([tmp_path]).warnings[0]
    (tmp_path / "S2A_20200111" / "R20m" / "B11_20m.tif").unlink()
    with pytest.raises(InputError, match=r"S2A_20200111.*no band B11"):
        open_series([tmp_path])


def test_bands_are_selected_by_name_or_number(tmp_path):
    write_stack(tmp_path, [[ONES, 2 * ONES, 3 * ONES]] * 2, fields={"descriptions": ["x", "y", "z"]})
    assert open_series([tmp_path], ["Z", "1"]).read(FULL_WINDOW)[0, :, 0, 0].tolist() == [3, 1]
    with pytest.raises(InputError, match=r"no band w .*x, y, z"):
        open_series([tmp_path], ["w"])


def test_alpha_band_with_image_data_is_read_as_band(tmp_path):
    write_stack(tmp_path, np.random.default_rng(0).integers(1, 200, (2, 4, 8, 8)), dtype="uint8")
    assert len(open_series([tmp_path]).band_names) == 4
    write_stack(tmp_path, np.full((2, 4, 8, 8), 255), dtype="uint8")
    assert len(open_series([tmp_path]).band_names) == 3


def test_same_day_scenes_are_matched_to_separate_masks(tmp_path):
    for name in ("20200101_a", "20200101_b", "20200105", "20200109"):
        write_raster(tmp_path / "images" / f"{name}.tif", ONES)
    for name in ("2020-01-01_a", "2020-01-01_b", "2020-01-05"):
        write_raster(tmp_path / "masks" / f"cloud_{name}.tif", 0 * ONES)
    series = open_series([tmp_path / "images"], mask=tmp_path / "masks" / "cloud_*")
    assert series.elapsed_days.tolist() == [0, 0, 4, 8]
    assert [scene.mask.name[-6:-4] for scene in series.scenes[:3]] == ["_a", "_b", "05"]
    assert series.warnings == ("no mask matches 1 of the scenes: 2020-01-09",)


def test_undated_images_are_sorted_by_name(tmp_path):
    for name in ("frame10.PNG", "frame2.png"):
        write_raster(tmp_path / name, ONES, "uint8", crs=None, transform=None)
    series = open_series([tmp_path])
    assert [scene.label for scene in series.scenes] == ["frame2.png", "frame10.PNG"]
    assert "evenly spaced" in series.warnings[0]


@pytest.mark.parametrize(
    ("preset", "clear_values", "masked_values"),
    [
        ("nonzero", [0], [1, 255]),
        ("zero", [1, 255], [0]),
        ("fmask", [0, 64, 80, 96, 192], [66, 68, 72, 255]),
        ("scl", [2, 4, 6, 11], [0, 3, 8, 10]),
        ("qa-pixel", [21824, 21952], [1, 22280, 23888]),
    ],
)
def test_presets_decode_higher_resolution_mask(tmp_path, preset, clear_values, masked_values):
    write_stack(tmp_path / "images", [ONES[:1, : len(clear_values + masked_values)]] * 2, transform=COARSE_TRANSFORM)
    write_stack(tmp_path / "masks", [np.kron([clear_values + masked_values], np.ones((2, 2)))] * 2, dtype="uint16")
    series = open_series([tmp_path / "images"], mask=tmp_path / "masks", mask_options=CloudMaskOptions(preset))
    is_missing = np.isnan(series.read(Window(0, 0, len(clear_values + masked_values), 1))[0])
    assert is_missing.ravel().tolist() == [False] * len(clear_values) + [True] * len(masked_values)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"crs": "EPSG:32632"}, "CRS is EPSG:32632"),
        ({"transform": rasterio.Affine(10, 0, 600_005, 0, -10, 5_400_000)}, "origin is 600005"),
        ({"transform": COARSE_TRANSFORM}, "pixels are 20"),
        ({"transform": rasterio.Affine(10, 0, 600_000, 0, 10, 5_399_920)}, "pixels are 10 by 10"),
    ],
)
def test_alignment_error_names_misaligned_first_file(tmp_path, overrides, cause):
    first_path, *_ = write_stack(tmp_path, [ONES] * 3)
    write_raster(first_path, **{"values": ONES, **overrides})
    with pytest.raises(InputError, match=f"^{first_path}: .*{cause}.*gdalwarp -t_srs EPSG:32631 -te 600000 "):
        open_series([tmp_path])


@pytest.mark.parametrize("sidecar", ["", ".msk", ".ovr", ".MSK"])
def test_vrt_with_raster_or_sidecar_suffix_is_rejected(tmp_path, sidecar):
    first_path, _ = write_stack(tmp_path / "images", [ONES] * 2)
    first_path.with_name(first_path.name + sidecar).write_text(VRT.format(write_raster(tmp_path / "other.tif", ONES)))
    with pytest.raises(InputError, match=first_path.name + sidecar):
        open_series([tmp_path / "images"])


def test_overview_file_tag_is_rejected(tmp_path):
    first_path, _ = write_stack(tmp_path, [ONES] * 2)
    with rasterio.open(first_path, "r+") as dataset:
        dataset.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(tmp_path / "other.vrt"))
    with pytest.raises(InputError, match="OVERVIEW_FILE tag references another file"):
        open_series([tmp_path])


def test_urls_and_gdal_virtual_paths_are_rejected(tmp_path):
    with rasterio.MemoryFile(write_raster(tmp_path / "a.tif", ONES).read_bytes(), ext=".tif") as memory_file:
        for name in (memory_file.name, f"file://{tmp_path}/a.tif", f"GTIFF_DIR:1:{tmp_path}/a.tif"):
            with pytest.raises(InputError, match=r"no such file|only local files"):
                open_series([name, tmp_path / "a.tif"])


def test_oversized_raster_is_rejected(tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 10**5, 10**5, 1, dtype="uint8", sparse_ok=True):
        pass
    with pytest.raises(InputError, match="over the limit"):
        open_series([tmp_path])
