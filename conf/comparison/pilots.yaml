title: Rate against the number of pilot patterns
parameter: pilots
values: [4, 8, 12, 16, 24, 32, 40, 48, 64]
scenario: {elements: 32}
panels:
  Raw: {}
  In a block of 1,000 symbols: {coherence: 1000}
methods:
  Exact channel, for free: {method: fast, pilots: null}
  Learned: {model: pilots}
  Rician estimator: rician
  Bilinear estimator: bilinear
  Best sounded pattern: best_pattern
