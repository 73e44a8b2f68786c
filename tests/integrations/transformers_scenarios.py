"""What test_frameworks.py runs on two ranks, with Hugging Face's Trainer and with Accelerate."""

import copy
import runpy
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import peft
import pytest
import torch
import torch.distributed as dist
import transformers as tf
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from schedulefree import AdamWScheduleFree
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
from torchpgextra.errors import MismatchError
from torchpgextra.integrations.transformers import GossipTrainer

tf.logging.set_verbosity_error()
tf.logging.disable_progress_bar()


def rows(count, seed=0):
    tokens = torch.randint(1, 20, (count, 6), generator=torch.Generator().manual_seed(seed))
    return [{"input_ids": ids, "labels": ids[0] % 2} for ids in tokens]


def bert(dropout=0.0, seed=0):
    torch.manual_seed(seed)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    rates = {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": 0.0}
    config = tf.BertConfig(
        vocab_size=20, intermediate_size=8, max_position_embeddings=8, **sizes, **rates
    )
    return tf.BertForSequenceClassification(config)


def lora():
    torch.manual_seed(0)
    config = tf.GPT2Config(vocab_size=500, n_positions=8, n_embd=16, n_layer=1, n_head=1)
    adapter = peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True)
    return peft.get_peft_model(tf.GPT2LMHeadModel(config), adapter)


class Mean(nn.Module):
    """Its best value is the mean of the labels."""

    def __init__(self):
        super().__init__()
        self.value = nn.Parameter(torch.zeros(1))

    def forward(self, labels):
        return {"loss": (self.value - labels).square().mean()}


def made(folder, model, options=(), kind=GossipTrainer, **arguments):
    usual = {"use_cpu": True, "disable_tqdm": True, "learning_rate": 0.01}
    own = {"timeout": 30} if issubclass(kind, GossipTrainer) else {}
    options = {"train_dataset": rows(48), "eval_dataset": rows(21, seed=1), **own, **dict(options)}
    trainer = kind(model, tf.TrainingArguments(folder, **usual | arguments), **options)
    trainer.remove_callback(tf.PrinterCallback)
    return trainer


def trained(*args, resume=None, **kwargs):
    trainer = made(*args, **kwargs)
    trainer.train(resume and str(resume))
    if dist.is_initialized():
        dist.barrier()
    return trainer


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


@torch.no_grad()
def loss_on(model, data):
    return model.eval()(**tf.default_data_collator(data)).loss.item()


def record_batches(model):
    seen = []

    def record(module, args, kwargs):
        if module.training:
            seen.append({name: kwargs[name] for name in ("input_ids", "labels")})

    model.register_forward_pre_hook(record, with_kwargs=True)
    return seen


def scenario_defaults_are_the_loop_by_hand(rank, folder):
    model, twin = bert(seed=rank), bert()
    seen = record_batches(model)
    if not torch.accelerator.is_available():
        with pytest.raises(ValueError, match="use_cpu=True"):
            GossipTrainer(model, tf.TrainingArguments(folder))
    args = tf.TrainingArguments(folder, use_cpu=True)
    GossipTrainer(model, args, train_dataset=rows(48)).train()

    opt = GossipOptimizer(torch.optim.AdamW(twin.parameters(), 5e-5, weight_decay=0, fused=True))
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: 1 - step / 9)
    for batch in seen:
        twin(**batch).loss.backward()
        nn.utils.clip_grad_norm_(twin.parameters(), 1.0)
        opt.step(), schedule.step(), opt.zero_grad()
    average_parameters(twin)
    assert len(seen) == 9
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-7)
    dist.barrier()
    assert_equal_models(type(model).from_pretrained(folder / "checkpoint-9"), model)


def scenario_the_average_is_evaluated_and_saved_but_not_trained_on(rank, folder):
    options = {"local_steps": 2}
    watched = trained(
        folder, bert(), options, eval_strategy="steps", logging_steps=3, save_steps=3, max_steps=7
    )
    unwatched = trained(folder, bert(), options, save_strategy="no", max_steps=7)
    assert_equal_models(watched.model, unwatched.model)
    saved = tf.BertForSequenceClassification.from_pretrained(folder / "checkpoint-3")
    assert logged(watched, "eval_loss")[0] == pytest.approx(loss_on(saved, rows(21, 1)), abs=2e-3)
    own = torch.load(folder / f"checkpoint-3/gossip_state_{rank}.pt")["tensors"]
    first, second = on_each_rank(own["classifier.weight"])
    assert not torch.equal(first, second)
    torch.testing.assert_close(saved.classifier.weight.detach(), (first + second) / 2)
    assert min(logged(watched, "bytes_sent")) > 0
    assert min(logged(watched, "consensus_error")) > 0


