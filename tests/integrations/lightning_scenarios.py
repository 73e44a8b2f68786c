"""What test_frameworks.py runs on two ranks, with Lightning."""

import logging
import warnings

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.helpers.frameworks import (
    assert_equal_models,
    assert_same_on_all_ranks,
    leave_the_group,
    on_each_rank,
)
from tests.helpers.networks import batches, flat, held_out_loss, mlp, train
from torchpgextra import GossipOptimizer, PGExtraLS, average_parameters, broadcast_parameters
from torchpgextra.integrations.lightning import GossipStrategy

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def adamw(model):
    opt = torch.optim.AdamW(model.parameters(), 0.05)
    return [opt], [torch.optim.lr_scheduler.StepLR(opt, 1, 0.7)]


class Classifier(lightning.LightningModule):
    def __init__(self, optimizer=adamw, dropout=0.0, seed=0, norm=nn.BatchNorm1d):
        super().__init__()
        self.network, self.optimizer = mlp(norm(8), nn.Dropout(dropout), seed=seed), optimizer
        self.seen, self.validated = [], []

    def training_step(self, batch):
        self.seen.append(batch)
        loss = cross_entropy(self.network(batch[0]), batch[1])
        self.log("loss", loss, on_step=False, on_epoch=True)
        return loss

    def validation_step(self, batch):
        self.validated.append(batch)
        self.log("error", cross_entropy(self.network(batch[0]), batch[1]), sync_dist=True)

    test_step = validation_step

    def configure_optimizers(self):
        return self.optimizer(self)


def table(count, seed=0):
    return TensorDataset(*batches(1, seed, rows=count)[0])


def loaders(count=96, held_out=32, seed=0):
    return DataLoader(table(count, seed), 16, shuffle=True), DataLoader(
        table(held_out, 9 + seed), 8
    )


def fitted(folder, module, data=None, strategy=None, resume=None, **arguments):
    usual = {"accelerator": "cpu", "devices": 2, "max_epochs": 3, "logger": False}
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    strategy = strategy or GossipStrategy(timeout=30)
    trainer = lightning.Trainer(
        default_root_dir=folder, strategy=strategy, **usual | quiet | arguments
    )
    trainer.fit(module, *(data or loaders()), ckpt_path=resume)
    return trainer


def every_epoch(folder):
    return [ModelCheckpoint(folder, "{epoch}", save_top_k=-1, enable_version_counter=False)]


def loaded(path, **options):
    return Classifier.load_from_checkpoint(path, **options)


def scenario_defaults_are_the_loop_by_hand(rank, folder):
    module, twin = Classifier(seed=rank), Classifier()
    trainer = lightning.Trainer(
        devices=2, max_epochs=3, strategy=GossipStrategy(), default_root_dir=folder
    )
    trainer.fit(module, *loaders())

    (opt,), (schedule,) = adamw(twin)
    opt = GossipOptimizer(opt)
    for step, (x, y) in enumerate(module.seen, start=1):
        cross_entropy(twin.network(x), y).backward()
        opt.step(), opt.zero_grad()
        if step % 3 == 0:
            schedule.step()
    average_parameters(twin)
    assert len(module.seen) == 9
    assert_equal_models(module, twin)
    (path,) = folder.glob("**/checkpoints/*")
    assert_equal_models(loaded(path), twin)
    x, y = table(32, 9).tensors
    error = cross_entropy(twin.eval().network(x), y).item()
    assert trainer.callback_metrics["error"].item() == pytest.approx(error)
    (tested,) = trainer.test(dataloaders=loaders()[1], ckpt_path="best", verbose=False)
    assert tested["error"] == pytest.approx(error)


def scenario_resumes(rank, folder):
    for optimizer, clip in (adamw, 1.0), (PGExtraLS, None):

        def run(optimizer=optimizer, clip=clip, **more):
            options = {"local_steps": 2, "compression": 8} if optimizer is adamw else {}
            module = Classifier(optimizer, dropout=0.2, seed="resume" in more)
            more = {"accumulate_grad_batches": 2, "precision": "bf16-mixed"} | more
            strategy = GossipStrategy(timeout=30, **options)
            return fitted(folder, module, None, strategy, gradient_clip_val=clip, **more)

        whole = run(callbacks=every_epoch(folder)).lightning_module
        assert_equal_models(run(resume=folder / "epoch=0.ckpt").lightning_module, whole)
        assert_equal_models(run(resume=folder / "epoch=2.ckpt").lightning_module, whole)
        run(max_epochs=1).save_checkpoint(folder / "after.ckpt")
        assert_equal_models(run(resume=folder / "after.ckpt").lightning_module, whole)


