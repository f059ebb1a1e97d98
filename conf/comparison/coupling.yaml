title: Rate against the strength of the mutual coupling
parameter: coupling
values: [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95]  # Dipoles a quarter wavelength apart have 0.96.
scenario: {rx_antennas: 2, tx_antennas: 2, elements: 16}
methods:
  Fully connected: fast
  Fully connected, ignoring it: {coupling_aware: false}
  Diagonal: {group_size: 1}
  Diagonal, ignoring it: {group_size: 1, coupling_aware: false}
