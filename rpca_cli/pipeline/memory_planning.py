"""Memory estimates, and the plans that fit an engine into its budget.

A "value" is one channel of one pixel. The numeric factors are bytes per value, at full size or at the working size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.imaging.resizing import Size
from rpca_cli.io.source import Source
from rpca_cli.pipeline.outputs.specs import FULL_DETAIL, Requirement
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.registration.panorama import MAX_PANORAMA_PIXELS
from rpca_cli.runtime.resources import BASE_MEMORY_BYTES, Budget, format_size
from rpca_cli.segmentation.masker import Masker
from rpca_cli.segmentation.tiles import MAX_TILE_SIZE

_MIN_BATCH_SIZE = 2  # Frames, like the next two.
_MAX_BATCH_SIZE = 12
_MAX_LARGE_BATCH_SIZE = 24
_BATCH_PIXELS = 9_000_000  # Pixels in all frames of a batch.
_BOUNDARY_BYTES = 30  # Per pixel of an edge tile.
_MATTE_BYTES = 220  # The same with --soft.
_INPAINTING_BYTES = 16  # Per value, if a patch spans the frame.
_NETWORK_BYTES = 200  # Per pixel and thread, for the network's activations.
_SIFT_BYTES = 120 << 20  # For SIFT's pyramids, independent of the photo's size.
_PYTORCH_BYTES = 650 << 20  # With transformers. The next two are the default models' weights and activations.
_DETECTOR_BYTES = 750 << 20
_SEGMENTER_BYTES = 500 << 20


@dataclass(frozen=True)
class Workload:
    """The choices that determine the offline engine's memory."""

    max_samples: int  # Sample frames per segment of a fixed camera. A moving camera's segment gets a fraction of them.
    batch_size: int  # Frames per task.
    canvas_area: float | None = None  # Area of a moving camera's canvas, in frame areas. None for a fixed camera.
    scale: float = 1  # Factor on the source's width and height.

    @classmethod
    def create_default(cls, source: Source, request: PipelineRequest) -> Workload:
        """Return the workload of a fixed camera with enough memory."""
        return cls(request.parameters.segments.max_samples, _clamp_batch_size(_BATCH_PIXELS, source, _MAX_BATCH_SIZE))


