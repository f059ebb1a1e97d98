# @package _global_
model:
  name: robust
  layers: 5
  algorithm: momentum
  group_size: null
  width: 64

data:
  estimation_error: [0, 1]
