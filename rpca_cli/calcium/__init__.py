"""Baseline estimation for fluorescence (calcium imaging) recordings, used by `--activity`.

Each pixel is modeled as F = B + S + noise. The activity S is non-negative. The baseline B is a cubic spline in time,
whose coefficients have a Gaussian prior that is common to the pixels of a plane.

- `stripes` masks photostimulation artifacts in each frame.
- `binning` averages the frames over time bins and estimates the noise, in one pass.
- `illumination` detects dark frames and brightness steps.
- `baseline` builds the spline basis, fits the prior, and fits a baseline to the inactive bins of each pixel.
- `resting_level` corrects each baseline's level for faint activity that neighboring pixels share.
- `model` locates the activity in a pixel sample by robust PCA, and runs these stages on every plane.
"""
