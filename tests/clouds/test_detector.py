"""Cloud detection: surface changes are retained, and clouds and shadows are replaced."""

import numpy as np
import pytest

from rpca_cli.clouds.parameters import CoverChangeParameters
from rpca_cli.clouds.spectra import has_cover_spectrum
from tests.synthetic_satellite import fit_and_restore, make_smooth_field

SHAPE = (48, 48)
# Blue, green, red, near infrared and two shortwave infrared bands.
SPECTRA = {
    "vegetation": (400, 700, 600, 3000, 1800, 1000),
    "crop": (250, 600, 300, 5500, 2000, 900),
    "stubble": (1300, 1700, 2200, 3300, 4200, 3000),
    "soil": (1100, 1500, 1900, 3000, 3600, 3000),
    "flood": (700, 900, 800, 400, 150, 100),
    "burn": (450, 500, 600, 1000, 1600, 1500),
    "snow": (8500, 8400, 8200, 7400, 700, 600),
    "cloud": (6200, 6000, 6000, 6300, 5000, 3800),
}
BAND_SELECTORS = {
    "six-bands": lambda images: images,
    "four-bands": lambda images: images[:, :4],
    "ndvi": lambda images: (images[:, 3:4] - images[:, 2:3]) / (images[:, 3:4] + images[:, 2:3]),
}
ROWS, COLUMNS = np.indices(SHAPE)
FIELD_MASK = (abs(ROWS - 18) < 8) & (abs(COLUMNS - 20) < 9)
SOFT_DISK = np.clip(1.5 - np.hypot(ROWS - 20, COLUMNS - 24) / 8, 0, 1)
FULL_MASK = np.ones(SHAPE)


def make_mixed_stack(cover_type, opacity, dates=(6,)):
    """Return 12 dates of vegetation, a copy mixed with `cover_type` on `dates`, and cloud masks on every third date."""
    rng = np.random.default_rng(0)
    texture = 1 + 0.15 * make_smooth_field(rng, SHAPE, 2)
    season = 1 + 0.05 * np.sin(np.arange(12) / 2)[:, None, None, None] * make_smooth_field(rng, SHAPE, 3)
    surface = np.reshape(SPECTRA["vegetation"], (6, 1, 1)) * texture * season
    cover_texture = 1 + 0.01 * make_smooth_field(rng, SHAPE, 4) if cover_type == "cloud" else np.sqrt(texture)
    images = surface.copy()
    images[list(dates)] += opacity * (np.reshape(SPECTRA[cover_type], (6, 1, 1)) * cover_texture - surface[list(dates)])
    masks = np.array([(make_smooth_field(rng, SHAPE, 5) > 0.6) & (date % 3 == 1) for date in range(12)])
    noise = rng.normal(0, 10, surface.shape)
    return surface + noise, images + noise, masks


@pytest.mark.parametrize("band_set", BAND_SELECTORS)
@pytest.mark.parametrize("cover_type", ["crop", "stubble", "soil", "flood", "snow"])
@pytest.mark.slow
def test_detector_retains_single_date_field_change_without_propagating_it(cover_type, band_set):
    surface, images, masks = make_mixed_stack(cover_type, FIELD_MASK)
    masks[7] |= FIELD_MASK
    surface, images = BAND_SELECTORS[band_set](surface), BAND_SELECTORS[band_set](images)
    _, result = fit_and_restore(images, masks)
    assert not result.detected.any()
    change = np.abs(images - surface)[6][:, FIELD_MASK].mean()
    assert np.abs(result.clean - surface)[7][:, FIELD_MASK].mean() < 0.1 * change


@pytest.mark.parametrize("band_set", ["six-bands", "ndvi"])
@pytest.mark.parametrize("dates", [(11,), (8, 9, 10, 11)])
@pytest.mark.slow
def test_detector_retains_harvest_on_last_date(dates, band_set):
    _, images, masks = make_mixed_stack("stubble", FIELD_MASK, dates)
    assert not fit_and_restore(BAND_SELECTORS[band_set](images), masks)[1].detected.any()


@pytest.mark.parametrize("opacity", [SOFT_DISK, FULL_MASK], ids=["soft-edge", "full-scene"])
@pytest.mark.parametrize("cover_type", ["soil", "flood", "snow"])
@pytest.mark.slow
def test_detector_retains_cloud_shaped_change_with_surface_spectrum(cover_type, opacity):
    _, images, masks = make_mixed_stack(cover_type, opacity)
    assert not fit_and_restore(images, masks)[1].detected.any()


