"""Which prox acts on which parameter."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from torch import Tensor
from torch.utils.hooks import RemovableHandle

_TWO_PROXES = (
    "This parameter already has a prox, and the prox of a sum is not one prox after the other. "
    "Use a combined operator such as prox.ElasticNet, write the combined prox yourself, or remove "
    "the first one."
)


class _HasProx(Protocol):
    def prox(self, x: Tensor, step: float, /) -> Tensor: ...


Prox = Callable[[Tensor, float], Tensor] | _HasProx
Proxes = Prox | Sequence[Prox | None] | None


def checked_prox(prox: Any, agents: int | None) -> Any:
    if isinstance(prox, Sequence) and not isinstance(prox, str):
        if agents is None:
            raise ValueError(
                "A list of proxes has one for each simulated agent, and needs agents=n. Under "
                "torchrun each rank passes its own. For a sum of two functions, use a combined "
                "operator such as prox.ElasticNet: the prox of a sum is not the composition."
            )
        if len(prox) != agents:
            raise ValueError(
                f"With agents={agents}, a list of proxes needs {agents} entries, got {len(prox)}. "
                "Use None for an agent that has none."
            )
        return [checked_prox(own, None) for own in prox]
    if isinstance(prox, type):
        raise TypeError(f"prox is the class {prox.__name__}. Pass an instance: {prox.__name__}(…).")
    if prox is not None and not callable(getattr(prox, "prox", prox)):
        raise TypeError(
            f"prox must be a callable (x, step) -> Tensor or have such a .prox method, got "
            f"{prox!r}. Use one from torchpgextra.prox, such as prox.L1(1e-3)."
        )
    return prox


class ProxRegistry:
    """The proxes of the parameter groups, and those of `register_prox`."""

    def __init__(self) -> None:
        self.hooks: OrderedDict[int, tuple[Any, list[Tensor]]] = OrderedDict()

    def register(
        self, prox: Any, params: Iterable[Tensor], groups: list[dict[str, Any]]
    ) -> RemovableHandle:
        params, taken = list({id(p): p for p in params}.values()), self.by_parameter(groups)
        if not params or any(id(param) not in taken for param in params):
            raise ValueError(
                "register_prox needs parameters that this optimiser holds. Pass some of those "
                "that it was made with, or params=None for all."
            )
        if any(taken[id(param)] is not None for param in params):
            raise ValueError(_TWO_PROXES)
        handle = RemovableHandle(self.hooks)
        self.hooks[handle.id] = prox, params
        return handle

    def by_parameter(self, groups: list[dict[str, Any]]) -> dict[int, Any]:
        proxes = {id(param): group.get("prox") for group in groups for param in group["params"]}
        for prox, params in self.hooks.values():
            if any(proxes.get(id(param)) is not None for param in params):
                raise ValueError(_TWO_PROXES)
            proxes.update((id(param), prox) for param in params)
        return proxes
