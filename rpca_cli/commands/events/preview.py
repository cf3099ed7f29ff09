"""The preview.png of `events`, and the fixed-size motion timeline that it shares with the review page."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import batched
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.commands.events.snapshots import FrameSnapshot
from rpca_cli.io.writers.images import FONT, draw_boxes, write_png
from rpca_cli.pipeline.tracking_stage import TrackedFrame
from rpca_cli.tracking.events import MotionEvent

_BIN_COUNT = 8192  # After the first merge at least half are in use, which is several bins per pixel of a plot.
_BINS_IN_FIRST_FRAME = 64


@dataclass(frozen=True)
class MotionProfile:
    """A timeline resampled to equal time steps. Both arrays have shape (step_count,)."""

    area: Array  # Maximum object area in each step, in pixels.
    in_event: Array  # Whether an event overlaps the step.


class MotionTimeline:
    """Equal time bins from `start` to `end`, in seconds. When they are full, adjacent pairs are merged by maximum."""

    def __init__(self) -> None:
        self.start = 0.0
        self.end = 0.0
        self._bin_seconds = 0.0  # 0 until the first frame is added.
        self._area = np.zeros(_BIN_COUNT)
        self._in_event = np.zeros(_BIN_COUNT, bool)

    def add_frame(self, start: float, end: float, area: float) -> None:
        """Record the object `area` of the frame from `start` to `end`. Frames must be added in order."""
        if not self._bin_seconds:
            self.start = start
            self._bin_seconds = (end - start) / _BINS_IN_FIRST_FRAME
        self.end = end
        while self.end - self.start >= _BIN_COUNT * self._bin_seconds:
            self._area = _max_pool_bins(self._area)
            self._in_event = _max_pool_bins(self._in_event)
            self._bin_seconds *= 2
        bins = self._get_bin_slice(start, end)
        self._area[bins] = np.maximum(self._area[bins], area)

    def add_event(self, start: float, end: float) -> None:
        self._in_event[self._get_bin_slice(start, end)] = True

    def compute_profile(self, step_count: int) -> MotionProfile:
        """Resample the bins to `step_count` steps by max pooling."""
        duration = self.end - self.start
        first_bins = (np.arange(step_count) * duration / self._bin_seconds / step_count).astype(int)
        return MotionProfile(*(np.maximum.reduceat(bins, first_bins) for bins in (self._area, self._in_event)))

    def _get_bin_slice(self, start: float, end: float) -> slice:
        """Return the bins that overlap the time range from `start` to `end`, and at least one."""
        first_bin = int((start - self.start) / self._bin_seconds)
        stop_bin = math.ceil((end - self.start) / self._bin_seconds)
        return slice(first_bin, max(first_bin + 1, stop_bin))


def _max_pool_bins(bins: Array) -> Array:
    """Return the maximum of each pair of `bins`, zero-padded to the original length."""
    maxima = bins.reshape(-1, 2).max(axis=1)
    return np.concatenate([maxima, np.zeros_like(maxima)])


_MAX_CELLS = 60  # If there are more events, those with the largest peak area are shown.
_COLUMN_COUNT = 4

# Sizes, in pixels.
_CELL_SIDE = 300  # The longer side of a thumbnail.
_SPACING = 8
_LINE_HEIGHT = 22  # One line of text.
_PLOT_TOP = 2 * _LINE_HEIGHT  # Below the title and the event numbers.
_PLOT_HEIGHT = 90
_PLOT_BOTTOM = _PLOT_TOP + _PLOT_HEIGHT
_TICK_LENGTH = 4
_WIDTH = _COLUMN_COUNT * (_CELL_SIDE + _SPACING) - _SPACING
_FONT_SCALE = 0.42

# RGB colors.
_BACKGROUND_COLOR = (32, 32, 32)
_IDLE_COLOR = (52, 52, 52)
_EVENT_COLOR = (46, 88, 118)
_BAR_COLOR = (240, 228, 66)
_TEXT_COLOR = (235, 235, 235)

_MAX_TICKS = 12
# Tick intervals in seconds.
_TICK_STEPS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200)
_SECONDS_PER_DAY = 86400


@dataclass(order=True)
class _PreviewEntry:
    """An event and its rendered grid cell, ordered by peak area."""

    area: float
    event: MotionEvent = field(compare=False)
    cell: Array = field(compare=False)


class EventPreview:
    """The builder of preview.png. `size` is the (width, height) of the frames in which boxes are given."""

    def __init__(self, size: tuple[int, int], timeline: MotionTimeline) -> None:
        self._size = size
        self._timeline = timeline
        self._event_count = 0
        self._entries: list[_PreviewEntry] = []  # A min-heap.

    def add_event(self, event: MotionEvent, peak_frame: TrackedFrame[FrameSnapshot] | None) -> None:
        """Add a finished `event`. `peak_frame` is its frame with the largest object area, if one was kept."""
        self._event_count += 1
        if peak_frame:
            cell = _render_cell(event, peak_frame, self._size)
            heapq.heappush(self._entries, _PreviewEntry(event.peak_area, event, cell))
        if len(self._entries) > _MAX_CELLS:
            heapq.heappop(self._entries)

    def write(self, path: Path) -> None:
        entries = sorted(self._entries, key=lambda entry: entry.event.number)
        header = self._render_header([entry.event for entry in entries])
        rows = map(np.hstack, batched((entry.cell for entry in entries), _COLUMN_COUNT, strict=False))
        write_png(path, np.vstack([_pad_row(row) for row in (header, *rows)]))

    def _render_header(self, events: Sequence[MotionEvent]) -> Array:
        """Render, from top to bottom, the title, the numbers of `events`, the plot and the time axis."""
        image = np.full((_PLOT_BOTTOM + _LINE_HEIGHT + _SPACING, _WIDTH, 3), _BACKGROUND_COLOR, np.uint8)
        _draw_text(image, _format_title(self._event_count, len(events)), 0, _LINE_HEIGHT)
        _draw_plot(image[_PLOT_TOP:_PLOT_BOTTOM], self._timeline)
        _draw_event_numbers(image, events, self._timeline)
        _draw_ticks(image, self._timeline)
        return image


def _format_title(event_count: int, cell_count: int) -> str:
    title = {0: "no events", 1: "1 event"}.get(event_count, f"{event_count} events")
    if cell_count < event_count:
        title += f", of which the {cell_count} largest are shown"
    return f"{title}; the bars are the area of the objects"


def _draw_plot(plot: Array, timeline: MotionTimeline) -> None:
    """Fill `plot` with a colored band for each event and a bar chart of the object area."""
    profile = timeline.compute_profile(_WIDTH)
    plot[:] = np.where(profile.in_event[:, None], _EVENT_COLOR, _IDLE_COLOR)
    bar_heights = 0.9 * _PLOT_HEIGHT * profile.area / (profile.area.max() or 1)
    row_heights = np.arange(_PLOT_HEIGHT)[::-1, None]
    plot[row_heights < bar_heights] = _BAR_COLOR


def _draw_event_numbers(image: Array, events: Sequence[MotionEvent], timeline: MotionTimeline) -> None:
    """Draw each event's number above its start, skipping numbers that would overlap the previous one."""
    min_x = 0
    for event in events:
        x = _time_to_x(float(event.start.time), timeline)
        if x >= min_x:
            min_x = _draw_text(image, str(event.number), x, _PLOT_TOP) + _SPACING


