"""A Lightning strategy with gossip in place of DDP."""

import contextlib
import inspect
import io
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn

try:
    from lightning.fabric.utilities.optimizer import _optimizers_to_device
    from lightning.pytorch import Callback, Trainer
    from lightning.pytorch.plugins import MixedPrecision
    from lightning.pytorch.strategies import DDPStrategy, Strategy
    from lightning.pytorch.trainer.states import TrainerFn
except ModuleNotFoundError as error:
    error.add_note('GossipStrategy needs: pip install "torchpgextra[lightning]"')
    raise

from .._comm.collectives import CPU, communicating, finish, gather_json, wire_device
from .._engine.gradient_checks import NO_GRAD_SCALER
from .._optimizers.gossip import GossipOptimizer
from .._optimizers.proximal import ProximalOptimizer
from . import _loaders
from ._options import GossipOptions, watch_buffers, weigh
from ._replica import Replica

__all__ = ["GossipStrategy"]

_RANKS = "gossip_ranks"  # a checkpoint's key for what each rank adds to it


class GossipStrategy(DDPStrategy):
    """Each rank trains its own copy of the model, and gossips.

    It takes `DDPStrategy`'s keywords, and wraps each optimiser in `GossipOptimizer` unless that is
    a `PGExtraLS`. Validation, checkpoints and the model after `fit` are the ranks' average.

    Args:
        topology, local_steps, compression: As for `GossipOptimizer`.
        num_examples: This rank's rows. It also says that the loaders are this rank's own, and not
            to be shared out. Both are inferred if the ranks' training sets differ in length.
        timeout: Seconds, or a timedelta, to wait for another rank.
    """

    def __init__(
        self,
        *,
        topology: Any = None,
        local_steps: int | None = None,
        compression: Literal[4, 8] | None = None,
        num_examples: float | None = None,
        timeout: float | timedelta = 1800.0,
        **kwargs: Any,
    ) -> None:
        self._options = GossipOptions(
            "GossipStrategy", topology, local_steps, compression, num_examples, timeout
        )
        super().__init__(timeout=timedelta(seconds=self._options.timeout), **kwargs)
        # DDP's own keywords have nothing to do here, but a misspelt option must not pass as one.
        of_ddp = inspect.signature(nn.parallel.DistributedDataParallel).parameters
        for name in self._ddp_kwargs.keys() - of_ddp.keys():
            raise TypeError(f"GossipStrategy got an unexpected keyword argument {name!r}.")
        self._replica: Replica
        self._has_own_data = num_examples is not None
        self._rows: int | None = None  # of this rank's own training set
        self._is_validating = False  # in `fit`, on the average
        self._weights_only: bool | None = None  # how the user lets a checkpoint be loaded
        self._own_state: dict[str, Any] | None = None  # for the checkpoint that is being made
        self._micro_batches: list[tuple[Any, ...]] = []

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            # DDP's would send every tensor, whether or not the ranks have it already.
            Strategy.setup(self, trainer)
            return
        self._has_own_data, self._rows = self._options.num_examples is not None, None
        self._is_validating, self._micro_batches = False, []
        self._replica = Replica(self._module, self._options.timeout)
        # First, so that the other callbacks find the model as they left it, or averaged at the end.
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        callbacks[:] = [_Boundaries(), *(c for c in callbacks if not isinstance(c, _Boundaries))]
        super().setup(trainer)

    def configure_ddp(self) -> None:
        self._replica.broadcast()

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        wrapped = [self._options.applied_to(optimizer) for optimizer in self.optimizers]
        for optimizer in wrapped:
            if isinstance(optimizer, ProximalOptimizer):
                if self._scaler is not None:
                    raise TypeError(f"{NO_GRAD_SCALER} Here, that is precision='bf16-mixed'.")
                watch_buffers(optimizer, self._module)
        self.optimizers = [*wrapped]

    def process_dataloader(self, dataloader: Any) -> Any:
        """Keep a rank's own rows whole, and give every rank equally many training batches."""
        if self.world_size == 1:
            return dataloader
        trainer, rows = self._module.trainer, _loaders.rows_in(dataloader)
        is_own = self._has_own_data or any(getattr(o, "_examples", None) for o in self.optimizers)
        found = self._gather([is_own, rows])
        is_own = any(own or count != rows for own, count in found)
        if is_own and (sampler := _loaders.shard_sampler(dataloader)) is not None:
            _loaders.stop_sharing_out(sampler)
        if not trainer.training:
            return dataloader
        if is_own and not self._has_own_data:
            # The sanity check has made the validation loaders before this was known.
            trainer.fit_loop.epoch_loop.val_loop._combined_loader = None
        self._has_own_data = is_own
        if is_own and self._rows is None and all(count for _, count in found):
            self._rows = rows
        lengths = self._gather(_loaders.length_of(dataloader))
        if None in lengths:
            return _loaders.Repeated(dataloader, self._options.timeout)
        _loaders.check_none_empty(lengths)
        if len(set(lengths)) == 1:
            return dataloader
        return _loaders.RepeatedToLength(dataloader, max(lengths))

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        module = self._module
        if (
            module.automatic_optimization
            and isinstance(self.optimizers[0], ProximalOptimizer)
            and module.trainer.fit_loop._should_accumulate()
        ):
            self._micro_batches.append(args)
        return super().training_step(*args, **kwargs)

    def optimizer_step(
        self, optimizer: Any, closure: Callable[[], Any], model: Any = None, **kwargs: Any
    ) -> Any:
        if isinstance(optimizer, ProximalOptimizer) and self._module.automatic_optimization:
            with self._repeatable(closure, optimizer) as whole:
                return super().optimizer_step(optimizer, whole, model, **kwargs)
        plugin, scaler = self.precision_plugin, self._scaler
        is_mixed = isinstance(plugin, MixedPrecision) and self.world_size > 1
        if not (is_mixed and isinstance(optimizer, GossipOptimizer)):
            return super().optimizer_step(optimizer, closure, model, **kwargs)
        # Lightning refuses to clip for an optimiser that can unscale, so it sees the wrapped one.
        wrapped = optimizer.optimizer
        if scaler is None:
            return optimizer.step(lambda: plugin._wrap_closure(self._module, wrapped, closure))
        loss = closure()
        if not getattr(wrapped, "_step_supports_amp_scaling", False):
            scaler.unscale_(optimizer)
        plugin._after_closure(self._module, wrapped)
        scaler.step(optimizer, **kwargs)
        scaler.update()
        return loss

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        """Lightning would round the mean count of rows down, and so bias unequal sites' metrics."""
        if reduce_op in ("mean", "avg") and torch.is_tensor(tensor) and tensor.dtype == torch.int64:
            tensor = tensor.float()
        return super().reduce(tensor, group, reduce_op)

    def on_validation_start(self) -> None:
        trainer = self._module.trainer
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            self._replica.average()
            self._is_validating = True

    def on_train_end(self) -> None:
        """Once more, since a callback may have put in weights of its own, as SWA does."""
        self._replica.average()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._own_state = None
        if not self._is_fitted:
            return super().lightning_module_state_dict()
        with self._replica.averaged():
            self._own_state = self._replica.state(self._scaler)
            return self._replica.detached(super().lightning_module_state_dict())

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        """One file holds all ranks' states, so that it can be linked, rotated and moved."""
        own, self._own_state = self._own_state, None
        if own is not None and "optimizer_states" in checkpoint:
            if not self.is_global_zero:
                own["optimizers"] = checkpoint["optimizer_states"]
            own["random"] = [_random_source(device).get_rng_state() for device in self._devices]
            checkpoint[_RANKS] = _gather_saved(own, self._options.timeout)
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> Any:
        self._weights_only = weights_only
        return super().load_checkpoint(checkpoint_path, weights_only)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        ranks, own = checkpoint.get(_RANKS, []), None
        if self.global_rank < len(ranks):
            file = io.BytesIO(ranks[self.global_rank].numpy().tobytes())
            own = torch.load(file, map_location=CPU, weights_only=self._weights_only)
        states = checkpoint["optimizer_states"]
        if self._replica.resume(own, self.optimizers, states, self._scaler) and own is not None:
            for device, state in zip(self._devices, own["random"], strict=False):
                _random_source(device).set_rng_state(state)
        _optimizers_to_device(self.optimizers, self.root_device)

    @property
    def _module(self) -> Any:
        return self.lightning_module

    @property
    def _scaler(self) -> Any:
        return getattr(self.precision_plugin, "scaler", None)

    @property
    def _devices(self) -> list[torch.device]:
        return list(dict.fromkeys([CPU, self.root_device]))

    @property
    def _is_fitted(self) -> bool:
        """Whether this process is one of several that fit this model, or have done so."""
        replica = getattr(self, "_replica", None)
        is_parallel = dist.is_initialized() and self.world_size > 1
        return is_parallel and replica is not None and replica.model is self._module

    def _setup_model(self, model: nn.Module) -> Any:
        Replica(model, self._options.timeout).broadcast()
        return model

    def _gather(self, value: Any) -> list[Any]:
        return gather_json(value, timeout=self._options.timeout)

    def _begin(self) -> None:
        self._replica.restore()
        if self._rows is not None:
            for optimizer in self.optimizers:
                weigh(optimizer, self._rows)  # type: ignore[arg-type]

    def _end_validation(self) -> None:
        if self._is_validating:
            self._replica.restore()
            self._is_validating = False

    @contextlib.contextmanager
    def _repeatable(self, closure: Any, optimizer: Any) -> Iterator[Callable[[], Any]]:
        """Lightning's closure with the micro-batches before it. Trial points are not logged."""
        module = self._module
        results: list[Any] = []
        earlier, self._micro_batches = self._micro_batches, []

        def whole() -> Any:
            optimizer.zero_grad()
            losses = []
            with _not_logging(module):
                for args in earlier:
                    output = DDPStrategy.training_step(self, *args)
                    loss = output["loss"] if isinstance(output, Mapping) else output
                    loss = loss / module.trainer.accumulate_grad_batches
                    losses.append(self.backward(loss, optimizer).detach())
            with _not_logging(module) if results else contextlib.nullcontext():
                loss = closure()
            results.append(getattr(closure, "_result", None))
            return sum(losses, loss) if earlier else loss

        optimizer.zero_grad()
        yield whole
        if results and results[0] is not None:
            closure._result = results[0]


class _Boundaries(Callback):
    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        trainer.strategy._begin()

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        trainer.strategy._end_validation()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        trainer.strategy._replica.average()


@contextlib.contextmanager
def _not_logging(module: Any) -> Iterator[None]:
    module.log = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del module.log


def _random_source(device: torch.device) -> Any:
    return torch if device == CPU else torch.get_device_module(device)


def _gather_saved(value: Any, timeout: float) -> list[Tensor]:
    """On the first rank, every rank's `value` as the bytes of `torch.save`."""
    torch.save(value, file := io.BytesIO())
    parts = [torch.frombuffer(file.getbuffer(), dtype=torch.uint8)]
    lengths, device = gather_json(len(parts[0]), timeout=timeout), wire_device(CPU, None)
    with communicating("Collecting the ranks' states for a checkpoint", timeout):
        if dist.get_rank() > 0:
            finish([dist.isend(parts[0].to(device), 0)], timeout)
            return []
        for rank, length in enumerate(lengths[1:], start=1):
            part = torch.empty(length, dtype=torch.uint8, device=device)
            finish([dist.irecv(part, rank)], timeout)
            parts.append(part.cpu())
    return parts
