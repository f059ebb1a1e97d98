title: Least power that gives four users an SINR of 10 dB
parameter: elements
values: [8, 16, 32, 48, 64, 96, 128]
metric: transmit_power
objective: {name: minimum_power, sinr: 10dB}
scenario: {users: 4, rx_antennas: 1, power: 50dBm}
methods:
  Fully connected: fast
  Groups of 4: {group_size: 4}
  Diagonal: {group_size: 1}
  Random phases: random
  No RIS: none
