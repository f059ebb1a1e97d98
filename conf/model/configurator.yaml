defaults:
  - unrolled
  - _self_

name: configurator
width: 64