def scenario_resumes(rank, folder):
    def run(**more):
        options = {"local_steps": 2, "compression": 8}
        arguments = {"gradient_accumulation_steps": 2, "bf16": True, "save_steps": 1}
        return trained(folder, bert(dropout=0.1), options, **arguments, **more)

    whole = run()
    for step in 3, 4:  # within an epoch, and at its end
        assert_equal_models(run(resume=folder / f"checkpoint-{step}").model, whole.model)
    if rank == 0:
        (folder / "checkpoint-3/gossip_state_1.pt").unlink()
    dist.barrier()
    with pytest.warns(UserWarning, match="rank 1 has no state"):
        inexact = run(resume=folder / "checkpoint-3")
    assert_same_on_all_ranks(inexact.model)
    assert 0 < (flat(inexact.model) - flat(whole.model)).abs().max() < 0.03


def scenario_checkpoints_pass_to_and_from_ddp(rank, folder):
    for first, second in (tf.Trainer, GossipTrainer), (GossipTrainer, tf.Trainer):
        whole = trained(folder, bert(), kind=first, save_steps=6)
        resumed = trained(folder, bert(seed=1), kind=second, resume=folder / "checkpoint-6")
        assert {float(state["step"]) for state in resumed.optimizer.state.values()} == {9}
        assert (flat(resumed.model) - flat(whole.model)).abs().max() < 0.01
    again = trained(folder, whole.model, kind=tf.Trainer, max_steps=1, save_strategy="no")
    assert isinstance(again.model_wrapped, nn.parallel.DistributedDataParallel)


def scenario_best_model_rotation_and_early_stopping(rank, folder):
    """The ranks do not share a folder, and the second saves no model."""
    scores = iter([3, 1, 2, 2, 2, 2])
    options = {
        "compute_metrics": lambda _: {"error": next(scores)},
        "callbacks": [tf.EarlyStoppingCallback(2)],
    }
    trainer = trained(
        folder / str(rank),
        bert(),
        options,
        **{"eval_strategy": "epoch", "save_strategy": "epoch", "num_train_epochs": 6},
        **{"load_best_model_at_end": True, "save_total_limit": 2},
        **{"metric_for_best_model": "error", "greater_is_better": False},
    )
    assert {path.name for path in (folder / "0").iterdir()} == {"checkpoint-6", "checkpoint-12"}
    best = tf.BertForSequenceClassification.from_pretrained(folder / "0/checkpoint-6")
    assert_equal_models(trainer.model, best)


def scenario_lora_on_unequal_sites(rank, folder):
    def run(**more):
        text = [row | {"labels": row["input_ids"]} for row in rows([40, 12][rank], seed=rank)]
        options = {"train_dataset": text, "eval_dataset": text[: [9, 2][rank]]}
        arguments = {"save_steps": 3, "eval_strategy": "steps", "eval_steps": 3, "max_steps": 9}
        return trained(folder, lora(), options, **arguments, **more)

    whole = run()
    assert_same_on_all_ranks(whole.model)
    assert logged(whole, "eval_loss")[-1] < logged(whole, "eval_loss")[0]
    own = torch.load(folder / f"checkpoint-6/gossip_state_{rank}.pt")["tensors"]
    assert own
    assert all("lora_" in name for name in own)
    base = sum(4 * param.numel() for param in whole.model.parameters())
    assert (folder / "checkpoint-6/gossip_state_1.pt").stat().st_size < base / 3
    assert_equal_models(run(resume=folder / "checkpoint-6").model, whole.model)
    best = run(load_best_model_at_end=True)
    assert_same_on_all_ranks(best.model)


def scenario_unequal_sites_reach_the_pooled_answer(rank, folder):
    data = [{"labels": float(rank)}] * [36, 4][rank]
    arguments = {"optim": "sgd", "learning_rate": 0.2, "max_steps": 80, "max_grad_norm": 0}
    arguments |= {"save_strategy": "no", "lr_scheduler_type": "constant"}
    trainer = trained(folder, Mean(), {"train_dataset": data}, **arguments)
    assert trainer.model.value.item() == pytest.approx(0.1, abs=0.02)  # unweighted: 0.5


