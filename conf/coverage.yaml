defaults:
  - common
  - _self_
  - objective: sum_rate
  - architecture: null
  - scenario: paper
  - place: null
  - launcher: null

scenario:
  geometry: exact
  elements: 256
  surface_rows: 16

# The user stands at the height of scenario.rx_position.
area:
  x: null  # [lowest, highest], in metres. By default around the transmitter, the receiver and the surface.
  y: null
  step: null  # By default, one that gives about 600 places.
realisations: 8  # For each place.

scene: null  # One of Sionna's, such as munich, or an XML file. Its rays then take the place of the fading.
trace:  # Options of tb.raytrace.
  resolution: 1m
  samples_per_src: 100000
  max_depth: 3
  refraction: true
  diffraction: false

hydra:
  job:
    name: coverage
  help:
    header: |
      Maps the rate over an area, for no surface, a diagonal one and a fully connected one:
        torchbdris coverage scenario.surface_x=20 "area.y=[-30,10]"
        torchbdris coverage place=street
