"""Clean plate of handheld photos: the reference photo, with its occluded regions patched from the other photos.

A mean or median of photos is blurred by parallax, lens distortion and moving foliage. Each region is therefore taken
from a single photo, as in digital photomontage (Agarwala et al., 2004). The model's plate only determines in which
photos the background is visible. Photos are assigned at the working size, and composited at full size in tiles.
"""

from collections.abc import Mapping
from itertools import product

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.parameters import MontageParameters
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.imaging.constants import BACKGROUND_QUANTILE, NOISE_FLOOR, PATCH_SIZE
from rpca_cli.imaging.masks import erode_mask
from rpca_cli.imaging.normalization import FrameLike, NormalizedFrames
from rpca_cli.imaging.resizing import Size, get_size, inpaint_planes, resize_planes
from rpca_cli.quantiles import compute_masked_quantile
from rpca_cli.registration.handheld import HandheldCamera
from rpca_cli.registration.transforms import make_scaling, make_translation

_TILE_SIZE = 256  # side length in full-size pixels
_SEAM_KERNEL_SIZE = (3, 3)  # width of the blend between two photos, in working-size pixels


def build_photomontage(model: SceneModel, camera: HandheldCamera, photos: Mapping[int, FrameLike]) -> Array:
    """Return the plate as (height, width, channels), with the dtype, viewpoint and illumination of the reference photo.

    `photos` maps frame indices to photos, and includes `camera.reference_index`.
    """
    indices = [camera.reference_index, *(index for index in photos if index != camera.reference_index)]
    small_images = model.masker.downscale_frames([photos[index] for index in indices])
    frames = camera.register_samples(model.masker.normalize_frames(small_images, model.scale), indices).frames
    window = camera.reference_window
    frames = NormalizedFrames(frames.values[..., *window].copy(), frames.valid[:, *window].copy())
    plate = BackgroundModel.from_plate(model.background.plate[:, *window].copy(), model.background.illumination_config)

    costs = _compute_costs(frames, plate, model.parameters.montage)
    labels = _assign_photos(costs)
    image = photos[camera.reference_index].get_pixels().copy()
    total_weight = cv2.blur((labels == 0).astype(np.float32), _SEAM_KERNEL_SIZE)
    for k in np.unique(labels[labels > 0]):
        weight = cv2.blur((labels == k).astype(np.float32), _SEAM_KERNEL_SIZE)
        total_weight += weight
        opacity = weight / np.maximum(total_weight, 1e-6)  # Sequential alpha blending then yields these weights.
        gain = _estimate_gain(frames.values[k], frames.values[0], visible_mask=(costs[0] <= 1) & (costs[k] <= 1))
        photo, homography = photos[indices[k]], camera.homographies[indices[k]]
        _composite_photo(image, photo.get_pixels(), homography, opacity, gain, model.scale.black_level)
    return image


def _compute_costs(frames: NormalizedFrames, plate: BackgroundModel, parameters: MontageParameters) -> Array:
    """Return (photos, height, width): the distance from `plate` in multiples of the background tolerance.

    The cost is infinite at invalid pixels.
    """
    distances = np.empty(frames.valid.shape, np.float32)
    for k, fit in enumerate(plate.fit(frames)):
        compensated_frame = (frames.values[k] + NOISE_FLOOR) / resize_planes(fit.gain, frames.size) - NOISE_FLOOR
        difference = np.abs(compensated_frame - plate.plate).max(axis=0) * frames.valid[k]
        distances[k] = cv2.blur(difference, _SEAM_KERNEL_SIZE)
    usable_mask = np.stack([erode_mask(valid.view(np.uint8), 1) for valid in frames.valid]).view(bool)
    typical_distance = compute_masked_quantile(distances, BACKGROUND_QUANTILE, usable_mask, default=0)
    costs = distances / (parameters.tolerance + parameters.distance_factor * typical_distance)

    # A maximum filter extends each object's cost by `margin`, which keeps its edge and the seams out of the patch.
    kernel = np.ones((2 * parameters.margin + 1, 2 * parameters.margin + 1), np.uint8)
    costs = np.stack([cv2.dilate(plane, kernel) for plane in costs])
    costs[~usable_mask] = np.inf
    return costs


def _assign_photos(costs: Array) -> Array:
    """Return each pixel's photo index, (height, width). Holes in photo 0 are covered greedily by the fewest others."""
    visible_mask = costs <= np.maximum(costs.min(axis=0), 1)  # If no photo is within tolerance, use the closest.
    visible_mask[0] |= np.isinf(costs[0])  # Ignored pixels keep the reference photo's values.
    labels = np.zeros(visible_mask.shape[1:], int)
    hole_count, holes, boxes, _ = cv2.connectedComponentsWithStats((~visible_mask[0]).view(np.uint8))
    for label in range(1, hole_count):
        left, top, width, height, _ = boxes[label]
        box = np.s_[top : top + height, left : left + width]
        hole_mask = holes[box] == label
        while hole_mask.any():
            overlaps = visible_mask[:, *box] & hole_mask
            best_index = overlaps.sum(axis=(1, 2)).argmax()
            labels[box][overlaps[best_index]] = best_index
            hole_mask &= ~overlaps[best_index]
    return labels


def _estimate_gain(frame: Array, reference: Array, visible_mask: Array) -> Array:
    """Return the smooth gain, (height, width, channels), that matches the illumination of `frame` to `reference`.

    It is measured on `visible_mask`, where both contain the background, and interpolated elsewhere.
    """
    if not visible_mask.any():
        return np.ones((*visible_mask.shape, len(frame)), np.float32)
    source, target = (
        np.atleast_3d(cv2.blur(cv2.merge(list(inpaint_planes(np.maximum(planes, 0) + 1, visible_mask))), PATCH_SIZE))
        for planes in (frame, reference)
    )
    return target / source


def _composite_photo(image: Array, photo: Array, homography: Array, opacity: Array, gain: Array, black: float) -> None:
    """Blend `photo` into `image` in place. `opacity` and `gain` are at working size; `black` is the black level."""
    height, width = image.shape[:2]
    to_working = make_scaling((width, height), get_size(opacity))
    for top, left in product(range(0, height, _TILE_SIZE), range(0, width, _TILE_SIZE)):
        tile = image[top : top + _TILE_SIZE, left : left + _TILE_SIZE]
        size = tile.shape[1], tile.shape[0]
        translation = make_translation(left, top)
        alpha = _warp_image(opacity, to_working @ translation, size, cv2.INTER_LINEAR)
        if not alpha.any():
            continue
        warped_tile = _warp_image(photo, homography @ translation, size, cv2.INTER_LANCZOS4).astype(np.float32)
        tile_gain = _warp_image(gain, to_working @ translation, size, cv2.INTER_LINEAR)
        compensated_tile = (warped_tile - black) * tile_gain + black
        blended_tile = tile + alpha * (compensated_tile - tile)
        tile[:] = np.clip(np.rint(blended_tile), 0, np.iinfo(image.dtype).max)


def _warp_image(image: Array, matrix: Array, size: Size, interpolation: int) -> Array:
    """Warp `image` to (height, width, channels) of `size`. `matrix` maps output to input coordinates."""
    flags = interpolation | cv2.WARP_INVERSE_MAP
    return np.atleast_3d(cv2.warpPerspective(image, matrix, size, flags=flags, borderMode=cv2.BORDER_REPLICATE))
