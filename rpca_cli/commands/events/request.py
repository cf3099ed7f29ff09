"""The request record of `rpca events`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.choices import EXPORT_FORMATS
from rpca_cli.errors import UsageError
from rpca_cli.io.source import Source
from rpca_cli.options import EventOptions, RegionSpec, check_choice, flatten_options, to_flag
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.regions import NamedLine, build_region_mask, parse_lines
from rpca_cli.pipeline.request import OutputLoad, PipelineRequest
from rpca_cli.runtime.report import Report, to_json_value

_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_MAX_INTERVAL = 366 * _SECONDS_PER_UNIT["d"]


@dataclass(frozen=True)
class EventsRequest(PipelineRequest):
    """A pipeline request with the options of `rpca_cli.events`, which documents each field."""

    events: EventOptions = field(default_factory=EventOptions)
    line: RegionSpec | None = None
    clips: bool = False
    interval: float | str | None = None
    export: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_lines(self.line)  # Validates the lines before any input is opened.
        for name in self.export_formats:
            check_choice("export", name, EXPORT_FORMATS)
        if self.interval_seconds and not self.lines:
            raise UsageError("--interval counts line crossings; add a --line")
        for name in ("clips", "interval", "export"):
            if getattr(self, name) and self.writes_stdout:
                raise UsageError(f"{to_flag(name)} writes files, and -o - writes none; set -o to a directory")

    @property
    def requirements(self) -> Requirement:
        crops = Requirement.PIXELS if self.models.classes else Requirement(0)
        return Requirement.MASK | Requirement.TRACKS | crops

    @property
    def uses_motion_gate(self) -> bool:
        return True

    @property
    def min_object_seconds(self) -> float:
        return 0.0 if self.setup.objects else self.events.min_duration

    @property
    def lines(self) -> list[NamedLine]:
        return parse_lines(self.line)

    @property
    def export_formats(self) -> list[str]:
        """The distinct names in `export`, whose items may be comma-separated."""
        items = [self.export] if isinstance(self.export, str) else self.export or []
        return sorted({name.strip() for item in items for name in item.split(",")})

    @property
    def interval_seconds(self) -> Fraction | None:
        """`interval` in seconds: a number, or text such as 30s, 15m, 1h or 1d."""
        if self.interval is None:
            return None
        match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,3})?) ?(s|m|min|h|d|)", str(self.interval).strip().lower())
        if (
            match is None
            or not (seconds := Fraction(match[1]) * _SECONDS_PER_UNIT[match[2]])
            or seconds > _MAX_INTERVAL
        ):
            raise UsageError(
                f"--interval must be a duration of up to 366d, such as 30s, 15m or 1h, not {self.interval!r}"
            )
        return seconds

    def check_source(self, source: Source) -> None:
        """Raise `UsageError` if a counting line lies outside the frame or the region of interest."""
        width, height = source.input_size
        region = build_region_mask(self.setup.region, source)
        for number, (line, _) in enumerate(self.lines, 1):
            x1, y1, x2, y2 = map(round, line)
            is_in_view, _, _ = cv2.clipLine((0, 0, width, height), (x1, y1), (x2, y2))
            problem = f"{source.label}: line {number} lies outside"
            if not is_in_view:
                raise UsageError(
                    f"{problem} the {width}x{height} frame; give --line in pixels of the input as displayed"
                )
            if region is not None and not _intersects_region(line, region, source):
                raise UsageError(f"{problem} --region, so no object can cross it; move the line or enlarge the region")

    def estimate_load(self, source: Source) -> OutputLoad:
        """Return the output load: only blobs are queued, not full-size frames, and clips may need an encoder."""
        return OutputLoad(queued_frames=0, encoder_frames=int(self.clips))

    def get_options(self) -> Report:
        lines = [f"{name}={','.join(map(str, points))}" if name else points for points, name in self.lines]
        normalized = {"line": lines, "interval": to_json_value(self.interval_seconds), "export": self.export_formats}
        options = super().get_options() | {name: value or None for name, value in normalized.items()}
        separate_only = {"exact", "activity", "soft", "refine", "refine_model", *flatten_options(self.settings)}
        return {name: value for name, value in options.items() if name not in separate_only}

    def find_mismatch(self, report: Report) -> str | None:
        if "events" not in report:
            return "comes from another command"
        stored_points = [line["points"] for line in report["events"].get("lines", [])]
        if self.lines and [line.points for line in self.lines] != stored_points:
            return "lacks the requested --line"
        requested_outputs = ["clips"] * self.clips + ["counts"] * bool(self.interval) + self.export_formats
        if missing_outputs := [name for name in requested_outputs if name not in report["outputs"]]:
            return f"lacks the requested output {missing_outputs[0]}"
        return super().find_mismatch(report)


def _intersects_region(line: list[float], region: Array, source: Source) -> bool:
    """Return whether `line`, in input pixels, intersects the `region` mask from `build_region_mask`."""
    scale = np.divide(source.plane_size, source.input_size)
    start, end = np.rint(np.reshape(line, (2, 2)) * scale).astype(int).tolist()
    line_mask = cv2.line(np.zeros_like(region), start, end, 255)
    return bool((line_mask & region).any())
