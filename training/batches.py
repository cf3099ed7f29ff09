"""Quantized example storage and batch sampling with data augmentation.

Generating an example costs about as much as training on it twice, so each one is reused with random crops, horizontal
flips and channel permutations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.segmentation.candidates import CropBox, DetectorInput, build_network_inputs
from rpca_cli.segmentation.scores import OBJECT, SHADOW
from training.scenes.drawing import SCENE_SIZE
from training.scenes.examples import Example, generate_examples
from training.scenes.random_sampler import RandomSampler

_QUANTIZATION_STEP = np.float32(1 / 32)  # Value of one int16 unit.


@dataclass(frozen=True)
class QuantizedExample:
    """An `Example` with int16 inputs, in units of `_QUANTIZATION_STEP`, and uint8 targets from 0 to 255."""

    background: Array
    residual: Array
    noise: Array
    noise_factor: float
    flow: Array | None
    targets: Array

    @classmethod
    def from_example(cls, example: Example) -> QuantizedExample:
        detector_input = example.detector_input
        return cls(
            background=_quantize_planes(detector_input.background),
            residual=_quantize_planes(detector_input.residual),
            noise=_quantize_planes(detector_input.noise),
            noise_factor=detector_input.noise_factor,
            flow=None if detector_input.flow is None else _quantize_planes(detector_input.flow[None]),
            targets=np.rint(255 * example.targets.clip(0, 1)).astype(np.uint8),
        )


@dataclass(frozen=True)
class Batch:
    """Float32 network inputs and targets for square crops. `build_network_inputs` defines the input channels."""

    images: Array  # (crop_count, 6, crop_size, crop_size): the ONNX input "pictures".
    blocks: Array  # (crop_count, 7, crop_size / 2, crop_size / 2)
    targets: Array  # (crop_count, 3, crop_size, crop_size), in [0, 1].


def generate_quantized_examples(seed: int, oversample_hard: bool) -> list[QuantizedExample]:
    return [QuantizedExample.from_example(example) for example in generate_examples(seed, oversample_hard)]


def sample_batch(
    rng: RandomSampler, replay_buffer: Sequence[QuantizedExample], crop_count: int, crop_size: int
) -> Batch:
    """Sample `crop_count` augmented crops, `crop_size` pixels square, from `replay_buffer` with replacement."""
    crops = [_sample_crop(rng, rng.choose_item(replay_buffer), crop_size) for _ in range(crop_count)]
    return Batch(
        images=np.concatenate([crop.images for crop in crops]),
        blocks=np.concatenate([crop.blocks for crop in crops]),
        targets=np.concatenate([crop.targets for crop in crops]),
    )


def _sample_crop(rng: RandomSampler, example: QuantizedExample, crop_size: int) -> Batch:
    """Return a batch with one randomly augmented crop of `example`, zero-padded to `crop_size`."""
    window = _sample_window(rng, example, crop_size)
    column_step = rng.draw_sign()
    channels = rng.generator.permutation(len(example.residual)) if rng.draw_bool(0.5) else slice(None)

    def extract_crop(planes: Array) -> Array:
        return planes[:, *window][..., ::column_step] * _QUANTIZATION_STEP

    residual = extract_crop(example.residual[channels])
    flow = None if example.flow is None else extract_crop(example.flow)[0]
    detector_input = DetectorInput(
        extract_crop(example.background[channels]), residual, extract_crop(example.noise), example.noise_factor, flow
    )
    targets = np.zeros((len(example.targets), crop_size, crop_size), np.float32)
    targets[:, : residual.shape[1], : residual.shape[2]] = extract_crop(example.targets) / (255 * _QUANTIZATION_STEP)
    inputs = build_network_inputs(detector_input, CropBox(0, 0, crop_size, crop_size))
    return Batch(images=inputs["pictures"], blocks=inputs["blocks"], targets=targets[None])


def _sample_window(rng: RandomSampler, example: QuantizedExample, crop_size: int) -> tuple[slice, slice]:
    """Return the row and column slices of a window near an object, a shadow or a large residual.

    The window is sometimes smaller than `crop_size`, which simulates the frame border.
    """
    if rng.draw_bool(0.58):
        mask = example.targets[rng.choose_weighted({OBJECT: 0.8, SHADOW: 0.2})]
        candidates = np.argwhere(mask[::2, ::2] > 127)
    else:
        threshold = 4 * example.noise[0, ::2, ::2] + 10 / _QUANTIZATION_STEP
        candidates = np.argwhere(np.abs(example.residual[0, ::2, ::2]) > threshold)
    center = rng.draw_point(SCENE_SIZE)
    if len(candidates):
        candidate = candidates[rng.draw_int(0, len(candidates) - 1)]
        center = 2 * candidate + 0.8 * (rng.draw_point(crop_size) - crop_size / 2)
    top, left = np.clip(center - crop_size / 2, 0, SCENE_SIZE - crop_size).astype(int)
    height, width = (crop_size - rng.draw_int(1, 15) * rng.draw_bool(0.12) for _ in "yx")
    return slice(top, top + height), slice(left, left + width)


def _quantize_planes(planes: Array) -> Array:
    return np.rint(planes / _QUANTIZATION_STEP).clip(-32767, 32767).astype(np.int16)
