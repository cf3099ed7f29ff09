"""Diagnostics for report.json and for warnings: solves, segments, camera motion, and ranges of unreliable frames.

The models assign each frame's quality flag. This module merges flagged frames into ranges, and words the messages.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpca_cli.background.fitting import SceneOptions
from rpca_cli.background.scene_model import SceneModel, UnobservedRegion
from rpca_cli.core.settings import rescale_parameters
from rpca_cli.imaging.constants import MIN_VOTES
from rpca_cli.io.source import Source
from rpca_cli.registration.camera_motion import MotionInterval
from rpca_cli.registration.segments import Segment
from rpca_cli.runtime.report import Report, format_ranges


def describe_solve(model: SceneModel) -> Report:
    """Return the report fields of the model's last solve, with the parameters rescaled to the full matrix."""
    solution = model.solution.decomposition
    return {
        "formulation": solution.formulation,
        "reason": solution.reason,
        "solver": solution.solver,
        "parameters": rescale_parameters(solution.parameters, 1 / model.solution.sample_fraction),
        "rank": model.background.rank,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "gap": solution.gap,
    }


def summarize_solves(solves: Sequence[Report], representative: Report) -> Report:
    """Merge the reports of several `solves`: the problem of `representative`, and the convergence of all."""
    return {
        **{name: representative[name] for name in ("formulation", "reason", "solver", "parameters", "rank")},
        "converged": all(solve["converged"] for solve in solves),
        "iterations": sum(solve["iterations"] for solve in solves),
        "gap": max(solve["gap"] for solve in solves),
    }


def format_view_mismatch(options: SceneOptions, frame_range: str) -> str:
    """Return the warning for a --background image that does not match `frame_range`."""
    return f"{options.reference_name} shows another view than {frame_range}, so it is not used there"


class SegmentDiagnostics:
    """Collects the segments of a two-pass engine, in order."""

    def __init__(self, source: Source, options: SceneOptions) -> None:
        self._source = source
        self._options = options
        self._frame_numbers = source.selection.get_indices()  # The input's frame number for each index.
        self._segments: list[Report] = []
        self._motion_ranges: list[MotionInterval] = []

    def add_segment(self, segment: Segment, model: SceneModel) -> None:
        self._segments.append(
            {
                "first_frame": self._frame_numbers[segment.start],
                "frames": segment.stop - segment.start,
                "key_frames": len(segment.samples),
                "sampled_values": model.solution.decomposition.low_rank.shape[1],
                "stabilized": model.camera.warps_frames,
                **describe_solve(model),
            }
        )
        for interval in self._classify_camera_motion(segment, model):
            continues = self._motion_ranges and self._motion_ranges[-1].motion_type == interval.motion_type
            start = self._motion_ranges.pop().start if continues else interval.start
            self._motion_ranges.append(MotionInterval(interval.motion_type, start, interval.stop))
        for warning in self._collect_warnings(segment, model):
            self._source.add_warning(f"{self._source.label}: {warning}")

    def build_report(self) -> Report:
        longest_segment = max(self._segments, key=lambda segment: segment["frames"])
        camera = [
            {
                "motion": motion_range.motion_type,
                "first_frame": self._frame_numbers[motion_range.start],
                "last_frame": self._frame_numbers[motion_range.stop - 1],
            }
            for motion_range in self._motion_ranges
        ]
        return {
            **summarize_solves(self._segments, representative=longest_segment),
            "certifies": "the sample that was solved in each segment, with objects missing; not the refit",
            "segments": self._segments,
            "camera": None if self._options.stabilize == "off" else camera,
        }

    def _classify_camera_motion(self, segment: Segment, model: SceneModel) -> list[MotionInterval]:
        """Return the motion seen on thumbnails, corrected for shake by the sample frames, which have more detail."""
        if segment.camera_path:
            return segment.motion_intervals
        if not model.camera.warps_frames:
            return [MotionInterval("fixed", segment.start, segment.stop)]
        shake_detected = any(motion_range.motion_type == "shaking" for motion_range in segment.motion_intervals)
        if shake_detected or self._options.stabilize == "on":  # With "on", warping does not imply shake.
            return segment.motion_intervals
        return [MotionInterval("shaking", segment.start, segment.stop)]

    def _collect_warnings(self, segment: Segment, model: SceneModel) -> list[str]:
        frame_numbers = self._frame_numbers
        options = self._options
        frame_range = f"frames {frame_numbers[segment.start]}-{frame_numbers[segment.stop - 1]}"
        warnings = list(model.solution.decomposition.warnings)
        if segment.stop - segment.start <= MIN_VOTES and not (segment.camera_path or options.reference_image):
            warnings.append(
                f"{frame_range} are too few to tell every object from the background, which takes more than"
                f" {MIN_VOTES}; supply --background"
            )
        if segment.end_reason == "cut":
            warnings.append(f"scene cut at frame {frame_numbers[segment.stop]}; a new background starts there")
        if options.stabilize == "on" and not model.camera.warps_frames:
            warnings.append(f"--stabilize on failed for {frame_range}: they have too few features to match")
        if options.reference_image and segment.camera_path:
            warnings.append(f"the camera moves in {frame_range}, so --background is not used there")
        if model.is_reference_rejected:
            warnings.append(format_view_mismatch(options, frame_range))
        return warnings


