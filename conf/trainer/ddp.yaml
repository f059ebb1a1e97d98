# Spawning, unlike strategy=ddp, does not run the command again, so it works in a sweep.
defaults:
  - default
  - _self_

strategy: ddp_spawn
devices: 2
