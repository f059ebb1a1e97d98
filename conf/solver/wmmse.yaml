method: wmmse
tolerance: 1.0e-4
max_iterations: 1000
max_steps: 2
start: null
starts: null
seed: ${seed}
reduced: true
