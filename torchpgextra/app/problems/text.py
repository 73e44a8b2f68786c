"""A language model over bytes, trained on mini-batches of each site's text."""

import hashlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from .. import results
from ..common.errors import UserError
from ..data.names import counted
from ..results.folder import Folder
from .base import Problem, RunRecord, Setup
from .transformer import Transformer

MODEL_FORMAT = 1
_MOST_HELD_OUT = 2**18  # bytes at each site; more would only make judging slow
_CHUNK_BYTES = 8192
_SAMPLE_BYTES, _SAMPLE_TEMPERATURE = 400, 0.7


class LanguageModel(Problem):
    """A batch follows from the seed, the site and the iteration, so a resumed run repeats it."""

    full_batch = False
    unit = "byte"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.settings.text
        assert options is not None
        self._options = options
        self._check_sizes()
        texts = [shard.features for shard in setup.dataset.shards]
        self._training = [text[: self._training_bytes(len(text))] for text in texts]
        self._held_out = [text[self._training_bytes(len(text)) :] for text in texts]
        sizes = np.array([self._training_bytes(site.rows) for site in setup.dataset.sites])
        self._share = setup.tensor((sizes / sizes.mean())[setup.local_agents], torch.float32)
        self._shape = {key: getattr(options, key) for key in ("width", "depth", "heads", "context")}
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(setup.settings.seed)
            self._model = Transformer(**self._shape).to(setup.device)
        self._weights = {
            name: self.variable(start.detach()) for name, start in self._model.named_parameters()
        }

    def size_in_words(self) -> str:
        parameters = sum(weight.numel() for weight in self._model.parameters())
        return f"{counted(self.setup.rows, 'byte')} and {counted(parameters, 'parameter')}"

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr([site.rows for site in self.setup.dataset.sites]).encode())
        for shard in self.setup.dataset.shards:
            digest.update(shard.features.data)
        return digest.hexdigest()

    def data_loss(self, iteration: int) -> Callable[[], Tensor]:
        options, batches = self._options, []
        for number, text in zip(self.site_numbers, self._training, strict=True):
            random = np.random.default_rng([self.setup.settings.seed, number, iteration])
            starts = random.integers(len(text) - options.context, size=(options.batch_size, 1))
            batches.append(text[starts + np.arange(options.context + 1)])
        windows = self.setup.tensor(np.stack(batches), torch.int64)

        def closure() -> Tensor:
            losses = []
            by_agent = zip(*(weight.unbind() for weight in self._weights.values()), strict=True)
            for own, batch in zip(by_agent, windows, strict=True):
                weights = dict(zip(self._weights, own, strict=True))
                logits = functional_call(self._model, weights, batch[:, :-1])
                losses.append(cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten()))
            return self._share * torch.stack(losses)

        return closure

    @torch.no_grad()
    def report(self, folder: Folder, record: RunRecord) -> list[str]:
        self._model.load_state_dict({name: weight[0] for name, weight in self._weights.items()})
        setup = self.setup
        losses = setup.world.gather([self._mean_loss(text) for text in self._held_out])
        sizes = [self._training_bytes(site.rows) for site in setup.dataset.sites]
        held_out = [site.rows - size for site, size in zip(setup.dataset.sites, sizes, strict=True)]
        # The sites count as they do in training, however much of each was held out.
        judged = [
            (loss, size) for loss, size in zip(losses, sizes, strict=True) if loss is not None
        ]
        pooled = None
        if judged:
            pooled = sum(loss * size for loss, size in judged) / sum(size for _, size in judged)
        figures = [
            {
                "training_bytes": size,
                "held_out_bytes": held,
                "held_out_loss": loss,
                "bits_per_byte": None if loss is None else loss / math.log(2),
            }
            for size, held, loss in zip(
                [*sizes, sum(sizes)], [*held_out, sum(held_out)], [*losses, pooled], strict=True
            )
        ]
        by_site = {site.name: loss for site, loss in zip(setup.dataset.sites, losses, strict=True)}
        training = results.Training(
            title="Language model",
            headline="held_out_loss",
            figures=figures,
            model={
                "format": MODEL_FORMAT,
                "shape": self._shape,
                "state_dict": {k: v.cpu() for k, v in self._model.state_dict().items()},
                "held_out_loss": by_site,
            },
            remarks=["The loss is the cross-entropy of the next byte, in nats."],
            sample=self._sample() if folder.writer else None,
        )
        results.write_training(folder, setup.settings, setup.dataset, training, record, setup.world)
        lines = [f"Note: {note}" for note in setup.dataset.notes]
        if pooled is None:
            return ["No text was held out, so there is no held-out loss.", *lines]
        return [f"held-out loss: {pooled:.4f} ({results.by_site(by_site)})", *lines]

    def _training_bytes(self, size: int) -> int:
        return size - min(int(self._options.holdout * size), _MOST_HELD_OUT)

    def _check_sizes(self) -> None:
        context = self._options.context
        if short := [
            f"{site.name} has {counted(self._training_bytes(site.rows), 'byte')} to train on"
            for site in self.setup.dataset.sites
            if self._training_bytes(site.rows) <= context
        ]:
            raise UserError(
                f"{'; '.join(short[:8])}, and one window of text.context={context} needs "
                f"{context + 1}. Add text, leave out the site, or lower text.context.",
                shared=True,
            )

    def _mean_loss(self, text: np.ndarray) -> float | None:
        """Over every byte but the first, each predicted from those before it in its window."""
        if len(text) < 2:
            return None
        tokens, context = self.setup.tensor(text, torch.int64), self._options.context
        # cross_entropy passes over the target -100.
        padding = (0, -(len(text) - 1) % context)
        inputs = torch.nn.functional.pad(tokens[:-1], padding).view(-1, context)
        targets = torch.nn.functional.pad(tokens[1:], padding, value=-100).view(-1, context)
        rows = max(_CHUNK_BYTES // context, 1)
        total = sum(
            float(cross_entropy(self._model(x).flatten(0, 1), y.flatten(), reduction="sum"))
            for x, y in zip(inputs.split(rows), targets.split(rows), strict=True)
        )
        return total / (len(text) - 1)

    def _sample(self) -> str:
        generator, tokens = torch.Generator().manual_seed(self.setup.settings.seed), list(b"\n")
        for _ in range(_SAMPLE_BYTES):
            window = torch.tensor([tokens[-self._options.context :]], device=self.setup.device)
            chances = (self._model(window)[0, -1].cpu() / _SAMPLE_TEMPERATURE).softmax(0)
            tokens.append(int(torch.multinomial(chances, 1, generator=generator)))
        text = bytes(tokens).decode(errors="replace").strip()
        return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)
