method: fast
tolerance: 1.0e-6
max_iterations: 1000
start: null
starts: null
seed: ${seed}
reduced: true
