"""Two ranks train through Lightning and through Accelerate, as docs/training-networks.md says.

The frameworks are imported in the ranks, because both keep state for the whole process.
"""

import os
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers.networks import batches, held_out_loss, mlp, train
from tests.helpers.ranks import run_ranks
from torchpgextra import PGExtraLS, average_parameters, broadcast_parameters

STEPS = 30


def as_under_torchrun(rank):
    os.environ.update(
        TORCHELASTIC_RUN_ID="test",
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT="0",
        RANK=str(rank),
        LOCAL_RANK=str(rank),
        GROUP_RANK="0",
        WORLD_SIZE="2",
        LOCAL_WORLD_SIZE="2",
    )


def network(rank):
    return mlp(nn.BatchNorm1d(8), seed=rank)


def by_hand(rank, data, bf16):
    model = network(rank)
    broadcast_parameters(model)
    with torch.autocast("cpu", enabled=bf16):
        train(PGExtraLS(model), model, data)
    average_parameters(model)
    return model


def assert_trained_alike(results):
    for model, expected in results:
        torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
        assert held_out_loss(model.eval()) < 0.4


def through_lightning(rank, folder):
    as_under_torchrun(rank)
    import lightning
    from lightning.pytorch.strategies import DDPStrategy

    class Decentralised(DDPStrategy):
        def configure_ddp(self):
            broadcast_parameters(self.model)

    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = network(rank)

        def training_step(self, batch):
            return cross_entropy(self.network(batch[0]), batch[1])

        def configure_optimizers(self):
            return PGExtraLS(self)

        def on_train_end(self):
            average_parameters(self)

    data = batches(STEPS, seed=rank)

    def fit(strategy=Decentralised, **options):
        module = Classifier()
        lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy=strategy(),
            use_distributed_sampler=False,
            max_epochs=1,
            default_root_dir=folder,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        ).fit(module, DataLoader(data, batch_size=None))
        return module.network

    results = [
        (fit(), by_hand(rank, data, bf16=False)),
        (fit(precision="bf16-mixed"), by_hand(rank, data, bf16=True)),
    ]
    with pytest.raises(TypeError, match="keep them from wrapping it"):
        fit(strategy=DDPStrategy)
    with pytest.raises(ValueError, match="manual optimisation instead of accumulate_grad_batches"):
        fit(accumulate_grad_batches=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*gradient_clip_val")
        fit(gradient_clip_val=100.0, max_steps=4)
    return results


def test_lightning(tmp_path):
    for results in run_ranks(2, through_lightning, tmp_path, timeout=200):
        assert_trained_alike(results)


def through_accelerate(rank):
    as_under_torchrun(rank)
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    data = batches(2 * STEPS)
    rows = TensorDataset(*map(torch.cat, zip(*data, strict=True)))
    model = accelerator.prepare_model(network(rank), evaluation_mode=True)
    broadcast_parameters(model)
    opt, loader = accelerator.prepare(PGExtraLS(model), DataLoader(rows, batch_size=16))
    for x, y in loader:
        opt.step(lambda x=x, y=y: cross_entropy(model(x), y))
    average_parameters(model)

    bare = network(rank)
    wrapped, opt = accelerator.prepare(bare, PGExtraLS(bare))
    with pytest.raises(TypeError, match="keep them from wrapping it"):
        train(opt, wrapped, data)
    return model, by_hand(rank, data[rank::2], bf16=False)


def test_accelerate():
    assert_trained_alike(run_ranks(2, through_accelerate, timeout=200))
