"""Constants that all video stages share, in normalized intensities (0 to 255) and working-size pixels.

They describe images in general, and some are compiled into JIT kernels. A value that belongs to one stage is in that
stage's parameters.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

# Like `map`, but may use threads. It lets a stage run in parallel without depending on an executor.
type MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

NOISE_FLOOR = 9.0  # minimum intensity difference of an object; also added to intensities before taking a ratio
NOISE_SIGMAS = 2.4  # standard deviations above which a difference is significant
GAIN_TOLERANCE = 0.06  # relative brightening that is attributed to illumination; a soft shadow may darken twice as much
EDGE_WIDTH = 2  # pixels over which blur and compression spread an edge
PATCH_SIZE = (2 * EDGE_WIDTH + 1, 2 * EDGE_WIDTH + 1)  # neighborhood of a pixel
CELL_SIZE = 2 * EDGE_WIDTH  # side of a block of pixels with a common estimate
BACKGROUND_QUANTILE = 0.25  # quantile over sample frames that is assumed to be free of objects
STATISTIC_SAMPLES = 20  # sample frames sufficient for a statistic
COARSE_SAMPLES = 8  # sample frames sufficient for a coarse image
MIN_VOTES = 3  # sample frames that must agree for a value to be accepted
