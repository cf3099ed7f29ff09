"""The public Python API for video and image stacks.

Each function builds a request record from its keywords and passes it to `commands/`. `separate` documents the shared
keywords. `rpca_cli.__getattr__` wraps the functions so that their messages name keywords instead of flags.
"""

from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from rpca_cli import defaults
from rpca_cli.arrays import Array
from rpca_cli.commands.events.request import EventsRequest
from rpca_cli.commands.events.run import detect_events
from rpca_cli.commands.separate import separate_files
from rpca_cli.commands.separate_frames import Separation, SubtractorState, separate_array
from rpca_cli.core.settings import SolverSettings
from rpca_cli.io.selection import FrameSelection
from rpca_cli.options import EventOptions, MaskOptions, ModelOptions, PathName, PathNames, RegionSpec, SetupOptions
from rpca_cli.pipeline.outputs.request import RenderRequest, parse_object_ids, parse_output_names
from rpca_cli.python_messages import with_keyword_messages
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report


def separate(
    inputs: PathNames,
    output: PathName | None = None,
    *,
    write: str | Sequence[str] | None = defaults.WRITE,
    format: str | None = None,
    soft: bool = False,
    no_sound: bool = False,
    keep_location: bool = False,
    keep: int | str | Sequence[int] | None = None,
    remove: int | str | Sequence[int] | None = None,
    overwrite: bool = False,
    sensitivity: float = MaskOptions.sensitivity,
    shadows: bool = MaskOptions.shadows,
    min_area: int = MaskOptions.min_area,
    max_area: int | None = None,
    detail: int = MaskOptions.detail,
    ignore: PathName | None = None,
    region: RegionSpec | None = None,
    background: PathName | None = None,
    stabilize: str = SetupOptions.stabilize,
    activity: bool = False,
    objects: int | None = None,
    refine: bool = False,
    refine_model: str = defaults.REFINE_MODEL,
    classes: str | Sequence[str] | None = None,
    detector_model: str = ModelOptions.detector_model,
    device: str = ModelOptions.device,
    live: bool = False,
    start: int | str = defaults.START,
    end: int | str | None = None,
    every: int = defaults.EVERY,
    scale: float = defaults.SCALE,
    gray: bool = False,
    allow_damaged: bool = False,
    join: bool = False,
    fps: float | str | None = None,
    dataset: str | None = None,
    jobs: int = defaults.JOBS,
    skip_existing: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    exact: bool = False,
    formulation: str = defaults.FORMULATION,
    lam: float | None = None,
    delta: float | None = None,
    epsilon: float | None = None,
    rank: int | None = None,
    energy: float | None = None,
    tau: float | None = None,
    lambda_l: float | None = None,
    lambda_s: float | None = None,
    loss: str = defaults.LOSS,
    huber_delta: float | None = None,
    sparse_sign: str = defaults.SPARSE_SIGN,
    nonnegative: bool = False,
    solver: str = defaults.SOLVER,
    tol: float = defaults.TOL,
    max_iter: int | None = None,
    progress: Progress | None = None,
) -> Report | list[Report]:
    """Separate videos or image stacks into background and foreground by robust PCA, as ``rpca separate`` does.

    Parameters
    ----------
    inputs
        A video, a directory or glob of images, a TIFF, .npy or HDF5 stack, or a list of these. Still images form one
        stack. Several videos, directories or stacks form a batch, as does a directory of videos or stacks.
    output
        The output directory, by default ``<input stem>_rpca``. A batch gets one subdirectory per input.
        "-" streams one video to standard output.
    write
        The outputs, as a list or a comma-separated string: any of "background", "foreground", "sparse", "mask",
        "cutout", "removed", "compare", "boxes", "plate" and "panorama", and with `activity` also "dff".
    format
        "mp4", "mkv" (lossless), "mov" (ProRes), "webm" (VP9), "png", "jpg", "tif" or "npy". The default depends on
        the input's format.
    soft
        Estimate an alpha matte for "mask", "foreground" and "cutout", with fractional alpha on hair and blurred
        edges, and remove the background color from those pixels. Otherwise alpha is 0 or 255.
    no_sound
        Omit the input's audio from the output videos.
    keep_location
        Copy a still's GPS tags to its PNG and JPEG outputs. By default they are omitted.
    keep
        The track IDs, as "boxes" and `events` give them, of the only objects in "mask", "foreground" and "cutout",
        and of those that stay in "removed" with their shadows.
    remove
        The track IDs of the only objects that "removed" patches out. It excludes `keep`.
    overwrite
        Replace an existing result after the new one is complete.
    sensitivity
        Higher values detect lower-contrast objects. Try 0.5 to 2.
    shadows
        Classify cast shadows as foreground.
    min_area, max_area
        Discard objects whose area in pixels is outside this range.
    detail
        Multiply the mask resolution by this factor, to detect tiny objects in large frames.
    ignore
        Path of an exclusion mask, whose white pixels are never foreground.
    region
        The region of interest, in pixels of the input as displayed: (x, y, width, height) or a polygon's vertices,
        as numbers or a comma-separated string, or a list of such regions.
    background
        Path of an image of the empty scene, whose illumination may differ. It allows detecting stationary objects.
    stabilize
        Whether to compensate for camera shake and motion: "auto", "on" or "off".
    activity
        For fluorescence imaging: extract transients over a slowly varying baseline, at their full amplitude, instead
        of objects. `write` then defaults to "background", "sparse" and "dff", which is ΔF/F in float32.
    objects
        The exact number of objects in every frame, as in an arena. Tracking then assigns exactly that many IDs, each
        present in every frame.
    refine
        Complete the mask of each tracked object with a pretrained video segmentation model, and exclude those masks
        from the background's fit. It needs the extra ``models``, and is slow on a CPU.
    refine_model
        The SAM 2 model for `refine`: a Hugging Face model id, or a directory.
    classes
        Label each track with a pretrained detector, and treat only tracks of these classes as objects: names such
        as "person,car", or "all". A track whose class is in doubt is kept. It needs the extra ``models``.
    detector_model
        The detector for `classes`: a Hugging Face model id, or a directory.
    device
        Where pretrained models run: "auto", "cpu", "cuda" or "mps".
    live
        Process in a single pass with low latency, for an unbounded stream. Ctrl-C then stops the run, keeps the
        completed output, and sets `interrupted` in the report.
    start, end, every
        The frames to read, as in ``frames[start:end:every]``. `start` and `end` may also be times relative to the
        first frame, which contain a colon, such as "0:30" or "1:02:03.5".
    scale
        Downscale the frames by this factor, which is at most 1.
    gray
        Convert the frames to grayscale.
    allow_damaged
        Continue with the frames that can be decoded, and report the lost ones.
    join
        Concatenate the inputs, or the files of a directory, in natural sort order as one recording.
    fps
        The frame rate, which overrides the input's timestamps: a number, or a ratio such as "30000/1001".
    dataset
        The dataset to read from an HDF5 file that contains several.
    jobs
        The number of batch inputs to process in parallel. They divide `threads` and `memory` among them.
    skip_existing
        Skip inputs that already have a complete result.
    threads
        The number of threads. The default is one per core.
    memory
        The memory limit in bytes, or a size such as "4G". The default is 60% of the available memory.
    scheduler
        The address of a Dask scheduler, or "local" to start a cluster on this machine.
    exact
        Solve the convex problem on every pixel of every frame, without refinement.
    formulation, lam, delta, epsilon, rank, energy, tau, lambda_l, lambda_s
        The convex problem, in the input's units. See `decompose`.
    loss, huber_delta, sparse_sign, nonnegative, solver, tol, max_iter
        The problem's variants and the solver's settings. See `decompose`.
    progress
        Receives progress updates and messages. By default nothing is printed.

    Returns
    -------
    dict or list of dict
        The content of report.json, whose `warnings` here name keywords instead of flags. A batch returns a list, in
        which a failed input has the `status` "failed".

    Raises
    ------
    UsageError
        If an option is invalid, or options are incompatible.
    InputError
        If a single input cannot be read, or its result cannot be written.
    """
    request = RenderRequest(
        masks=MaskOptions(
            sensitivity=sensitivity, min_area=min_area, max_area=max_area, shadows=shadows, detail=detail
        ),
        setup=SetupOptions(
            region=region,
            ignore=_to_path(ignore),
            background=_to_path(background),
            stabilize=stabilize,
            objects=objects,
        ),
        models=ModelOptions(classes=classes, detector_model=detector_model, device=device),
        settings=SolverSettings(
            formulation=formulation,
            lam=lam,
            delta=delta,
            epsilon=epsilon,
            rank=rank,
            energy=energy,
            tau=tau,
            lambda_l=lambda_l,
            lambda_s=lambda_s,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            loss=loss,
            huber_delta=huber_delta,
            sparse_sign=sparse_sign,
            nonnegative=nonnegative,
        ),
        selection=FrameSelection(
            start=start,
            end=end,
            every=every,
            scale=scale,
            gray=gray,
            allow_damaged=allow_damaged,
            fps=fps,
            dataset=dataset,
        ),
        join=join,
        output=output,
        overwrite=overwrite,
        live=live,
        exact=exact,
        activity=activity,
        soft=soft,
        refine=refine,
        refine_model=refine_model,
        jobs=jobs,
        skip_existing=skip_existing,
        threads=threads,
        memory=memory,
        scheduler=scheduler,
        write=parse_output_names(write, activity),
        format=format,
        no_sound=no_sound,
        keep_location=keep_location,
        keep=parse_object_ids("keep", keep),
        remove=parse_object_ids("remove", remove),
    )
    return separate_files(inputs, request, progress or Progress()).get_result()