@pytest.mark.parametrize("band_set", ["four-bands", "ndvi"])
def test_detector_retains_full_snow_cover_without_shortwave_infrared(band_set):
    _, images, masks = make_mixed_stack("snow", FULL_MASK)
    assert not fit_and_restore(BAND_SELECTORS[band_set](images), masks)[1].detected.any()


@pytest.mark.parametrize("masking", ["masks", "gaps"])
def test_detector_retains_crop_peaks_in_cloud_masked_index(masking):
    rng = np.random.default_rng(0)
    peak, width = (np.kron(rng.uniform(*limits, (6, 6)), np.ones((8, 8))) for limits in ((4, 15), (1, 3)))
    ndvi = 0.15 + 0.7 * np.exp(-(((np.arange(20)[:, None, None, None] - peak) / width) ** 2))
    ndvi += rng.normal(0, 0.008, ndvi.shape)
    masks = np.array([(make_smooth_field(rng, SHAPE, 6) > 0.3) & (date % 3 == 1) for date in range(20)])
    model, result = fit_and_restore(np.where(masks[:, None], np.nan, ndvi), masks if masking == "masks" else None)
    assert model.is_cloud_masked
    assert not result.detected.any()


@pytest.mark.parametrize(
    ("opacity", "band_set"),
    [
        (SOFT_DISK, "six-bands"),
        (SOFT_DISK / 3, "four-bands"),
        (SOFT_DISK, "ndvi"),
        (FIELD_MASK, "six-bands"),
        (FULL_MASK, "six-bands"),
    ],
    ids=["soft", "thin", "index", "opaque", "overcast"],
)
@pytest.mark.slow
def test_detector_replaces_obvious_cloud_missed_by_mask(opacity, band_set):
    surface, images, masks = make_mixed_stack("cloud", opacity)
    surface, images = BAND_SELECTORS[band_set](surface), BAND_SELECTORS[band_set](images)
    _, result = fit_and_restore(images, masks)
    assert result.detected[6][opacity > 0.1].mean() > 0.95
    assert result.detected.sum() < 1.1 * np.count_nonzero(opacity)
    assert np.abs(result.clean - surface)[6].mean() < 0.05 * np.abs(images - surface)[6].mean()


def test_thick_cloud_test_ignores_seasonal_change_in_dark_bands():
    surface, images, _ = make_mixed_stack("cloud", SOFT_DISK, (2, 7))
    haze = np.array([0, 0, 900, 600, 0, 0, 600, 900, 600, 0, 600, 0])[:, None, None, None]
    _, result = fit_and_restore((images + haze)[:, :3])
    assert result.detected[[2, 7]][:, SOFT_DISK > 0.2].all()
    assert result.detected[(images == surface).all(axis=1)].mean() < 0.005


def test_detector_restores_predominantly_cloudy_stack():
    surface, _, _ = make_mixed_stack("cloud", 0)
    rng = np.random.default_rng(1)
    opacity = np.clip([2 * make_smooth_field(rng, SHAPE, 5) + 1 for _ in surface], 0, 1)[:, None]
    images = surface[:, :3] + opacity * (6000 + 500 * rng.normal(size=(12, 1, 1, 1)) - surface[:, :3])
    _, result = fit_and_restore(images)
    assert np.abs(result.clean - surface[:, :3]).mean() < 0.05 * np.abs(images - surface[:, :3]).mean()


def test_empty_dates_do_not_imply_cloud_masked_stack():
    _, images, _ = make_mixed_stack("cloud", SOFT_DISK)
    images[1::2] = np.nan
    assert not fit_and_restore(images)[0].is_cloud_masked


def test_gaps_in_cloudy_stack_do_not_imply_cloud_masked_stack():
    _, images, _ = make_mixed_stack("cloud", SOFT_DISK, (2, 6, 9))
    images[::4, :, :, :12] = np.nan  # The edge of a swath.
    model, result = fit_and_restore(BAND_SELECTORS["ndvi"](images))
    assert not model.is_cloud_masked
    assert result.detected[[2, 6, 9]][:, SOFT_DISK > 0.2].mean() > 0.95


