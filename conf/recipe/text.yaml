# @package _global_
# A transformer that predicts the next byte of each site's text, trained for max_iter steps.
recipe: text
max_iter: 1000
optimizer:
  local_steps: 16
  compression: 4
  weight_decay: 0.1
schedule:
  decay: 0.3 # the share of the run over which the step falls to zero
text:
  width: 64
  depth: 2
  heads: 4
  context: 64 # bytes that the model sees at once
  batch_size: 8 # windows per agent and step
  holdout: 0.1 # the share at the end of each site's text that is kept for the held-out loss
