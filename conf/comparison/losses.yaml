title: Rate against the resistance of the varactors, at 2.4 GHz
parameter: resistance
values: [0, 1, 2.5, 5, 10, 20]
scenario: {rx_antennas: 2, tx_antennas: 2, elements: 16}
methods:
  Fully connected, 136 varactors: {circuit: {width: 15, part: {}}}
  Band of width 3, 58 varactors: {circuit: {width: 3, part: {}}}
  Diagonal, 16 varactors: {group_size: 1, circuit: {part: {}}}
