"""Random distributions for scene generation."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rpca_cli.arrays import Array


class RandomSampler:
    """Draws from common distributions with one seeded NumPy generator."""

    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)

    def draw_bool(self, probability: float) -> bool:
        """Return True with the given `probability`."""
        return self.generator.random() < probability

    def draw_uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.generator.random()

    def draw_log_uniform(self, low: float, high: float) -> float:
        """Return a value between `low` and `high` whose logarithm is uniformly distributed."""
        return math.exp(self.draw_uniform(math.log(low), math.log(high)))

    def draw_int(self, low: int, high: int) -> int:
        """Return a uniformly distributed integer from `low` to `high`, inclusive."""
        return int(self.generator.integers(low, high + 1))

    def draw_normal(self, sigma: float = 1.0) -> float:
        return sigma * self.generator.standard_normal()

    def draw_normal_array(self, *shape: int) -> Array:
        """Return a float32 array of standard normal values."""
        return self.generator.standard_normal(shape, np.float32)

    def draw_sign(self) -> int:
        return 1 if self.draw_bool(0.5) else -1

    def draw_direction(self) -> Array:
        """Return a unit vector (x, y) with a uniformly distributed angle."""
        angle = self.draw_uniform(0, math.tau)
        return np.array([math.cos(angle), math.sin(angle)])

    def draw_point(self, size: float) -> Array:
        """Return a point (x, y) with both coordinates uniform in [0, `size`)."""
        return size * self.generator.random(2)

    def choose_item[Item](self, items: Sequence[Item]) -> Item:
        return items[self.draw_int(0, len(items) - 1)]

    def choose_weighted[Item](self, weights: Mapping[Item, float]) -> Item:
        """Return a key of `weights`, with probability proportional to its value."""
        cumulative_weights = np.cumsum(list(weights.values()))
        return list(weights)[int(np.searchsorted(cumulative_weights, self.draw_uniform(0, cumulative_weights[-1])))]
