"""Run reports: reading and writing report.json, and formatting summaries and errors for the log.

The presence of report.json marks a result directory as complete.
"""

import json
import math
import os
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from rpca_cli import __version__
from rpca_cli.errors import RpcaError
from rpca_cli.runtime.progress import Progress

REPORT_FILENAME = "report.json"
_SCHEMA_VERSION = 1

Report = dict[str, Any]

_DROP_REASONS = {
    "min_duration": "shorter than --min-duration {min_duration:g}",
    "clutter": "small and nearly stationary, like foliage",
    "precipitation": "small and fast, like snow or rain",
}
_MAX_LISTED_RANGES = 5
_MASK_STAGE = "a neural network makes the masks"
_NOISE_MODELS = {
    "box": "noise bounded in each pixel",
    "pcp": "no noise",
    "lagrangian": "noise penalized",
    **dict.fromkeys(("sum", "max"), "total noise bounded"),
    **dict.fromkeys(("flip-sum", "flip-max"), "total noise minimized"),
}


def finalize_report(report: Mapping[str, Any]) -> Report:
    """Return `report` with the schema, version, status and path fields, converted to JSON types."""
    path = report.get("input", {}).get("path")
    return to_json_value({"schema": _SCHEMA_VERSION, "version": __version__, "status": "done", "path": path, **report})


def build_failure_report(label: str, message: str) -> Report:
    """Return the report of the failed input `label`, with `message` as its error."""
    return {"input": label, "status": "failed", "path": label, "error": prefix_label(label, message)}


def prefix_label(label: str, text: str) -> str:
    """Prefix `text` with `label`, unless it already contains it."""
    return text if label in text else f"{label}: {text}"


def write_report(directory: Path, report: Mapping[str, Any]) -> Report:
    """Write `report` to `directory` as strict JSON, and return the finalized report.

    Call this last: `files` lists the current content of `directory`, and a later --overwrite removes only those files.
    """
    final_report = finalize_report({**report, "files": sorted(list_files(directory) - {REPORT_FILENAME})})
    (directory / REPORT_FILENAME).write_text(json.dumps(final_report, indent=2) + "\n", encoding="ascii")
    return final_report


def read_report(directory: Path) -> Report | None:
    """Return the report in `directory`, or None if it is missing, invalid or not written by rpca."""
    try:
        report = json.loads((directory / REPORT_FILENAME).read_bytes())
    except OSError, ValueError:
        return None
    if not isinstance(report, dict) or "schema" not in report or not isinstance(report.get("files"), list):
        return None
    return report if all(isinstance(name, str) for name in report["files"]) else None


def list_files(directory: Path) -> set[str]:
    """Return the relative POSIX paths of all files and symlinks under `directory`."""
    paths = (path for path in directory.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(directory).as_posix() for path in paths}


