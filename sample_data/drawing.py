"""Drawing primitives and noise textures for the sample data."""

import cv2
import numpy as np

_FRACTIONAL_BITS = 4  # OpenCV's `shift` parameter. Coordinates in 1/16 pixel keep slow motion smooth.


class Canvas:
    """An initially transparent RGBA image, anti-aliased by 2× supersampling."""

    def __init__(self, width, height):
        self.size = width, height
        self.pixels = np.zeros((2 * height, 2 * width, 4), np.uint8)

    def draw_polygon(self, points, color):
        cv2.fillPoly(self.pixels, [_to_fixed_point(points)], _to_opaque_rgba(color), shift=_FRACTIONAL_BITS)

    def draw_box(self, x, y, width, height, color):
        self.draw_polygon([(x, y), (x + width, y), (x + width, y + height), (x, y + height)], color)

    def draw_disk(self, center, radius, color):
        cv2.circle(
            self.pixels,
            _to_fixed_point(center),
            int(_to_fixed_point(radius)),
            _to_opaque_rgba(color),
            -1,
            shift=_FRACTIONAL_BITS,
        )

    def draw_line(self, points, width, color):
        cv2.polylines(
            self.pixels,
            [_to_fixed_point(points)],
            False,
            _to_opaque_rgba(color),
            round(2 * width),
            shift=_FRACTIONAL_BITS,
        )

    def render_layers(self):
        """Return float32 premultiplied RGB (height, width, 3) in [0, 255] and alpha (height, width, 1) in [0, 1]."""
        image = cv2.resize(self.pixels.astype(np.float32), self.size, interpolation=cv2.INTER_AREA)
        return image[..., :3], image[..., 3:] / 255


def generate_fractal_noise(rng, height, width, feature_size, roughness=0.55):
    """Return float32 noise (height, width) with zero mean and unit variance.

    It sums octaves from `feature_size` pixels down to one pixel. `roughness` is the amplitude ratio between successive
    octaves.
    """
    total, weight = np.zeros((height, width), np.float32), 1.0
    while feature_size >= 1:
        coarse = rng.standard_normal((int(height / feature_size) + 2, int(width / feature_size) + 2), np.float32)
        total += weight * cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)
        feature_size, weight = feature_size / 2, weight * roughness
    return (total - total.mean()) / total.std()


def blur_image(image, sigma):
    return cv2.GaussianBlur(image, (0, 0), sigma).reshape(image.shape)


def _to_fixed_point(value):
    return np.round(np.multiply(value, 2 << _FRACTIONAL_BITS)).astype(np.int32)


def _to_opaque_rgba(color):
    return (*np.clip(color, 0, 255).astype(float), 255)
