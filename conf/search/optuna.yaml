# @package _global_
# Maximises the validation rate. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
    params:
      optimiser.step_rate: tag(log, interval(0.003, 0.3))
      data.batch_size: choice(32, 64, 128)
