title: Rate against transmit power, for each architecture
parameter: power
values: [0dBm, 10dBm, 20dBm, 30dBm]
unless_given: {elements: 64}
methods:
  Active diagonal, with 0 dBm: {architecture: {name: active, power: 0dBm, noise: -101dBm}}
  Fully connected: fast
  Diagonal: {group_size: 1}
  Diagonal, 2 bits: {architecture: {name: phases, bits: 2}}
  Diagonal, 1 bit: {architecture: {name: phases, bits: 1}}
  Diagonal, phase-dependent amplitude: {architecture: {name: phases, amplitude: true}}
  No RIS: none
