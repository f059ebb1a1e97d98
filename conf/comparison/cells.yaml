title: Sum rate of two cells against each transmitter's power
parameter: power
values: [0dBm, 5dBm, 10dBm, 15dBm, 20dBm, 25dBm, 30dBm]
scenario:
  tx_positions: [[0, 0, 1.5], [100, 0, 1.5]]
  user_positions: [[45, 0, 1.5], [48, 2, 1.5], [55, 0, 1.5], [53, 2, 1.5]]
  tx_antennas: 2
  rx_antennas: 1
unless_given: {elements: 32}
methods:
  Fully connected: fast
  The same, by 200 WMMSE iterations: {method: wmmse, max_iterations: 200}
  Diagonal: {group_size: 1}
  Random phases, MRT: {method: random, objective: {name: downlink, precoding: mrt}}
  No RIS: none
