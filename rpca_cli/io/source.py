"""The `Source` interface that every reader implements, and `InputSpec`, an input that is not yet open."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.frame import ArrayFrame, Frame, FrameMetadata, MaskedFrame
from rpca_cli.io.geometry import PlaneLayout, SpatialCalibration, resize_area
from rpca_cli.io.metadata import FrameOrigin, ImageMetadata, add_seconds, parse_filename_datetime
from rpca_cli.io.missing_pixels import fill_missing_with_nan
from rpca_cli.io.pixel_format import HDR_TRANSFERS, ColorSpec, IntensityCalibration, saturate_cast, to_gray
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.timeline import CaptureTimeline
from rpca_cli.io.validation import CorruptDataError

DEFAULT_FRAME_RATE = Fraction(25)  # For inputs without a frame rate.


@dataclass(frozen=True)
class InputSpec:
    """One unopened input: a file, a directory or several files. `paths` is empty for standard input."""

    label: str
    stem: str
    paths: tuple[Path, ...]
    is_batch_member: bool = False  # Found in a directory of recordings, which is a batch even with one member.

    def to_absolute(self) -> InputSpec:
        """Return a copy with absolute paths, for a process with another working directory."""
        return replace(self, paths=tuple(path.absolute() for path in self.paths))


class Source(ABC):
    """A re-iterable sequence of frames. Sizes and counts are those after `selection` is applied."""

    kind: str
    default_format: str
    width: int
    height: int
    input_size: tuple[int, int]  # Upright (width, height) of one plane, before scaling.
    channels: int
    dtype: np.dtype
    frame_count: int | None  # For video, an estimate until one pass has ended.

    # It is not applied to the frames. None if the files of a joined input have different ones.
    intensity_calibration: IntensityCalibration | None = IntensityCalibration()

    _input_frame_count: int | None = None  # Frames in the whole input, before selection. None until known.

    # Properties that outputs inherit.
    is_live = False  # Whether each frame must be output without delay.
    keep_location = False  # Whether `read_metadata` includes the GPS tags.
    frame_rate: Fraction | None = None
    time_base: Fraction = 1 / DEFAULT_FRAME_RATE  # In seconds. Every frame time is a multiple of it.
    start_time = Fraction(0)  # Time of the input's first frame, whether selected or not.
    pixel_aspect = Fraction(1)
    color_spec = ColorSpec()
    layout = PlaneLayout()
    calibration = SpatialCalibration()

    def __init__(self, input_spec: InputSpec, files: Sequence[Path], selection: FrameSelection) -> None:
        self.label, self.stem, self.files, self.selection = input_spec.label, input_spec.stem, list(files), selection
        self.warnings: list[str] = []
        self.on_warning: Callable[[str], None] = lambda _: None
        self.stop_event = threading.Event()  # Once set, a pass ends as at the end of the input.
        self.damaged_frame_count = 0
        self.plane_names: dict[str, list[str]] = {}  # Frame name to image names, if each plane is a separate file.
        self._display_range: tuple[float, float] | None = None
        self._display_range_lock = threading.Lock()
        self._set_timing(None)

    @property
    def plane_count(self) -> int:
        return self.layout.plane_count

    @property
    def plane_size(self) -> tuple[int, int]:
        """The (width, height) of one plane. A frame is its planes concatenated vertically."""
        return self.width, self.height // self.plane_count

    @property
    def capture_timeline(self) -> CaptureTimeline | None:
        """The capture times of stills, which replace `Frame.time` in tracking. None with --fps or other inputs."""
        return None

    @property
    def has_frame_times(self) -> bool:
        """Whether the input or --fps gives the frames' times. Otherwise, `DEFAULT_FRAME_RATE` is assumed."""
        return bool(self.frame_rate or self.capture_timeline)

    @property
    def display_range(self) -> tuple[float, float]:
        """The values displayed as black and white. Unless `dtype` is uint8, the first access reads frames."""
        if self.dtype == np.uint8:
            return 0.0, 255.0
        with self._display_range_lock:
            self._display_range = self._display_range or self._compute_display_range()
            return self._display_range

    def iter_frames(self) -> Generator[Frame]:
        """Yield the selected frames. Several passes may run concurrently."""
        yield from self.iter_with_count(self._read_frames())

    def iter_with_count[Item](self, frames: Iterable[Item]) -> Generator[Item]:
        """Yield `frames`, one item per selected frame, until `stop_event` is set. Then set `frame_count`."""
        frame_count = 0
        for frame in frames:
            if self.stop_event.is_set():
                break
            frame_count += 1
            yield frame
        self._require_min_frames(frame_count)
        self.frame_count = frame_count

    def replay_frames(self) -> Iterator[Frame]:
        """Iterate again over the frames of a finished pass, even one that was stopped. A live pipe cannot replay."""
        return islice(self._read_frames(), self.frame_count)

    def iter_sample_frames(self, max_count: int) -> Iterator[Frame]:
        """Iterate over at most `max_count` evenly spaced frames. `frame_count` must be known."""
        return islice(self._read_frames(), 0, None, math.ceil((self.frame_count or 1) / max_count))

    def get_frame_number(self, index: int, frame: FrameMetadata) -> int:
        """Return the input frame number of `frame`, which a pass yielded at `index`."""
        return self.selection.get_indices()[index]

    def get_elapsed_time(self, frame: FrameMetadata) -> Fraction:
        """Return the seconds from the input's first frame to `frame`, as tables and timecodes count them."""
        if timeline := self.capture_timeline:
            return timeline.get_time(frame.time // self.time_base)
        return frame.time - self.start_time

    def get_origin(self, frame_number: int, seconds: Fraction) -> FrameOrigin:
        """Return the origin of a frame that has been read. Both arguments count from the input's first frame."""
        if len(self.files) != 1:
            return FrameOrigin(None, None)
        return self._get_file_origin(self.files[0], seconds)

    def _get_file_origin(self, file: Path, seconds: Fraction) -> FrameOrigin:
        """Return the origin at `seconds` into `file`, dated by its name. Without a frame rate, the time is None."""
        return FrameOrigin(file, add_seconds(parse_filename_datetime(file), seconds if self.frame_rate else None))

    def read_metadata(self, name: str | None = None) -> ImageMetadata:
        """Return the metadata of the image called `name` (default: the first). A video has only color tags."""
        return ImageMetadata(color_spec=self.color_spec)

    def to_report(self) -> dict[str, Any]:
        """Return the description of the input for report.json."""
        return {
            "path": self.label,
            "kind": self.kind,
            "frames": self.frame_count,
            "width": self.width,
            "height": self.height // self.plane_count,
            "planes": self.plane_count,
            "channels": self.channels,
            "dtype": self.dtype.name,
            "rate": None if self.frame_rate is None else float(self.frame_rate),
            "damaged_frames": self.damaged_frame_count,
            **({"display_range": list(self._display_range)} if self._display_range else {}),
        }

    def add_warning(self, message: str) -> None:
        """Record `message` and pass it to `on_warning`, unless it is a duplicate."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.on_warning(message)

    def close(self) -> None:  # noqa: B027 (optional override)
        """Close any open files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _read_frames(self) -> Iterator[Frame]:
        """Return an iterator over the selected frames."""

    @contextmanager
    def _close_on_error(self) -> Iterator[None]:
        """Close the source if the block raises. For constructors, whose caller gets no object to close."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _compute_display_range(self) -> tuple[float, float]:
        return 0.0, float(np.iinfo(self.dtype).max)

    def _set_timing(self, frame_rate: Fraction | None, time_base: Fraction | None = None) -> None:
        """Set `frame_rate` and `time_base` from the input's values, if any, with --fps and --every applied."""
        if rate_override := self.selection.frame_rate:
            frame_rate, time_base = rate_override, None
        if frame_rate:
            self.frame_rate, self.time_base = frame_rate / self.selection.every, time_base or 1 / frame_rate

    def _set_color_spec(self, color_spec: ColorSpec) -> None:
        """Set `color_spec`, with a warning if it is HDR."""
        self.color_spec = color_spec
        if hdr_name := HDR_TRANSFERS.get(color_spec.transfer):
            self.add_warning(f"{self.label}: HDR ({hdr_name}) is not tone-mapped; only video and PNG keep its tags")

    def _set_shape(self, width: int, height: int, channels: int, dtype: np.dtype) -> None:
        """Set the frame shape from that of one upright input plane, with --scale and --gray applied."""
        self.input_size = width, height
        self.width, plane_height = self.selection.scale_size(width, height)
        self.height = plane_height * self.plane_count
        self.channels = 1 if self.selection.gray else channels
        self.dtype = dtype

    def _make_array_frame(self, pixels: np.ndarray, time: Fraction, name: str | None = None) -> Frame:
        """Convert upright (H, W, C) `pixels` to a frame of the source's size, channel count and dtype."""
        is_masked = np.ma.isMaskedArray(pixels)
        pixels = fill_missing_with_nan(pixels)
        if pixels.shape[2] > self.channels:
            pixels = to_gray(pixels)
        if pixels.shape[:2] != (self.height, self.width):
            resize_dtype = pixels.dtype if pixels.dtype == np.uint8 else np.result_type(pixels, np.float32)
            pixels = resize_area(pixels.astype(resize_dtype, copy=False), self.width, self.height)
        if is_masked:
            return MaskedFrame(pixels, self.dtype, time, name)
        return ArrayFrame(saturate_cast(pixels, self.dtype), time, name)

    def _handle_corruption(self, error: CorruptDataError) -> None:
        """Raise InputError for `error`, unless --allow-damaged is set."""
        if not self.selection.allow_damaged:
            raise InputError(f"{error}; use --allow-damaged to continue with the frames that decode") from error

    def _report_lost_frames(self, lost_count: int, first_error: CorruptDataError) -> None:
        """Set `damaged_frame_count` and warn, unless an earlier pass has done so."""
        if not self.damaged_frame_count:
            self.damaged_frame_count = lost_count
            self.add_warning(f"{first_error}; damaged or lost frames: {lost_count}")

    def _format_duration(self, frame_count: int) -> str:
        if self.frame_rate is None:
            return f"{frame_count} frames"
        seconds = frame_count / (self.frame_rate * self.selection.every)
        return f"{frame_count} frames ({float(seconds):.1f} s)"

    def _require_min_frames(self, frame_count: int) -> None:
        """Raise InputError, with the likely fix, if `frame_count` is below 2."""
        if frame_count >= 2:
            return
        problem = "only one frame" if frame_count else "no frames"
        if self._input_frame_count and self.selection.get_indices().start >= self._input_frame_count - 1 > 0:
            hint = f"it has {self._format_duration(self._input_frame_count)}, so give an earlier --start"
        elif self.selection.has_timecodes or self.selection.get_indices() != FrameSelection().get_indices():
            hint = "widen --start, --end or --every (8 is a frame number, and 0:08 a time)"
        elif self.selection.allow_damaged:
            hint = "if the file is damaged, export it again"
        else:
            hint = "give a video or several images"
        raise InputError(f"{self.label}: {problem} to read, and at least 2 are needed; {hint}")


class SourceDescriptor(Source):
    """The picklable shape and display range of a source, for worker processes. It cannot read frames."""

    def __init__(self, source: Source) -> None:
        self.label = source.label
        self.width = source.width
        self.height = source.height
        self.channels = source.channels
        self.dtype = source.dtype
        self.layout = source.layout
        self.is_live = source.is_live
        self._fixed_display_range = source.display_range

    @property
    def display_range(self) -> tuple[float, float]:
        return self._fixed_display_range

    def _read_frames(self) -> Iterator[Frame]:
        raise NotImplementedError("a SourceDescriptor cannot read frames")
