defaults:
  - common
  - input
  - _self_
  - objective: capacity
  - scenario: paper
  - model: unrolled
  - optimiser: adam
  - schedule: cosine
  - trainer: default
  - experiment: null
  - launcher: null
  - search: null

# Here `power` may be a range, [lowest, highest]. By default it runs from 35 dB below the scenario's to 5 dB above.
scenario:
  elements: 64

data:
  batch_size: 64
  steps_per_epoch: 100
  held_out: 1024  # Simulated channels for validation, and as many for the test.
  estimation_error: 0  # A multiple of each link's mean entry power, or [lowest, highest].
  pilots: null  # A number of patterns, or [fewest, most]. The model then gets a sounding in place of the channel.
  group_sizes: null  # A list to alternate between; null in it is fully connected. By default the model's.
  vary: null  # Scenario parameters to vary in training, such as {elements: [32, 64]}.

logger: csv  # or tensorboard
resume: null  # A run's folder or checkpoint.
accept_changes: false  # Whether to resume although the input file or your code has changed since.

hydra:
  job:
    name: train
  help:
    header: |
      Trains a model on the rate, without labels:
        torchbdris train model=configurator
        torchbdris train --config-dir lab model=mine
        torchbdris train -m model.layers=2,4,8 seed=0,1
