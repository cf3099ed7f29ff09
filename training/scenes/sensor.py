"""Camera model: optics, shake, color response, sensor noise, quantization and compression."""

from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from training.scenes import drawing, textures
from training.scenes.random_sampler import RandomSampler

_LUMA = np.array([[0.299, 0.587, 0.114]] * 3, np.float32)


@dataclass(frozen=True)
class Sensor:
    blur_sigma: float  # Lens blur in pixels.
    sharpening: float  # Amount of an unsharp mask, which produces halos.
    shake_sigma: float  # Global misregistration in pixels.
    warp_sigma: float  # Smooth local misregistration in pixels, as from parallax or heat haze.
    color_matrix: Array  # (3, 4) affine color transform: saturation, tint, contrast and fog.
    gray: bool  # Output a single channel, as thermal and scientific cameras do.
    noise_sigma: float  # In intensity units.
    color_noise_ratio: float  # Per-channel noise, as a fraction of `noise_sigma`.
    blotch_sigma: float  # Intensity of the coarse color noise that a codec leaves in dark images.
    grain_sigma: float  # Spatial correlation of the noise in pixels.
    quantization_step: float  # In intensity units. Large in low light, and 0 for 16-bit or floating-point data.
    jpeg_quality: int | None  # None for uncompressed frames.

    def capture_frame(self, rng: RandomSampler, image: Array, is_jolted: bool = False) -> Array:
        """Return `image` as the camera records it, with shape (channels, height, width) as in `NormalizedFrames`.

        `is_jolted` adds the motion blur and the shift of a sudden camera movement.
        """
        if is_jolted:
            kernel_size = rng.draw_int(1, 7), rng.draw_int(1, 7)
            image = drawing.shift_image(
                cv2.blur(image, kernel_size), rng.draw_log_uniform(0.1, 1.5) * rng.draw_normal_array(2)
            )
        image = self._apply_optics(rng, image)
        image = np.add(cv2.transform(image, self.color_matrix), self._sample_noise(rng))
        if self.sharpening:
            image += self.sharpening * (image - drawing.blur_image(image, 1.2))
        if self.quantization_step:
            image = self._quantize_and_compress(image)
        planes = np.stack(cv2.split(image))
        return planes[1:2] if self.gray else planes

    def _apply_optics(self, rng: RandomSampler, image: Array) -> Array:
        if self.warp_sigma:
            correlation_length = rng.draw_log_uniform(20, 150)
            displacement = np.stack([textures.sample_smooth_field(rng, correlation_length) for _ in "xy"])
            image = drawing.warp_image(image, self.warp_sigma * displacement)
        elif self.shake_sigma:
            image = drawing.shift_image(image, self.shake_sigma * rng.draw_normal_array(2))
        # The blur of a moving camera varies between frames.
        return drawing.blur_image(
            image, self.blur_sigma + abs(rng.draw_normal(min(self.shake_sigma + self.warp_sigma, 0.5)))
        )

    def _sample_noise(self, rng: RandomSampler) -> Array:
        luma_noise = textures.sample_white_noise(rng)
        noise = drawing.to_rgb(luma_noise)
        if self.color_noise_ratio:
            correlation_length = 2 if self.jpeg_quality else 1
            channel_noise = [textures.sample_smooth_field(rng, correlation_length) for _ in "rgb"]
            noise += self.color_noise_ratio * cv2.merge(channel_noise)
        if self.grain_sigma:
            noise = drawing.blur_image(noise, self.grain_sigma) * (1 + 2 * self.grain_sigma)
        noise *= self.noise_sigma * rng.draw_log_uniform(0.85, 1.2)
        if self.blotch_sigma:
            width = rng.draw_log_uniform(3, 9)
            modulation = np.exp(0.5 * textures.sample_smooth_field(rng, 2 * width))
            fields = [textures.sample_smooth_field(rng, width) * modulation for _ in "rgb"]
            noise += (
                self.blotch_sigma * rng.draw_log_uniform(0.5, 1.6) * (cv2.merge(fields) + _sample_block_artifacts(rng))
            )
        return noise

    def _quantize_and_compress(self, image: Array) -> Array:
        quantized_image = cv2.convertScaleAbs(np.maximum(image, 0), alpha=1 / self.quantization_step)
        if self.jpeg_quality:
            _, jpeg_bytes = cv2.imencode(
                ".jpg", quantized_image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, self.jpeg_quality]
            )
            quantized_image = np.asarray(cv2.imdecode(jpeg_bytes, cv2.IMREAD_COLOR_RGB))
        return quantized_image * np.float32(self.quantization_step)


