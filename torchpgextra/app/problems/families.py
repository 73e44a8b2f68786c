"""The loss of one row, as a function of its linear predictor z and its target y."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..common.dataset import TargetKind


@dataclass(frozen=True)
class Family:
    kind: TargetKind
    loss: Callable[[Tensor, Tensor], Tensor]  # z is rows × outputs; the result has one entry a row


def _logistic(z: Tensor, y: Tensor) -> Tensor:
    # log(1 + eᶻ) − yz, without its cancellation where the model is right and sure.
    return -functional.logsigmoid((2 * y - 1) * z[:, 0])


def _poisson(z: Tensor, y: Tensor) -> Tensor:
    return torch.exp(z[:, 0]) - y * z[:, 0]


def _softmax(z: Tensor, y: Tensor) -> Tensor:
    return functional.cross_entropy(z, y.long(), reduction="none")


FAMILIES = {
    "logistic": Family("binary", _logistic),
    "lasso": Family("real", lambda z, y: (z[:, 0] - y).square() / 2),
    "quartic": Family("real", lambda z, y: (z[:, 0] - y).square().square() / 4),
    "poisson": Family("count", _poisson),
    "softmax": Family("classes", _softmax),
}
