title: Distribution over the realisations
cdf: true
methods:
  Fully connected: fast
  Diagonal: {group_size: 1}
  Diagonal, random phases: random
  No RIS: none
