"""A ReLU network for classification, trained on mini-batches."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import results
from ..common.dataset import Shard, dense
from ..results.folder import Folder
from .base import Problem, RunRecord, Setup

MODEL_FORMAT = 1
_CHUNK_ROWS = 4096
_HOLDOUT_STREAM, _BATCH_STREAM = range(2)


class Perceptron(Problem):
    """A batch follows from the seed, the site and the iteration, so a resumed run repeats it."""

    full_batch = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        dataset, options, seed = setup.dataset, setup.settings.mlp, setup.settings.seed
        assert options is not None
        self._batch_size = options.batch_size
        self._holdout = options.holdout
        rows = np.array([len(shard.target) for shard in dataset.shards])
        sizes = rows - (self._holdout * rows).astype(int)
        self._share = setup.tensor(
            sizes * setup.agents / setup.world.total([sizes.sum()]), torch.float32
        )
        self._widths = [len(dataset.terms), *options.hidden, len(dataset.classes)]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self._model = sequential(self._widths)
        self._layers = [
            (self.variable(layer.weight.detach(), 1.0), self.variable(layer.bias.detach()))
            for layer in self._model
            if isinstance(layer, nn.Linear)
        ]

    def data_loss(self, iteration: int) -> Callable[[], Tensor]:
        setup = self.setup
        features = np.zeros((len(self._rows), self._batch_size, self._widths[0]), np.float32)
        classes = np.zeros(features.shape[:2], np.int64)
        for slot, (number, (_, rows)) in enumerate(zip(self.site_numbers, self._rows, strict=True)):
            if len(rows):
                random = np.random.default_rng(
                    [setup.settings.seed, _BATCH_STREAM, number, iteration]
                )
                batch = random.choice(rows, self._batch_size, replace=len(rows) < self._batch_size)
                shard = setup.dataset.shards[slot]
                features[slot], classes[slot] = dense(shard.features[batch]), shard.target[batch]
        inputs, targets = setup.tensor(features, torch.float32), setup.tensor(classes, torch.int64)

        def closure() -> Tensor:
            z = inputs
            for depth, (weight, bias) in enumerate(self._layers):
                z = torch.baddbmm(bias[:, None], z.relu() if depth else z, weight.mT)
            return self._share * functional.cross_entropy(z.mT, targets, reduction="none").mean(1)

        return closure

    @torch.no_grad()
    def report(self, folder: Folder, record: RunRecord) -> list[str]:
        for own, trained in zip(self._model.parameters(), self.parameters, strict=True):
            own.copy_(trained[0])
        setup = self.setup
        own_counts = [
            [self._count_right(shard, rows) for rows in (training, held_out)]
            for shard, (held_out, training) in zip(setup.dataset.shards, self._rows, strict=True)
        ]
        counts = np.array(setup.world.gather(own_counts))
        figures = [
            {
                key: value
                for part, (right, rows) in zip(("training", "held_out"), site, strict=True)
                for key, value in [
                    (f"{part}_rows", rows),
                    (f"{part}_accuracy", right / rows if rows else None),
                ]
            }
            for site in [*counts.tolist(), counts.sum(0).tolist()]
        ]
        lines, accuracies = [], {}
        for name, (right, rows) in zip(("training", "held-out"), counts.sum(0), strict=True):
            if rows:
                accuracies[name] = float(right / rows)
                lines.append(f"{name} accuracy: {right / rows:.4f} on {rows:,} rows")
        widths = ", ".join(f"{width:,}" for width in self._widths)
        training = results.Training(
            title="Neural network",
            headline="held_out_accuracy",
            figures=figures,
            model=self._saved(accuracies),
            remarks=[
                f"The layers' widths are {widths}.",
                *results.remarks(replace(setup.dataset, notes=[]), record.penalty),
            ],
        )
        results.write_training(folder, setup.settings, setup.dataset, training, record, setup.world)
        with setup.world.sharing_errors():
            if folder.writer:
                self._for_scoring(record).save(folder.path)
        return [*lines, *results.remarks(setup.dataset, record.penalty)]

    def encoding(self) -> dict[str, Any]:
        scaling = self.setup.dataset.encoding.scaling
        arrays = {name: getattr(scaling, name).tolist() for name in ("centre", "factor", "mean")}
        return super().encoding() | arrays

    def adopt(self, state: dict[str, Any]) -> bool:
        """The same function of the raw columns. New terms start at 0, and new classes afresh."""
        before, now = state["encoding"], self.encoding()
        if before == now:
            return super().adopt(state)
        saved = [values[0].double().numpy().copy() for values in state["parameters"]]
        centre, factor = (np.array(before[name]) for name in ("centre", "factor"))
        raw = saved[0] * factor
        old, new = _shared(before["terms"], now["terms"])
        new_centre, new_factor, mean = (np.array(now[n])[new] for n in ("centre", "factor", "mean"))
        # A term that is now constant goes into the bias. A level that no row has is a column of 0.
        varies = new_factor > 0
        saved[1] += raw[:, old] @ np.where(varies, new_centre, mean) - raw @ centre
        saved[0] = np.zeros((len(raw), len(now["terms"])))
        saved[0][:, new] = raw[:, old] * varies / np.where(varies, new_factor, 1)
        old, new = _shared(before["classes"], now["classes"])
        for index, (values, array) in enumerate(zip(self.parameters, saved, strict=True)):
            adopted = torch.from_numpy(array).to(values)
            if index < len(saved) - 2:
                values[0] = adopted
            else:
                values[0, new] = adopted[old]
        return True

    @cached_property
    def _rows(self) -> list[list[np.ndarray]]:
        """Each local agent's held-out rows and training rows."""
        seed, parts = self.setup.settings.seed, []
        for number, shard in zip(self.site_numbers, self.setup.dataset.shards, strict=True):
            random = np.random.default_rng([seed, _HOLDOUT_STREAM, number])
            order = random.permutation(len(shard.target))
            parts.append(np.split(order, [int(self._holdout * len(order))]))
        return parts

    def _count_right(self, shard: Shard, rows: np.ndarray) -> tuple[int, int]:
        right = 0
        for part in np.array_split(rows, 1 + len(rows) // _CHUNK_ROWS):
            z = self._model(torch.tensor(dense(shard.features[part]), dtype=torch.float32))
            right += int((z.argmax(1).numpy() == shard.target[part]).sum())
        return right, len(rows)

    def _for_scoring(self, record: RunRecord) -> results.Model:
        first, *further = (
            (weight[0].T.double().numpy(force=True), bias[0].double().numpy(force=True))
            for weight, bias in self._layers
        )
        encoding = self.setup.dataset.encoding
        weights, intercept = encoding.scaling.restore(*first)
        return results.Model(
            "mlp", None, encoding.schema, weights, intercept, tuple(further), tuple(record.sites)
        )

    def _saved(self, accuracies: dict[str, float]) -> dict[str, Any]:
        scaling = self.setup.dataset.encoding.scaling
        return {
            "format": MODEL_FORMAT,
            "widths": self._widths,
            "state_dict": self._model.state_dict(),
            "terms": list(map(str, self.setup.dataset.terms)),
            "centre": torch.tensor(scaling.centre),
            "factor": torch.tensor(scaling.factor),
            "classes": list(map(str, self.setup.dataset.classes)),
            "accuracy": accuracies,
        }


def _shared(before: list[str], now: list[str]) -> tuple[list[int], list[int]]:
    """The places, in each list, of the names that are in both."""
    places = {name: place for place, name in enumerate(before)}
    new = [place for place, name in enumerate(now) if name in places]
    return [places[now[place]] for place in new], new


def sequential(widths: list[int]) -> nn.Sequential:
    layers = [(nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*[module for layer in layers for module in layer][:-1])
