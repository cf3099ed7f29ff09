"""The Muon optimizer (Jordan et al., 2024): SGD with momentum and an orthogonalized update per layer.

PyTorch's implementation does not accept convolution kernels, and computes in bfloat16, which most CPUs emulate.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.93


class Muon(torch.optim.Optimizer):
    def __init__(self, filters: Iterable[Tensor], learning_rate: float, weight_decay: float) -> None:
        super().__init__(filters, {"lr": learning_rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for weights in group["params"]:
            momentum_buffer = self.state[weights].setdefault("average", torch.zeros_like(weights))
            momentum_buffer.lerp_(weights.grad, 1 - _MOMENTUM)
            update = weights.grad.lerp(momentum_buffer, _MOMENTUM)  # Nesterov momentum.
            weights.mul_(1 - group["lr"] * group["weight_decay"])
            weights.sub_(_orthogonalize_matrix(update.flatten(1)).view(weights.shape), alpha=group["lr"])


def _orthogonalize_matrix(matrix: Tensor) -> Tensor:
    """Return the wide `matrix` with its singular values moved close to 1 by a quintic Newton-Schulz iteration."""
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
