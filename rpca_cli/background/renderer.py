"""Rendering of masks, mattes and backgrounds at full size, in the coordinates of the frame.

Backgrounds are (height, width, channels) in the input's units. They are float32, but may be uint8 if the requested
`dtype` is uint8.
"""

from functools import partial

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.detail import UpscaledBackground
from rpca_cli.background.removal import ObjectRemover, expand_occlusion_mask
from rpca_cli.background.scene_model import RegisteredDetection, SceneModel
from rpca_cli.imaging.constants import EDGE_WIDTH, PATCH_SIZE
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import FrameLike
from rpca_cli.imaging.resizing import Window, WindowReadable, get_full_window, get_size, resize_planes, scale_size
from rpca_cli.segmentation.matting import LazyImage, Matte, MatteEstimator

_INPAINT_MARGIN = 3 * EDGE_WIDTH  # pixels around an object, to cover its blurred edge and the blend outside it


class Renderer:
    """Renderer of the results of one `SceneModel`.

    It is not thread-safe: it caches the last frame's background, which the background, matte and remover all use.
    """

    def __init__(self, model: SceneModel) -> None:
        self.model = model
        self._cached_detection: RegisteredDetection | None = None
        self._cached_background = np.empty(0)

    def render_mask(self, registered: RegisteredDetection) -> Array:
        """Return the upscaled working-size mask, uint8 (height, width): 255 on objects, otherwise 0."""
        return self.model.masker.upscale_mask(self._warp_coverage(registered))

    def render_matte(self, registered: RegisteredDetection, dtype: np.dtype, get_pixels: LazyImage) -> Matte:
        """Return the matte, with boundaries refined at full size if the model has a full-size background."""
        model = self.model
        if model.detail is None and model.masker.working_size != model.masker.full_size:
            return Matte(self.render_mask(registered))
        estimator = MatteEstimator(model.masker, model.scale, model.parameters.edges)
        get_background = partial(self._get_lazy_background, registered, dtype)
        warp_to_frame = partial(self._warp_to_frame, registered=registered)
        return estimator.estimate_matte(registered.detection, get_pixels, get_background, warp_to_frame)

    def render_soft_mask(self, registered: RegisteredDetection) -> Array:
        """Return the object coverage from 0 to 255: at full size if mask filters apply, else at working size."""
        if self.model.masker.has_mask_filters:
            return self.render_mask(registered)
        return self._warp_coverage(registered)

    def render_background(self, frame: FrameLike, registered: RegisteredDetection, dtype: np.dtype) -> Array:
        """Return the frame without objects and their shadows. Ignored pixels are copied from `frame`."""
        background = self._get_background(registered, dtype)
        if self.model.camera.inpaints_background:
            background = self._inpaint_objects(frame, background, registered, dtype)
        ignore_mask = self.model.masker.ignore_mask
        if ignore_mask is not None:
            pixels = frame.get_pixels()
            keep_mask = ignore_mask[..., None] & np.isfinite(pixels) if dtype.kind == "f" else ignore_mask[..., None]
            background = np.where(keep_mask, pixels, background)
        return background

    def build_remover(self, registered: RegisteredDetection, dtype: np.dtype) -> ObjectRemover:
        """Return the `ObjectRemover` of one frame."""
        model = self.model
        parameters = model.parameters.removal
        canvas_mask = expand_occlusion_mask(
            registered.detection, model.noise.crop_window(registered.window), parameters
        )
        objects = (self._warp_coverage(registered) > 127).view(np.uint8)
        occlusion_mask = objects | (self._warp_to_frame(canvas_mask * np.uint8(255), registered) > 0)
        get_background = partial(self._get_lazy_background, registered, dtype)
        return ObjectRemover(objects, occlusion_mask, get_background, model.masker, model.scale, parameters)

    def render_canvas(self, dtype: np.dtype) -> Array:
        """Return the background of the whole canvas, under the mean illumination."""
        return self._upscale_background(self.model.background.plate, get_full_window(self.model.canvas_size), dtype)

    def render_plate(self, dtype: np.dtype) -> Array:
        """Return the canvas background warped to the camera's default viewpoint."""
        model = self.model
        transform = model.camera.get_transform().scale_to(model.masker.full_size)
        return model.camera.warp_image_to_frame(self.render_canvas(dtype), transform, model.scale)

    def _warp_coverage(self, registered: RegisteredDetection) -> Array:
        """Return `Detection.coverage` in frame coordinates."""
        return self._warp_to_frame(registered.detection.coverage, registered)

    def _warp_to_frame(self, plane: Array, registered: RegisteredDetection) -> Array:
        """Warp `plane` from the canvas to the frame, and replicate edge pixels into the camera's unused border."""
        camera = self.model.camera
        plane = camera.warp_plane_to_frame(plane, registered.transform)
        border = camera.border_width
        if 0 < 2 * border < min(plane.shape):
            plane = np.pad(plane[border:-border, border:-border], border, "edge")
        return plane

    def _get_background(self, registered: RegisteredDetection, dtype: np.dtype) -> Array:
        """Return the cached background under the frame's illumination. Callers must not modify it."""
        if registered is not self._cached_detection:
            self._cached_background = np.empty(0)  # Release the previous image before allocating the next.
            self._cached_background = self._compute_background(registered, dtype)
            self._cached_detection = registered
        return self._cached_background

    def _get_lazy_background(self, registered: RegisteredDetection, dtype: np.dtype) -> WindowReadable:
        """Return the background, computed per window where possible, since mattes and patches read little of it."""
        model = self.model
        if registered is self._cached_detection or model.camera.warps_frames or model.detail is None:
            return self._get_background(registered, dtype)
        return UpscaledBackground(_compute_working_background(registered), model.detail, model.scale, dtype)

    def _compute_background(self, registered: RegisteredDetection, dtype: np.dtype) -> Array:
        model = self.model
        canvas_image = self._upscale_background(_compute_working_background(registered), registered.window, dtype)
        transform = registered.transform.scale_to(model.masker.full_size)
        return model.camera.warp_image_to_frame(canvas_image, transform, model.scale)

    def _upscale_background(self, intensities: Array, window: Window, dtype: np.dtype) -> Array:
        """Convert the working-size `intensities` of a canvas `window` to full-size pixels."""
        model = self.model
        if model.detail is None:
            size = scale_size(get_size(intensities), model.masker.working_size, model.masker.full_size)
            image = model.scale.denormalize_image(intensities)
            if size == get_size(intensities):
                return image
            if dtype == np.uint8:  # This path serves previews, and uint8 needs a quarter of the memory.
                image = cv2.convertScaleAbs(np.maximum(image, 0))
            return np.atleast_3d(cv2.resize(image, size))
        detail = model.detail.crop_window(window, model.canvas_size)
        return UpscaledBackground(intensities, detail, model.scale, dtype).to_array()

    def _inpaint_objects(
        self, frame: FrameLike, background: Array, registered: RegisteredDetection, dtype: np.dtype
    ) -> Array:
        """Return the pixels of `frame`, with `background` blended in over objects and missing values."""
        mask = dilate_mask(registered.detection.occlusion_mask, _INPAINT_MARGIN)
        alpha = cv2.blur(mask.astype(np.float32), PATCH_SIZE)
        alpha = self.model.camera.warp_plane_to_frame(alpha, registered.transform)
        alpha = resize_planes(alpha, self.model.masker.full_size)
        pixels = frame.get_pixels_with_nan()
        if pixels.dtype.kind == "f":
            pixels = np.where(np.isfinite(pixels), pixels, background)
        pixels = pixels.astype(background.dtype, copy=False)
        return np.atleast_3d(cv2.blendLinear(background, pixels, alpha, 1 - alpha))


def _compute_working_background(registered: RegisteredDetection) -> Array:
    """Return G · L on the canvas, (channels, height, width) at the working size."""
    detection = registered.detection
    return detection.fit.compute_background(occlusion_mask=detection.occlusion_mask)
