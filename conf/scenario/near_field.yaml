# A room at 28 GHz. The panel is 17 x 9 cm, so its near field reaches 6.4 m, and the user is 1.3 m from it.
defaults:
  - paper
  - _self_

geometry: exact
frequency: 28GHz
elements: 512
surface_rows: 16
rice_factor: 10
bandwidth: 100.0e+6
tx_position: [0, 0, 2.5]
rx_position: [5.5, 1.9, 1.2]
surface_x: 5
surface_y: 3
surface_z: 1.7
user_radius: 0.5