@pytest.mark.parametrize("band_set", ["four-bands", "ndvi"])
@pytest.mark.parametrize("texture", [0.02, 0.15], ids=["stratus", "cumulus"])
@pytest.mark.slow
def test_detector_finds_overcast_dates_in_every_season_and_preserves_clear_dates(band_set, texture):
    rng, days = np.random.default_rng(0), 15.0 * np.arange(49)
    winter_weight = (0.5 + 0.5 * np.cos(2 * np.pi * days / 365))[:, None, None, None] ** 2
    vegetation, soil = (
        np.reshape(SPECTRA[cover_type], (6, 1, 1))
        * (1 + 0.1 * np.stack([make_smooth_field(rng, SHAPE, 1.5) for _ in range(6)]))
        for cover_type in ("vegetation", "soil")
    )
    surface = vegetation + winter_weight * (soil - vegetation) + rng.normal(0, 10, (49, 6, *SHAPE))
    overcast = np.isin(np.arange(49), [0, 1, 6, 12, 13, 18, 23, 24, 25, 31, 37, 42, 45])
    images = surface.copy()
    for date in np.flatnonzero(overcast):
        cloud_texture = 1 + texture * (
            make_smooth_field(rng, SHAPE, 1) + np.stack([make_smooth_field(rng, SHAPE, 1) for _ in range(6)]) / 3
        )
        images[date] = np.reshape(SPECTRA["cloud"], (6, 1, 1)) * cloud_texture
    surface, images = BAND_SELECTORS[band_set](surface), BAND_SELECTORS[band_set](images)
    model, result = fit_and_restore(images, days=days)
    assert (model.overcast == overcast).all()
    assert result.replaced[~overcast].mean() < 0.001
    input_error, output_error = (
        np.abs(values - surface)[overcast].mean(axis=(1, 2, 3)) for values in (images, result.clean)
    )
    assert (output_error < 0.2 * input_error).all()


@pytest.mark.parametrize("is_adjacent_to_cloud", [True, False])
def test_detector_replaces_shadow_missed_by_mask(is_adjacent_to_cloud):
    surface, _, masks = make_mixed_stack("cloud", 0)
    masks[6] = np.roll(SOFT_DISK > 0.5, (-7, -7), (0, 1)) if is_adjacent_to_cloud else ROWS > 42
    attenuation = np.reshape([0.25, 0.3, 0.4, 0.5, 0.55, 0.55], (6, 1, 1)) * SOFT_DISK
    images = surface.copy()
    images[6] *= 1 - attenuation
    _, result = fit_and_restore(images, masks)
    assert np.abs(result.clean / surface - 1)[6, 3].max() < 0.1
    assert result.detected.sum() < 1.1 * np.count_nonzero(SOFT_DISK)


def test_detector_retains_large_harvest_without_masks():
    _, images, _ = make_mixed_stack("cloud", SOFT_DISK, (2, 9))
    stubble = np.reshape([900, 1200, 1600, 2200, 3400, 2400], (6, 1))
    images[6][:, FIELD_MASK] = stubble + np.random.default_rng(0).normal(0, 10, (6, FIELD_MASK.sum()))
    model, result = fit_and_restore(images)
    assert not model.is_cloud_masked
    assert not result.detected[6].any()


def test_detector_retains_harvested_fields_in_index_without_masks():
    rng = np.random.default_rng(0)

    def expand_to_fields(values):
        return np.kron(values, np.ones((8, 8)))

    crop_mask = expand_to_fields(rng.random((6, 6)) < 0.4)
    texture = 0.05 * make_smooth_field(rng, SHAPE, 0.7)
    bare_mask = np.isin(np.arange(14), [0, 1, 2, 11, 12, 13])[:, None, None] * crop_mask
    bare_mask[6] = crop_mask * expand_to_fields(rng.random((6, 6)) < 0.4)
    ndvi = (0.8 + texture - 0.5 * bare_mask + rng.normal(0, 0.01, bare_mask.shape))[:, None]
    ndvi[[4, 9]] *= 1 - np.array([SOFT_DISK, SOFT_DISK[::-1]])[:, None]
    model, result = fit_and_restore(ndvi, clouds="dark")
    assert model.detector.cloudy[6]
    assert result.detected[6].mean() < 0.005
    assert result.detected[4][SOFT_DISK > 0.3].mean() > 0.9


