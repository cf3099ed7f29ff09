"""Band matching across scenes and sensors: by STAC common name, else by band name, else by position."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.geo.layer import BandLayer
from rpca_cli.geo.products import find_mask_type, get_common_name, get_equivalent_bands, is_thermal, normalize_band_name
from rpca_cli.geo.series import GeoScene

_BandMap = dict[str, BandLayer]  # The layers of one scene, keyed by common name, band name or position.


class BandMatch(NamedTuple):
    """Scenes whose layers share band indices, with the name and common name of each band."""

    scenes: list[GeoScene]
    band_names: list[str]
    common_names: list[str | None]
    warnings: list[str]


def match_bands(scenes: Sequence[GeoScene], requested: Sequence[str]) -> BandMatch:
    """Match the `requested` bands across `scenes`, or by default all bands that occur in at least two scenes.

    Masks are always excluded. Other ancillary layers are included only if requested.
    """
    is_multisensor = _has_mixed_sensors(scenes)
    warnings: list[str] = []
    if requested:
        image_bands = [band for band in requested if not _is_mask_name(scenes[0], band)]
        band_layers = [dict(enumerate(_match_requested_band(scenes, band, is_multisensor))) for band in image_bands]
        if not band_layers or len({layers[0] for layers in band_layers}) < len(band_layers):
            reason = "names one band twice" if band_layers else "names only masks"
            raise InputError(f"{scenes[0].path}: --bands {','.join(requested)} {reason}; list distinct image bands")
    else:
        band_layers, warnings = _match_all_bands(scenes, is_multisensor)
    matched_scenes = []
    for date, scene in enumerate(scenes):
        layers = [replace(by_date[date], band_index=i) for i, by_date in enumerate(band_layers) if date in by_date]
        restored_layers = iter(layers)
        requested_layers = [
            scene.find_layer(band) if _is_mask_name(scenes[0], band) else next(restored_layers) for band in requested
        ]
        output_layers = tuple(filter(None, requested_layers)) or scene.layers
        encoded_layers = tuple(map(scene.apply_product_encoding, layers))
        matched_scenes.append(replace(scene, layers=encoded_layers, output_layers=output_layers))
    band_ids = [(by_date[min(by_date)].label, scenes[min(by_date)].product) for by_date in band_layers]
    common_names = [get_common_name(*band_id) for band_id in band_ids]
    names = [(is_multisensor and get_common_name(label, product)) or label for label, product in band_ids]
    return BandMatch(matched_scenes, names, common_names, warnings)


def _match_requested_band(scenes: Sequence[GeoScene], band: str, is_multisensor: bool) -> list[BandLayer]:
    """Return each scene's layer for `band`, an item of --bands: a band name, a number or a common name."""
    name_matches = [scene.find_layer(band) for scene in scenes]
    common_names = sorted({common_name for scene in scenes if (common_name := get_common_name(band, scene.product))})
    if all(name_matches) and not (is_multisensor and common_names):
        return [layer for layer in name_matches if layer]
    if len(common_names) > 1:
        raise InputError(
            f"{scenes[0].path}: {band} is {common_names[0]} in some scenes and {common_names[1]} in others; "
            "pass common names to --bands instead of band numbers"
        )
    if not common_names or not (is_multisensor or common_names[0] == band.lower()):
        raise _build_missing_band_error(scenes[name_matches.index(None)], band)
    band_maps = [_index_by_common_name(scene) for scene in scenes]
    if layers := _find_band_layers(band_maps, common_names[0]):
        return layers
    scene_index = [_find_band_layers([bands], common_names[0]) for bands in band_maps].index(None)
    raise _build_missing_band_error(scenes[scene_index], band)


def _match_all_bands(scenes: Sequence[GeoScene], is_multisensor: bool) -> tuple[list[dict[int, BandLayer]], list[str]]:
    """Return a {date index: layer} mapping per band, and warnings. Bands present on every date come first."""
    if is_multisensor:
        band_maps = [_index_by_common_name(scene) for scene in scenes]
    else:
        band_maps = _index_by_name([_get_image_layers(scene) for scene in scenes])
    sensors = defaultdict(list)
    for scene, bands in zip(scenes, band_maps, strict=True):
        sensors[id(scene.product.common_names) if is_multisensor and scene.product else None].append((scene, bands))
    for group in sensors.values():
        _require_same_bands(group)
    common_keys = set(band_maps[0]).intersection(*band_maps)
    keys = [key for key in band_maps[0] if key in common_keys or common_keys.isdisjoint(get_equivalent_bands(key))]
    band_layers = [dict(enumerate(layers)) for key in keys if (layers := _find_band_layers(band_maps, key))]
    if not band_layers:
        raise InputError(f"{scenes[0].path}: has no band in common with another sensor; process each sensor separately")
    matched_layers = {layer for layers in band_layers for layer in layers.values()}
    unmatched_layers: dict[str, dict[int, BandLayer]] = defaultdict(dict)
    for date, bands in enumerate(band_maps):
        for key, layer in bands.items():
            if layer not in matched_layers:
                unmatched_layers[min(get_equivalent_bands(key)) if is_thermal(key) else key][date] = layer
    band_layers += [layers for layers in unmatched_layers.values() if len(layers) > 1]
    skipped = ", ".join(key for key, layers in unmatched_layers.items() if len(layers) == 1)
    return band_layers, [f"bands not restored because only one scene has them: {skipped}"] if skipped else []


