"""Decoding of cloud mask products, and detection of misinterpreted masks."""

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window
from scipy import ndimage

from rpca_cli.errors import InputError, UsageError
from tests.synthetic_satellite import (
    COARSE_TRANSFORM,
    make_cloudy_stack,
    make_date,
    open_validated_stack,
    write_raster,
    write_stack,
)

SCENE = make_cloudy_stack(date_count=6, height=24, width=28)
CLOUD = SCENE.cloud_mask
NOISE = np.random.default_rng(0).random(CLOUD.shape)
CLOUD_PERCENT = np.rint(np.where(CLOUD, 60 + 40 * NOISE, 30 * NOISE))
CODED_MASKS = {
    "scl": np.where(CLOUD, 9, np.where(NOISE > 0.3, 4, 11)),
    "qa-pixel": np.where(CLOUD, 22280, 21824),
    "fmask": np.where(CLOUD, 2, 0) + np.where(NOISE > 0.5, 64, 128 + 32),
    "zero": ~CLOUD,
}


@pytest.fixture
def image_directory(tmp_path):
    write_stack(tmp_path / "in", SCENE.cloudy)
    return tmp_path / "in"


def read_masked_pixels(image_directory, masks, suffix=".tif", dtype="uint16", **mask_options):
    write_stack(image_directory.parent / "masks", masks, suffix, dtype=dtype)
    _, values, warnings = open_validated_stack(image_directory, mask=image_directory.parent / "masks", **mask_options)
    return np.isnan(values[:, 0]), warnings


@pytest.mark.parametrize("preset", CODED_MASKS)
def test_unknown_coding_is_rejected_with_matching_preset_hint(image_directory, preset):
    with pytest.raises(InputError, match=rf"masks.*would cover \d+% .*pass --mask-preset {preset},"):
        read_masked_pixels(image_directory, CODED_MASKS[preset])
    assert (read_masked_pixels(image_directory, CODED_MASKS[preset], preset=preset)[0] == CLOUD).all()


@pytest.mark.parametrize(("name", "preset"), [("SCL", "scl"), ("QA_PIXEL", "qa-pixel"), ("Fmask", "fmask")])
@pytest.mark.parametrize("binary", [False, True])
def test_file_name_selects_coding_unless_mask_is_binary(image_directory, name, preset, binary):
    is_masked, warnings = read_masked_pixels(image_directory, CLOUD if binary else CODED_MASKS[preset], f".{name}.tif")
    assert (is_masked == CLOUD).all()
    assert not warnings


@pytest.mark.parametrize("is_spectral_index", [False, True])
def test_validation_accepts_high_cloud_cover_and_rejects_inverted_mask(tmp_path, is_spectral_index):
    surface, cloud_intensity = (SCENE.truth[:, 3:], 100) if is_spectral_index else (SCENE.truth, 6000)
    cloud_density = ndimage.gaussian_filter(NOISE, (0, 2, 2))
    for cloud_fraction in (0.7, 0.2):
        cloud = cloud_density < np.quantile(cloud_density, cloud_fraction)
        write_stack(tmp_path / "in", np.where(cloud[:, None], cloud_intensity + 900 * NOISE[:, None], surface))
        if cloud_fraction > 0.5:
            is_masked, warnings = read_masked_pixels(tmp_path / "in", cloud)
            assert (is_masked == cloud).all()
            assert "cover 70%" in warnings
    with pytest.raises(InputError, match=r"cover 80%.*--mask-preset zero"):
        read_masked_pixels(tmp_path / "in", ~cloud)


@pytest.mark.parametrize(
    ("full_scale", "dtype", "threshold", "is_rescaled"),
    [
        (100, "uint8", 50, False),
        (1, "float32", 0.5, False),
        (100, "uint8", 0.5, True),
        (255, "uint8", 0.5, True),
        (1, "float32", 50, True),
    ],
)
def test_probability_mask_requires_threshold(image_directory, full_scale, dtype, threshold, is_rescaled):
    with pytest.raises(InputError, match="probabilities: pass --mask-threshold"):
        read_masked_pixels(image_directory, CLOUD_PERCENT * full_scale / 100, dtype=dtype)
    is_masked, warnings = read_masked_pixels(
        image_directory, CLOUD_PERCENT * full_scale / 100, dtype=dtype, threshold=threshold
    )
    assert (is_masked == CLOUD).all()
    assert ("is rescaled to" in warnings) == is_rescaled


def test_clear_sky_score_requires_zero_preset_or_known_name(image_directory):
    with pytest.raises(InputError, match="pass --mask-preset zero"):
        read_masked_pixels(image_directory, 100 - CLOUD_PERCENT, threshold=50)
    for path in (image_directory.parent / "masks").iterdir():
        path.unlink()
    assert (
        read_masked_pixels(image_directory, 1 - CLOUD_PERCENT / 100, "_cs_cdf.tif", "float32", threshold=0.6)[0]
        == CLOUD
    ).all()


def test_invalid_mask_options_warn_or_raise(image_directory):
    assert "selects no pixels" in read_masked_pixels(image_directory, CLOUD_PERCENT, threshold=200)[1]
    with pytest.raises(UsageError, match="is for probabilities"):
        read_masked_pixels(image_directory, CODED_MASKS["scl"], preset="scl", threshold=5)
    for mask_options in ({"threshold": 0}, {"dilation_radius": -1}, {"dilation_radius": 1.5}, {"dilation_radius": 2}):
        with pytest.raises(UsageError, match="--mask-"):
            open_validated_stack(image_directory, **mask_options)


