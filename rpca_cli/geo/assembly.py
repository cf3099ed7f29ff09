"""Assembly of scenes into a `SceneSeries`: date ordering, pixel alignment checks and the union grid."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from rasterio.windows import union

from rpca_cli.errors import InputError, UsageError
from rpca_cli.geo.band_matching import match_bands
from rpca_cli.geo.cloud_mask import CloudMask, CloudMaskOptions
from rpca_cli.geo.grid import GeoGrid, intersect_windows
from rpca_cli.geo.layer import PlaneSource
from rpca_cli.geo.mask_matching import find_embedded_mask, match_masks
from rpca_cli.geo.products import find_mask_type
from rpca_cli.geo.rasters.gdal import DRIVERS
from rpca_cli.geo.series import MAX_LAYERS, GeoScene, SceneSeries, group_by_band
from rpca_cli.io.readers.filenames import natural_sort_key
from rpca_cli.io.validation import check_size

_MAX_REFERENCE_CANDIDATES = 5  # Several grids are tried, so that a misaligned first file is the one reported.

_NO_MASK = "none"  # The value of --mask that disables an embedded mask band.


def assemble_series(
    input_path: Path,
    scenes: Sequence[GeoScene],
    bands: Sequence[str],
    mask: str | Sequence[GeoScene] | None,
    mask_options: CloudMaskOptions,
) -> SceneSeries:
    """Sort `scenes` by date, match their bands and masks, and return them as a series on the union grid.

    `bands` is the value of --bands. `mask` is the scenes of separate mask files, the name or number of a band, "none",
    or None to detect a mask band by its name. `input_path` identifies the series in messages.
    """
    scenes = _sort_scenes(scenes)
    _check_dates(scenes)
    first_scene = scenes[0]
    if mask is None or (isinstance(mask, str) and mask != _NO_MASK):
        scenes = [replace(scene, mask=find_embedded_mask(scene, mask, mask_options)) for scene in scenes]
    if mask not in (None, _NO_MASK) and isinstance(mask, str) and not any(scene.mask for scene in scenes):
        labels = ", ".join(layer.label for layer in first_scene.layers)
        raise InputError(f"{mask}: no such file, and no band of {first_scene.relative_path} ({labels}); correct --mask")
    scenes, band_names, common_names, warnings = match_bands(scenes, bands)
    if len(scenes) * len(band_names) > MAX_LAYERS:
        raise InputError(
            f"{input_path}: {len(scenes)} scenes x {len(band_names)} bands are over the limit of "
            f"{MAX_LAYERS} layers; select fewer dates or fewer --bands"
        )
    grid = _compute_union_grid(scenes)
    if mask is not None and not isinstance(mask, str):
        pairs = zip(scenes, match_masks(scenes, _sort_scenes(mask), mask_options), strict=True)
        scenes = [replace(scene, mask=match and _align_mask(match, scene)) for scene, match in pairs]
    warnings += _get_date_warnings(scenes)
    if any(scene.mask for scene in scenes):
        if unmasked := [scene.label for scene in scenes if scene.mask is None]:
            warnings.append(f"no mask matches {len(unmasked)} of the scenes: {', '.join(unmasked)}")
        if partial := [scene.label for scene in scenes if _has_partial_mask(scene, grid)]:
            warnings.append(f"the masks only partially cover {len(partial)} of the scenes: {', '.join(partial)}")
    elif mask_options != CloudMaskOptions():
        raise UsageError("--mask-preset, --mask-threshold and --mask-dilate require a mask; pass --mask too")
    elif mask is None:
        unused = [layer.label for layer in first_scene.layers if layer.is_ancillary and find_mask_type(layer.label)]
        if unused:
            warnings.append(f"the band {unused[0]} is used as a mask only with --mask-threshold")
    return SceneSeries(input_path, grid, tuple(scenes), tuple(band_names), tuple(common_names), tuple(warnings))


def _sort_scenes(scenes: Sequence[GeoScene]) -> list[GeoScene]:
    return sorted(
        scenes,
        key=lambda scene: (scene.date or datetime.min, natural_sort_key(scene.relative_path), scene.time_step or 0),
    )


def _check_dates(scenes: Sequence[GeoScene]) -> None:
    first_scene = scenes[0]
    if len(scenes) < 2:
        raise InputError(
            f"{first_scene.path}: is the only scene, and at least 2 dates are required; pass one file or directory "
            "per date, a raster with dates as band descriptions, or a cube"
        )
    if first_scene.date is None and scenes[-1].date:
        raise InputError(f"{first_scene.path}: has no date in its name or tags, unlike the others; rename or remove it")


def _get_date_warnings(scenes: Sequence[GeoScene]) -> list[str]:
    date_counts = Counter(scene.date for scene in scenes)
    if None in date_counts and scenes[0].time_step is not None:
        return ["found no dates, so the images are ordered and spaced by their time steps in the file"]
    if None in date_counts:
        return ["found no dates in file names or tags, so the images are ordered by name and evenly spaced"]
    if min(date_counts.values()) > 1:
        return ["every date has several files, which are treated as separate scenes; if they are bands, pass --bands"]
    return []


def _compute_union_grid(scenes: Sequence[GeoScene]) -> GeoGrid:
    """Return the grid that spans all scenes at the finest band's resolution.

    Each band must have the same pixel size on all dates.
    """
    band_sources = [list(dict.fromkeys(layer.source for layer in layers.values())) for layers in group_by_band(scenes)]
    references = [_select_reference(sources) for sources in band_sources]
    finest = min(references, key=lambda reference: abs(reference.grid.transform.determinant))
    windows = []
    for sources, reference in zip(band_sources, references, strict=True):
        factor = reference.grid.get_scale_factor(finest.grid)
        for source in sources:
            if mismatch := source.grid.describe_mismatch(finest.grid, factor):
                raise _build_alignment_error(source, finest, mismatch, factor)
            _require_overlap(source, finest)
            if factor == 1:
                windows.append(source.grid.to_window(finest.grid))
    grid = finest.grid.crop_to_window(union(windows))
    check_size(finest.path, grid.width, grid.height)
    return grid


def _select_reference(sources: Sequence[PlaneSource]) -> PlaneSource:
    """Return the source whose grid is aligned with, and overlaps, the largest number of `sources`."""
    counts = Counter(source.grid for source in sources)

    def count_aligned(grid: GeoGrid) -> int:
        aligned = (other for other in counts if not other.describe_mismatch(grid))
        return sum(counts[other] for other in aligned if intersect_windows(other.to_window(grid), grid.full_window))

    best_grid = max((grid for grid, _ in counts.most_common(_MAX_REFERENCE_CANDIDATES)), key=count_aligned)
    return next(source for source in sources if source.grid == best_grid)


def _align_mask(mask: CloudMask, scene: GeoScene) -> CloudMask:
    """Return `mask` after checking that its pixels align with those of `scene`, up to an integer scale factor.

    If either lacks georeferencing, their sizes must match, and the mask takes the scene's grid.
    """
    source = mask.source
    reference = min((layer.source for layer in scene.layers), key=lambda item: abs(item.grid.transform.determinant))
    mask_grid, grid = source.grid, reference.grid
    if not mask_grid.is_georeferenced or not grid.is_georeferenced:
        if mask_grid.full_window != grid.full_window:
            mismatch = f"its size is {mask_grid.width}x{mask_grid.height}, not {grid.width}x{grid.height}"
            raise _build_alignment_error(source, reference, mismatch)
        source = replace(source, grid=grid) if mask_grid != grid else source
        return replace(mask, layers=tuple(replace(layer, source=source) for layer in mask.layers))
    factor = grid.get_scale_factor(mask_grid)
    is_subgrid = factor > 1 and not grid.describe_mismatch(mask_grid, factor)
    if not is_subgrid and (reason := mask_grid.describe_mismatch(grid, mask_grid.get_scale_factor(grid))):
        raise _build_alignment_error(source, reference, reason)
    _require_overlap(source, reference)
    return mask


def _has_partial_mask(scene: GeoScene, grid: GeoGrid) -> bool:
    """Return whether the mask of `scene` falls short of the scene's extent by one mask pixel or more."""
    if scene.mask is None:
        return False
    mask_grid, tolerance = scene.mask.source.grid, scene.mask.source.grid.get_scale_factor(grid)
    image_window = intersect_windows(scene.layers[0].source.grid.to_window(grid), grid.full_window) or grid.full_window
    overlap = intersect_windows(mask_grid.to_window(grid), image_window)
    return not overlap or max(image_window.width - overlap.width, image_window.height - overlap.height) >= tolerance


def _build_alignment_error(source: PlaneSource, reference: PlaneSource, mismatch: str, factor: int = 1) -> InputError:
    """Return the error for a misaligned `source`, whose pixels should be `factor` times those of `reference`."""
    hint = "crop or resize it to match"
    expected_grid = reference.grid.scale_pixels(factor)
    if source.path.suffix.lower() not in DRIVERS:
        hint = "resample it to match"
    elif source.grid.is_georeferenced and expected_grid.is_georeferenced:
        options = expected_grid.fit_to_extent(source.grid).format_warp_options()
        hint = f"warp it: gdalwarp {options} {shlex.quote(str(source.path))} OUT.tif"
    return InputError(f"{source.path}: is not on the grid of {reference.relative_path}: {mismatch}; {hint}")


def _require_overlap(source: PlaneSource, reference: PlaneSource) -> None:
    if not intersect_windows(source.grid.to_window(reference.grid), reference.grid.full_window):
        raise InputError(f"{source.path}: does not overlap {reference.relative_path}; process each area separately")
