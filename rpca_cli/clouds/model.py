"""The fitted cloud model. It is immutable, so every block can be restored independently."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.detector import CloudDetector, CloudLabels
from rpca_cli.clouds.detector_fitting import fit_cloud_detector
from rpca_cli.clouds.factor_model import FactorModel, fit_em, fit_pca, fit_rpca, select_modeled_dates
from rpca_cli.clouds.initial_mask import detect_thick_cloud, estimate_initial_clear, estimate_thick_threshold
from rpca_cli.clouds.parameters import DEFAULT_CLOUD_PARAMETERS, CloudParameters
from rpca_cli.clouds.stack import MIN_SPECTRAL_BANDS, ImageStack, estimate_band_units, estimate_cloud_sign
from rpca_cli.clouds.temporal_model import TemporalModel, find_hazy_dates, fit_temporal_model
from rpca_cli.clouds.value_range import ValueRange, infer_value_range


class DateModel(NamedTuple):
    """The surface model of one day, in band units."""

    day: float
    date_index: int | None  # Index in the stack, or None for a day without a scene.
    mean: Array  # (bands, 1)
    basis: Array  # (bands, rank)
    noise: Array  # (bands, 1): the residual variance.
    cloud_cover: float  # Fraction of the scene that is not clear. It is 1 for a forecast.
    mean_variance: Array  # (bands, 1). See `SurfaceForecast` for this and the following fields.
    basis_variance: Array  # (bands, 1)
    residual_weights: Array  # (dates,)

    @property
    def is_forecast(self) -> bool:
        return self.cloud_cover == 1


@dataclass(frozen=True)
class CloudModel:
    """The cloud detector and the surface model of one stack."""

    days: Array  # (dates,)
    units: Array  # (bands, 1): one band unit in input units, negative if clouds are dark.
    value_range: ValueRange
    detector: CloudDetector | None  # None for --clouds none.
    surface: FactorModel
    temporal: TemporalModel
    overcast: Array  # (dates,) mask: the date's coefficients are forecast by `temporal` instead of fitted.
    hazy: Array  # (dates,) mask: overcast dates that have clear pixels, but with an implausible mean.
    cloud_cover: Array  # (dates,): the fraction of the sample that is not clear.
    solver_report: dict[str, Any]  # Report of the robust PCA solver.
    parameters: CloudParameters

    @property
    def cloud_mode(self) -> str:
        """The effective value of --clouds: "none", "bright" or "dark"."""
        if self.detector is None:
            return "none"
        return "bright" if self.units[0, 0] > 0 else "dark"

    @property
    def is_cloud_masked(self) -> bool:
        """Whether the input is treated as cloud-masked."""
        return self.detector is None or self.detector.is_cloud_masked

    @property
    def possibly_overcast(self) -> Array:
        """The (dates,) mask of dates that the detector found overcast but that a cloud-masked stack retains."""
        if self.detector is None:
            return np.zeros_like(self.overcast)
        return self.detector.overcast & ~self.overcast

    def detect_clouds(self, stack: ImageStack) -> CloudLabels:
        """Label the clouds of `stack`, and mark hazy and overcast dates as suspect."""
        if self.detector is None:
            labels = CloudLabels(np.zeros_like(stack.valid), np.zeros_like(stack.valid))
            unreliable = self.hazy
        else:
            labels = self.detector.detect_clouds(stack)
            unreliable = self.hazy | (self.overcast & self.detector.overcast)
        return labels.add_suspects(unreliable[:, None], stack.valid)

    @cached_property
    def date_models(self) -> list[DateModel]:
        """The model of each date of the stack: a forecast if it is overcast, and the fitted coefficients otherwise."""
        models = [forecast._replace(date_index=date) for date, forecast in enumerate(self.forecast_days(self.days))]
        for date in np.flatnonzero(~self.overcast):
            models[date] = models[date]._replace(
                mean=self.surface.mean[date],
                basis=self.surface.basis[date],
                noise=self.surface.variances[date, :, None],
                cloud_cover=float(self.cloud_cover[date]),
            )
        return models

    def forecast_days(self, days: Array) -> list[DateModel]:
        """Return the temporal model's forecast for each of `days`."""
        forecast = self.temporal.predict(days)
        noise = np.median(self.temporal.surface.variances, axis=0)[:, None]
        return [
            DateModel(
                day=float(day),
                date_index=None,
                mean=forecast.mean[index],
                basis=forecast.basis[index],
                noise=noise,
                cloud_cover=1.0,
                mean_variance=forecast.mean_variance[index, :, None],
                basis_variance=forecast.basis_variance[index, :, None],
                residual_weights=forecast.residual_weights[index],
            )
            for index, day in enumerate(days)
        ]

    def refit_surface(self, stack: ImageStack, clear: Array) -> CloudModel:
        """Return a model with the same detector and a surface fitted to the `clear` values, without robust PCA."""
        parameters = replace(self.parameters, surface=replace(self.parameters.surface, rpca_init=False))
        return _fit_surface(stack, clear, self.days, self.value_range, self.detector, 1, parameters)


