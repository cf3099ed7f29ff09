"""The engine of --exact: the convex problem on every pixel of every frame, with no refinement."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import SceneOptions
from rpca_cli.background.precomputed import PrecomputedSeparator
from rpca_cli.background.removal import ObjectRemover
from rpca_cli.io.frame import ArrayFrame, Frame
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec, Source
from rpca_cli.pipeline.engines.base import BatchTask, Engine
from rpca_cli.pipeline.engines.options import build_options
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.matrix_sampling import count_frames
from rpca_cli.pipeline.matrix_solver import SolvePlan, StreamedMatrix, plan_solve
from rpca_cli.pipeline.memory_planning import estimate_output_bytes_per_value
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report
from rpca_cli.runtime.resources import Budget
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.matting import Matte

_NOISE_SAMPLE_FRAMES = 24  # Frames on which the masks' noise model is estimated.
_STATISTICS_BYTES = 16  # Per value of a frame: the sum for the plate, and one row of L.


class ExactFrameResult(FrameResult):
    """A frame with its rows of L and S. It is its own `BatchTask`."""

    def __init__(
        self, index: int, frame: Frame, dtype: np.dtype, low_rank: Array, sparse: Array, separator: PrecomputedSeparator
    ) -> None:
        super().__init__(index, frame, dtype)
        self.sparse = sparse
        self._low_rank = low_rank
        self._separator = separator

    def iter_results(self) -> Iterator[FrameResult]:
        yield self

    def build_remover(self) -> ObjectRemover:
        return self._separator.build_remover(*self._working_pair, self._low_rank)

    @cached_property
    def _working_pair(self) -> tuple[Array, Array]:
        return _downscale_pair(self.pixels, self._low_rank, self._separator.masker)

    def _render_background(self) -> Array:
        return self._low_rank

    def _render_mask(self) -> Array:
        return self._separator.compute_mask(*self._working_pair)

    def _render_matte(self) -> Matte:
        return self._separator.compute_matte(*self._working_pair, lambda: self.pixels, self._render_background)


class ExactEngine(Engine):
    """Solves on construction, with one matrix row per frame. L and S stay in memory, or in `scratch_directory`."""

    def __init__(
        self,
        input: InputSpec,
        source: Source,
        request: PipelineRequest,
        budget: Budget,
        scratch_directory: Path | None,
        progress: Progress,
    ) -> None:
        self._source = source
        self._scheduler = request.scheduler
        self._frame_shape = (source.height, source.width, source.channels)
        options = build_options(request, source)
        if source.kind == "video":
            if source.frame_count:  # The header's count may be inexact, but it allows an early refusal.
                _plan_exact_solve(input, source, request, budget, scratch_directory)
            count_frames(source, progress)
        self._plan = _plan_exact_solve(input, source, request, budget, scratch_directory)
        if source.dtype.kind != "f" and any(row.dtype.kind == "f" for row in _iter_source_rows(source)):
            self._plan = _plan_exact_solve(input, source, request, budget, scratch_directory, needs_nan=True)
        self._result = self._plan.solve(request.scheduler, progress)
        for warning in self._result.warnings:
            source.add_warning(f"{source.label}: {warning}")
        self.solve_seconds = self._result.seconds["solve"]
        self._plate, self._separator = self._compute_statistics(options)

    def iter_tasks(self) -> Iterator[BatchTask]:
        backgrounds = self._iter_images(self._result.low_rank)
        sparse_parts = self._iter_images(self._result.sparse)
        parts = zip(self._source.iter_frames(), backgrounds, sparse_parts, strict=True)
        for index, (frame, background, sparse) in enumerate(parts):
            yield ExactFrameResult(index, frame, self._source.dtype, background, sparse, self._separator)

    def build_report(self) -> Report:
        return self._plan.build_report(self._result, self._scheduler)

    def get_plate(self) -> Array:
        """Return the mean of L."""
        return self._plate

    def _iter_images(self, tall: Array) -> Iterator[Array]:
        """Yield the frames of `tall`, which is L or S."""
        return (row.reshape(self._frame_shape) for row in self._plan.iter_rows(tall))

    def _compute_statistics(self, options: SceneOptions) -> tuple[Array, PrecomputedSeparator]:
        """Return the mean of L, and a separator whose noise is estimated on a few frames, in one pass."""
        frame_count = self._source.frame_count or 1
        stride = math.ceil(frame_count / _NOISE_SAMPLE_FRAMES)
        background_sum = np.zeros(self._frame_shape)
        samples = []
        pairs = zip(self._source.iter_frames(), self._iter_images(self._result.low_rank), strict=True)
        for index, (frame, background) in enumerate(pairs):
            background_sum += background
            if index % stride == 0:
                samples.append(_downscale_pair(frame.get_pixels_with_nan(), background, options.masker))
        return background_sum / frame_count, PrecomputedSeparator(options.masker, samples, options.parameters)


def _downscale_pair(pixels: Array, background: Array, masker: Masker) -> tuple[Array, Array]:
    """Return both images at the working size. They are resampled identically, so that they differ only by S."""
    first, second = (
        ArrayFrame(image, Fraction(0)).get_downscaled(*masker.working_size) for image in (pixels, background)
    )
    return first, second


def _plan_exact_solve(
    input: InputSpec,
    source: Source,
    request: PipelineRequest,
    budget: Budget,
    scratch_directory: Path | None,
    needs_nan: bool = False,
) -> SolvePlan:
    """Choose memory, disk or the cluster for the arrays, or raise if they fit in none.

    `needs_nan` stores an integer source as floats, for its missing pixels.
    """

    def suggest_flags(fraction: float) -> str:
        return f"--every {request.selection.every * math.ceil(1 / max(fraction, 1e-6))}"

    if request.scheduler:  # Each worker opens the input itself.
        iter_rows = partial(_iter_input_rows, input.to_absolute(), request.selection)
    else:
        iter_rows = partial(_iter_source_rows, source)
    value_count = source.width * source.height * source.channels
    dtype = np.result_type(source.dtype, np.float32) if needs_nan else source.dtype
    matrix = StreamedMatrix(source.label, (source.frame_count or 0, value_count), dtype, iter_rows)
    reserved_bytes = value_count * (
        estimate_output_bytes_per_value(source, request, budget.thread_count) + _STATISTICS_BYTES
    )
    return plan_solve(matrix, request.settings, budget, scratch_directory, suggest_flags, reserved_bytes)


def _iter_source_rows(source: Source) -> Iterator[Array]:
    return (frame.get_pixels_with_nan().ravel() for frame in source.iter_frames())


def _iter_input_rows(input: InputSpec, selection: FrameSelection) -> Iterator[Array]:
    with open_source(input, selection, threads=1) as source:
        yield from _iter_source_rows(source)
