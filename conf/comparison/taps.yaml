title: Gain of one surface for 16 subcarriers against the number of taps
metric: gain
parameter: taps
values: [1, 2, 4, 8]  # With more, the delays through the surface wrap around.
scenario: {subcarriers: 16, rx_antennas: 2, tx_antennas: 2, elements: 32}
methods:
  A surface for each subcarrier: {sharing: none}
  Fully connected: fast
  Groups of 4: {group_size: 4}
  Diagonal: {group_size: 1}
