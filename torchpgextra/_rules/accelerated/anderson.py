"""Anderson acceleration (type II) with each agent's share of the history kept by that agent.

Each entry pairs a change in the map's output with the change in its residual. The combination of
entries that best cancels the latest residual is applied to the latest output. Only the inner
products that define that least-squares problem are reduced.
"""

import math

import numpy as np
import torch
from torch import Tensor

LONGEST = 60
_SHORTEST = 3
_BUDGET = 512 * 2**20
_BYTES_PER_ENTRY = 32  # primal and dual halves of an output and of a residual, in float64

_RIDGE = 1e-8
_DAMPING = 1e-14  # bounds how far an entry whose residual barely changed can be followed


def affordable_length(entries: int) -> int:
    """The longest history of a model with so many entries that fits the memory budget."""
    length = min(LONGEST, _BUDGET // (_BYTES_PER_ENTRY * entries))
    return length if length >= _SHORTEST else 0


class History:
    """A ring of entries, scaled to unit residual. The caller keeps their count."""

    def __init__(self, length: int, size: int, device: torch.device) -> None:
        self.length = length
        self.outputs = torch.zeros(length, size, dtype=torch.float64, device=device)
        self.residuals = torch.zeros_like(self.outputs)
        # The Gram matrix, then a row of products with the latest residual, then one of ridges.
        self.normal_equations = torch.zeros(length + 2, length, dtype=torch.float64, device="cpu")

    def weights(self, count: int) -> np.ndarray:
        """The combination of the entries that is closest to the latest residual."""
        live, equations = min(count, self.length), self.normal_equations.numpy()
        gram = equations[:live, :live].copy()
        gram.flat[:: live + 1] += equations[-1, :live]
        return np.linalg.solve(gram, equations[-2, :live])

    def combination(self, weights: np.ndarray) -> Tensor:
        on_device = torch.from_numpy(weights).to(self.outputs.device, non_blocking=True)
        return on_device.matmul(self.outputs[: len(weights)])

    def products(self, count: int, output: Tensor, change: Tensor, residual: Tensor) -> Tensor:
        """This process's share of what `append` needs to know about a new entry."""
        new = torch.stack([output, residual, change])
        own = torch.linalg.vecdot(new, torch.stack([output, change, change]))
        return torch.cat([own, self.residuals[: min(count, self.length)].mv(change)])

    def append(
        self, count: int, output: Tensor, change: Tensor, sums: np.ndarray, noise: float
    ) -> None:
        """`sums` are all processes' `products`. Changes as small as `noise` get little weight."""
        (output2, along, change2), overlaps = sums[:3].tolist(), sums[3:]
        live, slot, equations = len(overlaps), count % self.length, self.normal_equations.numpy()
        scale = 1 / math.sqrt(change2)
        equations[-2, :live] += overlaps
        equations[slot, :live] = equations[:live, slot] = scale * overlaps
        equations[slot, slot], equations[-2, slot] = 1.0, scale * along
        equations[-1, slot] = _RIDGE + (_DAMPING * output2 + noise**2) / change2
        torch.mul(output, scale, out=self.outputs[slot])
        torch.mul(change, scale, out=self.residuals[slot])
