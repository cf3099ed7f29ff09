"""Input features of the network. They are exported in the ONNX graph, so they always match the weights.

Features are computed per block of 2×2 pixels from the frame F, its background B, the residual R = F − B and the noise
σ. Each feature channel is a ratio, squashed into (−1, 1) by softsign. Brightness is the mean of the color channels, and
chroma (u, v) is two differences between them. Intensities are on a scale of 0 to 255.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rpca_cli.segmentation.noise import COARSE_FILTER_TAPS

FEATURE_CHANNELS = 40
EDGE_CUE_CHANNELS = 8

_SNR_KNEE = 6.0  # R/σ at which softsign starts to saturate.
_NOISE_FLOOR = torch.tensor([1.5, 1.5, 1.0, 1.0, 1.5])  # Intensity added to each plane of σ.
_INTENSITY_OFFSET = 9.0  # Added to F and B before dividing by them.
_MID_GRAY = 128.0
_EDGE_CONTRAST = 16.0  # Difference in high-pass intensity between F and B at a distinct edge.

# Each linear filter is the outer product of three weight vectors: over (B, R), over the color channels, and over the
# four pixels of a block.
_BACKGROUND = torch.tensor([1.0, 0.0])
_RESIDUAL = torch.tensor([0.0, 1.0])
_FRAME = _BACKGROUND + _RESIDUAL
_BRIGHTNESS = torch.tensor([[1, 1, 1]]) / 3
_CHROMA = torch.tensor([[1 / 2, 0, -1 / 2], [-1 / 3, 2 / 3, -1 / 3]])
_COLOR_AXES = torch.cat([_BRIGHTNESS, _CHROMA])
_EACH_PIXEL = torch.eye(4)
_BLOCK_MEAN = torch.ones(1, 4) / 4
_GRADIENTS = torch.tensor([[1.0, 0, 0, -1], [0, -1, 1, 0]])  # Along the two diagonals.


def _build_filters(source: Tensor, channels: Tensor, pixels: Tensor) -> Tensor:
    """Return filters (len(channels) * len(pixels), 6, 2, 2), one per pair of rows of `channels` and `pixels`."""
    return torch.einsum("s,ac,bp->abscp", source, channels, pixels).reshape(-1, 6, 2, 2)


class _LinearFeatures(NamedTuple):
    """The linear features of each block, or the convolution filters that compute them."""

    frame: Tensor  # Brightness per pixel, divided by `_MID_GRAY`.
    background: Tensor  # The same for B.
    residual: Tensor  # Brightness per pixel. This field and the following ones are in intensity units.
    residual_u: Tensor  # First chroma component per pixel.
    residual_v: Tensor
    means: Tensor  # Mean brightness and chroma of the block, in F and then in B.
    frame_gradients: Tensor  # Brightness gradients within the block.
    background_gradients: Tensor


_FILTERS = _LinearFeatures(
    frame=_build_filters(_FRAME / _MID_GRAY, _BRIGHTNESS, _EACH_PIXEL),
    background=_build_filters(_BACKGROUND / _MID_GRAY, _BRIGHTNESS, _EACH_PIXEL),
    residual=_build_filters(_RESIDUAL, _BRIGHTNESS, _EACH_PIXEL),
    residual_u=_build_filters(_RESIDUAL, _CHROMA[:1], _EACH_PIXEL),
    residual_v=_build_filters(_RESIDUAL, _CHROMA[1:], _EACH_PIXEL),
    means=torch.cat([_build_filters(source, _COLOR_AXES, _BLOCK_MEAN) for source in (_FRAME, _BACKGROUND)]),
    frame_gradients=_build_filters(_FRAME, _BRIGHTNESS, _GRADIENTS),
    background_gradients=_build_filters(_BACKGROUND, _BRIGHTNESS, _GRADIENTS),
)
_ALL_FILTERS = torch.cat(_FILTERS)
_FILTER_COUNTS = [len(filters) for filters in _FILTERS]
_SIMD_LANES = 8  # ONNX Runtime's depthwise convolution is fast only if the channels fill its vector registers.
# Horizontal filters. Their transpose is the vertical pass.
_COARSE_FILTERS = torch.tensor(COARSE_FILTER_TAPS).expand(_SIMD_LANES, 1, 1, -1).contiguous()


class _Softsign(torch.autograd.Function):
    """Compute x / (1 + |x|) and export it as one ONNX operator. PyTorch's default export emits three."""

    @staticmethod
    def forward(_: Any, values: Tensor) -> Tensor:
        return nn.functional.softsign(values)

    @staticmethod
    def symbolic(graph: Any, values: Any) -> Any:
        return graph.op("Softsign", values)


class Features(NamedTuple):
    planes: Tensor  # (batch, FEATURE_CHANNELS, height / 2, width / 2)
    edge_cues: Tensor  # (batch, EDGE_CUE_CHANNELS, height / 2, width / 2), for locating object boundaries.


