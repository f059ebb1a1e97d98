defaults:
  - common
  - input
  - _self_
  - objective: sum_rate
  - architecture: null
  - scenario: paper
  - model: unrolled
  - loss: objective
  - metrics: null
  - callbacks: null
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
  pilot_power: null  # That of a pilot symbol. By default the data's.
  precoder_pilots: null  # How many of the patterns sound the designed surface, for its precoder.
  time_correlation: null  # Below 1, the channel ages before it is used. One number, or one each for [H, F, G].
  group_sizes: null  # A list to alternate between; null in it is fully connected. By default the model's.
  vary: null  # Scenario parameters to vary, such as {elements: [32, 64]}.

logger: csv  # or tensorboard
resume: null  # A run's folder or checkpoint.
accept_changes: false  # Whether to resume although the input file or your code has changed since.

hydra:
  job:
    name: train
  help:
    header: |
      Trains a model on the rate, or on a loss of your own:
        torchbdris train model=configurator
        torchbdris train loss._target_=lab.my_loss callbacks=early_stopping
        torchbdris train --config-dir lab model=mine
        torchbdris train -m model.layers=2,4,8 seed=0,1
