"""Time `rpca events` on a mostly static recording, against one decoding pass on all cores.

    python -m benchmarks.scan CLIP.mp4

If CLIP.mp4 does not exist, it is generated, which takes a few minutes: 3 minutes of 1080p H.264 at 25 fps and 4 Mbit/s,
with sensor noise, an I-frame every 2 s, and two events of 6 s. The second row has the same packets as 10-second
transport streams joined with `cat`, whose timestamps reset.
"""

import argparse
import csv
import sys
import tempfile
from collections.abc import Iterator
from itertools import batched
from pathlib import Path

import av
import cv2
import numpy as np

from benchmarks.speed import measure_medians
from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command
from sample_data.street_background import render_street

WIDTH, HEIGHT = 1920, 1080
FRAME_RATE = 25
FRAME_COUNT = 180 * FRAME_RATE
EVENT_RANGES = (range(1010, 1160), range(3320, 3470))  # Frame indices.
STREAM_FRAME_COUNT = 10 * FRAME_RATE  # A whole number of GOPs.
NOISE_SIGMA = 3  # Sensor noise in 8-bit intensity units.

DECODE_SCRIPT = """
import av, sys
with av.open(sys.argv[1]) as container:
    container.streams.video[0].codec_context.thread_type = "AUTO"
    for frame in container.decode(video=0):
        pass
"""


def generate_frames() -> Iterator[np.ndarray]:
    """Yield planar YUV 4:2:0 frames. For speed, each frame's noise is a random slice of one precomputed array."""
    rng = np.random.default_rng(0)
    street = cv2.resize(render_street(rng)[0], (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC)
    background = cv2.cvtColor(street, cv2.COLOR_RGB2YUV_I420)
    noise = rng.normal(0, NOISE_SIGMA, 4 * background.size).round().astype(np.int8)
    for index in range(FRAME_COUNT):
        image = background
        for event_range in EVENT_RANGES:
            if index in event_range:
                rgb_image = draw_pedestrian(street, (index - event_range.start) / len(event_range))
                image = cv2.cvtColor(rgb_image, cv2.COLOR_RGB2YUV_I420)
        offset = rng.integers(len(noise) - background.size)
        yield cv2.add(image, noise[offset : offset + background.size].reshape(background.shape), dtype=cv2.CV_8U)


def draw_pedestrian(street: np.ndarray, progress: float) -> np.ndarray:
    """Return a copy of `street` with a figure that moves from left to right as `progress` goes from 0 to 1."""
    image = street.copy()
    x = round(progress * WIDTH)
    stride = round(40 * np.sin(60 * progress))
    for foot in (x - stride, x + stride):
        cv2.line(image, (x, 780), (foot, 900), (30, 34, 60), 30)
    cv2.ellipse(image, (x, 720), (44, 90), 0, 0, 360, (170, 40, 44), -1)
    cv2.circle(image, (x, 606), 28, (220, 170, 140), -1)
    return image


def write_clip(path: Path) -> None:
    options = {"preset": "veryfast", "g": str(2 * FRAME_RATE), "sc_threshold": "0"}
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", FRAME_RATE, options, width=WIDTH, height=HEIGHT, bit_rate=4_000_000)
        for image in generate_frames():
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="yuv420p")))
        container.mux(stream.encode())


def write_joined_streams(clip: Path, path: Path) -> Path:
    """Remux `clip` to transport streams of `STREAM_FRAME_COUNT` frames that each start at time 0, and join them."""
    with av.open(str(clip)) as container, path.open("wb") as file:
        source_stream = container.streams.video[0]
        all_packets = (packet for packet in container.demux(source_stream) if packet.size)
        for packets in batched(all_packets, STREAM_FRAME_COUNT, strict=False):
            first_dts = packets[0].dts
            with av.open(file, "w", format="mpegts") as output:
                stream = output.add_stream_from_template(source_stream)
                for packet in packets:
                    packet.pts, packet.dts, packet.stream = packet.pts - first_dts, packet.dts - first_dts, stream
                    output.mux(packet)
    return path


def benchmark_recording(name: str, path: Path, output_directory: Path) -> None:
    events_command = [*RPCA_COMMAND, "events", path, "-o", output_directory, "--overwrite", "-q"]
    measure_command(events_command)  # Populates the JIT cache.
    costs = measure_medians({"events": events_command, "decoding": [sys.executable, "-c", DECODE_SCRIPT, path]})
    with (output_directory / "events.csv").open(newline="") as file:
        event_ranges = ", ".join(f"{row['start_frame']}-{row['end_frame']}" for row in csv.DictReader(file))
    (seconds, megabytes), (decoding_seconds, _) = costs.values()
    print_row(name, [seconds, decoding_seconds, seconds / decoding_seconds, round(megabytes), event_ranges], 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clip", type=Path)
    clip = parser.parse_args().clip
    if not clip.exists():
        write_clip(clip)
    print_header("Recording", "`rpca events`, seconds", "Decoding once", "Ratio", "Peak MB", "Events, in frames")
    with tempfile.TemporaryDirectory() as directory:
        joined_path = write_joined_streams(clip, Path(directory, "joined.ts"))
        for name, path in (("MP4", clip), ("Joined transport streams", joined_path)):
            benchmark_recording(name, path, Path(directory, "out"))


if __name__ == "__main__":
    main()
