"""JIT warm-up for runs that track: compile the background kernels, then the tracking kernels. See `warm_up_jit`."""

import gc
from fractions import Fraction

import numpy as np

from rpca_cli.background import jit_warmup
from rpca_cli.tracking.blobs import extract_blobs
from rpca_cli.tracking.tracker import Tracker


def warm_up_tracking_kernels() -> None:
    """Call every tracking kernel, by tracking two objects in one blob."""
    mask = np.full((8, 16), 255, np.uint8)
    blobs = extract_blobs(mask, np.dstack([mask] * 3), (16, 8))
    tracker: Tracker[None] = Tracker((16, 8), frame_interval=1, min_duration=0, object_count=2)
    for second in range(2):
        tracker.update(blobs, Fraction(second), Fraction(second + 1), None)


if __name__ == "__main__":
    gc.disable()
    jit_warmup.warm_up_kernels()
    warm_up_tracking_kernels()
