"""The user's functions, behind one checked interface."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..prox._operator import Operator, checked_result
from ._coupling import Coupling, real_tensor

Prox = Callable[[Tensor, float], Tensor]


class Smooth(NamedTuple):
    value: float
    gradient: Tensor


class Point(NamedTuple):
    """u and v, with what the iteration and the residuals need to know there."""

    u: Tensor
    v: Tensor
    k_u: Tensor
    k_v: Tensor  # K*v
    smooth: Smooth | None  # H at v

    @property
    def ascent(self) -> Tensor:
        """Ku − ∇H(v)."""
        return self.k_u if self.smooth is None else self.k_u - self.smooth.gradient


class SaddleProblem:
    """K, the proximal maps, which may overwrite their input, and H."""

    def __init__(self, k: Any, u: Any, v: Any, prox_g: Any, prox_f: Any, h: Any) -> None:
        if h is not None and not callable(h):
            raise TypeError(f"h must be a function of v that returns a scalar, got {h!r:.80}.")
        u, v = _starts(u, v)
        self.eps = torch.finfo(u.dtype).eps
        self.k = Coupling(k, u, v)
        self.prox_g, self.prox_f = _prox("prox_g", prox_g), _prox("prox_f", prox_f)
        self.h = h
        self.start = self.at(u, v)

    def at(self, u: Tensor, v: Tensor) -> Point:
        return Point(u, v, self.k.apply(u), self.k.adjoint(v), self.smooth(v))

    def smooth(self, v: Tensor) -> Smooth | None:
        """H and its gradient; NaN outside its domain."""
        if self.h is None:
            return None
        leaf = v.detach().requires_grad_()
        with torch.enable_grad():
            try:
                value = self.h(leaf)
            except torch.linalg.LinAlgError:
                value = math.nan
            if not isinstance(value, Tensor | float) or torch.as_tensor(value).numel() != 1:
                raise TypeError(f"h must return a scalar tensor, got {value!r:.80}. Sum it.")
            number = value.item() if isinstance(value, Tensor) else value
            if not math.isfinite(number):
                return Smooth(math.nan, torch.full_like(v, math.nan))
            gradient = None
            if isinstance(value, Tensor) and value.requires_grad:
                (gradient,) = torch.autograd.grad(value, leaf, allow_unused=True)
        if gradient is None:
            raise TypeError(
                "h must compute its value from v by differentiable torch operations, with no "
                "detach, item or NumPy. For H = 0 give h=None."
            )
        return Smooth(number, gradient)


def _starts(u: Any, v: Any) -> tuple[Tensor, Tensor]:
    starts = {"u": real_tensor("u", u), "v": real_tensor("v", v)}
    dtype = torch.promote_types(starts["u"].dtype, starts["v"].dtype)
    if not dtype.is_floating_point:
        dtype = torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"u and v must be float32 or float64, got {dtype}. Convert them.")
    for name, start in starts.items():
        if not start.numel() or not start.isfinite().all():
            raise ValueError(f"The starting point {name} must be finite and not empty. Try zeros.")
    return starts["u"].to(dtype, copy=True), starts["v"].to(dtype, copy=True)


def _prox(name: str, given: Any) -> Prox:
    if given is None:
        return lambda x, step: x
    function = getattr(given, "prox", given)
    if isinstance(given, type) or not callable(function):
        raise TypeError(
            f"{name} must be an operator such as prox.Simplex(), a function (x, step) -> Tensor, "
            f"or an object with .prox(x, step); got {given!r:.80}."
        )

    def in_place(x: Tensor, step: float) -> Tensor:
        given._apply_(x.unsqueeze(0), step)
        return x

    def checked(x: Tensor, step: float) -> Tensor:
        # The function may hand back a buffer that it reuses.
        return checked_result(name, x, function(x, step)).to(x, copy=True)

    return in_place if isinstance(given, Operator) else checked
