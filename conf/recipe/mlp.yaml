# @package _global_
# A ReLU network for classification, trained on mini-batches for max_iter steps.
recipe: mlp
data:
  builtin: digits
penalty:
  l1: 0.0
  l2: 0.0
max_iter: 2000
schedule:
  decay: 0.0 # the share of the run over which the step falls to zero, such as 0.3
mlp:
  hidden: [64] # the width of each hidden layer
  batch_size: 32 # rows per agent and step
  holdout: 0.2 # the share of each agent's rows that is kept for the accuracy