OFFLINE_FLAG_MESSAGES = {
    "unexplained": "no background fits frames {}, so their masks are unreliable; possible causes are a fade, a flash, "
    "a blocked view and uncompensated camera motion",
    "unregistered": "camera registration failed in frames {}, so their masks are unreliable",
    "parallax": "frames {} have strong parallax, so near parts of the scene may be classified as objects",
    "unseen": "the background behind an object is never visible in frames {}, so it is inpainted",
}
ONLINE_FLAG_MESSAGES = {
    "unexplained": "no background fits, as in a fade, a flash, a blocked view or camera motion",
    "moved": "the camera has moved",
    "changed": "much of the view has changed persistently, as when a light is switched",
}

_MAX_LISTED_BOXES = 3  # In the warning. The report lists all boxes.
_OFFLINE_MAX_GAP_FRAMES = 10  # Flagged frames at most this far apart form one range.
_ONLINE_MAX_GAP_FRAMES = 63  # Larger, since each new range emits its own warning.
_MAX_ONLINE_ENTRIES = 100  # Ranges and warnings retained, so that an endless run has a bounded report.


@dataclass(frozen=True)
class _FlaggedRange:
    flag: str
    first_index: int  # Among the selected frames.
    last_index: int


class _FlaggedRangeSet:
    """Flagged frames, added in any order and merged into ranges where they are at most `max_gap_frames` apart.

    With `max_ranges`, only that many of the latest ranges are retained.
    """

    def __init__(self, source: Source, max_gap_frames: int, max_ranges: int | None = None) -> None:
        self._frame_numbers = source.selection.get_indices()
        self._max_gap_frames = max_gap_frames
        self._max_ranges = max_ranges
        self._ranges: list[_FlaggedRange] = []  # Sorted.

    def add_frame(self, index: int, flag: str) -> bool:
        """Add a frame, and return whether it starts a range. A range that it joins keeps its own flag."""
        ranges = self._ranges
        start = bisect_left(ranges, index - self._max_gap_frames, key=lambda item: item.last_index)
        stop = bisect_right(ranges, index + self._max_gap_frames, key=lambda item: item.first_index)
        neighbors = ranges[start:stop] or [_FlaggedRange(flag, index, index)]
        first, last = neighbors[0], neighbors[-1]
        ranges[start:stop] = [_FlaggedRange(first.flag, min(first.first_index, index), max(last.last_index, index))]
        if self._max_ranges:
            del ranges[: -self._max_ranges]
        return start == stop

    def build_report(self) -> list[Report]:
        """Return the ranges in the input's frame numbers."""
        frame_numbers = self._frame_numbers
        return [
            {
                "cause": item.flag,
                "first_frame": frame_numbers[item.first_index],
                "last_frame": frame_numbers[item.last_index],
            }
            for item in self._ranges
        ]


