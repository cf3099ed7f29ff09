"""Option records that the command line and the Python API share, and validators for option values.

Each field that `declare_option` creates becomes a flag of the commands that list its record. The signatures in
`api.py` repeat it as a keyword. `--help` imports this module, so it must not import numerical libraries.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from rpca_cli.choices import DEVICES, STABILIZE_MODES
from rpca_cli.errors import UsageError

PathName = str | os.PathLike[str]
PathNames = PathName | Sequence[PathName]
RegionSpec = str | Sequence[Any]  # One shape or a list of shapes, each a string, flat coordinates or (x, y) pairs.

MAX_OBJECTS = 1000  # For --objects. Every object has a row in every frame, and association is quadratic in them.
_MAX_MAGNITUDE = 1e150  # The square of a larger number could overflow float64.


def declare_option(default: Any, help: str, metavar: str | None = None, **click_settings: Any) -> Any:
    """Return a dataclass field whose metadata holds the arguments of `cli.builders.make_option`."""
    return field(default=default, metadata={"help": help, "metavar": metavar, **click_settings})


@dataclass(frozen=True)
class MaskOptions:
    """Thresholds that decide which differences from the background are foreground."""

    sensitivity: float = declare_option(1.0, "Higher values detect lower-contrast objects; try 0.5 to 2.")
    min_area: int = declare_option(0, "Discard objects with a smaller area.", "PIXELS")
    max_area: int | None = declare_option(None, "Discard objects with a larger area.", "PIXELS")
    shadows: bool = declare_option(False, "Classify cast shadows as foreground.")
    detail: int = declare_option(1, "Multiply the mask resolution, by 2 or 4 for tiny objects.", "N")

    def __post_init__(self) -> None:
        check_number("sensitivity", self.sensitivity)
        check_number("min_area", self.min_area, allow_zero=True, integer=True)
        check_number("max_area", self.max_area, integer=True)
        check_number("detail", self.detail, integer=True)
        object.__setattr__(self, "min_area", self.min_area or 0)  # None means no limit, as for max_area.
        if self.max_area is not None and self.max_area < self.min_area:
            raise UsageError(f"--max-area {self.max_area} is below --min-area {self.min_area}; swap the values")


@dataclass(frozen=True)
class SetupOptions:
    """Prior knowledge of the scene and the camera."""

    region: RegionSpec | None = declare_option(
        None, "Region of interest: a rectangle, or a polygon X1,Y1,X2,Y2,... Repeatable.", "X,Y,W,H", multiple=True
    )
    ignore: Path | None = declare_option(None, "Exclusion mask: white pixels are never foreground.", "IMAGE")
    background: Path | None = declare_option(None, "Image of the empty scene, to detect stationary objects.", "IMAGE")
    stabilize: str = declare_option("auto", "Compensate for camera shake and motion.", value_type=STABILIZE_MODES)
    objects: int | None = declare_option(None, "Exact number of objects in every frame, up to 1000.", "N")

    def __post_init__(self) -> None:
        check_choice("stabilize", self.stabilize, STABILIZE_MODES)
        check_number("objects", self.objects, integer=True)
        if (self.objects or 0) > MAX_OBJECTS:
            raise UsageError(f"--objects {self.objects} is over the limit of {MAX_OBJECTS:,}; lower it or omit it")

    @property
    def image_paths(self) -> list[Path]:
        """The files of --ignore and --background."""
        return [path for path in (self.ignore, self.background) if path]

    def to_absolute(self) -> SetupOptions:
        """Return a copy with absolute paths, for a process with another working directory."""
        ignore, background = (path and path.absolute() for path in (self.ignore, self.background))
        return replace(self, ignore=ignore, background=background)


@dataclass(frozen=True)
class EventOptions:
    """Durations that turn tracks into events. report.json repeats them under `events`."""

    min_duration: float = declare_option(0.25, "Discard tracks that are shorter than this.", "SECONDS")
    merge: float = declare_option(2.0, "Merge events that are separated by a shorter gap.", "SECONDS")
    pad: float = declare_option(1.0, "Extend each event by this much at both ends.", "SECONDS")
    linger: float = declare_option(10.0, "End an event when its objects are stationary for this long.", "SECONDS")

    def __post_init__(self) -> None:
        for name, seconds in vars(self).items():
            if seconds is None:
                raise UsageError(f"{to_flag(name)} must be a number of seconds, not None")
            check_number(name, seconds, allow_zero=True)


@dataclass(frozen=True)
class ModelOptions:
    """Features that use a pretrained model, and need the extra `models`."""

    classes: str | Sequence[str] | None = declare_option(
        None, "Label each track, and keep only these classes, such as person,car.", "NAME,...|all", multiple=True
    )
    detector_model: str = declare_option("facebook/detr-resnet-50", "Hugging Face id or directory.", "MODEL")
    device: str = declare_option("auto", "Where pretrained models run.", value_type=DEVICES)

    def __post_init__(self) -> None:
        check_choice("device", self.device, DEVICES)
        object.__setattr__(self, "detector_model", os.fspath(self.detector_model))
        if self.classes is not None:
            text = self.classes if isinstance(self.classes, str) else ",".join(map(str, self.classes))
            object.__setattr__(self, "classes", tuple(sorted({name.strip().lower() for name in text.split(",")})))

    @property
    def selected_classes(self) -> tuple[str, ...]:
        """The class names to keep. It is empty if every track is kept."""
        return () if self.classes is None or "all" in self.classes else tuple(self.classes)


def build_options(record_class: Any, flags: Mapping[str, Any]) -> Any:
    """Build a dataclass from the command line's flat `flags`, matched to its fields by name.

    A field whose `default_factory` is a dataclass is built recursively from the same flags. Any other field that
    no flag names keeps its default.
    """
    values = {}
    for option in fields(record_class):
        if is_dataclass(option.default_factory):
            values[option.name] = build_options(option.default_factory, flags)
        elif option.name in flags:
            values[option.name] = flags[option.name]
    return record_class(**values)


def flatten_options(record: Any) -> dict[str, Any]:
    """Return the options of a dataclass by keyword: the inverse of `build_options`, without `repr=False` fields."""
    options = {}
    for option in fields(record):
        if is_dataclass(option.default_factory):
            options |= flatten_options(getattr(record, option.name))
        elif option.repr:
            options[option.name] = getattr(record, option.name)
    return options


def get_changed_fields(record: Any) -> list[str]:
    """Return the names of the dataclass fields that differ from their defaults."""
    return [option.name for option in fields(record) if getattr(record, option.name) != option.default]


def to_flag(name: str) -> str:
    """Return the command-line flag for the Python keyword `name`."""
    return "--lambda" if name == "lam" else "--" + name.replace("_", "-")


def check_choice(name: str, value: object, allowed_values: tuple[str, ...]) -> None:
    """Raise `UsageError` unless `value` is one of `allowed_values`."""
    if value not in allowed_values:
        raise UsageError(f"{to_flag(name)} cannot be {value!r}; use one of {', '.join(allowed_values)}")


def check_number(name: str, value: object, *, allow_zero: bool = False, integer: bool = False) -> None:
    """Raise `UsageError` unless `value` is None, a finite positive number or, with `allow_zero`, zero."""
    if value is None:
        return
    number = float(value) if isinstance(value, Integral if integer else Real) else math.nan
    if not 0 <= number < _MAX_MAGNITUDE or (number == 0 and not allow_zero):
        expected_type = "an integer" if integer else "a finite number"
        expected_range = "of at least 0" if allow_zero else "above 0"
        raise UsageError(f"{to_flag(name)} must be {expected_type} {expected_range}, not {value}")