def scenario_own_rows_are_all_used_and_stay_at_their_site(rank, folder):
    for sizes, options in ((20, 20), {"num_examples": 20}), ((20, 5), {}):
        model, data, held_out = bert(), rows(sizes[rank], seed=rank), rows([11, 3][rank], 2 + rank)
        seen = record_batches(model)
        options |= {
            "train_dataset": data,
            "eval_dataset": {"own": held_out, "first": held_out[: 1 - rank]},
            "compute_metrics": lambda found: {"odd": np.mean(found.label_ids)},
        }
        trainer = trained(folder, model, options, num_train_epochs=1, save_strategy="no")
        used = {tuple(ids.tolist()) for batch in seen for ids in batch["input_ids"]}
        assert used == {tuple(row["input_ids"].tolist()) for row in data}
        assert trainer.state.global_step == 3

    metrics, pooled = trainer.evaluate(), rows(11, 2) + rows(3, 3)
    assert metrics["eval_own_loss"] == pytest.approx(loss_on(model, pooled), abs=1e-6)
    assert metrics["eval_own_odd"] == pytest.approx(np.mean([row["labels"] for row in pooled]))
    assert metrics["eval_first_loss"] == pytest.approx(loss_on(model, pooled[:1]), abs=1e-6)
    assert len(trainer.predict(held_out).predictions) == len(held_out)


def scenario_pgextra_ls(rank, folder):
    def run(model, **more):
        options = {"optimizer_cls_and_kwargs": (PGExtraLS, {}), "compression": 8}
        arguments = {"gradient_accumulation_steps": 2, "save_steps": 3, "logging_steps": 1}
        return trained(folder, model, options, **arguments, **more)

    whole = run(bert(dropout=0.1))
    usual = trained(
        folder / "usual", bert(0.1), gradient_accumulation_steps=2, logging_steps=1, max_steps=1
    )
    assert logged(whole, "loss")[0] == pytest.approx(logged(usual, "loss")[0])
    assert_equal_models(run(bert(dropout=0.1), resume=folder / "checkpoint-3").model, whole.model)

    model, twin, data = bert(), bert(), rows(16, seed=rank)
    options = {"optimizers": (PGExtraLS(model, num_examples=16), None), "train_dataset": data}
    arguments = {"gradient_accumulation_steps": 2, "lr_scheduler_type": "constant"}
    trained(folder, model, options, save_strategy="no", **arguments)
    opt = PGExtraLS(twin)
    for _ in range(3):
        opt.step(lambda: twin(**tf.default_data_collator(data)).loss)
    average_parameters(twin)
    assert (flat(model) - flat(twin)).norm() < 0.05 * (flat(twin) - flat(bert())).norm()


def scenario_a_schedule_free_optimiser_is_not_disturbed_by_evaluations(rank, folder):
    def run(**arguments):
        model = Mean()
        options = {"optimizers": (AdamWScheduleFree(model.parameters(), 0.1), None)}
        data = [{"labels": float(row + 9 * rank)} for row in range(8 + rank)]
        options |= {"train_dataset": data, "eval_dataset": data, "local_steps": 3}
        return trained(folder, model, options, max_steps=8, save_strategy="no", **arguments).model

    torch.testing.assert_close(flat(run(eval_strategy="steps", eval_steps=2)), flat(run()))


def scenario_it_mixes_with_other_trainers(rank, folder):
    class Both(GossipTrainer, tf.Seq2SeqTrainer):
        pass

    text = [row | {"labels": row["input_ids"]} for row in rows(9 + rank)]
    args = tf.Seq2SeqTrainingArguments(folder, use_cpu=True, max_steps=2, eval_strategy="epoch")
    trainer = Both(model_init=lora, args=args, train_dataset=text, eval_dataset=text)
    trainer.train()
    assert_same_on_all_ranks(trainer.model)


def scenario_the_lora_recipe(rank, folder):
    torch.manual_seed(0)
    config = tf.GPT2Config(vocab_size=384, n_positions=16, n_embd=16, n_layer=1, n_head=1)
    base, saved = tf.GPT2LMHeadModel(config).eval(), folder / "base"
    tokenizer = tf.ByT5Tokenizer()
    if rank == 0:
        base.save_pretrained(saved)
        tokenizer.save_pretrained(saved)
    dist.barrier()
    (folder / f"{rank}.txt").write_text(["abc" * 200, "cab " * 40][rank])
    script = str(Path(__file__).parents[2] / "recipes/lora.py")
    paths = f"model={saved}", f"text={folder}/RANK.txt", f"output={folder}/adapter"
    with mock.patch("sys.argv", [script, *paths, "steps=16", "window=16", "learning_rate=0.05"]):
        runpy.run_path(script, run_name="__main__")
    dist.barrier()
    ids = torch.tensor(tokenizer("abc" * 5)["input_ids"])
    before = loss_on(base, text := [{"input_ids": ids, "labels": ids}])
    assert loss_on(peft.PeftModel.from_pretrained(base, folder / "adapter"), text) < before - 0.02


