defaults:
  - common
  - input
  - _self_
  - objective: sum_rate
  - architecture: null
  - scenario: paper
  - launcher: null

scenario:
  elements: 64

models: [unrolled, configurator, robust]  # Shipped names, or paths of checkpoints or runs.
methods: [phase_sweep, low_complexity]  # The default method is always there. model_aware cleans the estimate first.
realisations: 1024
split: null  # all, or test: the tenth of a file that training leaves out. By default test if a model was trained on the file.
group_size: null
estimation_error: 0
pilots: null  # A number of patterns. Models and methods then get a sounding in place of the channel.
pilot_power: null  # That of a pilot symbol. By default the data's.
precoder_pilots: null  # How many of the patterns sound the designed surface, for its precoder. With several users, 1.
time_correlation: null  # Below 1, the channel ages before it is used. One number, or one each for [H, F, G].
timing_seconds: 1.0  # Each method is repeated for this long, and its shortest time counts.

hydra:
  job:
    name: evaluate
  help:
    header: |
      Compares models and classical methods on the same channels, by rate and by time:
        torchbdris evaluate power=-10dBm
        torchbdris evaluate models=[path/to/model.pt] methods=[mm] estimation_error=0.5
        torchbdris evaluate pilots=16 scenario.elements=32 power=0dBm
