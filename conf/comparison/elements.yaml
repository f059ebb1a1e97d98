title: Rate against the number of elements
unless_given: {scenario: published}  # As the paper's authors simulated it.
parameter: elements
label: Elements $M$
values: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
panels:
  2x2: {rx_antennas: 2, tx_antennas: 2}
  4x4: {rx_antennas: 4, tx_antennas: 4}
