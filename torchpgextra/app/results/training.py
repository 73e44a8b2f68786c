"""Write a trained network's files."""

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ..common.atomic import write_atomically, writing
from ..common.dataset import Dataset, RunRecord
from ..common.settings import Settings
from ..common.world import World
from .folder import Folder
from .plots import plot_training
from .report import drawing, template
from .tables import write_fit_statistics

_TITLES = {
    "training_rows": "Training rows",
    "training_accuracy": "Training accuracy",
    "held_out_rows": "Held-out rows",
    "held_out_accuracy": "Held-out accuracy",
    "training_bytes": "Training bytes",
    "held_out_bytes": "Held-out bytes",
    "held_out_loss": "Held-out loss",
    "bits_per_byte": "Bits per byte",
}
_MOST_SITES_LISTED = 12


@dataclass(frozen=True)
class Training:
    title: str
    headline: str  # the figure to show first
    figures: list[dict[str, Any]]  # of each site, and then of all
    model: dict[str, Any]  # the content of model.pt, with a `state_dict`
    remarks: list[str]
    sample: str | None = None  # text that the model wrote


def write_training(
    folder: Folder,
    settings: Settings,
    dataset: Dataset,
    training: Training,
    record: RunRecord,
    world: World,
) -> None:
    """Collective."""
    sent = float(world.total([record.history[-1]["bytes_sent"]])[0])
    names = [site.name for site in dataset.sites]
    rows = list(zip([*names, "pooled"], training.figures, strict=True))
    with world.sharing_errors(), writing(folder.path):
        if not folder.writer:
            return
        content = io.BytesIO()
        torch.save(training.model | {"sites": record.sites}, content)
        write_atomically(folder.path / "model.pt", content.getvalue())
        write_fit_statistics(folder.path, rows)
        plot = plot_training(folder.path / "convergence.png", record.history)
        page = template("training.html.jinja").render(
            training=training,
            dataset=dataset,
            settings=settings,
            topology=record.topology,
            steps=len(record.history),
            parameters=sum(weight.numel() for weight in training.model["state_dict"].values()),
            megabytes=sent / 1e6,
            sites=rows,
            titles=_TITLES,
            plot=base64.b64encode(plot).decode(),
            graph=drawing(record.topology),
        )
        write_atomically(folder.path / "report.html", page.encode(errors="replace"))


def by_site(figures: Mapping[str, float | None]) -> str:
    listed = [f"{name} {'–' if x is None else f'{x:.4f}'}" for name, x in figures.items()]
    if len(listed) > _MOST_SITES_LISTED:
        listed[_MOST_SITES_LISTED:] = ["and more in fit.csv"]
    return ", ".join(listed)
