_target_: lab_nets.Plain
hidden: 128
rx_antennas: ${scenario.rx_antennas}
tx_antennas: ${scenario.tx_antennas}