@pytest.mark.parametrize("cover_type", ["stubble", "flood", "burn", "snow"])
@pytest.mark.slow
def test_detector_retains_soft_edged_cover_change_beside_cloud_without_masks(cover_type):
    surface, images, _ = make_mixed_stack("cloud", SOFT_DISK, (2, 6, 9))
    opacity = np.clip(3 - np.hypot(ROWS - 40, COLUMNS - 8) / 3, 0, 1)
    images[6] += opacity * (np.reshape(SPECTRA[cover_type], (6, 1, 1)) - surface[6])
    model, result = fit_and_restore(images)
    assert not model.is_cloud_masked
    assert not result.detected[6][opacity > 0.5].any()
    assert result.detected[6][SOFT_DISK > 0.2].all()


def test_cover_spectrum_distinguishes_soil_and_snow_from_ice_cloud_over_dark_surface():
    surface = np.array([[1000.0], [700], [480], [1000], [400], [250]])
    ice_cloud = (4400, 3900, 3750, 4550, 2000, 1400)
    measured = np.transpose([SPECTRA["stubble"], SPECTRA["snow"], ice_cloud])
    is_cover = has_cover_spectrum(np.tile(surface, 3), measured - surface, CoverChangeParameters())
    assert is_cover.tolist() == [True, True, False]


def make_flooded_ndvi(flood_value, dates):
    """Return 12 dates of NDVI in which `FIELD_MASK` has `flood_value` on `dates`."""
    ndvi = BAND_SELECTORS["ndvi"](make_mixed_stack("cloud", 0)[0])
    for date in dates:
        ndvi[date, 0, FIELD_MASK] = np.random.default_rng(date).normal(flood_value, 0.005, FIELD_MASK.sum())
    return ndvi


@pytest.mark.parametrize(("flood_value", "dates"), [(-0.1, (6,)), (0.2, (3, 4))])
def test_detector_retains_flood_in_cloud_free_index(flood_value, dates):
    assert not fit_and_restore(make_flooded_ndvi(flood_value, dates))[1].detected.any()


def test_detector_retains_negative_index_in_cloudy_stack():
    ndvi = make_flooded_ndvi(-0.3, (6,))
    ndvi[[2, 9]] *= 1 - SOFT_DISK
    _, result = fit_and_restore(ndvi)
    assert not result.detected[6].any()
    assert result.detected[[2, 9]][:, SOFT_DISK > 0.3].mean() > 0.95


@pytest.mark.slow
def test_detector_retains_harvest_beside_clear_forest_on_overcast_date():
    rng, shape = np.random.default_rng(0), (40, 200)
    rows, columns = np.indices(shape)
    is_crop = (rows // 10 % 2 == 1) & (columns // 10 % 2 == 1)
    is_bare = np.isin(np.arange(12), [0, 1, 2, 6, 10, 11])[:, None, None] & is_crop
    ndvi = 0.8 + 0.03 * make_smooth_field(rng, shape, 1) - 0.5 * is_bare + rng.normal(0, 0.01, is_bare.shape)
    is_cloud = columns < 170
    ndvi[6][is_cloud] = 0.15 + 0.05 * make_smooth_field(rng, shape, 2)[is_cloud]
    model, result = fit_and_restore(ndvi[:, None], clouds="dark")
    assert model.detector.overcast[6]
    assert result.detected[6][columns < 150].mean() > 0.99
    assert result.detected[6][is_crop & (columns >= 180)].mean() < 0.05


@pytest.mark.parametrize("has_masks", [True, False])
@pytest.mark.slow
def test_large_shadow_after_snow_is_filled_with_snow_free_surface(has_masks):
    surface, images, masks = make_mixed_stack("cloud", SOFT_DISK, (2, 5))
    masks[[2, 5]] |= SOFT_DISK > 0
    meadow = np.clip(2 - np.hypot(ROWS - 24, COLUMNS - 14) / 6, 0, 1)
    surface *= 1 + 0.3 * meadow
    images *= 1 + 0.3 * meadow
    images[10] += meadow * (np.reshape(SPECTRA["snow"], (6, 1, 1)) - images[10])
    masks[10] = False
    shadow = np.clip((33 - COLUMNS) / 6, 0, 1) * np.clip((ROWS - 2) / 6, 0, 1)
    images[11] *= 1 - np.reshape([0.4, 0.45, 0.5, 0.65, 0.7, 0.7], (6, 1, 1)) * shadow
    _, result = fit_and_restore(images, masks if has_masks else None)
    assert np.abs(result.clean[11] / surface[11] - 1)[:, meadow > 0.5].mean() < 0.1
    assert result.detected[11][shadow == 0].mean() < 0.02