def estimate_offline_bytes(
    source: Source, request: PipelineRequest, threads: int, workload: Workload | None = None
) -> int:
    """Return the offline engine's peak memory for `workload`, or for the default one, excluding a panorama."""
    parameters = request.parameters
    segments = parameters.segments
    workload = workload or Workload.create_default(source, request)
    frame_count = source.frame_count or 2 * segments.length
    size = math.ceil(source.width * workload.scale), math.ceil(source.height * workload.scale)
    full_values = math.prod(size) * source.channels
    working_pixels = math.prod(Masker(size, request.masks).working_size)
    canvas_area = workload.canvas_area or 1
    canvas_values = canvas_area * working_pixels * source.channels
    detail_values = canvas_area * full_values if request.requirements & FULL_DETAIL else 0

    samples = min(workload.max_samples, frame_count)
    in_flight = min((threads + 1) * workload.batch_size + parameters.gap_filling.max_distance, frame_count)
    buffered_frames = samples + in_flight
    # Models wait for their second pass, and for their neighbors' ghost removal.
    queued_models = min(frame_count // segments.length, 2 * parameters.ghost_removal.neighbor_count)
    path_bytes = 0
    if workload.canvas_area:
        next_samples = samples if frame_count > segments.length else 0  # The first pass is in the next segment.
        samples = min(int(workload.max_samples * segments.moving_sample_fraction), frame_count)
        buffered_frames = samples + next_samples + in_flight
        queued_models = max(queued_models, 2)
        path_bytes = min(frame_count, segments.max_path_frames) * working_pixels

    frame_bytes = min(buffered_frames, frame_count) * _estimate_frame_bytes(source, full_values)
    normalized_bytes = (10 * samples + 4 * in_flight) * canvas_values
    model_bytes = queued_models * (4 * detail_values + 20 * canvas_values)
    fit_bytes = 13 * detail_values + 100 * canvas_values
    output_bytes = full_values * estimate_output_bytes_per_value(source, request, threads, workload.batch_size)
    output_bytes += estimate_edge_bytes(source, request, min(threads, frame_count), size)
    working_bytes = fit_bytes + output_bytes
    if workload.canvas_area is None and frame_count <= 2 * segments.shot_boundaries.confirmation_frames:
        # So few frames form one segment, which is fitted before any output is rendered.
        decode_bytes = _estimate_decode_bytes(source, threads) * full_values
        working_bytes = max(fit_bytes + decode_bytes, 4 * detail_values + output_bytes)
    network_bytes = _NETWORK_BYTES * int(canvas_area * working_pixels) * threads
    buffer_bytes = BASE_MEMORY_BYTES + frame_bytes + normalized_bytes + model_bytes + path_bytes
    pass_bytes = buffer_bytes + working_bytes + network_bytes
    if request.refine:  # Per frame, a chunk has a JPEG of about a byte per pixel, float32 logits and a few masks.
        image_pixels = min(math.prod(size), parameters.propagation.max_image_pixels)
        chunk_bytes = min(frame_count, parameters.propagation.chunk_frames) * (image_pixels + 7 * working_pixels)
        pass_bytes = max(pass_bytes, BASE_MEMORY_BYTES + chunk_bytes)
    return int(pass_bytes + _estimate_pretrained_bytes(request))


def _estimate_pretrained_bytes(request: PipelineRequest) -> int:
    model_bytes = _DETECTOR_BYTES * bool(request.models.classes) + _SEGMENTER_BYTES * request.refine
    return _PYTORCH_BYTES + model_bytes if model_bytes else 0


def estimate_edge_bytes(source: Source, request: PipelineRequest, threads: int, size: Size) -> int:
    """Return the memory for edge refinement: for each thread, one tile and a frame's background, alpha and colors."""
    if Requirement.EDGES not in request.requirements:
        return 0
    pixel_count = math.prod(size)
    tile_pixels = min(pixel_count, int(1.2 * MAX_TILE_SIZE) ** 2)  # Including its halo.
    background_bytes = pixel_count * source.channels * (1 if source.dtype == np.uint8 else 4)
    if not request.soft:
        return threads * (pixel_count + background_bytes + _BOUNDARY_BYTES * tile_pixels)
    color_bytes = pixel_count * source.channels * source.dtype.itemsize
    return threads * (4 * pixel_count + background_bytes + color_bytes + _MATTE_BYTES * tile_pixels)


def estimate_registration_bytes(source: Source) -> int:
    """Return the memory for testing whether stills are handheld: two photos, and several gray copies of one."""
    pixel_count = source.width * source.height
    photo_bytes = pixel_count * source.channels * source.dtype.itemsize
    decode_bytes = 3 * photo_bytes / source.selection.scale**2
    return int(BASE_MEMORY_BYTES + 2 * photo_bytes + max(decode_bytes + 6 * pixel_count, 18 * pixel_count))


def estimate_photo_bytes(
    source: Source, request: PipelineRequest, threads: int, canvas_area: float, full_detail: bool
) -> int:
    """Return the photo engine's peak memory for a canvas of `canvas_area` frame areas, excluding a panorama.

    `full_detail` says whether the model stores the background's detail at full size.
    """
    frame_count = source.frame_count or 0
    full_values = source.width * source.height * source.channels
    photo_bytes = full_values * source.dtype.itemsize
    decode_bytes = _estimate_decode_bytes(source, threads) * full_values / source.selection.scale**2
    working_values = math.prod(Masker((source.width, source.height), request.masks).working_size) * source.channels
    detail_values = canvas_area * full_values if full_detail else 0

    fit_bytes = (
        (16 * frame_count + 100) * canvas_area * working_values + 13 * detail_values + decode_bytes + photo_bytes
    )
    plate_bytes = photo_bytes if Requirement.PLATE in request.requirements else 0
    in_flight = min(threads + 1, frame_count)
    # Each background is warped and blended with its photo. The preview needs some even if no output does.
    render_bytes = min(threads, frame_count) * (6 * photo_bytes + (8 * full_values if full_detail else 0))
    if Requirement.INPAINTING in request.requirements:
        render_bytes += min(threads, frame_count) * _INPAINTING_BYTES * full_values
    output_bytes = in_flight * (1 + request.estimate_load(source).queued_frames) * photo_bytes
    encode_bytes = request.estimate_load(source).encoder_frames * (6 + threads) * full_values
    edge_bytes = estimate_edge_bytes(source, request, min(threads, frame_count), (source.width, source.height))
    separation_bytes = 4 * detail_values + decode_bytes + render_bytes + edge_bytes + output_bytes + encode_bytes
    downscaled_bytes = 6 * frame_count * working_values
    working_bytes = BASE_MEMORY_BYTES + plate_bytes + max(fit_bytes, separation_bytes)
    pass_bytes = max(estimate_registration_bytes(source) + _SIFT_BYTES, working_bytes)
    return int(downscaled_bytes + pass_bytes + _estimate_pretrained_bytes(request))


def estimate_output_bytes_per_value(
    source: Source, request: PipelineRequest, threads: int, batch_size: int = _MIN_BATCH_SIZE
) -> int:
    """Return the memory for decoding and for rendering and encoding the outputs, per value of one frame."""
    load = request.estimate_load(source)
    queued_frames = min((threads + 1) * batch_size, source.frame_count or math.inf)
    queued_bytes = queued_frames * load.queued_frames * source.dtype.itemsize
    uses_floats = request.exact or request.requirements & FULL_DETAIL or source.dtype != np.uint8
    render_bytes = (6 if uses_floats else 2) * threads
    if Requirement.INPAINTING in request.requirements:
        render_bytes += _INPAINTING_BYTES * threads
    encode_bytes = load.encoder_frames * (6 + threads)
    return int(queued_bytes + render_bytes + encode_bytes + _estimate_decode_bytes(source, threads))


def estimate_panorama_pixel_bytes(source: Source) -> int:
    """Return the memory per panorama pixel: its tiles, its float32 sums and weights, and its conversion for writing."""
    return 12 + (8 + 3 * source.dtype.itemsize) * source.channels


def _clamp_batch_size(max_pixels: int, source: Source, max_size: int) -> int:
    frame_count = max_pixels // (source.width * source.height)
    return min(max(frame_count, _MIN_BATCH_SIZE), max_size)


def _estimate_frame_bytes(source: Source, full_values: int) -> int:
    if source.kind != "video":
        return full_values * source.dtype.itemsize
    # Frames are retained as decoded: before --scale, and with subsampled chroma.
    scaled_bytes = 2 * source.width * source.height * source.dtype.itemsize
    return int(scaled_bytes / source.selection.scale**2)


def _estimate_decode_bytes(source: Source, threads: int) -> int:
    if source.kind == "video":
        return 8 + threads
    return 3 * source.dtype.itemsize if source.kind == "stills" else 0


_MIN_SAMPLES = 24
_SAMPLE_COUNT_STEP = 8
_FALLBACK_CANVAS_AREAS = (2.0, 1.5)  # In frame areas.
_MIN_PANORAMA_AREA = 2  # In frame areas.
_MAX_GOP_FRAMES = 1024
_SHORT_CLIP_CACHE_BYTES = 1 << 30
_LONG_CLIP_CACHE_BYTES = 192 << 20
_SUGGESTED_SCALES = (0.5, 0.25, 0.125)  # Values of --scale that an error may suggest.


@dataclass(frozen=True)
class OfflinePlan:
    """How the offline engine spends its budget."""

    max_samples: int  # Sample frames per segment.
    threads: int
    fit_workers: int  # Parts of a moving camera's segment that are fitted in parallel.
    # Frames per task. A shaking camera's batch shares a canvas window, which grows with the batch.
    shaking_batch_size: int
    fixed_batch_size: int
    moving_workload: Workload | InputError  # Used if the camera moves. An error means that it does not fit.
    prefetch_frames: int  # Frames that a separate thread decodes ahead of the first pass, or 0.
    cache_bytes: int  # For caching a short clip's frames between the passes.
    max_panorama_pixels: int

    def get_moving_workload(self) -> Workload:
        if isinstance(self.moving_workload, InputError):
            raise self.moving_workload
        return self.moving_workload


@dataclass(frozen=True)
class GopScanPlan:
    """How the GOP scanner spends the offline plan's spare memory, in frames at the working size."""

    max_gop_frames: int  # Longest GOP that one task decodes.
    max_cached_frames: int  # Cached for the second pass.
    fits_in_memory: bool  # Whether the block statistics and the blocks in flight fit at all.


def plan_gop_scan(source: Source, request: PipelineRequest, plan: OfflinePlan) -> GopScanPlan:
    """Return the scanner's plan, within `plan.cache_bytes`."""
    parameters = request.parameters
    block_size = parameters.motion_gate.block_size
    working_pixels = math.prod(Masker((source.width, source.height), request.masks).working_size)
    frame_bytes = working_pixels * source.channels * (1 if source.dtype == np.uint8 else 4)
    frame_count = source.frame_count or 2 * parameters.segments.length
    # Each block has two images, and may be half full.
    min_max_frames = 4 * min(frame_count, 3 * parameters.segments.length // 2) // block_size
    free_frames = plan.cache_bytes // frame_bytes - min_max_frames
    task_count = plan.threads + 2  # In flight, or being consumed.
    fits_in_memory = free_frames >= 2 * task_count * 2 * block_size

    max_gop_frames = min(free_frames // (2 * task_count) - block_size, _MAX_GOP_FRAMES)
    if not request.scheduler:  # With few GOPs, the decoder's own threads use the cores better.
        max_gop_frames = min(max_gop_frames, frame_count // (2 * plan.threads))
    is_short = frame_count * frame_bytes <= _SHORT_CLIP_CACHE_BYTES
    cache_bytes = _SHORT_CLIP_CACHE_BYTES if is_short else _LONG_CLIP_CACHE_BYTES
    return GopScanPlan(max(max_gop_frames, 1), min(free_frames // 2, cache_bytes // frame_bytes), fits_in_memory)


def fit_request_to_budget(source: Source, request: PipelineRequest, budget: Budget) -> PipelineRequest:
    """Return `request`, or, with a warning, the same without full-size edge refinement if only that fits.

    Edge refinement needs the full-size background, which dominates the memory when only a large mask is written.
    """
    if Requirement.EDGES not in request.requirements or Requirement.BACKGROUND in request.requirements or request.soft:
        return request
    default_workload = Workload.create_default(source, request)
    min_workload = replace(default_workload, max_samples=_list_sample_counts(default_workload.max_samples)[-1])
    coarse_request = replace(request, coarse_edges=True)
    required_bytes = estimate_offline_bytes(source, request, budget.thread_count, min_workload)
    coarse_bytes = estimate_offline_bytes(source, coarse_request, budget.thread_count, min_workload)
    if not coarse_bytes <= budget.memory_bytes < required_bytes:
        return request
    if Masker((source.width, source.height), request.masks).working_size != (source.width, source.height):
        source.add_warning(
            f"{source.label}: edges are enlarged from the working size, since --memory is"
            f" {format_size(budget.memory_bytes)}; use --memory {format_size(1.1 * required_bytes)} to refine them"
        )
    return coarse_request


def plan_offline(source: Source, request: PipelineRequest, budget: Budget) -> OfflinePlan:
    """Spend the budget on sample frames, then a moving camera's canvas, then a panorama, and the rest on speed."""
    max_samples = plan_sample_count(source, request, budget)
    fixed_workload = replace(Workload.create_default(source, request), max_samples=max_samples)
    required_bytes = estimate_offline_bytes(source, request, budget.thread_count, fixed_workload)
    moving_workload = _plan_moving_camera(source, request, budget, fixed_workload)
    if isinstance(moving_workload, Workload) and request.setup.stabilize != "off":
        moving_bytes = estimate_offline_bytes(source, request, budget.thread_count, moving_workload)
        required_bytes = max(required_bytes, moving_bytes)

    available_bytes = budget.memory_bytes
    panorama_pixels = 0
    if Requirement.PANORAMA in request.requirements:
        panorama_pixels = _plan_panorama(source, available_bytes - required_bytes)
        available_bytes -= panorama_pixels * estimate_panorama_pixel_bytes(source)
    fit_workers = min(budget.thread_count, max(available_bytes // (2 * required_bytes) - 1, 1))
    cache_bytes, batch_size = 0, fixed_workload.batch_size
    if not request.scheduler or request.uses_motion_gate:  # Otherwise the workers run the second pass.
        cache_bytes = max(available_bytes - fit_workers * required_bytes, 0) // 2
        if available_bytes > 3 * required_bytes:  # Larger batches are faster.
            batch_pixels = 3 * _BATCH_PIXELS if request.masks_only else _BATCH_PIXELS
            batch_size = _clamp_batch_size(batch_pixels, source, _MAX_LARGE_BATCH_SIZE)
    return OfflinePlan(
        max_samples=fixed_workload.max_samples,
        threads=budget.thread_count,
        fit_workers=fit_workers,
        shaking_batch_size=fixed_workload.batch_size,
        fixed_batch_size=batch_size,
        moving_workload=moving_workload,
        prefetch_frames=fixed_workload.batch_size if budget.thread_count > 1 else 0,
        cache_bytes=cache_bytes,
        max_panorama_pixels=panorama_pixels,
    )


def plan_sample_count(source: Source, request: PipelineRequest, budget: Budget) -> int:
    """Return the largest useful number of sample frames that fits, or raise an error that states the need."""
    default_workload = Workload.create_default(source, request)
    for sample_count in _list_sample_counts(default_workload.max_samples):
        workload = replace(default_workload, max_samples=sample_count)
        if estimate_offline_bytes(source, request, budget.thread_count, workload) <= budget.memory_bytes:
            return sample_count
    raise InputError(f"{source.label}: {_format_memory_error(source, request, budget, workload)}")


def plan_photos(source: Source, request: PipelineRequest, budget: Budget, canvas_area: float, full_detail: bool) -> int:
    """Return the pixel limit of the photos' panorama, or raise if the photos do not fit. See `estimate_photo_bytes`."""
    required_bytes = estimate_photo_bytes(source, request, budget.thread_count, canvas_area, full_detail)
    panorama_pixels = 0
    if Requirement.PANORAMA in request.requirements:
        panorama_pixels = _plan_panorama(source, budget.memory_bytes - required_bytes)
        required_bytes += panorama_pixels * estimate_panorama_pixel_bytes(source)
    if required_bytes > budget.memory_bytes:
        raise InputError(
            f"{source.label}: needs {format_size(required_bytes)} of memory and has {format_size(budget.memory_bytes)};"
            f" use --memory {format_size(1.1 * required_bytes)} or a smaller --scale"
        )
    return panorama_pixels


def _list_sample_counts(max_samples: int) -> range:
    return range(max_samples, min(max_samples, _MIN_SAMPLES) - 1, -_SAMPLE_COUNT_STEP)


def _plan_moving_camera(
    source: Source, request: PipelineRequest, budget: Budget, fixed_workload: Workload
) -> Workload | InputError:
    """Return the best workload that fits, or the error to raise if the first pass finds that the camera moves."""
    reserved_bytes = 0
    if Requirement.PANORAMA in request.requirements:
        reserved_bytes = _plan_panorama(source, free_bytes=0) * estimate_panorama_pixel_bytes(source)
    for workload in _iter_moving_workloads(fixed_workload, request.parameters.segments.max_canvas_ratio):
        required_bytes = estimate_offline_bytes(source, request, budget.thread_count, workload) + reserved_bytes
        if required_bytes <= budget.memory_bytes:
            return workload
    message = _format_memory_error(source, request, budget, workload, reserved_bytes)
    return InputError(f"{source.label}: the camera moves, and registering it {message}")


def _iter_moving_workloads(fixed_workload: Workload, canvas_area: float) -> Iterator[Workload]:
    """Yield workloads from the best to the smallest. Small batches cost only time, so they are tried first."""
    yield replace(fixed_workload, canvas_area=canvas_area)
    for sample_count in _list_sample_counts(fixed_workload.max_samples):
        yield Workload(sample_count, _MIN_BATCH_SIZE, canvas_area)
    for fallback_area in _FALLBACK_CANVAS_AREAS:
        yield Workload(sample_count, _MIN_BATCH_SIZE, min(fallback_area, canvas_area))


def _plan_panorama(source: Source, free_bytes: int) -> int:
    """Return the panorama's pixel limit for `free_bytes` of memory."""
    frame_pixels = source.width * source.height
    max_pixels = max(free_bytes // estimate_panorama_pixel_bytes(source), _MIN_PANORAMA_AREA * frame_pixels)
    return min(max_pixels, max(MAX_PANORAMA_PIXELS, frame_pixels))


def _format_memory_error(
    source: Source, request: PipelineRequest, budget: Budget, min_workload: Workload, reserved_bytes: int = 0
) -> str:
    """State the memory that `min_workload` plus `reserved_bytes` needs, and the --memory or --scale that would fit."""
    required_bytes = estimate_offline_bytes(source, request, budget.thread_count, min_workload) + reserved_bytes
    hint = f"use --memory {format_size(1.1 * required_bytes)}"
    for scale in _SUGGESTED_SCALES:
        scaled_bytes = estimate_offline_bytes(source, request, budget.thread_count, replace(min_workload, scale=scale))
        if scaled_bytes + reserved_bytes * scale**2 <= budget.memory_bytes:
            hint += f" or --scale {request.selection.scale * scale:g}"
            break
    limit_text = format_size(budget.memory_bytes)
    if format_size(required_bytes) == limit_text:
        return f"needs a little more than the {limit_text} of memory that it has; {hint}"
    return f"needs {format_size(required_bytes)} of memory and has {limit_text}; {hint}"
