# @package _global_
model:
  _target_: torchbdris.nn.PilotSolver
  layers: 8
  group_size: null
  width: 48
  pilots: 48  # How many patterns are learned,
  elements: 32  # and for how many elements.

data:
  pilots: [8, 48]
  batch_size: 32
  steps_per_epoch: 50
  held_out: 128
