"""Reader selection: open an `InputSpec` as a `Source`. Each format's library is imported lazily."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.geometry import PlaneLayout
from rpca_cli.io.readers.array_files import NpySource
from rpca_cli.io.readers.discovery import (
    filter_images,
    is_directory,
    is_glob_pattern,
    is_single_image,
    is_url,
    list_files,
)
from rpca_cli.io.readers.filenames import is_array_file, is_hdf5, is_image, is_ome_companion, is_tiff, is_video
from rpca_cli.io.readers.multi_file import MultiFileStackSource
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec, Source
from rpca_cli.io.validation import CorruptDataError


def open_source(input_spec: InputSpec, selection: FrameSelection, threads: int = 0) -> Source:
    """Open an input and validate its first frame. `threads` is for video decoding, and 0 means all cores."""
    if is_url(input_spec.label):
        raise InputError(
            f"{input_spec.label}: is a URL, and only files and pipes are read; use"
            " `ffmpeg -i URL -c copy -f matroska - | rpca COMMAND -`, with --live for a camera"
        )
    paths, videos = list(input_spec.paths), []
    if len(paths) == 1 and is_directory(paths[0]):
        files = list_files(paths[0])
        paths, videos = filter_images(files), list(filter(is_video, files))
    for path in input_spec.paths:
        if is_glob_pattern(path):
            raise InputError(f"{path}: no such file, and no file matches it as a pattern; check the name")
        if is_directory(path) and (not paths or path in paths):
            raise InputError(f"{path}: contains no images, videos or stacks; name a directory that does")
    if selection.dataset is not None and not any(map(is_hdf5, paths)):
        raise UsageError(f"{input_spec.label}: --dataset {selection.dataset} applies only to HDF5 files; omit it")
    with ExitStack() as cleanup:
        source = cleanup.enter_context(_create_source(input_spec, paths, selection, threads))
        if isinstance(source, StackSource):
            source.validate_stack()
        if videos:
            source.add_warning(f"{source.label}: only its images are read; name its videos, such as {videos[0].name}")
        cleanup.pop_all()
    return source


def open_live_source(
    input_spec: InputSpec, selection: FrameSelection, threads: int, stop_event: threading.Event
) -> Source:
    """Open an input for a single pass that ends when `stop_event` is set. A pipe is not spooled to disk."""
    if is_pipe(input_spec):
        from rpca_cli.io.readers.video.source import LiveVideoSource

        source: Source = LiveVideoSource(input_spec, selection, stop_event)
    else:
        source = open_source(input_spec, selection, threads)
    source.is_live, source.stop_event = True, stop_event
    return source


def is_pipe(input_spec: InputSpec) -> bool:
    """Return whether the input is standard input or a single FIFO."""
    try:
        return not input_spec.paths or (len(input_spec.paths) == 1 and input_spec.paths[0].is_fifo())
    except OSError:
        return False


def _create_source(input_spec: InputSpec, paths: Sequence[Path], selection: FrameSelection, threads: int) -> Source:
    if any(map(is_tiff, paths)) and all(is_tiff(path) or is_ome_companion(path) for path in paths):
        return _open_tiffs(input_spec, paths, selection)
    if paths and (is_directory(input_spec.paths[0]) or all(map(is_image, paths)) or _are_static_gifs(paths)):
        from rpca_cli.io.readers.images import ImageSequenceSource, is_animated

        if len(paths) > 1 or not is_animated(paths[0]):
            return ImageSequenceSource(input_spec, paths, selection)
    elif paths and all(map(is_array_file, paths)):
        return _open_stacks(input_spec, selection)
    elif mismatched_paths := [path for path in paths if is_image(path) or is_array_file(path)]:
        raise InputError(f"{mismatched_paths[0]}: differs in file type from the other parts; --join takes one kind")
    from rpca_cli.io.readers.video.source import VideoSource

    return VideoSource(input_spec, selection, threads)


def _are_static_gifs(paths: Sequence[Path]) -> bool:
    if len(paths) == 1 or any(path.suffix.lower() != ".gif" for path in paths):
        return False
    from rpca_cli.io.readers.images import is_animated

    return not is_animated(paths[0])


def _open_tiffs(input_spec: InputSpec, paths: Sequence[Path], selection: FrameSelection) -> Source:
    from rpca_cli.io.readers.images import ImageSequenceSource
    from rpca_cli.io.readers.tiff.dataset import open_tiff_dataset

    files = list(filter(is_tiff, paths))
    is_sequence = is_directory(input_spec.paths[0])
    is_sequence = is_sequence or (len(files) > 1 and all(map(is_single_image, (*files[:2], files[-1]))))
    # In an image sequence, --allow-damaged can skip a corrupt first file.
    with suppress(CorruptDataError) if is_sequence else ExitStack():
        if dataset_source := open_tiff_dataset(input_spec, paths, selection, is_sequence):
            return dataset_source
    if is_sequence:
        return ImageSequenceSource(input_spec, files, selection)
    return _open_stacks(InputSpec(input_spec.label, input_spec.stem, tuple(files)), selection)


def _open_stacks(input_spec: InputSpec, selection: FrameSelection) -> StackSource:
    if len(input_spec.paths) > 1:
        return MultiFileStackSource(input_spec, selection, _open_stack)
    return _open_stack(input_spec, selection)


def _open_stack(input_spec: InputSpec, selection: FrameSelection, layout: PlaneLayout | None = None) -> StackSource:
    if is_tiff(input_spec.paths[0]):
        from rpca_cli.io.readers.tiff.source import TiffSource

        return TiffSource(input_spec, selection, layout)
    if is_hdf5(input_spec.paths[0]):
        from rpca_cli.io.readers.hdf5 import Hdf5Source

        return Hdf5Source(input_spec, selection)
    return NpySource(input_spec, selection)
