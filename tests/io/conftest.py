"""Factory fixtures that generate small inputs, and that read and write them."""

from fractions import Fraction

import av
import numpy as np
import pytest

from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.factory import open_sink


@pytest.fixture
def make_frames():
    """Return a factory of smooth RGB frames of increasing brightness, with a white square at the top left."""

    def generate_frames(count=8, height=48, width=64):
        rows, columns = np.mgrid[:height, :width]
        base = np.dstack([40 + 60 * rows // height, 60 + 60 * columns // width, np.full_like(rows, 90)])
        stack = np.stack([base + 8 * (index % 12) for index in range(count)]).astype(np.uint8)
        stack[:, :8, :8] = 250
        return stack

    return generate_frames


@pytest.fixture
def encode_video(tmp_path):
    """Return a function that encodes RGB frames as a video in `tmp_path`.

    `times` are in milliseconds. `prepare(container, stream)` and `convert(frame)` are hooks. The keywords `format`,
    `muxer` (container options), `options` (codec options) and `rate` go to PyAV, and others set encoder attributes.
    """

    def encode_frames(
        name, frames, codec="libx264", pix_fmt="yuv420p", *, times=None, prepare=None, convert=None, **kwargs
    ):
        path = tmp_path / name
        container_format, muxer_options = kwargs.pop("format", None), kwargs.pop("muxer", {})
        with av.open(f"file:{path}", "w", container_format, container_options=muxer_options) as container:
            options = kwargs.pop("options", {"crf": "8"} if codec == "libx264" else {})
            rate = kwargs.pop("rate", 25)
            stream = container.add_stream(codec, rate, options=options)
            encoder = stream.codec_context
            encoder.height, encoder.width, encoder.pix_fmt = *frames[0].shape[:2], pix_fmt
            time_base = encoder.time_base = 1 / Fraction(1000 if times else rate)
            for key, value in kwargs.items():
                setattr(encoder, key, value)
            if prepare:
                prepare(container, stream)
            for index, pixels in enumerate(frames):
                frame = av.VideoFrame.from_ndarray(pixels, "rgb24" if pixels.itemsize == 1 else "rgb48le")
                frame = convert(frame) if convert else frame
                frame.pts, frame.time_base = times[index] if times else index, time_base
                container.mux(stream.encode(frame))
            container.mux(stream.encode(None))
        return path

    return encode_frames


@pytest.fixture
def open_input():
    """Return a function that opens one input. Its sources are closed after the test."""
    sources = []

    def open_named_input(*names, join=False, **selection):
        (input_spec,) = group_inputs(names, join)
        sources.append(open_source(input_spec, FrameSelection(**selection), threads=2))
        return sources[-1]

    yield open_named_input
    for source in sources:
        source.close()


@pytest.fixture
def read_frames(open_input):
    """Return a function that reads all frames of an input as (T, H, W, C)."""
    return lambda *names, **kwargs: np.stack(
        [frame.get_pixels() for frame in open_input(*names, **kwargs).iter_frames()]
    )


@pytest.fixture
def copy_source(tmp_path_factory):
    """Return a function that writes a source's frames, mapped by `change`, to one output and returns its path."""

    def write_copy(source, format, content=ContentType.IMAGE, change=lambda pixels: pixels):
        with open_sink(tmp_path_factory.mktemp("out"), "copy", content, format, source, threads=1) as sink:
            for frame in source.iter_frames():
                sink.write(change(frame.get_pixels()), frame)
        return sink.path

    return write_copy
