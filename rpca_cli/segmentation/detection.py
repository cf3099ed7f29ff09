"""Input and output types of `network.ObjectDetector`: a frame's background fit, and its detection masks."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import NOISE_FLOOR
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.resizing import Size, get_size, inpaint_planes, resize_planes

_MAX_PROBES = 400  # NumPy releases the GIL from 500 elements, which costs more than the operation.


class GridProbes(NamedTuple):
    """A few hundred cells of the gain grid, evenly spaced over a frame."""

    inliers: Array  # weight of each cell in the illumination fit
    pixel_indices: Array  # flat index of each cell's center pixel


@dataclass(frozen=True)
class BackgroundFit:
    """Decomposition of one frame into background and residual, in normalized intensity."""

    low_rank: Array  # (channels, height, width): L
    residual: Array  # (channels, height, width): frame / G − L, and zero at invalid pixels
    gain: Array  # (channels, rows, columns): G on its coarse grid
    inliers: Array  # (rows, columns): weight of each cell in the illumination fit, from 0 to 1
    prior: Array | None = None  # (height, width): see `NormalizedFrames.motion_prior`
    coherence: Array | None = None  # (height, width): see `NormalizedFrames.coherence`

    @property
    def compensated_frame(self) -> Array:
        """The gain-compensated frame, frame / G."""
        return self.low_rank + self.residual

    def sample_probes(self) -> GridProbes:
        cell_indices, pixel_indices = _compute_probe_indices(get_size(self.inliers), get_size(self.residual))
        return GridProbes(self.inliers.ravel()[cell_indices], pixel_indices)

    def compute_background(self, occlusion_mask: Array | None = None) -> Array:
        """Return G · L, with G from `compute_gain(occlusion_mask)`."""
        background = self.compute_gain(occlusion_mask) * (self.low_rank + NOISE_FLOOR)
        background -= NOISE_FLOOR
        return background

    def compute_gain(self, occlusion_mask: Array | None = None) -> Array:
        """Return G for each pixel, inpainted under the uint8 `occlusion_mask`, where it may have fitted an object."""
        gain = self.gain
        if occlusion_mask is not None:
            occluded_cells = resize_planes(occlusion_mask * np.uint8(255), get_size(gain))
            gain = inpaint_planes(gain, valid=dilate_mask(occluded_cells, 1) == 0)
        return resize_planes(gain, get_size(self.low_rank))


@lru_cache(16)
def _compute_probe_indices(grid_size: Size, size: Size) -> tuple[Array, Array]:
    """Return the flat indices of up to `_MAX_PROBES` grid cells, and of their center pixels."""
    columns, rows = grid_size
    width, height = size
    cells = np.arange(0, rows * columns, ceil(rows * columns / _MAX_PROBES))
    row, column = np.divmod(cells, columns)
    y = (2 * row + 1) * height // (2 * rows)
    x = (2 * column + 1) * width // (2 * columns)
    return cells, y * width + x


@dataclass(frozen=True)
class Detection:
    """Detector output for one frame. Masks are uint8 (height, width), 0 or 1."""

    fit: BackgroundFit  # detector input
    objects: Array
    coverage: Array  # soft mask of `objects` from 0 to 255, with the boundary at 128
    occlusion_mask: Array  # objects and their shadows
    ghosts: Array  # objects that are in the background but not in the frame
    unexplained_cells: Array  # uint8 (rows, columns): solid candidates with no object, ghost or certain shadow
    dropout_rows: int  # number of rows at the bottom that the recorder lost
    noise_factor: float  # the frame's noise standard deviation relative to the model's, at least 1