def _draw_ticks(image: Array, timeline: MotionTimeline) -> None:
    step = _choose_tick_step(timeline.end - timeline.start)
    for time in np.arange(math.ceil(timeline.start / step), timeline.end / step) * step:
        x = _time_to_x(time, timeline)
        image[_PLOT_BOTTOM : _PLOT_BOTTOM + _TICK_LENGTH, x : x + 1] = _TEXT_COLOR
        _draw_text(image, _format_time(time, show_tenths=step < 1), x, _PLOT_BOTTOM + _LINE_HEIGHT)


def _choose_tick_step(duration: float) -> float:
    """Return the shortest tick interval in seconds that yields no more than `_MAX_TICKS` ticks in `duration`."""
    for step in _TICK_STEPS:
        if duration < _MAX_TICKS * step:
            return step
    return math.ceil(duration / _MAX_TICKS / _SECONDS_PER_DAY) * _SECONDS_PER_DAY


def _time_to_x(time: float, timeline: MotionTimeline) -> int:
    return int((time - timeline.start) / (timeline.end - timeline.start) * _WIDTH)


def _render_cell(event: MotionEvent, frame: TrackedFrame[FrameSnapshot], size: tuple[int, int]) -> Array:
    """Render the thumbnail of `frame` with its bounding boxes, below a caption with the times of `event`."""
    assert event.end is not None
    scale = _CELL_SIDE / max(size)
    width, height = (max(1, round(side * scale)) for side in size)
    thumbnail = cv2.resize(frame.payload.decode_thumbnail(), (width, height), interpolation=cv2.INTER_AREA)
    draw_boxes(thumbnail, {observation.id: observation.box * scale for observation in frame.observations}, (0, 255))

    cell = np.full((_LINE_HEIGHT + height + _SPACING, _CELL_SIDE + _SPACING, 3), _BACKGROUND_COLOR, np.uint8)
    cell[_LINE_HEIGHT : _LINE_HEIGHT + height, :width] = thumbnail
    start, end = _format_time(float(event.start.time)), _format_time(float(event.end.time))
    _draw_text(cell, f"{event.number}: {start} to {end}, frame {frame.start.frame_index}", 0, _LINE_HEIGHT)
    return cell


def _pad_row(row: Array) -> Array:
    """Pad `row` on both sides with the background color to the width of the preview."""
    right = _WIDTH + _SPACING - row.shape[1]
    return cv2.copyMakeBorder(row, 0, 0, _SPACING, right, cv2.BORDER_CONSTANT, value=_BACKGROUND_COLOR)


def _draw_text(image: Array, text: str, x: int, bottom: int) -> int:
    """Draw `text` if it fits in `image` or `x` is 0, and return the x coordinate of its right edge."""
    (width, _), _ = cv2.getTextSize(text, FONT, _FONT_SCALE, 1)
    if x == 0 or x + width <= image.shape[1]:
        cv2.putText(image, text, (x, bottom - 6), FONT, _FONT_SCALE, _TEXT_COLOR, 1, cv2.LINE_AA)
    return x + width


def _format_time(time: float, show_tenths: bool = True) -> str:
    """Format `time` in seconds as [H:]M:SS[.t], such as 4:07.5 or 1:04:07.5."""
    seconds, tenth = divmod(round(time * 10), 10)
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    text = f"{hours}:{minutes:02d}:{seconds:02d}" if hours else f"{minutes}:{seconds:02d}"
    return f"{text}.{tenth}" if show_tenths else text
