"""OpenCV baselines: decode, subtract the background, apply a 5x5 median and a 5x5 closing, and write FFV1.

    python benchmarks/opencv_baselines.py {mog2,knn,gsoc,median} VIDEO MASK.mkv [WIDTH]

With WIDTH, frames are halved until they are at most that wide, and the masks are upscaled to the input size. The script
depends only on OpenCV, so that GSOC can run in an environment with `opencv-contrib-python-headless`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np

MEDIAN_THRESHOLD = 30


def read_frames(video: str) -> Iterator[Any]:
    capture = cv2.VideoCapture(video)
    while (frame := capture.read()[1]) is not None:
        yield frame


def compute_median_plate(video: str) -> Any:
    return np.median([cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in read_frames(video)], axis=0).astype(np.uint8)


def create_subtractor(name: str, video: str) -> Callable[[Any], Any]:
    """Return a function that maps a BGR frame to a mask with foreground above 200. OpenCV marks shadows as 127."""
    if name == "median":
        plate = compute_median_plate(video)
        return lambda frame: cv2.compare(
            cv2.absdiff(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), plate), MEDIAN_THRESHOLD, cv2.CMP_GT
        )
    if name == "gsoc":
        return cv2.bgsegm.createBackgroundSubtractorGSOC().apply
    return {"mog2": cv2.createBackgroundSubtractorMOG2, "knn": cv2.createBackgroundSubtractorKNN}[name]().apply


def main(name: str, video: str, output: str, width: str = "") -> None:
    apply, writer, kernel = create_subtractor(name, video), None, np.ones((5, 5), np.uint8)
    for frame in read_frames(video):
        size = frame.shape[1::-1]
        while width and frame.shape[1] > int(width):  # Halving is OpenCV's fastest downscale.
            frame = cv2.resize(frame, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        mask = cv2.threshold(apply(frame), 200, 255, cv2.THRESH_BINARY)[1]
        mask = cv2.morphologyEx(cv2.medianBlur(mask, 5), cv2.MORPH_CLOSE, kernel)
        mask = cv2.resize(mask, size, interpolation=cv2.INTER_NEAREST) if width else mask
        writer = writer or cv2.VideoWriter(output, cv2.VideoWriter.fourcc(*"FFV1"), 25, mask.shape[::-1], False)
        writer.write(mask)
    if writer:
        writer.release()


if __name__ == "__main__":
    main(*sys.argv[1:])
