title: Sum rate of four users against transmit power
parameter: power
values: [0dBm, 5dBm, 10dBm, 15dBm, 20dBm, 25dBm, 30dBm]
scenario: {users: 4, rx_antennas: 1}
methods:
  Fully connected, dirty paper: {objective: {name: downlink, precoding: dpc}}
  Fully connected: fast
  Groups of 4: {group_size: 4}
  Diagonal: {group_size: 1}
  Random phases, RZF: {method: random, objective: {name: downlink, precoding: rzf}}
  No RIS: none
