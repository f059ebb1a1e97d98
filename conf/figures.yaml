defaults:
  - common
  - _self_
  - objective: capacity
  - scenario: published
  - launcher: null

# Names from conf/comparison, or paths of files like those.
figure: [position, elements, power, streams, convergence, groups]  # Also sum_rate, taps, circuits, coupling, losses and pilots.
realisations: 100
quick: false  # A preview: ten realisations, three points a curve, and 20 iterations of mm.
output: null  # A folder. By default outputs/figures/<scenario>.
overwrite: false
bound: false  # Whether to draw the upper bound on the capacity.
methods: null  # A list that replaces the curves of every figure.

hydra:
  job:
    name: figures
  help:
    header: |
      Makes figures as PNG, PDF and CSV. Repeat an interrupted command to resume it:
        torchbdris figures quick=true
        torchbdris figures figure=position scenario=paper
        torchbdris figures figure=my_comparison.yaml
