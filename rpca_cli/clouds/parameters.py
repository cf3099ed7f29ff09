"""Tuned parameters of cloud removal. `fit_cloud_model` takes one `CloudParameters` and stores it in the model."""

from dataclasses import dataclass

from rpca_cli.clouds.stack import FILTER_RADIUS


@dataclass(frozen=True)
class SurfaceParameters:
    """Parameters of the factor model of the surface."""

    noise_floor: float = 0.2  # Minimum noise standard deviation in band units, about the size of the residual.
    max_rank: int = 64  # Each pixel solves a linear system of this size.
    rpca_init: bool = True  # Initialize by robust PCA instead of the PCA of interpolated values.
    sparse_threshold: float = 8.0  # Outlier threshold of robust PCA, in multiples of `noise_floor`.
    em_iterations: int = 12  # The error under clouds has converged after this many.
    min_clear_fraction: float = 0.05  # Clear fraction of the scene that a date needs to get its own coefficients.
    ridge_weight: float = 0.02  # Weight of the nearby dates' loadings, in pixels per masked pixel.
    prior_date_count: int = 4  # Number of nearest dates whose loadings form that prior.
    probe_count: int = 256  # Number of pixels over which the posterior covariance of the scores is averaged.

    def select_rank(self, layer_count: int) -> int:
        """Return the rank for dates × bands layers: one factor per four layers, or per two in a short stack."""
        return min(max(layer_count // 4, min(8, layer_count // 2)), self.max_rank)


@dataclass(frozen=True)
class TemporalParameters:
    """Parameters of the Gaussian processes in time and of the haze test."""

    seasonal: bool = True  # Add annual periodic kernels if the series is longer than `min_seasonal_days`.
    min_seasonal_days: float = 400.0  # A seasonal pattern can be fitted only if part of the year repeats.
    mode_count: int = 3  # Number of leading modes of the basis with a separate process. Later modes are too noisy.
    iterations: int = 25  # Iterations of the likelihood maximization.
    series_damping: float = 4.0  # Degrees of freedom that keep the kernel weights of one series near uniform.
    residual_damping: float = 1.0  # The damping for the residual basis, which consists of many series.
    student_dof: float = 4.0  # Degrees of freedom of the Student's t noise, which downweights hazy dates.
    cloud_noise_gain: float = 7.0  # The prior noise of a date is proportional to 1 + gain × cloud cover.
    pooling_weight: float = 0.25  # Weight of the whole basis in the likelihood of one series, which alone is noisy.
    max_dates: int = 192  # Maximum number of dates in the likelihood, whose cost is cubic in that number.

    haze_clear_fraction: float = 0.25  # Dates with a smaller clear fraction are tested for haze.
    min_reference_dates: int = 4  # Number of clearer dates that the haze test requires.
    haze_z_score: float = 2.0  # Shift of a date's mean toward cloud, in standard errors, above which it is hazy.
    shadow_z_score: float = 3.0  # The threshold in the opposite direction, where cloud is a less likely cause.


@dataclass(frozen=True)
class CoverChangeParameters:
    """Parameters of the tests that retain snow, floods, harvests and burn scars. See `spectra.py`."""

    max_cloud_chroma: float = 0.3  # Maximum standard deviation of a cloud's bands, relative to their mean.
    min_increase: float = 0.35  # Increase of one band, relative to the RMS change, that no shadow produces.
    min_ice_increase: float = 0.3  # Ice cloud increases each band by this fraction of the largest increase.
    min_plateau_ratio: float = 0.8  # It increases half of the bands by this fraction of the largest increase.
    vegetation_contrast: float = 1.4  # Minimum ratio of the near infrared of vegetation to every other band.
    max_peak_ratio: float = 0.85  # A band is darker than another if their ratio is below this.
    max_off_peak_ratio: float = 0.7  # Bands below this fraction of the brightest one are dark.
    min_shadow_peak: float = 0.55  # Minimum ratio of the surface's brightest band to its dark bands in a shadow.
    min_peak_transmission: float = 0.22  # Minimum ratio of a shadow's transmission in those same bands.
    min_sign_reversal: float = 0.25  # Fraction of the surface's index by which cloud cannot pass zero.
    min_scaled_index: float = 1000.0  # Larger magnitudes may be an index that is scaled by 10,000.
    vote_radius: int = 5  # Radius in pixels within which the spectra are pooled.
    cloud_vote_weight: float = 1.5  # Weight of a pixel that may be cloud, relative to one that cannot.

    max_reference_excursion: float = 0.4  # Largest shift of a reference pixel toward cloud, in band ranges.
    min_reference_margin: float = 0.02  # Clear minus cloudy reference pixels, as a fraction of the window.
    reference_radius: int = 20  # Radius in pixels of that window.
    max_event_dates: int = 2  # An index has no cloud if its outliers lie within those of this many dates.


@dataclass(frozen=True)
class CloudDetectionParameters:
    """Parameters of cloud detection.

    A *median error* is the median error of predicting a clear pixel from the other dates. A *band range* is the range
    of a band's clear values over all dates, excluding the tails.
    """

    # The rank is low so that the model cannot fit clouds. Few iterations suffice, because each round refits it.
    surface: SurfaceParameters = SurfaceParameters(max_rank=12, em_iterations=4)
    cover: CoverChangeParameters = CoverChangeParameters()

    # Temporal outliers. The thresholds are in median errors.
    inlier_fraction: float = 0.25  # Assumed minimum clear fraction of a partly clear date or pixel time series.
    inlier_error: float = 0.7  # The `inlier_fraction` quantile of a typical pixel's errors, in median errors.
    fold_count: int = 4  # Each date is predicted without its fold, which is every `fold_count`-th date.
    pass_count: int = 2  # Passes of outlier rejection and prediction. A cloud-masked stack uses one.
    replace_threshold: float = 1.5  # A measurement with a smaller error is never replaced.
    edge_threshold: float = 1.75  # The limit on a partly clear date. A cloud-masked stack uses `suspect_threshold`.
    suspect_threshold: float = 2.5  # A patch with a larger error is not used to predict other dates.
    outlier_threshold: float = 4.0  # A patch with a larger error can seed a cloud.
    pixel_threshold: float = 12.0  # A single pixel with a larger error can seed a cloud.
    repeat_tolerance: float = 0.3  # Another date repeats an outlier if it is within this fraction of its magnitude.
    max_error_ratio: float = 3.0  # Maximum ratio of a date's median error to that of the stack.

    # Spectral and spatial features.
    tail_fraction: float = 0.05  # Fraction of the clear values at each end that a band range excludes.
    spectral_tolerance: float = 0.25  # Fraction of a change that may deviate from, or oppose, the cloud spectrum.
    max_edge_slope: float = 0.5  # Maximum fraction of a cloud edge's contrast per pixel. Field edges are steeper.
    strong_change: float = 0.25  # Minimum change of an obvious cloud, in band ranges.
    extreme_change: float = 2.0  # Transient change that no surface produces, in band ranges.
    range_margin: float = 0.15  # How far the surface may exceed its extremes on other dates, in band ranges.
    shadow_attenuation: float = 0.3  # Fraction of the brightness that an obvious shadow removes. Wet soil loses less.
    min_band_attenuation: float = 0.2  # Minimum fraction of that loss in each band. Skylight reduces the loss in blue.
    growth_iterations: int = 10  # Number of dilations by FILTER_RADIUS pixels that grow the seeds.

    # Decisions per date and per stack.
    round_count: int = 2  # Rounds of per-date regression, and then of per-pixel labeling.
    concentration_steps: int = 3  # C-steps of least trimmed squares from each initial subset.
    overcast_threshold: float = 0.08  # Threshold on the shift toward cloud in band ranges × the visibility loss.
    cloudy_fraction: float = 0.03  # Outlier fraction above which a date is cloudy.
    min_cloudlike_fraction: float = 0.05  # Outliers are land cover change if fewer have a cloud or shadow spectrum.
    edge_gain_tolerance: float = 0.2  # Outliers are land cover change if their edge gain is this close to 1.
    max_omission_ratio: float = 0.1  # A stack is cloud-masked if obvious cloud area / gap area is below this.
    bright_quantile: float = 0.99  # Values one band range above this quantile of the clear values are cloud.
    dark_quantile: float = 0.1  # Quantile of a pixel's brightness that lies below its clouds and above its shadows.


@dataclass(frozen=True)
class RestorationParameters:
    """Parameters of gap filling and of value range inference."""

    zero_residual_weight: float = 0.1  # Weight of a zero residual, relative to a full window of clear pixels.
    fallback_scale: float = 2.0  # Persistent residual, in band units, at which interpolation gets half the weight.
    forecast_fallback_scale: float = 4.0  # The scale for a forecast day, where interpolation is less reliable.
    max_violation_fraction: float = 0.02  # Fraction of the clear values that may violate an inferred bound.
    range_tolerance: float = 2.0  # How far noise may move a measurement beyond a bound, in band units.


@dataclass(frozen=True)
class CommissionErrorParameters:
    """Parameters of the test for surface pixels that the cloud mask flags on every date."""

    max_cloud_cover: float = 0.5  # Dates with less cloud cover are reference dates.
    min_dates: int = 3  # Minimum number of reference dates on which the pixel was measured.
    max_probability: float = 1e-3  # Maximum probability that real clouds covered the pixel on all reference dates.
    max_relative_change: float = 0.1  # Brightness change attributed to illumination. Clouds vary far more.
    max_deviations: float = 3.0  # Distance from the median, in median deviations, above which a date is real cloud.


@dataclass(frozen=True)
class HoldoutParameters:
    """Parameters of the hold-out validation that calibrates the standard errors."""

    fold_count: int = 5  # Number of refits. Each holds out one fold of dates entirely, and another fold partially.
    min_clear_fraction: float = 0.5  # Clear area that a held-out date needs, relative to the clearest date.
    synthetic_gap_fractions: tuple[float, ...] = (0.2, 0.45, 0.7)  # Half-plane gaps, used if no real gap qualifies.
    max_pixels: int = 1500  # Maximum pixels scored per date. Errors within a date are correlated, so more add little.
    min_values: int = 100  # Minimum number of held-out values to calibrate one gap type.
    coverage: float = 0.9  # Target fraction of errors within the normal interval of the same probability.
    sample_correction: float = 0.5  # `coverage` is multiplied by 1 + this / the number of held-out dates.
    max_coverage: float = 0.94  # Upper bound of the corrected coverage.
    student_dof: float = 4.0  # Degrees of freedom of the Student's t errors, for robustness to missed clouds.
    iterations: int = 30  # Iterations of the likelihood maximization.
    prior_date_count: float = 3.0  # Pseudo-count of dates that shrinks a pixel's noise toward that of the scene.


@dataclass(frozen=True)
class CloudParameters:
    """The parameters of every stage."""

    # Minimum band unit, as a fraction of the band's standard deviation. Without it, every change in a noise-free
    # scene would be classified as cloud.
    min_unit: float = 0.05
    detection: CloudDetectionParameters = CloudDetectionParameters()
    surface: SurfaceParameters = SurfaceParameters()
    temporal: TemporalParameters = TemporalParameters()
    restoration: RestorationParameters = RestorationParameters()
    commission: CommissionErrorParameters = CommissionErrorParameters()
    holdout: HoldoutParameters = HoldoutParameters()

    @property
    def halo(self) -> int:
        """The maximum distance in pixels at which a measurement affects a restored value.

        It is the sum of the radii of the chained spatial filters. Add any new filter here, or blocks will show seams.
        """
        outlier_radius = self.detection.pass_count * FILTER_RADIUS
        feature_radius = max(2 * FILTER_RADIUS + 1, self.detection.cover.vote_radius)
        growth_radius = (1 + self.detection.growth_iterations) * FILTER_RADIUS
        label_radius = max(feature_radius + growth_radius, self.detection.cover.reference_radius)
        return outlier_radius + label_radius + FILTER_RADIUS  # The last term is the residual filter.


DEFAULT_CLOUD_PARAMETERS = CloudParameters()
