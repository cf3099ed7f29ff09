"""Rigid motion correction for --activity: a pass that measures the shifts, their application, and shifts.csv.

Each slice and stage position is acquired at its own time, so it is a separate field of view with its own shifts. The
channels of a field share the shifts of the one that matches its template best.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import batched
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.linalg.threads import limit_blas_threads
from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.io.writers.csv_table import open_csv
from rpca_cli.registration.parameters import TranslationParameters
from rpca_cli.registration.translation import TranslationMatcher, build_trajectory, compute_texture, shift_image
from rpca_cli.runtime.parallel import run_tasks
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report

_COLUMNS = ("frame", "plane", "x", "y", "measured")
_DECIMALS = 3


@dataclass(frozen=True)
class RigidMotion:
    """The shifts of a recording from its mean position."""

    shifts: Array  # (frames, fields, 2): x and y in pixels. All are 0 in a field that is still or has no texture.
    is_measured: Array  # (frames, fields) bool: false where a shift is interpolated or unknown
    field_planes: Array  # (fields, channels): indices into the result of `split_planes`
    frame_numbers: Array  # (frames,), in the input

    def align_planes(self, planes: Array, index: int) -> Array:
        """Return the `planes` of frame `index` at the mean position, and NaN out of view. Zero shifts copy nothing."""
        if not self.shifts[index].any():
            return planes
        aligned = planes.astype(np.result_type(planes, np.float32), order="C")
        for shift, plane_indices in zip(self.shifts[index], self.field_planes, strict=True):
            for plane_index in plane_indices if shift.any() else ():
                aligned[plane_index] = shift_image(aligned[plane_index], shift)
        return aligned

    def to_report(self) -> Report:
        return {
            "resampled": bool(self.shifts.any()),
            "max_shift": round(float(np.linalg.norm(self.shifts, axis=2).max()), _DECIMALS),
            "unmeasured_frames": int(np.count_nonzero(~self.is_measured.all(axis=1))),
        }

    def write_csv(self, path: Path) -> None:
        with open_csv(path, _COLUMNS) as write_rows:
            write_rows(dict(zip(_COLUMNS, row, strict=True)) for row in self._iter_rows())

    def _iter_rows(self) -> Iterator[tuple[float, ...]]:
        for index, field in np.ndindex(self.is_measured.shape):
            x, y = self.shifts[index, field].round(_DECIMALS).tolist()
            yield int(self.frame_numbers[index]), field, x, y, int(self.is_measured[index, field])


def split_planes(image: Array, source: Source) -> Array:
    """Convert a (height, width, channels) frame to (channels · planes, plane height, width), channel after channel."""
    return np.moveaxis(image, 2, 0).reshape(-1, *source.plane_size[::-1])


def measure_motion(
    source: Source, force: bool, batch_size: int, threads: int, progress: Progress, parameters: TranslationParameters
) -> RigidMotion:
    """Measure the shifts of `source` in one pass. With `force`, even insignificant shifts are retained."""
    field_planes = _group_planes_by_field(source)
    frame_count = source.frame_count or 0
    estimates = np.full((frame_count, len(field_planes), 2, 2), np.nan, np.float32)
    frame_numbers = np.zeros(frame_count, int)

    def match_batch(batch: tuple[tuple[int, Frame], ...]) -> None:
        for index, frame in batch:
            frame_numbers[index] = source.get_frame_number(index, frame)
            planes = split_planes(frame.get_pixels_with_nan(), source)
            for field, (plane_index, matcher) in enumerate(matchers):
                if match := matcher.match_texture(compute_texture(planes[plane_index], parameters)):
                    estimates[index, field] = match.shift, match.standard_error

    with limit_blas_threads():
        is_too_small = min(source.plane_size) < parameters.min_side
        matchers = [] if is_too_small else _build_matchers(source, field_planes, parameters)
        frames = enumerate(progress.track_frames(source.iter_frames(), "register", frame_count))
        batches = batched(frames, batch_size, strict=False)
        with closing(run_tasks(match_batch, batches, client=None, workers=threads)) as results:
            for _ in results:
                pass

    shifts = np.zeros(estimates.shape[:3])
    is_measured = np.zeros(estimates.shape[:2], bool)
    for field in range(len(field_planes)):
        if (trajectory := build_trajectory(estimates[:, field], parameters, force)) is not None:
            shifts[:, field] = trajectory
            is_measured[:, field] = ~np.isnan(estimates[:, field, 0, 0])
    return RigidMotion(shifts, is_measured, field_planes, frame_numbers)


def _group_planes_by_field(source: Source) -> Array:
    """Return the (fields, channels) indices into the result of `split_planes`."""
    shape = (source.channels, *source.layout.shape)
    channel_axes = [axis for axis, code in enumerate("C" + source.layout.axes) if code == "C"]
    indices = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), channel_axes, range(-len(channel_axes), 0))
    return indices.reshape(-1, math.prod(shape[axis] for axis in channel_axes))


def _build_matchers(
    source: Source, field_planes: Array, parameters: TranslationParameters
) -> list[tuple[int, TranslationMatcher]]:
    """Return, for each field, the index of the plane that matches its template best, and that plane's matcher."""
    samples = []
    for frame in source.iter_sample_frames(parameters.max_samples):
        planes = split_planes(frame.get_pixels_with_nan(), source)
        samples.append([compute_texture(plane, parameters).astype(np.float16) for plane in planes])
    matchers = []
    for plane_indices in field_planes.tolist():
        candidates = [
            TranslationMatcher.from_samples([textures[index] for textures in samples], source.plane_size, parameters)
            for index in plane_indices
        ]
        best = int(np.argmax([score for _, score in candidates]))
        matchers.append((plane_indices[best], candidates[best][0]))
    return matchers