class OfflineQualityLog:
    """Keeps separate ranges for each flag, and emits one warning for each flag at the end."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._ranges_by_flag = {
            flag: _FlaggedRangeSet(source, _OFFLINE_MAX_GAP_FRAMES) for flag in OFFLINE_FLAG_MESSAGES
        }
        self._unobserved_entries: list[Report] = []

    def record_unobserved(self, start: int, stop: int, boxes: list[UnobservedRegion]) -> None:
        """Record the `boxes` whose background no frame in [start, stop) shows. Segments must arrive in order."""
        if not boxes:
            return
        source = self._source
        frame_numbers = source.selection.get_indices()
        scale = np.tile(np.divide(source.input_size, source.plane_size), 2)
        self._unobserved_entries.append(
            {
                "cause": "unseen",
                "first_frame": frame_numbers[start],
                "last_frame": frame_numbers[stop - 1],
                "places": np.multiply(boxes, scale).round().astype(int).tolist(),
            }
        )

    def record_flag(self, index: int, flag: str | None) -> None:
        if flag:
            self._ranges_by_flag[flag].add_frame(index, flag)

    def build_report(self) -> list[Report]:
        """Return the report's `unreliable` entries, and add their warnings to the source."""
        all_entries = []
        for flag, ranges in self._ranges_by_flag.items():
            entries = ranges.build_report()
            if entries:
                frame_ranges = format_ranges([_format_frame_range(entry) for entry in entries])
                self._source.add_warning(f"{self._source.label}: {OFFLINE_FLAG_MESSAGES[flag].format(frame_ranges)}")
            all_entries += entries
        if self._unobserved_entries:
            self._source.add_warning(f"{self._source.label}: {_format_unobserved_warning(self._unobserved_entries)}")
        return all_entries + self._unobserved_entries


class OnlineQualityLog:
    """Warns when a range starts. One disturbance raises several flags in turn, so all flags share the ranges."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._ranges = _FlaggedRangeSet(source, _ONLINE_MAX_GAP_FRAMES, _MAX_ONLINE_ENTRIES)

    def record_flag(self, index: int, flag: str | None) -> None:
        if flag and self._ranges.add_frame(index, flag):
            frame_number = self._source.selection.get_indices()[index]
            self.emit_warning(
                f"from about frame {frame_number}, {ONLINE_FLAG_MESSAGES[flag]}; the masks are unreliable until a"
                " new background has been fitted"
            )

    def emit_warning(self, message: str) -> None:
        """Emit `message`. Only the first `_MAX_ONLINE_ENTRIES` warnings are retained for the report."""
        self._source.add_warning(f"{self._source.label}: {message}")
        del self._source.warnings[_MAX_ONLINE_ENTRIES:]

    def build_report(self) -> list[Report]:
        return self._ranges.build_report()


def _format_unobserved_warning(entries: list[Report]) -> str:
    """Return the warning for inpainted background, with the first segment's boxes in the format of --region."""
    boxes = " and ".join(",".join(map(str, box)) for box in entries[0]["places"][:_MAX_LISTED_BOXES])
    frame_ranges = format_ranges([_format_frame_range(entry) for entry in entries])
    return (
        f"the background is never visible in frames {frame_ranges}, as at {boxes} (x,y,width,height), so it is"
        " inpainted there; use a longer clip or --background"
    )


def _format_frame_range(entry: Report) -> str:
    first, last = entry["first_frame"], entry["last_frame"]
    return f"{first}-{last}" if first < last else str(first)
