# What every command shares.
defaults:
  - scenario/paper
  - _self_
  - override /hydra/job_logging: none

power: null  # 20dBm, 100mW, 0.1W, or watts. By default the scenario's.
noise: null  # Per receive antenna, likewise.
sharing: null  # By default subcarriers share one surface, as with wideband. average: each keeps its own power. none: each has its own surface.
seed: 0
device: cpu  # cpu, cuda, cuda:<index> or auto
memory_limit: null  # By default 4GB, and a GPU works in as much as it has free.
classes: []  # Your own classes that a model file needs, as module.Name.

# The sizes and the layout, which a command or an objective may change, and a scenario's file may change again.
scenario:
  elements: 100
  users: null  # Each has rx_antennas. By default there is one receiver, whose antennas objective=downlink takes for users.
  taps: 1
  subcarriers: null
  samples: null  # Versions of each channel, for objective=robust.
  uncertainty: 0  # The variance of their errors, as a multiple of each link's mean entry power.
  tx_positions: null  # One [x, y, z] for each of several transmitters. Each has tx_antennas.
  surface_positions: null  # One [x, y, z] for each of several surfaces, which share the elements.
  surfaces: null  # Each one's elements. By default all have as many.
  between: null  # The links [to, from] between them. By default each reaches all the later ones.
  geometry: paper  # Lines of sight at random angles; or exact, from the positions. Only that takes the keys below.
  frequency: null  # 2.4GHz
  surface_rows: null  # 1
  spacing: null  # 0.5 wavelengths
  sectors: null  # 1; or 2, for both sides
  surface_normal: null  # [0, -1, 0]
  tx_axis: null  # [0, 1, 0]
  rx_axis: null  # [0, 1, 0]
  element: isotropic  # Or aperture, with the gain of its area.
  surface_normals: null  # One for each of surface_positions.

hydra:
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S-%f}
  sweep:
    dir: outputs/${hydra.job.name}/sweep_${now:%Y-%m-%d_%H-%M-%S-%f}
  # Hydra's own messages, without the chatter of every library.
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  callbacks:
    sweep_table:
      _target_: torchbdris.cli.sweep.StartSweep
    earlier_config:
      _target_: torchbdris.cli.main.BackUpConfig
  help:
    app_name: torchbdris ${hydra.job.name}
    template: |
      usage: ${hydra.help.app_name} [key=value ...] [-m]

      ${hydra.help.header}
      With -m, key=a,b,c runs each value and ends in one table.

      Groups, as group=option:

      $APP_CONFIG_GROUPS
      Keys, with their defaults:

      $CONFIG
