"""One rank's copy of a model: it trains as itself, and is evaluated and saved as the average."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._comm.collectives import gather_json
from .._comm.placement import size_of
from .._engine.replay import is_writable
from .._optimizers.refusals import check_materialised
from .._optimizers.sharing import average_parameters, broadcast_parameters
from ..errors import StateError

FORMAT_VERSION = 1


class Replica:
    """Only tensors that differ between ranks are sent, copied or saved.

    All ranks must make the same calls, except for `restore` and `state`.
    """

    def __init__(self, model: nn.Module, timeout: float) -> None:
        self.model, self._timeout = model, timeout
        self._own: dict[str, Tensor] | None = None  # set aside while the model is the average
        self._average: dict[str, str] = {}  # the digests of that average's trainable parameters

    def broadcast(self) -> None:
        """Give every rank the first rank's model."""
        broadcast_parameters(self._differing().values(), timeout=self._timeout)

    def average(self) -> None:
        """Make the model the ranks' average, until `restore`."""
        differing = self._differing()
        if self._own is None:
            self._own = {name: t.detach().to("cpu", copy=True) for name, t in differing.items()}
        average_parameters(differing.values(), timeout=self._timeout)
        trained = [name for name, p in self.model.named_parameters() if p.requires_grad]
        self._average = self._digests(trained) if size_of(None) > 1 else {}

    @torch.no_grad()
    def restore(self) -> None:
        """Go back to this rank's own model."""
        tensors = self._tensors()
        for name, own in (self._own or {}).items():
            # A buffer may be a cache that has grown since.
            if name in tensors and tensors[name].shape == own.shape:
                tensors[name].copy_(own)
        self._own = None

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        if self._own is not None:
            yield
            return
        self.average()
        try:
            yield
        finally:
            self.restore()

    def detached(self, state: dict[str, Any]) -> dict[str, Any]:
        """Give the model's `state_dict` copies of the tensors that `restore` will overwrite."""
        tensors = self._tensors()
        own = {tensors[name].data_ptr() for name in self._own or () if name in tensors}
        copies: dict[Any, Tensor] = {}
        for key, value in state.items():
            if isinstance(value, Tensor) and is_writable(value) and value.data_ptr() in own:
                place = value.data_ptr(), value.shape, value.stride()  # tied ones stay tied
                if place not in copies:
                    copies[place] = value.to("cpu", copy=True)
                state[key] = copies[place]
        return state

    def state(self, scaler: Any) -> dict[str, Any]:
        """What this rank adds to a checkpoint of the average, which the model must now be."""
        assert self._own is not None
        return {
            "format_version": FORMAT_VERSION,
            "world_size": size_of(None),
            "average": self._average,
            "tensors": self._own,
            "optimizers": None,  # for the caller to fill in, unless the framework saves this rank's
            "scaler": None if scaler is None else scaler.state_dict(),
        }

    def resume(
        self,
        own: Mapping[str, Any] | None,
        optimizers: Sequence[Any],
        first_states: Sequence[Mapping[str, Any]],
        scaler: Any,
    ) -> bool:
        """Go on from a checkpoint whose model is loaded. Returns whether that is exact.

        Args:
            own: What `state` gave on this rank, if the checkpoint has it. Its tensors take effect
                at the next `restore`.
            first_states: The optimisers' states that the framework saved.
        """
        if own is not None and own["format_version"] > FORMAT_VERSION:
            raise StateError(
                f"The checkpoint has format version {own['format_version']}, and this release "
                f"reads up to {FORMAT_VERSION}. Upgrade torchpgextra."
            )
        if own is None:
            obstacle = "has no state in it"
        elif self._digests(list(own["average"])) != own["average"]:
            obstacle, own = "has a state of another model than the checkpoint's", None
        elif own["world_size"] != size_of(None):
            obstacle = f"was one of {own['world_size']} ranks"
        else:
            obstacle = ""
        obstacles = gather_json(obstacle, timeout=self._timeout)

        states = (own and own["optimizers"]) or first_states
        for optimizer, state, _ in zip(optimizers, states, first_states, strict=False):
            optimizer.load_state_dict(state, strict=False)
        if own is not None and not any(obstacles):
            self._own, self._average = dict(own["tensors"]), own["average"]
            if scaler is not None and own["scaler"]:
                scaler.load_state_dict(own["scaler"])
            return True
        if size_of(None) > 1 and any("format_version" in state for state in first_states):
            rank = next(rank for rank, found in enumerate(obstacles) if found)
            warnings.warn(
                f"Training goes on from the checkpoint's averaged model, not from each rank's "
                f"own: rank {rank} {obstacles[rank]}.",
                stacklevel=2,
            )
        return False

    def _tensors(self) -> dict[str, Tensor]:
        buffers = {name: b for name, b in self.model.named_buffers() if is_writable(b)}
        return dict(self.model.named_parameters()) | buffers

    def _digests(self, names: Sequence[str]) -> dict[str, str]:
        tensors = self._tensors()
        return {name: _digest(tensors[name]) for name in names if name in tensors}

    def _differing(self) -> dict[str, Tensor]:
        if size_of(None) == 1:
            return {}
        check_materialised([*self.model.parameters(), *self.model.buffers()])
        tensors = self._tensors()
        own = {name: [str(tuple(t.shape)), _digest(t)] for name, t in tensors.items()}
        found = gather_json(own, timeout=self._timeout)
        # A cache of another length is left alone. Parameters that disagree so are the step's error.
        return {
            name: tensors[name]
            for name, (shape, digest) in found[0].items()
            if all(name in other and other[name][0] == shape for other in found)
            and any(other[name][1] != digest for other in found)
        }


def _digest(tensor: Tensor) -> str:
    flat = tensor.new_empty(tensor.numel(), device="cpu")
    flat.view(tensor.shape).copy_(tensor.detach())
    return f"{zlib.crc32(flat.view(torch.uint8).numpy().data):08x}"
