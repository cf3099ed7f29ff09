"""Per-pixel tests of whether cloud, shadow or a change of land cover explains a spectrum, without band metadata.

Cloud of opacity α mixes the surface g linearly with a nearly white spectrum c, so the measurement is

    x = (1 − α) g + α c.

Shadow attenuates every band of g. `surface` is g and `change` is x − g, both (bands, pixels) in input units. The
functions return (pixels,) masks.
"""

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.parameters import CloudDetectionParameters, CoverChangeParameters
from rpca_cli.clouds.stack import TINY
from rpca_cli.clouds.time_series import compute_rms


def is_white_mixture(surface: Array, change: Array, tolerance: float) -> Array:
    """Return where `change` is positive and equals α (c − g) for a white c, within a relative `tolerance`."""
    return (change.mean(axis=0) > 0) & (_unmix_cover(surface, change).std(axis=0) < tolerance * compute_rms(change))


def is_attenuated(surface: Array, change: Array, noise: Array, parameters: CloudDetectionParameters) -> Array:
    """Return where `change` lowers the brightness strongly, and lowers every band up to its (bands, 1) `noise`."""
    brightness = surface.sum(axis=0)
    attenuation = -change.sum(axis=0) / np.where(brightness > 0, brightness, np.inf)
    max_change = noise - parameters.min_band_attenuation * attenuation * surface
    return (change < max_change).all(axis=0) & (attenuation > parameters.shadow_attenuation)


def has_cover_spectrum(surface: Array, change: Array, parameters: CoverChangeParameters) -> Array:
    """Return where the measurement contradicts both cloud and shadow, as snow, soil, burn scars and water do."""
    return _has_colored_cover(surface, change, parameters) | _has_lost_peak(surface, change, parameters)


def has_reversed_sign(surface: Array, change: Array, parameters: CoverChangeParameters) -> Array:
    """Return where a normalized difference index passes zero. A white cloud only moves such an index toward zero."""
    magnitude = np.abs(surface)
    is_index = (magnitude <= 1) | (magnitude > parameters.min_scaled_index)  # Excludes temperatures in Celsius.
    is_significant = magnitude > parameters.min_sign_reversal * np.abs(change)
    is_reversed = (surface + change) * surface < -parameters.min_sign_reversal * surface**2
    return (is_index & is_significant & is_reversed).all(axis=0)


def _unmix_cover(surface: Array, change: Array) -> Array:
    """Return the (bands, pixels) α c that is closest to white, with α in [0, 1] from least squares."""
    surface_chroma = surface - surface.mean(axis=0)
    opacity = -(change * surface_chroma).mean(axis=0) / (compute_rms(surface_chroma) ** 2 + TINY)
    return change + np.clip(opacity, 0, 1) * surface


def _has_colored_cover(surface: Array, change: Array, parameters: CoverChangeParameters) -> Array:
    """Return where light is added by a c that is far from white, as by snow or soil.

    Two colored spectra are inconclusive. Ice cloud increases every band, and half of them about equally. A spectrum
    with one dominant band is still vegetation, which differs from g by illumination or haze.
    """
    measured, cover, increase = surface + change, _unmix_cover(surface, change), change.max(axis=0)
    is_colored = cover.std(axis=0) > parameters.max_cloud_chroma * cover.mean(axis=0)
    adds_light = increase > parameters.min_increase * compute_rms(change)
    has_plateau = (change > parameters.min_plateau_ratio * increase).mean(axis=0) >= 0.5
    is_ice_cloud = has_plateau & (change.min(axis=0) > parameters.min_ice_increase * increase)
    is_vegetation = (parameters.vegetation_contrast * measured > _select_band(measured, change)).sum(axis=0) == 1
    return is_colored & adds_light & ~is_ice_cloud & ~is_vegetation


def _has_lost_peak(surface: Array, change: Array, parameters: CoverChangeParameters) -> Array:
    """Return where the pixel darkens and its brightest band falls below another, as for water or a burn scar.

    Shadow and gray cloud preserve the order of the bright bands, but path radiance can dominate a deep shadow. Water
    absorbs the bright bands more than such a shadow does. A burn scar reorders them, and increases a dark band.
    """
    measured, peak = surface + change, surface.max(axis=0)
    measured_peak = _select_band(measured, surface)
    is_bright = sum(surface > band for band in surface) >= len(surface) / 2  # The brighter half of the bands.

    off_peak_level = np.where(surface < parameters.max_off_peak_ratio * peak, measured, 0).max(axis=0)
    transmission = (np.minimum(measured, surface).clip(0) / np.maximum(surface, TINY)).max(axis=0)
    is_absorbed = measured_peak < parameters.min_peak_transmission * transmission * peak
    absorbed_level = np.where(is_absorbed, np.where(is_bright, measured, np.inf).min(axis=0), measured_peak)
    is_water = absorbed_level < parameters.min_shadow_peak * off_peak_level
    is_water &= measured_peak < parameters.max_peak_ratio * off_peak_level

    adds_light = np.where(is_bright, 0, change).max(axis=0) > parameters.min_increase * compute_rms(change)
    is_burned = adds_light & (measured_peak < parameters.max_peak_ratio * (measured * is_bright).max(axis=0))
    return (change.sum(axis=0) < 0) & (is_water | is_burned)


def _select_band(values: Array, key: Array) -> Array:
    """Return the (pixels,) `values` in the band in which `key` is largest."""
    return np.where(key == key.max(axis=0), values, -np.inf).max(axis=0)