def fit_cloud_model(
    sample: Array,
    days: Array,
    clouds: str = "auto",
    masked: bool = False,
    threads: int | None = None,
    parameters: CloudParameters = DEFAULT_CLOUD_PARAMETERS,
) -> CloudModel:
    """Fit a model to the (dates, bands, height, width) `sample`, in which NaN is missing.

    `days` holds the acquisition times. `clouds` is "auto", "bright", "dark", or "none" to disable cloud detection.
    `masked` states that cloud masks have been applied. `threads` is the thread count of the robust PCA solver.
    """
    band_count = sample.shape[1]
    raw_stack = ImageStack.from_images(sample, np.ones((band_count, 1), np.float32))
    sign = estimate_cloud_sign(raw_stack) if clouds == "auto" else {"dark": -1}.get(clouds, 1)
    check_thick_cloud = clouds != "none" and sign > 0 and band_count >= MIN_SPECTRAL_BANDS and not masked
    thick_threshold = estimate_thick_threshold(raw_stack, parameters.detection) if check_thick_cloud else None
    thick_mask = detect_thick_cloud(raw_stack, thick_threshold, parameters.detection)
    initial_clear = estimate_initial_clear(raw_stack.mask_out(thick_mask), parameters.detection)
    units = sign * estimate_band_units(raw_stack, initial_clear, parameters.min_unit)
    stack = ImageStack.from_images(sample, units)

    detector = None
    clear = stack.valid
    if clouds != "none":
        is_cloud_masked = None if clouds == "auto" and not masked else masked
        detector, labels = fit_cloud_detector(
            stack, initial_clear, days, is_cloud_masked, thick_threshold, parameters.detection
        )
        # In a cloud-masked stack, an overcast date with under half of its pixels labeled as cloud may be snow.
        may_be_snow = detector.is_cloud_masked & (2 * labels.cloud.sum(axis=1) < stack.valid.sum(axis=1))
        clear = clear & ~labels.suspect & (~detector.overcast | may_be_snow)[:, None]

    value_range = infer_value_range(raw_stack.values, clear, units, parameters.restoration)
    return _fit_surface(stack, clear, days, value_range, detector, threads, parameters)


def _fit_surface(
    stack: ImageStack,
    clear: Array,
    days: Array,
    value_range: ValueRange,
    detector: CloudDetector | None,
    threads: int | None,
    parameters: CloudParameters,
) -> CloudModel:
    """Fit the factor model and the temporal model to the `clear` values of `stack`, and assemble the `CloudModel`."""
    ever_clear = clear.any(axis=0)
    values = stack.values.compress(ever_clear, axis=2)
    clear = clear.compress(ever_clear, axis=1)
    cloud_cover = 1 - clear.mean(axis=1)
    modeled = select_modeled_dates(clear, parameters.surface)
    if parameters.surface.rpca_init:
        surface, report = fit_rpca(values, clear, days, threads, parameters.surface)
    else:
        surface, report = fit_pca(values, clear, days, parameters.surface), {}
    surface = fit_em(surface, values, clear, days, parameters.surface)

    hazy = find_hazy_dates(surface, days, modeled, cloud_cover, detector is not None, parameters.temporal)
    temporal = fit_temporal_model(surface, days, modeled & ~hazy, cloud_cover, parameters.temporal)

    overcast = ~modeled | hazy
    forecast = temporal.predict(days[overcast])
    surface = surface.replace_dates(overcast, forecast.mean, forecast.basis)
    return CloudModel(
        days, stack.units, value_range, detector, surface, temporal, overcast, hazy, cloud_cover, report, parameters
    )
