"""Small synthetic satellite stacks with ground truth, and helpers that write and read them as rasters."""

from dataclasses import dataclass
from datetime import date, timedelta

import cv2
import numpy as np
import rasterio
from threadpoolctl import threadpool_limits

from rpca_cli.clouds.model import fit_cloud_model
from rpca_cli.clouds.parameters import DEFAULT_CLOUD_PARAMETERS
from rpca_cli.clouds.restoration import restore_stack
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.inputs import open_series
from rpca_cli.geo.validation import validate_series

TRANSFORM = rasterio.Affine(10, 0, 600_000, 0, -10, 5_400_000)
COARSE_TRANSFORM = rasterio.Affine(20, 0, 600_000, 0, -20, 5_400_000)


@dataclass
class SyntheticStack:
    """A synthetic stack with and without clouds."""

    truth: np.ndarray  # (dates, 4, height, width)
    cloudy: np.ndarray
    cloud_mask: np.ndarray  # (dates, height, width): cloud or shadow.

    def compute_masked_error(self, clean):
        """Return the mean absolute error of `clean` within `cloud_mask`."""
        return np.abs(clean - self.truth).mean(axis=1)[self.cloud_mask].mean()


def make_smooth_field(rng, shape, sigma):
    """Return Gaussian noise, blurred by `sigma` pixels and scaled to unit variance."""
    values = cv2.GaussianBlur(rng.normal(size=shape), (0, 0), sigma)
    return values / values.std()


def make_cloudy_stack(date_count=12, height=48, width=56, modify_surface=None, cloud_fraction=0.15):
    """Return a textured seasonal surface with clouds and shadows on even dates.

    `modify_surface(truth)` may alter the surface in place, before noise and clouds are added.
    """
    rng = np.random.default_rng(1)

    def sample_field(sigma):
        return make_smooth_field(rng, (height, width), sigma)

    base = np.array([500, 750, 650, 3000])[:, None, None] * (1 + 0.1 * sample_field(1.5) + 0.1 * sample_field(5))
    season = np.array([-100, -50, -250, 900])[:, None, None] * (1 + 0.3 * sample_field(4))
    truth = np.stack([base + season * np.sin(0.4 * index) for index in range(date_count)])
    if modify_surface:
        modify_surface(truth)
    truth = np.rint(truth + 12 * rng.normal(size=truth.shape))
    cloudy, cloud_mask = truth.copy(), np.zeros((date_count, height, width), bool)
    for index in range(0, date_count if cloud_fraction else 0, 2):
        cloud_field = sample_field(5)
        cloud_field -= np.quantile(cloud_field, 1 - cloud_fraction)
        opacity = np.where(cloud_field > 0, np.minimum(0.2 + cloud_field, 1), 0)
        shadow = np.roll(cloud_field > 0, (5, 7), (0, 1))
        cloudy[index] = np.rint(truth[index] * (1 - 0.5 * shadow) * (1 - opacity) + 7000 * opacity)
        cloud_mask[index] = (cloud_field > 0) | shadow
    return SyntheticStack(truth, cloudy, cloud_mask)


def make_crop_ndvi(days, side=24, seed=0):
    """Return noise-free (days, 1, side, side) NDVI of 4×4-pixel fields, each with a different annual peak."""
    rng = np.random.default_rng(seed)
    peak = np.kron(rng.uniform(140, 220, (side // 4,) * 2), np.ones((4, 4)))
    width = np.kron(rng.uniform(40, 70, (side // 4,) * 2), np.ones((4, 4)))
    days_since_peak = np.reshape(days, (-1, 1, 1, 1)) % 365.25 - peak
    return 0.2 + 0.03 * make_smooth_field(rng, (side, side), 1) + 0.6 * np.exp(-((days_since_peak / width) ** 2))


def fit_and_restore(images, cloud_mask=None, days=None, clouds="auto", parameters=DEFAULT_CLOUD_PARAMETERS):
    """Fit a model to `images`, with NaN in `cloud_mask`, and return it with the restored stack."""
    images = images.astype(np.float32)
    if cloud_mask is not None:
        np.copyto(images, np.nan, where=cloud_mask[:, None])
    days = np.arange(len(images)) if days is None else days
    with threadpool_limits(1):
        model = fit_cloud_model(images, np.array(days, float), clouds, cloud_mask is not None, 1, parameters)
        return model, restore_stack(model, images)


def make_transform(left, top, pixel_size=10):
    """Return a transform with pixels of `pixel_size` meters, and its origin at (`left`, `top`) pixels of TRANSFORM."""
    return rasterio.Affine(pixel_size, 0, 600_000 + 10 * left, 0, -pixel_size, 5_400_000 - 10 * top)


def make_date(index):
    return date(2021, 3, 1) + timedelta(10 * index)


def write_raster(path, values, dtype="int16", tags=None, fields=None, **profile):
    """Write (bands, height, width) or (height, width) `values`. `fields` are set as attributes of the dataset."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:]).astype(dtype)
    path.parent.mkdir(parents=True, exist_ok=True)
    size = dict(zip(("count", "height", "width"), values.shape, strict=True))
    profile = {"crs": "EPSG:32631", "transform": TRANSFORM, **profile}
    with rasterio.open(path, "w", dtype=dtype, **size, **profile) as dataset:
        dataset.update_tags(**tags or {})
        for name, value in (fields or {}).items():
            setattr(dataset, name, value)
        dataset.write(values)
    return path


def write_stack(directory, images, suffix=".tif", **options):
    """Write one raster per image, named by date, and return the paths."""
    return [
        write_raster(directory / f"{make_date(index)}{suffix}", image, **options) for index, image in enumerate(images)
    ]


def read_raster(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def read_stack(directory, pattern="*.tif"):
    return np.stack([read_raster(path) for path in sorted(directory.glob(pattern))])


def open_validated_stack(directory, bands=(), mask=None, **mask_options):
    """Open and validate a stack as `decloud` does. Return the series, its images and its joined warnings."""
    series = open_series([directory], bands, mask, CloudMaskOptions(**mask_options))
    series, images, warnings = validate_series(series, lambda candidate: candidate.read(candidate.grid.full_window))
    return series, images, " | ".join([*series.warnings, *warnings])
