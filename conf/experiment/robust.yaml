# @package _global_
# Makes the shipped "robust".
defaults:
  - override /model: robust

data:
  vary:
    elements: [32, 64, 64, 128]
trainer:
  max_epochs: 50
