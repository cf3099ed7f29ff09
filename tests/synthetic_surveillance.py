"""A small synthetic surveillance recording with little motion, and a helper that runs `events` on it."""

from fractions import Fraction

import av
import numpy as np

from benchmarks.tuned_runs import run_tuned_events
from rpca_cli.background.parameters import MotionGateParameters, SceneParameters
from rpca_cli.registration.parameters import SegmentParameters
from tests.synthetic_video import make_background

HEIGHT, WIDTH = 64, 96
FRAME_COUNT = 200
# With so few sample frames, their spacing matches that of a long recording.
SPARSE_SAMPLING = SceneParameters(
    segments=SegmentParameters(length=100, max_samples=10), motion_gate=MotionGateParameters(block_size=10)
)
RED = (240, 20, 20)


def make_static_frames(noise_sigma=1.5, seed=0):
    """Return float32 (T, H, W, 3) frames of a static background with Gaussian noise."""
    unit_noise = np.random.default_rng(0).standard_normal((FRAME_COUNT, HEIGHT, WIDTH, 3), np.float32)
    return np.float32(make_background(seed, (HEIGHT, WIDTH))) + noise_sigma * unit_noise


def draw_moving_square(frames, frame_indices, *, side=12, speed=3.0, top=20, color=RED):
    """Draw a square in place on `frames`, moving right by `speed` pixels per frame during `frame_indices`."""
    for t in frame_indices:
        left = 10 + round(speed * (t - frame_indices[0]))
        frames[t, top : top + side, left : left + side] = color


def write_h264(path, frames, *, times=None, **options):
    """Write H.264 with B-frames and a GOP of 25 frames, at 25 fps or at `times` in milliseconds."""
    options = {"crf": "16", "preset": "veryfast", "g": "25", "sc_threshold": "0", "b_strategy": "0", **options}
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, options, width=WIDTH, height=HEIGHT)
        time_base = stream.codec_context.time_base = Fraction(1, 1000 if times else 25)
        for t, pixels in enumerate(np.clip(frames, 0, 255).round().astype(np.uint8)):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = times[t] if times else t
            frame.time_base = time_base
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def run_events(videos, directory, parameters=SPARSE_SAMPLING, **options):
    """Run `events` and return its report plus the lines of each CSV file, without timings, options or drop counts."""
    report = run_tuned_events(videos, directory, parameters, merge=0, pad=0, line="40,0,40,64", **options)
    del report["seconds"], report["options"], report["events"]["dropped_objects"], report["events"]["dropped_reasons"]
    return report | {path.name: path.read_text().splitlines() for path in directory.glob("*.csv")}
