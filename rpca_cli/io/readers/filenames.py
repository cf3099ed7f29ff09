"""File name conventions: file types by suffix, natural sort order, and channel and slice labels in names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import PlaneLayout

_TIFF_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8"}
_HEIC_SUFFIXES = {".heic", ".heif", ".hif"}
_NETPBM_SUFFIXES = {".ppm", ".pgm", ".pbm", ".pnm"}
_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".webp", ".tga", *_NETPBM_SUFFIXES, *_HEIC_SUFFIXES}
_VIDEO_SUFFIX_PATTERN = re.compile(
    r"\.(mp4|m4v|mov|3gp|mkv|webm|avi|ts|mts|m2ts?|mpe?g|vob|mod|flv|f4v|wmv|asf|ogv|mxf|nut|dv|rm|wtv|dav"
    r"|ivf|y4m|ser|cine|apng|h?26[3-6]|hevc|vvc|m[12]v|obu|mjpe?g)"
)
_HDF5_SUFFIXES = {".h5", ".hdf5", ".hdf", ".he5", ".nwb"}
_SIDECAR_SUFFIXES = {".txt", ".json", ".xml", ".xmp", ".csv", ".md", ".log", ".yaml", ".yml", ".srt", ".thm"}
_SYSTEM_FILE_NAMES = {"thumbs.db", "desktop.ini", ".ds_store"}
_FLUOROPHORE_PATTERN = "red|green|blue|dapi|hoechst|[egcyr]?[gcyr]fp|fitc|tritc|cy[357]|mcherry|tdtomato|gcamp"
_EXPLICIT_CHANNEL_PATTERN = r"(?:channel|chan|ch)[ _-]?\d{1,3}|(?:channel|chan)[ _-]?[a-d](?![a-z])"
# (axis, pattern, is_explicit). A label may follow a digit. A label that is not explicit may be part of a word or a
# serial number, so it counts only if the rest of the name recurs with different label values.
_AXIS_LABEL_PATTERNS = (
    ("Z", r"z\d{1,4}", False),
    ("C", _EXPLICIT_CHANNEL_PATTERN, True),
    ("C", r"c\d{1,3}", False),
    ("C", r"w\d(?:[a-z][a-z0-9 -]*)?", False),
    ("C", rf"(?:{_FLUOROPHORE_PATTERN})(?![a-z])", False),
)


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in _TIFF_SUFFIXES


def is_heic(path: Path) -> bool:
    return path.suffix.lower() in _HEIC_SUFFIXES


def is_image(path: Path) -> bool:
    return is_tiff(path) or path.suffix.lower() in _IMAGE_SUFFIXES


def is_video(path: Path) -> bool:
    """Return whether `path` has a video suffix. For directory scans: a video named explicitly may have any suffix."""
    return bool(_VIDEO_SUFFIX_PATTERN.fullmatch(path.suffix.lower()))


def is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in _HDF5_SUFFIXES


def is_array_file(path: Path) -> bool:
    return is_hdf5(path) or path.suffix.lower() == ".npy"


def is_ome_companion(path: Path) -> bool:
    """Return whether `path` is an OME companion file, which holds the header of a multi-file dataset."""
    return path.name.lower().endswith(".companion.ome")


def is_sidecar(path: Path) -> bool:
    return path.suffix.lower() in _SIDECAR_SUFFIXES


def is_system_file(path: Path) -> bool:
    """Return whether `path` is a file manager's metadata file, such as Thumbs.db or .DS_Store."""
    return path.name.startswith("._") or path.name.lower() in _SYSTEM_FILE_NAMES


def natural_sort_key(path: Path) -> tuple[list[str | int], str]:
    """Return a case-insensitive sort key that orders frame2 before frame10."""
    parts = re.split(r"(\d+)", str(path.parent / path.stem).casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], str(path)


def group_plane_files(files: Sequence[Path], min_time_points: int) -> tuple[PlaneLayout, list[list[Path]]]:
    """Group `files` into frames by the channel and slice labels in their names, as in cells_t001_z02_Ch1.tif.

    `files` are in natural order. A label is ignored if it would leave fewer than `min_time_points` frames. Return the
    plane layout and, for each time point, one file per plane.
    """
    names = [str(path.parent / path.stem).casefold() for path in files]
    labels_by_axis: dict[str, list[str]] = {}
    for axis, pattern, is_explicit in _AXIS_LABEL_PATTERNS:
        if axis not in labels_by_axis and (split := _extract_axis_labels(names, pattern, is_explicit, min_time_points)):
            labels_by_axis[axis], names = split
    if not labels_by_axis:
        return PlaneLayout(), [[path] for path in files]

    paths_by_plane: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path, *labels in zip(files, *labels_by_axis.values(), strict=True):
        paths_by_plane[tuple(labels)].append(path)
    axis_labels = [sorted(set(labels), key=_label_sort_key) for labels in labels_by_axis.values()]
    counts = {key: len(paths_by_plane[key]) for key in product(*axis_labels)}
    min_key, max_key = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
    if counts[min_key] != counts[max_key]:
        raise InputError(
            f"{files[0].parent}: the file names assign {counts[max_key]} files to {' '.join(max_key)} but"
            f" {counts[min_key]} to {' '.join(min_key)}; add the missing files, or select one channel with a glob"
        )
    layout = PlaneLayout("".join(labels_by_axis), tuple(map(len, axis_labels)))
    return layout, [list(paths) for paths in zip(*(paths_by_plane[key] for key in counts), strict=True)]


def _extract_axis_labels(
    names: list[str], pattern: str, is_explicit: bool, min_time_points: int
) -> tuple[list[str], list[str]] | None:
    """Return the last match of `pattern` in each name, and the names without it. Return None if it is not an axis."""
    label_regex = re.compile(rf"(.*)(?<![a-z])({pattern})(?!\d)(.*)", re.DOTALL)
    matches = [match for name in names if (match := label_regex.fullmatch(name))]
    if len(matches) < len(names):
        return None
    labels, remainders = [match[2] for match in matches], [f"{match[1]}*{match[3]}" for match in matches]
    label_count, time_point_count = len(set(labels)), len(set(remainders))
    # The ratio is about 1/2 for two channels, and 1 for a serial number.
    is_axis = time_point_count <= len(names) * 2 / 3 or (is_explicit and len(names) >= 2 * label_count)
    return (labels, remainders) if is_axis and label_count >= 2 and time_point_count >= min_time_points else None


def _label_sort_key(label: str) -> tuple[int, str]:
    match = re.search(r"\d+", label)
    return int(match[0]) if match else 0, label
