"""Recordings with test tones, edit lists and container tags, for the tests of clips and audio."""

import struct

import av
import numpy as np

FRAME_RATE = 10
_PRIVATE_TAGS = {
    "location": "+48.8577+002.2950/",
    "com.apple.quicktime.location.ISO6709": "+48.8577+002.2950+035.000/",
    "make": "CameraMaker",
    "model": "CameraModel",
    "handler_name": "CameraHandler",
}
TAGS = {"language": "fra", "title": "Door microphone", **_PRIVATE_TAGS}


def write_tone_recording(path, frame_count, *tracks, tags=None, gop_size=10):
    """Write a video with one audio stream per (codec, sample rate, layout, amplitude) in `tracks`.

    Channel k holds a tone of 400 + 200 k Hz. `tags` are set on the container and on every stream.
    """
    muxer_options = {"movflags": "use_metadata_tags"} if path.suffix == ".mov" else {}
    with av.open(str(path), "w", container_options=muxer_options) as container:
        video = container.add_stream("libx264", FRAME_RATE, {"g": str(gop_size), "sc_threshold": "0"})
        video.codec_context.width = video.codec_context.height = 32
        streams = [container.add_stream(codec, rate, layout=layout) for codec, rate, layout, _ in tracks]
        for target in (container, video, *streams):
            target.metadata.update(tags or {})
        for index in range(frame_count):
            container.mux(video.encode(av.VideoFrame.from_ndarray(np.full((32, 32, 3), 4 * index, np.uint8), "rgb24")))
            for stream, (_, rate, layout, amplitude) in zip(streams, tracks, strict=True):
                times = np.arange(index * rate // FRAME_RATE, (index + 1) * rate // FRAME_RATE)[:, None] / rate
                frequencies = 400 + 200 * np.arange(av.AudioLayout(layout).nb_channels)
                samples = (amplitude * np.sin(2 * np.pi * times * frequencies)).astype(np.float32)
                audio_frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
                audio_frame.sample_rate, audio_frame.pts = rate, index * rate // FRAME_RATE
                container.mux(stream.encode(audio_frame))
        for stream in (video, *streams):
            container.mux(stream.encode())
    return path


def write_aac_format_change(path, first_format, second_format):
    """Write two concatenated transport streams of 2 s each. A format is (sample rate, layout)."""
    parts = [
        write_tone_recording(path, 20, ("aac", *audio_format, 0.2)).read_bytes()
        for audio_format in (first_format, second_format)
    ]
    path.write_bytes(b"".join(parts))
    return path


def assert_only_track_tags_kept(path):
    """Assert that of `TAGS`, the file `path` has only the language and title of its audio track."""
    with av.open(str(path)) as container:
        tags = container.streams.audio[0].metadata
        assert (tags["language"], tags.get("title") or tags.get("name")) == (TAGS["language"], TAGS["title"])
        all_tags = str([target.metadata for target in (container, *container.streams)]).encode()
    assert not [value for value in _PRIVATE_TAGS.values() if value.encode() in all_tags + path.read_bytes()]


def read_samples(path, track_index=0):
    """Return the (channels, samples) float32 audio of a track, and its sample rate."""
    with av.open(str(path)) as container:
        resampler = av.AudioResampler("fltp")
        chunks = [chunk for frame in container.decode(audio=track_index) for chunk in resampler.resample(frame)]
    return np.hstack([chunk.to_ndarray() for chunk in chunks]), chunks[0].sample_rate


def measure_tone_amplitudes(path, start, end, channel_count=1, track_index=0):
    """Return the (output channels, `channel_count`) amplitudes of the input channels' tones from `start` to `end` s."""
    samples, rate = read_samples(path, track_index)
    window = samples[:, round(start * rate) : round(end * rate)]
    assert window.shape[1] == round((end - start) * rate)
    phases = np.outer(np.arange(window.shape[1]) / rate, 400 + 200 * np.arange(channel_count))
    return 2 * np.abs(window @ np.exp(2j * np.pi * phases)) / window.shape[1]


def set_edit_list(path, frame_ranges, frame_rate):
    """Rewrite the MP4 file `path`, whose moov box is last, so that all tracks play only the (start, stop) frames."""
    data = bytearray(path.read_bytes())
    movie_timescale = int.from_bytes(data[data.rfind(b"mvhd") + 16 :][:4])
    moov_offset, offset = data.rfind(b"moov"), len(data)
    while (offset := data.rfind(b"elst", moov_offset, offset)) > 0:
        timescale = int.from_bytes(data[data.find(b"mdhd", offset) + 16 :][:4])
        delay, old_size = int.from_bytes(data[offset + 16 :][:4]), int.from_bytes(data[offset - 4 : offset])
        box = struct.pack(">I4sII", 16 + 12 * len(frame_ranges), b"elst", 0, len(frame_ranges))
        for start, stop in frame_ranges:
            duration = (stop - start) * movie_timescale // frame_rate
            box += struct.pack(">III", duration, delay + start * timescale // frame_rate, 1 << 16)
        for parent in (data.rfind(name, moov_offset, offset) for name in (b"moov", b"trak", b"edts")):
            data[parent - 4 : parent] = (int.from_bytes(data[parent - 4 : parent]) + len(box) - old_size).to_bytes(4)
        data[offset - 4 : offset - 4 + old_size] = box
    path.write_bytes(data)
    return path
