"""The objective of a script that calls `backward` itself, before `step`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._tensors.layout import Layout
from .objective import Objective


class GivenGradients(Objective):
    """∇h is in the parameters' `grad`, and h is unknown.

    The step's closure only returns the factor by which a GradScaler has multiplied the gradients.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, None, replay_randomness=False)
        self.reevaluate: Callable[[], Any] | None = None  # the script's closure, if it has one
        self._no_losses = torch.zeros(layout.rows, dtype=torch.float64, device=layout.device)

    @contextlib.contextmanager
    def bound(self, closure: Callable[[], Any]) -> Iterator[None]:
        self._closure = closure
        try:
            yield
        finally:
            del self._closure

    def at_start(self, into: Tensor | None) -> Tensor:
        scale = self._closure()
        if into is not None:
            self.gradients = [param.grad for param in self.layout.params]
            self.take_gradients(into)
            if scale is not None:
                into.div_(scale.to(into.device))
        return self._no_losses
