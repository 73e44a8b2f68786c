"""Making the agents' models equal at the start and at the end of training."""

from collections.abc import Callable, Iterable
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._checks import seconds
from .._comm.agreement import check_setups
from .._comm.collectives import (
    DEFAULT_TIMEOUT,
    communicating,
    finish,
    gather_json,
    wire_device,
)
from .._comm.placement import size_of
from .._engine.replay import is_writable
from .refusals import check_current_gpu, check_materialised

Model = nn.Module | Iterable[Tensor]


def broadcast_parameters(
    model: Model,
    *,
    group: dist.ProcessGroup | None = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
) -> None:
    """Give every rank the first rank's parameters and buffers. All ranks must call it."""
    _share(model, group, timeout, averaged=lambda tensor: False)


def average_parameters(
    model: Model,
    *,
    group: dist.ProcessGroup | None = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
) -> None:
    """Give every rank the mean of all ranks' parameters and buffers. All ranks must call it.

    Integer buffers, such as BatchNorm's count of batches, come from the first rank.
    """
    _share(model, group, timeout, averaged=lambda t: t.is_floating_point() or t.is_complex())


@torch.no_grad()
def _share(
    model: Model,
    group: dist.ProcessGroup | None,
    timeout: float | timedelta,
    averaged: Callable[[Tensor], bool],
) -> None:
    tensors, timeout, size = _tensors_of(model), seconds("timeout", timeout), size_of(group)
    if size == 1:
        return
    for device in {tensor.device for tensor in tensors}:
        check_current_gpu(device, group)
    shapes = [f"{tuple(tensor.shape)} {tensor.dtype}" for tensor in tensors]
    check_setups(gather_json({"parameters": shapes}, group, timeout))
    first = dist.get_global_rank(group, 0) if group is not None else 0
    for tensor in tensors:
        # In double precision the mean of equal float32 values is that value.
        dtype = torch.promote_types(tensor.dtype, torch.float64) if averaged(tensor) else None
        message = tensor.new_empty(
            tensor.numel(), dtype=dtype, device=wire_device(tensor.device, group)
        )
        message.view(tensor.shape).copy_(tensor)
        with communicating("Sharing the model between all ranks", timeout, group):
            if averaged(tensor):
                finish([dist.all_reduce(message, group=group, async_op=True)], timeout)
                message /= size
            else:
                # Every backend can send bytes, but not every dtype.
                raw = message.view(torch.uint8)
                finish([dist.broadcast(raw, first, group, async_op=True)], timeout)
        tensor.copy_(message.view(tensor.shape))


def _tensors_of(model: Model) -> list[Tensor]:
    if isinstance(model, nn.Module):
        check_materialised([*model.parameters(), *model.buffers()])
        model = [*model.parameters(), *filter(is_writable, model.buffers())]
    tensors = list(model) if isinstance(model, Iterable) and not torch.is_tensor(model) else [model]
    if not all(map(torch.is_tensor, tensors)):
        raise TypeError(
            f"Pass the module itself, or an iterable of its tensors, not {type(model).__name__}."
        )
    check_materialised(tensors)
    return [tensor for tensor in tensors if tensor.numel()]
