"""Tuned parameters of the activity model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CalciumParameters:
    """The parameters of all stages. σ is the noise standard deviation of one pixel in one time bin."""

    # Stripes.
    max_stripe_frames: int = 10  # the radius of the running median. A longer stimulus is rejected like activity.
    stripe_sigmas: float = 6.0  # the excess of a line's mean, in its standard errors, above which it is masked

    # Time bins. Averaging reveals the faint tail of a transient, but a long bin is rarely free of activity.
    bin_length: int = 8  # frames, subject to `min_bins` and `max_bins`
    min_bins: int = 60  # preserves inactive bins in a short recording
    max_bins: int = 1024  # bounds the time and storage of the fit
    noise_windows: int = 9  # The noise is the median over this many time windows, and so is robust to a dark frame.
    min_noise_window_frames: int = 24  # The median variance of shorter windows is biased low.

    # The spline, which sets the time scale of the baseline.
    knot_intervals: int = 8  # subject to the next three limits
    min_knot_spacing: int = 60  # frames. A more flexible baseline absorbs responses that are common to all pixels.
    max_knot_spacing: int = 600  # frames: 20 s at 30 Hz
    max_knot_intervals: int = 16  # The cost of fitting a pixel is quadratic in this.

    # The robust regression of one pixel.
    activity_sigmas: float = 1.5  # the positive residual, in σ, at which the weight of a bin is ½
    huber_sigmas: float = 3.0  # the Huber threshold for negative residuals, in σ. A sixth of the bins must be inactive.
    neighbor_radius: int = 2  # Activity within this many bins also lowers the weight of a bin.
    min_neighbor_weight: float = 0.3  # retains a short inactive interval between two responses
    irls_iterations: int = 10  # iterations of reweighted least squares
    annealing_iterations: int = 6  # iterations over which the residual scale decreases from its RMS to σ
    max_autocorrelation: float = 0.9  # the cap on the lag-1 residual autocorrelation in the error variance
    # A lower value relaxes the prior for more inactive pixels, but also for faint, slow transients.
    tail_damping: float = 10.0

    # The resting level. Here σ is the spread at rest of a neighborhood's pooled residual.
    pooling_radius: float = 3.2  # pixels: about the radius of a small soma
    min_loading: float = 0.02  # added to each pooling weight, so that an inactive neighborhood is pooled uniformly
    history_bins: int = 3  # the time constant of the average over the preceding bins
    rest_sigmas: float = 2.5  # the pooled residual, in σ, at which the weight of a bin is ½
    transient_sigmas: float = 3.0  # the pooled residual, in σ, above which a transient's tail is extrapolated
    tail_sigmas: float = 0.3  # the extrapolated tail, in σ, at which the weight of a bin is ½
    max_decay: float = 0.95  # per bin; limits the length of an extrapolated tail
    min_rest_weight: float = 0.002  # defines the level of a neighborhood that never rests
    transient_skewness: float = 1.0  # the skewness of the pooled residual at which the full correction applies
    rest_iterations: int = 6  # iterations for the level of the pooled residual
    level_iterations: int = 3  # iterations for the level of each pixel

    block_entries: int = 1 << 18  # pixels times bins per fitted block, close to the CPU cache size

    # Estimation from a pixel sample of each plane.
    max_sample_pixels: int = 2048
    max_sample_entries: int = 1 << 20  # pixels times bins; bounds the memory
    max_solver_bins: int = 128  # in the robust PCA problem, whose cost is quadratic in this
    em_iterations: int = 30  # iterations of expectation-maximization
    dark_fence_factor: float = 4.0  # A bin is dark below quintile − factor · (median − quintile) of the brightness.
    min_step_fraction: float = 0.05  # the smallest relative brightness step that is reported

    # Outputs.
    mask_sigmas: float = 2.5  # the mask threshold on ΔF, in per-frame noise σ. A majority of 3×3 pixels must exceed it.
    min_baseline_z_score: float = 3.0  # ΔF/F is defined where the baseline is this many standard errors above zero.


DEFAULT_CALCIUM_PARAMETERS = CalciumParameters()
