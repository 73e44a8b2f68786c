"""Refusals, each with its remedy, of what cannot be combined with a decentralised linesearch."""

import contextlib
import gc
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._comm.collectives import has_process_group

NO_DDP = (
    "The model is wrapped in DistributedDataParallel, which averages the gradients and would hang "
    "in the linesearch. This optimiser does the communication itself: use the bare model, and "
    "call broadcast_parameters(model) once at the start. Under Lightning or Accelerate, see "
    "docs/training-networks.md for how to keep them from wrapping it."
)
NO_SCHEDULER = (
    "This optimiser has no learning rate ('lr') to schedule or to log. Remove the scheduler: "
    "PGExtraLS finds its step by itself, and reports it in opt.info."
)
NO_CLOSURE = (
    "step needs a closure that computes the loss, as in opt.step(lambda: criterion(model(x), y)). "
    "If torch.distributed.checkpoint's get_state_dict or get_optimizer_state_dict made this call, "
    "use opt.state_dict() instead, under a key of each rank's own."
)
_SHARED = {
    "topology",
    "linesearch",
    "beta",
    "full_batch",
    "acceleration",
    "lambda_min",
    "tau0",
    "rho",
    "gamma",
    "delta_k",
    "delta_l",
    "agents",
    "momentum",
}


class NoLearningRate(KeyError, ValueError):
    def __str__(self) -> str:
        return NO_SCHEDULER


class Group(dict[str, Any]):
    """A parameter group that explains itself to a learning-rate scheduler."""

    def __missing__(self, key: str) -> Any:
        raise NoLearningRate if key in ("lr", "initial_lr") else KeyError(key)

    def __setitem__(self, key: str, value: Any) -> None:
        if key in ("lr", "initial_lr"):
            raise NoLearningRate
        super().__setitem__(key, value)

    def update(self, *args: Any, **kwargs: Any) -> None:
        for key, value in dict(*args, **kwargs).items():
            self[key] = value


def check_group_keys(group: dict[str, Any]) -> None:
    if "params" not in group:
        raise ValueError(f"A parameter group needs the key 'params', but has only {list(group)}.")
    if "lr" in group:
        raise ValueError("A parameter group cannot have an 'lr': all share one step. Remove it.")
    if "weight_decay" in group:
        raise ValueError(
            "A parameter group cannot have a 'weight_decay'. Give it "
            "{'prox': prox.SquaredL2(weight)} instead, or add the term to the loss."
        )
    if shared := sorted(_SHARED & group.keys()):
        raise ValueError(
            f"A parameter group cannot set {shared[0]!r}: only 'prox' may differ between groups. "
            "Remove it, or pass it to the optimiser."
        )


def check_parameters(
    params: Sequence[Tensor], agents: int | None, group: dist.ProcessGroup | None = None
) -> None:
    if not params:
        raise ValueError("No parameter is trainable. Set requires_grad=True on those to fit.")
    check_materialised(params)
    for index, param in enumerate(params):
        if hasattr(param, "placements") or hasattr(param, "_is_flat_param"):
            raise TypeError(
                "Sharded parameters (FSDP, DTensor) are not supported: each agent keeps a whole "
                "copy of the model. Use the bare model."
            )
        if param.dtype not in (torch.float32, torch.float64) or param.layout != torch.strided:
            raise TypeError(
                f"Parameters must be dense float32 or float64 tensors, but parameter {index} is "
                f"{param.dtype} ({param.layout}). Keep low-precision models in float32 and run "
                "the closure under torch.autocast; store complex ones with view_as_real."
            )
        if param.device != params[0].device:
            raise ValueError(
                f"Parameters are on both {params[0].device} and {param.device}. Move the model "
                "to one device per rank."
            )
        if agents is not None and param.shape[:1] != (agents,):
            raise ValueError(
                f"With agents={agents}, every parameter needs a leading axis of length {agents}, "
                f"but parameter {index} has shape {tuple(param.shape)}. Stack one copy per agent."
            )
    if not any(param.numel() for param in params):
        raise ValueError("Every trainable parameter is empty. Pass those that are to be fitted.")
    _check_distinct(params)
    if params[0].device.type == "mps":
        raise ValueError("The linesearch sums in float64, which MPS lacks. Use the CPU or CUDA.")
    if agents is None:
        check_current_gpu(params[0].device, group)


def check_materialised(tensors: Sequence[Tensor]) -> None:
    if any(map(nn.parameter.is_lazy, tensors)):
        raise ValueError("The model has lazy layers with no shape yet. Run one forward pass first.")
    if any(tensor.is_meta for tensor in tensors):
        raise ValueError("The model is on the meta device. Give it real tensors, with to_empty.")


def check_current_gpu(device: torch.device, group: dist.ProcessGroup | None) -> None:
    """NCCL alone sends host data through the current GPU, by default the first on every rank."""
    if device.type != "cuda" or not has_process_group():
        return
    if "cpu:" not in dist.get_backend_config(group) and device.index != torch.cuda.current_device():
        raise ValueError(
            f"The model is on {device}, but NCCL would also use this process's current GPU, "
            f"cuda:{torch.cuda.current_device()}. Call torch.cuda.set_device({device.index}) first."
        )


def _check_distinct(params: Sequence[Tensor]) -> None:
    first_at: dict[int, int] = {}
    for index, param in enumerate(params):
        if param.data_ptr() and (first := first_at.setdefault(param.data_ptr(), index)) != index:
            raise ValueError(
                f"Parameters {first} and {index} share their memory, so each step would overwrite "
                "one with the other. Tie them as one parameter (b.weight = a.weight), or clone one."
            )


def check_module(module: nn.Module) -> None:
    if any(isinstance(part, DistributedDataParallel) for part in module.modules()):
        raise TypeError(NO_DDP)
    if any(isinstance(part, nn.SyncBatchNorm) for part in module.modules()):
        raise TypeError(
            "SyncBatchNorm makes every rank's loss depend on the others' parameters, and would "
            "hang in the linesearch. Use plain BatchNorm, and average_parameters(model) at the end."
        )


@contextlib.contextmanager
def no_ddp_forward(params: Sequence[Tensor]) -> Iterator[None]:
    """Refuse a forward pass through a DDP wrapper of `params`, which do not know of it."""

    def refuse(*_: Any) -> None:
        raise TypeError(NO_DDP)

    own = set(map(id, params))
    kinds = DistributedDataParallel, *DistributedDataParallel.__subclasses__()
    with contextlib.ExitStack() as hooks:
        for found in gc.get_referrers(*kinds):
            is_wrapper = type(found) in kinds and "_modules" in vars(found)
            if is_wrapper and own & set(map(id, found.parameters())):
                hooks.enter_context(found.register_forward_pre_hook(refuse))
        yield
