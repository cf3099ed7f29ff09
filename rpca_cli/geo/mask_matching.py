"""Assignment of a cloud mask to each scene: an embedded band, or a file matched by name or date."""

from collections.abc import Sequence
from datetime import date

from rpca_cli.errors import InputError, UsageError
from rpca_cli.geo.cloud_mask import CloudMask, CloudMaskOptions
from rpca_cli.geo.layer import BandLayer
from rpca_cli.geo.products import MASK_CODINGS, MASK_TYPES, UDM2_PRESET, MaskType, find_mask_type
from rpca_cli.geo.rasters.reader import get_scene_key
from rpca_cli.geo.series import GeoScene


def find_embedded_mask(scene: GeoScene, band: str | None, options: CloudMaskOptions) -> CloudMask | None:
    """Return the mask in `band` of `scene`. If `band` is None, select the best-ranked band with a mask name."""
    if band is not None:
        layer = scene.find_layer(band)
    else:
        candidates = {
            layer: _rank_mask_type(mask_type, options)
            for layer in scene.layers
            if layer.is_ancillary and (mask_type := find_mask_type(layer.label))
            if not mask_type.is_continuous or mask_type.threshold is not None or options.threshold is not None
        }
        layer = min(candidates, key=candidates.__getitem__) if candidates else None
    return _build_mask([layer], layer.label, find_mask_type(layer.label), options) if layer else None


def match_masks(
    scenes: Sequence[GeoScene], mask_scenes: Sequence[GeoScene], options: CloudMaskOptions
) -> list[CloudMask | None]:
    """Return the mask of each of `scenes`, or None where no mask matches. Both sequences are in series order."""
    is_undated_stack = mask_scenes[0].time_step is not None and not any(mask.date for mask in mask_scenes)
    if is_undated_stack and len(mask_scenes) == len(scenes):
        storage_keys = [(scene.relative_path, scene.layers[0].plane_index) for scene in scenes]
        storage_order = sorted(range(len(scenes)), key=storage_keys.__getitem__)
        matches: list[GeoScene | None] = [mask_scenes[storage_order.index(index)] for index in range(len(scenes))]
    else:
        matches = [_find_mask_scene(scene, scenes, mask_scenes, options) for scene in scenes]
    if not any(matches):
        raise InputError(
            f"{mask_scenes[0].path}: no mask has the date or the name of an image such as {scenes[0].relative_path}; "
            "add the dates to the mask file names"
        )
    return [_extract_mask(mask_scene, options) if mask_scene else None for mask_scene in matches]


def _build_mask(
    layers: Sequence[BandLayer], name: str, mask_type: MaskType | None, options: CloudMaskOptions
) -> CloudMask:
    preset = options.preset if options.preset != "auto" else mask_type.preset if mask_type else None
    if options.threshold is not None and preset in (*MASK_CODINGS, UDM2_PRESET):
        raise UsageError(
            f"--mask-threshold is for probabilities, but {name} is read as {preset}; "
            "omit it, or pass a probability layer as --mask"
        )
    threshold = options.threshold
    if threshold is None and mask_type and options.preset == "auto":
        threshold = mask_type.threshold
    return CloudMask(tuple(layers), name, preset, options, threshold)


def _extract_mask(mask_scene: GeoScene, options: CloudMaskOptions) -> CloudMask:
    """Build a mask from `mask_scene`. Of several bands or variables, select the one with a mask name."""
    first_layer = mask_scene.layers[0]
    layers = [layer for layer in mask_scene.layers if layer.source is first_layer.source]
    mask_type = find_mask_type(mask_scene.relative_path.stem)
    if candidates := [(layer, match) for layer in mask_scene.layers if (match := find_mask_type(layer.label))]:
        layer, layer_type = min(candidates, key=lambda pair: _rank_mask_type(pair[1], options))
        if layer_type.preset or layer_type.is_continuous or len(layers) < len(mask_scene.layers):
            layers, mask_type = [layer], layer_type
    elif len(layers) < len(mask_scene.layers):
        labels = ", ".join(layer.label for layer in mask_scene.layers)
        raise InputError(f"{mask_scene.path}: cannot identify the mask among {labels}; rename it to cloud_mask")
    return _build_mask(layers, mask_scene.relative_path.as_posix(), mask_type, options)


def _rank_mask_type(mask_type: MaskType | None, options: CloudMaskOptions) -> tuple[bool, bool, int]:
    """Return a sort key that is lowest for the type that best fits `options`. Ties follow `MASK_TYPES`."""
    if mask_type is None:
        return True, True, len(MASK_TYPES)
    if options.threshold is None:
        return mask_type.preset != options.preset, mask_type.is_continuous, MASK_TYPES.index(mask_type)
    return not mask_type.is_continuous, mask_type.preset is not None, MASK_TYPES.index(mask_type)


def _get_calendar_date(scene: GeoScene) -> date | None:
    return scene.date.date() if scene.date else None


def _find_mask_scene(
    image: GeoScene, images: Sequence[GeoScene], masks: Sequence[GeoScene], options: CloudMaskOptions
) -> GeoScene | None:
    """Return the mask of `image`, matched by file name, else by timestamp, else by order within its day."""
    if image.time_step is None:
        stem = image.relative_path.with_suffix("")
        for mask in masks:
            if mask.time_step is None and mask.relative_path.with_suffix("") == stem:
                return mask
    same_day_images = [other for other in images if _get_calendar_date(other) == _get_calendar_date(image)]
    candidates = [mask for mask in masks if _get_calendar_date(mask) == _get_calendar_date(image)]
    if len(candidates) > len(same_day_images):
        candidates = _select_best_masks(candidates, options)
    exact_matches = [mask for mask in candidates if mask.date == image.date]
    if len(exact_matches) == 1:
        return exact_matches[0]
    if len(candidates) == len(same_day_images):
        return next(mask for mask, other in zip(candidates, same_day_images, strict=True) if other is image)
    if not candidates or image.date is None:
        return None
    if len(same_day_images) == 1 and exact_matches and len(set(map(_get_width, exact_matches))) == len(exact_matches):
        return max(exact_matches, key=_get_width)  # One mask at several resolutions.
    raise InputError(
        f"{candidates[0].path}: cannot pair {len(candidates)} masks with {len(same_day_images)} scenes on "
        f"{_get_calendar_date(image)}; pass a --mask pattern that matches one file per scene"
    )


def _select_best_masks(masks: Sequence[GeoScene], options: CloudMaskOptions) -> list[GeoScene]:
    """Return the `masks` of the best-ranked type, each at its finest resolution."""
    ranks = [_rank_mask_type(find_mask_type(mask.relative_path.stem), options) for mask in masks]
    resolution_groups: dict[object, list[GeoScene]] = {}
    for mask, rank in zip(masks, ranks, strict=True):
        if rank == min(ranks):
            resolution_groups.setdefault((get_scene_key(mask.relative_path, ()), mask.time_step), []).append(mask)
    return [max(group, key=_get_width) for group in resolution_groups.values()]


def _get_width(scene: GeoScene) -> int:
    return scene.layers[0].source.grid.width
