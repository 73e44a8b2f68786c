# @package _global_
# Cox regression, stratified by site. data.target is the event, and data.time its time.
recipe: cox
data:
  builtin: heart
penalty:
  l1: 0.0
  l2: 0.0
