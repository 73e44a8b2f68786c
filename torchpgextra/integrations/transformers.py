"""Hugging Face's `Trainer`, with gossip in place of DDP."""

import contextlib
import functools
import os
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.data import IterableDataset, RandomSampler

try:
    from transformers import Trainer, TrainerCallback
    from transformers.trainer import OPTIMIZER_NAME, SCHEDULER_NAME
    from transformers.trainer_utils import has_length

    from ._accelerator import GossipAccelerator
except ModuleNotFoundError as error:
    error.add_note('GossipTrainer needs: pip install "torchpgextra[transformers]"')
    raise

from .._checks import differences, is_number
from .._comm.collectives import gather_json
from .._comm.placement import size_of
from .._engine.gradient_checks import NO_GRAD_SCALER
from .._optimizers.base import DecentralisedOptimizer
from .._optimizers.proximal import ProximalOptimizer
from ..errors import MismatchError
from ._options import GossipOptions, watch_buffers, weigh
from ._replica import Replica

__all__ = ["GossipTrainer"]

_SHARED_ARGUMENTS = (
    *("gradient_accumulation_steps", "eval_strategy", "save_strategy", "logging_strategy"),
    *("eval_on_start", "eval_delay", "logging_first_step", "load_best_model_at_end"),
    "save_only_model",
)
_SHARED_STATE = ("global_step", "max_steps", "eval_steps", "save_steps", "logging_steps")
_TIMINGS = ("_runtime", "_per_second", "_preparation_time")


