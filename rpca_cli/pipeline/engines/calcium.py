"""The engine of --activity: three passes measure the motion, bin the aligned frames, and subtract the fitted baseline.

The model takes a frame as one vector, plane after plane. Each channel of a color input counts as a plane. Its values
are the signal of the source's `IntensityCalibration`, in which darkness is 0.
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import batched
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.calcium.binning import BinnedRecording, TimeBins, bin_frames
from rpca_cli.calcium.model import ActivitySummary, PixelBlockFit, compute_activity_mask, fit_recording
from rpca_cli.calcium.parameters import DEFAULT_CALCIUM_PARAMETERS
from rpca_cli.calcium.stripes import mask_stripes
from rpca_cli.core.linalg.threads import limit_blas_threads
from rpca_cli.core.linalg.tiles import release_pages
from rpca_cli.errors import InputError
from rpca_cli.io.frame import ArrayFrame, Frame
from rpca_cli.io.pixel_format import IntensityCalibration
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.base import BatchTask, Engine
from rpca_cli.pipeline.engines.calcium_motion import RigidMotion, measure_motion, split_planes
from rpca_cli.pipeline.engines.diagnostics import summarize_solves
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.matrix_sampling import count_frames
from rpca_cli.pipeline.memory_planning import estimate_output_bytes_per_value
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.registration.parameters import TranslationParameters
from rpca_cli.runtime.out_of_core import ArrayAllocator, take_columns
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, format_ranges
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES, Budget, format_size, require_disk_space

_BATCH_VALUES = 1 << 20  # Values in all frames of a batch, whose baselines are one matrix product.
_MAX_BATCH_SIZE = 32  # Frames.
_MAX_DARK_FRACTION = 0.1  # Fraction of pixels without a positive baseline, beyond which an offset is suspected.
_MODEL_BYTES = 130  # Per value of a frame: the template's samples, then the sums, then the coefficients.
_FRAME_RESULT_BYTES = 20  # Per value of a frame in flight: the input, its aligned copy, its baseline, and temporaries.
_SAMPLE_BYTES = 72  # Per entry of the sample.
_BLOCK_BYTES = 160  # Per entry of a block, including the scratch file's pages that it touches.


class CalciumFrameResult(FrameResult):
    """A frame of a fluorescence recording. S and ΔF/F are computed from the baseline before it is rounded."""

    def __init__(self, index: int, frame: Frame, engine: CalciumEngine, baseline: Array) -> None:
        """`baseline` is the float32 signal, in the frame's shape."""
        super().__init__(index, frame, engine.source.dtype)
        self._engine = engine
        self._baseline = baseline
        signal = engine.calibration.to_signal(frame.get_pixels_with_nan())
        self._delta_f = np.subtract(signal, baseline, dtype=np.result_type(self.dtype, np.float32))
        sparse = engine.calibration.polarity * self._delta_f  # In stored units.
        self.sparse = np.nan_to_num(sparse, copy=False) if signal.dtype.kind == "f" else sparse

    def compute_dff(self) -> Array:
        """Return ΔF/F in float32: NaN where the input is missing or out of view, or the baseline is not positive."""
        divisor = np.where(self._engine.is_positive, self._baseline, np.float32(np.nan))
        return np.divide(self._delta_f, divisor, dtype=np.float32)

    def _render_background(self) -> Array:
        return self._engine.calibration.to_stored(self._baseline)

    def _render_mask(self) -> Array:
        return self._engine.compute_mask(self._delta_f)


@dataclass(frozen=True)
class _CalciumBatch:
    engine: CalciumEngine
    start: int  # Index of the first frame.
    frames: tuple[Frame, ...]

    def iter_results(self) -> Iterator[FrameResult]:
        baselines = self.engine.iter_baselines(self.start, len(self.frames))
        for index, (frame, baseline) in enumerate(zip(self.frames, baselines, strict=True), self.start):
            yield CalciumFrameResult(index, self.engine.align_frame(frame, index), self.engine, baseline)


