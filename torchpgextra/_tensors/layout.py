"""Where each parameter lies in a flat agents × entries matrix, and which prox acts on it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..prox._operator import Operator, checked_result


class Layout:
    """The trainable parameters, in order. `wide` asks for float64 buffers whatever they are."""

    def __init__(self, params: Sequence[Tensor], agents: int | None, wide: bool = False) -> None:
        self.params = list(params)
        self.simulated = agents is not None
        self.rows = agents or 1
        self.entries = sum(p.numel() for p in params) // self.rows
        self.device = params[0].device
        dtypes = [p.dtype for p in params]
        narrowest = torch.float64 if wide else torch.float32
        self.dtype = functools.reduce(torch.promote_types, dtypes, narrowest)
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.proxes: Sequence[Any] = [None] * len(params)
        self._parts: dict[int, tuple[Tensor, list[Tensor], list[Tensor]]] = {}

    def allocate(self) -> Tensor:
        flat = torch.zeros(self.rows, self.entries, dtype=self.dtype, device=self.device)
        columns = flat.split([p.numel() // self.rows for p in self.params], 1)
        views = [part.view(p.shape) for part, p in zip(columns, self.params, strict=True)]
        self._parts[id(flat)] = flat, views, list(columns)
        return flat

    def release(self, flat: Tensor) -> None:
        del self._parts[id(flat)]

    def parts(self, flat: Tensor) -> list[Tensor]:
        """Views of an allocated buffer, shaped like the parameters."""
        return self._parts[id(flat)][1]

    def columns(self, flat: Tensor) -> list[Tensor]:
        """Views of an allocated buffer, each agents × one parameter's entries."""
        return self._parts[id(flat)][2]

    def gather(self, tensors: Sequence[Tensor | None], flat: Tensor) -> None:
        """Copy one tensor per parameter into `flat`. None means zero."""
        for part, tensor in zip(self.parts(flat), tensors, strict=True):
            if tensor is None:
                part.zero_()
            elif tensor is not part:
                part.copy_(tensor if tensor.layout == torch.strided else tensor.to_dense())

    def load(self, flat: Tensor) -> None:
        """Set the parameters to `flat`."""
        for param, part in zip(self.params, self.parts(flat), strict=True):
            param.copy_(part)

    def holds(self, flat: Tensor) -> bool:
        if self.device.type == "cpu":
            return all(map(torch.equal, self.params, self.parts(flat)))
        # One wait for the device, where `torch.equal` would have one for each parameter.
        pairs = zip(self.params, self.parts(flat), strict=True)
        return not torch.stack([(param != part).any() for param, part in pairs]).any()

    def prox_(self, flat: Tensor | None, step: float | np.ndarray) -> None:
        """Apply the proxes in place, each in its parameter's dtype. None stands for the parameters.

        An array has a step for each parameter and agent.
        """
        parts = self.params if flat is None else self.parts(flat)
        pieces = zip(self.params, parts, self.proxes, strict=True)
        for index, (param, part, prox) in enumerate(pieces):
            own = part.to(param.dtype)
            self._prox_(prox, own, step[index] if isinstance(step, np.ndarray) else step)
            if own is not part:
                part.copy_(own)

    def fine_prox_(self, flat: Tensor, step: float, remainder: Tensor) -> None:
        """`prox_`, which also leaves in `remainder` what the parameters' dtypes round away."""
        pieces = zip(self.params, self.parts(flat), self.parts(remainder), self.proxes, strict=True)
        for param, part, rest, prox in pieces:
            # A user's own prox is only ever given its parameter's dtype.
            is_ours = _is_built_in(prox)
            if is_ours:
                self._prox_(prox, part, step)
            own = part.to(param.dtype)
            torch.sub(part, own, out=rest)
            if not is_ours:
                self._prox_(prox, own, step)
            part.copy_(own)

    def _prox_(self, prox: Any, part: Tensor, step: float | np.ndarray) -> None:
        if prox is None:
            return
        rows = part if self.simulated else part.unsqueeze(0)
        if not isinstance(step, np.ndarray):
            _apply(prox, rows, step)
            return
        for agent, own_step in enumerate(step.tolist()):
            own = prox[agent] if isinstance(prox, Sequence) else prox
            if own is not None:
                _apply(own, rows[agent : agent + 1], own_step)


def _is_built_in(prox: Any) -> bool:
    if isinstance(prox, Sequence):
        return all(map(_is_built_in, prox))
    return prox is None or (isinstance(prox, Operator) and not prox._overridden)


def _apply(prox: Any, rows: Tensor, step: float) -> None:
    if isinstance(prox, Operator):
        prox._apply_(rows, step)
    elif isinstance(prox, Sequence):
        for agent, own in enumerate(prox):
            if own is not None:
                _apply(own, rows[agent : agent + 1], step)
    else:
        for row in rows:
            result = getattr(prox, "prox", prox)(row, step)
            # The result may be a view of the row, such as its transpose.
            row.copy_(checked_result(f"The prox {prox!r}", row, result).clone())
