"""The segmentation network: a U-Net (Ronneberger, Fischer and Brox, 2015) on blocks of 2×2 pixels.

The finest level dominates the computation, so it has few channels. Dilated convolutions at 1/16 resolution provide the
context.
"""

from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn

from training.features import EDGE_CUE_CHANNELS, FEATURE_CHANNELS, compute_features

CLASS_COUNT = 3  # Object, shadow, ghost.
_LEVEL_CHANNELS = 16, 24, 40, 64  # At 1/2, 1/4, 1/8 and 1/16 resolution.
_DILATIONS = 2, 3


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        channel_pairs = list(pairwise(_LEVEL_CHANNELS))
        self.stem = _make_conv_block(FEATURE_CHANNELS, _LEVEL_CHANNELS[0], kernel_size=1)
        self.down = nn.ModuleList(
            nn.Sequential(_make_conv_block(fine, coarse, stride=2), _make_conv_block(coarse, coarse))
            for fine, coarse in channel_pairs
        )
        self.context = nn.ModuleList(
            _make_conv_block(_LEVEL_CHANNELS[-1], _LEVEL_CHANNELS[-1], dilation=dilation) for dilation in _DILATIONS
        )
        self.up = nn.ModuleList(_make_conv_block(coarse, fine) for fine, coarse in reversed(channel_pairs))
        self.last = _make_conv_block(_LEVEL_CHANNELS[0], _LEVEL_CHANNELS[0])[:-1]
        self.sharpen = nn.Conv2d(EDGE_CUE_CHANNELS, _LEVEL_CHANNELS[0], 1, bias=False)
        self.head = nn.Conv2d(_LEVEL_CHANNELS[0], 4 * CLASS_COUNT, 1)
        nn.init.constant_(self.head.bias, -2.5)  # Start from a low prior, since every class is rare.

    def forward(self, images: Tensor, blocks: Tensor) -> Tensor:
        """Return logits (batch, 4 * CLASS_COUNT, height / 2, width / 2) in `pixel_shuffle` channel order.

        Each class has four consecutive channels, one per pixel of a block. See `compute_features` for the inputs. The
        edge cues bypass the narrow layers, which would blur them.
        """
        planes, edge_cues = compute_features(images, blocks)
        if self.training:
            planes = planes.contiguous(memory_format=torch.channels_last)
            edge_cues = edge_cues.contiguous(memory_format=torch.channels_last)
        planes = self.stem(planes)
        skip_connections = []
        for stage in self.down:
            skip_connections.append(planes)
            planes = stage(planes)
        for stage in self.context:
            planes = planes + stage(planes)
        for stage in self.up:
            planes = skip_connections.pop() + nn.functional.interpolate(stage(planes), scale_factor=2)
        planes = self.last(planes) + self.sharpen(edge_cues)
        return self.head(planes.relu())


def export_onnx(network: UNet, path: Path) -> None:
    """Write `network` to `path` as ONNX, with dynamic height and width and batch normalization folded in."""
    # The tensor names match the shipped network.onnx. `build_network_inputs` uses the input names as keys.
    block_axes = {2: "rows", 3: "columns"}
    torch.onnx.export(
        network.eval(),
        (torch.zeros(1, 6, 64, 64), torch.zeros(1, 7, 32, 32)),
        path,
        input_names=["pictures", "blocks"],
        output_names=["odds"],
        dynamic_axes={"pictures": {2: "height", 3: "width"}, "blocks": block_axes, "odds": block_axes},
        opset_version=13,
        dynamo=False,
    )


def _make_conv_block(
    in_channels: int, out_channels: int, kernel_size: int = 3, stride: int = 1, dilation: int = 1
) -> nn.Sequential:
    """Return a convolution, batch normalization and ReLU."""
    convolution = nn.Conv2d(
        in_channels, out_channels, kernel_size, stride, dilation * (kernel_size // 2), dilation, bias=False
    )
    # The running statistics are exported, so a low momentum averages them over many batches.
    batch_norm = nn.BatchNorm2d(out_channels, momentum=0.005)
    return nn.Sequential(convolution, batch_norm, nn.ReLU(inplace=True))