def test_dilation_uses_disk_and_excludes_fill(image_directory):
    classes = CODED_MASKS["scl"].copy()
    classes[1, :, 5] = 0
    write_stack(image_directory.parent / "masks", classes, "_SCL.tif")
    series, values, _ = open_validated_stack(image_directory, mask=image_directory.parent / "masks", dilation_radius=3)
    disk = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3
    expected = ndimage.binary_dilation(CLOUD, disk[None]) | (classes == 0)
    assert (np.isnan(values[:, 0]) == expected).all()
    assert (np.isnan(series.read(Window(9, 7, 5, 6))[:, 0]) == expected[:, 7:13, 9:14]).all()


def test_safe_product_selects_best_mask_at_finest_resolution(tmp_path):
    for step in range(2):
        date_text = f"{make_date(step):%Y%m%d}"
        granule = tmp_path / f"S2A_MSIL2A_{date_text}T104021_N0301.SAFE/GRANULE/L2A_T31UFQ_{date_text}T104500"
        for name in ("B02_10m", "B03_10m", "TCI_10m", "AOT_10m", "SCL_10m"):
            write_raster(granule / f"IMG_DATA/T31UFQ_{date_text}T104021_{name}.tif", np.full((4, 4), 4))
        for name in ("IMG_DATA/SCL_20m", "QI_DATA/MSK_CLDPRB_20m", "QI_DATA/MSK_DETFOO_B02"):
            write_raster(granule / f"{name}.tif", [[9, 0], [0, 0]], transform=COARSE_TRANSFORM)
        write_raster(granule / "QI_DATA/MSK_CLDPRB_40m.tif", [[9]], transform=rasterio.Affine(40, 0, 6e5, 0, -40, 54e5))
    for mask, mask_options, name in [
        (tmp_path, {}, "SCL_10m"),
        (tmp_path, {"threshold": 5}, "CLDPRB_20m"),
        ("CLDPRB", {"threshold": 5}, "CLDPRB_20m"),
    ]:
        series, _, warnings = open_validated_stack(tmp_path, mask=mask, **mask_options)
        assert (series.band_names, warnings) == (("B02", "B03"), "")
        assert all(name in scene.mask.name for scene in series.scenes)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("SCL", CODED_MASKS["scl"], {}),
        ("QA_PIXEL", CODED_MASKS["qa-pixel"], {"mask": "in"}),
        ("cloud_mask", CLOUD, {"bands": ["1", "2", "3", "4", "5"]}),
        ("screen", CLOUD, {"mask": "screen"}),
        (None, CODED_MASKS["fmask"], {"mask": "5", "preset": "fmask"}),
        ("MSK_CLDPRB", CLOUD_PERCENT, {"threshold": 50}),
        ("MSK_CLDPRB", CLOUD_PERCENT, {}),
    ],
)
def test_embedded_mask_band_is_applied(tmp_path, monkeypatch, name, values, options):
    monkeypatch.chdir(tmp_path)
    stack = np.concatenate([SCENE.cloudy, values[:, None]], axis=1)
    write_stack(tmp_path / "in", stack, fields={"descriptions": [*"bgrn", name]})
    series, images, _ = open_validated_stack("in", **options)
    assert series.band_names == tuple("bgrn")
    assert (np.isnan(images[:, 0]) == CLOUD).all()


def test_unused_mask_band_is_excluded_from_image_bands(tmp_path):
    stack = np.concatenate([SCENE.cloudy, CLOUD_PERCENT[:, None]], axis=1)
    write_stack(tmp_path, stack, fields={"descriptions": [*"bgrn", "water_probability"]})
    for mask in (None, "none"):
        _, images, warnings = open_validated_stack(tmp_path, mask=mask)
        assert (images == SCENE.cloudy).all()
        assert ("--mask-threshold" in warnings) == (mask is None)


@pytest.mark.parametrize(
    ("suffix", "values", "dtype"),
    [
        ("_MSK_CLDPRB.tif", CLOUD_PERCENT, "uint8"),
        ("_CLP.tif", 2.5 * CLOUD_PERCENT, "uint8"),
        ("_cloud_probability.tif", CLOUD_PERCENT / 100, "float32"),
        ("_cloud_probability.tif", CLOUD, "uint8"),
        ("_cs.tif", 1 - CLOUD_PERCENT / 100, "float32"),
        ("_cs_cdf.tif", 10_000 - 100 * CLOUD_PERCENT, "uint16"),
    ],
)
def test_known_probability_mask_uses_default_threshold(image_directory, suffix, values, dtype):
    is_masked, warnings = read_masked_pixels(image_directory, values, suffix, dtype)
    assert (is_masked == CLOUD).all()
    assert not warnings


@pytest.mark.parametrize(
    ("land", "water", "snow", "cloud", "shadow"), [(0, 1, 3, 4, 2), (1, 5, 4, 2, 3), (1, 1, 4, 2, 3)]
)
def test_fmask_classes_treat_water_and_snow_as_clear(image_directory, land, water, snow, cloud, shadow):
    surface = np.select([NOISE < 0.3, NOISE > 0.98], [water, snow], land)
    classes = np.where(CLOUD, np.where(NOISE < 0.7, cloud, shadow), surface)
    assert (read_masked_pixels(image_directory, classes, "_Fmask.tif", "uint8")[0] == CLOUD).all()
