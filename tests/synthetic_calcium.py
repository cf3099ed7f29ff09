"""Small synthetic fluorescence recordings with ground-truth baseline and activity."""

from dataclasses import dataclass

import numpy as np

SIDE = 16
CELLS = [np.s_[:, row : row + 2, column : column + 2] for row in (2, 7, 12) for column in (2, 7, 12)]


@dataclass
class CalciumRecording:
    """A recording and its ground truth. Each array is (frames, SIDE, SIDE)."""

    baseline: np.ndarray
    activity: np.ndarray
    frames: np.ndarray  # baseline + activity, with shot noise

    def compute_recovered_fraction(self, sparse):
        """Return the least-squares slope of `sparse` against the true activity."""
        return np.sum(sparse * self.activity) / np.sum(self.activity**2)

    def compute_baseline_error(self, baseline):
        """Return the RMS relative error of `baseline`."""
        return np.sqrt(np.nanmean((baseline / self.baseline - 1) ** 2))


def make_calcium_recording(
    frame_count=400, decay=12, event_count=3, amplitude=0.5, bleach_floor=0.6, bleach_rate=2.0, seed=0
):
    """Return a recording with `event_count` transients per cell, of peak ΔF/F `amplitude` and `decay` frames.

    The baseline decays exponentially to the fraction `bleach_floor`, at `bleach_rate` per recording length.
    """
    rng = np.random.default_rng(seed)
    time = np.arange(frame_count)[:, None, None]
    baseline = rng.uniform(400, 1000, (SIDE, SIDE)) * (
        bleach_floor + (1 - bleach_floor) * np.exp(-bleach_rate * time / frame_count)
    )
    activity = np.zeros_like(baseline)
    for cell in CELLS:
        for onset in rng.integers(0, frame_count, event_count):
            activity[cell] += amplitude * baseline[cell] * (time >= onset) * np.exp(-abs(time - onset) / decay)
    return CalciumRecording(baseline, activity, rng.poisson(baseline + activity).astype(np.float32))