def scenario_refusals(rank, folder):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(rows(48))

    def run(options=(), **arguments):
        return trained(folder, bert(), options, **{"max_steps": 2} | arguments)

    assert_same_on_all_ranks(run({"train_dataset": Stream()}).model)
    with pytest.raises(ValueError, match="rank 0's is missing or a stream"):
        run({"train_dataset": Stream(), "num_examples": 48})
    with pytest.raises(ValueError, match="rank 1's is empty"):
        run({"train_dataset": rows(8 - 8 * rank)})
    with pytest.raises(MismatchError, match="max_steps is 3 for rank 1 but 2 for rank 0"):
        run(max_steps=2 + rank)
    with pytest.raises(ValueError, match="local_steps must be"):
        run({"local_steps": 0})
    model = bert()
    with pytest.raises(ValueError, match="Pass local_steps to PGExtraLS"):
        trained(folder, model, {"optimizers": (PGExtraLS(model), None), "local_steps": 2})
    plain_trainer_names_ours(folder, PGExtraLS, lambda m: GossipOptimizer(adamw(m)))


def adamw(model):
    return torch.optim.AdamW(model.parameters(), 0.01)


def plain_trainer_names_ours(folder, *makers):
    for make in makers:
        model = bert()
        with pytest.raises(TypeError, match="GossipTrainer"):
            trained(folder, model, {"optimizers": (make(model), None)}, tf.Trainer)
    for kind in PGExtraLS, GossipOptimizer:
        with pytest.raises(TypeError, match="GossipTrainer"):
            trained(folder, bert(), {"optimizer_cls_and_kwargs": (kind, {})}, tf.Trainer)


def forget_accelerate():
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def scenario_accelerate(rank, folder):
    def prepared(make, **options):
        forget_accelerate()
        accelerator = Accelerator(cpu=True, **options)
        model = accelerator.prepare_model(mlp(nn.BatchNorm1d(8), seed=rank), evaluation_mode=True)
        broadcast_parameters(model)
        twin = copy.deepcopy(model)
        opt, loader = accelerator.prepare(make(model), DataLoader(table, batch_size=16))
        return accelerator, model, opt, loader, twin

    def assert_trained_alike():
        average_parameters(model), average_parameters(twin)
        assert_equal_models(model, twin)
        assert held_out_loss(model.eval()) < 0.4

    def wrapped(model):
        return GossipOptimizer(torch.optim.AdamW(model.parameters(), 0.05))

    data = batches(60)
    table = TensorDataset(*map(torch.cat, zip(*data, strict=True)))
    accelerator, model, opt, loader, twin = prepared(wrapped, gradient_accumulation_steps=2)
    for x, y in loader:
        with accelerator.accumulate(model):
            accelerator.backward(cross_entropy(model(x), y))
            opt.step(), opt.zero_grad()
    opt = wrapped(twin)
    for index, (x, y) in enumerate(data[rank::2]):
        (cross_entropy(twin(x), y) / 2).backward()
        if index % 2:
            opt.step(), opt.zero_grad()
    assert_trained_alike()

    accelerator, model, opt, loader, twin = prepared(PGExtraLS)
    for x, y in loader:
        opt.step(lambda x=x, y=y: cross_entropy(model(x), y))
    train(PGExtraLS(twin), twin, data[rank::2])
    assert_trained_alike()

    bare = mlp()
    in_ddp, opt = accelerator.prepare(bare, PGExtraLS(bare))
    with pytest.raises(TypeError, match="docs/frameworks"):
        train(opt, in_ddp, data)


def scenario_one_process_alone(rank, folder):
    forget_accelerate()
    trained(folder / "two", bert(), save_steps=6)
    leave_the_group()
    if rank > 0:
        return
    forget_accelerate()
    arguments = {"eval_strategy": "epoch", "save_steps": 7}
    ours = trained(folder, bert(dropout=0.1), **arguments)
    assert_equal_models(
        trained(folder, bert(0.1), resume=folder / "checkpoint-7", **arguments).model, ours.model
    )
    shutil.rmtree(folder / "checkpoint-7")
    assert_equal_models(trained(folder, bert(0.1), kind=tf.Trainer, **arguments).model, ours.model)
    resumed = trained(folder, bert(), resume=folder / "two/checkpoint-6")
    assert {float(state["step"]) for state in resumed.optimizer.state.values()} == {18}
    plain_trainer_names_ours(folder, PGExtraLS)
