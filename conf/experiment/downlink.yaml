# @package _global_
# Makes the shipped "downlink".
defaults:
  - override /model: downlink
  - override /objective: downlink

scenario:
  users: 4
  rx_antennas: 1
power: [-20dBm, 20dBm]
data:
  batch_size: 64
  steps_per_epoch: 600
  held_out: 448
  group_sizes: [null, 1, 4]
  vary:
    system:
      - {users: 2, elements: 32}
      - {users: 3, elements: 64}
      - {users: 4, elements: 16}
      - {users: 4, elements: 32}
      - {users: 4, elements: 64}
      - {users: 4, elements: 128}
      - {users: 4, elements: 32, rice_factor: 0}
      - {users: 4, elements: 64, blocked: true}
      - {users: 6, elements: 32}
      - {users: 8, elements: 64}
      - {users: 6, elements: 32, tx_antennas: 8}
      - {users: 4, elements: 32, tx_antennas: 2, tx_positions: [[0, 0, 1.5], [100, 0, 1.5]]}
      - {users: 4, elements: 96, tx_antennas: 2, tx_positions: [[0, 0, 1.5], [100, 0, 1.5]]}
      - {users: 6, elements: 32, tx_antennas: 2, tx_positions: [[0, 0, 1.5], [80, 10, 1.5]]}
optimiser:
  step_rate: 0.002
  network_rate: 0.0006
trainer:
  max_epochs: 14