def scenario_an_edited_checkpoint_is_believed(rank, folder):
    fitted(folder, Classifier(), max_epochs=1, callbacks=every_epoch(folder))
    checkpoint = torch.load(folder / "epoch=0.ckpt")
    checkpoint["state_dict"]["network.0.bias"] += 100
    torch.save(checkpoint, path := folder / f"edited{rank}.ckpt")
    with pytest.warns(UserWarning, match="another model"):
        fitted(folder, module := Classifier(), resume=path)
    assert module.network[0].bias.min() > 90


def scenario_checkpoints_pass_to_and_from_ddp(rank, folder):
    for first, second in (DDPStrategy, GossipStrategy), (GossipStrategy, DDPStrategy):
        fitted(folder, Classifier(), strategy=first(), callbacks=every_epoch(folder))
        module = Classifier(seed=1)
        trainer = fitted(folder, module, strategy=second(), resume=folder / "epoch=1.ckpt")
        assert {float(state["step"]) for state in trainer.optimizers[0].state.values()} == {9}
        assert held_out_loss(module.eval().network) < 0.9


def scenario_callbacks_and_frozen_weights(rank, folder):
    module, at_the_end = Classifier(), []
    module.base = nn.Parameter(torch.ones(100_000), requires_grad=False)
    best = ModelCheckpoint(folder, monitor="error", mode="max", save_last=True)
    callbacks = [best, EarlyStopping("error", mode="max", patience=2), LearningRateMonitor()]
    callbacks.append(LambdaCallback(on_train_end=lambda _, module: at_the_end.append(flat(module))))
    trainer = fitted(folder, module, callbacks=callbacks, max_epochs=9, logger=CSVLogger(folder))
    assert trainer.current_epoch == 3
    assert torch.equal(*on_each_rank(*at_the_end))
    assert {path.name for path in folder.glob("*.ckpt")} == {"epoch=0-step=3.ckpt", "last.ckpt"}
    assert (folder / "last.ckpt").stat().st_size < 1.2 * 4 * 100_000


def scenario_a_scaler_with_clipping_when_one_rank_overflows(rank, folder):
    def run(scale):
        class Overflowing(Classifier):
            def training_step(self, batch):
                is_wild = (self.global_step, rank) == (1, 1)
                return super().training_step(batch) * (torch.inf if is_wild else 1)

        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", scale))
        module = Overflowing(lambda model: torch.optim.SGD(model.parameters(), 0.5))
        fitted(folder, module, plugins=plugin, gradient_clip_val=0.5, enable_checkpointing=False)
        assert plugin.scaler.get_scale() == scale / (1 + rank)
        return flat(module)

    torch.testing.assert_close(run(16.0), run(256.0), rtol=0, atol=5e-3)


