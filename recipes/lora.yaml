defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: distilbert/distilgpt2  # a name on the Hugging Face Hub, or a folder
text: null  # this site's UTF-8 file; RANK in the path stands for its rank
output: lora-adapter
resume: false  # true goes on from the last checkpoint in `output`

steps: 64
batch_size: 4
window: 64  # tokens
learning_rate: 1e-3
lora_rank: 8

local_steps: 4
compression: 8

# Hydra writes nothing, so the ranks cannot collide over its output folder.
hydra:
  run:
    dir: .
  output_subdir: null
