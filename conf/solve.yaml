defaults:
  - common
  - input
  - _self_
  - objective: sum_rate
  - architecture: null
  - scenario: paper
  - solver: fast
  - circuit: null
  - launcher: null

realisations: 100
group_size: null  # Fully connected. It and `reciprocal` are short for architecture=groups.
allocation: waterfilling  # or uniform
reciprocal: true
bound: false  # Whether to print and store the upper bound on the capacity.
dtype: auto  # The input's, or complex64 or complex128.
chunk_size: null  # By default 1024, or 128 for the slow methods and for groups. A GPU takes up to 32 times as many.
output: null  # A .npz, .pt or .mat file. By default result.npz in the run's folder.
overwrite: false
save: true

hydra:
  job:
    name: solve
  help:
    header: |
      Finds the best surface and covariance for simulated channels, or for those in a file:
        torchbdris solve scenario.elements=64 power=10dBm group_size=4
        torchbdris solve input.path=channels.mat power=20dBm noise=-101dBm output=result.mat
