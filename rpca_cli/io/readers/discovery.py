"""Input discovery: grouping of command-line paths into image sequences, batches and joined recordings."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers import filenames
from rpca_cli.io.readers.filenames import is_image, is_sidecar, is_system_file, is_tiff, is_video, natural_sort_key
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import format_error, wrap_parse_errors

_TIFF_PROBE_COUNT = 8  # TIFFs sampled to detect stacks in a directory, which may hold thousands of images.


def group_inputs(names: Sequence[str | Path], join: bool = False) -> list[InputSpec]:
    """Group `names` into inputs: one per video, stack or image directory, then one for all individual images.

    A directory of videos or stacks expands to its files. With `join`, all names form one input. An invalid name is
    kept, so that only its own input fails when opened.
    """
    if join and names and list(names) != ["-"]:
        return [_make_joined_input(names)]
    inputs: list[InputSpec] = []
    image_paths: list[Path] = []
    for name in names:
        if name == "-":
            inputs.append(InputSpec("standard input", "stdin", ()))
            continue
        if isinstance(name, str) and is_url(name):
            inputs.append(InputSpec(name, Path(name).stem, (Path(name),)))
            continue
        for path in expand_glob(Path(name)):
            if is_single_image(path):
                image_paths.append(path)
            elif recordings := _list_recordings(path):
                inputs += [replace(_make_single_input(recording), is_batch_member=True) for recording in recordings]
            elif not is_system_file(path):
                inputs.append(_make_single_input(path))
    if image_paths:  # A pattern such as frames/* also matches sidecar files.
        inputs = [input_spec for input_spec in inputs if not input_spec.paths or not is_sidecar(input_spec.paths[0])]
        inputs.append(_make_multi_file_input(image_paths))
    return inputs or [_make_single_input(Path(name)) for name in names]


def is_batch(inputs: Sequence[InputSpec]) -> bool:
    """Return whether each of `inputs` gets its own subdirectory of the output directory."""
    return len(inputs) > 1 or any(input_spec.is_batch_member for input_spec in inputs)


def is_url(name: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name) is not None and not os.path.lexists(name)


def is_directory(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises on a name that it cannot look up)


def is_glob_pattern(path: Path) -> bool:
    """Return whether `path` contains glob wildcards and does not exist as a literal name."""
    return glob.has_magic(str(path)) and not os.path.lexists(path)


def expand_glob(path: Path) -> list[Path]:
    """Return the matches of `path` in natural order without system files, or `[path]` if there are none."""
    if not is_glob_pattern(path):
        return [path]
    root = next((parent for parent in path.parents if os.path.lexists(parent)), Path())
    matched_names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    matches = (root / name for name in matched_names)
    return sorted((match for match in matches if not is_system_file(match)), key=natural_sort_key) or [path]


def list_files(directory: Path) -> list[Path]:
    """Return the non-hidden files of `directory` in natural order."""
    try:
        files = [path for path in directory.iterdir() if not path.name.startswith(".") and not path.is_dir()]
    except OSError as error:
        raise InputError(f"{directory}: {format_error(error)}; check its permissions") from error
    return sorted(files, key=natural_sort_key)


def filter_images(files: Sequence[Path]) -> list[Path]:
    """Return the images among `files`, or the GIFs if there are no other images."""
    return [path for path in files if is_image(path)] or [p for p in files if p.suffix.lower() == ".gif"]


def is_single_image(path: Path) -> bool:
    """Return whether `path` is an image file and not a TIFF stack. An unreadable TIFF counts as an image."""
    if not is_image(path) or is_system_file(path) or is_glob_pattern(path) or is_directory(path):
        return False
    if not is_tiff(path):
        return True
    from rpca_cli.io.readers.tiff.pages import is_stack, open_tiff

    try:
        with open_tiff(path) as tiff, wrap_parse_errors(path, "a TIFF"):
            return not is_stack(tiff)
    except InputError:
        return True


def _list_recordings(directory: Path) -> list[Path]:
    try:
        return _filter_recordings(list_files(directory)) if is_directory(directory) else []
    except InputError:
        return []


def _filter_recordings(files: Sequence[Path]) -> list[Path]:
    """Return the videos and stacks among `files`, or nothing if images outnumber them.

    An image with the same stem as a recording is its thumbnail, and is not counted.
    """
    images = filter_images(files)
    recordings = {path for path in files if is_video(path) or filenames.is_array_file(path)}
    tiffs = [path for path in images if is_tiff(path)]
    if not all(map(is_single_image, tiffs[:: max(1, len(tiffs) // _TIFF_PROBE_COUNT)])):
        recordings |= {path for path in tiffs if not is_single_image(path)}
    if images and not is_image(images[0]):  # GIFs
        from rpca_cli.io.readers.images import is_animated

        if is_animated(images[0]):
            recordings |= set(images)
    stems = {path.stem for path in recordings}
    # In a Live Photo, the HEIC image is the input and the video of the same name is ignored.
    if live_photo_stems := {path.stem for path in images if filenames.is_heic(path)} & stems:
        recordings = {path for path in recordings if path.stem not in live_photo_stems}
        stems -= live_photo_stems
    image_count = sum(path.stem not in stems for path in images)
    return sorted(recordings, key=natural_sort_key) if image_count <= len(recordings) else []


def _make_joined_input(names: Sequence[str | Path]) -> InputSpec:
    """Return the single input that --join makes of `names`."""
    if "-" in names:
        raise UsageError("standard input cannot be joined to files; pipe all the parts, or name them all")
    paths: list[Path] = []
    for name in names:
        matches = expand_glob(Path(name))
        file_matches = [path for path in matches if not is_directory(path) and not is_system_file(path)]
        for directory in filter(is_directory, matches):
            files = list_files(directory)
            part_paths = _filter_recordings(files) or filter_images(files)
            # The last part may have a single page, and the OME header may be a companion file.
            if part_paths and is_tiff(part_paths[0]):
                part_paths = [path for path in files if is_tiff(path) or filenames.is_ome_companion(path)]
            paths += part_paths or [directory]
        paths += file_matches
    # A pattern such as parts/* also matches sidecar files and thumbnails.
    video_stems = {path.with_suffix("") for path in paths if is_video(path)}
    paths = [p for p in paths if not (is_sidecar(p) or (is_image(p) and p.with_suffix("") in video_stems))] or paths
    joined_input = _make_multi_file_input(list(dict.fromkeys(paths)) or [Path(names[0])])
    if len(names) == 1 and is_directory(Path(names[0])):
        return replace(_make_single_input(Path(names[0])), paths=joined_input.paths)
    return joined_input


def _make_single_input(path: Path) -> InputSpec:
    absolute_path = Path(os.path.abspath(path))  # noqa: PTH100 (does not resolve symlinks)
    stem = absolute_path.name if is_directory(path) else absolute_path.stem.removesuffix(".ome")
    return InputSpec(str(path), stem or "frames", (path,))


def _make_multi_file_input(files: list[Path]) -> InputSpec:
    """Return one input for `files`, with the name of their common directory as its stem."""
    if len(files) == 1:
        return _make_single_input(files[0])
    files = sorted(files, key=natural_sort_key)
    try:
        directory = Path(os.path.commonpath([path.absolute().parent for path in files]))
    except ValueError:  # The files are on different drives.
        directory = files[0].parent
    return InputSpec(f"{files[0]} and {len(files) - 1} more", _make_single_input(directory).stem, tuple(files))