def _require_same_bands(group: Sequence[tuple[GeoScene, _BandMap]]) -> None:
    """Raise InputError if the scenes of one sensor differ in their bands.

    Thermal bands are exempt, because Landsat products do not always include them.
    """
    if all(key.isdigit() for _, bands in group for key in bands):
        expected_count = Counter(len(bands) for _, bands in group).most_common(1)[0][0]
        for scene, bands in group:
            if len(bands) != expected_count:
                raise InputError(
                    f"{scene.path}: has {len(bands)} bands where the others have {expected_count}; "
                    "remove it, or select bands with --bands"
                )
    labels = {key: layer.label for _, bands in group for key, layer in bands.items()}
    for scene, bands in group:
        for key, label in labels.items():
            if key not in bands and not is_thermal(get_common_name(label, scene.product)):
                raise _build_missing_band_error(scene, label)


def _has_mixed_sensors(scenes: Sequence[GeoScene]) -> bool:
    """Return whether all scenes have a known product, and the products number their bands differently."""
    tables = [
        scene.product.common_names
        for scene in scenes
        if scene.product and any(get_common_name(layer.label, scene.product) for layer in scene.layers)
    ]
    return len(tables) == len(scenes) and any(table != tables[0] for table in tables)


def _index_by_name(scene_layers: Sequence[Sequence[BandLayer]]) -> list[_BandMap]:
    """Key each scene's layers by normalized band name, or by position if multi-band files disagree on names."""
    band_maps = [{normalize_band_name(layer.label): layer for layer in layers} for layers in scene_layers]
    are_unique = all(len(bands) == len(layers) for bands, layers in zip(band_maps, scene_layers, strict=True))
    is_multifile = any(len({layer.source for layer in layers}) > 1 for layers in scene_layers)
    if are_unique and (is_multifile or all(bands.keys() == band_maps[0].keys() for bands in band_maps)):
        return band_maps
    return [{str(index): layer for index, layer in enumerate(layers, 1)} for layers in scene_layers]


def _index_by_common_name(scene: GeoScene) -> _BandMap:
    """Key the image layers of `scene` by common name, or by band name if they have none.

    A multi-sensor cube stores every band on every date, so bands that the sensor of `scene` lacks are dropped.
    """
    named_layers = [(get_common_name(layer.label, scene.product), layer) for layer in _get_image_layers(scene)]
    scene_bands = {common_name for common_name, _ in named_layers}
    sensor_bands = set(scene.product.common_names.values()) if scene.product else scene_bands
    band_map = {}
    for common_name, layer in named_layers:
        if common_name is None or common_name in sensor_bands:
            band_map[common_name or normalize_band_name(layer.label)] = layer
            continue
        equivalent = next((other for other in get_equivalent_bands(common_name) if other in sensor_bands), None)
        if equivalent and equivalent not in scene_bands:
            band_map[equivalent] = layer
    return band_map


def _find_band_layers(band_maps: Sequence[_BandMap], key: str) -> list[BandLayer] | None:
    """Return each scene's layer for `key` or an equivalent band, or None if a scene has neither."""
    for keys in (*([other] for other in get_equivalent_bands(key)), get_equivalent_bands(key)):
        matches = [next((bands[candidate] for candidate in keys if candidate in bands), None) for bands in band_maps]
        if all(matches):
            return [layer for layer in matches if layer]
    return None


def _build_missing_band_error(scene: GeoScene, band: str) -> InputError:
    labels = ", ".join(layer.label for layer in scene.layers)
    hint = "add it, or pass --bands that every scene has"
    return InputError(f"{scene.path}: its scene has no band {band} (only {labels}); {hint}")


def _is_mask(scene: GeoScene, layer: BandLayer) -> bool:
    is_active_mask = scene.mask is not None and layer in scene.mask.layers
    return is_active_mask or (layer.is_ancillary and find_mask_type(layer.label) is not None)


def _is_mask_name(scene: GeoScene, band: str) -> bool:
    layer = scene.find_layer(band)
    return _is_mask(scene, layer) if layer else find_mask_type(band) is not None


def _get_image_layers(scene: GeoScene) -> list[BandLayer]:
    layers = [layer for layer in scene.layers if not _is_mask(scene, layer)]
    if not layers:
        raise InputError(f"{scene.path}: contains only a mask; pass the images as INPUT and this file as --mask")
    return [layer for layer in layers if not layer.is_ancillary] or layers
