defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

files: null  # a UTF-8 file, or a folder of *.txt; {rank} stands for the rank
holdout: 0.1  # the share at the end of the text that is kept for the held-out loss
output: null  # a folder for the checkpoints and the model; the same one again resumes
save_every: 100

width: 64
depth: 2
context: 64
batch_size: 8
steps: 1000
decay: 0.3  # the share of the steps over which the step falls to zero
seed: 0

optimizer:  # any arguments of PGExtraLS
  topology: ring
  local_steps: 16
  compression: 4
  weight_decay: 0.1

# Hydra writes nothing, so the ranks cannot collide over its output folder.
hydra:
  run:
    dir: .
  output_subdir: null
