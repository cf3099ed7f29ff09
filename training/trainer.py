"""Training loop: fit the network to a stream of generated scenes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from training.batches import Batch, QuantizedExample, generate_quantized_examples, sample_batch
from training.muon import Muon
from training.scenes.drawing import SCENE_SIZE
from training.scenes.examples import EXAMPLES_PER_SCENE
from training.scenes.random_sampler import RandomSampler
from training.unet import UNet

SceneMapper = Callable[[Callable[[int], list[QuantizedExample]], Iterable[int]], Iterable[list[QuantizedExample]]]
# (crop count, crop size in pixels), cycled per step, because inference runs on boxes of all sizes.
_BATCH_SHAPES = (12, 128), (6, SCENE_SIZE), (20, 96), (12, 128), (48, 48), (8, 160)
_CLASS_WEIGHTS = torch.tensor([1.0, 0.3, 0.6])  # Object, shadow, ghost.


@dataclass(frozen=True)
class TrainingSchedule:
    """One training phase. Each round adds scenes to a replay buffer and then takes optimizer steps on it."""

    round_count: int = 120
    scenes_per_round: int = 80
    steps_per_round: int = 250
    buffered_scenes: int = 1200  # Capacity of the replay buffer. A scene takes 2.7 MB.
    learning_rate: float = 0.012  # Peak of the schedule.
    seed: int = 0
    oversample_hard: bool = False  # See `generate_examples`.


TRAINING_PHASES = (
    TrainingSchedule(),
    TrainingSchedule(
        round_count=14, scenes_per_round=110, steps_per_round=200, learning_rate=0.0012, seed=1, oversample_hard=True
    ),
)


def train_network(network: UNet, schedule: TrainingSchedule, map_scenes: SceneMapper = map) -> Iterator[float]:
    """Train `network` in place and yield the mean loss of each round.

    `map_scenes` maps the scene generator over seeds. Pass `Pool.imap` to generate in worker processes.
    """
    network.to(memory_format=torch.channels_last)
    optimizers = _create_optimizers(network, schedule.learning_rate)
    total_steps = schedule.round_count * schedule.steps_per_round
    rate_schedule = partial(_compute_rate_factor, total_steps=total_steps)
    schedulers = [torch.optim.lr_scheduler.LambdaLR(optimizer, rate_schedule) for optimizer in optimizers]
    replay_buffer: deque[QuantizedExample] = deque(maxlen=EXAMPLES_PER_SCENE * schedule.buffered_scenes)
    scene_generator = partial(generate_quantized_examples, oversample_hard=schedule.oversample_hard)
    rng = RandomSampler(schedule.seed)
    for _ in range(schedule.round_count):
        seeds = rng.generator.integers(1 << 60, size=schedule.scenes_per_round).tolist()
        for examples in map_scenes(scene_generator, seeds):
            replay_buffer.extend(examples)
        network.train()
        losses = []
        for step in range(schedule.steps_per_round):
            batch = sample_batch(rng, replay_buffer, *_BATCH_SHAPES[step % len(_BATCH_SHAPES)])
            loss = _compute_loss(network, batch)
            network.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            for optimizer_or_scheduler in (*optimizers, *schedulers):
                optimizer_or_scheduler.step()
            losses.append(loss.item())
        yield float(np.mean(losses))


def _create_optimizers(network: UNet, learning_rate: float) -> list[torch.optim.Optimizer]:
    """Return Muon for the convolution kernels larger than 1×1, and AdamW for all other parameters."""
    filters = [parameter for parameter in network.parameters() if parameter.ndim == 4 and parameter.shape[-1] > 1]
    other_parameters = [
        parameter for parameter in network.parameters() if parameter.ndim < 4 or parameter.shape[-1] == 1
    ]
    return [
        Muon(filters, learning_rate, weight_decay=0.02),
        torch.optim.AdamW(other_parameters, learning_rate / 2, weight_decay=0),
    ]


def _compute_rate_factor(step: int, total_steps: int) -> float:
    """Return the learning rate multiplier: a linear warm-up of 60 steps, then a linear decay to zero."""
    return min((step + 1) / 60, 1 - step / total_steps)


def _compute_loss(network: UNet, batch: Batch) -> Tensor:
    """Return the class-weighted binary cross-entropy plus the mean per-crop Dice loss of the object class.

    The Dice term gives small and large objects equal weight.
    """
    logits = network(torch.from_numpy(batch.images), torch.from_numpy(batch.blocks))
    logits = nn.functional.pixel_shuffle(logits.contiguous(), 2).flatten(2)
    targets = torch.from_numpy(batch.targets).flatten(2)
    cross_entropy = nn.functional.binary_cross_entropy_with_logits(logits, targets, reduction="none").mean(dim=(0, 2))
    probabilities = logits[:, 0].sigmoid()
    object_targets = targets[:, 0]
    squared_error = (probabilities - object_targets).square().sum(1)
    dice_loss = squared_error / (probabilities.square().sum(1) + object_targets.square().sum(1) + 12)
    return 3 * cross_entropy @ _CLASS_WEIGHTS + dice_loss.mean()
