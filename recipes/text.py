"""A small language model on each rank's own text, with one exchange in 16 steps, at 4 bits.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 recipes/text.py 'files="my/{rank}"'
python recipes/text.py steps=100    # one agent, on the manual that comes with Python
"""

from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import hydra
import torch
import torch.distributed as dist
from omegaconf import DictConfig
from torch import Tensor, nn

from torchpgextra import PGExtraLS, average_parameters, broadcast_parameters


class LanguageModel(nn.Module):
    def __init__(self, width: int, depth: int, context: int) -> None:
        super().__init__()
        self.bytes, self.positions = nn.Embedding(256, width), nn.Embedding(context, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))
        for weight in self.parameters():
            if weight.ndim == 2:
                nn.init.normal_(weight, std=0.02)

    def forward(self, windows: Tensor) -> Tensor:
        """The mean cross-entropy of each byte, given those before it in its window."""
        x = self.bytes(windows[:, :-1]) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(x.shape[1], x.device)
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(x).mT, windows[:, 1:])


def own_text(files: str | None, rank: int, size: int) -> Tensor:
    if files is None:
        manual = bytearray("\n".join(topics.values()).encode())
        return torch.frombuffer(manual, dtype=torch.uint8).tensor_split(size)[rank]
    path = Path(files.replace("{rank}", str(rank)))
    found = sorted(path.rglob("*.txt")) if path.is_dir() else [path]
    text = "\n".join(file.read_text("utf-8-sig") for file in found) + "\n"
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


@hydra.main(config_path=".", config_name="text", version_base=None)
def main(config: DictConfig) -> None:
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo")
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    text, window = own_text(config.files, rank, size), config.context + 1
    training, held_out = text.tensor_split([int((1 - config.holdout) * len(text))])
    if min(len(training), len(held_out)) < window:
        raise SystemExit(f"Rank {rank}'s {len(text)} bytes are too few for a window in each part.")

    torch.manual_seed(config.seed)
    model = LanguageModel(config.width, config.depth, config.context)
    broadcast_parameters(model)
    opt = PGExtraLS(model, num_examples=len(training), **config.optimizer)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        opt, lambda step: min(1.0, (config.steps - step) / max(config.decay * config.steps, 1))
    )

    # The ranks' states differ, so each has a file of its own.
    file = Path(config.output, f"rank{rank}.pt") if config.output else None
    parts: dict[str, Any] = {"model": model, "opt": opt, "schedule": schedule}
    if file and file.exists():
        for name, state in torch.load(file).items():
            parts[name].load_state_dict(state)

    for step in range(opt.info.iteration, config.steps):
        generator = torch.Generator().manual_seed(hash((config.seed, rank, step)))
        starts = torch.randint(
            len(training) - config.context, (config.batch_size,), generator=generator
        )
        batch = training.unfold(0, window, 1)[starts].long()
        opt.step(lambda: model(batch))  # noqa: B023
        schedule.step()
        if file and (step + 1) % config.save_every == 0:
            save({name: part.state_dict() for name, part in parts.items()}, file)

    average_parameters(model)
    if file and rank == 0:
        save(model.state_dict(), file.with_name("model.pt"))
    with torch.no_grad():
        loss = model(held_out.unfold(0, window, window)[:1000].long())
    print(f"held-out loss of rank {rank}: {loss:.6f}")
    if dist.is_initialized():
        dist.destroy_process_group()


def save(state: dict[str, Any], file: Path) -> None:
    """A crash while writing leaves the earlier file."""
    file.parent.mkdir(parents=True, exist_ok=True)
    torch.save(state, file.with_suffix(".partial"))
    file.with_suffix(".partial").replace(file)


if __name__ == "__main__":
    main()
