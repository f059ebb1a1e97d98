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
  x: [-64, 64]
  y: [-40, 40]
  step: 2
trace:
  refraction: false  # Sionna's buildings are empty shells, which would let too much through.
  diffraction: true
