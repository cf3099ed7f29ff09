"""Small synthetic videos with ground truth, and helpers that run rpca on them."""

import subprocess
import sys
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import av
import cv2
import numpy as np
import pytest

import rpca_cli
from benchmarks.tuned_runs import run_tuned_separate
from benchmarks.video_utils import write_video
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.pipeline.outputs.specs import OUTPUTS, OutputKind
from rpca_cli.registration.parameters import SegmentParameters

COMMAND = [sys.executable, "-m", "rpca_cli"]


@dataclass
class SyntheticVideo:
    """uint8 `frames` (T, H, W, 3) with the ground truth: float32 `backgrounds` and bool `masks` (T, H, W)."""

    frames: np.ndarray
    backgrounds: np.ndarray
    masks: np.ndarray

    def write_file(self, path):
        return write_video(path, self.frames, crf=8)


def make_background(seed=0, size=(96, 128), blur_sigma=2.0):
    """Return a float (H, W, 3) random color texture with two octaves."""
    rng = np.random.default_rng(seed)
    octaves = (cv2.GaussianBlur(rng.normal(size=(*size, 3)), (0, 0), sigma) for sigma in (blur_sigma, 4 * blur_sigma))
    return np.clip(130 + sum(22 * octave / octave.std() for octave in octaves), 20, 240)


def make_video(
    frame_count=40, *, left=lambda t: 3 * t, gain=lambda t: 1.0, plate=None, shadow_gain=1.0, side=20, seed=0
):
    """Return a video of a red square moving over `plate`, with a shadow below it if `shadow_gain` is less than 1.

    `left(t)` is the square's x coordinate and `gain(t)` the illumination gain in frame `t`.
    """
    plate, rng = make_background(seed) if plate is None else plate, np.random.default_rng(seed)
    backgrounds = np.stack([np.clip(plate * gain(t), 0, 255) for t in range(frame_count)]).astype(np.float32)
    frames, masks = backgrounds.copy(), np.zeros(backgrounds.shape[:3], bool)
    top = len(plate) // 3
    for t in range(frame_count):
        x = left(t) % (plate.shape[1] - side)
        masks[t, top : top + side, x : x + side] = True
        frames[t, top + side : top + 2 * side, x : x + side] *= shadow_gain
    frames[masks] = (240, 20, 20)
    frames += 1.5 * rng.standard_normal(frames.shape, np.float32)
    return SyntheticVideo(np.clip(frames, 0, 255).round().astype(np.uint8), backgrounds, masks)


# The top left corner (x, y) of a 16x16 square, by frame index.
OBJECT_POSITIONS = {t: (6 * t - 50, 16) for t in range(10, 20)} | {t: (340 - 6 * t, 60) for t in range(40, 55)}


def make_event_frames():
    """Return 70 frames with a red square at `OBJECT_POSITIONS`, and a single-frame 10x10 blob in frame 30."""
    frames = make_background() + 1.5 * np.random.default_rng(0).standard_normal((70, 96, 128, 3), np.float32)
    for t, (x, y) in OBJECT_POSITIONS.items():
        frames[t, y : y + 16, x : x + 16] = 240, 20, 20
    frames[30, 40:50, 60:70] = 0
    return frames.round().astype(np.uint8)


def write_recording(path, frames, *, times=None, audio_codec=None):
    """Write H.264 at 10 fps, or at `times` in milliseconds. The audio amplitude increases by 0.1 per second."""
    with av.open(str(path), "w") as container:
        video = container.add_stream("libx264", 10, {"crf": "10", "g": "10", "sc_threshold": "0"})
        video.codec_context.height, video.codec_context.width = frames.shape[1:3]
        time_base = video.codec_context.time_base = Fraction(1, 1000 if times else 10)
        audio = audio_codec and container.add_stream(audio_codec, 16000, layout="mono")
        for t, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = times[t] if times else t, time_base
            container.mux(video.encode(frame))
            if audio:
                samples = np.arange(1600 * t, 1600 * (t + 1), dtype=np.float32)[None]
                audio_frame = av.AudioFrame.from_ndarray(samples / 160000 * np.sin(samples / 6), "fltp", "mono")
                audio_frame.sample_rate, audio_frame.pts = 16000, 1600 * t
                container.mux(audio.encode(audio_frame))
        container.mux(video.encode() + (audio.encode() if audio else []))
    return path


def run_separate(directory, frames, write="background,mask", parameters=None, **options):
    """Run `separate` on `frames`, and return the report followed by the array of each per-frame output."""
    np.save(directory / "in.npy", frames)
    separate = partial(run_tuned_separate, parameters=parameters) if parameters else rpca_cli.separate
    report = separate(directory / "in.npy", directory / "out", write=write, overwrite=True, **options)
    names = (name for name in write.split(",") if OUTPUTS[name].kind is not OutputKind.STILL)
    return report, *(np.load(directory / "out" / f"{name}.npy") for name in names)


def make_segment_parameters(length):
    """Return the default parameters with segments of `length` frames."""
    return SceneParameters(segments=SegmentParameters(length=length))


def compute_f_measure(actual, expected):
    return 2 * np.sum((actual > 0) & expected) / (np.count_nonzero(actual) + expected.sum())


def xfail_unless(condition, reason):
    """Mark the test as xfail unless `condition` holds. Call it last, for targets that the network does not yet meet."""
    if not condition:
        pytest.xfail(reason)


def compute_background_error(actual, clip):
    return np.abs(actual - clip.backgrounds)


def run_rpca(*arguments, **options):
    options = {"capture_output": True, "text": "input" not in options, **options}
    return subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)
