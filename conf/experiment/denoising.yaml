# @package _global_
# Makes the shipped "denoising". Several users give a link several plane waves.
defaults:
  - override /model: denoising
  - override /objective: capacity

data:
  vary:
    elements: [16, 32, 64, 64, 64, 128]
    rice_factor: [0, 1, 3, 3, 3, 3, 10]
    rx_antennas: [2, 4, 4, 4]
    users: [1, 1, 1, 1, 2]
optimiser:
  step_rate: 0.01
trainer:
  max_epochs: 70