def to_json_value(value: Any) -> Any:
    """Convert `value` recursively to JSON types. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if hasattr(value, "tolist"):
        return to_json_value(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float | Fraction):
        return float(value) if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def format_error(error: Exception) -> str:
    """Format `error` as a one-line message for the user."""
    if isinstance(error, RpcaError):
        return str(error)
    if isinstance(error, MemoryError):
        return "ran out of memory; pass a lower --memory, or use a smaller input"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"unexpected {type(error).__name__}: {' '.join(str(error).split())} (-v shows the traceback)"


def log_summary(report: Report, destination: Path | None, progress: Progress) -> None:
    """Log the input, model and outputs of `report`. For frame inputs, the parameters are logged only with -v."""
    input_report, formulation = report["input"], report["formulation"]
    progress.info(f"read {input_report['path']}: {describe_input(input_report)}")
    if camera := report.get("camera"):
        ranges = [f"{entry['motion']} in frames {entry['first_frame']}-{entry['last_frame']}" for entry in camera]
        progress.info(f"camera: {camera[0]['motion'] if len(camera) == 1 else format_ranges(ranges)}")
    if "activity" in report:
        progress.info("model: slow baseline + positive transients, without shrinkage")
    elif "frames" in input_report and "storage" in report:  # Only an exact solve reports its storage.
        problem = f"{_NOISE_MODELS[formulation]} ({formulation})"
        progress.info(f"model: low-rank background + sparse foreground on every pixel, {problem}; {_MASK_STAGE}")
    elif "frames" in input_report:
        progress.info(
            f"model: low-rank background, solved on a pixel sample ({formulation}) and refitted to every pixel; "
            f"{_MASK_STAGE}; `rpca separate --exact` gives the paper's L and S"
        )
    (progress.debug if "frames" in input_report else progress.info)(describe_problem(report))
    progress.debug(f"{report['solver']}: gap {report['gap']:.1e} after {report['iterations']} iterations")
    progress.debug(f"the gap covers {report['certifies']}")
    if report.get("interrupted"):
        progress.info("interrupted; the completed output is kept")
    log_event_summary(report, progress)
    location = f"{destination}{os.sep}" if destination else "standard output"
    progress.info(f"wrote {', '.join(report['outputs'])} to {location}")


def log_event_summary(report: Report, progress: Progress) -> None:
    """Log the event, object and line-crossing counts of `report`, if it has any."""
    if "events" not in report:
        return
    progress.info(_describe_events(report["events"]))
    for key, title in (("classes", "classes"), ("excluded_classes", "excluded by --classes")):
        if class_counts := report["events"].get(key):
            progress.info(f"{title}: {', '.join(f'{count} {name}' for name, count in class_counts.items())}")
    for number, line in enumerate(report["events"]["lines"], 1):
        counts = ", ".join(f"{line[direction]} heading {heading}" for direction, heading in line["headings"].items())
        progress.info(f"line {line['name'] or number}: {counts}")


def format_ranges(ranges: list[str]) -> str:
    """Join the first `_MAX_LISTED_RANGES` frame `ranges`, and append the count of the remainder."""
    suffix = f", and {len(ranges) - _MAX_LISTED_RANGES} more ranges" if len(ranges) > _MAX_LISTED_RANGES else ""
    return ", ".join(ranges[:_MAX_LISTED_RANGES]) + suffix


def _describe_events(events: Report) -> str:
    text = f"found {_format_count(events['count'], 'event')} with {_format_count(events['objects'], 'object')}"
    if events["dropped_objects"]:
        counts = events["dropped_reasons"]
        reasons = [f"{count} {_DROP_REASONS[name].format_map(events)}" for name, count in counts.items() if count]
        hint = " (--min-duration 0 keeps them)" if counts["clutter"] or counts["precipitation"] else ""
        return f"{text}; dropped {', '.join(reasons)}{hint}"
    return (
        text
        if events["objects"] or events.get("excluded_classes")
        else f"{text}; --sensitivity 2 detects lower-contrast objects"
    )


def _format_count(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def describe_input(source: Report) -> str:
    """Format a report's `input` section, such as "video, 300 frames of 640x360, color, uint8, 25 fps"."""
    if "rows" in source:
        return f"{source['rows']} x {source['columns']} matrix, {source['dtype']}"
    parts = [source["kind"], f"{source['frames']} frames of {source['width']}x{source['height']}"]
    parts += [f"{source['planes']} planes"] if source["planes"] > 1 else []
    parts += ["gray" if source["channels"] == 1 else "color", source["dtype"]]
    parts += [f"{source['rate']:.4g} fps"] if source["rate"] else []
    return ", ".join(parts)


def describe_problem(report: Report) -> str:
    """Format the formulation and parameters of `report`, with the reason if `auto` selected them."""
    values = ", ".join(
        f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in report["parameters"].items()
    )
    problem = f"{report['formulation']} ({values})"
    return f"auto chose {problem}: {report['reason']}" if report["reason"] else problem