def compute_features(images: Tensor, blocks: Tensor) -> Features:
    """Compute the features from the arrays of `rpca_cli.segmentation.candidates.build_network_inputs`.

    `images` is (batch, 6, height, width) and `blocks` is (batch, 7, height / 2, width / 2), both float32.
    """
    linear = _LinearFeatures(*nn.functional.conv2d(images, _ALL_FILTERS, stride=2).split(_FILTER_COUNTS, dim=1))
    noise, flow = blocks.split([5, 2], dim=1)
    inverse_sigmas = (1 / _SNR_KNEE) / (noise + _NOISE_FLOOR[:, None, None])
    brightness_weight, chroma_weight, coarse_brightness_weight, coarse_chroma_weight, peak_weight = (
        inverse_sigmas.split(1, dim=1)
    )

    chroma_magnitudes = linear.residual_u.abs() + linear.residual_v.abs()
    magnitudes = linear.residual.abs() + chroma_magnitudes / 2
    block_max = _compute_block_max(magnitudes)

    coarse_means = _compute_coarse_means(linear.means)
    coarse_brightness, coarse_chroma = _subtract_background(coarse_means).split([1, 2], dim=1)
    # An object's edges are in the frame, whereas a ghost's edges are in the background.
    high_pass = (linear.means - coarse_means).abs()
    detail_brightness, detail_u, detail_v = _subtract_background(high_pass).split(1, dim=1)

    # Illumination is multiplicative, so it preserves hue and log-intensity gradients.
    frame_mean, frame_chroma, background_mean, background_chroma = linear.means.split([1, 2, 1, 2], dim=1)
    frame_intensity = frame_mean.relu() + _INTENSITY_OFFSET
    background_intensity = background_mean.relu() + _INTENSITY_OFFSET
    frame_hue = 3 * frame_chroma / frame_intensity
    background_hue = 3 * background_chroma / background_intensity
    frame_gradients = linear.frame_gradients / frame_intensity
    background_gradients = linear.background_gradients / background_intensity
    background_texture = _compute_l1_norm(background_gradients)
    ratio_texture = _compute_l1_norm(frame_gradients - background_gradients)
    common_texture = _compute_l1_norm(frame_gradients) + background_texture - ratio_texture
    noise_texture = (3 / _SNR_KNEE) / (brightness_weight * frame_intensity)

    ratios = [
        linear.frame,
        linear.background,
        linear.residual * brightness_weight,
        linear.residual / ((_MID_GRAY * (linear.frame + linear.background)).relu() + 2 * _INTENSITY_OFFSET),
        chroma_magnitudes * chroma_weight,
        (frame_chroma - background_chroma) * chroma_weight,
        frame_hue,
        frame_hue - background_hue,
        block_max * peak_weight,
        coarse_brightness * coarse_brightness_weight,
        _compute_l1_norm(coarse_chroma) * coarse_chroma_weight,
        (detail_brightness + detail_u + detail_v) / _EDGE_CONTRAST,
        background_texture / noise_texture,
        ratio_texture / noise_texture,
        common_texture / (ratio_texture + noise_texture),
        noise / _SNR_KNEE,
        flow,
    ]
    planes = _Softsign.apply(torch.cat(ratios, dim=1))
    return Features(planes, _compute_edge_cues(magnitudes * brightness_weight, block_max * brightness_weight))


def _compute_edge_cues(magnitudes: Tensor, block_max: Tensor) -> Tensor:
    """Return each pixel's |R|/σ relative to the maximum over 3×3 blocks, and a saturating function of |R|/σ.

    An object boundary lies where |R|/σ is half of the local maximum.
    """
    local_max = nn.functional.max_pool2d(block_max, 3, stride=1, padding=1)
    return torch.cat([magnitudes / (0.25 * local_max + 0.17), magnitudes / (0.25 * magnitudes + 0.25)], dim=1)


def _compute_coarse_means(means: Tensor) -> Tensor:
    """Low-pass filter the block `means` with the separable kernel `COARSE_FILTER_TAPS`."""
    radius = len(COARSE_FILTER_TAPS) // 2
    channel_count = _FILTERS.means.shape[0]
    padded_means = torch.cat([means, means[:, : _SIMD_LANES - channel_count]], dim=1)
    horizontal_pass = nn.functional.conv2d(padded_means, _COARSE_FILTERS, padding=(0, radius), groups=_SIMD_LANES)
    vertical_pass = nn.functional.conv2d(
        horizontal_pass, _COARSE_FILTERS.transpose(2, 3), padding=(radius, 0), groups=_SIMD_LANES
    )
    return vertical_pass[:, :channel_count]


def _subtract_background(planes: Tensor) -> Tensor:
    """Return the first three channels of `planes` (from F) minus the last three (from B)."""
    frame_planes, background_planes = planes.split(3, dim=1)
    return frame_planes - background_planes


def _compute_l1_norm(vectors: Tensor) -> Tensor:
    """Return |x| + |y| for `vectors` of shape (batch, 2, rows, columns)."""
    x, y = vectors.abs().split(1, dim=1)
    return x + y


def _compute_block_max(pixels: Tensor) -> Tensor:
    """Return the maximum over the four channels of `pixels`, which are the pixels of a block.

    In ONNX Runtime, pairwise maxima are several times faster than a reduction over the channels.
    """
    upper, lower = pixels.split(2, dim=1)
    left, right = torch.maximum(upper, lower).split(1, dim=1)
    return torch.maximum(left, right)
