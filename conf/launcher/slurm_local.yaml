# @package _global_
# Submitit's local mode, to try a sweep before it goes to a cluster. It starts all jobs at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 60
