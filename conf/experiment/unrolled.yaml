# @package _global_
# Makes the shipped "unrolled".
defaults:
  - override /model: unrolled

data:
  vary:
    elements: [16, 32, 64, 64, 128]
trainer:
  max_epochs: 50
