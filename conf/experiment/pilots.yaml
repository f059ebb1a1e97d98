# @package _global_
# Makes the shipped "pilots".
defaults:
  - override /model: pilots

scenario:
  elements: 32
power: [-10dBm, 25dBm]
data:
  steps_per_epoch: 100
  vary:
    rice_factor: [0, 1, 3, 3, 3, 3, 3, 10]
optimiser:
  step_rate: 0.01
trainer:
  max_epochs: 2
  gradient_clip_val: 30  # Batches with few pilots have the larger gradients, and should keep that weight.
