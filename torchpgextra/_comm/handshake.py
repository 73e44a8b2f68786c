"""What ranks check once before they gossip. gloo would take a wrong message silently, or abort."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import differences
from .._tensors.blocks import blocks
from ..errors import MismatchError, StateError


def check_setups(setups: list[dict[str, Any]]) -> None:
    usual = max(setups, key=setups.count)
    reference = f"rank {setups.index(usual)}"
    found = [
        differences(setup, usual, f"rank {rank}", reference)
        for rank, setup in enumerate(setups)
        if setup != usual
    ]
    if found:
        raise MismatchError(
            f"The ranks disagree: {'; '.join(found[:4])}. All must have the same trainable "
            "parameters, in the same places, and the same topology and options; only data and "
            "prox may differ."
        )


def check_protocols(protocols: list[Any]) -> None:
    """For ranks whose setups agree."""
    for rank, protocol in enumerate(protocols):
        if protocol != protocols[0]:
            raise MismatchError(
                f"The ranks disagree: rank {rank} runs another release of torchpgextra than "
                "rank 0. Install the same one everywhere."
            )


def check_ranks(ranks: list[int]) -> None:
    """`ranks` are those that the optimisers were made for, perhaps in an earlier process group."""
    for rank, made_for in enumerate(ranks):
        if rank != made_for:
            raise StateError(
                f"The optimiser on rank {rank} was made for rank {made_for}. After ranks are "
                "renumbered, keep only the parameters and make a new optimiser on every rank."
            )


def check_histories(histories: list[dict[str, Any]]) -> None:
    usual = max(histories, key=histories.count)
    for rank, history in enumerate(histories):
        if history == usual:
            continue
        reference = f"rank {histories.index(usual)}"
        reason = (
            f"rank {rank} is at iteration {history['iteration']} but {reference} is at "
            f"iteration {usual['iteration']}"
            if history["iteration"] != usual["iteration"]
            else f"rank {rank} has the state of another run than {reference}"
        )
        raise StateError(
            f"The ranks' states do not belong together: {reason}. Going on would lead to a wrong "
            "answer. Load the same checkpoint on every rank, or keep only the parameters and "
            "make a new optimiser on every rank."
        )


def dual_projections(dual: Tensor) -> list[float]:
    """Two fixed projections of the local agents' summed dual, and its size."""
    if not dual.count_nonzero():
        return [0.0, 0.0, 0.0]
    sums, start = torch.zeros(3, dtype=torch.float64, device=dual.device), 1
    for (block,) in blocks(dual):
        block = block.double()
        angles = torch.arange(start, start + block.shape[1], device=dual.device).double()
        start += block.shape[1]
        sums[:2] += torch.stack([angles.sin(), (math.e * angles).cos()]) @ block.sum(0)
        sums[2] += block.square().sum()
    return sums.tolist()


def check_starting_duals(projections: list[list[float]], eps: float) -> None:
    first, second, size2 = (sum(column) for column in zip(*projections, strict=True))
    if not math.hypot(first, second) <= 100 * eps * math.sqrt(size2):
        raise MismatchError(
            "dual0 must be finite and sum to zero over the agents, or they would converge to a "
            "wrong answer. Subtract its mean over the agents, or leave it out."
        )
