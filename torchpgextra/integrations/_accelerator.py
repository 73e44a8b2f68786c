"""Accelerate without DDP, for `GossipTrainer`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import prepare_data_loader
from accelerate.optimizer import AcceleratedOptimizer

from ._options import GossipOptions


class GossipAccelerator(Accelerator):
    """Leaves the model bare, and wraps the optimiser instead."""

    gossip_options: GossipOptions
    _is_local = False

    @classmethod
    def convert(cls, accelerator: Accelerator, options: GossipOptions) -> None:
        """In place, since Trainer offers no way to choose its accelerator's class."""
        accelerator.__class__ = cls
        accelerator.gossip_options = options

    @contextlib.contextmanager
    def local(self, is_local: bool) -> Iterator[None]:
        """For a rank's own data: loaders are not shared out, and no rows are gathered."""
        before, self._is_local = self._is_local, is_local
        try:
            yield
        finally:
            self._is_local = before

    def prepare(self, *args: Any, **kwargs: Any) -> Any:
        prepared = super().prepare(*args, **kwargs)
        self._unmark_models()
        return prepared

    def prepare_model(
        self, model: torch.nn.Module, device_placement: Any = None, evaluation_mode: bool = False
    ) -> Any:
        # Evaluation mode only leaves out the DDP wrapper.
        prepared = super().prepare_model(model, device_placement, evaluation_mode=True)
        self._unmark_models()
        return prepared

    def prepare_optimizer(self, optimizer: Any, device_placement: Any = None) -> Any:
        if not isinstance(optimizer, AcceleratedOptimizer):
            optimizer = self.gossip_options.applied_to(optimizer)
        return super().prepare_optimizer(optimizer, device_placement)

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        if not self._is_local:
            return super().prepare_data_loader(data_loader, *args, **kwargs)
        return prepare_data_loader(
            data_loader,
            self.device,
            num_processes=1,
            process_index=0,
            put_on_device=self.device_placement,
            dispatch_batches=False,
            use_seedable_sampler=self.use_seedable_sampler,
            data_seed=self.dataloader_config.data_seed,
            non_blocking=self.non_blocking,
        )

    def gather(self, tensor: Any) -> Any:
        return tensor if self._is_local else super().gather(tensor)

    def gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if self._is_local and not torch.is_tensor(input_data):
            return input_data
        return super().gather_for_metrics(input_data, use_gather_object and not self._is_local)

    def pad_across_processes(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        return tensor if self._is_local else super().pad_across_processes(tensor, *args, **kwargs)

    def _unmark_models(self) -> None:
        """A plain Trainer would later take a marked model for wrapped, and train ranks apart."""
        for model in self._models:
            vars(model).pop("_is_accelerate_prepared", None)
