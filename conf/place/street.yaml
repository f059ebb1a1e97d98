# @package _global_
# A panel on a street corner, for the side street that the transmitter cannot see. It needs the extra `sionna`.
scene: simple_street_canyon
scenario:
  frequency: 3.5GHz
  tx_position: [-45, 0, 10]
  surface_x: 32
  surface_y: 10
  surface_z: 6
  surface_normal: [-1, -1, 0]
area:
  x: [-56, 56]
  y: [-36, 36]
  step: 2
trace:
  refraction: false  # Sionna's buildings are empty shells, which would let too much through.
  diffraction: true
