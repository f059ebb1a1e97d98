title: Rate against transmit power
unless_given: {scenario: published}  # As the paper's authors simulated it.
parameter: power
values: [4dBm, 6dBm, 10dBm, 14dBm, 18dBm, 20dBm, 22dBm, 26dBm, 30dBm]
panels:
  4x4: {rx_antennas: 4, tx_antennas: 4}
  8x8: {rx_antennas: 8, tx_antennas: 8}
