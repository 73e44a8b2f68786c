"""A ReLU network for classification, trained on mini-batches."""

import io
import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import results
from ..common.atomic import write_atomically, writing
from ..common.dataset import dense
from ..results.folder import Folder
from .base import Problem, RunRecord, Setup

MODEL_FORMAT = 1
_CHUNK_ROWS = 4096
_HOLDOUT_STREAM, _BATCH_STREAM = range(2)


class Perceptron(Problem):
    """A batch follows from the seed, the agent and the iteration, so a resumed run repeats it."""

    full_batch = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        dataset, options, seed = setup.dataset, setup.settings.mlp, setup.settings.seed
        assert options is not None
        self._batch_size = options.batch_size
        self._held_out, self._training = [], []
        for agent, shard in zip(setup.local_agents, dataset.shards, strict=True):
            order = np.random.default_rng([seed, _HOLDOUT_STREAM, agent]).permutation(
                len(shard.target)
            )
            held_out, training = np.split(order, [int(options.holdout * len(order))])
            self._held_out.append(held_out)
            self._training.append(training)
        sizes = np.array([len(rows) for rows in self._training])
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
        features = np.zeros((len(self._training), self._batch_size, self._widths[0]), np.float32)
        classes = np.zeros(features.shape[:2], np.int64)
        for slot, (agent, rows) in enumerate(zip(setup.local_agents, self._training, strict=True)):
            if len(rows):
                random = np.random.default_rng(
                    [setup.settings.seed, _BATCH_STREAM, agent, iteration]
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
        lines, accuracies = [], {}
        for name, chosen in [("training", self._training), ("held-out", self._held_out)]:
            right, rows = self.setup.world.total(self._count_right(chosen))
            if rows:
                accuracies[name] = float(right / rows)
                lines.append(f"{name} accuracy: {right / rows:.4f} on {rows:,.0f} rows")
        with self.setup.world.sharing_errors(), writing(folder.path):
            if folder.writer:
                write_atomically(folder.path / "model.pt", self._saved(accuracies))
                self._for_scoring().save(folder.path)
                results.plot_convergence(folder.path / "convergence.png", record.history)
        return [*lines, *results.remarks(self.setup.dataset, record.penalty)]

    def _count_right(self, chosen: list[np.ndarray]) -> tuple[int, int]:
        right = 0
        for shard, rows in zip(self.setup.dataset.shards, chosen, strict=True):
            for part in np.array_split(rows, 1 + len(rows) // _CHUNK_ROWS):
                z = self._model(torch.tensor(dense(shard.features[part]), dtype=torch.float32))
                right += int((z.argmax(1).numpy() == shard.target[part]).sum())
        return right, sum(map(len, chosen))

    def _for_scoring(self) -> results.Model:
        first, *further = (
            (weight[0].T.double().numpy(force=True), bias[0].double().numpy(force=True))
            for weight, bias in self._layers
        )
        encoding = self.setup.dataset.encoding
        weights, intercept = encoding.scaling.restore(*first)
        return results.Model("mlp", None, encoding.schema, weights, intercept, tuple(further))

    def _saved(self, accuracies: dict[str, float]) -> bytes:
        content, scaling = io.BytesIO(), self.setup.dataset.encoding.scaling
        saved = {
            "format": MODEL_FORMAT,
            "widths": self._widths,
            "state_dict": self._model.state_dict(),
            "terms": list(map(str, self.setup.dataset.terms)),
            "centre": torch.tensor(scaling.centre),
            "factor": torch.tensor(scaling.factor),
            "classes": list(map(str, self.setup.dataset.classes)),
            "accuracy": accuracies,
        }
        torch.save(saved, content)
        return content.getvalue()


def sequential(widths: list[int]) -> nn.Sequential:
    layers = [(nn.Linear(*pair), nn.ReLU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*[module for layer in layers for module in layer][:-1])
