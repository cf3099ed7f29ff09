"""Generate clouds/: one year of farmland images with clouds, shadows, an overcast date and a forest clearing."""

from datetime import date, timedelta

import cv2
import numpy as np
import rasterio
from scipy.spatial import KDTree

from sample_data.drawing import blur_image, generate_fractal_noise

IMAGE_SIZE = 192
BANDS = ("red", "green", "blue", "nir")
DAYS = (12, 37, 62, 77, 97, 117, 132, 152, 167, 187, 202, 222, 242, 262, 282, 307, 332, 352)
CLOUD_FRACTIONS = (0.2, 0, 0.35, 0.1, 0, 0.3, 1, 0.15, 0, 0.3, 0.1, 0, 0.4, 0.2, 0, 0.3, 0.1, 0)
FELLING_DAY = 195
NOISE_SIGMA, QUANTIZATION_STEP = 15, 8  # In units of 1e-4 reflectance. Quantization keeps the files small.

_SOIL, _CROP = np.array([1500, 1200, 850, 2300]), np.array([420, 900, 380, 4600])
_LEAFLESS_FOREST, _LEAFY_FOREST = np.array([520, 520, 340, 1900]), np.array([230, 500, 240, 3500])
_WATER, _ROAD, _CLOUD = (260, 520, 680, 200), (1750, 1650, 1500, 2100), np.array([4300, 4400, 4600, 4900])
_FIELD_COUNT = 70
_FOREST, _FELLED, _RIVER, _TRACK = range(_FIELD_COUNT, _FIELD_COUNT + 4)


def write_samples(output_directory, rng):
    """Write images/, masks/ and truth.npz into `output_directory`."""
    parcels = _generate_parcels(rng)
    roughness = np.where(np.isin(parcels, (_FOREST, _FELLED)), 0.13, 0.04)
    texture = (1 + roughness * generate_fractal_noise(rng, IMAGE_SIZE, IMAGE_SIZE, 16, roughness=1)).astype(np.float16)
    spectra = _generate_spectra(rng)
    names = [f"{date(2023, 1, 1) + timedelta(day)}.tif" for day in DAYS]
    occluded = np.zeros((len(DAYS), IMAGE_SIZE, IMAGE_SIZE), bool)
    for index, (name, cloud_fraction) in enumerate(zip(names, CLOUD_FRACTIONS, strict=True)):
        cloud, shadow, cloud_brightness = _generate_clouds(rng, cloud_fraction)
        surface = spectra[index][parcels] * texture[..., None] * (1 - 0.6 * shadow)
        observation = (
            surface * (1 - cloud) + _CLOUD * cloud_brightness * cloud + rng.normal(0, NOISE_SIGMA, surface.shape)
        )
        image = (np.maximum(1, np.round(observation / QUANTIZATION_STEP)) * QUANTIZATION_STEP).astype(np.uint16)
        _write_geotiff(output_directory / "images" / name, image, BANDS, nodata=0, photometric="RGB")
        # Like a data provider's mask, this one omits thin cloud edges.
        _write_geotiff(
            output_directory / "masks" / name, ((cloud > 0.12) | (shadow > 0.3)).astype(np.uint8), ("cloud",)
        )
        occluded[index] = ((cloud > 0) | (shadow > 0.02))[..., 0]
    truth = {"names": names, "hidden": occluded, "parcels": parcels, "spectra": spectra, "texture": texture}
    np.savez_compressed(output_directory / "truth.npz", felled=parcels == _FELLED, **truth)


def _generate_parcels(rng):
    """Return a uint8 label image that assigns each pixel to a field, the forest, the clearing, the river or a track."""
    rows, columns = np.mgrid[:IMAGE_SIZE, :IMAGE_SIZE]
    rotated_coordinates = np.stack([rows + 0.25 * columns, columns - 0.25 * rows + IMAGE_SIZE / 4], axis=-1)
    parcels = (
        KDTree(rng.uniform(0, 1.25 * IMAGE_SIZE, (_FIELD_COUNT, 2))).query(rotated_coordinates, p=1)[1].astype(np.uint8)
    )
    parcels[np.hypot(rows - 48, columns - 142) + 8 * generate_fractal_noise(rng, IMAGE_SIZE, IMAGE_SIZE, 40) < 56] = (
        _FOREST
    )
    clearing = np.array([(124, 30), (160, 22), (168, 56), (146, 61), (132, 58)])
    tracks = [np.array([(40, 0), (72, 84), (66, 191)]), np.array([(72, 84), (191, 122)])]
    cv2.fillPoly(parcels, [clearing], _FELLED)
    cv2.polylines(parcels, tracks, False, _TRACK)
    river_distance = np.abs(rows - 118 - 0.2 * columns - 13 * np.sin(columns / 19))
    parcels[river_distance < 7 + 2 * generate_fractal_noise(rng, IMAGE_SIZE, IMAGE_SIZE, 12)] = _FOREST
    parcels[river_distance < 3.5] = _RIVER
    return parcels


def _generate_spectra(rng):
    """Return float32 reflectance times 10,000, with shape (dates, parcels, bands).

    Each field has one of three crops, with a random offset of its growth peak.
    """
    days = np.array(DAYS)[:, None, None]
    peak_day = rng.choice((130, 180, 235), (_FIELD_COUNT, 1)) + rng.normal(0, 8, (_FIELD_COUNT, 1))
    growth = 0.1 + 0.9 * np.exp(-(((days - peak_day) / 65) ** 2))
    fields = (_SOIL + growth * (_CROP - _SOIL)) * rng.uniform(0.8, 1.2, (_FIELD_COUNT, 1))
    forest = _LEAFLESS_FOREST + np.exp(-(((days - 200) / 110) ** 2)) * (_LEAFY_FOREST - _LEAFLESS_FOREST)
    felled = np.where(days < FELLING_DAY, forest, 0.9 * _SOIL)
    constant_spectra = np.broadcast_to((_WATER, _ROAD), (len(DAYS), 2, len(BANDS)))
    return np.concatenate([fields, forest, felled, constant_spectra], axis=1).astype(np.float32)


def _generate_clouds(rng, cloud_fraction):
    """Return the cloud opacity, the shadow (offset to the northwest) and the relative cloud brightness.

    Each has shape (IMAGE_SIZE, IMAGE_SIZE, 1).
    """
    shadow_rows, shadow_columns = 13, 9
    field = generate_fractal_noise(rng, IMAGE_SIZE + shadow_rows, IMAGE_SIZE + shadow_columns, 56)[..., None]
    threshold = {0: np.inf, 1: -np.inf}.get(cloud_fraction) or np.quantile(field, 1 - cloud_fraction)
    opacity = np.clip((field - threshold) / 0.8, 0, 1).astype(np.float32) ** 1.5
    return (
        opacity[:IMAGE_SIZE, :IMAGE_SIZE],
        blur_image(opacity, 1.2)[shadow_rows:, shadow_columns:],
        0.85 + 0.07 * field[:IMAGE_SIZE, :IMAGE_SIZE],
    )


def _write_geotiff(path, image, bands, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = {"width": IMAGE_SIZE, "height": IMAGE_SIZE, "crs": "EPSG:32631"}
    grid["transform"] = rasterio.Affine(10, 0, 430000, 0, -10, 5320000)
    storage = {"count": len(bands), "dtype": image.dtype, "compress": "deflate", "predictor": 2}
    with rasterio.open(path, "w", interleave="band", blockysize=IMAGE_SIZE, **grid, **storage, **options) as dataset:
        dataset.write(np.moveaxis(image, -1, 0))
        dataset.descriptions = bands