class CalciumEngine(Engine):
    """Fits the baselines on construction, and then retains only their coefficients.

    It writes shifts.csv to `output_directory`, where bins that do not fit in memory are also stored until the fit.
    """

    def __init__(
        self,
        source: Source,
        request: PipelineRequest,
        budget: Budget,
        output_directory: Path | None,
        progress: Progress,
    ) -> None:
        self.source = source
        if source.intensity_calibration is None:
            raise InputError(f"{source.label}: its files differ in NWB conversion or offset; process each separately")
        self.calibration: IntensityCalibration = source.intensity_calibration
        self._threads = budget.thread_count
        self._progress = progress
        width, height = source.plane_size
        self._shape = (source.channels * source.plane_count, height, width)
        self._batch_size = int(np.clip(_BATCH_VALUES // math.prod(self._shape), 1, _MAX_BATCH_SIZE))
        self._store = ArrayAllocator(self._compute_free_bytes(request, budget), output_directory)
        if source.kind == "video" or request.selection.allow_damaged:
            count_frames(source, progress)
        self._timeline = TimeBins(source.frame_count or 0)
        self.motion: RigidMotion | None = None
        if request.setup.stabilize != "off":
            force = request.setup.stabilize == "on"
            self.motion = measure_motion(
                source, force, self._batch_size, self._threads, progress, TranslationParameters()
            )
            self._report_motion(self.motion)
            if output_directory:
                self.motion.write_csv(output_directory / "shifts.csv")
        self._has_negatives = False
        self._striped_frame_count = 0
        binned = self._bin_frames(output_directory)

        start_time = time.perf_counter()
        with limit_blas_threads(), progress.open_bar("fit", int(binned.observed.sum()), "pixel") as advance:
            map_blocks = partial(self._map_blocks, advance)
            self._fit_result = fit_recording(binned, self._shape, request.settings, map_blocks)
        self.solve_seconds = time.perf_counter() - start_time

        is_positive = self._fit_result.model.compute_positive_mask()
        self.is_positive = self._to_image(is_positive)
        self._invalid_dff_count = int(np.count_nonzero(binned.observed & ~is_positive))
        self._emit_warnings()
        if self._invalid_dff_count and Requirement.DFF in request.requirements:
            self._report_invalid_dff()

    def iter_tasks(self) -> Iterator[BatchTask]:
        for number, frames in enumerate(batched(self.source.iter_frames(), self._batch_size, strict=False)):
            yield _CalciumBatch(self, number * self._batch_size, frames)

    def iter_baselines(self, start: int, frame_count: int) -> Iterator[Array]:
        """Yield the float32 baseline images of `frame_count` frames from index `start`."""
        return map(self._to_image, self._fit_result.model.compute_baselines(start, frame_count))

    def align_frame(self, frame: Frame, index: int) -> Frame:
        """Return `frame`, which has this `index`, at the mean position. A resampled frame is floating point."""
        if self.motion is None or not self.motion.shifts[index].any():
            return frame
        planes = self.motion.align_planes(split_planes(frame.get_pixels_with_nan(), self.source), index)
        return ArrayFrame(self._to_image(planes), frame.time, frame.name)

    def compute_mask(self, delta_f: Array) -> Array:
        """Return a uint8 mask that is 255 where any channel of `delta_f`, (height, width, channels), is active."""
        noise = self._fit_result.model.noise.reshape(self._shape)
        active = compute_activity_mask(split_planes(delta_f, self.source), noise)
        return self._to_image(active).any(axis=2) * np.uint8(255)

    def build_report(self) -> Report:
        solves = [plane.solution.report() for plane in self._fit_result.planes]
        return {
            **summarize_solves(solves, representative=solves[0]),
            "certifies": "the sample of binned pixels that was solved in each plane; not the refit",
            "storage": "disk" if self._store.has_spilled else "memory",
            "activity": {
                "bins": self._timeline.bin_count,
                "baseline_terms": len(self._fit_result.model.coefficients),
                "pixels_without_dff": self._invalid_dff_count,
                "striped_frames": self._striped_frame_count,
                "motion": self.motion and self.motion.to_report(),
            },
        }

    def get_plate(self) -> Array:
        """Return the mean baseline."""
        return self.calibration.to_stored(self._to_image(self._fit_result.model.compute_mean_baseline()))

    @property
    def activity_summary(self) -> ActivitySummary:
        return self._fit_result.summary

    def _compute_free_bytes(self, request: PipelineRequest, budget: Budget) -> int:
        """Return the bytes of the budget that remain for the bins, or raise if the other buffers exceed it."""
        value_count = math.prod(self._shape)
        threads = budget.thread_count
        parameters = DEFAULT_CALCIUM_PARAMETERS
        fit_bytes = max(
            _SAMPLE_BYTES * parameters.max_sample_entries, threads * _BLOCK_BYTES * parameters.block_entries
        )
        result_bytes = (threads + 1) * self._batch_size * _FRAME_RESULT_BYTES
        output_bytes = estimate_output_bytes_per_value(self.source, request, threads, self._batch_size)
        write_bytes = value_count * (result_bytes + output_bytes)
        lookahead_bytes = value_count * (2 * parameters.max_stripe_frames + 1) * max(self.source.dtype.itemsize, 4)
        required_bytes = BASE_MEMORY_BYTES + value_count * _MODEL_BYTES + max(lookahead_bytes, fit_bytes, write_bytes)
        if required_bytes > budget.memory_bytes:
            message = f"needs {format_size(required_bytes)} of memory and has {format_size(budget.memory_bytes)}"
            raise InputError(f"{self.source.label}: {message}; use --memory {format_size(1.1 * required_bytes)}")
        return budget.memory_bytes - required_bytes

    def _bin_frames(self, scratch_directory: Path | None) -> BinnedRecording:
        source = self.source
        timeline = self._timeline
        shape = (timeline.bin_count, math.prod(self._shape))
        size_bytes = math.prod(shape) * np.dtype(np.float32).itemsize
        if not self._store.fits_in_memory(size_bytes):
            require_disk_space(
                scratch_directory or Path(tempfile.gettempdir()), size_bytes, "use another -o, or more --memory"
            )
        means = self._store(shape, np.float32)
        has_data = np.zeros(shape[1], bool)

        def store_bin(index: int, values: Array) -> None:
            means[index] = values
            release_pages(means)
            has_data[~np.isnan(values)] = True
            self._has_negatives |= bool((values < 0).any())

        noise = bin_frames(self._iter_signal_vectors(), timeline, store_bin)
        if not has_data.any():
            raise InputError(f"{source.label}: every value is NaN; check how it was exported")
        return BinnedRecording(timeline, noise, has_data, lambda pixels: take_columns(means, pixels).T)

    def _iter_signal_vectors(self) -> Iterator[Array]:
        """Yield the aligned signal of each frame. Stripes are masked first, since interpolation would spread them."""
        source = self.source
        frames = self._progress.track_frames(source.iter_frames(), "read", source.frame_count)
        signals = (self.calibration.to_signal(split_planes(frame.get_pixels_with_nan(), source)) for frame in frames)
        for index, (planes, has_stripes) in enumerate(mask_stripes(signals, DEFAULT_CALCIUM_PARAMETERS)):
            self._striped_frame_count += has_stripes
            yield (self.motion.align_planes(planes, index) if self.motion else planes).ravel()

    def _map_blocks(
        self, advance: Callable[[int], None], fit: Callable[[Array], PixelBlockFit], blocks: Iterable[Array]
    ) -> Iterator[PixelBlockFit]:
        with closing(run_tasks(fit, blocks, client=None, workers=self._threads)) as results:
            for pixels, result in results:
                advance(len(pixels))
                yield result

    def _report_motion(self, motion: RigidMotion) -> None:
        label = self.source.label
        is_moving = motion.shifts.any(axis=(0, 2))
        if is_moving.any():
            self._progress.info(f"motion: corrected shifts of up to {motion.to_report()['max_shift']:.1f} pixels")
        if not motion.is_measured.any(axis=0).all():
            self._progress.info(f"{label}: motion is not corrected in planes with too little texture to measure it")
        if interpolated_count := np.count_nonzero(~motion.is_measured[:, is_moving].all(axis=1)):
            self.source.add_warning(
                f"{label}: the image does not match the template in {interpolated_count:,} frames, whose shifts are"
                " interpolated; shifts.csv marks them with measured = 0"
            )

    def _emit_warnings(self) -> None:
        source = self.source
        if self._striped_frame_count:
            self._progress.info(
                f"{source.label}: bright lines in {self._striped_frame_count:,} frames, as from photostimulation, are"
                " excluded from the baseline, and remain in sparse and dff"
            )
        planes = self._fit_result.planes
        warnings = [warning for plane in planes for warning in plane.solution.warnings]
        dark_bins = np.any([plane.artifacts.dark_bins for plane in planes], axis=0)
        if dark_bins.any():
            frames = self._format_frame_ranges(dark_bins)
            warnings.append(f"frames {frames} are far darker than the rest, so the baseline excludes them")
        step_bins = np.any([plane.artifacts.step_bins for plane in planes], axis=0)
        if step_bins.any():
            warnings.append(
                f"the brightness jumps within frames {self._format_frame_ranges(step_bins)}, so the baseline is wrong"
                " nearby; if the illumination or the focus changed, split the recording with --start and --end"
            )
        for warning in warnings:
            source.add_warning(f"{source.label}: {warning}")

    def _report_invalid_dff(self) -> None:
        """Report the pixels without ΔF/F. A few, as on the border of registered frames, do not indicate an offset."""
        source = self.source
        pixel_count = self.is_positive.size
        message = (
            f"{source.label}: dff is NaN in {self._invalid_dff_count:,} of {pixel_count:,} pixels, where the baseline"
            " is not above zero and ΔF/F is undefined"
        )
        if self._has_negatives or self._invalid_dff_count > _MAX_DARK_FRACTION * pixel_count:
            source.add_warning(
                f"{message}; if darkness does not read as 0, dff is wrong elsewhere too, so correct the offset"
                " or use sparse"
            )
        else:
            self._progress.info(message)

    def _format_frame_ranges(self, bins: Array) -> str:
        """Format the runs of true in `bins`, (bin_count,) bool, as ranges of the input's frame numbers."""
        frame_numbers = self.source.selection.get_indices()
        boundaries = np.flatnonzero(np.diff(bins, prepend=False, append=False))
        ranges = self._timeline.edges[boundaries].reshape(-1, 2).tolist()
        return format_ranges([f"{frame_numbers[start]}-{frame_numbers[stop - 1]}" for start, stop in ranges])

    def _to_image(self, vector: Array) -> Array:
        """Invert `split_planes`, whose result may be flattened."""
        source = self.source
        channels = vector.reshape(source.channels, source.height, source.width)
        return np.ascontiguousarray(np.moveaxis(channels, 0, 2))
