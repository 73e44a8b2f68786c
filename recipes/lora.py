"""Fine-tune a language model with LoRA on each site's own text. Only the adapters travel.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 recipes/lora.py
torchrun ... recipes/lora.py model=openai-community/gpt2 text=/data/notes.txt output=adapter
"""

import inspect
import os
from pathlib import Path
from pydoc_data.topics import topics

import hydra
import torch
from omegaconf import DictConfig
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainingArguments, set_seed

from torchpgextra.integrations.transformers import GossipTrainer

MANUAL = "".join(topics.values())


def own_text(path: str | None) -> str:
    """Without a file, even ranks get some of Python's manual, and odd ranks less of its source."""
    rank = int(os.getenv("RANK", "0"))
    if path is not None:
        return Path(path.replace("RANK", str(rank))).read_text("utf-8")
    text, length = (inspect.getsource(inspect), 10_000) if rank % 2 else (MANUAL, 20_000)
    return (text * (rank + 1))[rank // 2 * length :][:length]


@hydra.main(config_path=".", config_name="lora", version_base=None)
def main(config: DictConfig) -> None:
    args = TrainingArguments(
        config.output,
        use_cpu=not torch.cuda.is_available(),
        max_steps=config.steps,
        per_device_train_batch_size=config.batch_size,
        learning_rate=config.learning_rate,
        logging_steps=config.local_steps,
        save_on_each_node=True,
    )
    set_seed(args.seed)
    tokenizer = AutoTokenizer.from_pretrained(config.model)
    tokens = torch.tensor(tokenizer(own_text(config.text), verbose=False)["input_ids"])
    if len(tokens) < 2 * config.window:
        raise SystemExit(f"The text has only {len(tokens)} tokens. Add more, or shorten window.")
    windows = tokens.unfold(0, config.window, config.window)
    rows = [{"input_ids": window, "labels": window} for window in windows]
    held_out = max(1, len(rows) // 10)

    base = AutoModelForCausalLM.from_pretrained(config.model)
    trainer = GossipTrainer(
        get_peft_model(base, LoraConfig(r=config.lora_rank, task_type="CAUSAL_LM")),
        args,
        train_dataset=rows[held_out:],
        eval_dataset=rows[:held_out],
        num_examples=len(rows) - held_out,
        local_steps=config.local_steps,
        compression=config.compression,
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=config.resume)
    after = trainer.evaluate()["eval_loss"]
    trainer.save_model()
    if trainer.is_world_process_zero():
        print("held-out loss before and after:", [round(before, 4), round(after, 4)])


if __name__ == "__main__":
    main()
