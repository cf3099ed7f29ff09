"""Letterbox detection: black bars that are fixed to the frame and are not part of the scene."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import COARSE_SAMPLES, EDGE_WIDTH, NOISE_FLOOR
from rpca_cli.imaging.normalization import IntensityScale, NormalizedFrames, subsample_indices
from rpca_cli.imaging.resizing import Size, Window, get_full_window, get_size


@dataclass(frozen=True)
class Letterbox:
    """The black bars of a clip, which may have zero width."""

    window: Window  # the content, excluding the bars and their dim edges
    size: Size  # of the frame
    intensity: float  # of the bars

    @classmethod
    def from_frames(cls, samples: NormalizedFrames, max_asymmetry: float) -> Letterbox:
        """Detect the bars that are dark in all of a subset of `samples`.

        `max_asymmetry` is the fraction of the frame's side by which opposite bars may differ in width.
        """
        width, height = samples.size
        values = samples.values[subsample_indices(len(samples), COARSE_SAMPLES)]
        rows, columns = find_content_window(values.max(axis=(0, 1)))
        window = _drop_unpaired_bar(rows, height, max_asymmetry), _drop_unpaired_bar(columns, width, max_asymmetry)
        letterbox = cls(window, samples.size, intensity=0.0)
        bar_mask = ~letterbox.get_content_mask(0)
        if not bar_mask.any():
            return letterbox
        return replace(letterbox, intensity=float(np.median(values[0][:, bar_mask])))

    def get_content_mask(self, margin: int) -> Array:
        """Return the bool (height, width) mask of the content, shrunk by `margin` pixels, which may be negative."""
        width, height = self.size
        rows, columns = (slice(max(span.start + margin, 0), span.stop - margin) for span in self.window)
        mask = np.zeros((height, width), bool)
        mask[rows, columns] = True
        return mask

    def find_bright_pixels(self, frames: NormalizedFrames) -> Array:
        """Return the mask of bright pixels in the interior of the bars. It broadcasts against `frames.valid`."""
        bar_mask = ~self.get_content_mask(-EDGE_WIDTH)
        if not bar_mask.any():
            return bar_mask
        return bar_mask & (frames.values.max(axis=1) > 2 * NOISE_FLOOR)

    def draw_bars(self, image: Array, scale: IntensityScale) -> None:
        """Draw the bars, without their dim edges, in a (height, width, channels) `image` of any size, in place."""
        value = self.intensity / scale.gain + scale.black_level
        if image.dtype == np.uint8:
            value = max(round(value), 0)
        width, height = self.size
        rows, columns = self.window
        for lines, span, length in ((image, rows, height), (image.swapaxes(0, 1), columns, width)):
            scale_factor = len(lines) / length
            lines[: round(max(span.start - 1, 0) * scale_factor)] = value
            lines[round((span.stop + 1) * scale_factor) :] = value


def find_content_window(gray: Array) -> Window:
    """Return the window of the normalized image `gray` that excludes any black bars and their dim edges."""
    left, top, content_width, content_height = cv2.boundingRect((gray > NOISE_FLOOR).view(np.uint8))
    if min(content_width, content_height) <= 2 * EDGE_WIDTH:  # The whole image is dark.
        return get_full_window(get_size(gray))
    height, width = gray.shape
    return _trim_bar_edges(top, top + content_height, height), _trim_bar_edges(left, left + content_width, width)


def _trim_bar_edges(start: int, stop: int, length: int) -> slice:
    """Return the range from `start` to `stop` without the line next to each bar."""
    return slice(start + 1 if start > 0 else 0, stop - 1 if stop < length else length)


def _drop_unpaired_bar(content: slice, length: int, max_asymmetry: float) -> slice:
    """Extend `content` over a bar that is much wider than the opposite one, such as a night sky."""
    first_bar, second_bar = content.start, length - content.stop
    max_bar_width = min(first_bar, second_bar) + max_asymmetry * length + 1
    start = content.start if first_bar <= max_bar_width else 0
    stop = content.stop if second_bar <= max_bar_width else length
    return slice(start, stop)
