# @package _global_
# Learned steps for groups of 4: the fair comparison for the configurator on that architecture.
defaults:
  - override /model: unrolled

model:
  group_size: 4
data:
  held_out: 256
trainer:
  max_epochs: 20
