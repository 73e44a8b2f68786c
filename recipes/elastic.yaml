defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

site: ???  # this host's number, from 0, which it keeps whatever rank it is given
sites: 3
output: checkpoints
save_every: 100
timeout: 30  # seconds until a silent site counts as lost

steps: 2000
batch_size: 32
seed: 0

optimizer:  # any arguments of PGExtraLS; the topology must suit any number of sites
  topology: ring
  local_steps: 1

# Hydra writes nothing, so the ranks cannot collide over its output folder.
hydra:
  run:
    dir: .
  output_subdir: null
