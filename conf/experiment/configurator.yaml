# @package _global_
# Makes the shipped "configurator", for fully connected surfaces and for groups of 4.
defaults:
  - override /model: configurator

data:
  held_out: 512
  group_sizes: [null, 4]
  vary:
    elements: [16, 32, 64, 64, 128]
    surface_x: [0, 25, 50, 50, 50, 75]
trainer:
  max_epochs: 60
