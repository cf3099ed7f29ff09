"""Baseline for the default outputs: MOG2 at full resolution, encoded with x264's ultrafast preset.

python benchmarks/mog2_baseline.py VIDEO OUTPUT_DIRECTORY
"""

import sys
from contextlib import ExitStack
from pathlib import Path

import av
import cv2


def main(video: str, output_directory: str) -> None:
    capture = cv2.VideoCapture(video)
    subtractor = cv2.createBackgroundSubtractorMOG2()
    with ExitStack() as stack:
        streams = []
        for name in ("background", "foreground"):
            container = stack.enter_context(av.open(str(Path(output_directory, f"{name}.mp4")), "w"))
            stream = container.add_stream("libx264", 25, {"preset": "ultrafast"})
            stream.codec_context.width = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
            stream.codec_context.height = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
            streams.append(stream)
        while (frame := capture.read()[1]) is not None:
            _, mask = cv2.threshold(subtractor.apply(frame), 200, 255, cv2.THRESH_BINARY)
            images = subtractor.getBackgroundImage(), cv2.copyTo(frame, mask)
            for stream, image in zip(streams, images, strict=True):
                stream.container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "bgr24")))
        for stream in streams:
            stream.container.mux(stream.encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