def events(
    inputs: PathNames,
    output: PathName | None = None,
    *,
    min_duration: float = EventOptions.min_duration,
    merge: float = EventOptions.merge,
    pad: float = EventOptions.pad,
    linger: float = EventOptions.linger,
    line: RegionSpec | None = None,
    interval: float | str | None = None,
    export: str | Sequence[str] | None = None,
    clips: bool = False,
    overwrite: bool = False,
    sensitivity: float = MaskOptions.sensitivity,
    shadows: bool = MaskOptions.shadows,
    min_area: int = MaskOptions.min_area,
    max_area: int | None = None,
    detail: int = MaskOptions.detail,
    ignore: PathName | None = None,
    background: PathName | None = None,
    region: RegionSpec | None = None,
    stabilize: str = SetupOptions.stabilize,
    objects: int | None = None,
    classes: str | Sequence[str] | None = None,
    detector_model: str = ModelOptions.detector_model,
    device: str = ModelOptions.device,
    live: bool = False,
    start: int | str = defaults.START,
    end: int | str | None = None,
    every: int = defaults.EVERY,
    scale: float = defaults.SCALE,
    gray: bool = False,
    allow_damaged: bool = False,
    join: bool = False,
    fps: float | str | None = None,
    dataset: str | None = None,
    jobs: int = defaults.JOBS,
    skip_existing: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Report | list[Report]:
    """Detect motion events and track the moving objects, as ``rpca events`` does.

    Parameters
    ----------
    inputs
        As for `separate`. Several videos, directories or stacks form a batch.
    output
        The directory for the tables and review.html, by default ``<input stem>_rpca``. A batch gets one subdirectory
        per input, and a combined events.csv and review.html. "-" prints a JSON line at the start and end of each
        event and for each line crossing.
    min_duration
        Discard tracks that are shorter than this many seconds, such as insects and rain.
    merge
        Merge events that are separated by fewer than this many seconds.
    pad
        Extend each event by this many seconds at both ends.
    linger
        End an event when its objects have been stationary for this many seconds.
    line
        A counting line, whose crossings are listed in crossings.csv and totaled in the report: (x1, y1, x2, y2) or
        two points, as numbers or a comma-separated string, or a list of such lines.
    interval
        Write ``counts.csv``, with the crossings in each interval: seconds, or text such as "30s", "15m" or "1h".
        A line given as text may have a name, as in "gate=0,120,352,120".
    export
        "mot" for ``mot.txt`` in MOTChallenge's format, "coco" for ``coco/`` with instance masks and frames, or both.
    clips
        Extract each event from the input into ``clips/``, with its audio.
    sensitivity, shadows, min_area, max_area, detail, ignore, background, region, stabilize, objects
        Foreground detection and the object count. See `separate`.
    classes, detector_model, device
        Label each track, and keep only those of some classes. See `separate`.
    live, start, end, every, scale, gray, allow_damaged, join, fps, dataset
        Input options. See `separate`. Frame indices, times and coordinates always refer to the original input.
    overwrite, jobs, skip_existing, threads, memory, scheduler, progress
        Execution options. See `separate`.

    Returns
    -------
    dict or list of dict
        The report, or a list of reports for a batch. See `separate`, which also lists the exceptions.
    """
    request = EventsRequest(
        masks=MaskOptions(
            sensitivity=sensitivity, min_area=min_area, max_area=max_area, shadows=shadows, detail=detail
        ),
        setup=SetupOptions(
            region=region,
            ignore=_to_path(ignore),
            background=_to_path(background),
            stabilize=stabilize,
            objects=objects,
        ),
        models=ModelOptions(classes=classes, detector_model=detector_model, device=device),
        selection=FrameSelection(
            start=start,
            end=end,
            every=every,
            scale=scale,
            gray=gray,
            allow_damaged=allow_damaged,
            fps=fps,
            dataset=dataset,
        ),
        events=EventOptions(min_duration=min_duration, merge=merge, pad=pad, linger=linger),
        join=join,
        output=output,
        overwrite=overwrite,
        live=live,
        jobs=jobs,
        skip_existing=skip_existing,
        threads=threads,
        memory=memory,
        scheduler=scheduler,
        line=line,
        interval=interval,
        export=export,
        clips=clips,
    )
    return detect_events(inputs, request, progress or Progress()).get_result()


def separate_frames(
    frames: ArrayLike,
    *,
    sensitivity: float = MaskOptions.sensitivity,
    shadows: bool = MaskOptions.shadows,
    min_area: int = MaskOptions.min_area,
    max_area: int | None = None,
    detail: int = MaskOptions.detail,
    soft: bool = False,
    background: ArrayLike | None = None,
    stabilize: str = SetupOptions.stabilize,
    activity: bool = False,
    formulation: str = defaults.FORMULATION,
    lam: float | None = None,
    rank: int | None = None,
    threads: int | None = None,
) -> Separation:
    """Separate an in-memory array of frames into background and foreground, as `separate` does for a file.

    Parameters
    ----------
    frames
        A (T, H, W) or (T, H, W, 3) array of any real dtype, with NaN for missing values.
    background
        An image of the empty scene, with the shape of one frame.
    soft
        Return an alpha matte as the mask, with fractional foreground coverage on hair and blurred edges.
    sensitivity, shadows, min_area, max_area, detail, stabilize, activity, formulation, lam, rank, threads
        See `separate`.

    Returns
    -------
    Separation
        `background` has the shape and dtype of `frames`, and `plate` those of one frame. `mask` is (T, H, W) uint8,
        with 255 on the foreground. `report` has the model's fields of report.json; its `warnings` are also issued
        through the `warnings` module. With `activity`, `sparse` and `dff` are float32 with the shape of `frames`,
        and `shifts` is the (T, 2) corrected motion in x and y, unless `stabilize` is "off". Otherwise they are None.

    Raises
    ------
    UsageError
        If an option is invalid.
    InputError
        If `frames` is not a stack of images.
    """
    request = RenderRequest(
        masks=MaskOptions(
            sensitivity=sensitivity, min_area=min_area, max_area=max_area, shadows=shadows, detail=detail
        ),
        setup=SetupOptions(stabilize=stabilize),
        settings=SolverSettings(formulation=formulation, lam=lam, rank=rank),
        soft=soft,
        activity=activity,
        threads=threads,
    )
    return separate_array(frames, request, background)


class Subtractor:
    """A frame-by-frame background subtractor that can replace ``cv2.createBackgroundSubtractorMOG2()``.

    It uses the online model of ``rpca separate --live``. The channel order may be BGR or RGB.

    Parameters
    ----------
    background
        An image of the empty scene, with the shape of one frame.
    soft
        Return an alpha matte as the mask, with fractional foreground coverage on hair and blurred edges.
    sensitivity, shadows, min_area, max_area, detail, stabilize
        See `separate`.
    """

    @with_keyword_messages
    def __init__(
        self,
        *,
        sensitivity: float = MaskOptions.sensitivity,
        shadows: bool = MaskOptions.shadows,
        min_area: int = MaskOptions.min_area,
        max_area: int | None = None,
        detail: int = MaskOptions.detail,
        soft: bool = False,
        background: ArrayLike | None = None,
        stabilize: str = SetupOptions.stabilize,
    ) -> None:
        masks = MaskOptions(
            sensitivity=sensitivity, min_area=min_area, max_area=max_area, shadows=shadows, detail=detail
        )
        request = RenderRequest(masks=masks, setup=SetupOptions(stabilize=stabilize), soft=soft)
        self._state = SubtractorState(request, background)

    @with_keyword_messages
    def apply(self, frame: ArrayLike) -> Array:
        """Return the (H, W) uint8 mask, with 255 on the foreground, of the next (H, W) or (H, W, 3) `frame`."""
        return self._state.compute_mask(frame)

    @property
    def background(self) -> Array | None:
        """The background of the last frame, with that frame's shape and dtype, or None before the first frame."""
        return self._state.get_background()


def _to_path(name: PathName | None) -> Path | None:
    return Path(name) if name else None