class GossipTrainer(Trainer):
    """A `Trainer` whose ranks each train their own copy of the model, and gossip.

    It takes `Trainer`'s arguments, and wraps the optimiser in `GossipOptimizer` unless that is a
    `PGExtraLS`. Evaluations, checkpoints and the model after `train` are the ranks' average.

    Args:
        topology, local_steps, compression: As for `GossipOptimizer`.
        num_examples: This rank's rows. It also says that the data sets are this rank's own, and
            not to be shared out. Both are inferred if the ranks' training sets differ in length.
        timeout: Seconds to wait for another rank; by default `args.ddp_timeout`.
    """

    accelerator: GossipAccelerator
    model: Any
    optimizer: Any

    def __init__(
        self,
        *args: Any,
        topology: Any = None,
        local_steps: int | None = None,
        compression: Literal[4, 8] | None = None,
        num_examples: float | None = None,
        timeout: float | timedelta | None = None,
        **kwargs: Any,
    ) -> None:
        self._given = topology, local_steps, compression, num_examples
        self._given_timeout = timeout
        self._replica: Replica | None = None  # while training
        self._has_own_data = num_examples is not None
        self._own_batches = 0  # in an epoch on each rank's own data
        self._micro_batches: list[tuple[dict[str, Any], Any]] = []
        super().__init__(*args, **kwargs)
        # It would cost a global sum at every step, local ones included.
        self.args.average_tokens_across_devices = False
        # First, so that the other callbacks find the averaged model at the end.
        self.callback_handler.callbacks.insert(0, _Boundaries(self))

    def create_accelerator_and_postprocess(self) -> None:
        if self.args.fsdp or self.args.deepspeed or self.args.parallelism_config:
            raise ValueError(
                "Under GossipTrainer each rank keeps a whole copy of the model. Leave out fsdp, "
                "deepspeed and parallelism_config."
            )
        launched = max(size_of(None), int(os.environ.get("WORLD_SIZE", "1")))
        if launched > self.args.world_size:
            raise ValueError(
                f"{launched} ranks were launched, but the TrainingArguments see only "
                f"{self.args.world_size}, so each would train alone. Without a GPU, pass "
                "use_cpu=True to them."
            )
        timeout = self.args.ddp_timeout if self._given_timeout is None else self._given_timeout
        self._options = GossipOptions("GossipTrainer", *self._given, timeout)
        super().create_accelerator_and_postprocess()
        GossipAccelerator.convert(self.accelerator, self._options)
        self.gather_function = functools.partial(
            self.accelerator.gather_for_metrics, use_gather_object=self.args.eval_use_gather_object
        )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        kind, keywords = self.optimizer_cls_and_kwargs or (None, {})
        if isinstance(kind, type) and issubclass(kind, ProximalOptimizer):
            self.optimizer_cls_and_kwargs = kind, self._options.keywords() | keywords
        return super().create_optimizer(*args, **kwargs)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._compare_training_sets()
        try:
            return super().train(*args, **kwargs)
        finally:
            self._replica, self._micro_batches = None, []

    def get_train_dataloader(self) -> Any:
        with self.accelerator.local(self._own_batches > 0):
            return super().get_train_dataloader()

    def training_step(
        self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None
    ) -> Tensor:
        step = super().training_step
        if not self._needs_closure:
            return step(model, inputs, num_items_in_batch)
        self._micro_batches.append((inputs, num_items_in_batch))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._micro_batches = self._micro_batches, []
        # `compute_loss` may take the labels out of the inputs.
        loss = self._gossip.step(
            lambda: sum(step(model, dict(batch), items) for batch, items in batches)
        )
        # Accelerate then skips the step that Trainer goes on to ask for.
        self.accelerator.sync_gradients = False
        return loss

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self._replica is not None:
            info = self._gossip.info
            logs |= {"consensus_error": info.consensus_error, "bytes_sent": info.bytes_sent}
            if self._needs_closure:
                logs.pop("grad_norm", None)  # the step has consumed the gradients by then
        super().log(logs, *args, **kwargs)

    def evaluate(self, eval_dataset: Any = None, *args: Any, **kwargs: Any) -> Any:
        rows = self.eval_dataset if eval_dataset is None else eval_dataset
        rows = self.eval_dataset[rows] if isinstance(rows, str) else rows  # type: ignore[index]
        with self._evaluating(rows):
            return super().evaluate(eval_dataset, *args, **kwargs)

    def predict(self, test_dataset: Any, *args: Any, **kwargs: Any) -> Any:
        with self._evaluating(test_dataset):
            return super().predict(test_dataset, *args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        """On their own rows, all ranks still get the same metrics, and so decide alike."""
        output = super().evaluation_loop(*args, **kwargs)
        if self.accelerator._is_local:
            own = {
                name: float(value)
                for name, value in (output.metrics or {}).items()
                if is_number(value) and not name.endswith(_TIMINGS)
            }
            found = self._gather([output.num_samples, own])
            for name in dict.fromkeys(name for _, metrics in found for name in metrics):
                parts = [(rows, each[name]) for rows, each in found if rows and name in each]
                if total := sum(rows for rows, _ in parts):
                    output.metrics[name] = sum(rows * value for rows, value in parts) / total  # type: ignore[index]
        return output

    @property
    def _gossip(self) -> Any:
        """Our optimiser, inside Accelerate's."""
        found = self.optimizer
        while not isinstance(found, DecentralisedOptimizer):
            found = found.optimizer
        return found

    @property
    def _needs_closure(self) -> bool:
        return self._replica is not None and isinstance(self._gossip, ProximalOptimizer)

    def _gather(self, value: Any) -> list[Any]:
        return gather_json(value, timeout=self._options.timeout)

    def _compare_training_sets(self) -> None:
        """If they are the ranks' own, an epoch is a pass over the one with the most batches."""
        rows = self.train_dataset
        made = self.optimizer if isinstance(self.optimizer, DecentralisedOptimizer) else None
        notes = {
            "rows": _length(rows),
            "batch": self._train_batch_size,
            "is_stream": isinstance(rows, IterableDataset) or _length(rows) is None,
            "is_own": self._options.num_examples is not None or bool(made and made._examples),
        }
        found = self._gather(notes)
        self._has_own_data = any(n["is_own"] or n["rows"] != notes["rows"] for n in found)
        self._own_batches = 0
        if len(found) == 1 or not self._has_own_data:
            return
        for rank, note in enumerate(found):
            if note["is_stream"] or not note["rows"]:
                raise ValueError(
                    f"The ranks have their own training sets, but rank {rank}'s is "
                    f"{'empty' if note['rows'] == 0 else 'missing or a stream'}. Under "
                    "GossipTrainer each needs rows that can be indexed, as in a list or a Dataset."
                )
        if self.args.train_sampling_strategy != "random":
            raise ValueError(
                "The ranks have their own training sets, from which GossipTrainer draws at random. "
                f"Leave out train_sampling_strategy={self.args.train_sampling_strategy!r}."
            )
        self._own_batches = max(self._batches_in(n["rows"], n["batch"]) for n in found)

    def _batches_in(self, rows: int, batch: int) -> int:
        return max(1, rows // batch if self.args.dataloader_drop_last else -(-rows // batch))

    def _get_train_sampler(self, train_dataset: Any = None) -> Any:
        if not self._own_batches:
            return super()._get_train_sampler(train_dataset)
        rows = self.train_dataset if train_dataset is None else train_dataset
        draws = self._own_batches * self._train_batch_size
        is_one_pass = 0 <= draws - len(rows) < self._train_batch_size  # type: ignore[arg-type]
        if is_one_pass and not self.args.dataloader_drop_last:
            return RandomSampler(rows)  # type: ignore[arg-type]
        return RandomSampler(rows, num_samples=draws)  # type: ignore[arg-type]

    def _begin(self, loader: Any) -> None:
        self._check_schedules(loader)
        if self._own_batches:
            weigh(self._gossip, _length(self.train_dataset) or 0)
        self._replica = self._replica or Replica(self.model, self._options.timeout)
        self._replica.broadcast()
        self._replica.restore()
        if self._needs_closure:
            if self.accelerator.scaler is not None:
                raise TypeError(f"{NO_GRAD_SCALER} Here, pass bf16=True instead of fp16=True.")
            watch_buffers(self._gossip, self.model)

    def _end(self) -> None:
        assert self._replica is not None
        has_best = self.args.load_best_model_at_end and self.state.best_model_checkpoint is not None
        if self._gather(has_best)[0]:
            self._replica.broadcast()  # the others may not see the first rank's folder
        else:
            self._leave_training_mode()
            self._replica.average()

    def _check_schedules(self, loader: Any) -> None:
        """Ranks that step, log or save at different times would wait for each other for ever."""
        own = {name: getattr(self.args, name) for name in _SHARED_ARGUMENTS}
        own |= {name: getattr(self.state, name) for name in _SHARED_STATE}
        own["the number of batches in an epoch"] = _length(loader)
        found = self._gather(own)
        for rank, other in enumerate(found):
            if text := differences(other, found[0], f"rank {rank}", "rank 0"):
                raise MismatchError(
                    f"The ranks disagree: {text}. Give all the same TrainingArguments, and the "
                    "same checkpoint."
                )

    def _leave_training_mode(self) -> None:
        """A schedule-free optimiser moves the parameters when it changes mode."""
        if size_of(None) > 1:
            self.optimizer.eval()

    @contextlib.contextmanager
    def _averaged(self) -> Iterator[None]:
        if self._replica is None:
            yield
            return
        self._leave_training_mode()
        with self._replica.averaged():
            yield

    @contextlib.contextmanager
    def _evaluating(self, rows: Any) -> Iterator[None]:
        found = self._gather([self._has_own_data, _length(rows)])
        is_own = len(found) > 1 and any(own or length != found[0][1] for own, length in found)
        with self._averaged(), self.accelerator.local(is_own):
            yield

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        """One average serves an evaluation, its checkpoint and their callbacks."""
        is_needed = self.control.should_evaluate or self.control.should_save
        with self._averaged() if is_needed else contextlib.nullcontext():
            super()._maybe_log_save_evaluate(*args, **kwargs)

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with self._averaged():
            super()._save_checkpoint(*args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if self._replica is not None and size_of(None) > 1:
            Path(output_dir).mkdir(parents=True, exist_ok=True)
            state = self._replica.state(self.accelerator.scaler)
            if self.args.process_index > 0:
                state["optimizers"] = [self._gossip.state_dict()]
            torch.save(state, self._own_file(output_dir))
            self._gather(None)  # no older checkpoint may be deleted before this one is whole
        super()._save_optimizer_and_scheduler(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is None:
            return
        first, scheduler = Path(checkpoint, OPTIMIZER_NAME), Path(checkpoint, SCHEDULER_NAME)
        found = self._gather(first.is_file() and scheduler.is_file())
        if not any(found):
            return  # as after save_only_model
        if not all(found):
            raise FileNotFoundError(
                f"Rank {found.index(False)} finds no {OPTIMIZER_NAME} and {SCHEDULER_NAME} in the "
                "checkpoint. Copy them there, and set save_on_each_node=True."
            )
        own, scaler = self._own_file(checkpoint), self.accelerator.scaler
        super()._load_scaler(checkpoint)
        self._replica = Replica(self.model, self._options.timeout)
        self._replica.resume(
            _load(own) if own.is_file() else None, [self._gossip], [_load(first)], scaler
        )
        self.lr_scheduler.load_state_dict(_load(scheduler))  # type: ignore[union-attr]

    def _load_scaler(self, checkpoint: str | None) -> None:
        """It is loaded with the optimiser, since each rank has its own scale."""

    def _own_file(self, checkpoint: str) -> Path:
        return Path(checkpoint, f"gossip_state_{self.args.process_index}.pt")


class _Boundaries(TrainerCallback):
    def __init__(self, trainer: GossipTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._trainer._begin(kwargs["train_dataloader"])

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._trainer._end()


def _length(rows: Any) -> int | None:
    return len(rows) if has_length(rows) else None


def _load(path: Path) -> Any:
    return torch.load(path, map_location="cpu", weights_only=True)
