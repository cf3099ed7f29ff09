"""A `VideoSegmenter` that needs no PyTorch."""

import numpy as np

from rpca_cli.segmentation.mask_propagation import Prediction


class ColorSegmenter:
    """Segments the pixels that have the color of a prompt's points. `calls` lists the methods that were called."""

    def __init__(self):
        self.calls = []

    def segment_prompt(self, image, box, points):
        self.calls.append("prompt")
        columns, rows = points.astype(int).T
        return self._segment_colors(image, image[rows, columns].astype(int))

    def propagate_mask(self, image, memories):
        self.calls.append("propagate")
        return self._segment_colors(image, memories[0])

    def _segment_colors(self, image, colors):
        image = image[::4, ::4]
        distances = np.min([np.abs(image - color).max(axis=2) for color in colors], axis=0)
        return Prediction(np.where(distances < 50, 10, -10).astype(np.float32), colors)