class Mean(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.value = nn.Parameter(torch.zeros(1))

    def training_step(self, batch):
        return (self.value - batch).square().mean()

    def configure_optimizers(self):
        assert self.trainer.estimated_stepping_batches == 80
        return torch.optim.SGD(self.parameters(), 0.2)


def scenario_unequal_sites_reach_the_pooled_answer(rank, folder):
    data = [DataLoader(torch.full([[36, 4][rank]], float(rank)), 4)]
    for shared_out in True, False:
        arguments = {"use_distributed_sampler": shared_out, "enable_checkpointing": False}
        fitted(folder, module := Mean(), data, max_epochs=9, max_steps=80, **arguments)
        assert module.value.item() == pytest.approx(0.1, abs=0.02)  # unweighted: 0.5


def scenario_own_rows_are_all_used(rank, folder):
    def rows_of(seen):
        return {tuple(row) for x, _ in seen for row in x.tolist()}

    for sizes, held_out, options in [
        ((40, 40), (24, 24), {"num_examples": 40}),
        ((40, 10), (24, 24), {}),
        ((10, 40), (30, 3), {}),
    ]:
        module, data = Classifier(), loaders(sizes[rank], held_out[rank], seed=rank)
        trainer = fitted(folder, module, data, GossipStrategy(timeout=30, **options), max_epochs=1)
        assert trainer.global_step == 3
        assert rows_of(module.seen) == rows_of(data[0])
        assert rows_of(module.validated) == rows_of(data[1])
        pooled = [table(count, 9 + site).tensors for site, count in enumerate(held_out)]
        x, y = map(torch.cat, zip(*pooled, strict=True))
        error = cross_entropy(module.eval().network(x), y).item()
        assert trainer.callback_metrics["error"].item() == pytest.approx(error)

    class Stream(IterableDataset):
        def __iter__(self):
            return iter(batches([2, 5][rank], seed=rank))

    trainer = fitted(folder, module := Classifier(), (DataLoader(Stream(), None), loaders()[1]))
    assert trainer.global_step == 15
    assert_same_on_all_ranks(module)


def scenario_pgextra_ls_is_the_loop_by_hand(rank, folder):
    data, whole = batches(30, seed=rank), {"limit_val_batches": 0, "use_distributed_sampler": False}
    for bf16 in False, True:
        module, twin = Classifier(lambda model: PGExtraLS(model.parameters())), Classifier()
        arguments = {"max_epochs": 1, "precision": "bf16-mixed" if bf16 else None}
        trainer = fitted(folder, module, [DataLoader(data, None)], **whole, **arguments)
        with torch.autocast("cpu", enabled=bf16):
            losses = train(PGExtraLS(twin), twin.network, data)
        average_parameters(twin)
        assert_equal_models(module, twin)
        assert held_out_loss(module.eval().network) < 0.4
        assert trainer.callback_metrics["loss"].item() == pytest.approx(sum(losses) / 30)

    module, twin = (Classifier(PGExtraLS, norm=nn.LayerNorm) for _ in range(2))
    halves = [(x[half::2], y[half::2]) for x, y in data[:4] for half in (0, 1)]
    fitted(
        folder, module, [DataLoader(halves, None)], **whole, max_epochs=1, accumulate_grad_batches=2
    )
    train(PGExtraLS(twin), twin.network, data[:4])
    average_parameters(twin)
    torch.testing.assert_close(flat(module), flat(twin), rtol=0, atol=1e-3)


def scenario_a_strategy_that_only_leaves_out_ddp(rank, folder):
    class Bare(DDPStrategy):
        def configure_ddp(self):
            broadcast_parameters(self.model)

    def run(strategy, **arguments):
        module = Classifier(PGExtraLS, seed=rank)
        fitted(folder, module, strategy=strategy(), max_steps=4, **arguments)
        average_parameters(module)
        return module

    assert_equal_models(run(Bare), run(GossipStrategy))
    with pytest.raises(ValueError, match="manual optimisation instead of accumulate_grad_batches"):
        run(Bare, accumulate_grad_batches=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*gradient_clip_val")
        run(Bare, gradient_clip_val=100.0)


def scenario_two_optimisers_by_hand(rank, folder):
    class Alternating(Classifier):
        def training_step(self, batch):
            for opt in self.optimizers():
                with self.toggled_optimizer(opt):
                    opt.zero_grad()
                    self.manual_backward(super().training_step(batch))
                    opt.step()

    def run(**arguments):
        module = Alternating(
            lambda model: [torch.optim.Adam(model.network[i].parameters(), 0.05) for i in (0, -1)]
        )
        module.automatic_optimization = False
        return fitted(folder, module, **arguments).lightning_module

    whole = run(callbacks=every_epoch(folder))
    assert held_out_loss(whole.eval().network) < 0.7
    assert_equal_models(run(resume=folder / "epoch=1.ckpt"), whole)


def scenario_refusals(rank, folder):
    with pytest.raises(TypeError, match="local_step'"):
        GossipStrategy(local_step=4, find_unused_parameters=True)
    with pytest.raises(ValueError, match="Pass compression to PGExtraLS"):
        fitted(folder, Classifier(PGExtraLS), strategy=GossipStrategy(compression=4))
    with pytest.raises(ValueError, match="Rank 1's training loader gives no batch"):
        fitted(folder, Classifier(), [DataLoader(batches(2 - 2 * rank), None)], limit_val_batches=0)
    for optimizer in PGExtraLS, lambda model: GossipOptimizer(adamw(model)[0][0]):
        with pytest.raises(TypeError, match="GossipStrategy"):
            fitted(folder, Classifier(optimizer), strategy=DDPStrategy())


def scenario_one_process_alone(rank, folder):
    fitted(folder, Classifier(), callbacks=every_epoch(folder))
    leave_the_group()
    if rank > 0:
        return
    ours, plain = Classifier(), Classifier()
    data = [DataLoader(batches(4), None), loaders()[1]]
    fitted(folder, ours, data, devices=1, use_distributed_sampler=False)
    resumed = fitted(folder, Classifier(), data, devices=1, resume=folder / "epoch=1.ckpt")
    assert {float(state["step"]) for state in resumed.optimizers[0].state.values()} == {10}
    dist.destroy_process_group()
    fitted(folder, plain, data, "auto", devices=1)
    assert_equal_models(ours, plain)