def _sample_block_artifacts(rng: RandomSampler) -> Array:
    """Return an image of Laplace-distributed color offsets, one per codec block."""
    blocks_per_side = drawing.SCENE_SIZE // rng.choose_item([8, 12, 16])
    offsets = rng.draw_uniform(0, 0.8) * rng.generator.laplace(size=(blocks_per_side, blocks_per_side, 3)).astype(
        np.float32
    )
    return drawing.blur_image(cv2.resize(offsets, (drawing.SCENE_SIZE,) * 2, interpolation=cv2.INTER_NEAREST), 1.5)


def sample_ideal_sensor(rng: RandomSampler, gray: bool, gain: float) -> Sensor:
    """Return a sensor without optical effects, as for an animation or a scientific camera."""
    color_transform = _LUMA if gray else np.eye(3)
    return Sensor(
        blur_sigma=0,
        sharpening=0,
        shake_sigma=0,
        warp_sigma=0,
        color_matrix=np.c_[gain * color_transform, np.zeros(3)].astype(np.float32),
        gray=gray,
        noise_sigma=gain * rng.draw_log_uniform(0.1, 3.5),
        color_noise_ratio=0 if gray else rng.draw_log_uniform(0.3, 3),
        blotch_sigma=0,
        grain_sigma=0,
        quantization_step=gain,
        jpeg_quality=rng.draw_int(75, 95) if rng.draw_bool(0.3) else None,
    )


def sample_sensor(rng: RandomSampler, has_moving_camera: bool, gray: bool, gain: float) -> Sensor:
    """Return a random camera. `gain` is the factor by which the pipeline brightens a dark scene."""
    saturation = 0 if gray else rng.draw_uniform(0.25, 1.1)
    color_transform = _LUMA + saturation * (np.eye(3) - _LUMA)
    if not gray and rng.draw_bool(0.3):
        color_transform = color_transform * np.exp(0.15 * rng.draw_normal_array(3, 1))
    contrast = rng.draw_log_uniform(0.25, 0.8) if rng.draw_bool(0.18) else rng.draw_uniform(0.85, 1.25)
    fog = rng.draw_uniform(0, 200 * max(1.1 - contrast, 0.05))
    is_low_light = gain > 1.2
    noise_sigma = rng.draw_log_uniform(1.5, 20) if is_low_light else rng.draw_log_uniform(0.25, 4.5)
    return Sensor(
        blur_sigma=rng.draw_log_uniform(0.3, 1.3) if rng.draw_bool(0.75) else 0,
        sharpening=rng.draw_uniform(0.2, 1.3) if rng.draw_bool(0.3) and not is_low_light else 0,
        shake_sigma=rng.draw_log_uniform(0.04, 0.7) if rng.draw_bool(0.45) else 0,
        warp_sigma=rng.draw_log_uniform(0.15, 1.6) if has_moving_camera or rng.draw_bool(0.05) else 0,
        color_matrix=np.c_[gain * contrast * color_transform, np.full(3, fog)].astype(np.float32),
        gray=gray,
        noise_sigma=noise_sigma,
        color_noise_ratio=rng.draw_uniform(0.1, 0.9) if rng.draw_bool(0.6) and not gray else 0,
        blotch_sigma=rng.draw_log_uniform(1.5, 8) if is_low_light and rng.draw_bool(0.4) else 0,
        grain_sigma=rng.draw_log_uniform(0.5, 1.6) if rng.draw_bool(0.45) else 0,
        quantization_step=0 if gray and rng.draw_bool(0.3) else gain,
        jpeg_quality=rng.draw_int(25, 95) if rng.draw_bool(0.5) else None,
    )
