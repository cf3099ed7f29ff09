"""The engine interface, and the executor that runs an engine's tasks on threads.

An engine reads its source on the calling thread and returns `BatchTask` values. Any thread runs a task, and
consumes its `FrameResult`s there, so that only the needed layers are rendered.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.threads import limit_blas_threads
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.report import Report
from rpca_cli.segmentation.instances import ObjectSelection, TrackedBox
from rpca_cli.tracking.tracker import Observation

type QualityFlags = dict[int, str]  # Cause by frame index, for unreliable frames only.
type FlagRecorder = Callable[[QualityFlags], None]
type BatchFunction[Value] = Callable[[Iterator[FrameResult]], Value]


class BatchTask(Protocol):
    """The separation of a few consecutive frames."""

    def iter_results(self) -> Iterator[FrameResult]:
        """Separate the frames, and yield their results in order. Any thread may call this, once."""


class Engine(ABC):
    """One method of separating one source. Exhaust `iter_tasks` once before reading the plate or the report."""

    solve_seconds = 0.0  # Time spent fitting or solving.
    plate_name: str | None = None  # Name of the frame whose viewpoint and illumination the plate has, if any.

    @abstractmethod
    def iter_tasks(self) -> Iterator[BatchTask]:
        """Yield tasks that cover all frames, in order."""

    def record_flags(self, flags: QualityFlags) -> None:  # noqa: B027
        """Take the quality flags of a finished task. An engine whose results have none need not override this."""

    @abstractmethod
    def get_plate(self) -> Array:
        """Return one (height, width, channels) image of the empty scene, in the input's units."""

    @abstractmethod
    def build_report(self) -> Report:
        """Return the model's fields of report.json. This may add warnings to the source."""


@dataclass(frozen=True)
class TrackSelection:
    """The `ObjectSelection` of every frame."""

    boxes: Mapping[int, Sequence[TrackedBox]]  # By frame index, for the frames that contain a selected object.
    keeps_untracked: bool
    removes_kept: bool
    observations: Mapping[int, Sequence[Observation]] | None = None  # By frame index, if an output draws them.

    def restrict_frames(self, indices: range) -> TrackSelection:
        return replace(self, boxes={index: self.boxes[index] for index in indices if index in self.boxes})


@dataclass(frozen=True)
class SelectionTask:
    """A task whose results are limited by --region, and by --keep, --remove or --classes."""

    task: BatchTask
    region_mask: Array | None
    tracks: TrackSelection | None = None

    def iter_results(self) -> Iterator[FrameResult]:
        for result in self.task.iter_results():
            result.region_mask = self.region_mask
            if self.tracks:
                boxes = self.tracks.boxes.get(result.index, ())
                result.selection = ObjectSelection(boxes, self.tracks.keeps_untracked, self.tracks.removes_kept)
            yield result


def run_batch[Value](function: BatchFunction[Value], task: BatchTask) -> tuple[Value, QualityFlags]:
    """Return `function` of the task's results, with their quality flags."""
    flags: QualityFlags = {}

    def iter_results() -> Iterator[FrameResult]:
        for result in task.iter_results():
            if result.quality_flag:
                flags[result.index] = result.quality_flag
            yield result

    return function(iter_results()), flags


def map_batches[Value](
    function: BatchFunction[Value], tasks: Iterable[BatchTask], threads: int, record_flags: FlagRecorder
) -> Generator[Value]:
    """Run `tasks` on a thread pool, and yield `function` of each one's results, in order.

    `function` runs on the pool, and `record_flags` on the calling thread. Close the generator to stop the pool.
    """
    outputs = run_tasks(partial(run_batch, function), tasks, client=None, workers=threads)
    with limit_blas_threads(), closing(outputs):
        for _, (value, flags) in outputs:
            record_flags(flags)
            yield value


def map_frames[Value](
    function: Callable[[FrameResult], Value], tasks: Iterable[BatchTask], threads: int, record_flags: FlagRecorder
) -> Generator[Value]:
    """Like `map_batches`, but yield `function(result)` for each frame."""
    with closing(map_batches(lambda results: list(map(function, results)), tasks, threads, record_flags)) as batches:
        for values in batches:
            yield from values
