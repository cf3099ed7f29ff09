"""--interval: line crossings counted for each interval, line, heading and class, for one input and across a batch."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import product

from rpca_cli.commands.events.tables import TableRow
from rpca_cli.io.source import Source
from rpca_cli.pipeline.regions import NamedLine
from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.line_crossing import LineCrossing

COUNT_COLUMNS = ("start", "end", "clock", "line", "name", "heading", "class", "count")
_GROUP_COLUMNS = ("line", "name", "heading", "class")
_EPOCH = datetime(1970, 1, 5)  # A Monday midnight, so that intervals of days and weeks start at one.


@dataclass
class _Interval:
    """The part of one interval that the input covers. Times are seconds from the input's first frame."""

    start: Fraction
    end: Fraction
    clock: datetime | None  # The wall-clock start of the whole interval.
    number: int  # Counted from the epoch if `clock` is known, and otherwise from time 0.


class IntervalCounter:
    """Divides an input into intervals of `seconds`, aligned to the local wall clock where that is known."""

    def __init__(self, source: Source, seconds: Fraction) -> None:
        self._source = source
        self._seconds = seconds
        self._intervals: list[_Interval] = []

    def add_frame(self, start: FrameTime, end: FrameTime) -> None:
        clock = self._source.get_origin(start.frame_index, start.time).capture_time
        position = start.time
        if clock:
            position = Fraction((clock.replace(tzinfo=None) - _EPOCH) // timedelta(milliseconds=1), 1000)
        number, phase = divmod(position, self._seconds)
        previous = self._intervals[-1] if self._intervals else None
        if previous is None or previous.number != number:
            interval_start = max(start.time - phase, previous.end) if previous else start.time
            interval_clock = clock and clock - timedelta(seconds=float(phase))
            self._intervals.append(_Interval(min(interval_start, start.time), start.time, interval_clock, number))
        self._intervals[-1].end = min(end.time, start.time - phase + self._seconds)

    def iter_rows(
        self, lines: Sequence[NamedLine], crossings: Sequence[LineCrossing], selected_classes: Iterable[str]
    ) -> Iterator[TableRow]:
        """Yield the rows of counts.csv, including those with a count of 0, for each selected or observed class."""
        starts = [interval.start for interval in self._intervals]
        counts = Counter(
            (bisect_right(starts, item.frame_time.time) - 1, item.line_number, item.direction, item.class_name)
            for item in crossings
        )
        class_names = {*selected_classes, *(item.class_name for item in crossings)} or {None}
        for index, interval in enumerate(self._intervals):
            times = {
                "start": round(float(interval.start), 3),
                "end": round(float(interval.end), 3),
                "clock": interval.clock,
            }
            for number, line in enumerate(lines, 1):
                for (direction, heading), class_name in product(line.headings.items(), sorted(class_names, key=str)):
                    group = {"line": number, "name": line.name, "heading": heading, "class": class_name}
                    yield times | group | {"count": counts[index, number, direction, class_name]}


def merge_count_rows(rows: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """Return the rows of several counts.csv files, each with an `input` cell, summed where they have the same clock.

    A merged row has its first input's `start`, and `end - start` is the time covered. Rows with a clock come first.
    """
    merged: dict[object, dict[str, str]] = {}
    for position, row in enumerate(rows):
        key = (row["clock"], *(row[column] for column in _GROUP_COLUMNS)) if row["clock"] else position
        if total := merged.get(key):
            total["count"] = str(int(total["count"]) + int(row["count"]))
            total["end"] = str(round(float(total["end"]) + float(row["end"]) - float(row["start"]), 3))
            total["input"] += f"|{row['input']}"
        else:
            merged[key] = row
    return sorted(merged.values(), key=lambda row: (not row["clock"], row["clock"]))
