"""The base request record, which applies to every input of a command and is validated before any is opened."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

from rpca_cli import defaults
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.core.settings import SolverSettings
from rpca_cli.errors import UsageError
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import Source
from rpca_cli.options import (
    MaskOptions,
    ModelOptions,
    PathName,
    SetupOptions,
    flatten_options,
    get_changed_fields,
    to_flag,
)
from rpca_cli.pipeline.matrix_solver import check_distributed_settings
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.regions import parse_regions
from rpca_cli.runtime.report import Report, to_json_value

# Options that say where and how a command runs, and not what it computes.
_EXECUTION_OPTIONS = {"output", "overwrite", "jobs", "skip_existing", "threads", "memory", "scheduler", "device"}
_CALCIUM_SETTINGS = ("lam", "rank", "energy", "solver", "tol", "max_iter")


@dataclass(frozen=True)
class OutputLoad:
    """The output memory that a command holds per frame, in units of one input frame, for memory planning."""

    queued_frames: int  # Rendered by worker threads and waiting to be written in order.
    encoder_frames: int  # Buffered inside video encoders.


@dataclass(frozen=True)
class PipelineRequest(ABC):
    """The options that all video commands share. A subclass adds its own, and states its requirements.

    `rpca_cli.separate` documents each field, except `parameters` and `coarse_edges`, which are not user options.
    """

    masks: MaskOptions = field(default_factory=MaskOptions)
    setup: SetupOptions = field(default_factory=SetupOptions)
    models: ModelOptions = field(default_factory=ModelOptions)
    settings: SolverSettings = field(default_factory=SolverSettings)
    selection: FrameSelection = field(default_factory=FrameSelection)
    # Tuned constants, for tests and benchmarks. It has no `default_factory`, so `build_options` maps no flag into it.
    parameters: SceneParameters = field(default=SceneParameters(), repr=False)
    join: bool = False
    output: PathName | None = None
    overwrite: bool = False
    live: bool = False
    exact: bool = False
    activity: bool = False
    soft: bool = False
    refine: bool = False
    refine_model: str = defaults.REFINE_MODEL
    coarse_edges: bool = field(default=False, repr=False)  # Set by `fit_request_to_budget` to skip full-size edges.
    jobs: int = defaults.JOBS
    skip_existing: bool = False
    threads: int | None = None
    memory: int | str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        parse_regions(self.setup.region)  # Validates the regions before any input is opened.
        needs_panorama = Requirement.PANORAMA in self.requirements
        object.__setattr__(self, "refine_model", os.fspath(self.refine_model))
        if self.refine_model != defaults.REFINE_MODEL and not self.refine:
            raise UsageError("--refine-model has no effect alone; add --refine")
        for name in ("live", "exact", "activity", "scheduler"):
            if self.refine and getattr(self, name):
                raise UsageError(f"--refine does not support {to_flag(name)}; omit one of them")
        if self.activity:
            self._check_calcium_options()
        if self.exact and self.live:
            raise UsageError("--exact needs every frame at once, but --live has one pass; omit one of them")
        if self.live and needs_panorama:
            raise UsageError("--write panorama needs a moving camera, which --live does not support; omit one of them")
        if self.exact and self.setup.stabilize == "on":
            raise UsageError("--exact does not register the frames; omit --stabilize on")
        if self.exact and (self.setup.background or needs_panorama):
            raise UsageError("--exact supports neither --background nor --write panorama; omit one of them")
        if self.exact and self.scheduler:
            check_distributed_settings(self.settings)

    def _check_calcium_options(self) -> None:
        """Raise `UsageError` for any option that --activity would otherwise ignore."""
        for name in ("live", "exact", "scheduler"):
            if getattr(self, name):
                raise UsageError(f"--activity runs its own passes on the local machine; omit {to_flag(name)}")
        if self.soft:
            raise UsageError("--activity models an additive signal, which has no alpha matte; omit --soft")
        for name in get_changed_fields(self.masks) + get_changed_fields(self.setup) + get_changed_fields(self.models):
            if name != "stabilize":
                raise UsageError(f"--activity measures every pixel and detects no objects; omit {to_flag(name)}")
        for name in get_changed_fields(self.settings):
            if name not in _CALCIUM_SETTINGS and getattr(self.settings, name) != "max":
                raise UsageError(f"--activity solves the max formulation with an estimated bound; omit {to_flag(name)}")
        replace(self.settings, formulation="max")  # Raises if the solver does not support that formulation.

    def get_options(self) -> Report:
        """Return the report's `options`: every option by its keyword, spelled alike for the command line and Python."""
        normalized = {"region": parse_regions(self.setup.region) or None, "fps": self.selection.frame_rate}
        return to_json_value(flatten_options(self) | normalized)

    def find_mismatch(self, report: Report) -> str | None:
        """Return why --skip-existing must not reuse the result that `report` describes, or None if it may."""
        if report.get("interrupted"):
            return "was interrupted"
        if "options" not in report:  # Version 0.2.0 recorded none.
            return None
        stored_options = type(self)().get_options() | report["options"]  # A newer option had its default value.
        for name, value in self.get_options().items():
            stored = stored_options[name]
            if name not in _EXECUTION_OPTIONS and _normalize_option(name, stored) != _normalize_option(name, value):
                return f"has another value of {to_flag(name)}: {stored}, not {value}"
        return None

    @property
    @abstractmethod
    def requirements(self) -> Requirement:
        """Everything that the command needs from the engine and from each frame's result."""

    @property
    def frame_requirements(self) -> Requirement:
        """`requirements` without those that only still outputs have."""
        return self.requirements

    @abstractmethod
    def estimate_load(self, source: Source) -> OutputLoad:
        """Return the output memory that the command holds per frame of `source`."""

    def check_source(self, source: Source) -> None:  # noqa: B027 (optional)
        """Raise an error if the command cannot process `source`. It is called before any frame is processed."""

    @property
    def writes_stdout(self) -> bool:
        """Whether the output goes to standard output."""
        return str(self.output) == "-"

    @property
    def masks_only(self) -> bool:
        """Whether nothing needs the frames or their background at full size."""
        return not self.requirements & (Requirement.PIXELS | Requirement.BACKGROUND | Requirement.EDGES)

    @property
    def uses_motion_gate(self) -> bool:
        """Whether the command needs no pixels from frames without objects. See `motion_gate.py`."""
        return False

    @property
    def min_object_seconds(self) -> float:
        """The minimum object duration. Single-frame detections are irrelevant if the frame interval is shorter."""
        return 0.0

    @property
    def is_segment_parallel(self) -> bool:
        """Whether segments can be processed independently. Online models and rendered track IDs are sequential."""
        return not self.live and (self.uses_motion_gate or Requirement.TRACKS not in self.requirements)


def _normalize_option(name: str, value: Any) -> Any:
    """Return `value` in a form that is equal for equivalent spellings."""
    if name in ("ignore", "background") and value:
        return os.path.realpath(value)
    return set(value) if name == "write" else value
