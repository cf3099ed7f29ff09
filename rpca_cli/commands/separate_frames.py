"""Background subtraction on in-memory arrays: the implementations of `separate_frames` and `Subtractor`."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import SceneOptions
from rpca_cli.background.online import OnlineSeparator
from rpca_cli.background.renderer import Renderer
from rpca_cli.core.linalg.threads import get_cpu_count, limit_blas_threads
from rpca_cli.errors import InputError, UsageError
from rpca_cli.imaging.normalization import get_thumbnail_size
from rpca_cli.io.frame import ArrayFrame
from rpca_cli.io.pixel_format import saturate_cast
from rpca_cli.io.readers.stack import ArraySource, validate_image
from rpca_cli.pipeline.engines.base import Engine, map_frames
from rpca_cli.pipeline.engines.diagnostics import ONLINE_FLAG_MESSAGES
from rpca_cli.pipeline.engines.offline import OfflineEngine
from rpca_cli.pipeline.frame_result import FrameResult, ModelFrameResult
from rpca_cli.pipeline.outputs.renderers import get_renderer
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.specs import OUTPUTS
from rpca_cli.python_messages import emit_warning
from rpca_cli.runtime.parallel import map_on_threads
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.resources import limit_threads, plan_budget
from rpca_cli.segmentation.masker import Masker


@dataclass(frozen=True)
class Separation:
    """The result of `separate_frames`, which documents the fields. It unpacks as ``background, mask, plate``."""

    background: Array = field(repr=False)
    mask: Array = field(repr=False)
    plate: Array = field(repr=False)
    report: dict[str, Any]
    sparse: Array | None = field(default=None, repr=False)
    dff: Array | None = field(default=None, repr=False)
    shifts: Array | None = field(default=None, repr=False)

    def __iter__(self) -> Any:
        return iter((self.background, self.mask, self.plate))


def separate_array(frames: ArrayLike, request: RenderRequest, background: ArrayLike | None = None) -> Separation:
    """Separate `frames`, given an optional `background` image of the empty scene. `request.write` is ignored."""
    if request.activity and background is not None:
        raise UsageError("--activity estimates its own baseline; omit --background")
    activity_outputs = ("sparse", "dff") if request.activity else ()
    request = replace(request, write=("background", "mask", "plate", *activity_outputs))
    source = ArraySource(frames)
    budget = plan_budget(None, request.threads)
    frame_shape = (source.height, source.width, source.channels)
    reference = _build_reference_frame(background, frame_shape)
    backgrounds = np.empty((source.frame_count or 0, *frame_shape), source.dtype)
    masks = np.empty(backgrounds.shape[:3], np.uint8)

    input_shape = np.shape(frames)  # Grayscale frames may have no channel axis.
    activity_arrays = {name: np.empty(input_shape, np.float32) for name in activity_outputs}

    def store_result(result: FrameResult) -> None:
        backgrounds[result.index] = result.background
        masks[result.index] = result.alpha[..., 0]
        for name, values in activity_arrays.items():
            values[result.index] = get_renderer(OUTPUTS[name])(result).reshape(input_shape[1:])

    shifts = None
    with limit_threads(budget):
        engine: Engine
        if request.activity:
            from rpca_cli.pipeline.engines.calcium import CalciumEngine  # SciPy is slow to import.

            engine = CalciumEngine(source, request, budget, None, Progress())
            shifts = engine.motion.shifts[:, 0] if engine.motion else None
        else:
            engine = OfflineEngine(source, request, budget, Progress(), reference)
        for _ in map_frames(store_result, engine.iter_tasks(), budget.thread_count, engine.record_flags):
            pass
    report = engine.build_report() | {"warnings": source.warnings}
    for message in source.warnings:
        emit_warning(message)
    plate = saturate_cast(engine.get_plate(), source.dtype).reshape(input_shape[1:])
    return Separation(backgrounds.reshape(input_shape), masks, plate, report, shifts=shifts, **activity_arrays)


class SubtractorState:
    """The state of a `Subtractor`. The first frame creates the online model, and fixes the shape and dtype."""

    def __init__(self, request: RenderRequest, background: ArrayLike | None = None) -> None:
        self._request = request
        self._reference = background
        self._separator: OnlineSeparator | None = None
        self._format: tuple[tuple[int, ...], np.dtype] | None = None  # Shape and dtype of the caller's frames.
        self._last_result: FrameResult | None = None

    def compute_mask(self, frame: ArrayLike) -> Array:
        """Update the model with `frame`, and return its (H, W) uint8 mask."""
        pixels = validate_image(frame, "frame").copy()  # The caller may reuse its buffer for the next frame.
        height, width = pixels.shape[:2]
        frame_format = np.shape(frame), pixels.dtype
        if self._format is not None and frame_format != self._format:
            raise InputError(f"frame: {np.shape(frame)} {pixels.dtype} differs from prior frames; use a new Subtractor")
        separator = self._separator or self._create_separator(pixels)
        array_frame = ArrayFrame(pixels, Fraction(0))
        with limit_blas_threads():
            thumbnail = array_frame.get_thumbnail(*get_thumbnail_size(width, height))
            model, detection, quality_flag = separator.submit_frame(array_frame, thumbnail).separate_frame()
        self._separator = separator  # Assigned last, so that a rejected first frame leaves the state unchanged.
        self._format = frame_format
        self._last_result = ModelFrameResult(0, array_frame, pixels.dtype, Renderer(model), detection)

        if model.is_reference_rejected:
            emit_warning("background: shows a different view than this frame, and is ignored")
        if quality_flag:
            emit_warning(f"this frame's mask is unreliable: {ONLINE_FLAG_MESSAGES[quality_flag]}")
        return self._last_result.matte.alpha

    def get_background(self) -> Array | None:
        """Return the last frame's background in that frame's shape and dtype, or None before the first frame."""
        if self._last_result is None or self._format is None:
            return None
        return self._last_result.background.reshape(self._format[0]).copy()  # The result caches its array.

    def _create_separator(self, pixels: Array) -> OnlineSeparator:
        request = self._request
        height, width = pixels.shape[:2]
        masker = Masker((width, height), request.masks, soft_edges=request.soft)
        reference = _build_reference_frame(self._reference, pixels.shape)
        options = SceneOptions(
            masker, request.settings, request.setup.stabilize, reference_image=reference, parameters=request.parameters
        )
        mapper = partial(map_on_threads, thread_count=get_cpu_count())
        max_samples = options.parameters.online.max_samples
        return OnlineSeparator(options, max_samples, threaded=True, on_model=lambda *_: None, mapper=mapper)


def _build_reference_frame(values: ArrayLike | None, shape: tuple[int, ...]) -> ArrayFrame | None:
    if values is None:
        return None
    image = validate_image(values, "background")
    if image.shape != shape:
        raise InputError(f"background: has shape {image.shape}, but must match the frame shape {shape}")
    return ArrayFrame(image.copy(), Fraction(0))
