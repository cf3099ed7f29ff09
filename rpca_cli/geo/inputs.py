"""Discovery of rasters, cubes and masks from paths, directories and glob patterns."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.geo.assembly import assemble_series
from rpca_cli.geo.cloud_mask import CloudMaskOptions
from rpca_cli.geo.cubes.reader import is_cube, read_cube_scenes
from rpca_cli.geo.products import compile_token, find_mask_type
from rpca_cli.geo.rasters.gdal import DRIVERS
from rpca_cli.geo.rasters.reader import is_quality_file, read_image_scenes, read_mask_scenes, select_image_files
from rpca_cli.geo.series import GeoScene, SceneSeries
from rpca_cli.io.readers.discovery import expand_glob, is_glob_pattern
from rpca_cli.io.readers.filenames import is_system_file, natural_sort_key
from rpca_cli.io.validation import format_error, require_file

_SIDECAR_SUFFIXES = {".xml", ".json", ".txt", ".md", ".csv", ".ovr", ".msk", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}


def open_series(
    names: Sequence[str | Path],
    bands: Sequence[str] = (),
    mask: str | Path | None = None,
    mask_options: CloudMaskOptions | None = None,
) -> SceneSeries:
    """Open the files, directories or glob patterns in `names` as a series, from their headers.

    `bands` is the value of --bands. `mask` is tried as a path or pattern, then as a token in the names of input files,
    then as the name or number of a band. If it is None, input files of an implicit `MaskType` are the masks.
    """
    paths = _find_files(names)
    if not paths:
        raise InputError(f"{names[0]}: no images found; check the paths")
    mask_band = mask if isinstance(mask, str) and re.fullmatch(r"\w+", mask) and not os.path.lexists(mask) else None
    if mask is None:
        mask_paths = [path for path in paths if (mask_type := find_mask_type(path.stem)) and mask_type.is_implicit]
    elif mask_band is None:
        mask_paths = _find_masks(mask)
    else:
        mask_paths = [path for path in paths if not mask_band.isdigit() and compile_token(mask_band).search(path.stem)]
    if set(paths) <= set(mask_paths):  # The masks are bands of the image files.
        mask_paths = []
    paths = [path for path in paths if path not in mask_paths]
    root = _get_common_directory(paths)
    relative_paths = [path.relative_to(root) for path in paths]
    image_paths = [root / name for name in select_image_files(relative_paths, bands)]
    warnings: list[str] = []
    if any(map(is_cube, image_paths)):
        scenes = _open_cube_scenes(image_paths, root)
    else:
        scenes, warnings = read_image_scenes(image_paths, root, bands)
    input_path = image_paths[0] if len(image_paths) == 1 else _get_common_directory(image_paths)
    if not all(Path(name).is_absolute() for name in names):  # The report must not disclose the working directory.
        input_path = Path(os.path.relpath(input_path))
    mask_source = _open_mask_scenes(mask_paths, scenes) or mask_band
    series = assemble_series(input_path, scenes, bands, mask_source, mask_options or CloudMaskOptions())
    if not any(scene.mask for scene in series.scenes):
        if mask is not None and mask_band is None:
            raise InputError(f"{mask}: contains the images, but no file or band with a mask name; correct --mask")
        unused_masks = (name for name in relative_paths if is_quality_file(name) and root / name not in image_paths)
        if mask is None and (example := next(unused_masks, None)):
            warnings.append(f"{example} and similar files appear to be masks; pass them as --mask to use them")
    return replace(series, warnings=(*warnings, *series.warnings))


def _find_files(names: Sequence[str | Path]) -> list[Path]:
    """Expand `names` to unique absolute paths, in natural sort order.

    A directory expands to its rasters, recursively if it directly contains fewer than two. Its cubes are used only if
    it has no rasters.
    """
    unique_paths: set[Path] = set()
    for name in names:
        if "://" in str(name) and not os.path.lexists(name):
            raise InputError(f"{name}: only local files are read; download it first")
        matches = expand_glob(Path(name))
        if is_glob_pattern(matches[0]):
            raise InputError(f"{name}: no such file, and no file matches it as a pattern; check the name")
        paths = [path for match in matches for path in _expand_path(match)]
        if not paths and len(names) == 1:
            raise InputError(f"{name}: contains no GeoTIFF, JPEG 2000, PNG, JPEG, NetCDF or Zarr; check the path")
        unique_paths.update(Path(os.path.abspath(path)) for path in paths)  # noqa: PTH100 - do not resolve symlinks.
    return sorted(unique_paths, key=natural_sort_key)


def _get_common_directory(paths: Sequence[Path]) -> Path:
    return Path(os.path.commonpath([path.parent for path in paths]))


def _expand_path(path: Path) -> list[Path]:
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir can raise OSError.
        if is_cube(path):
            return [path]
        files, directories = _list_directory(path)
        files = files if len(_filter_rasters(files)) > 1 else _walk_directories(path, files, directories)
        return _filter_rasters(files) or files
    if is_system_file(path) or path.suffix.lower() in _SIDECAR_SUFFIXES:
        return []
    require_file(path)
    return [path]


def _filter_rasters(files: list[Path]) -> list[Path]:
    return [path for path in files if not is_cube(path)]


def _walk_directories(root: Path, files: list[Path], directories: list[Path]) -> list[Path]:
    visited = {root.resolve()}
    while directories:
        directory = directories.pop()
        if directory.resolve() not in visited:
            visited.add(directory.resolve())
            child_files, subdirectories = _list_directory(directory)
            files, directories = files + child_files, directories + subdirectories
    return files


def _list_directory(directory: Path) -> tuple[list[Path], list[Path]]:
    """Return the rasters and cubes in `directory`, and its subdirectories other than rpca results."""
    try:
        entries = [path for path in directory.iterdir() if not path.name.startswith(".")]
        subdirectories = [path for path in entries if path.is_dir() and not is_cube(path)]
        files = [path for path in entries if path.suffix.lower() in DRIVERS or is_cube(path)]
        files = [path for path in files if path not in subdirectories]
        return files, [path for path in subdirectories if not _is_output_directory(path)]
    except OSError as error:
        raise InputError(f"{directory}: {format_error(error)}; check its permissions") from error


def _is_output_directory(directory: Path) -> bool:
    return (directory / "report.json").exists() and (directory / "preview.png").exists()


def _find_masks(name: str | Path) -> list[Path]:
    """Return the mask files in the directory or glob pattern `name`, which may also contain the images."""
    paths = _find_files([name])
    root = _get_common_directory(paths)
    mask_paths = [path for path in paths if find_mask_type(path.stem)]
    return mask_paths or [path for path in paths if is_quality_file(path.relative_to(root))] or paths


def _open_mask_scenes(paths: Sequence[Path], image_scenes: Sequence[GeoScene]) -> list[GeoScene]:
    if not paths:
        return []
    root = _get_common_directory(paths)
    if any(map(is_cube, paths)):
        return _open_cube_scenes(paths, root)
    return read_mask_scenes(paths, root, None if image_scenes[0].time_step is None else len(image_scenes))


def _open_cube_scenes(paths: Sequence[Path], root: Path) -> list[GeoScene]:
    if raster := next((path for path in paths if not is_cube(path)), None):
        raise InputError(f"{raster}: rasters and cubes cannot be mixed; pass only one of the two types")
    return read_cube_scenes(paths, root)
